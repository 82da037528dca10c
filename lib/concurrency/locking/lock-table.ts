import { MAX_LOCKED_KEYS } from '../../base/limits.js'
import { contains } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { PactError } from '../../errors.js'
import { KeyMap } from '../../objects/key-map.js'
import {
  KeyLock,
  type Locker,
  type KeyRequest,
  type RangeRequest,
  type Request,
} from './lock-graph.js'
import { RangeSet } from './range-set.js'

const FEW_LOCKS = 48

/**
 * Who holds and who wants which locks, and the rules for granting one. They are Moss's, except that
 * a transaction's own locks count as retained towards its descendants:
 *
 * - a read needs every writer of the key to enclose the reader;
 * - a write needs every reader and writer of the key, or of a range around it, to do so.
 */
export class LockTable {
  /** Unused locks are swept out in bulk, which costs far less than deleting each. */
  #locks = new KeyMap<KeyLock>()
  #freedSinceSweep = 0
  /** The locks that have a queue. */
  readonly contested = new Set<KeyLock>()
  readonly rangeHolders = new Set<Locker>()
  readonly rangeQueue = new Set<RangeRequest>()

  get hasRanges(): boolean {
    return this.rangeHolders.size + this.rangeQueue.size > 0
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
    const locks = request.kind === 'key' ? [request.lock] : this.#locks.within(request.range)
    for (const { writers } of locks) {
      for (const writer of writers) if (test(writer, request)) yield writer
    }
    if (request.kind === 'range' || request.access === 'read') return
    for (const reader of request.lock.readers) if (test(reader, request)) yield reader
    for (const scanner of this.rangeHolders) {
      if (scanner.ranges?.has(request.lock.key) && test(scanner, request)) yield scanner
    }
  }

  /**
   * An older, conflicting request that goes first. None does that waits for the requester or one
   * of its ancestors, since it could not go before that one ends.
   */
  senior(request: Request): Request | undefined {
    const { locker } = request
    if (request.kind === 'range') {
      for (const lock of this.#locks.within(request.range)) {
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
      request.lock.grant(locker, request.access)
    } else {
      ;(locker.ranges ??= new RangeSet()).add(request.range)
      this.rangeHolders.add(locker)
    }
  }

  revokeRanges(locker: Locker): void {
    locker.ranges = undefined
    this.rangeHolders.delete(locker)
  }

  enqueue(request: Request): void {
    if (request.kind === 'key') {
      request.lock.enqueue(request)
      this.contested.add(request.lock)
    } else {
      this.rangeQueue.add(request)
    }
    request.locker.request = request
    for (let at: Locker | undefined = request.locker; at; at = at.parent) {
      ;(at.requestsWithin ??= new Set()).add(request)
    }
  }

  dequeue(request: Request): void {
    if (request.kind === 'key') {
      request.lock.dequeue(request)
      if (request.lock.queue.length === 0) this.contested.delete(request.lock)
    } else {
      this.rangeQueue.delete(request)
    }
    request.locker.request = undefined
    for (let at: Locker | undefined = request.locker; at; at = at.parent) {
      at.requestsWithin?.delete(request)
    }
  }

  #sweep(): void {
    const used = new KeyMap<KeyLock>()
    for (const lock of this.#locks.values()) if (!lock.isUnused) used.set(lock.key, lock)
    this.#locks = used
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
    for (const scan of this.rangeQueue) {
      if (!contains(scan.range, lock.key) || !scan.locker.isOlderThan(locker)) continue
      if (locker.mayPass?.(scan.locker)) continue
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
