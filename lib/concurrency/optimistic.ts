import { PactError } from '../errors.js'
import type { Isolation, LockOwner, RetryState, Wait } from './concurrency-control.js'
import type { LockRequest } from './locking/lock-graph.js'
import { describeTarget } from './locking/lock-messages.js'
import { Locking } from './locking/locking.js'
import { ReadWriteSet } from './read-write-set.js'

/**
 * Optimistic concurrency control, with forward and parallel validation (Coulouris, 17.4.3). An
 * attempt works without waiting, and takes only the soft locks of `read-write-set.ts`. It then
 * commits unless those overlap hard locks. Its commit aborts every attempt that has used a key
 * which it wrote, so no attempt sees the state both before and after a commit.
 */
export class Optimistic extends Locking {
  override readonly holdsReadsUntilDecision = true
  override readonly needsValidation = true

  override begin(owner: LockOwner, retryState: RetryState): ReadWriteSet {
    return new OptimisticReadWriteSet(this.manager, owner, undefined, retryState)
  }
}

class OptimisticReadWriteSet extends ReadWriteSet {
  #children: Set<OptimisticReadWriteSet> | undefined

  override get takesOrdinaryLocks(): boolean {
    return super.takesOrdinaryLocks || this.isLoneWrite
  }

  /**
   * True if this attempt read an object that a prepared transaction writes. That transaction may
   * already have committed at another node, where this attempt may have seen its writes.
   */
  override get mayHaveInconsistentReads(): boolean {
    if (this.hasHardLocks) return false
    for (const child of this.#children ?? []) if (child.mayHaveInconsistentReads) return true
    for (const request of this.contendedLocks()) {
      if (request.kind === 'key' && request.access === 'write') continue
      const read = request.kind === 'key' ? ({ ...request, access: 'read' } as const) : request
      for (const writer of this.rivals(read)) if (writer.root.stage === 'validated') return true
    }
    return false
  }

  override beginChild(owner: LockOwner): Isolation {
    const child = new OptimisticReadWriteSet(this.manager, owner, this, this.retryState)
    ;(this.#children ??= new Set()).add(child)
    return child
  }

  override release(): void {
    if (this.parent instanceof OptimisticReadWriteSet) this.parent.#children?.delete(this)
    super.release()
  }

  /**
   * Validation must not pass an attempt that waits for an ordinary lock, or a stream of readers
   * would starve that attempt.
   */
  override mayPassInQueue(ahead: this): boolean {
    return ahead.root !== this.root && !(ahead.takesOrdinaryLocks && this.#needsLocks)
  }

  protected waitsFor(rival: this): boolean {
    return this.#needsLocks && rival.hasHardLocks
  }

  /**
   * Validation never waits, so transactions that two stores validate in different orders cannot
   * deadlock.
   */
  protected hardenLocks(): Wait {
    for (const request of this.contendedLocks()) {
      if (this.manager.table.isGrantable(request)) continue
      return this.abortTree(
        invalid(request, 'is held by one that is prepared or takes locks'),
        request,
      )
    }
    return undefined
  }

  protected overwrite(rival: this, request: LockRequest): void {
    void rival.abortTree(invalid(request, 'has since been written by another'), request)
  }

  get #needsLocks(): boolean {
    return this.takesOrdinaryLocks || this.root.stage === 'validating'
  }
}

function invalid(request: LockRequest, why: string): PactError {
  const message = `The transaction used ${describeTarget(request)}, which ${why}. Run it again.`
  return new PactError('PACT_CONFLICT', message)
}
