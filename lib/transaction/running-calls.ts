import type { Clock } from '../base/clock.js'
import type { HighChurnSet } from '../base/high-churn-map.js'
import type { IndexedSet } from '../base/indexed-set.js'
import { Deferred } from '../base/promises.js'
import type { Part } from './parts.js'

/** The calls that have not settled, which their owner must see out before it closes. */
export class RunningCalls {
  readonly #clock: Clock
  readonly #calls: IndexedSet<Part> | HighChurnSet<Part>
  #idle: Deferred | undefined

  /** A call can stand in only one roster, so a second owner must keep it in a set. */
  constructor(clock: Clock, calls: IndexedSet<Part> | HighChurnSet<Part>) {
    this.#clock = clock
    this.#calls = calls
  }

  get isIdle(): boolean {
    return this.#calls.size === 0
  }

  add(call: Part): void {
    this.#calls.add(call)
  }

  remove(call: Part): void {
    this.#calls.delete(call)
    if (this.isIdle) this.#idle?.resolve()
  }

  /** Resolves once all have settled. Those that outlast `patience` are given to `stop`. */
  async drain(patience: number, stop: (overdue: Iterable<Part>) => void): Promise<void> {
    if (this.isIdle) return
    this.#idle = new Deferred()
    const cancelTimer = this.#clock.after(patience, () => stop(this.#calls))
    await this.#idle.promise
    cancelTimer()
  }
}
