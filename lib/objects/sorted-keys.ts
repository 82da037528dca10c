import { contains, successor, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { countBefore } from './search.js'

const CHUNK_SIZE = 256

/**
 * A sorted set of keys. They are kept in chunks, so that a change moves few of them. No chunk is
 * empty.
 */
export class SortedKeys {
  readonly #chunks: Key[][] = []

  constructor(keys: Iterable<Key>) {
    const sorted = [...keys].sort()
    for (let i = 0; i < sorted.length; i += CHUNK_SIZE) {
      this.#chunks.push(sorted.slice(i, i + CHUNK_SIZE))
    }
  }

  /** The key must be absent. */
  add(key: Key): void {
    const index = Math.max(this.#lastChunkBefore(key), 0)
    const chunk = (this.#chunks[index] ??= [])
    chunk.splice(countLess(chunk, key), 0, key)
    if (chunk.length > 2 * CHUNK_SIZE) this.#chunks.splice(index + 1, 0, chunk.splice(CHUNK_SIZE))
  }

  /** The key must be present. */
  delete(key: Key): void {
    const index = countBefore(this.#chunks.length, (i) => this.#chunks[i][0] <= key) - 1
    const chunk = this.#chunks[index]
    chunk.splice(countLess(chunk, key), 1)
    if (chunk.length === 0) this.#chunks.splice(index, 1)
  }

  /**
   * Yields the keys in a range. Each is looked up afresh, so the set may change during the walk.
   */
  *within({ from, to }: KeyRange): Generator<Key, void> {
    for (let key = this.first({ from, to }, false); key !== undefined;) {
      yield key
      key = this.first({ from: successor(key), to }, false)
    }
  }

  /** The first key that a scan of the range would meet. */
  first(range: KeyRange, reverse: boolean): Key | undefined {
    const bound = reverse ? range.to : range.from
    const index = this.#lastChunkBefore(bound)
    const chunk = index < 0 ? [] : this.#chunks[index]
    const less = countLess(chunk, bound)
    const key = reverse ? chunk.at(less - 1) : (chunk.at(less) ?? this.#chunks.at(index + 1)?.[0])
    return key !== undefined && contains(range, key) ? key : undefined
  }

  #lastChunkBefore(key: Key): number {
    return countBefore(this.#chunks.length, (i) => this.#chunks[i][0] < key) - 1
  }
}

function countLess(keys: Key[], key: Key): number {
  return countBefore(keys.length, (i) => keys[i] < key)
}

/** A map that can list a range of keys. It sorts them when it is first asked to. */
export class KeyMap<T> {
  readonly #map = new Map<Key, T>()
  #sorted: SortedKeys | undefined

  get(key: Key): T | undefined {
    return this.#map.get(key)
  }

  set(key: Key, value: T): void {
    const { size } = this.#map
    this.#map.set(key, value)
    if (this.#map.size > size) this.#sorted?.add(key)
  }

  delete(key: Key): void {
    if (this.#map.delete(key)) this.#sorted?.delete(key)
    // An emptied map pays for no order until it is asked for a range again.
    if (this.#map.size === 0) this.#sorted = undefined
  }

  /** The values of the keys in a range. */
  *within(range: KeyRange): Generator<T> {
    for (const key of this.keysWithin(range)) yield this.#map.get(key) as T
  }

  /** The keys in a range. Keys may be deleted during the walk. */
  keysWithin(range: KeyRange): Iterable<Key> {
    if (this.#map.size === 0) return []
    return (this.#sorted ??= new SortedKeys(this.#map.keys())).within(range)
  }
}
