import { Roster, type Member } from '../base/roster.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { Access, Contender, Isolation, Wait } from '../concurrency/concurrency-control.js'
import { PactError, quote } from '../errors.js'
import { queueOf, type Engine } from './engine.js'
import { aborted, finished, leftRunning, unnoticedFailure } from './failures.js'
import { TentativeVersions } from './tentative-versions.js'
import { WatchedPromise } from './watched-promise.js'

/** A subtransaction, over all of its tries, or an update whose `change` is being awaited. */
export interface Part extends Member {
  cancel(reason: unknown): void
}

/**
 * One try of a transaction or subtransaction. It is `active` until it commits, provisionally if it
 * has a parent, or is prepared, or aborts.
 */
export class Transaction implements Contender {
  readonly engine: Engine
  readonly parent: Transaction | undefined
  readonly depth: number
  readonly priority: number
  readonly startedAt: number
  readonly versions: TentativeVersions
  readonly isolation: Isolation
  state: 'active' | 'committed' | 'prepared' | 'aborted' = 'active'
  /** Set once its work has ended, or its caller has ended it. Its handle is then of no more use. */
  isEnding = false
  /** Why it aborted, and whether that was to settle a conflict, so that another try may succeed. */
  reason: unknown
  isConflict = false
  place = -1
  onAbort: (() => void) | undefined

  readonly #serial: number
  #preparedAs: string | undefined
  #controller: AbortController | undefined
  /** Resolves after the last operation that had to wait. Later ones keep their order behind it. */
  #backlog: Promise<void> | undefined
  #parts: Roster<Part> | undefined
  #failedParts: Map<WatchedPromise<unknown>, unknown> | undefined

  constructor(engine: Engine, parent?: Transaction, priority?: number, lastTry?: Transaction) {
    this.engine = engine
    this.parent = parent
    this.depth = parent === undefined ? 0 : parent.depth + 1
    this.#serial = ++engine.counts.begun
    this.priority = priority ?? this.#serial
    this.startedAt = lastTry?.startedAt ?? engine.clock.now()
    this.versions = new TentativeVersions(engine, parent?.versions)
    this.isolation =
      parent?.isolation.beginChild(this) ?? engine.control.begin(this, lastTry?.isolation)
    if (parent === undefined) engine.active.add(this)
  }

  get id(): string {
    return `${this.engine.incarnation}-${this.#serial}`
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.state === 'aborted') this.#controller.abort(this.reason)
    return this.#controller.signal
  }

  get hasWrites(): boolean {
    return this.versions.intentions.size > 0
  }

  /** What must be awaited before it ends: operations that its work did not await. */
  get backlog(): Promise<void> | undefined {
    return this.#backlog
  }

  describe(): string {
    return this.#preparedAs === undefined ? `transaction ${this.id}` : inDoubt(this.#preparedAs)
  }

  checkUsable(): void {
    if (this.isEnding) throw finished()
    this.checkActive()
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
    if (wait === undefined) return Promise.resolve(act())
    const result = this.#performAfter(wait, admit, act)
    const leave = (): void => {
      if (this.#backlog === backlog) this.#backlog = undefined
    }
    const backlog = (this.#backlog = result.then(leave, leave))
    return result
  }

  read<T>(key: Key, access: Access, use: (version: Version | undefined) => T): Promise<T> {
    return this.perform(
      () => this.isolation.access(key, access),
      () => use(this.versions.read(key)),
    )
  }

  write(key: Key, version: Version): Promise<void> {
    const written = this.perform(
      () => this.isolation.access(key, 'write'),
      () => this.versions.write(key, version),
    )
    // A write that fails takes the transaction with it, since nobody may be awaiting it.
    if (this.#backlog !== undefined) written.catch((error: unknown) => this.fail(error))
    return written
  }

  addPart(part: Part): void {
    ;(this.#parts ??= new Roster()).add(part)
  }

  removePart(part: Part): void {
    this.#parts?.delete(part)
  }

  /** The transaction may go on after this part fails, but only if its work takes notice. */
  watch<T>(outcome: Promise<T>): Promise<T> {
    const watched = WatchedPromise.of(outcome)
    outcome.catch((error: unknown) => {
      if (!watched.isAwaited) (this.#failedParts ??= new Map()).set(watched, error)
    })
    return watched
  }

  /** Its work has returned, so it takes no more operations, and nothing of it may be running. */
  end(): void {
    this.isEnding = true
    this.#checkParts()
  }

  /** Resolves once the commit is durable, and with it all that the transaction has read. */
  commit(): Promise<void> | undefined {
    this.#leaveActive('committed')
    let saved: Promise<void> | undefined
    if (this.parent !== undefined) {
      this.versions.passToParent()
      this.isolation.passToParent('all')
    } else if (this.hasWrites) {
      saved = queueOf(this.engine).submit({ kind: 'commit', intentions: this.versions.intentions })
    }
    this.isolation.release()
    return saved ?? this.unsavedReads()
  }

  /** It keeps its claims, and nothing but the decision can end it. */
  markPrepared(id: string): void {
    this.#leaveActive('prepared')
    this.#preparedAs = id
  }

  /** Settles with the last commit that it read from, unless that is durable already. */
  unsavedReads(): Promise<void> | undefined {
    const { dependency } = this.versions
    return dependency?.state === 'saved' ? undefined : dependency?.saved.promise
  }

  abort(reason: PactError): void {
    if (this.state === 'active') this.isConflict = reason.code === 'PACT_CONFLICT'
    this.fail(reason)
  }

  /**
   * Aborts it for good. A child's error can tell its parent what the child read, so with
   * `parentKeepsReads` those objects stay as they are until the parent ends.
   */
  fail(reason: unknown, parentKeepsReads = false): void {
    if (this.state !== 'active') return
    this.state = 'aborted'
    this.reason = reason
    if (this.#parts?.size) {
      const cause = reason instanceof PactError ? reason : aborted('its parent failed', reason)
      for (const part of this.#parts) part.cancel(cause)
    }
    if (parentKeepsReads) this.isolation.passToParent('reads')
    this.isolation.release()
    this.versions.discard()
    if (this.engine.active.delete(this)) this.engine.counts.aborts++
    this.onAbort?.()
    // Listeners are users' code, which must not run in the midst of the engine's.
    if (this.#controller !== undefined) void Promise.resolve().then(() => this.signal)
  }

  async #performAfter<T>(first: Wait, admit: () => Wait, act: () => T): Promise<T> {
    for (let wait = first; wait !== undefined; wait = admit()) {
      await wait
      this.checkActive()
    }
    return act()
  }

  #checkParts(): void {
    if (this.#parts?.size) this.fail(leftRunning())
    for (const [promise, error] of this.#failedParts ?? []) {
      if (!promise.isAwaited) this.fail(unnoticedFailure(error))
    }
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
  return `the prepared transaction ${quote(id)}, which awaits commitPrepared or abortPrepared`
}
