import type { TransactionOptions } from '../api/options.js'
import type { Cancel } from '../base/clock.js'
import { HighChurnSet } from '../base/high-churn-map.js'
import { Deferred, ignore } from '../base/promises.js'
import {
  RetryLoop,
  RunningCalls,
  type Entrant,
  type Part,
  type RetryLoopOwner,
  type Start,
  type StartGate,
  type Transaction,
  type Work,
} from '../engine/index.js'
import { Admission, Ticket } from './admission.js'
import { TopLevel, type Roles } from './commit/top-level.js'
import { nodeClosed } from './failures.js'

const A_YEAR = 365 * 24 * 3600 * 1000

/** Starts the transactions that a node coordinates, and sees all of them out when it closes. */
export class OwnTransactions {
  readonly #admission: Admission
  readonly #roles: Roles
  readonly #calls = new HighChurnSet<Part>()
  readonly #running: RunningCalls
  /** The node's ticker lets the process exit, which it must not while a caller waits. */
  #letExit: Cancel | undefined

  constructor(roles: Roles) {
    this.#roles = roles
    this.#running = new RunningCalls(roles.context.engine.clock, this.#calls)
    this.#admission = new Admission(roles.context.engine.clock, roles.context.requests)
  }

  get size(): number {
    return this.#calls.size
  }

  run<T>(work: Work<T>, options: TransactionOptions): Promise<T> {
    const { hybridClock, transactions } = this.#roles.context.engine
    hybridClock.catchUp()
    return RetryLoop.start(
      transactions.context,
      new Call(this, this.#admission, transactions.gate),
      work,
      options,
    )
  }

  newTry(priority: number, start: Start | undefined): TopLevel {
    if (start !== undefined) this.#roles.context.engine.hybridClock.catchUp()
    return new TopLevel(this.#roles, priority, start)
  }

  add(run: Part): void {
    const { clock, transactions } = this.#roles.context.engine
    this.#letExit ??= clock.after(A_YEAR, ignore)
    this.#running.add(run)
    transactions.add(run)
  }

  remove(run: Part): void {
    const { clock, transactions } = this.#roles.context.engine
    transactions.remove(run)
    this.#running.remove(run)
    // Not at once, or a lone caller would pay for a new timer with each transaction.
    if (this.#running.isIdle) clock.nextTurn(this.#letExitIfIdle)
  }

  /** No new one may be started. Resolves once each has settled. */
  close(): Promise<void> {
    const { ticker, requests } = this.#roles.context
    return this.#running.drain(ticker.timeout, (overdue) => {
      for (const run of overdue) run.cancel(nodeClosed())
      // Those that are past stopping wait no longer for an arbiter, or for their voters.
      this.#roles.proposer.giveUp()
      requests.close()
    })
  }

  readonly #letExitIfIdle = (): void => {
    if (!this.#running.isIdle) return
    this.#letExit?.()
    this.#letExit = undefined
  }
}

/** Owns the run of one `transaction()`, and has it admitted before it enters the store's gate. */
class Call implements RetryLoopOwner {
  readonly parent = undefined
  readonly gate = this
  readonly #own: OwnTransactions
  readonly #admission: Admission
  readonly #startGate: StartGate
  readonly #ticket = new Ticket()

  constructor(own: OwnTransactions, admission: Admission, startGate: StartGate) {
    this.#own = own
    this.#admission = admission
    this.#startGate = startGate
  }

  enter(run: Entrant): Promise<void> | undefined {
    const admitted = this.#admission.enter(this.#ticket)
    return admitted?.then(() => this.#startGate.enter(run)) ?? this.#startGate.enter(run)
  }

  leave(run: Entrant): void {
    this.#startGate.leave(run)
  }

  newTry(priority: number, start: Start | undefined): Transaction {
    return (this.#ticket.transaction = this.#own.newTry(priority, start))
  }

  newOutcome<T>(): Deferred<T> {
    return new Deferred()
  }

  add(run: Part): void {
    this.#own.add(run)
  }

  remove(run: Part): void {
    this.#admission.leave(this.#ticket)
    this.#own.remove(run)
  }
}
