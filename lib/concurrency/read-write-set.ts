import { PactError } from '../errors.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { ValidationPurpose, Wait } from './concurrency-control.js'
import type { Locker, LockRequest } from './locking/lock-graph.js'
import { LockSet } from './locking/locking.js'
import { recordRetryHints } from './locking/retry-hints.js'

/**
 * After this many aborted attempts, a transaction takes ordinary locks, so that it cannot starve.
 */
export const FAILURES_BEFORE_LOCKING = 2

/** A `Wait` that is over at once. The caller then finds that its attempt has been aborted. */
const ASK_AGAIN = Promise.resolve()

/**
 * The read set and write set of one attempt, under optimistic validation or timestamp ordering.
 *
 * The sets are kept in the lock table, as soft locks. A soft lock may overlap the locks of other
 * trees, which are its rivals. Within one tree it blocks like any lock, so siblings take turns. An
 * attempt goes through three stages:
 *
 * - working: it takes soft locks.
 * - validating: its scheme checks its soft locks against the rivals', and may make it wait.
 * - validated: its locks are hard, and block others as they do under locking.
 *
 * Both schemes commit conflicting transactions in the order of their conflict. So the order of
 * commits is a serial order, which is the one that plain reads see and which agrees with real time.
 */
export abstract class ReadWriteSet extends LockSet {
  declare readonly root: this
  /** `stage` and `#wasOvertaken` are used only in the root, and hold for its whole tree. */
  protected stage: 'working' | 'validating' | 'validated' = 'working'
  /**
   * True if a rival has committed while this attempt had a soft lock that overlapped the rival's.
   */
  #wasOvertaken = false

  /**
   * True if the transaction has failed so often that this attempt takes ordinary locks, not soft
   * ones.
   */
  override get takesOrdinaryLocks(): boolean {
    return this.retryState.failedAttempts >= FAILURES_BEFORE_LOCKING
  }

  /** True if this attempt's locks block other trees. */
  get hasHardLocks(): boolean {
    return this.root.stage === 'validated' || this.takesOrdinaryLocks || this.isLoneWrite
  }

  override blocks(request: LockRequest): boolean {
    const requester = request.locker.root
    if (requester === this.root || !this.#isReadWriteSet(requester)) return super.blocks(request)
    return requester.takesOrdinaryLocks ? this.hasHardLocks : requester.waitsFor(this.root, request)
  }

  /**
   * Validates the attempt, and hardens its locks. An attempt that was overtaken may commit, but may
   * not vote, because a voter that has only read releases its locks as soon as it has voted.
   *
   * Suppose that T reads x in store A and writes y in store B. A votes "read-only" and releases x.
   * U then writes x in A, reads the old y past T's soft lock in B, and commits. T is now before U
   * in A and after it in B. All that B can see of this is that U overtook T, so B refuses the vote.
   */
  validate(purpose: ValidationPurpose): Wait {
    if (this.stage === 'validated') return undefined
    if (purpose === 'vote' && this.#wasOvertaken) return this.abortTree(overtaken())
    this.stage = 'validating'
    const wait = this.takesOrdinaryLocks ? undefined : this.hardenLocks()
    if (wait === undefined) this.stage = 'validated'
    return wait
  }

  /**
   * Called as this attempt's commit becomes visible. Marks every rival as overtaken, and lets the
   * scheme deal with the rivals whose keys the commit wrote.
   */
  publish(writes: IntentionsList): void {
    const overwritten: [rival: this, request: LockRequest][] = []
    for (const request of this.contendedLocks()) {
      const isWritten = request.kind === 'key' && writes.get(request.lock.key) !== undefined
      for (const rival of this.rivals(request)) {
        rival.root.#wasOvertaken = true
        if (isWritten) overwritten.push([rival, request])
      }
    }
    for (const [rival, request] of overwritten) this.overwrite(rival, request)
  }

  /** True if this tree, which has soft locks, must wait for a rival that has a conflicting lock. */
  protected abstract waitsFor(rival: this, request: LockRequest): boolean

  /** Validates the attempt. Returns `undefined` once no rival is in the way of any of its locks. */
  protected abstract hardenLocks(): Wait

  /** Called when this attempt's commit has replaced an object on which a rival has a soft lock. */
  protected abstract overwrite(rival: this, request: LockRequest): void

  /**
   * True if this attempt is older than `other`. Attempts that take ordinary locks count as older
   * than all others. They never wait for soft locks, so no cycle has both kinds.
   */
  protected override precedes(other: this): boolean {
    return this.takesOrdinaryLocks === other.takesOrdinaryLocks
      ? super.precedes(other)
      : this.takesOrdinaryLocks
  }

  /**
   * The locks of this attempt that another may hold or want too, each as the request that would
   * take it.
   */
  protected *contendedLocks(): Generator<LockRequest, void> {
    const { hasRanges } = this.manager.table
    for (const lock of this.keys) {
      if (!hasRanges && lock.isPrivateTo(this)) continue
      yield { kind: 'key', locker: this, lock, access: lock.accessOf(this) }
    }
    for (const range of this.ranges?.ranges ?? []) yield { kind: 'range', locker: this, range }
  }

  /** The lockers of other trees whose locks conflict with a request. */
  protected *rivals(request: LockRequest): Generator<this, void> {
    for (const rival of this.manager.table.holders(request, isOfAnotherTree)) {
      if (this.#isReadWriteSet(rival)) yield rival
    }
  }

  /**
   * Aborts this attempt's whole tree. `contested` is the request that it lost over: its own, or the
   * winner's.
   */
  protected abortTree(reason: PactError, contested?: LockRequest): Wait {
    if (this.root.hasEnded) return ASK_AGAIN
    recordRetryHints(this.root, contested)
    this.root.owner.abort(reason)
    return ASK_AGAIN
  }

  /**
   * Every locker in one table belongs to the same scheme. This check only tells the compiler so.
   */
  #isReadWriteSet(locker: Locker): locker is this {
    return locker instanceof ReadWriteSet
  }
}

function isOfAnotherTree(holder: Locker, { locker }: LockRequest): boolean {
  return holder.root !== locker.root
}

function overtaken(): PactError {
  const message =
    'The transaction cannot vote, because another has committed that used a key which this one ' +
    'was writing. Run it again.'
  return new PactError('PACT_CONFLICT', message)
}
