import type { Clock } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import type { Pacer } from './pacer.js'

/** A transaction at the gate. The gate knows it by identity. */
export interface Entrant {
  /** Set while the entrant waits only for the event loop to turn, as a long transaction does. */
  readonly pause?: Promise<void> | undefined
}

/** A transaction that pauses more often than this stops holding up the others. */
const MAX_PAUSES = 3

/**
 * Starts transactions one at a time: the next when the current one ends, or when it turns out to be
 * waiting for something. Work that awaits only the store ends within one drain of the microtask
 * queue, so short transactions of that kind never overlap or conflict, however hot their keys are.
 */
export class StartGate {
  readonly #clock: Clock
  readonly #pacer: Pacer
  /** The entrant that has the gate to itself. */
  #current: Entrant | undefined
  readonly #queue = new Deque<{ entrant: Entrant; start: () => void }>()
  /** True while a check by `#watchForYield` is scheduled. */
  #isWatching = false
  /** True while the gate lets the event loop turn, and admits nobody. */
  #isPaused = false
  /** How often the gate has waited for a pause of the current entrant. */
  #currentPauses = 0

  constructor(clock: Clock, pacer: Pacer) {
    this.#clock = clock
    this.#pacer = pacer
  }

  /**
   * Returns `undefined` if the entrant may start now, and otherwise a promise. Unlike a callback, a
   * promise resumes the entrant in its own async context, so that one request's `AsyncLocalStorage`
   * is never seen by another's work.
   */
  enter(entrant: Entrant): Promise<void> | undefined {
    if (this.#current === undefined && !this.#mustPause()) {
      this.#current = entrant
      return undefined
    }
    this.#watchForYield()
    return new Promise((start) => this.#queue.push({ entrant, start }))
  }

  /** Lets the next entrant start, unless the gate has moved on from this one already. */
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

  /** Lets the event loop turn if that is due. Between transactions, doing so makes none overlap. */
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
   * Starts the next entrant if the current one is still running when the microtask queue is empty.
   * The current one must then be waiting for a lock or for I/O.
   */
  #watchForYield(): void {
    if (this.#isWatching) return
    this.#isWatching = true
    this.#clock.afterMicrotasks(() => {
      this.#isWatching = false
      const pause = this.#current?.pause
      if (pause === undefined || this.#currentPauses++ === MAX_PAUSES) this.#startNext()
      else void pause.then(() => this.#watchForYield())
    })
  }
}
