import { PactError } from '../errors.js'
import type { Isolation, LockOwner, RetryState, Wait } from './concurrency-control.js'
import type { Request } from './locking/lock-graph.js'
import { describeTarget } from './locking/lock-messages.js'
import { Locking } from './locking/locking.js'
import { ReadWriteSet } from './read-write-set.js'

/**
 * Optimistic concurrency control, with forward and parallel validation (Coulouris, 17.4.3). A try
 * works without waiting. It then commits unless its claims overlap firm ones, and its commit aborts
 * every try that has used what it wrote. So no try sees both sides of a commit.
 */
export class Optimistic extends Locking {
  override readonly holdsReadsUntilDecision = true

  override begin(contender: LockOwner, standing: RetryState): ReadWriteSet {
    return new Optimist(this.manager, contender, undefined, standing)
  }
}

class Optimist extends ReadWriteSet {
  #children: Set<Optimist> | undefined

  override get takesLocks(): boolean {
    return super.takesLocks || this.isLoneWrite
  }

  /** It was given the old version of an object whose new one may have committed at another node. */
  override get mayHaveInconsistentReads(): boolean {
    if (this.isFirm) return false
    for (const child of this.#children ?? []) if (child.mayHaveInconsistentReads) return true
    for (const claim of this.sharedClaims()) {
      if (claim.kind === 'key' && claim.access === 'write') continue
      const read = claim.kind === 'key' ? ({ ...claim, access: 'read' } as const) : claim
      for (const writer of this.rivals(read)) if (writer.root.stage === 'validated') return true
    }
    return false
  }

  override beginChild(contender: LockOwner): Isolation {
    const child = new Optimist(this.manager, contender, this, this.standing)
    ;(this.#children ??= new Set()).add(child)
    return child
  }

  override release(): void {
    if (this.parent instanceof Optimist) this.parent.#children?.delete(this)
    super.release()
  }

  /** Validation must not pass one that waits for a lock, or a stream of readers would starve it. */
  override mayPass(senior: this): boolean {
    return senior.root !== this.root && !(senior.takesLocks && this.#needsLocks)
  }

  protected waitsFor(rival: this): boolean {
    return this.#needsLocks && rival.isFirm
  }

  /** It never waits, so transactions that are validated in different orders cannot deadlock. */
  protected makeFirm(): Wait {
    for (const claim of this.sharedClaims()) {
      if (this.manager.table.isGrantable(claim)) continue
      return this.lose(invalid(claim, 'is held by one that is prepared or takes locks'), claim)
    }
    return undefined
  }

  protected overwrite(rival: this, claim: Request): void {
    void rival.lose(invalid(claim, 'has since been written by another'), claim)
  }

  get #needsLocks(): boolean {
    return this.takesLocks || this.root.stage === 'validating'
  }
}

function invalid(claim: Request, why: string): PactError {
  const message = `The transaction used ${describeTarget(claim)}, which ${why}. Run it again.`
  return new PactError('PACT_CONFLICT', message)
}
