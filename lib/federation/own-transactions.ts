import type { TransactionOptions } from '../api/options.js'
import type { Cancel } from '../base/clock.js'
import { Deferred, ignore } from '../base/promises.js'
import type { Part } from '../transaction/parts.js'
import { Run, type RunOwner, type Work } from '../transaction/run.js'
import { RunningCalls } from '../transaction/running-calls.js'
import type { StartGate } from '../transaction/start-gate.js'
import type { Start, Transaction } from '../transaction/transaction.js'
import { TopLevel, type Roles } from './commit/top-level.js'
import { nodeClosed } from './failures.js'

const A_YEAR = 365 * 24 * 3600 * 1000

/** Starts the transactions that a node coordinates, and sees all of them out when it closes. */
export class OwnTransactions implements RunOwner {
  readonly parent = undefined
  readonly gate: StartGate
  readonly #roles: Roles
  readonly #running: RunningCalls
  /** The node's pulse lets the process exit, which it must not while a caller waits. */
  #letExit: Cancel = ignore

  constructor(roles: Roles) {
    this.#roles = roles
    this.#running = new RunningCalls(roles.site.engine.clock, new Set())
    this.gate = roles.site.transactions.gate
  }

  run<T>(work: Work<T>, options: TransactionOptions): Promise<T> {
    const { engine } = this.#roles.site
    engine.hybridClock.catchUp()
    return Run.start(engine, this, work, options)
  }

  newTry(priority: number, start: Start | undefined): Transaction {
    if (start !== undefined) this.#roles.site.engine.hybridClock.catchUp()
    return new TopLevel(this.#roles, priority, start)
  }

  newOutcome<T>(): Deferred<T> {
    return new Deferred()
  }

  add(run: Part): void {
    const { engine, transactions } = this.#roles.site
    if (this.#running.isIdle) this.#letExit = engine.clock.after(A_YEAR, ignore)
    this.#running.add(run)
    transactions.add(run)
  }

  remove(run: Part): void {
    this.#roles.site.transactions.remove(run)
    this.#running.remove(run)
    if (this.#running.isIdle) this.#letExit()
  }

  /** No new one may be started. Resolves once each has settled. */
  close(): Promise<void> {
    const { pulse, requests } = this.#roles.site
    return this.#running.seeOut(pulse.timeout, (overdue) => {
      for (const run of overdue) run.cancel(nodeClosed())
      // Those that are past stopping wait no longer for an arbiter, or for their voters.
      this.#roles.arbitration.giveUp()
      requests.close()
    })
  }
}
