import type { Clock } from './clock.js'
import type { HighChurnSet } from './high-churn-map.js'
import type { Indexed, IndexedSet } from './indexed-set.js'
import { Deferred } from './promises.js'

/** A call that has not settled, and that can be told to fail. */
export interface RunningCall extends Indexed {
  cancel(reason: unknown): void
}

/** The calls that a store or a node must wait for before it closes. */
export class RunningCalls {
  readonly #clock: Clock
  readonly #calls: IndexedSet<RunningCall> | HighChurnSet<RunningCall>
  #idle: Deferred | undefined

  /** A call can be in only one `IndexedSet`, so a second tracker must use a `HighChurnSet`. */
  constructor(clock: Clock, calls: IndexedSet<RunningCall> | HighChurnSet<RunningCall>) {
    this.#clock = clock
    this.#calls = calls
  }

  get size(): number {
    return this.#calls.size
  }

  get isIdle(): boolean {
    return this.#calls.size === 0
  }

  add(call: RunningCall): void {
    this.#calls.add(call)
  }

  remove(call: RunningCall): void {
    this.#calls.delete(call)
    if (this.isIdle) this.#idle?.resolve()
  }

  /** Resolves once every call has settled. Calls still running after `timeout` ms go to `stop`. */
  async drain(timeout: number, stop: (overdue: Iterable<RunningCall>) => void): Promise<void> {
    if (this.isIdle) return
    this.#idle = new Deferred()
    const cancelTimer = this.#clock.after(timeout, () => stop(this.#calls))
    await this.#idle.promise
    cancelTimer()
  }
}
