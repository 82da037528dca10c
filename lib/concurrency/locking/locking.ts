import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import type { ReadSet } from '../../recovery/entry.js'
import type {
  Access,
  ConcurrencyControl,
  Isolation,
  LockOwner,
  LockWait,
  RetryState,
  Wait,
  WaitsForGraph,
} from '../concurrency-control.js'
import { waitEdgesOf, type LockEdge } from './deadlock-detection.js'
import { Locker, type LockRequest } from './lock-graph.js'
import type { LockManager } from './lock-manager.js'

/**
 * Strict two-phase locking for nested transactions: an attempt locks each key or range as it uses
 * it, and keeps its locks until it ends. A subtransaction then passes them to its parent. The other
 * schemes extend this one, and keep their read and write sets in the same lock table.
 */
export class Locking implements ConcurrencyControl {
  readonly name: string
  readonly manager: LockManager
  readonly holdsReadsUntilDecision: boolean = false
  readonly needsValidation: boolean = false

  constructor(name: string, manager: LockManager) {
    this.name = name
    this.manager = manager
  }

  get deadlocks(): number {
    return this.manager.deadlocks
  }

  get waitsFor(): WaitsForGraph {
    return this.manager
  }

  begin(owner: LockOwner, retryState: RetryState): Locker & Isolation {
    return new LockSet(this.manager, owner, undefined, retryState)
  }

  restore(owner: LockOwner, reads: ReadSet, writes: Iterable<Key>): Isolation {
    const { table } = this.manager
    const locker = this.begin(owner, { failedAttempts: 0 })
    // Under the other schemes, validation turns soft locks into hard ones. It cannot fail here,
    // because the locker holds nothing yet.
    void locker.validate?.('commit')
    const grant = (key: Key, access: Access): void => {
      table.grant({ kind: 'key', locker, lock: table.lockOf(key), access })
    }
    for (const key of reads.keys) grant(key, 'read')
    for (const key of writes) grant(key, 'write')
    for (const range of reads.ranges) table.grant({ kind: 'range', locker, range })
    return locker
  }
}

/** The locks of one attempt, behind the interface that its transaction uses. */
export class LockSet extends Locker implements Isolation {
  protected readonly manager: LockManager
  /** All attempts in one tree share the root's retry state. */
  protected readonly retryState: RetryState
  /**
   * A range for which this attempt had to wait. It is requested again after the wait, so that a
   * scheme can check it again.
   */
  #awaitedRange: KeyRange | undefined

  constructor(
    manager: LockManager,
    owner: LockOwner,
    parent: Locker | undefined,
    retryState: RetryState,
  ) {
    super(owner, parent)
    this.manager = manager
    this.retryState = retryState
    if (parent === undefined) this.hints = retryState.hints
    else this.root.openDescendants++
    if (retryState.isHosted) manager.reviewsAtOnce = true
    manager.deferred.onBegin(this)
  }

  get isLoneWrite(): boolean {
    return this.retryState.isLoneWrite === true
  }

  get timestamp(): number | undefined {
    return undefined
  }

  get mayHaveInconsistentReads(): boolean {
    return false
  }

  override blocks(request: LockRequest): boolean {
    return this.retryState.isHosted ? request.locker.root !== this.root : super.blocks(request)
  }

  waitingFor(): LockWait | undefined {
    const { table } = this.manager
    for (const request of this.requestsWithin ?? []) {
      for (const edge of waitEdgesOf(table, request)) {
        const key =
          request.kind === 'key' ? request.lock.key : this.#keyInTheWay(request.range, edge)
        return { key, holder: edge.awaited.root.owner }
      }
    }
    return undefined
  }

  hasUsed(key: Key): boolean {
    this.manager.deferred.flush()
    const lock = this.manager.table.find(key)
    const holds = (locker: Locker | undefined): boolean =>
      locker !== undefined &&
      (locker.ranges?.has(key) === true ||
        (lock !== undefined && (lock.isReadBy(locker) || lock.writers.includes(locker))) ||
        holds(locker.parent))
    return holds(this)
  }

  beforeRetry(): Wait {
    const { manager } = this
    return this.takesOrdinaryLocks
      ? manager.policy.beforeRetry?.(this, this.retryState.failedAttempts, manager)
      : undefined
  }

  access(key: Key, access: Access): Wait {
    const willWrite = access === 'read' && this.root.hints?.likelyWrites.has(key) === true
    return this.lockKey(key, willWrite ? 'update' : access)
  }

  scan(range: KeyRange): Wait {
    const scanLockKey = this.root.hints?.scanLockKey
    const wait = scanLockKey === undefined ? undefined : this.lockKey(scanLockKey, 'write')
    if (wait !== undefined) return wait
    const missing = this.#withoutHeld(range)
    const rangeWait = this.#lockOrAwait(this.#awaitedRange) ?? this.#lockOrAwait(missing)
    if (rangeWait !== undefined) return rangeWait
    // A subtransaction must also hold the part that its ancestors already hold, to keep out
    // siblings that start later.
    if (this.parent !== undefined) this.manager.table.grant({ kind: 'range', locker: this, range })
    return undefined
  }

  beginChild(owner: LockOwner): Isolation {
    return new LockSet(this.manager, owner, this, this.retryState)
  }

  passToParent(locks: 'all' | 'reads'): void {
    const { parent } = this
    if (parent === undefined) return
    const { table } = this.manager
    for (const lock of this.keys) {
      const access = lock.accessOf(this)
      if (locks === 'all') table.grantKey(lock, parent, access)
      else if (access !== 'write') table.grantKey(lock, parent, 'read')
    }
    for (const range of this.ranges?.ranges ?? []) {
      table.grant({ kind: 'range', locker: parent, range })
    }
  }

  release(): void {
    this.manager.release(this)
  }

  reads(): ReadSet {
    this.manager.deferred.flush()
    const read = this.keys.filter((lock) => lock.accessOf(this) !== 'write')
    return { keys: read.map((lock) => lock.key), ranges: this.ranges?.ranges ?? [] }
  }

  hasReads(): boolean {
    this.manager.deferred.flush()
    return this.ranges !== undefined || this.keys.some((lock) => lock.accessOf(this) !== 'write')
  }

  protected lockKey(key: Key, access: Access): Wait {
    const { manager } = this
    return manager.deferred.defer(this, key, access)
      ? undefined
      : manager.lockKey(this, key, access)
  }

  protected lockRange(range: KeyRange): Wait {
    return this.manager.request({ kind: 'range', locker: this, range })
  }

  /** The key that holds up a scan: one that is written there, or that an older writer waits for. */
  #keyInTheWay(range: KeyRange, { blocked, holder }: LockEdge): Key {
    const { table } = this.manager
    if (blocked.kind === 'key') return blocked.lock.key
    for (const { key, writers } of table.writeLocksWithin(blocked.range)) {
      if (writers.includes(holder)) return key
    }
    return range.from
  }

  #lockOrAwait(range: KeyRange | undefined): Wait {
    if (range === undefined || range.from >= range.to) return undefined
    const wait = this.lockRange(range)
    this.#awaitedRange = wait && range
    return wait
  }

  /**
   * Cuts off the ends of a range that this attempt or an ancestor already holds, so that a repeated
   * scan does not walk over the same locks again. Only another running subtransaction of the same
   * tree could have a conflicting lock there, so nothing is cut while there is one.
   */
  #withoutHeld(range: KeyRange): KeyRange {
    if (this.root.openDescendants > this.depth) return range
    let missing = this.ranges?.trim(range) ?? range
    for (let at = this.parent; at; at = at.parent) missing = at.ranges?.trim(missing) ?? missing
    return missing
  }
}
