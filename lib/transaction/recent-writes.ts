import { Deque } from '../base/deque.js'
import { MiB } from '../base/limits.js'
import { RangeSet } from '../objects/range-index.js'
import { hashOfKey } from '../objects/key-hash.js'
import type { CommitQueue } from '../recovery/commit-queue.js'
import type { ReadSet } from '../recovery/entry.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { Position } from '../recovery/position.js'
import type { DurableState } from '../recovery/recovery-manager.js'

const MAX_BATCHES = 1024
const MAX_BYTES = 16 * MiB
/** Up to this many keys are looked up in each batch. More are gathered in a set instead. */
const FEW_KEYS = 16

/**
 * The write sets of the latest saved batches, for backward validation: an attempt that read a
 * snapshot may commit only if nothing that it read has been written since. The window is bounded,
 * and a snapshot that is older than the window counts as overwritten. So does one of a relaxed commit
 * that a recovery has lost, whose number a later commit may have.
 */
export class RecentWrites {
  readonly #queue: CommitQueue
  readonly #store: Pick<DurableState, 'timeline'>
  /** The batches, oldest first, each with the position of its last commit. */
  readonly #batches = new Deque<{ position: number; versions: IntentionsList }>()
  #bytes = 0
  /** The window holds every commit after `#start`, up to `#end`. */
  #start: number
  #end: number

  constructor(queue: CommitQueue, store: Pick<DurableState, 'timeline'>) {
    this.#queue = queue
    this.#store = store
    this.#start = this.#end = store.timeline.position.number
  }

  /** Call as a batch becomes visible. */
  add(position: number, versions: IntentionsList): void {
    if (position === this.#end) return
    this.#end = position
    this.#batches.push({ position, versions })
    this.#bytes += versions.bytes
    while (this.#batches.length > MAX_BATCHES || this.#bytes > MAX_BYTES) {
      const oldest = this.#batches.at(0)
      this.#batches.remove(oldest)
      this.#bytes -= oldest.versions.bytes
      this.#start = oldest.position
    }
  }

  /** True if no commit after `snapshot`, saved or queued, has written anything that was read. */
  isUnchanged(reads: ReadSet, snapshot: Position | undefined): boolean {
    const { keys, ranges } = reads
    if (keys.length + ranges.length === 0) return true
    if (snapshot === undefined || this.#store.timeline.includes(snapshot) !== true) return false
    const position = snapshot.number
    if (position < this.#start) return false
    for (const key of keys) if (this.#queue.find(key, hashOfKey(key)) !== undefined) return false
    for (const range of ranges) if (this.#queue.firstKey(range, false) !== undefined) return false
    if (position === this.#end) return true
    const overlaps = overlapTest(reads)
    for (let i = this.#batches.length - 1; i >= 0; i--) {
      const batch = this.#batches.at(i)
      if (batch.position <= position) break
      if (overlaps(batch.versions)) return false
    }
    return true
  }
}

function overlapTest({ keys, ranges }: ReadSet): (versions: IntentionsList) => boolean {
  if (keys.length <= FEW_KEYS && ranges.length === 0)
    return (versions) => keys.some((key) => versions.get(key) !== undefined)
  const [keySet, rangeSet] = [new Set(keys), new RangeSet()]
  for (const range of ranges) rangeSet.add(range)
  return (versions) => versions.values().some(({ key }) => keySet.has(key) || rangeSet.has(key))
}
