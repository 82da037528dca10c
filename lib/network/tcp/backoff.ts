import { backoffDelay, withJitter } from '../../base/backoff.js'
import { systemClock, type Cancel } from '../../base/clock.js'

const FIRST_DELAY = 20
const LONGEST_DELAY = 1000

/** The wait between two attempts to dial a peer. */
export class Backoff {
  /** Short enough for several attempts within the node's timeout. */
  readonly #longest: number
  #step = 0
  #cancel: Cancel | undefined

  constructor(timeout: number) {
    this.#longest = Math.min(LONGEST_DELAY, timeout / 5)
  }

  get isWaiting(): boolean {
    return this.#cancel !== undefined
  }

  /** Waits twice as long as the last time, less some jitter, so that nodes fall out of step. */
  wait(then: () => void): void {
    const delay = backoffDelay(this.#step++, FIRST_DELAY, this.#longest)
    this.#start(withJitter(delay, systemClock), then)
  }

  waitLongest(then: () => void): void {
    this.#start(this.#longest, then)
  }

  /** Ends the wait without calling back, and makes the next one short again. */
  reset(): void {
    this.#cancel?.()
    this.#cancel = undefined
    this.#step = 0
  }

  #start(delay: number, then: () => void): void {
    this.#cancel?.()
    this.#cancel = systemClock.after(delay, () => {
      this.#cancel = undefined
      then()
    })
  }
}
