import { checkCountBounds, checkKeysOptions, checkRangeOptions } from '../api/check-options.js'
import type { Key, KeyBounds, RangeOptions } from '../api/options.js'
import type { KeyReader, Reader } from '../api/store.js'
import {
  decodeKeyOf,
  encodeRange,
  type FrozenObjects,
  type KeyRange,
  type Objects,
  type ValueCodec,
} from '../engine/index.js'
import { PactError } from '../errors.js'

/** The unchanging objects that a range reads. Disposing of the range calls `release`, if any. */
export type RangeSource = Pick<FrozenObjects, 'cursor' | 'release'>

/**
 * The synchronous reads that a store and its snapshots have in common. A method's `extra` is any
 * argument beyond those that it takes, which earns a warning if it looks like options.
 */
export abstract class ObjectReader<V> implements Reader<V>, KeyReader {
  /** The codec of what `objects()` returns now. A shared store's changes with its role. */
  protected abstract codec(): ValueCodec
  /** The objects to read now. Throws `PACT_CLOSED` once the reader is closed. */
  protected abstract objects(): Objects
  /** The same objects for a new range, in a form that later commits do not change. */
  protected abstract frozenObjects(): RangeSource
  /** Checks the arguments of a `get` or a `has`, and returns the encoded key. */
  protected abstract keyToRead(method: 'get' | 'has', key: Key, extra: unknown): string

  get size(): number {
    return this.objects().size
  }

  get(key: Key, extra?: unknown): V | undefined {
    const version = this.objects().get(this.keyToRead('get', key, extra))
    return version && (this.codec().decode(version) as V)
  }

  has(key: Key, extra?: unknown): boolean {
    return this.objects().has(this.keyToRead('has', key, extra))
  }

  range<K extends Key>(options?: RangeOptions): Iterable<[K, V]> {
    const checked = checkRangeOptions(options)
    const keys = encodeRange(checked)
    return new Range(this.frozenObjects(), this.codec(), keys, checked, () => this.objects())
  }

  keys<K extends Key>(options?: RangeOptions): Iterable<K> {
    const checked = checkKeysOptions(options)
    const keys = encodeRange(checked)
    return new Range(this.frozenObjects(), undefined, keys, checked, () => this.objects())
  }

  count(bounds?: KeyBounds): number {
    const keys = encodeRange(checkCountBounds(bounds))
    return this.objects().count(keys)
  }
}

/**
 * What `range()` and `keys()` return. Each iteration starts anew and shows the moment of that call, so reaching
 * the end releases nothing: the range keeps its objects until it is disposed of or is garbage.
 *
 * The public type is a plain `Iterable`. Adding `Disposable` to it would break the programs that
 * implement or mock `Reader`.
 */
class Range<Item> implements Iterable<Item>, Disposable {
  /** `undefined` once the range has been disposed of. */
  #source: RangeSource | undefined
  /** `undefined` if the items are keys alone, and not entries. */
  readonly #codec: ValueCodec | undefined
  readonly #keys: KeyRange
  readonly #reverse: boolean
  readonly #limit: number
  readonly #keyEncoding: 'utf8' | 'bytes'
  /** Throws if the store or the snapshot that made this range has been closed. */
  readonly #checkReaderOpen: () => void

  constructor(
    source: RangeSource,
    codec: ValueCodec | undefined,
    keys: KeyRange,
    { reverse = false, limit = Infinity, keyEncoding = 'utf8' }: RangeOptions,
    checkReaderOpen: () => void,
  ) {
    this.#source = source
    this.#codec = codec
    this.#keys = keys
    this.#reverse = reverse
    this.#limit = limit
    this.#keyEncoding = keyEncoding
    this.#checkReaderOpen = checkReaderOpen
  }

  [Symbol.iterator](): IterableIterator<Item> {
    const codec = this.#codec
    const cursor = this.#source?.cursor(this.#keys, this.#reverse, codec === undefined)
    let left = this.#limit
    return {
      next: () => {
        this.#checkReaderOpen()
        if (cursor === undefined || this.#source === undefined) throw rangeDisposed()
        const version = left-- > 0 ? cursor.next() : undefined
        if (version === undefined) return { done: true, value: undefined }
        const key = decodeKeyOf(version, this.#keyEncoding)
        return { done: false, value: (codec ? [key, codec.decode(version)] : key) as Item }
      },
      [Symbol.iterator]() {
        return this
      },
    }
  }

  /** Lets go of the old versions, and ends any iteration that is under way. Safe to repeat. */
  [Symbol.dispose](): void {
    this.#source?.release?.()
    this.#source = undefined
  }
}

function rangeDisposed(): PactError {
  return new PactError('PACT_CLOSED', 'The range has been disposed of. Call range() again.')
}
