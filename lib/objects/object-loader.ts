import { isDeletion, isInSecondSpace, versionSize } from '../codec/version.js'
import { ABSENT, Arena } from './arena.js'
import { Compactor } from './compactor.js'
import { HashIndex, PREFETCH_GROUP } from './hash-index.js'
import { hashOfVersion } from './key-hash.js'
import { KeyOrder } from './key-order.js'
import { ObjectMap } from './object-map.js'
import { countBefore } from './search.js'
import { mergeByKey, sortByKey } from './sort-by-key.js'

/**
 * The states of an object from the log, as `finish` puts all objects in key order. An object is
 * `ORDERED` if its key is in the checkpoint too, which gives its place. The rest must be sorted.
 */
const [UNORDERED, ORDERED, DELETED] = [0, 1, 2]

/**
 * Builds the object map during recovery, from versions that are offered newest first. The first
 * offer for a key wins. Nothing is copied or decoded: the blocks that were read from the file
 * become the arena's segments. In this file, "the log" means only the entries after the checkpoint.
 * The calls come in three phases:
 *
 * - For each block of the log, `beginBlock` and then `offer` for each version.
 * - `beginCheckpoint`, and for each block of the checkpoint, `beginBlock` and then `offerAll`.
 * - `finish`.
 */
export class ObjectLoader {
  /** The number of users' versions that were dropped because a newer one had been offered. */
  superseded = 0
  readonly #arena = new Arena()
  readonly #index = new HashIndex(this.#arena)
  readonly #compactor = new Compactor(this.#arena)
  readonly #inLog: HashFilter
  readonly #checkpointCount: number

  #block: Buffer = Buffer.alloc(0)
  /** The block's segment in the arena, or -1 until one of its versions is kept. */
  #segment = -1
  /** Offers are taken in groups, so that their cache misses overlap. */
  readonly #offsets = new Int32Array(PREFETCH_GROUP)
  readonly #hashes = new Int32Array(PREFETCH_GROUP)
  #offered = 0

  /**
   * The objects from the log have the ids below this. Its deletions count as objects until
   * `finish`.
   */
  #fromLog = 0
  #hasDeletions = false
  /** The id for each key of the checkpoint, in the checkpoint's order, which is key order. */
  #order = KeyOrder.allocate(0)
  #ordered = 0

  /**
   * Both arguments count objects. `expectedFromLog` is a guess, which saves the hash index some of
   * its growing.
   */
  constructor(checkpointCount: number, expectedFromLog: number) {
    this.#checkpointCount = checkpointCount
    this.#index.expect(expectedFromLog)
    this.#inLog = new HashFilter(expectedFromLog)
  }

  /** The next offers lie in this block, which must never change. */
  beginBlock(block: Buffer): void {
    this.#takeOffers()
    this.#compactor.catchUp()
    this.#block = block
    this.#segment = -1
  }

  /** The log has been offered. The checkpoint's versions follow, in key order. */
  beginCheckpoint(): void {
    this.#takeOffers()
    this.#fromLog = this.#arena.count
    this.#order = KeyOrder.allocate(this.#checkpointCount + this.#fromLog)
  }

  /** Offers the version of the log that lies at this offset in the current block. */
  offer(at: number): void {
    this.#offsets[this.#offered] = at
    this.#hashes[this.#offered] = hashOfVersion(this.#block, at)
    if (++this.#offered === PREFETCH_GROUP) this.#takeOffers()
  }

  /**
   * Offers all the versions of a block of the checkpoint, which lie back to back. Nothing older
   * follows them, so the map can index them later. This overwrites `offsets`.
   */
  offerAll(offsets: Int32Array): void {
    const ids = this.#order.subarray(this.#ordered, (this.#ordered += offsets.length)).fill(ABSENT)
    const last = offsets[offsets.length - 1]
    let size = last + versionSize(this.#block, last) - offsets[0]
    if (this.#fromLog > 0) size -= this.#findInLog(offsets, ids)
    const kept = numberTheRest(offsets, ids, this.#arena.idLimit)
    if (kept > 0) this.#arena.addAll(this.#block, offsets.subarray(0, kept), size)
  }

  /** Returns the map, and how many of the users' objects in it have their version from the log. */
  finish(): { objects: ObjectMap; fromLog: number } {
    this.#takeOffers()
    const arena = this.#arena
    const order = this.#order
    const states = new Uint8Array(this.#fromLog)
    const deletions = this.#removeDeletions(states)

    // The checkpoint's order serves for every key that it has. Only the others need sorting.
    let count = this.#fromLog === 0 ? this.#ordered : 0
    for (let i = count; i < this.#ordered; i++) {
      const id = order[i]
      if (id < this.#fromLog && states[id] === DELETED) continue
      if (id < this.#fromLog) states[id] = ORDERED
      order[count++] = id
    }
    const others = new Int32Array(arena.count - count)
    for (let id = 0, i = 0; i < others.length; id++) if (states[id] === UNORDERED) others[i++] = id
    sortByKey(arena, others)
    mergeByKey(arena, order, count, others)

    this.#compactor.catchUp()
    this.#index.expect(arena.count)
    const keyOrder = KeyOrder.ofSorted(arena, order, arena.count)
    const second = secondSpaceOf(arena, order)
    const objects = new ObjectMap(
      arena,
      this.#index,
      keyOrder,
      this.#compactor,
      this.#fromLog,
      second.length,
    )
    let fromLog = this.#fromLog - deletions
    for (const id of second) if (id < this.#fromLog) fromLog--
    return { objects, fromLog }
  }

  #takeOffers(): void {
    this.#index.prefetch(this.#hashes, this.#offered)
    for (let i = 0; i < this.#offered; i++) {
      const hash = this.#hashes[i]
      const at = this.#offsets[i]
      if (this.#index.find(hash, this.#block, at) !== ABSENT) {
        if (!isInSecondSpace(this.#block, at)) this.superseded++
        continue
      }
      if (this.#segment < 0) this.#segment = this.#arena.adopt(this.#block)
      this.#index.add(hash, this.#arena.add(this.#segment, at))
      this.#inLog.add(hash)
      this.#hasDeletions ||= isDeletion(this.#block, at)
    }
    this.#offered = 0
  }

  /**
   * For each of these versions that the log replaces, puts the log's object in `ids`. Returns the
   * total size of the replaced versions.
   */
  #findInLog(offsets: Int32Array, ids: Int32Array): number {
    const block = this.#block
    const hashes = this.#hashes
    const candidates = this.#offsets
    let size = 0
    for (let next = 0; next < offsets.length;) {
      let count = 0
      for (; next < offsets.length && count < PREFETCH_GROUP; next++) {
        candidates[count] = next
        hashes[count] = hashOfVersion(block, offsets[next])
        count += this.#inLog.mayHave(hashes[count])
      }
      this.#index.prefetch(hashes, count)
      for (let i = 0; i < count; i++) {
        const at = offsets[candidates[i]]
        ids[candidates[i]] = this.#index.find(hashes[i], block, at)
        if (ids[candidates[i]] === ABSENT) continue
        size += versionSize(block, at)
        if (!isInSecondSpace(block, at)) this.superseded++
      }
    }
    return size
  }

  #removeDeletions(states: Uint8Array): number {
    let deletions = 0
    for (let id = 0; this.#hasDeletions && id < this.#fromLog; id++) {
      const { bytes, at } = this.#arena.version(id)
      if (!isDeletion(bytes, at)) continue
      this.#index.remove(hashOfVersion(bytes, at), id)
      this.#arena.remove(id)
      states[id] = DELETED
      deletions++
    }
    return deletions
  }
}

/** Given all of the arena's ids in key order, returns those of the second key space. */
function secondSpaceOf(arena: Arena, order: Int32Array): Int32Array {
  const start = countBefore(arena.count, (i) => {
    const { bytes, at } = arena.version(order[i])
    return !isInSecondSpace(bytes, at)
  })
  return order.subarray(start, arena.count)
}

/**
 * Gives new ids to the versions that have none, and moves their offsets to the front. Returns their
 * count.
 */
function numberTheRest(offsets: Int32Array, ids: Int32Array, firstId: number): number {
  let count = 0
  for (let i = 0; i < ids.length; i++) {
    if (ids[i] !== ABSENT) continue
    ids[i] = firstId + count
    offsets[count++] = offsets[i]
  }
  return count
}

const BITS_PER_HASH = 16
const MAX_BITS = 2 ** 26

/**
 * A Bloom filter with one bit for each hash, small enough to stay in the processor's cache. It
 * rules out most absent keys far sooner than the hash index can.
 */
class HashFilter {
  readonly #words: Int32Array

  constructor(expected: number) {
    const bits = Math.min(Math.max(BITS_PER_HASH * expected, 32), MAX_BITS)
    this.#words = new Int32Array(2 ** Math.floor(Math.log2(bits / 32)))
  }

  add(hash: number): void {
    this.#words[(hash >>> 5) & (this.#words.length - 1)] |= 1 << hash
  }

  /**
   * Returns 0 if the hash was surely never added, and 1 otherwise. A number spares the caller a
   * branch.
   */
  mayHave(hash: number): number {
    return (this.#words[(hash >>> 5) & (this.#words.length - 1)] >>> hash) & 1
  }
}
