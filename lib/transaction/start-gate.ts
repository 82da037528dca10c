import type { Clock } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import type { Pacer } from './pacer.js'

export interface Entrant {
  /** The turn for which it is making way, if that is all that it waits for. */
  readonly pause?: Promise<void> | undefined
}

/** A longer transaction than this no longer holds up the others. */
const MOST_PAUSES = 3

/**
 * Starts transactions one at a time: the next when the current one ends, or when it turns out to be
 * waiting for something. Work that awaits only the store ends within one drain of the microtask
 * queue, so short transactions of that kind never overlap or conflict, however hot their keys are.
 */
export class StartGate {
  readonly #clock: Clock
  readonly #pacer: Pacer
  #current: Entrant | undefined
  readonly #queue = new Deque<{ entrant: Entrant; start: () => void }>()
  #isWatching = false
  #isPaused = false
  #currentPauses = 0

  constructor(clock: Clock, pacer: Pacer) {
    this.#clock = clock
    this.#pacer = pacer
  }

  /**
   * `undefined` means now. A promise, and not a callback, lets the entrant start in its own async
   * context, so that one request's `AsyncLocalStorage` is never seen by another's work.
   */
  enter(entrant: Entrant): Promise<void> | undefined {
    if (this.#current === undefined && !this.#mustPause()) {
      this.#current = entrant
      return undefined
    }
    this.#watchForYield()
    return new Promise((start) => this.#queue.push({ entrant, start }))
  }

  leave(entrant: Entrant): void {
    if (this.#current === entrant) this.#startNext()
  }

  #startNext(): void {
    this.#current = undefined
    this.#currentPauses = 0
    if (this.#queue.length === 0 || this.#mustPause()) return
    const next = this.#queue.at(0)
    this.#queue.remove(next)
    this.#current = next.entrant
    next.start()
    if (this.#queue.length > 0) this.#watchForYield()
  }

  /** Between transactions is the place to let the event loop turn, since none then overlap. */
  #mustPause(): boolean {
    const pause = this.#isPaused ? undefined : this.#pacer.pause()
    if (pause !== undefined) {
      this.#isPaused = true
      void pause.then(() => {
        this.#isPaused = false
        this.#startNext()
      })
    }
    return this.#isPaused
  }

  /**
   * If the current one is still at it when the microtasks run out, it awaits a lock or the world.
   */
  #watchForYield(): void {
    if (this.#isWatching) return
    this.#isWatching = true
    this.#clock.afterMicrotasks(() => {
      this.#isWatching = false
      const pause = this.#current?.pause
      if (pause === undefined || this.#currentPauses++ === MOST_PAUSES) this.#startNext()
      else void pause.then(() => this.#watchForYield())
    })
  }
}
