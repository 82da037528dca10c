import { checkRangeOptions } from '../api/check-options.js'
import type { Key, RangeOptions } from '../api/options.js'
import type { Reader } from '../api/store.js'
import { decodeKeyOf, encodeRange, type Objects, type ValueCodec } from '../engine/index.js'

/** The synchronous reads that a store and its snapshots have in common. */
export abstract class ObjectReader<V> implements Reader<V> {
  /** The codec of what `objects()` returns now. A store's changes when its engine is swapped. */
  protected abstract codec(): ValueCodec
  /** Throws once the reader is closed. */
  protected abstract objects(): Objects
  /** The same objects, in a form that will not change. */
  protected abstract frozenObjects(): Objects

  /** Encodes the key of a `get` or a `has`. `extra` is any further argument that it was given. */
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
    const { reverse = false, limit = Infinity, keyEncoding = 'utf8' } = checked
    const range = encodeRange(checked)
    const objects = this.frozenObjects()
    const codec = this.codec()

    const iterate = (): IterableIterator<[K, V]> => {
      const cursor = objects.cursor(range, reverse)
      let left = limit
      return {
        next: () => {
          // Throws if the reader has closed since.
          this.objects()
          const version = left-- > 0 ? cursor.next() : undefined
          if (version === undefined) return { done: true, value: undefined }
          const key = decodeKeyOf(version, keyEncoding) as K
          return { done: false, value: [key, codec.decode(version) as V] }
        },
        [Symbol.iterator]() {
          return this
        },
      }
    }
    return { [Symbol.iterator]: iterate }
  }
}
