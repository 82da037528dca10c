import type { Clock } from '../base/clock.js'

/**
 * Starts transactions one at a time: the next when the current one ends, or when it turns out to be
 * waiting for something. Work that awaits only the store ends within one drain of the microtask
 * queue, so such transactions never overlap, and never conflict however hot their keys are.
 */
export class StartGate {
  readonly #clock: Clock
  #current: object | undefined
  #queue: { entrant: object; start: () => void }[] = []
  #head = 0
  #isWatching = false

  constructor(clock: Clock) {
    this.#clock = clock
  }

  /**
   * `undefined` means now. A promise, and not a callback, lets the entrant start in its own async
   * context, so that one request's `AsyncLocalStorage` is never seen by another's work.
   */
  enter(entrant: object): Promise<void> | undefined {
    if (this.#current === undefined) {
      this.#current = entrant
      return undefined
    }
    this.#watchForYield()
    return new Promise((start) => this.#queue.push({ entrant, start }))
  }

  leave(entrant: object): void {
    if (this.#current === entrant) this.#startNext()
  }

  #startNext(): void {
    const next = this.#queue.at(this.#head++)
    if (this.#head >= this.#queue.length / 2) {
      this.#queue = this.#queue.slice(this.#head)
      this.#head = 0
    }
    this.#current = next?.entrant
    next?.start()
  }

  /** If the current one is still at it when the microtasks run out, it awaits a lock or the world. */
  #watchForYield(): void {
    if (this.#isWatching) return
    this.#isWatching = true
    this.#clock.afterMicrotasks(() => {
      this.#isWatching = false
      this.#startNext()
      if (this.#queue.length > 0) this.#watchForYield()
    })
  }
}
