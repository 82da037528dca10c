import { afterBoth } from '../base/promises.js'
import type { Key } from '../codec/keys.js'
import type {
  Isolation,
  LockOwner,
  TransactionDriver,
  ValidationPurpose,
  Wait,
  WaitEdge,
  WaitsForGraph,
} from '../concurrency/concurrency-control.js'
import { isPactError, quote, type PactError } from '../errors.js'
import { queueOf, type TransactionContext } from './context.js'
import { aborted, finished, withLabel } from './failures.js'
import type {
  Attempt,
  AttemptStart,
  EndCause,
  ForwardedEnding,
  LocalTransaction,
  SaveCommit,
  TransactionHooks,
  TransactionState,
} from './local-transaction.js'
import { checkUseAfterEnd, finishOperations, Subtasks } from './missing-await.js'
import { OrderedOperations } from './ordered-operations.js'
import { TentativeVersions } from './tentative-versions.js'

// The life cycle of one attempt of a transaction in one store.
//
// A transaction is `active` until it commits, is prepared or aborts, and each of those is one method
// here that finishes in one tick. Before a commit or a prepare come `end`, which stops new
// operations, and `validate`. An abort may come at any time, from the user, a deadline, the parent
// or concurrency control.
//
// - Writes stay in the transaction's tentative versions until it commits, so an abort undoes nothing.
// - A subtransaction's commit is provisional: its versions and locks pass to its parent.
// - A top-level commit releases its locks as soon as it is queued for the disk. Whoever then reads
//   its writes depends on it, and may not report a result before it is saved: see `unsavedReads`.
// - A prepared transaction keeps its locks, and only `PreparedTransactions` can end it.

const FIRST_ATTEMPT: AttemptStart = { failedAttempts: 0 }

/**
 * One attempt of a transaction or subtransaction. Nothing extends this class: a distributed
 * transaction holds one. `LocalTransaction` and `LockOwner` describe the members that they declare.
 */
export class Transaction implements LocalTransaction, Attempt<Transaction> {
  readonly context: TransactionContext
  readonly parent: Transaction | undefined
  readonly hooks: TransactionHooks | undefined
  readonly depth: number
  /** When the first attempt began. */
  readonly startedAt: number
  readonly versions: TentativeVersions
  readonly objects: OrderedOperations
  /** The transaction's locks, or whatever its concurrency scheme keeps in their place. */
  isolation: Isolation
  priority: number
  origin = ''
  label: string | undefined
  driver: TransactionDriver = 'another node'
  state: TransactionState = 'active'
  isEnding = false
  /** True while the ending transaction watches for a missing `await`. See `missing-await.ts`. */
  isInGracePeriod = false
  reason: unknown
  isConflict = false
  /** The id that the transaction was prepared under. */
  preparedAs: string | undefined
  /** The position in `context.active`. */
  setIndex = -1
  /** Lets the handle of a transaction from `begin()` clean up after an abort. */
  onAbort: (() => void) | undefined
  /** Called once a commit is in the commit queue, so that a write which must follow it can start. */
  onQueued: (() => void) | undefined

  readonly #serial: number
  readonly #start: AttemptStart
  #controller: AbortController | undefined
  #subtasks: Subtasks | undefined
  #date: number | undefined
  /** True once an abort has released the locks, which it does after cancelling the children. */
  #hasReleased = false

  constructor(
    context: TransactionContext,
    parent?: Transaction,
    priority?: number,
    start = FIRST_ATTEMPT,
    hooks?: TransactionHooks,
  ) {
    this.context = context
    this.parent = parent
    this.hooks = hooks
    this.label = parent?.label
    this.depth = parent === undefined ? 0 : parent.depth + 1
    this.#serial = ++context.counts.begun
    this.priority = priority ?? context.hybridClock.next()
    this.startedAt = start.startedAt ?? context.clock.now()
    this.#start = start
    this.versions = new TentativeVersions(start.forwarded?.view ?? context, parent?.versions)
    this.objects = new OrderedOperations(this, parent?.objects)
    this.isolation =
      parent?.isolation.beginChild(this) ??
      start.forwarded?.begin(this) ??
      context.control.begin(this, start)
    if (hooks !== undefined) this.origin = hooks.coordinator
    if (parent === undefined) context.active.add(this)
  }

  /** Recovers the class from the narrower interface that code above the engine holds. */
  static from(local: LocalTransaction): Transaction {
    if (local instanceof Transaction) return local
    throw new TypeError('A local transaction must come from the engine')
  }

  /** A transaction that stays in one store is its own `Attempt`. */
  get local(): this {
    return this
  }

  get id(): string {
    const { hostedFor } = this.#start
    if (hostedFor !== undefined) return `${hostedFor.client.id}-${hostedFor.serial}`
    return this.hooks?.id ?? `${this.context.idPrefix}-${this.#serial}`
  }

  /** Present for a top-level transaction of a store that another process owns. */
  get forwarded(): ForwardedEnding | undefined {
    return this.#start.forwarded
  }

  get publicId(): string {
    return this.preparedAs ?? this.id
  }

  /** The value of `counts.begun` just after the top-level transaction began. */
  get rootSerial(): number {
    return this.parent?.rootSerial ?? this.#serial
  }

  /** The depth as users count it, for which a call to another node is one level and not two. */
  get nesting(): number {
    return this.hooks?.nesting ?? this.depth
  }

  /** The wall-clock time by which the whole tree judges expiry. It is fixed at its first use. */
  get date(): number {
    return this.parent?.date ?? (this.#date ??= this.context.clock.date())
  }

  get isPrepared(): boolean {
    return this.preparedAs !== undefined
  }

  get coordinator(): string | undefined {
    return this.isPrepared ? this.hooks?.coordinator : undefined
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.state === 'aborted') this.#controller.abort(this.reason)
    return this.#controller.signal
  }

  get failedAttempts(): number {
    return this.#start.failedAttempts
  }

  get nextAttemptStart(): AttemptStart {
    const { startedAt, isolation } = this
    // A lone write keeps its timestamp, so that writes which were not awaited keep their order.
    const timestamp = this.#start.isLoneWrite ? isolation.timestamp : undefined
    return {
      ...this.#start,
      startedAt,
      timestamp,
      hints: isolation.hints,
      failedAttempts: this.failedAttempts + 1,
    }
  }

  get backlog(): Promise<void> | undefined {
    return afterBoth(this.objects.backlog, this.hooks?.externalBacklog)
  }

  get hasWrites(): boolean {
    return this.versions.intentions.size > 0 || this.hooks?.hasExternalWrites === true
  }

  get hasReads(): boolean {
    return this.isolation.hasReads()
  }

  /** Made on first use, since most transactions have no subtask. */
  get subtasks(): Subtasks {
    return (this.#subtasks ??= new Subtasks())
  }

  get hasRunningSubtasks(): boolean {
    return this.#subtasks?.isAnyRunning === true
  }

  get timestamp(): number | undefined {
    return this.isolation.timestamp
  }

  get needsValidation(): boolean {
    return this.isolation.validate !== undefined
  }

  get mayHaveInconsistentReads(): boolean {
    return this.hooks?.hasStaleExternalReads === true || this.isolation.mayHaveInconsistentReads
  }

  get waitsFor(): WaitsForGraph {
    return this.context.control.waitsFor
  }

  waitEdges(): WaitEdge[] {
    return this.waitsFor.edgesWithin(this.isolation)
  }

  encloses(other: LocalTransaction | undefined): boolean {
    return other !== undefined && (other === this || this.encloses(other.parent))
  }

  /** True if this transaction or an ancestor has read or written the key. */
  hasUsed(key: Key): boolean {
    return this.isolation.hasUsed(key)
  }

  describe(): string {
    const label = this.label === undefined ? '' : ` (${quote(this.label)})`
    if (this.preparedAs !== undefined) return describePrepared(this.preparedAs) + label
    const age = Math.round(this.context.clock.now() - this.startedAt)
    const process = this.#start.hostedFor?.client.process
    const place = process === undefined ? '' : ` of process ${process}`
    return `${this.parent ? 'subtransaction' : 'transaction'} ${this.id}${label}${place}, begun ${age} ms ago`
  }

  /** The error for a use of the transaction after its end. */
  finishedError(): Error {
    return withLabel(finished(this.preparedAs), this.label)
  }

  checkActive(): void {
    if (this.state === 'aborted') throw this.reason
  }

  checkUsable(purpose: 'read' | 'write'): void {
    if (this.isEnding) checkUseAfterEnd(this, purpose)
    else this.checkActive()
  }

  /** The work of a transaction that stays in one store needs nothing around it. */
  callWork<T>(work: (tx: Transaction) => T): T {
    return work(this)
  }

  beginSubtask(): () => void {
    return this.subtasks.begin()
  }

  /**
   * Makes this the branch of `root`, a transaction in another store. The branch takes over the
   * root's priority and count of failed attempts, or it could lose every conflict for ever. A
   * transaction that has been used already keeps its own.
   */
  becomeBranchOf(root: LocalTransaction): void {
    const { priority, origin, failedAttempts, timestamp } = root
    this.label ??= root.label
    const isUsed = this.objects.hasOperated || this.#subtasks !== undefined
    if (isUsed || this.state !== 'active') return
    const { hybridClock, control } = this.context
    hybridClock.witness(priority)
    this.priority = priority
    this.origin = origin
    this.isolation.release()
    this.isolation = control.begin(this, { failedAttempts, timestamp, isDistributed: true })
  }

  end(cause: EndCause): Promise<void> | undefined {
    this.isEnding = true
    this.#checkSubtasks()
    return finishOperations(this, cause)
  }

  validate(purpose: ValidationPurpose): Wait {
    if (this.parent !== undefined) return undefined
    this.#checkSubtasks()
    return this.state === 'active' ? this.isolation.validate?.(purpose) : undefined
  }

  mustPrepare(mayOthersWrite: boolean): boolean {
    const holdsReads = mayOthersWrite && this.context.control.holdsReadsUntilDecision
    return this.hasWrites || (holdsReads && this.hasReads)
  }

  commit(save?: SaveCommit): Promise<void> | undefined {
    this.#leaveActive('committed')
    let saved: Promise<void> | undefined
    if (this.parent !== undefined) {
      this.versions.passToParent()
      this.isolation.passToParent('all')
    } else {
      const { intentions } = this.versions
      if (this.forwarded !== undefined) {
        saved = this.forwarded.commit(intentions)
      } else if (this.hasWrites) {
        const entry = { kind: 'commit', intentions } as const
        saved = save === undefined ? queueOf(this.context).submit(entry) : save(entry)
        this.onQueued?.()
      }
      this.isolation.publish?.(intentions)
    }
    this.isolation.release()
    saved ??= this.unsavedReads()
    this.hooks?.afterCommit()
    return saved
  }

  /** Moves to `prepared`, or throws if the transaction has aborted. The caller saves the record. */
  markPrepared(id: string): void {
    this.#leaveActive('prepared')
    this.preparedAs = id
    this.hooks?.afterPrepare()
  }

  unsavedReads(): Promise<void> | undefined {
    if (this.forwarded !== undefined) return this.forwarded.confirmReads()
    const { dependency } = this.versions
    return dependency?.state === 'saved' ? undefined : dependency?.saved.promise
  }

  abort(reason: PactError, mayRetry = reason.code === 'PACT_CONFLICT'): void {
    if (this.state !== 'active') return
    this.isConflict = mayRetry
    this.fail(reason)
    this.hooks?.afterPreemption?.()
  }

  giveWay(reason: PactError): void {
    if (this.state !== 'active') return
    this.isConflict = true
    this.fail(reason)
  }

  fail(reason: unknown): void {
    if (this.state === 'active') this.hooks?.beforeAbort(reason)
    if (this.state !== 'active') return
    this.state = 'aborted'
    this.reason = withLabel(reason, this.label)
    if (this.#subtasks?.isAnyRunning) {
      this.#subtasks.cancelAll(isPactError(reason) ? reason : aborted('its parent failed', reason))
    }
    if (this.parent === undefined) this.isConflict ||= this.mayHaveInconsistentReads
    // A child's error can tell its parent what the child read, so the parent keeps those locks.
    // But cancelling the subtasks may have aborted the parent, which would never release them.
    const canParentInherit = this.parent !== undefined && !this.parent.#hasReleased
    if (!this.isConflict && canParentInherit) this.isolation.passToParent('reads')
    this.isolation.release()
    this.#hasReleased = true
    this.versions.discard()
    if (this.context.active.delete(this)) this.context.counts.aborts++
    this.onAbort?.()
    // Reading `signal` fires it. Its listeners are users' code, which must not run inside ours.
    if (this.#controller !== undefined) void Promise.resolve().then(() => this.signal)
    this.hooks?.afterAbort(reason)
  }

  #checkSubtasks(): void {
    const objection = this.#subtasks?.objectionToCommit()
    if (objection !== undefined) this.fail(objection)
  }

  #leaveActive(state: 'committed' | 'prepared'): void {
    // `end` has checked too, but a queued operation may have started or failed a subtask since.
    this.#checkSubtasks()
    const { queue, active } = this.context
    const refusal = this.parent ? undefined : queue?.refusalOf(this.versions.intentions)
    if (refusal !== undefined) this.fail(refusal)
    this.checkActive()
    this.state = state
    active.delete(this)
  }
}

/** False for a prepared transaction that recovery found, which has locks and nothing else. */
export function isLocalTransaction(owner: LockOwner | undefined): owner is LocalTransaction {
  return owner instanceof Transaction
}

/** Names a prepared transaction in a message. */
export function describePrepared(id: string): string {
  return `the prepared transaction ${quote(id)}`
}
