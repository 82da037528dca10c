import { yieldTurn, type Clock } from '../base/clock.js'

/** How long transactions may keep the event loop from turning. */
const SLICE_MS = 10

/**
 * Tells transactions when to let the event loop turn. Work that awaits only the store never leaves
 * the microtask queue, and would otherwise starve timers, signals and the commit queue.
 */
export class Pacer {
  readonly #clock: Clock
  #nextTurn: Promise<void> | undefined
  #sliceEnd = 0

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /**
   * Returns a promise of the event loop's next turn if the caller should wait for it. That is so
   * once `SLICE_MS` have passed since the first call in the current turn.
   */
  pause(): Promise<void> | undefined {
    if (this.#nextTurn !== undefined)
      return this.#clock.now() < this.#sliceEnd ? undefined : this.#nextTurn
    this.#sliceEnd = this.#clock.now() + SLICE_MS
    this.#nextTurn = yieldTurn(this.#clock).then(() => (this.#nextTurn = undefined))
    return undefined
  }
}
