import { systemClock, type Cancel } from '../../base/clock.js'

const FIRST_DELAY = 20
const LONGEST_DELAY = 1000

/** The wait between two attempts to dial a peer. */
export class Backoff {
  /** Short enough for several attempts within the node's timeout. */
  readonly #longest: number
  #next = FIRST_DELAY
  #cancel: Cancel | undefined

  constructor(timeout: number) {
    this.#longest = Math.min(LONGEST_DELAY, timeout / 5)
  }

  get isWaiting(): boolean {
    return this.#cancel !== undefined
  }

  /** Waits twice as long as the last time, less some jitter, so that nodes fall out of step. */
  wait(then: () => void): void {
    const delay = Math.min(this.#next, this.#longest)
    this.#next = delay * 2
    this.#start(delay * (1 - Math.random() / 2), then)
  }

  waitLongest(then: () => void): void {
    this.#start(this.#longest, then)
  }

  /** Ends the wait without calling back, and makes the next one short again. */
  reset(): void {
    this.#cancel?.()
    this.#cancel = undefined
    this.#next = FIRST_DELAY
  }

  #start(delay: number, then: () => void): void {
    this.#cancel?.()
    this.#cancel = systemClock.after(delay, () => {
      this.#cancel = undefined
      then()
    })
  }
}
