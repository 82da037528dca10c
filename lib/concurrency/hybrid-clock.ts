import type { Clock } from '../base/clock.js'

const TICKS_PER_MILLISECOND = 1000
/**
 * The latest time that is believed, in the year 2183. It leaves room to count on in whole numbers.
 */
const LATEST = 0.75 * 2 ** 53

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

  /**
   * Moves up to the wall clock, so that nodes which have not yet met roughly agree on which
   * transaction is older.
   */
  catchUp(): void {
    this.witness(Math.floor(this.#clock.date()) * TICKS_PER_MILLISECOND)
  }

  /**
   * Moves past another node's time. A clock that is far ahead counts too, or that node's
   * transactions would always be the youngest.
   */
  witness(time: number): void {
    this.#last = Math.max(this.#last, Math.min(time, LATEST))
  }
}
