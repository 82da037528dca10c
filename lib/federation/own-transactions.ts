import type { TransactionOptions } from '../api/options.js'
import type { Cancel } from '../base/clock.js'
import { HighChurnSet } from '../base/high-churn-map.js'
import { ignore } from '../base/promises.js'
import { RunningCalls, type RunningCall } from '../base/running-calls.js'
import type { AttemptSource, AttemptStart } from '../engine/index.js'
import { Admission, Ticket } from './admission.js'
import { TopLevel, type Roles } from './commit/top-level.js'
import { nodeClosed } from './failures.js'
import type { HomeTransaction } from './tree/home-transaction.js'

/** The delay of a timer that exists only to keep the process alive while calls are running. */
const KEEP_ALIVE_MS = 365 * 24 * 3600 * 1000

/** Starts the transactions that a node coordinates, and waits for all of them when it closes. */
export class OwnTransactions {
  readonly #roles: Roles
  readonly #admission: Admission
  readonly #running: RunningCalls
  /** Cancels the timer that keeps the process alive while a caller waits. The ticker does not. */
  #cancelKeepAlive: Cancel | undefined

  constructor(roles: Roles) {
    const { engine, requests } = roles.context
    this.#roles = roles
    this.#running = new RunningCalls(engine.clock, new HighChurnSet())
    this.#admission = new Admission(engine.clock, requests)
  }

  /** How many calls of `run` have not settled. */
  get size(): number {
    return this.#running.size
  }

  /** Runs `work` as a top-level transaction, and again after each conflict. */
  run<T>(
    work: (tx: HomeTransaction) => T | PromiseLike<T>,
    options: TransactionOptions,
  ): Promise<T> {
    const { hybridClock, transactions } = this.#roles.context.engine
    hybridClock.catchUp()
    return transactions.runTopLevel(new Call(this, this.#roles, this.#admission), work, options)
  }

  /** Counts a call as running. */
  add(call: RunningCall): void {
    this.#cancelKeepAlive ??= this.#roles.context.engine.clock.after(KEEP_ALIVE_MS, ignore)
    this.#running.add(call)
  }

  /** Counts a call as settled. */
  remove(call: RunningCall): void {
    this.#running.remove(call)
    // The timer goes a turn later, or a lone caller would pay for a new one with each transaction.
    if (this.#running.isIdle) this.#roles.context.engine.clock.nextTurn(this.#letExitIfIdle)
  }

  /** Resolves once every call has settled, and cancels those that outlast the node's timeout. */
  close(): Promise<void> {
    const { ticker, requests } = this.#roles.context
    return this.#running.drain(ticker.timeout, (overdue) => {
      for (const call of overdue) call.cancel(nodeClosed())
      // A commit that cannot be cancelled stops waiting for its arbiter and its voters.
      this.#roles.proposer.giveUp()
      requests.close()
    })
  }

  readonly #letExitIfIdle = (): void => {
    if (!this.#running.isIdle) return
    this.#cancelKeepAlive?.()
    this.#cancelKeepAlive = undefined
  }
}

/** One call of a node's `transaction()`. It makes the attempts, and holds the admission ticket. */
class Call implements AttemptSource<HomeTransaction> {
  readonly #own: OwnTransactions
  readonly #roles: Roles
  readonly #admission: Admission
  readonly #ticket = new Ticket()

  constructor(own: OwnTransactions, roles: Roles, admission: Admission) {
    this.#own = own
    this.#roles = roles
    this.#admission = admission
  }

  onStart(call: RunningCall): void {
    this.#own.add(call)
  }

  admit(): Promise<void> | undefined {
    return this.#admission.enter(this.#ticket)
  }

  newAttempt(priority: number, start: AttemptStart | undefined): TopLevel {
    // A retry may take a new timestamp, which should not lag behind the wall clock.
    if (start !== undefined) this.#roles.context.engine.hybridClock.catchUp()
    const attempt = new TopLevel(this.#roles, priority, start)
    this.#ticket.transaction = attempt.root
    return attempt
  }

  onSettle(call: RunningCall): void {
    this.#admission.leave(this.#ticket)
    this.#own.remove(call)
  }
}
