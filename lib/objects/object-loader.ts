import { compareVersions, isDeletion } from '../codec/version.js'
import { Arena } from './arena.js'
import { ABSENT, HashIndex } from './hash-index.js'
import { KeyOrder } from './key-order.js'
import { merge, sortIds } from './merge-sort.js'
import { ObjectMap } from './object-map.js'

/**
 * Builds an object map from versions that are offered newest first: the log's, then the
 * checkpoint's. The first offer for a key wins, and no later one is copied.
 */
export class ObjectLoader {
  /** How many versions lost to a newer one. */
  superseded = 0
  readonly #arena = new Arena()
  readonly #index = new HashIndex(this.#arena)
  /** The checkpoint's keys, which come sorted, as the numbers of the objects that have them. */
  readonly #inCheckpoint: Int32Array
  #inCheckpointCount = 0
  /** The log's objects have the numbers below this. Its deletions count until the end. */
  #fromLog = 0

  constructor(checkpointSize: number) {
    this.#inCheckpoint = new Int32Array(checkpointSize)
    this.#index.reserve(checkpointSize)
  }

  offerFromLog(bytes: Buffer, at: number): void {
    this.#offer(bytes, at)
    this.#fromLog = this.#arena.count
  }

  offerFromCheckpoint(bytes: Buffer, at: number): void {
    this.#inCheckpoint[this.#inCheckpointCount++] = this.#offer(bytes, at)
  }

  finish(): { objects: ObjectMap; fromLog: number } {
    const arena = this.#arena
    const isDeleted = new Uint8Array(this.#fromLog)
    const deletions = this.#removeDeletions(isDeleted)

    // The checkpoint's order serves for every key that it has. Only the others need sorting.
    const ids = new Int32Array(arena.count)
    const isPlaced = isDeleted.slice()
    let count = 0
    for (let i = 0; i < this.#inCheckpointCount; i++) {
      const id = this.#inCheckpoint[i]
      if (id < this.#fromLog && isDeleted[id] === 1) continue
      if (id < this.#fromLog) isPlaced[id] = 1
      ids[count++] = id
    }
    const placed = count
    for (let id = 0; id < this.#fromLog; id++) if (isPlaced[id] === 0) ids[count++] = id

    const compare = (a: number, b: number): number => {
      const first = arena.version(a)
      const second = arena.version(b)
      return compareVersions(first.bytes, first.at, second.bytes, second.at)
    }
    ids.set(sortIds(ids.subarray(placed), compare), placed)
    const sorted = new Int32Array(count)
    merge(ids, 0, placed, count, sorted, compare)

    const objects = new ObjectMap(arena, this.#index, KeyOrder.ofSorted(arena, sorted))
    return { objects, fromLog: this.#fromLog - deletions }
  }

  #offer(bytes: Buffer, at: number): number {
    const hash = this.#index.hashOf(bytes, at)
    const newer = this.#index.find(hash, bytes, at)
    if (newer !== ABSENT) {
      this.superseded++
      return newer
    }
    const id = this.#arena.add(bytes, at)
    this.#index.add(hash, id)
    return id
  }

  #removeDeletions(isDeleted: Uint8Array): number {
    let deletions = 0
    for (let id = 0; id < this.#fromLog; id++) {
      const { bytes, at } = this.#arena.version(id)
      if (!isDeletion(bytes, at)) continue
      this.#index.remove(this.#index.hashOf(bytes, at), id)
      this.#arena.remove(id)
      isDeleted[id] = 1
      deletions++
    }
    return deletions
  }
}
