import { PactError } from '../errors.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { ValidationPurpose, Wait } from './concurrency-control.js'
import { learnFromLoss } from './locking/hints.js'
import type { Locker, Request } from './locking/lock-graph.js'
import { Locks } from './locking/locking.js'

/** The try after this many lost ones takes locks, so that nothing starves. */
const LOSSES_BEFORE_LOCKING = 2

const ASK_AGAIN = Promise.resolve()

/**
 * What the optimistic and the timestamp scheme share. A try's reads and writes stand in the lock
 * table as claims, which may overlap those of other families. They become firm, and so are locks,
 * once it is validated. Within a family they are always locks, so siblings take turns.
 *
 * Both schemes commit conflicting transactions in the order of their conflict. That makes the order
 * of commits a serial order: the one that plain reads see, and that agrees with real time.
 */
export abstract class ReadWriteSet extends Locks {
  declare readonly root: this
  /** Of a root, like the rest. */
  protected stage: 'working' | 'validating' | 'validated' = 'working'
  /** A rival has committed while this try had a claim that overlapped its own. */
  #wasPassed = false

  override get takesLocks(): boolean {
    return this.standing.failedAttempts >= LOSSES_BEFORE_LOCKING
  }

  get isFirm(): boolean {
    return this.root.stage === 'validated' || this.takesLocks || this.isLoneWrite
  }

  override blocks(request: Request): boolean {
    const family = request.locker.root
    if (family === this.root || !this.#isOfItsScheme(family)) return super.blocks(request)
    return family.takesLocks ? this.isFirm : family.waitsFor(this.root, request)
  }

  /**
   * A voter that only read may leave at once, as under locking. That is sound only if the others
   * have had their claims to themselves since the work ended, which one that was passed has not.
   */
  validate(purpose: ValidationPurpose): Wait {
    if (this.stage === 'validated') return undefined
    if (purpose === 'vote' && this.#wasPassed) return this.lose(passed())
    this.stage = 'validating'
    const wait = this.takesLocks ? undefined : this.makeFirm()
    if (wait === undefined) this.stage = 'validated'
    return wait
  }

  publish(writes: IntentionsList): void {
    const overwritten: [rival: this, claim: Request][] = []
    for (const claim of this.sharedClaims()) {
      const isWritten = claim.kind === 'key' && writes.get(claim.lock.key) !== undefined
      for (const rival of this.rivals(claim)) {
        rival.root.#wasPassed = true
        if (isWritten) overwritten.push([rival, claim])
      }
    }
    for (const [rival, claim] of overwritten) this.overwrite(rival, claim)
  }

  /** Whether this family, which takes no locks, must wait for another that has a conflicting claim. */
  protected abstract waitsFor(rival: this, request: Request): boolean

  /** Returns nothing once no rival stands in the way of any of its claims. */
  protected abstract makeFirm(): Wait

  /** Its commit has replaced an object on which a rival has a claim. */
  protected abstract overwrite(rival: this, claim: Request): void

  /** Those that take locks go first. They never wait for the others, so no cycle has both. */
  protected override precedes(other: this): boolean {
    return this.takesLocks === other.takesLocks ? super.precedes(other) : this.takesLocks
  }

  /** Those of its claims that another may have to do with, each as the request that would make it. */
  protected *sharedClaims(): Generator<Request, void> {
    const { hasRanges } = this.manager.table
    for (const lock of this.keys) {
      if (!hasRanges && lock.isPrivateTo(this)) continue
      yield { kind: 'key', locker: this, lock, access: lock.accessOf(this) }
    }
    for (const range of this.ranges?.ranges ?? []) yield { kind: 'range', locker: this, range }
  }

  /** The members of other families whose claims conflict with a request. */
  protected *rivals(request: Request): Generator<this, void> {
    for (const rival of this.manager.table.holders(request, isOfAnotherFamily)) {
      if (this.#isOfItsScheme(rival)) yield rival
    }
  }

  /** Aborts the whole family. `contested` is what it has lost over, its own or the winner's. */
  protected lose(reason: PactError, contested?: Request): Wait {
    if (this.root.hasEnded) return ASK_AGAIN
    learnFromLoss(this.root, contested)
    this.root.contender.abort(reason)
    return ASK_AGAIN
  }

  /** All in one table are. */
  #isOfItsScheme(locker: Locker): locker is this {
    return locker instanceof ReadWriteSet
  }
}

function isOfAnotherFamily(holder: Locker, { locker }: Request): boolean {
  return holder.root !== locker.root
}

function passed(): PactError {
  const message =
    'The transaction cannot vote, because another has committed that used a key which this one ' +
    'was writing. Run it again.'
  return new PactError('PACT_CONFLICT', message)
}
