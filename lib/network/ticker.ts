const TICKS_PER_TIMEOUT = 20
const LONGEST_TICK = 250

/**
 * A node's sense of time. Waits are counted in ticks of one timer, so a node that was itself
 * stopped for a while does not blame its peers for the silence.
 */
export class Ticker {
  ticks = 0
  readonly timeout: number
  readonly interval: number
  readonly ticksPerTimeout: number

  constructor(timeout: number) {
    this.timeout = timeout
    this.interval = Math.max(1, Math.min(Math.floor(timeout / TICKS_PER_TIMEOUT), LONGEST_TICK))
    this.ticksPerTimeout = Math.ceil(timeout / this.interval)
  }
}
