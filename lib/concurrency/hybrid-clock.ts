import type { Clock } from '../base/clock.js'

const TICKS_PER_MILLISECOND = 1000
/** In milliseconds. A peer whose clock is further ahead does not drag this one along. */
const MOST_SKEW = 3_600_000

/**
 * A hybrid logical clock, for priorities and timestamps. It never goes back, and is ahead of every
 * time that it has witnessed. Nothing is unsafe if two nodes' clocks disagree.
 */
export class HybridClock {
  readonly #clock: Clock
  #last = 0

  constructor(clock: Clock) {
    this.#clock = clock
  }

  get last(): number {
    return this.#last
  }

  next(): number {
    return ++this.#last
  }

  /** So that nodes roughly agree on which transaction is older, though they have not yet met. */
  catchUp(): void {
    this.#last = Math.max(this.#last, this.#timeIn(0))
  }

  witness(time: number): void {
    if (time > this.#last)
      this.#last = Math.max(this.#last, Math.min(time, this.#timeIn(MOST_SKEW)))
  }

  #timeIn(milliseconds: number): number {
    return Math.floor(this.#clock.date() + milliseconds) * TICKS_PER_MILLISECOND
  }
}
