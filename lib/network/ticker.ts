import type { Lifetime } from '../base/expiring-map.js'

const TICKS_PER_TIMEOUT = 20
const LONGEST_TICK_MS = 250

/**
 * A node's logical clock. Waits are counted in ticks of one timer, not in elapsed time, so a node
 * that was itself stopped for a while does not blame its peers for the silence.
 */
export class Ticker {
  /** The number of ticks so far. The owner of the timer adds one every `interval`. */
  ticks = 0
  /** Milliseconds of silence after which a peer counts as unreachable. */
  readonly timeout: number
  /** Milliseconds between two ticks. */
  readonly interval: number
  readonly ticksPerTimeout: number

  constructor(timeout: number) {
    this.timeout = timeout
    this.interval = Math.max(1, Math.min(Math.floor(timeout / TICKS_PER_TIMEOUT), LONGEST_TICK_MS))
    this.ticksPerTimeout = Math.ceil(timeout / this.interval)
  }

  /** Returns a lifetime of so many timeouts, for an `ExpiringMap` that ages by this clock. */
  timeouts(count: number): Lifetime {
    return { length: count * this.ticksPerTimeout, now: () => this.ticks }
  }
}
