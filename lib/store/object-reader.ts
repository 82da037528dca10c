import { checkCountBounds, checkKeysOptions, checkRangeOptions } from '../api/check-options.js'
import type { Key, KeyBounds, RangeOptions } from '../api/options.js'
import type { KeyReader, Reader } from '../api/store.js'
import {
  decodeKeyOf,
  encodeRange,
  type FrozenObjects,
  type Objects,
  type ValueCodec,
} from '../engine/index.js'
import { Range } from './range.js'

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
    return this.#range(checkRangeOptions(options), false)
  }

  keys<K extends Key>(options?: RangeOptions): Iterable<K> {
    return this.#range(checkKeysOptions(options), true)
  }

  count(bounds?: KeyBounds): number {
    const keys = encodeRange(checkCountBounds(bounds))
    return this.objects().count(keys)
  }

  #range<Item>(options: RangeOptions, keysOnly: boolean): Range<Item> {
    const { reverse = false, limit = Infinity, keyEncoding = 'utf8' } = options
    const keys = encodeRange(options)
    const source = this.frozenObjects()
    const codec = this.codec()
    const start = (): (() => Item | undefined) => {
      const cursor = source.cursor(keys, reverse, keysOnly)
      return () => {
        const version = cursor.next()
        if (version === undefined) return undefined
        const key = decodeKeyOf(version, keyEncoding)
        return (keysOnly ? key : [key, codec.decode(version)]) as Item
      }
    }
    return new Range({ start, release: () => source.release?.() }, limit, () => this.objects())
  }
}
