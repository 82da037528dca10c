import type { TransactionOptions } from '../api/options.js'
import { rejected, type Settler } from '../base/promises.js'
import { codeOf, PactError } from '../errors.js'
import { isTimeout, rejectWithCallers } from './callers-stack.js'
import type { TransactionContext } from './context.js'
import { watchDeadline, type Deadline } from './deadline.js'
import { readLostCommit, withLabel } from './failures.js'
import type { Part } from './parts.js'
import type { StartGate } from './start-gate.js'
import { Trace } from './trace.js'
import type { Start, Transaction } from './transaction.js'
import { awaitWork } from './unlocked-reads.js'

/** Whoever keeps track of runs: the store, or a subtransaction's parent. */
export interface RetryLoopOwner {
  readonly parent: Transaction | undefined
  readonly gate: Pick<StartGate, 'enter' | 'leave'> | undefined
  newTry(priority: number, start: Start | undefined): Transaction
  newOutcome<T>(): Settler<T>
  add(run: Part): void
  remove(run: Part): void
}

/** The owner of a transaction's subtransactions. */
export function within(parent: Transaction): RetryLoopOwner {
  const { parts } = parent
  return {
    parent,
    gate: undefined,
    newTry: (priority, start) => parent.beginChild(priority, start),
    newOutcome: () => parts.newOutcome(),
    add: (run) => parts.running.add(run),
    remove: (run) => void parts.running.delete(run),
  }
}

export type Work<T> = (transaction: Transaction) => T | PromiseLike<T>

/** One call of `transaction()`: tries its work until it commits, or fails for good. */
export class RetryLoop<T> implements Part {
  setIndex = -1
  readonly #outcome: Settler<T>
  readonly #engine: TransactionContext
  readonly #owner: RetryLoopOwner
  readonly #work: Work<T>
  readonly #priority: number
  readonly #label: string | undefined
  readonly #trace: Trace | undefined
  #retriesLeft: number
  #deadline: Deadline | undefined
  #try: Transaction | undefined
  #first: Start | undefined
  #isOver = false

  private constructor(
    engine: TransactionContext,
    owner: RetryLoopOwner,
    work: Work<T>,
    options: TransactionOptions,
  ) {
    this.#engine = engine
    this.#owner = owner
    this.#work = work
    this.#outcome = owner.newOutcome()
    this.#priority = engine.hybridClock.next()
    this.#retriesLeft = options.retries ?? Infinity
    this.#label = nestedLabel(owner.parent?.label, options.label)
    this.#trace = owner.parent ? undefined : Trace.start(engine, options.label)
  }

  static start<T>(
    engine: TransactionContext,
    owner: RetryLoopOwner,
    work: Work<T>,
    options: TransactionOptions,
    first?: Start,
  ): Promise<T> {
    const run = new RetryLoop(engine, owner, work, options)
    run.#first = first
    owner.add(run)
    run.#deadline = watchDeadline(
      engine.clock,
      options,
      () => run.#try?.isolation,
      (reason) => run.cancel(reason),
    )
    // A child sees what its parent wrote before it, even if that is still waiting for a lock.
    run.#tryAfter(owner.parent?.backlog ?? owner.gate?.enter(run))
    return run.#outcome.promise
  }

  get pause(): Promise<void> | undefined {
    return this.#try?.pause
  }

  /** Fails at once, without waiting for work that may never end. A commit is past stopping. */
  cancel(reason: unknown): void {
    const state = this.#try?.state
    if (state === 'prepared' || (state === 'committed' && this.#try?.hasWrites)) return
    const error = withLabel(reason, this.#label)
    this.#try?.fail(error)
    this.#fail(error)
  }

  #tryAfter(wait: Promise<void> | undefined): void {
    if (wait === undefined) this.#tryNow()
    else void wait.then(() => this.#tryNow())
  }

  #tryNow(): void {
    if (this.#isOver) {
      this.#owner.gate?.leave(this)
      return
    }
    const tx = (this.#try = this.#owner.newTry(
      this.#priority,
      this.#try?.nextRetryState ?? this.#first,
    ))
    tx.driver = 'function'
    tx.label = this.#label
    this.#trace?.onTry(tx)
    const isRetry = tx.parent === undefined && tx.failedAttempts > 0
    const wait = isRetry ? tx.isolation.beforeRetry() : undefined
    if (wait === undefined) this.#startWork(tx)
    else void wait.then(() => this.#startWork(tx))
  }

  #startWork(tx: Transaction): void {
    void awaitWork(
      () => this.#callWork(tx),
      (result) => {
        const ending = tx.end('work returned')
        if (ending === undefined) this.#commit(tx, result)
        else void ending.then(() => this.#commit(tx, result))
      },
      (error: unknown) => {
        tx.isEnding = true
        tx.fail(error)
        // An abort ends its parts in participants too, which can only say that they have ended.
        this.#afterAbort(tx, codeOf(error) === 'PACT_FINISHED' ? tx.reason : error)
      },
    )
  }

  #callWork(tx: Transaction): T | PromiseLike<T> {
    const { unlockedReads } = this.#engine
    const { isStartingWork } = unlockedReads
    unlockedReads.isStartingWork = true
    try {
      tx.checkActive()
      return tx.start(this.#work)
    } catch (error) {
      return rejected(error)
    } finally {
      unlockedReads.isStartingWork = isStartingWork
    }
  }

  #commit(tx: Transaction, result: T): void {
    this.#deadline?.check()
    const wait = tx.validate('commit')
    if (wait !== undefined) return void wait.then(() => this.#commit(tx, result))
    let saved
    try {
      saved = tx.commit()
    } catch (error) {
      this.#afterAbort(tx, withLabel(error, this.#label))
      return
    }
    this.#owner.gate?.leave(this)
    const succeed = (): void => {
      if (tx.parent === undefined) this.#engine.counts.commits++
      if (!this.#end()) return
      this.#trace?.end('committed')
      this.#owner.remove(this)
      this.#outcome.resolve(result)
    }
    if (saved === undefined) return succeed()
    this.#trace?.onDiskWait(saved)
    saved.then(succeed, (error: unknown) => {
      this.#engine.counts.aborts++
      if (tx.hasWrites) this.#fail(withLabel(error, this.#label))
      else this.#retry(readLostCommit())
    })
  }

  #afterAbort(tx: Transaction, error: unknown): void {
    this.#owner.gate?.leave(this)
    if (tx.isConflict) {
      this.#retry(tx.reason)
      return
    }
    // The error may tell of what was read, so it too waits until that is durable.
    const unsaved = tx.unsavedReads()
    if (unsaved === undefined) return this.#fail(error)
    this.#trace?.onDiskWait(unsaved)
    unsaved.then(
      () => this.#fail(error),
      () => this.#retry(readLostCommit()),
    )
  }

  #retry(conflict: unknown): void {
    if (this.#isOver) return
    if (this.#retriesLeft-- > 0) {
      this.#engine.counts.retries++
      this.#tryAfter(this.#owner.gate?.enter(this))
      return
    }
    if (codeOf(conflict) === 'PACT_TIMEOUT') return this.#fail(conflict)
    const message = 'The transaction met a conflict and has no retries left. It did not commit.'
    const error = new PactError('PACT_CONFLICT', message, { cause: conflict })
    this.#fail(withLabel(error, this.#label))
  }

  #fail(error: unknown): void {
    if (!this.#end()) return
    const reject = (): void => {
      this.#trace?.end('failed')
      this.#owner.remove(this)
      // A parent must learn of its child's failure in this very step.
      if (this.#owner.parent || !isTimeout(error)) this.#outcome.reject(error)
      else this.#outcome.resolve(rejectWithCallers(error))
    }
    // What the parent does next must not be undone with it.
    const undoing = this.#try?.undoing
    if (undoing === undefined) reject()
    else void undoing.then(reject)
  }

  #end(): boolean {
    if (this.#isOver) return false
    this.#isOver = true
    this.#deadline?.cancel()
    return true
  }
}

function nestedLabel(outer: string | undefined, own: string | undefined): string | undefined {
  return outer === undefined || own === undefined ? (outer ?? own) : `${outer} > ${own}`
}
