import type { Key } from '../codec/keys.js'
import type {
  Isolation,
  LockOwner,
  RetryState,
  TransactionDriver,
  ValidationPurpose,
  Wait,
} from '../concurrency/concurrency-control.js'
import { isPactError, quote, type PactError } from '../errors.js'
import type { Entry } from '../recovery/entry.js'
import { queueOf, type TransactionContext } from './context.js'
import { aborted, withLabel } from './failures.js'
import { OrderedOperations, type EndCause } from './ordered-operations.js'
import { Parts } from './parts.js'
import { TentativeVersions } from './tentative-versions.js'

export type { EndCause }

/** All that a try takes over from the one before, or from its family in another store. */
export interface Start extends RetryState {
  readonly startedAt?: number | undefined
}

export const FIRST_ATTEMPT: Start = { failedAttempts: 0 }

/**
 * One try of a transaction or subtransaction. It is `active` until it commits, provisionally if it
 * has a parent, or is prepared, or aborts.
 */
export class Transaction extends OrderedOperations implements LockOwner {
  readonly engine: TransactionContext
  readonly parent: Transaction | undefined
  readonly depth: number
  priority: number
  origin = ''
  /** A subtransaction has its parent's, followed by any of its own. */
  label: string | undefined
  driver: TransactionDriver = 'another node'
  readonly startedAt: number
  readonly versions: TentativeVersions
  isolation: Isolation
  state: 'active' | 'committed' | 'prepared' | 'aborted' = 'active'
  /** Why it aborted, and whether that was to settle a conflict, so that another try may succeed. */
  reason: unknown
  isConflict = false
  preparedAs: string | undefined
  setIndex = -1
  onAbort: (() => void) | undefined

  readonly #serial: number
  readonly #start: Start
  #controller: AbortController | undefined
  #parts: Parts | undefined
  /** Of one that has aborted. Its children are cancelled first. */
  #hasReleased = false

  constructor(
    engine: TransactionContext,
    parent?: Transaction,
    priority?: number,
    start = FIRST_ATTEMPT,
  ) {
    super(parent)
    this.engine = engine
    this.parent = parent
    this.label = parent?.label
    this.depth = parent === undefined ? 0 : parent.depth + 1
    this.#serial = ++engine.counts.begun
    this.priority = priority ?? engine.hybridClock.next()
    this.startedAt = start.startedAt ?? engine.clock.now()
    this.#start = start
    this.versions = new TentativeVersions(engine, parent?.versions)
    this.isolation = parent?.isolation.beginChild(this) ?? engine.control.begin(this, start)
    if (parent === undefined) engine.active.add(this)
  }

  get id(): string {
    return `${this.engine.incarnation}-${this.#serial}`
  }

  get publicId(): string {
    return this.preparedAs ?? this.id
  }

  get rootSerial(): number {
    return this.parent?.rootSerial ?? this.#serial
  }

  /** How deep it is, as users count. */
  get nesting(): number {
    return this.depth
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.state === 'aborted') this.#controller.abort(this.reason)
    return this.#controller.signal
  }

  get hasWrites(): boolean {
    return this.versions.intentions.size > 0
  }

  get failedAttempts(): number {
    return this.#start.failedAttempts
  }

  /** What the next try of the same work starts with. */
  get nextRetryState(): Start {
    const { startedAt, isolation } = this
    // A lone write keeps its place among the others.
    const timestamp = this.#start.isLoneWrite ? isolation.timestamp : undefined
    return {
      ...this.#start,
      startedAt,
      timestamp,
      hints: isolation.hints,
      failedAttempts: this.failedAttempts + 1,
    }
  }

  /** If so, an error that it ends in may tell of a state that never was. */
  get mayHaveInconsistentReads(): boolean {
    return this.isolation.mayHaveInconsistentReads
  }

  get parts(): Parts {
    return (this.#parts ??= new Parts())
  }

  get isPrepared(): boolean {
    return this.preparedAs !== undefined
  }

  /**
   * After an abort: resolves once what it did outside the store is undone too. It never rejects.
   */
  get undoing(): Promise<void> | undefined {
    return undefined
  }

  beginChild(priority?: number, start?: Start): Transaction {
    return new Transaction(this.engine, this, priority, start)
  }

  /**
   * As a branch of a transaction in another store, it has that one's age and losses, or it could
   * lose for ever. One that has been used already keeps its own.
   */
  becomeBranchOf({
    priority,
    origin,
    failedAttempts: losses,
    label,
    isolation: { timestamp },
  }: Transaction): void {
    this.label ??= label
    const isUsed = this.hasOperated || this.#parts !== undefined
    if (isUsed || this.state !== 'active') return
    this.engine.hybridClock.witness(priority)
    this.priority = priority
    this.origin = origin
    this.isolation.release()
    this.isolation = this.engine.control.begin(this, {
      failedAttempts: losses,
      timestamp,
      isDistributed: true,
    })
  }

  start<T>(work: (tx: Transaction) => T): T {
    return work(this)
  }

  hasUsed(key: Key): boolean {
    return this.isolation.hasUsed(key)
  }

  describe(): string {
    const label = this.label === undefined ? '' : ` (${quote(this.label)})`
    if (this.preparedAs !== undefined) return describePrepared(this.preparedAs) + label
    const age = Math.round(this.engine.clock.now() - this.startedAt)
    return `${this.parent ? 'subtransaction' : 'transaction'} ${this.id}${label}, begun ${age} ms ago`
  }

  checkActive(): void {
    if (this.state === 'aborted') throw this.reason
  }

  /**
   * It takes no more operations, and nothing of it may be running. A commit must await the result.
   */
  end(cause: EndCause): Promise<void> | undefined {
    this.isEnding = true
    this.#checkParts()
    return this.finishOperations(cause)
  }

  /** Between `end` and a commit or a prepare. It may abort instead. A wait means: ask again. */
  validate(purpose: ValidationPurpose): Wait {
    if (this.parent !== undefined) return undefined
    this.#checkParts()
    return this.state === 'active' ? this.isolation.validate?.(purpose) : undefined
  }

  /** Resolves once the commit is durable, and with it all that the transaction has read. */
  commit(): Promise<void> | undefined {
    this.#leaveActive('committed')
    let saved: Promise<void> | undefined
    if (this.parent !== undefined) {
      this.versions.passToParent()
      this.isolation.passToParent('all')
    } else {
      const { intentions } = this.versions
      if (this.hasWrites) saved = this.save({ kind: 'commit', intentions })
      this.isolation.publish?.(intentions)
    }
    this.isolation.release()
    return saved ?? this.unsavedReads()
  }

  /** Whether its vote can be no read-only one. */
  mustPrepare(mayOthersWrite: boolean): boolean {
    const holdsReads = mayOthersWrite && this.engine.control.holdsReadsUntilDecision
    return this.hasWrites || (holdsReads && this.isolation.hasReads())
  }

  /** It keeps its claims, and nothing but the decision can end it. */
  markPrepared(id: string): void {
    this.#leaveActive('prepared')
    this.preparedAs = id
  }

  /** Settles with the last commit that it read from, unless that is durable already. */
  unsavedReads(): Promise<void> | undefined {
    const { dependency } = this.versions
    return dependency?.state === 'saved' ? undefined : dependency?.saved.promise
  }

  abort(reason: PactError, mayRetry = reason.code === 'PACT_CONFLICT'): void {
    if (this.state === 'active') this.isConflict = mayRetry
    this.fail(reason)
  }

  /** Aborts it, with no further try unless this is to settle a conflict. */
  fail(reason: unknown): void {
    if (this.state !== 'active') return
    this.state = 'aborted'
    this.reason = withLabel(reason, this.label)
    if (this.#parts?.running.size) {
      const cause = isPactError(reason) ? reason : aborted('its parent failed', reason)
      for (const part of this.#parts.running) part.cancel(cause)
    }
    if (this.parent === undefined && !this.isConflict)
      this.isConflict = this.mayHaveInconsistentReads
    // A child's failure can tell its parent what the child read, so that must stay as it is.
    // Unless its own cancelling has ended the parent, which would then keep those locks for ever.
    const hasHeir = this.parent !== undefined && !this.parent.#hasReleased
    if (!this.isConflict && hasHeir) this.isolation.passToParent('reads')
    this.isolation.release()
    this.#hasReleased = true
    this.versions.discard()
    if (this.engine.active.delete(this)) this.engine.counts.aborts++
    this.onAbort?.()
    // Listeners are users' code, which must not run in the midst of the engine's.
    if (this.#controller !== undefined) void Promise.resolve().then(() => this.signal)
  }

  protected save(commit: Entry): Promise<void> {
    return queueOf(this.engine).submit(commit)
  }

  #checkParts(): void {
    const objection = this.#parts?.objectionToCommit()
    if (objection !== undefined) this.fail(objection)
  }

  #leaveActive(state: 'committed' | 'prepared'): void {
    // Again, for the backlog may have started or failed a part since `end`.
    this.#checkParts()
    const refusal = this.parent ? undefined : this.engine.queue?.refusalOf(this.versions.intentions)
    if (refusal !== undefined) this.fail(refusal)
    this.checkActive()
    this.state = state
    this.engine.active.delete(this)
  }
}

export function describePrepared(id: string): string {
  return `the prepared transaction ${quote(id)}`
}
