import type { Clock } from '../../base/clock.js'
import { Pacer } from '../../engine/index.js'

/** Reading the clock for each entry would cost more than it is worth. */
const READS_PER_PACE = 256

/**
 * Each of Level's reads lets the event loop turn. Ours need not wait, but a loop of them must not
 * starve timers, or the very write that it polls for.
 */
export class ReadPacer {
  readonly #pacer: Pacer
  #reads = 0

  constructor(clock: Clock) {
    this.#pacer = new Pacer(clock)
  }

  /** The result of so many reads: now, or now and then in the next turn. */
  deliver<T>(result: T, reads = 1): T | Promise<T> {
    this.#reads += reads
    if (this.#reads < READS_PER_PACE) return result
    this.#reads = 0
    return this.#pacer.pause()?.then(() => result) ?? result
  }
}
