import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { RangeIndex, type IndexedRange } from '../../objects/range-index.js'
import { SortedKeys } from '../../objects/sorted-keys.js'
import { KeyLock, type Locker, type RangeRequest, type LockRequest } from './lock-graph.js'

/** Some or all of the waiting requests: the queues of these locks, and these requests for ranges. */
export interface WaitingRequests {
  readonly locks: ReadonlySet<KeyLock>
  readonly scans: ReadonlySet<RangeRequest>
}

/**
 * The requests that wait for locks, indexed by key, with a record of which of them a change may
 * have affected.
 *
 * Whether a request can be granted, and whom it waits for, depends only on the holders of its keys
 * and on the requests that overlap it, directly or through other requests. So the lock manager
 * reviews just the requests that are connected to a change, and the others cost it nothing.
 */
export class WaitQueues {
  /** The locks that have a queue. */
  readonly #locks = new Map<Key, KeyLock>()
  readonly #lockOrder = new SortedKeys([])
  readonly #scans = new Map<RangeRequest, IndexedRange<RangeRequest>>()
  readonly #scanIndex = new RangeIndex<RangeRequest>()
  readonly #changedLocks = new Set<KeyLock>()
  readonly #changedScans = new Set<RangeRequest>()

  get hasScans(): boolean {
    return this.#scans.size > 0
  }

  get hasChanges(): boolean {
    return this.#changedLocks.size + this.#changedScans.size > 0
  }

  all(): WaitingRequests {
    return { locks: new Set(this.#locks.values()), scans: new Set(this.#scans.keys()) }
  }

  scansAround(key: Key): Iterable<RangeRequest> {
    return this.#scanIndex.containing(key)
  }

  *locksWithin(range: KeyRange): Generator<KeyLock, void> {
    for (const key of this.#lockOrder.within(range)) yield this.#locks.get(key) as KeyLock
  }

  enqueue(request: LockRequest): void {
    if (request.kind === 'range') {
      this.#scans.set(request, this.#scanIndex.add(request.range, request))
      this.#changedScans.add(request)
    } else {
      const { lock } = request
      if (lock.queue.length === 0) {
        this.#locks.set(lock.key, lock)
        this.#lockOrder.add(lock.key)
      }
      lock.enqueue(request)
      this.#changedLocks.add(lock)
    }
    request.locker.request = request
    for (let at: Locker | undefined = request.locker; at; at = at.parent) {
      ;(at.requestsWithin ??= new Set()).add(request)
    }
  }

  /** Removes a request, which must be waiting. */
  dequeue(request: LockRequest): void {
    if (request.kind === 'range') {
      this.#scanIndex.delete(this.#scans.get(request) as IndexedRange<RangeRequest>)
      this.#scans.delete(request)
      this.#changedScans.delete(request)
      this.noteRange(request.range)
    } else {
      const { lock } = request
      lock.dequeue(request)
      if (lock.queue.length === 0) {
        this.#locks.delete(lock.key)
        this.#lockOrder.delete(lock.key)
        this.#changedLocks.delete(lock)
      }
      this.noteKey(lock)
    }
    request.locker.request = undefined
    for (let at: Locker | undefined = request.locker; at; at = at.parent) {
      at.requestsWithin?.delete(request)
    }
  }

  /** Records that the holders or the queue of a lock have changed. */
  noteKey(lock: KeyLock): void {
    if (lock.queue.length > 0) this.#changedLocks.add(lock)
    else if (this.hasScans)
      for (const scan of this.scansAround(lock.key)) this.#changedScans.add(scan)
  }

  /** Records that a range has been locked, or is no longer waited for. */
  noteRange(range: KeyRange): void {
    if (this.#locks.size === 0) return
    for (const lock of this.locksWithin(range)) this.#changedLocks.add(lock)
  }

  /** The requests that a recorded change may affect, directly or through overlapping requests. */
  affected(): WaitingRequests {
    const locks = new Set(this.#changedLocks)
    const scans = new Set(this.#changedScans)
    if (!this.hasScans) return { locks, scans }
    // The loop also visits the members that it adds.
    const connected = new Set([...locks, ...scans])
    for (const member of connected) {
      if (member instanceof KeyLock) {
        locks.add(member)
        for (const scan of this.scansAround(member.key)) connected.add(scan)
      } else {
        scans.add(member)
        for (const lock of this.locksWithin(member.range)) connected.add(lock)
      }
    }
    return { locks, scans }
  }

  forgetChanges(): void {
    this.#changedLocks.clear()
    this.#changedScans.clear()
  }
}
