import type { Clock } from '../../base/clock.js'
import { Pacer } from '../../engine/index.js'

/** The clock is read only once in this many reads, because it costs more than a read does. */
const READS_PER_PACE = 256

/**
 * Lets the event loop turn now and then between reads. In LevelDB every read does that. Reads here
 * need not wait, but a loop of them must not starve timers, or a write that it is polling for.
 */
export class ReadPacer {
  readonly #pacer: Pacer
  #reads = 0

  constructor(clock: Clock) {
    this.#pacer = new Pacer(clock)
  }

  /** Counts `reads`, and returns their result: at once, or after a turn if one is due. */
  deliver<T>(result: T, reads = 1): T | Promise<T> {
    this.#reads += reads
    if (this.#reads < READS_PER_PACE) return result
    this.#reads = 0
    return this.#pacer.pause()?.then(() => result) ?? result
  }
}
