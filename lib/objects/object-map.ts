import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { isDeletion, type Version } from '../codec/version.js'
import { ABSENT, type Arena } from './arena.js'
import type { Compactor } from './compactor.js'
import { PREFETCH_GROUP, type HashIndex } from './hash-index.js'
import { hashOfVersion } from './key-hash.js'
import type { KeyMap } from './key-map.js'
import type { KeyOrder } from './key-order.js'
import type { CurrentObjects, Cursor, Objects } from './objects.js'

const INDEXED_PER_MISS = 64
const HASHES = new Int32Array(PREFETCH_GROUP)

/**
 * All of a store's objects in memory, with no JavaScript object for any of them. The arena holds
 * their versions, the hash index serves point reads, and the key order serves ranges and snapshots.
 */
export class ObjectMap implements CurrentObjects {
  readonly #arena: Arena
  readonly #index: HashIndex
  readonly #order: KeyOrder
  readonly #compactor: Compactor
  /** Objects with numbers in this span may be missing from the hash index. */
  #unindexed: number
  readonly #unindexedEnd: number

  constructor(
    arena: Arena,
    index: HashIndex,
    order: KeyOrder,
    compactor: Compactor,
    firstUnindexed: number,
  ) {
    this.#arena = arena
    this.#index = index
    this.#order = order
    this.#compactor = compactor
    this.#unindexed = firstUnindexed
    this.#unindexedEnd = arena.idLimit
  }

  get size(): number {
    return this.#arena.count
  }

  get bytes(): number {
    return this.#arena.liveBytes
  }

  get(key: Key): Version | undefined {
    const id = this.#orUnindexed(this.#index.findKey(key), key)
    return id === ABSENT ? undefined : this.#arena.version(id)
  }

  has(key: Key): boolean {
    return this.get(key) !== undefined
  }

  cursor(range: KeyRange, reverse: boolean): Cursor {
    return this.#order.cursor(range, reverse)
  }

  snapshot(): Objects {
    const locations = this.#arena.snapshot()
    const order = this.#order.snapshot(locations)
    return {
      size: this.size,
      get(key) {
        const id = order.find(key)
        return id === ABSENT ? undefined : locations.version(id)
      },
      has: (key) => order.find(key) !== ABSENT,
      cursor: (range, reverse) => order.cursor(range, reverse),
    }
  }

  apply(versions: KeyMap<Version>): void {
    const keys: Key[] = []
    const group: Version[] = []
    let count = 0
    versions.forEach((version, key) => {
      keys[count] = key
      group[count++] = version
      if (count < PREFETCH_GROUP) return
      this.#applyGroup(keys, group, count)
      count = 0
    })
    this.#applyGroup(keys, group, count)
    this.#compactor.catchUp()
  }

  #applyGroup(keys: Key[], group: Version[], count: number): void {
    for (let i = 0; i < count; i++) HASHES[i] = hashOfVersion(group[i].bytes, group[i].at)
    this.#index.prefetch(HASHES, count)
    for (let i = 0; i < count; i++) this.#applyOne(keys[i], group[i], HASHES[i])
  }

  #applyOne(key: Key, { bytes, at }: Version, hash: number): void {
    const id = this.#orUnindexed(this.#index.find(hash, bytes, at), key)
    if (isDeletion(bytes, at)) {
      if (id === ABSENT) return
      this.#order.remove(key)
      this.#index.remove(hash, id)
      this.#arena.remove(id)
    } else if (id === ABSENT) {
      const added = this.#arena.add(bytes, at)
      this.#index.add(hash, added)
      this.#order.insert(key, added)
    } else {
      this.#arena.replace(id, bytes, at)
    }
  }

  /**
   * Opening a store does not wait for its hash index. Until that is whole, a miss in it is looked
   * up in the key order, and pays for a few more objects to be indexed.
   */
  #orUnindexed(found: number, key: Key): number {
    if (found !== ABSENT || this.#unindexed === this.#unindexedEnd) return found
    const end = Math.min(this.#unindexed + INDEXED_PER_MISS, this.#unindexedEnd)
    for (let id = this.#unindexed; id < end; id++) {
      if (!this.#arena.has(id)) continue
      const { bytes, at } = this.#arena.version(id)
      const hash = hashOfVersion(bytes, at)
      if (this.#index.find(hash, bytes, at) === ABSENT) this.#index.add(hash, id)
    }
    this.#unindexed = end
    return this.#order.find(key)
  }
}
