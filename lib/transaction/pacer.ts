import { yieldTurn, type Clock } from '../base/clock.js'

const SLICE_MS = 10

/**
 * Work that awaits only the store never leaves the microtask queue. This tells it when to, so that
 * timers, signals and the commit queue are not starved.
 */
export class Pacer {
  readonly #clock: Clock
  #nextTurn: Promise<void> | undefined
  #sliceEnd = 0

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /** The event loop's next turn, once this one has gone on for a slice since it first asked. */
  pause(): Promise<void> | undefined {
    if (this.#nextTurn !== undefined)
      return this.#clock.now() < this.#sliceEnd ? undefined : this.#nextTurn
    this.#sliceEnd = this.#clock.now() + SLICE_MS
    this.#nextTurn = yieldTurn(this.#clock).then(() => (this.#nextTurn = undefined))
    return undefined
  }
}
