import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import { PactError } from '../../errors.js'
import type { IntentionsList } from '../../recovery/intentions-list.js'
import type { Access, Isolation, LockOwner, RetryState, Wait } from '../concurrency-control.js'
import type { HybridClock } from '../hybrid-clock.js'
import type { Request } from '../locking/lock-graph.js'
import type { LockManager } from '../locking/lock-manager.js'
import { describeTarget } from '../locking/lock-messages.js'
import { Locking } from '../locking/locking.js'
import { ReadWriteSet } from '../read-write-set.js'
import { ObjectTimestamps } from './object-timestamps.js'

/**
 * Timestamp ordering (Coulouris, 16.6 and 17.4.2). Each try has a new timestamp. It is aborted if
 * it comes too late for an object, and it only ever waits for earlier ones, so none can deadlock.
 */
export class TimestampOrdering extends Locking {
  readonly #clock: HybridClock
  readonly objects = new ObjectTimestamps()

  constructor(name: string, manager: LockManager, clock: HybridClock) {
    super(name, manager)
    this.#clock = clock
  }

  override begin(contender: LockOwner, standing: RetryState): ReadWriteSet {
    const timestamp = standing.timestamp ?? this.#clock.next()
    this.#clock.witness(timestamp)
    return new Timestamped(this, contender, undefined, standing, timestamp)
  }
}

class Timestamped extends ReadWriteSet {
  /** Its family's. A tie between nodes goes by their names. */
  readonly #timestamp: number
  readonly #scheme: TimestampOrdering
  #unchecked: Iterator<Request, void> | undefined

  constructor(
    scheme: TimestampOrdering,
    contender: LockOwner,
    parent: Timestamped | undefined,
    standing: RetryState,
    timestamp: number,
  ) {
    super(scheme.manager, contender, parent, standing)
    this.#scheme = scheme
    this.#timestamp = timestamp
  }

  override get timestamp(): number {
    return this.#timestamp
  }

  override beginChild(contender: LockOwner): Isolation {
    return new Timestamped(this.#scheme, contender, this, this.standing, this.#timestamp)
  }

  override publish(writes: IntentionsList): void {
    super.publish(writes)
    const [{ objects }, timestamp] = [this.#scheme, this.#timestamp]
    for (const { key } of this.keys) objects.noteKey(key, writes.get(key) !== undefined, timestamp)
    for (const range of this.ranges?.ranges ?? []) objects.noteScan(range, timestamp)
  }

  protected override claimKey(key: Key, access: Access): Wait {
    const lock = this.manager.table.lockOf(key)
    return this.#claim({ kind: 'key', locker: this, lock, access })
  }

  protected override claimRange(range: KeyRange): Wait {
    return this.#claim({ kind: 'range', locker: this, range })
  }

  /**
   * A read waits for earlier tentative versions. A write waits for nobody until it is to commit,
   * and then for all earlier readers and writers. A distributed one does that at once instead, so
   * that it is sure of its place when it is asked to vote, and no vote ever waits.
   */
  protected waitsFor(rival: this, request: Request): boolean {
    if (rival.isFirm) return true
    if (!rival.#isEarlierThan(this)) return false
    if (this.stage === 'validating' || this.standing.isDistributed || this.isLoneWrite) return true
    return reads(request) && this.#hasTentativeVersion(rival, request)
  }

  /** An earlier one may come during a wait, so it ends with a pass in which it has not waited. */
  protected makeFirm(): Wait {
    return this.#awaitEarlier() ?? this.#awaitEarlier(this.sharedClaims())
  }

  /** The rival is a later writer, whose version will in turn replace this one. */
  protected overwrite(): void {
    return undefined
  }

  protected override precedes(other: this): boolean {
    const areTimestamped = !this.takesLocks && !other.takesLocks && this.root !== other.root
    return areTimestamped ? this.#isEarlierThan(other) : super.precedes(other)
  }

  #awaitEarlier(claims = this.#unchecked): Wait {
    this.#unchecked = claims
    for (let next = claims?.next(); next?.done === false; next = claims?.next()) {
      const wait = writes(next.value) ? this.manager.request(next.value) : undefined
      if (wait !== undefined) return wait
    }
    return undefined
  }

  #claim(request: Request): Wait {
    if (this.isFirm) return this.manager.request(request) ?? this.#oustRivals(request)
    return this.#isTooLate(request)
      ? this.lose(tooLate(request), request)
      : this.manager.request(request)
  }

  /** The read rule and the write rule. */
  #isTooLate(request: Request): boolean {
    if (this.#scheme.objects.hasLater(request, this.#timestamp)) return true
    for (const rival of this.rivals(request)) {
      if (rival.isFirm || !this.#isEarlierThan(rival)) continue
      if (rival.standing.isDistributed || (writes(request) && rival.#hasRead(request))) return true
    }
    return false
  }

  /** One whose claims are firm is never too late: whoever is still in its way is. */
  #oustRivals(request: Request): Wait {
    for (const rival of [...this.rivals(request)]) void rival.lose(tooLate(request), request)
    return undefined
  }

  #hasRead(request: Request): boolean {
    return request.kind === 'key' && this.hasRead(request.lock)
  }

  #hasTentativeVersion(rival: this, request: Request): boolean {
    return request.kind === 'range' || request.lock.writers.some(({ root }) => root === rival)
  }

  #isEarlierThan(other: this): boolean {
    if (this.#timestamp !== other.#timestamp) return this.#timestamp < other.#timestamp
    return this.root.comesFirstInTie(other.root)
  }
}

function reads(request: Request): boolean {
  return request.kind === 'range' || request.access !== 'write'
}

function writes(request: Request): boolean {
  return request.kind === 'key' && request.access !== 'read'
}

function tooLate(request: Request): PactError {
  const message = `The transaction came too late for ${describeTarget(request)}, which a later one has used. Run it again.`
  return new PactError('PACT_CONFLICT', message)
}
