import { KiB } from '../base/limits.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { isDeletion, isInSecondSpace, keyOf, versionSize, type Version } from '../codec/version.js'
import { ABSENT, type Arena } from './arena.js'
import { Compactor } from './compactor.js'
import { PREFETCH_GROUP, type HashIndex } from './hash-index.js'
import { hashOfKey, hashOfVersion } from './key-hash.js'
import type { KeyOrder } from './key-order.js'
import type { CurrentObjects, Cursor, FrozenObjects } from './objects.js'

const MAX_INDEXED_PER_MISS = 64
/**
 * The most bytes that one copy takes. More would gain nothing, and leave more of a segment's end
 * unused.
 */
const LONGEST_RUN = 8 * KiB
/** Scratch space for the hashes of one group of versions. */
const HASHES = new Int32Array(PREFETCH_GROUP)

/** A version to apply. Overwriting needs no key, so a caller who lacks it need not decode it. */
export interface HashedVersion extends Version {
  readonly key: Key | undefined
  readonly hash: number
}

/**
 * All the objects of a `'log'` store, in memory but outside the V8 heap. Each object has a number,
 * its id, and three structures hold the data:
 *
 * - The arena holds the current version of each id.
 * - The hash index finds an id by its key, for point reads.
 * - The key order lists the ids by key, for ranges and snapshots.
 *
 * The arena and the key order are always complete. The hash index is built lazily after a restart.
 */
export class ObjectMap implements CurrentObjects {
  revision = 0
  secondSpaceSize: number
  readonly #arena: Arena
  readonly #index: HashIndex
  readonly #order: KeyOrder
  readonly #compactor: Compactor
  /** The ids from here to `#unindexedEnd` may still be missing from the hash index. */
  #unindexed: number
  readonly #unindexedEnd: number
  /**
   * How many objects a miss indexes. The count starts low, because each of the first few objects
   * makes a shard of the index allocate all of its memory.
   */
  #indexedPerMiss = 0
  /** How many snapshots of this revision have not been released. */
  #openSnapshots = 0

  constructor(
    arena: Arena,
    index: HashIndex,
    order: KeyOrder,
    compactor: Compactor,
    firstUnindexed: number,
    secondSpaceSize: number,
  ) {
    this.secondSpaceSize = secondSpaceSize
    this.#arena = arena
    this.#index = index
    this.#order = order
    this.#compactor = compactor
    this.#unindexed = firstUnindexed
    this.#unindexedEnd = arena.idLimit
  }

  get size(): number {
    return this.#arena.count - this.secondSpaceSize
  }

  get bytes(): number {
    return this.#arena.liveBytes
  }

  get(key: Key, hash = hashOfKey(key)): Version | undefined {
    let id = this.#index.findKey(hash, key)
    if (id === ABSENT) id = this.#findUnindexed(key)
    return id === ABSENT ? undefined : this.#arena.version(id)
  }

  has(key: Key): boolean {
    return this.get(key) !== undefined
  }

  count(range: KeyRange): number {
    return this.#order.count(range)
  }

  cursor(range: KeyRange, reverse: boolean): Cursor {
    return this.#order.cursor(range, reverse)
  }

  /** A snapshot that is released before the next change makes that change copy nothing. */
  snapshot(): FrozenObjects {
    const arena = this.#arena.view()
    const order = this.#order.view(arena)
    let { revision } = this
    this.#openSnapshots++
    return {
      size: this.size,
      get(key) {
        const id = order.find(key)
        return id === ABSENT ? undefined : arena.version(id)
      },
      has: (key) => order.find(key) !== ABSENT,
      count: (range) => order.count(range),
      cursor: (range, reverse) => order.cursor(range, reverse),
      release: () => {
        if (revision === this.revision) this.#openSnapshots--
        revision = -1
      },
    }
  }

  /**
   * Returns a map of the same objects, after which each can change without the other. They share
   * all but the hash index.
   */
  copy(): ObjectMap {
    const arena = this.#arena.copy()
    const index = this.#index.copy(arena)
    const order = this.#order.copy(arena)
    const unindexed = this.#unindexed < this.#unindexedEnd ? this.#unindexed : arena.idLimit
    return new ObjectMap(arena, index, order, new Compactor(arena), unindexed, this.secondSpaceSize)
  }

  /**
   * Makes committed versions current, in their order. A deletion removes its object. Versions that
   * lie side by side in a buffer must have different keys.
   */
  apply(versions: readonly HashedVersion[]): void {
    if (this.#openSnapshots > 0) {
      this.#arena.freeze()
      this.#order.freeze()
      this.#openSnapshots = 0
    }
    this.revision++
    for (let next = 0; next < versions.length;) {
      const count = Math.min(versions.length - next, PREFETCH_GROUP)
      for (let i = 0; i < count; i++) HASHES[i] = versions[next + i].hash
      this.#index.prefetch(HASHES, count)
      for (const end = next + count; next < end;) next = this.#applyRun(versions, next, end)
    }
    this.#compactor.catchUp()
  }

  /**
   * Applies a run of versions that lie side by side in one buffer, with one copy. Versions that
   * were made one after another mostly do. Returns the index of the first version that it has not
   * applied.
   */
  #applyRun(versions: readonly HashedVersion[], first: number, limit: number): number {
    const { bytes, at: from } = versions[first]
    if (isDeletion(bytes, from)) {
      this.#remove(versions[first])
      return first + 1
    }
    let end = first
    let to = from
    while (end < limit && versions[end].bytes === bytes && versions[end].at === to) {
      if (isDeletion(bytes, to) || to - from > LONGEST_RUN) break
      to += versionSize(bytes, to)
      end++
    }
    const copy = this.#arena.copyIn(bytes, from, to - from)
    for (let i = first; i < end; i++) {
      this.#put(versions[i], copy.segment, copy.at + versions[i].at - from)
    }
    return end
  }

  #put(version: HashedVersion, segment: number, at: number): void {
    const id = this.#find(version)
    if (id === ABSENT) {
      const added = this.#arena.add(segment, at)
      this.#index.add(version.hash, added)
      this.#order.insert(keyIn(version), added)
      if (isInSecondSpace(version.bytes, version.at)) this.secondSpaceSize++
    } else {
      this.#arena.replace(id, segment, at)
      this.#index.renewHint(version.hash, id)
    }
  }

  #remove(deletion: HashedVersion): void {
    const id = this.#find(deletion)
    if (id === ABSENT) return
    this.#order.remove(keyIn(deletion))
    this.#index.remove(deletion.hash, id)
    this.#arena.remove(id)
    if (isInSecondSpace(deletion.bytes, deletion.at)) this.secondSpaceSize--
  }

  #find(version: HashedVersion): number {
    const id = this.#index.find(version.hash, version.bytes, version.at)
    return id === ABSENT ? this.#findUnindexed(keyIn(version)) : id
  }

  /**
   * Opening a store does not wait for the hash index. Until the index is complete, a key that it
   * lacks is looked up in the key order, and each such miss indexes a few more objects.
   */
  #findUnindexed(key: Key): number {
    if (this.#unindexed === this.#unindexedEnd) return ABSENT
    if (this.#indexedPerMiss < MAX_INDEXED_PER_MISS) this.#indexedPerMiss++
    const end = Math.min(this.#unindexed + this.#indexedPerMiss, this.#unindexedEnd)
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

function keyIn({ bytes, at, key }: HashedVersion): Key {
  return key ?? keyOf(bytes, at)
}
