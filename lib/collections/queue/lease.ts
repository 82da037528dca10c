import type { Cancel, Clock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { PactError } from '../../errors.js'

/** What a lease needs of its worker. */
export interface LeaseTerms {
  readonly clock: Clock
  /** In milliseconds. */
  readonly length: number
  /** When the claim was made, on the monotonic clock. */
  readonly since: number
  /** Saves a later end, and resolves with `false` if the job is no longer this run's. */
  renew(): Promise<boolean>
  /** Resolves once a renewal that has failed may be tried again. */
  pauseAfter(error: unknown): Promise<void>
  onLost(): void
}

/**
 * A worker's hold on one running job. It is renewed after a third of its length, until it is
 * released or lost, and both are final.
 *
 * The holder measures the lease on the monotonic clock, from before the saved end was computed. So
 * it gives up no later than others may take the job, even if it cannot reach the store.
 */
export class Lease {
  readonly #terms: LeaseTerms
  readonly #controller = new AbortController()
  #state: 'held' | 'released' | 'lost' = 'held'
  #endsAt = 0
  #cancelTimer: Cancel = ignore

  constructor(terms: LeaseTerms) {
    this.#terms = terms
    this.#holdFrom(terms.since)
  }

  /** A signal that fires when the lease is lost. It is slow to make, so it is made only if it is read. */
  get context(): { readonly signal: AbortSignal } {
    const controller = this.#controller
    return {
      get signal() {
        return controller.signal
      },
    }
  }

  /** Stops renewing, because the handler has ended. Returns `false` if its result must be ignored. */
  release(): boolean {
    this.loseIfOver()
    if (this.#state === 'lost') return false
    this.#state = 'released'
    this.#cancelTimer()
    return true
  }

  /** Fires the signal, unless the handler has ended. */
  lose(reason: PactError): void {
    if (!this.isHeld()) return
    this.#state = 'lost'
    this.#cancelTimer()
    this.#terms.onLost()
    this.#controller.abort(reason)
  }

  /** True while the handler runs, and the job is this run's. */
  isHeld(): boolean {
    return this.#state === 'held'
  }

  /** After a stall of the event loop, the lease can be over before its timer has fired. */
  loseIfOver(): void {
    if (this.#terms.clock.now() >= this.#endsAt) this.lose(ranOut())
  }

  #holdFrom(since: number): void {
    const { length } = this.#terms
    this.#endsAt = since + length
    this.#setTimer(since + length / 3, () => void this.#renew())
  }

  async #renew(): Promise<void> {
    const terms = this.#terms
    this.#setTimer(this.#endsAt, () => this.lose(ranOut()))
    this.loseIfOver()
    while (this.isHeld()) {
      const since = terms.clock.now()
      try {
        if (!(await terms.renew())) this.lose(takenAway())
        else if (this.isHeld()) this.#holdFrom(since)
        return
      } catch (error) {
        await terms.pauseAfter(error)
      }
    }
  }

  #setTimer(time: number, callback: () => void): void {
    const { clock } = this.#terms
    this.#cancelTimer()
    this.#cancelTimer = clock.after(Math.max(time - clock.now(), 0), callback)
  }
}

function ranOut(): PactError {
  const message =
    "The job's lease ran out before it could be renewed, so this run's result is ignored. " +
    'If the process stalls for that long, give the queue a longer lease.'
  return new PactError('PACT_TIMEOUT', message)
}

/** The reason of the signal of a run whose job is no longer its own. */
export function takenAway(): PactError {
  const message =
    "The job was cancelled, or another worker has taken it, so this run's result is ignored. " +
    'Stop working on it.'
  return new PactError('PACT_ABORTED', message)
}
