import { MAX_LOCKED_KEYS } from '../../base/limits.js'
import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { PactError } from '../../errors.js'
import { RangeIndex } from '../../objects/range-index.js'
import { RangeSet } from '../../objects/range-set.js'
import { SortedKeys } from '../../objects/sorted-keys.js'
import type { Access } from '../concurrency-control.js'
import {
  KeyLock,
  type Locker,
  type KeyRequest,
  type RangeRequest,
  type Request,
} from './lock-graph.js'
import { WaitQueues } from './wait-queues.js'

const FEW_LOCKS = 48

/**
 * Who holds and who wants which locks, and the rules for granting one. They are Moss's, except that
 * a transaction's own locks count as retained towards its descendants:
 *
 * - a read needs every writer of the key to enclose the reader;
 * - a write needs every reader and writer of the key, or of a range around it, to do so.
 */
export class LockTable {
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

  get hasRanges(): boolean {
    return this.#rangeLocks.size > 0 || this.waiting.hasScans
  }

  /** Unlike `lockOf`, it makes no lock. */
  find(key: Key): KeyLock | undefined {
    return this.#locks.get(key)
  }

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

  /** To be called once this many locks may have fallen out of use. */
  noteFreed(count: number): void {
    this.#freedSinceSweep += count
    const { size } = this.#locks
    if (size > FEW_LOCKS && this.#freedSinceSweep > size / 2) this.#sweep()
  }

  isGrantable(request: Request): boolean {
    return this.blockers(request).next().done === true && this.senior(request) === undefined
  }

  /** The holders whose locks stand in the way. */
  blockers(request: Request): Generator<Locker, void> {
    return this.holders(request, blocks)
  }

  /** Those whose locks conflict with a request, and that pass a test. */
  *holders(request: Request, test: typeof blocks): Generator<Locker, void> {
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

  /** Those that hold a range around the key. */
  scannersOf(key: Key): Iterable<Locker> {
    return this.#rangeLocks.containing(key)
  }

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
   * An older, conflicting request that goes first. None does that waits for the requester or one
   * of its ancestors, since it could not go before that one ends.
   */
  senior(request: Request): Request | undefined {
    const { locker } = request
    if (request.kind === 'range') {
      for (const lock of this.waiting.locksWithin(request.range)) {
        const senior = this.#seniorForKey(lock, locker, false)
        if (senior !== undefined) return senior
      }
      return undefined
    }
    const writes = request.access !== 'read'
    const senior = this.#seniorForKey(request.lock, locker, writes)
    return senior ?? (writes ? this.#seniorScan(request) : undefined)
  }

  grant(request: Request): void {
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

  /** Unlike `grant`, this leads to no review of the requests that wait for the key. */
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
   * While two other families still have read locks on the key, every write stays blocked, so a crowd
   * of readers can leave without a review for each. A subtransaction always needs one, because its
   * parent inherits the lock, which may let a sibling pass the queue.
   */
  #noteReaderLeft(lock: KeyLock, reader: Locker): void {
    const [a, b] = this.#readersOf(lock) as Iterable<Locker | undefined>
    const isStillBlocked = a?.takesLocks === true && b?.takesLocks === true && a.root !== b.root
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

  #seniorForKey(lock: KeyLock, locker: Locker, writes: boolean): KeyRequest | undefined {
    let holders: Locker[] | undefined
    for (const other of lock.queue) {
      if (!other.locker.isOlderThan(locker)) break
      if ((!writes && other.access === 'read') || locker.mayPass?.(other.locker)) continue
      holders ??= this.#holdersAround(lock, locker)
      if (!holders.some((holder) => holder.blocks(other))) return other
    }
    return undefined
  }

  #seniorScan({ lock, locker }: KeyRequest): RangeRequest | undefined {
    if (!this.waiting.hasScans) return undefined
    for (const scan of this.waiting.scansAround(lock.key)) {
      if (!scan.locker.isOlderThan(locker) || locker.mayPass?.(scan.locker)) continue
      if (![...this.blockers(scan)].some((holder) => holder.encloses(locker))) return scan
    }
    return undefined
  }

  /** Those of a locker and its ancestors that hold the key. */
  #holdersAround(lock: KeyLock, locker: Locker): Locker[] {
    const holders: Locker[] = []
    for (let at: Locker | undefined = locker; at; at = at.parent) {
      const holdsKey = at.keys.length > 0 && (lock.writers.includes(at) || lock.isReadBy(at))
      if (holdsKey || at.ranges?.has(lock.key)) holders.push(at)
    }
    return holders
  }
}

function blocks(holder: Locker, request: Request): boolean {
  return holder.blocks(request)
}
