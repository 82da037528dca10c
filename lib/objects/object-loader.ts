import { isDeletion } from '../codec/version.js'
import { ABSENT, Arena } from './arena.js'
import { Compactor } from './compactor.js'
import { HashIndex, PREFETCH_GROUP } from './hash-index.js'
import { hashOfVersion } from './key-hash.js'
import { KeyOrder } from './key-order.js'
import { ObjectMap } from './object-map.js'
import { mergeByKey, sortByKey } from './sort-by-key.js'

/** What has become of an object from the log. */
const [UNORDERED, ORDERED, DELETED] = [0, 1, 2]

/**
 * Builds an object map from versions that are offered newest first: the log's, then the
 * checkpoint's. The first offer for a key wins. Nothing is copied or decoded: the blocks that were
 * read from the file become the arena's segments.
 */
export class ObjectLoader {
  /** How many versions lost to a newer one. */
  superseded = 0
  readonly #arena = new Arena()
  readonly #index = new HashIndex(this.#arena)
  readonly #compactor = new Compactor(this.#arena)
  readonly #checkpointSize: number

  #block: Buffer = Buffer.alloc(0)
  /** The block's number in the arena, once it has given an object. */
  #segment = -1
  /** Offers are taken in groups, so that their cache misses overlap. */
  readonly #offsets = new Int32Array(PREFETCH_GROUP)
  readonly #hashes = new Int32Array(PREFETCH_GROUP)
  #offered = 0

  /** The log's objects have the numbers below this. Its deletions count until the end. */
  #fromLog = 0
  #hasDeletions = false
  /** The objects that have the checkpoint's keys, which come sorted. */
  #order = KeyOrder.allocate(0)
  #isInCheckpoint = false
  #ordered = 0

  /** `expectedFromLog` is a guess, which saves the hash index some of its growing. */
  constructor(checkpointSize: number, expectedFromLog: number) {
    this.#checkpointSize = checkpointSize
    this.#index.expect(expectedFromLog)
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
    this.#isInCheckpoint = true
    this.#fromLog = this.#arena.count
    this.#order = KeyOrder.allocate(this.#checkpointSize + this.#fromLog)
  }

  offer(at: number): void {
    this.#offsets[this.#offered] = at
    this.#hashes[this.#offered] = hashOfVersion(this.#block, at)
    if (++this.#offered === PREFETCH_GROUP) this.#takeOffers()
  }

  /** All the versions of a block of the checkpoint, which fill it from the first to its end. */
  offerAll(offsets: Int32Array): void {
    if (this.#fromLog > 0) {
      for (let i = 0; i < offsets.length; i++) this.offer(offsets[i])
      return
    }
    const order = this.#order
    const first = this.#arena.addAll(this.#block, offsets)
    for (let i = 0; i < offsets.length; i++) order[this.#ordered + i] = first + i
    this.#ordered += offsets.length
  }

  finish(): { objects: ObjectMap; fromLog: number } {
    this.#takeOffers()
    const arena = this.#arena
    const order = this.#order
    const fates = new Uint8Array(this.#fromLog)
    const deletions = this.#removeDeletions(fates)

    // The checkpoint's order serves for every key that it has. Only the others need sorting.
    let count = this.#fromLog === 0 ? this.#ordered : 0
    for (let i = count; i < this.#ordered; i++) {
      const id = order[i]
      if (id < this.#fromLog && fates[id] === DELETED) continue
      if (id < this.#fromLog) fates[id] = ORDERED
      order[count++] = id
    }
    const others = new Int32Array(arena.count - count)
    for (let id = 0, i = 0; i < others.length; id++) if (fates[id] === UNORDERED) others[i++] = id
    sortByKey(arena, others)
    mergeByKey(arena, order, count, others)

    this.#compactor.catchUp()
    this.#index.expect(arena.count)
    const keyOrder = KeyOrder.ofSorted(arena, order, arena.count)
    const objects = new ObjectMap(arena, this.#index, keyOrder, this.#compactor, this.#fromLog)
    return { objects, fromLog: this.#fromLog - deletions }
  }

  #takeOffers(): void {
    this.#index.prefetch(this.#hashes, this.#offered)
    for (let i = 0; i < this.#offered; i++) {
      let id = this.#index.find(this.#hashes[i], this.#block, this.#offsets[i])
      if (id !== ABSENT) {
        this.superseded++
      } else if (this.#isInCheckpoint) {
        // Nothing older follows the checkpoint, so its objects are left for the map to index.
        id = this.#add(this.#offsets[i])
      } else {
        id = this.#add(this.#offsets[i])
        this.#index.add(this.#hashes[i], id)
        this.#hasDeletions ||= isDeletion(this.#block, this.#offsets[i])
      }
      if (this.#isInCheckpoint) this.#order[this.#ordered++] = id
    }
    this.#offered = 0
  }

  #add(at: number): number {
    if (this.#segment < 0) this.#segment = this.#arena.adopt(this.#block)
    return this.#arena.add(this.#segment, at)
  }

  #removeDeletions(fates: Uint8Array): number {
    let deletions = 0
    for (let id = 0; this.#hasDeletions && id < this.#fromLog; id++) {
      const { bytes, at } = this.#arena.version(id)
      if (!isDeletion(bytes, at)) continue
      this.#index.remove(hashOfVersion(bytes, at), id)
      this.#arena.remove(id)
      fates[id] = DELETED
      deletions++
    }
    return deletions
  }
}
