import { MAX_LOCKED_KEYS } from '../../base/limits.js'
import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { PactError } from '../../errors.js'
import { RangeIndex, RangeSet } from '../../objects/range-index.js'
import { SortedKeys } from '../../objects/sorted-keys.js'
import type { Access } from '../concurrency-control.js'
import {
  KeyLock,
  type KeyRequest,
  type Locker,
  type LockRequest,
  type RangeRequest,
} from './lock-graph.js'
import { WaitQueues } from './wait-queues.js'

/** A table this small is not worth a sweep, which is a pass that drops the unused locks. */
const FEW_LOCKS = 48

/**
 * Records who holds and who wants each lock, and says whether a request can be granted. The rules
 * are Moss's for nested transactions, except that a transaction's own locks never block its
 * descendants:
 *
 * - A read needs every writer of the key to be the reader or one of its ancestors.
 * - A write needs the same of every reader and writer of the key, and of every holder of a range
 *   around the key.
 * - A request also stays behind a conflicting request of an older transaction, so nobody starves.
 *
 * The table neither wakes nor aborts anyone. `lock-manager.ts` does that.
 */
export class LockTable {
  /** The waiting requests. Its `note` methods mark those that the lock manager must review. */
  readonly waiting = new WaitQueues()
  /** Unused locks are swept out in bulk, which costs far less than deleting each. */
  #locks = new Map<Key, KeyLock>()
  #freedSinceSweep = 0
  /**
   * The keys that have a writer, and some that had one. The first scan after a sweep builds it, so
   * a program that does not scan never pays for it.
   */
  #writtenKeys: SortedKeys | undefined
  readonly #rangeLocks = new RangeIndex<Locker>()

  /** True if any range is locked or waited for. A request for a range is called a scan. */
  get hasRanges(): boolean {
    return this.#rangeLocks.size > 0 || this.waiting.hasScans
  }

  /** Finds a key's lock. Unlike `lockOf`, this does not create one. */
  find(key: Key): KeyLock | undefined {
    return this.#locks.get(key)
  }

  /**
   * Finds a key's lock, or creates one that nobody holds. Throws `PACT_LIMIT` if the table is full.
   */
  lockOf(key: Key): KeyLock {
    let lock = this.#locks.get(key)
    if (lock !== undefined) return lock
    if (this.#locks.size >= MAX_LOCKED_KEYS && this.#freedSinceSweep > FEW_LOCKS) this.#sweep()
    if (this.#locks.size >= MAX_LOCKED_KEYS) {
      throw new PactError(
        'PACT_LIMIT',
        `Open transactions have reached the limit of ${MAX_LOCKED_KEYS} locked keys. ` +
          'Use smaller transactions, or a range or a snapshot to read many keys.',
      )
    }
    this.#locks.set(key, (lock = new KeyLock(key)))
    return lock
  }

  /** Tells the table that this many locks may have fallen out of use. */
  noteFreed(count: number): void {
    this.#freedSinceSweep += count
    const { size } = this.#locks
    if (size > FEW_LOCKS && this.#freedSinceSweep > size / 2) this.#sweep()
  }

  isGrantable(request: LockRequest): boolean {
    return this.blockers(request).next().done === true && this.requestAhead(request) === undefined
  }

  /** The holders whose locks block the request. */
  blockers(request: LockRequest): Generator<Locker, void> {
    return this.holders(request, blocks)
  }

  /** The holders whose locks conflict with the request, and that pass the test. */
  *holders(request: LockRequest, test: typeof blocks): Generator<Locker, void> {
    const locks = request.kind === 'key' ? [request.lock] : this.writeLocksWithin(request.range)
    for (const { writers } of locks) {
      for (const writer of writers) if (test(writer, request)) yield writer
    }
    if (request.kind === 'range' || request.access === 'read') return
    for (const reader of request.lock.readers) if (test(reader, request)) yield reader
    if (this.#rangeLocks.size === 0) return
    for (const scanner of this.scannersOf(request.lock.key))
      if (test(scanner, request)) yield scanner
  }

  /** The lockers that hold a range around the key. */
  scannersOf(key: Key): Iterable<Locker> {
    return this.#rangeLocks.containing(key)
  }

  /** Yields the locks in the range that have a writer, and drops the others from the index. */
  *writeLocksWithin(range: KeyRange): Generator<KeyLock, void> {
    if (this.#locks.size === 0) return
    const keys = (this.#writtenKeys ??= this.#indexWriteLocks())
    for (const key of keys.within(range)) {
      const lock = this.#locks.get(key) as KeyLock
      if (lock.writers.length > 0) {
        yield lock
      } else {
        keys.delete(key)
        lock.isIndexed = false
      }
    }
  }

  /**
   * Finds an older, conflicting request that must go first. A request that waits for the requester
   * or for one of its ancestors does not count, because it cannot be granted before that
   * transaction ends.
   */
  requestAhead(request: LockRequest): LockRequest | undefined {
    const { locker } = request
    if (request.kind === 'range') {
      for (const lock of this.waiting.locksWithin(request.range)) {
        const ahead = this.#keyRequestAhead(lock, locker, false)
        if (ahead !== undefined) return ahead
      }
      return undefined
    }
    const writes = request.access !== 'read'
    const ahead = this.#keyRequestAhead(request.lock, locker, writes)
    return ahead ?? (writes ? this.#scanAhead(request) : undefined)
  }

  /**
   * Gives the lock to the requester without any check, and marks the affected waiters for review.
   */
  grant(request: LockRequest): void {
    const { locker } = request
    if (request.kind === 'key') {
      this.grantKey(request.lock, locker, request.access)
      this.waiting.noteKey(request.lock)
    } else {
      locker.ranges ??= new RangeSet((range) => {
        const entry = this.#rangeLocks.add(range, locker)
        return () => this.#rangeLocks.delete(entry)
      })
      locker.ranges.add(request.range)
      this.waiting.noteRange(request.range)
    }
  }

  /** Grants a key. Unlike `grant`, this does not mark the key's waiting requests for review. */
  grantKey(lock: KeyLock, locker: Locker, access: Access): void {
    lock.grant(locker, access)
    if (this.#writtenKeys === undefined || access === 'read' || lock.isIndexed) return
    this.#writtenKeys.add(lock.key)
    lock.isIndexed = true
  }

  revokeKey(lock: KeyLock, locker: Locker): void {
    const hadWritten = lock.writers.includes(locker)
    lock.revoke(locker)
    if (hadWritten) this.waiting.noteKey(lock)
    else if (lock.queue.length > 0) this.#noteReaderLeft(lock, locker)
  }

  revokeRanges(locker: Locker): void {
    const ranges = locker.ranges?.ranges ?? []
    locker.ranges?.clear()
    locker.ranges = undefined
    for (const range of ranges) {
      for (const lock of this.waiting.locksWithin(range)) this.#noteReaderLeft(lock, locker)
    }
  }

  /**
   * Marks a key's waiters for review after a reader has left, if that could free one.
   *
   * While two other trees still have ordinary (not soft) read locks on the key, every write stays
   * blocked. So a crowd of readers can leave without a review for each. A subtransaction that
   * leaves always needs a review, because its parent inherits the lock, which may let a sibling
   * pass the queue.
   */
  #noteReaderLeft(lock: KeyLock, reader: Locker): void {
    const [a, b] = this.#readersOf(lock) as Iterable<Locker | undefined>
    const isStillBlocked =
      a?.takesOrdinaryLocks === true && b?.takesOrdinaryLocks === true && a.root !== b.root
    if (reader.parent !== undefined || !isStillBlocked) this.waiting.noteKey(lock)
  }

  *#readersOf(lock: KeyLock): Generator<Locker, void> {
    yield* lock.readers
    yield* this.scannersOf(lock.key)
  }

  #indexWriteLocks(): SortedKeys {
    const keys: Key[] = []
    for (const lock of this.#locks.values()) {
      lock.isIndexed = lock.writers.length > 0
      if (lock.isIndexed) keys.push(lock.key)
    }
    return new SortedKeys(keys)
  }

  #sweep(): void {
    const used = new Map<Key, KeyLock>()
    for (const lock of this.#locks.values()) if (!lock.isUnused) used.set(lock.key, lock)
    this.#locks = used
    this.#writtenKeys = undefined
    this.#freedSinceSweep = 0
  }

  /**
   * Does the work of `requestAhead` for one key's queue. `writes` is true if `locker` wants to
   * write.
   */
  #keyRequestAhead(lock: KeyLock, locker: Locker, writes: boolean): KeyRequest | undefined {
    let holders: Locker[] | undefined
    for (const other of lock.queue) {
      if (!other.locker.isOlderThan(locker)) break
      if ((!writes && other.access === 'read') || locker.mayPassInQueue?.(other.locker)) continue
      holders ??= this.#enclosingHolders(lock, locker)
      if (!holders.some((holder) => holder.blocks(other))) return other
    }
    return undefined
  }

  /**
   * Does the work of `requestAhead` for the waiting scans whose range contains a key to be written.
   */
  #scanAhead({ lock, locker }: KeyRequest): RangeRequest | undefined {
    if (!this.waiting.hasScans) return undefined
    for (const scan of this.waiting.scansAround(lock.key)) {
      if (!scan.locker.isOlderThan(locker) || locker.mayPassInQueue?.(scan.locker)) continue
      if (![...this.blockers(scan)].some((holder) => holder.encloses(locker))) return scan
    }
    return undefined
  }

  /** Returns those among a locker and its ancestors that hold the key. */
  #enclosingHolders(lock: KeyLock, locker: Locker): Locker[] {
    const holders: Locker[] = []
    for (let at: Locker | undefined = locker; at; at = at.parent) {
      const holdsKey = at.keys.length > 0 && (lock.writers.includes(at) || lock.isReadBy(at))
      if (holdsKey || at.ranges?.has(lock.key)) holders.push(at)
    }
    return holders
  }
}

function blocks(holder: Locker, request: LockRequest): boolean {
  return holder.blocks(request)
}
