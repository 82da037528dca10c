import { afterBoth } from '../base/promises.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type {
  Access,
  Contender,
  Isolation,
  Purpose,
  Standing,
  Wait,
} from '../concurrency/concurrency-control.js'
import { PactError, quote } from '../errors.js'
import type { Entry } from '../recovery/recovery-manager.js'
import { queueOf, type Engine } from './engine.js'
import { aborted, finished, leftRunning } from './failures.js'
import { Parts } from './parts.js'
import { TentativeVersions } from './tentative-versions.js'

/** Reading the clock for each operation would cost more than it is worth. */
const OPERATIONS_PER_PACE = 256

/** Enough for a loop of operations, a call or two deep, to come round to its next. */
const GRACE_MICROTASKS = 4
/** The grace starts anew after a read, this many times. */
const GRACE_ROUNDS = 16
const RESOLVED = Promise.resolve()

/**
 * A participant's branch is handed over, and its grace then lasts until its coordinator ends it.
 */
export type EndCause = 'work returned' | 'caller asked' | 'handed over'

/** All that a try takes over from the one before, or from its family in another store. */
export interface Start extends Standing {
  readonly startedAt?: number | undefined
}

export const FIRST_TRY: Start = { losses: 0 }

/**
 * One try of a transaction or subtransaction. It is `active` until it commits, provisionally if it
 * has a parent, or is prepared, or aborts.
 */
export class Transaction implements Contender {
  readonly engine: Engine
  readonly parent: Transaction | undefined
  readonly depth: number
  priority: number
  origin = ''
  readonly startedAt: number
  readonly versions: TentativeVersions
  isolation: Isolation
  state: 'active' | 'committed' | 'prepared' | 'aborted' = 'active'
  /** Set once its work has ended, or its caller has ended it. Its handle is then of no more use. */
  isEnding = false
  /** Why it aborted, and whether that was to settle a conflict, so that another try may succeed. */
  reason: unknown
  isConflict = false
  preparedAs: string | undefined
  /** Of a root: the turn for which the family is making way, if it is. */
  pause: Promise<void> | undefined
  place = -1
  onAbort: (() => void) | undefined

  readonly #serial: number
  readonly #start: Start
  #controller: AbortController | undefined
  /** Resolves after the last operation that had to wait. Later ones keep their order behind it. */
  #backlog: Promise<void> | undefined
  #parts: Parts | undefined
  readonly #root: Transaction
  /** Of a root: the whole family's. */
  #operations = 0
  #isInGrace = false
  /** Of one that has aborted. Its children are cancelled first. */
  #hasReleased = false

  constructor(engine: Engine, parent?: Transaction, priority?: number, start = FIRST_TRY) {
    this.engine = engine
    this.parent = parent
    this.#root = parent === undefined ? this : parent.#root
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

  get losses(): number {
    return this.#start.losses
  }

  /** What the next try of the same work starts with. */
  get legacy(): Start {
    const { startedAt, isolation } = this
    // A lone write keeps its place among the others.
    const timestamp = this.#start.isLoneWrite ? isolation.timestamp : undefined
    return { ...this.#start, startedAt, timestamp, hints: isolation.hints, losses: this.losses + 1 }
  }

  /** If so, an error that it ends in may tell of a state that never was. */
  get hasDoubtfulReads(): boolean {
    return this.isolation.hasDoubtfulReads
  }

  get parts(): Parts {
    return (this.#parts ??= new Parts())
  }

  get isPrepared(): boolean {
    return this.preparedAs !== undefined
  }

  /** Resolves once the operations that are under way have ended, here or elsewhere. */
  get backlog(): Promise<void> | undefined {
    return afterBoth(this.#backlog, this.outstanding)
  }

  /** Resolves once no operation is under way outside this store. It never rejects. */
  protected get outstanding(): Promise<void> | undefined {
    return undefined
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
  becomeBranchOf({ priority, origin, losses, isolation: { timestamp } }: Transaction): void {
    const isUsed = this.#operations > 0 || this.#backlog !== undefined || this.#parts !== undefined
    if (isUsed || this.state !== 'active') return
    this.engine.hybridClock.witness(priority)
    this.priority = priority
    this.origin = origin
    this.isolation.release()
    this.isolation = this.engine.control.begin(this, { losses, timestamp, isDistributed: true })
  }

  start<T>(work: (tx: Transaction) => T): T {
    return work(this)
  }

  describe(): string {
    if (this.preparedAs !== undefined) return inDoubt(this.preparedAs)
    const age = Math.round(this.engine.clock.now() - this.startedAt)
    return `${this.parent ? 'subtransaction' : 'transaction'} ${this.id}, begun ${age} ms ago`
  }

  checkUsable(purpose: 'read' | 'write'): void {
    if (!this.isEnding) return this.checkActive()
    if (this.#isInGrace && this.state === 'active') {
      if (purpose === 'read') return
      // It must not commit half of what was meant.
      this.fail(leftRunning())
    }
    throw finished(this.preparedAs)
  }

  checkActive(): void {
    if (this.state === 'aborted') throw this.reason
  }

  /**
   * Runs `act` in the same tick in which `admit` lets it, and after every earlier operation. It may
   * throw at once.
   */
  perform<T>(admit: () => Wait, act: () => T): Promise<T> {
    const wait = this.#backlog ?? admit()
    return wait === undefined ? this.#paced(act()) : this.#queue(wait, admit, act)
  }

  /** As `perform` would, like `write`, but with no closures unless it must wait. */
  read<T>(key: Key, access: Access, use: (version: Version | undefined) => T): Promise<T> {
    const wait = this.#backlog ?? this.isolation.access(key, access)
    if (wait !== undefined) return this.#queueRead(wait, key, access, use)
    return this.#paced(use(this.versions.read(key)))
  }

  write(key: Key, version: Version): Promise<void> {
    const wait = this.#backlog ?? this.isolation.access(key, 'write')
    if (wait !== undefined) return this.#queueWrite(wait, key, version)
    this.versions.write(key, version)
    return this.#paced(undefined)
  }

  /**
   * It takes no more operations, and nothing of it may be running. Returns what must be awaited
   * before it commits: operations that were not awaited.
   */
  end(cause: EndCause): Promise<void> | undefined {
    this.isEnding = true
    this.#checkParts()
    this.#isInGrace = cause === 'handed over'
    if (this.#isInGrace) return this.backlog
    if (!this.hasWrites && this.backlog === undefined) return undefined
    this.#isInGrace = cause === 'work returned'
    return this.#windDown()
  }

  /** Between `end` and a commit or a prepare. It may abort instead. A wait means: ask again. */
  validate(purpose: Purpose): Wait {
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
    this.reason = reason
    if (this.#parts?.running.size) {
      const cause = reason instanceof PactError ? reason : aborted('its parent failed', reason)
      for (const part of this.#parts.running) part.cancel(cause)
    }
    if (this.parent === undefined && !this.isConflict) this.isConflict = this.hasDoubtfulReads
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

  #queueRead<T>(
    wait: Promise<void>,
    key: Key,
    access: Access,
    use: (version: Version | undefined) => T,
  ): Promise<T> {
    return this.#queue(
      wait,
      () => this.isolation.access(key, access),
      () => use(this.versions.read(key)),
    )
  }

  #queueWrite(wait: Promise<void>, key: Key, version: Version): Promise<void> {
    const written = this.#queue(
      wait,
      () => this.isolation.access(key, 'write'),
      () => this.versions.write(key, version),
    )
    // A write that fails takes the transaction with it, since nobody may be awaiting it.
    written.catch((error: unknown) => this.fail(error))
    return written
  }

  #queue<T>(wait: Promise<void>, admit: () => Wait, act: () => T): Promise<T> {
    const result = this.#performAfter(wait, admit, act)
    const leave = (): void => {
      if (this.#backlog === backlog) this.#backlog = undefined
    }
    const backlog = (this.#backlog = result.then(leave, leave))
    return result
  }

  async #performAfter<T>(first: Wait, admit: () => Wait, act: () => T): Promise<T> {
    for (let wait = first; wait !== undefined; wait = admit()) {
      await wait
      this.checkActive()
      // Nothing would release a lock that was taken now.
      if (this.state !== 'active') throw finished(this.preparedAs)
    }
    return act()
  }

  /**
   * A function that the work forgot to await may be halfway. If so, its next write gives it away.
   */
  async #windDown(): Promise<void> {
    const root = this.#root
    for (let round = 0, seen = -1; this.#isInGrace && seen !== root.#operations; round++) {
      seen = root.#operations
      if (root.pause !== undefined) await root.pause
      if (this.backlog !== undefined) {
        await this.backlog
        seen = -1
      }
      for (let i = 0; i < GRACE_MICROTASKS; i++) await RESOLVED
      if (round === GRACE_ROUNDS) break
    }
    this.#isInGrace = false
    while (this.backlog !== undefined) await this.backlog
  }

  /** Now and then a long transaction gets its result only in the event loop's next turn. */
  #paced<T>(result: T): Promise<T> {
    const root = this.#root
    const isDue = ++root.#operations % OPERATIONS_PER_PACE === 0
    const pause = isDue ? this.engine.pacer.pause() : undefined
    if (pause !== undefined) return root.#resumeAfter(pause, result)
    return result === undefined ? (RESOLVED as Promise<T>) : Promise.resolve(result)
  }

  #resumeAfter<T>(pause: Promise<void>, result: T): Promise<T> {
    this.pause = pause
    return pause.then(() => {
      this.pause = undefined
      return result
    })
  }

  #checkParts(): void {
    const objection = this.#parts?.objectionToCommit()
    if (objection !== undefined) this.fail(objection)
  }

  #leaveActive(state: 'committed' | 'prepared'): void {
    // Again, for the backlog may have started or failed a part since `end`.
    this.#checkParts()
    this.checkActive()
    this.state = state
    this.engine.active.delete(this)
  }
}

export function inDoubt(id: string): string {
  return `the prepared transaction ${quote(id)}`
}
