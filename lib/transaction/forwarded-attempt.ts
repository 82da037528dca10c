import { GiB, MAX_LOCKED_KEYS } from '../base/limits.js'
import { Deferred, ignore, rejected } from '../base/promises.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type {
  Access,
  ConcurrencyControl,
  Isolation,
  LockOwner,
  LockWait,
  ValidationPurpose,
  Wait,
} from '../concurrency/concurrency-control.js'
import { isDeadlockError } from '../concurrency/locking/lock-messages.js'
import { ioError, PactError } from '../errors.js'
import { readSetBytes, type ReadSet } from '../recovery/entry.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import { aborted } from './failures.js'
import { Footprint, type Locks } from './footprint.js'
import { ForwardedView, type SnapshotPool } from './forwarded-view.js'
import {
  MAX_LABEL_LENGTH,
  type Answer,
  type AttemptHeader,
  type AttemptRequest,
  type Failure,
  type Grant,
  type Inheritance,
  type RemoteOwner,
  type Requester,
  type SentRequest,
  type WrittenVersion,
} from './forwarding.js'
import type { ForwardedEnding, ForwardedRoot } from './local-transaction.js'
import type { GroupMember, RetryGroup } from './retry-group.js'

// One attempt of a top-level transaction whose store is owned by another process. It takes the
// place of concurrency control and of the commit queue, so the rest of the transaction layer runs
// unchanged. Subtransactions take turns in a lock table of their own tree, with no round trip.
//
// An attempt works in one of four modes:
//
// - 'snapshot': it reads a snapshot and waits for nobody. Its reads and writes go to the owner in
//   one request, and the owner commits them if nothing that was read has changed.
// - 'locks': it asks the owner for each lock before it uses the key. A retry first asks for all that
//   earlier attempts used, in key order, so it mostly needs one request and meets no deadlock.
//   A subtransaction that asks is begun at the owner too, and holds its own locks there.
// - in a group: it uses only the locks of a `RetryGroup`, and gives way if it needs any other.
// - 'lone write': it reads nothing, and its write is just sent.
//
// The work never sees an inconsistent state. With locks, that takes care, because the owner may
// have aborted the attempt, and others may have committed, before the news arrives. So the attempt
// reads only versions that came with a grant, and snapshots from a time when it still had its locks.

/** How an attempt is kept apart from other processes' transactions. */
export type ForwardingMode = 'snapshot' | 'locks' | RetryGroup | 'lone write'

/** What all the forwarded attempts of one engine share. */
export interface ForwardingScope {
  /** `undefined` for a read-only view, whose attempts read a snapshot and ask nobody. */
  readonly owner: RemoteOwner | undefined
  readonly snapshots: SnapshotPool
  /** The transactions whose commit waits for a lock at the owner. */
  readonly waitingCommits: Set<ForwardedRoot>
  /** The number of deadlocks that have been broken by aborting a part of one of these attempts. */
  deadlocks: number
  now(): number
  /** Returns a number that stays the same until this callback of the event loop has ended. */
  callback(): number
  /** Makes the lock table for the subtransactions of one tree. */
  newLockTable(): ConcurrencyControl
}

const MAX_READ_SET_BYTES = GiB / 2
/** A read set with no more members than this cannot pass its limit, so it is not measured. */
const FEW_READS = 4096

/** A first attempt that has used more keys than this is retried by itself. */
const MAX_KEYS_IN_GROUP = 32

/** It is made once, because only the retry loop sees it. */
const OUTSIDE_GROUP: Failure = {
  error: new PactError(
    'PACT_CONFLICT',
    'The transaction needed more locks or more time than on its first try. Run it again.',
  ),
  verdict: 'conflict',
}

const NO_LOCKS: Locks = { keys: [], accesses: [], ranges: [] }

/** The state of one attempt and all of its subtransactions. `ForwardedEnding` describes its methods. */
export class ForwardedAttempt implements ForwardedEnding, Requester, GroupMember {
  readonly view: ForwardedView
  verdict: Failure['verdict'] | undefined
  lockWaitMs = 0
  /** What the requests of the tree are waiting for, by who sent them. */
  waits: Map<object, LockWait> | undefined
  readonly #scope: ForwardingScope
  readonly #mode: ForwardingMode
  readonly #group: RetryGroup | undefined
  readonly #firstCallback: number
  /** True if a snapshot's attempt has ended in the callback of the event loop that began it. */
  #wasQuick = false
  /** What the top-level transaction has used or inherited, in this attempt and the earlier ones. */
  readonly #used: Footprint
  /** The running subtransactions that the owner has been told of, by serial. */
  #children: Map<number, ForwardedIsolation> | undefined
  #lastChild = 0
  /** True once the attempt has asked for a lock. */
  #hasAsked = false
  #hasGrant = false
  #tx!: ForwardedRoot
  #lockTable: ConcurrencyControl | undefined
  #purpose: ValidationPurpose | undefined
  /** True once nothing more is to be sent for this attempt. */
  #isOver = false
  /** The request that ends the attempt, and the promise of its answer. */
  #ending: SentRequest | undefined
  #outcome: Deferred | undefined

  /** Only an attempt with locks, its own or a group's, may have a `previous` one. */
  constructor(scope: ForwardingScope, mode: ForwardingMode, previous?: ForwardedAttempt) {
    this.#scope = scope
    this.#mode = mode
    this.#used = previous === undefined ? new Footprint() : previous.#used
    this.#group = typeof mode === 'string' ? undefined : mode
    this.#firstCallback = scope.callback()
    this.view = this.#group?.view ?? new ForwardedView(scope.snapshots)
    this.#group?.enter(this)
  }

  begin(tx: ForwardedRoot): Isolation {
    this.#tx = tx
    return new ForwardedIsolation(this, tx, this.#used)
  }

  commit(intentions: IntentionsList): Promise<void> | undefined {
    const writes = intentions.values()
    if (this.#hasGrant) {
      const purpose = this.#purpose ?? 'commit'
      return this.#end({ kind: 'commit', serial: this.#tx.rootSerial, writes, purpose })
    }
    // With no grant it has used nothing, and this owner may not know it. `release` tells the owner.
    if (this.#mode === 'locks') return undefined
    if (this.#mode !== 'lone write') return this.#submit(writes)
    const attempt = this.#header()
    return this.#end({ kind: 'write', attempt, writes, isBatch: false, mustSync: false })
  }

  prepare(preparedAs: string, intentions: IntentionsList): Promise<void> | undefined {
    const serial = this.#tx.rootSerial
    return this.#end({ kind: 'prepare', serial, writes: intentions.values(), preparedAs })
  }

  confirmReads(): Promise<void> | undefined {
    if (!this.#isOver) return this.#submit([])
    return this.#hasGrant ? this.#outcome?.promise : undefined
  }

  cancel(reason: unknown): void {
    if (!this.#hasAsked) this.#isOver = true
    this.#ending?.cancel(reason instanceof Error ? reason : aborted('it was cancelled', reason))
  }

  onAnswer({ failure, lockWaitMs }: Answer): void {
    this.lockWaitMs = Math.max(this.lockWaitMs, lockWaitMs)
    this.#ending = undefined
    if (this.waits?.delete(this)) this.#scope.waitingCommits.delete(this.#tx)
    if (failure !== undefined && this.verdict === undefined) this.#countDeadlock(failure)
    this.verdict = failure?.verdict
    if (failure === undefined) this.#outcome?.resolve()
    else this.#outcome?.reject(failure.error)
  }

  onWait(wait: LockWait): void {
    ;(this.waits ??= new Map()).set(this, wait)
    this.#scope.waitingCommits.add(this.#tx)
  }

  onGroupClosed(): void {
    this.#abort(this.#tx, OUTSIDE_GROUP)
  }

  /** Lets the retry of this attempt join a group, if it is likely to need one turn and a few keys. */
  joinGroup(groupOf: () => RetryGroup): Wait {
    const { keys, ranges } = this.#used
    if (!this.#wasQuick || ranges !== undefined || keys.size > MAX_KEYS_IN_GROUP) return undefined
    return groupOf().join(this.#used, this.#tx.priority)
  }

  // What follows is for the isolations of the attempt's tree.

  get lockTable(): ConcurrencyControl {
    return (this.#lockTable ??= this.#scope.newLockTable())
  }

  access(asker: ForwardedIsolation, key: Key, access: Access): Wait {
    if (this.#mode === 'lone write') return undefined
    const { used } = asker
    if (used.keys.size >= MAX_LOCKED_KEYS && !used.keys.has(key)) throw tooManyKeys()
    used.add(key, access)
    // A read of the attempt's own write is validated too, so it needs the snapshot's position.
    if (this.#mode === 'snapshot' && access !== 'write') this.view.ensureSnapshot()
    if (this.#mode === 'snapshot' || (this.#group ?? asker).holds(key, access)) return undefined
    return this.#lock(asker, { keys: [key], accesses: [access], ranges: [] })
  }

  askAhead(asker: ForwardedIsolation, wanted: readonly Key[], access: Access): Wait {
    if (this.#mode !== 'locks') return undefined
    const keys = [...new Set(wanted)].filter((key) => !asker.holds(key, access)).sort()
    if (keys.length === 0) return undefined
    return this.#lock(asker, { keys, accesses: keys.map(() => access), ranges: [] })
  }

  scan(asker: ForwardedIsolation, range: KeyRange): Wait {
    asker.used.addRange(range)
    if (this.#mode === 'snapshot') return undefined
    const missing = asker.withoutHeld(range)
    if (missing.from >= missing.to) return undefined
    return this.#lock(asker, { ...NO_LOCKS, ranges: [missing] })
  }

  /** Asks for all that the earlier attempts used. */
  lockAhead(asker: ForwardedIsolation): Wait {
    if (this.#group !== undefined) return undefined
    const locks = this.#used.inKeyOrder()
    if (locks.keys.length + locks.ranges.length === 0 || isTooLarge(locks)) return undefined
    return this.#lock(asker, locks)
  }

  /** A commit cannot be aborted once it is sent, so one from `begin()` does its waiting first. */
  validate(asker: ForwardedIsolation, purpose: ValidationPurpose): Wait {
    const isFirst = this.#purpose === undefined
    this.#purpose = purpose
    const mayWait = this.#hasAsked && this.#scope.owner?.needsValidation === true
    if (!isFirst || !mayWait || this.#tx.driver !== 'caller') return undefined
    return this.#lock(asker, NO_LOCKS, purpose)
  }

  /** Called when a subtransaction has ended here. It does not wait for the owner to hear of that. */
  endChild(child: number, inherited: Inheritance): void {
    this.#children?.delete(child)
    if (!this.#isOver)
      this.#scope.owner?.endChild({ serial: this.#tx.rootSerial, child, inherited })
  }

  /** Called when the top-level transaction has ended here. */
  release(): void {
    if (this.#group === undefined) this.view.release()
    else this.#group.leave()
    this.#scope.deadlocks += this.#lockTable?.deadlocks ?? 0
    this.#lockTable = undefined
    if (!this.#hasAsked) this.#isOver ||= this.#mode === 'locks'
    else if (!this.#isOver) this.#end({ kind: 'abort', serial: this.#tx.rootSerial })?.catch(ignore)
  }

  #header(): AttemptHeader {
    const { rootSerial, priority, failedAttempts, startedAt, label, driver } = this.#tx
    return {
      serial: rootSerial,
      priority,
      failedAttempts,
      ageMs: this.#scope.now() - startedAt,
      label: label?.slice(0, MAX_LABEL_LENGTH),
      driver: driver === 'caller' ? driver : 'function',
    }
  }

  #submit(writes: readonly WrittenVersion[]): Promise<void> | undefined {
    this.#isOver = true
    if (this.#group !== undefined) return this.#commitIn(this.#group, writes)
    this.#wasQuick = this.#firstCallback === this.#scope.callback()
    const reads = this.#used.reads()
    const { keys, ranges } = reads
    if (keys.length + ranges.length + writes.length === 0) return undefined
    if (isTooLarge(reads)) {
      // With locks, the keys go to the owner one at a time.
      this.verdict = 'conflict'
      return rejected(new PactError('PACT_CONFLICT', 'The read set is too large to be sent whole.'))
    }
    const { position } = this.view
    return this.#end({ kind: 'submit', attempt: this.#header(), position, keys, ranges, writes })
  }

  /** An attempt that has thrown is confirmed a little later, when its group may have closed. */
  #commitIn(group: RetryGroup, writes: readonly WrittenVersion[]): Promise<void> | undefined {
    const part = group.partFor(writes)
    if (part !== undefined) return this.#end(part)
    this.verdict = OUTSIDE_GROUP.verdict
    return rejected(OUTSIDE_GROUP.error)
  }

  #end(request: AttemptRequest): Promise<void> | undefined {
    this.#isOver = true
    if (this.#scope.owner === undefined) return undefined
    this.#outcome = new Deferred()
    this.#ending = this.#scope.owner.send(request, this)
    return this.#outcome.promise
  }

  #lock(asker: ForwardedIsolation, locks: Locks, validateFor?: ValidationPurpose): Wait {
    if (this.#group !== undefined) {
      this.#abort(this.#tx, OUTSIDE_GROUP)
      return Promise.resolve()
    }
    if (!this.#hasAsked) {
      this.#hasAsked = true
      this.#scope.owner?.open(this.#tx.rootSerial, (failure, child) =>
        this.#onAbort(failure, child),
      )
    }
    const woken = asker.startWaiting()
    this.#ask(asker, locks, validateFor, (grant) => {
      if (grant === undefined) return
      this.#hasGrant = true
      if (grant.needsSnapshot)
        this.#advanceSnapshot(asker, grant, () => this.#take(asker, locks, grant))
      else this.#take(asker, locks, grant)
    })
    return woken
  }

  /** Lets the asker use what it has been granted. */
  #take(asker: ForwardedIsolation, { keys, accesses, ranges }: Locks, grant: Grant): void {
    if (grant.needsSnapshot)
      this.view.supersede({ keys: keys.filter((_, i) => accesses[i] !== 'write'), ranges })
    this.view.add(grant.versions)
    const held = (asker.held ??= new Footprint())
    for (let i = 0; i < keys.length; i++) held.add(keys[i], accesses[i])
    for (const range of ranges) held.addRange(range)
    asker.wake()
  }

  /**
   * Moves to a snapshot that shows what a grant protects. One that is newer than the grant is used
   * only once the owner has said that the attempt still holds its locks.
   */
  #advanceSnapshot(asker: ForwardedIsolation, { position }: Grant, finish: () => void): void {
    const { snapshots } = this.#scope
    let snapshot
    try {
      // A sibling's scan must not begin the view with a snapshot that is newer than this one.
      this.view.ensureSnapshot()
      snapshot = snapshots.acquire()
    } catch (error) {
      return this.#tx.abort(ioError('The store could not be read', error), false)
    }
    const use = (): void => {
      this.view.advanceTo(snapshot)
      finish()
    }
    if (snapshot.position.number === position) return use()
    this.#ask(asker, NO_LOCKS, undefined, (grant) => (grant ? use() : snapshots.release(snapshot)))
  }

  /** `then` gets no grant if the asker has been aborted, whether by this request or before. */
  #ask(
    asker: ForwardedIsolation,
    locks: Locks,
    validateFor: ValidationPurpose | undefined,
    then: (grant: Grant | undefined) => void,
  ): void {
    const { keys, accesses, ranges } = locks
    const path = this.#pathTo(asker)
    asker.request = this.#scope.owner?.send(
      { kind: 'lock', attempt: this.#header(), keys, accesses, ranges, path, validateFor },
      {
        onWait: (wait) => {
          if (!asker.hasEnded) (this.waits ??= new Map()).set(asker, wait)
        },
        onAnswer: ({ failure, grant, lockWaitMs }) => {
          this.lockWaitMs = Math.max(this.lockWaitMs, lockWaitMs)
          this.waits?.delete(asker)
          asker.request = undefined
          if (failure !== undefined && !asker.hasEnded)
            this.#abort(failure.verdict === 'final' ? asker.owner : this.#tx, failure)
          then(asker.hasEnded ? undefined : grant)
        },
      },
    )
  }

  /** Gives a serial to each subtransaction on the way to the asker that has none. */
  #pathTo(asker: ForwardedIsolation): number[] {
    if (asker.parent === undefined) return []
    const path = this.#pathTo(asker.parent)
    asker.serial ??= ++this.#lastChild
    ;(this.#children ??= new Map()).set(asker.serial, asker)
    path.push(asker.serial)
    return path
  }

  /**
   * A subtransaction may have ended here before the news of its conflict arrives. An ancestor may
   * then rely on locks that are lost, so the whole attempt gives way.
   */
  #onAbort(failure: Failure, child: number | undefined): void {
    const victim = child === undefined ? this.#tx : this.#children?.get(child)?.owner
    if (victim !== undefined || failure.verdict === 'conflict')
      this.#abort(victim ?? this.#tx, failure)
  }

  #countDeadlock({ error }: Failure): void {
    if (isDeadlockError(error)) this.#scope.deadlocks++
  }

  #abort(victim: LockOwner, failure: Failure): void {
    if (this.#isOver) return
    const { error, verdict } = failure
    this.#countDeadlock(failure)
    if (victim === this.#tx) this.verdict = verdict
    // The locks went with the link, so the owner has nothing to be told.
    if (verdict === 'interrupted') this.#isOver = true
    victim.abort(ioError('The transaction failed', error), verdict !== 'final')
  }
}

/** The isolation of a forwarded transaction or subtransaction. `Isolation` describes its members. */
class ForwardedIsolation implements Isolation {
  readonly owner: LockOwner
  readonly hints = undefined
  readonly timestamp = undefined
  readonly mayHaveInconsistentReads = false
  readonly parent: ForwardedIsolation | undefined
  /** What it has asked to use, and what it has inherited from its children. */
  readonly used: Footprint
  /** The part of that which the owner has granted to it or to those children. */
  held: Footprint | undefined
  /** Names a subtransaction to the owner, once it or a descendant has asked for a lock. */
  serial: number | undefined
  hasEnded = false
  /** The request for locks that is under way. */
  request: SentRequest | undefined
  readonly #attempt: ForwardedAttempt
  /** The locks against others of the tree. The root needs none until it has a child. */
  #local: Isolation | undefined
  #inherited: Inheritance = 'none'
  #woken: Deferred | undefined

  constructor(
    attempt: ForwardedAttempt,
    owner: LockOwner,
    used: Footprint,
    parent?: ForwardedIsolation,
  ) {
    this.#attempt = attempt
    this.owner = owner
    this.used = used
    this.parent = parent
  }

  get lockWaitMs(): number {
    return this.#attempt.lockWaitMs + (this.#local?.lockWaitMs ?? 0)
  }

  waitingFor(): LockWait | undefined {
    const { waits } = this.#attempt
    const remote = waits?.get(this) ?? (this.parent ? undefined : [...(waits?.values() ?? [])][0])
    return remote ?? this.#local?.waitingFor()
  }

  hasUsed(key: Key): boolean {
    const { keys, ranges } = this.used
    return keys.has(key) || ranges?.has(key) === true || this.parent?.hasUsed(key) === true
  }

  beforeRetry(): Wait {
    return this.#attempt.lockAhead(this)
  }

  access(key: Key, access: Access): Wait {
    return this.#local?.access(key, access) ?? this.#attempt.access(this, key, access)
  }

  askAhead(keys: readonly Key[], access: Access): Wait {
    return this.#attempt.askAhead(this, keys, access)
  }

  scan(range: KeyRange): Wait {
    if (range.from >= range.to) return undefined
    return this.#local?.scan(range) ?? this.#attempt.scan(this, range)
  }

  /** What the root has used so far needs no local lock, since it never blocks a descendant. */
  beginChild(owner: LockOwner): Isolation {
    this.#local ??= this.#attempt.lockTable.begin(this.owner, { failedAttempts: 0 })
    const child = new ForwardedIsolation(this.#attempt, owner, new Footprint(), this)
    child.#local = this.#local.beginChild(owner)
    return child
  }

  /** A child that only fell with its attempt is likely to write the same keys in the next. */
  passToParent(locks: 'all' | 'reads'): void {
    const { parent, held } = this
    if (parent === undefined) return
    this.#inherited = locks
    this.#local?.passToParent(locks)
    parent.used.inherit(this.used, this.#attempt.verdict === undefined ? locks : 'all')
    if (held !== undefined) (parent.held ??= new Footprint()).inherit(held, locks)
  }

  validate(purpose: ValidationPurpose): Wait {
    return this.#attempt.validate(this, purpose)
  }

  release(): void {
    this.hasEnded = true
    // This goes before the cancel, which the owner would take for a failure of the subtransaction.
    if (this.serial !== undefined) this.#attempt.endChild(this.serial, this.#inherited)
    this.#local?.release()
    this.request?.cancel(aborted('the part of it that wanted the lock has ended'))
    this.#attempt.waits?.delete(this)
    this.wake()
    if (this.parent === undefined) this.#attempt.release()
  }

  reads(): ReadSet {
    return this.used.reads()
  }

  hasReads(): boolean {
    const { keys, ranges } = this.reads()
    return keys.length + ranges.length > 0
  }

  /** True if this or an ancestor holds the lock at the owner. */
  holds(key: Key, access: Access): boolean {
    return this.held?.covers(key, access) === true || this.parent?.holds(key, access) === true
  }

  /** Cuts off the ends of a range that this or an ancestor holds at the owner. */
  withoutHeld(range: KeyRange): KeyRange {
    const missing = this.parent?.withoutHeld(range) ?? range
    return this.held?.ranges?.trim(missing) ?? missing
  }

  /** Returns a promise that `wake` resolves. */
  startWaiting(): Promise<void> {
    return (this.#woken = new Deferred()).promise
  }

  wake(): void {
    this.#woken?.resolve()
    this.#woken = undefined
  }
}

function isTooLarge(reads: ReadSet): boolean {
  const isFew = reads.keys.length + reads.ranges.length <= FEW_READS
  return !isFew && readSetBytes(reads) > MAX_READ_SET_BYTES
}

function tooManyKeys(): PactError {
  const message =
    `The transaction has reached the limit of ${MAX_LOCKED_KEYS} locked keys. ` +
    'Use smaller transactions, or a range or a snapshot to read many keys.'
  return new PactError('PACT_LIMIT', message)
}
