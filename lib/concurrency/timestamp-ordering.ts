import { MiB } from '../base/limits.js'
import { contains, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { PactError } from '../errors.js'
import { KeyMap } from '../objects/sorted-keys.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { Access, Isolation, LockOwner, RetryState, Wait } from './concurrency-control.js'
import type { HybridClock } from './hybrid-clock.js'
import type { LockRequest } from './locking/lock-graph.js'
import type { LockManager } from './locking/lock-manager.js'
import { describeTarget } from './locking/lock-messages.js'
import { Locking } from './locking/locking.js'
import { ReadWriteSet } from './read-write-set.js'

/**
 * Timestamp ordering (Coulouris, 16.6 and 17.4.2). Each attempt gets a new timestamp, and takes the
 * soft locks of `read-write-set.ts`. It is aborted if it comes to an object that a later attempt
 * has already used in a conflicting way. It waits only for earlier attempts and for hard locks,
 * whose holders never wait for soft ones, so these waits form no cycle between trees.
 */
export class TimestampOrdering extends Locking {
  override readonly needsValidation = true
  readonly #clock: HybridClock
  readonly objects = new ObjectTimestamps()

  constructor(name: string, manager: LockManager, clock: HybridClock) {
    super(name, manager)
    this.#clock = clock
  }

  override begin(owner: LockOwner, retryState: RetryState): ReadWriteSet {
    const timestamp = retryState.timestamp ?? this.#clock.next()
    this.#clock.witness(timestamp)
    return new TimestampedReadWriteSet(this, owner, undefined, retryState, timestamp)
  }
}

class TimestampedReadWriteSet extends ReadWriteSet {
  /** The timestamp of the whole tree. A tie between nodes is broken by their names. */
  readonly #timestamp: number
  readonly #scheme: TimestampOrdering
  /** The locks that the current pass of validation has yet to check. */
  #unchecked: Iterator<LockRequest, void> | undefined

  constructor(
    scheme: TimestampOrdering,
    owner: LockOwner,
    parent: TimestampedReadWriteSet | undefined,
    retryState: RetryState,
    timestamp: number,
  ) {
    super(scheme.manager, owner, parent, retryState)
    this.#scheme = scheme
    this.#timestamp = timestamp
  }

  override get timestamp(): number {
    return this.#timestamp
  }

  override beginChild(owner: LockOwner): Isolation {
    return new TimestampedReadWriteSet(this.#scheme, owner, this, this.retryState, this.#timestamp)
  }

  override publish(writes: IntentionsList): void {
    super.publish(writes)
    const [{ objects }, timestamp] = [this.#scheme, this.#timestamp]
    for (const { key } of this.keys) objects.noteKey(key, writes.get(key) !== undefined, timestamp)
    for (const range of this.ranges?.ranges ?? []) objects.noteScan(range, timestamp)
  }

  protected override lockKey(key: Key, access: Access): Wait {
    const lock = this.manager.table.lockOf(key)
    return this.#lock({ kind: 'key', locker: this, lock, access })
  }

  protected override lockRange(range: KeyRange): Wait {
    return this.#lock({ kind: 'range', locker: this, range })
  }

  /**
   * A read waits for the tentative versions of earlier attempts. A write waits for nobody until
   * validation, and then for all earlier readers and writers. A distributed transaction's write
   * waits at once instead, so that a vote never has to wait.
   */
  protected waitsFor(rival: this, request: LockRequest): boolean {
    if (rival.hasHardLocks) return true
    if (!rival.#isEarlierThan(this)) return false
    if (this.stage === 'validating' || this.retryState.isDistributed || this.isLoneWrite)
      return true
    return reads(request) && this.#hasTentativeVersion(rival, request)
  }

  /**
   * An earlier attempt may arrive during a wait, so validation ends only with a pass that did not
   * wait.
   */
  protected hardenLocks(): Wait {
    return this.#awaitEarlier() ?? this.#awaitEarlier(this.contendedLocks())
  }

  /** The rival is a later writer, whose version will replace this one in turn, so it may go on. */
  protected overwrite(): void {
    return undefined
  }

  protected override precedes(other: this): boolean {
    const areTimestamped =
      !this.takesOrdinaryLocks && !other.takesOrdinaryLocks && this.root !== other.root
    return areTimestamped ? this.#isEarlierThan(other) : super.precedes(other)
  }

  #awaitEarlier(requests = this.#unchecked): Wait {
    this.#unchecked = requests
    for (let next = requests?.next(); next?.done === false; next = requests?.next()) {
      const wait = writes(next.value) ? this.manager.request(next.value) : undefined
      if (wait !== undefined) return wait
    }
    return undefined
  }

  #lock(request: LockRequest): Wait {
    if (this.hasHardLocks) return this.manager.request(request) ?? this.#abortRivals(request)
    return this.#isTooLate(request)
      ? this.abortTree(tooLate(request), request)
      : this.manager.request(request)
  }

  /** Applies the textbook's read rule and write rule, to committed and to running attempts. */
  #isTooLate(request: LockRequest): boolean {
    if (this.#scheme.objects.hasLater(request, this.#timestamp)) return true
    for (const rival of this.rivals(request)) {
      if (rival.hasHardLocks || !this.#isEarlierThan(rival)) continue
      if (rival.retryState.isDistributed || (writes(request) && rival.#hasRead(request)))
        return true
    }
    return false
  }

  /**
   * An attempt with hard locks is never too late. The rivals that are still in its way are aborted
   * instead.
   */
  #abortRivals(request: LockRequest): Wait {
    for (const rival of [...this.rivals(request)]) void rival.abortTree(tooLate(request), request)
    return undefined
  }

  #hasRead(request: LockRequest): boolean {
    return request.kind === 'key' && this.hasRead(request.lock)
  }

  #hasTentativeVersion(rival: this, request: LockRequest): boolean {
    return request.kind === 'range' || request.lock.writers.some(({ root }) => root === rival)
  }

  #isEarlierThan(other: this): boolean {
    if (this.#timestamp !== other.#timestamp) return this.#timestamp < other.#timestamp
    return this.root.comesFirstInTie(other.root)
  }
}

function reads(request: LockRequest): boolean {
  return request.kind === 'range' || request.access !== 'write'
}

function writes(request: LockRequest): boolean {
  return request.kind === 'key' && request.access !== 'read'
}

function tooLate(request: LockRequest): PactError {
  const message = `The transaction came too late for ${describeTarget(request)}, which a later one has used. Run it again.`
  return new PactError('PACT_CONFLICT', message)
}

/**
 * The size of one generation of timestamps. A range counts for much, because every write looks at
 * each range.
 */
const MAX_BYTES = 4 * MiB
const BYTES_PER_KEY = 64
const BYTES_PER_RANGE = MAX_BYTES / 128

/**
 * The timestamps of recent commits. When one generation is full, the one before it is dropped
 * whole.
 */
class Generation {
  readonly reads = new Map<Key, number>()
  readonly writes = new KeyMap<number>()
  readonly scans: [KeyRange, number][] = []
  bytes = 0
  latest = 0

  hasLater(request: LockRequest, timestamp: number): boolean {
    if (this.latest <= timestamp) return false
    if (request.kind === 'range') {
      for (const written of this.writes.within(request.range)) if (written > timestamp) return true
      return false
    }
    const { key } = request.lock
    if ((this.writes.get(key) ?? 0) > timestamp) return true
    if (request.access === 'read') return false
    if ((this.reads.get(key) ?? 0) > timestamp) return true
    return this.scans.some(([range, read]) => read > timestamp && contains(range, key))
  }
}

/**
 * The read and write timestamps that committed transactions have left on objects. Only the latest
 * are kept, and none through a restart. Forgetting is safe: an attempt that misses a timestamp
 * commits after that transaction, and so is serialized after it.
 */
class ObjectTimestamps {
  #young = new Generation()
  #old = new Generation()

  /**
   * True if a transaction with a later timestamp has made an access that conflicts with this one.
   */
  hasLater(request: LockRequest, timestamp: number): boolean {
    return this.#young.hasLater(request, timestamp) || this.#old.hasLater(request, timestamp)
  }

  noteKey(key: Key, isWritten: boolean, timestamp: number): void {
    const { reads, writes } = this.#roomFor(BYTES_PER_KEY + key.length, timestamp)
    const timestamps = isWritten ? writes : reads
    timestamps.set(key, Math.max(timestamps.get(key) ?? 0, timestamp))
  }

  noteScan(range: KeyRange, timestamp: number): void {
    this.#roomFor(BYTES_PER_RANGE, timestamp).scans.push([range, timestamp])
  }

  #roomFor(bytes: number, timestamp: number): Generation {
    if (this.#young.bytes >= MAX_BYTES) [this.#old, this.#young] = [this.#young, new Generation()]
    const young = this.#young
    young.bytes += bytes
    young.latest = Math.max(young.latest, timestamp)
    return young
  }
}
