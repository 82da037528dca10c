import { transactionChannel } from '../api/channels.js'
import type { TransactionEvent } from '../api/diagnostics.js'
import type { TransactionContext } from './context.js'
import type { Transaction } from './transaction.js'

/** Measures one top-level transaction, over all of its tries, for `'pactdb:transaction'`. */
export class Trace {
  readonly #engine: TransactionContext
  readonly #label: string | undefined
  readonly #startedAt: number
  #try: Transaction | undefined
  #tries = 0
  /** The waits of the tries before the current one. */
  #lockWaitMs = 0
  #diskWaitMs = 0
  #hasEnded = false

  private constructor(engine: TransactionContext, label: string | undefined) {
    this.#engine = engine
    this.#label = label
    this.#startedAt = engine.clock.now()
  }

  /** There is no trace unless the channel has a subscriber. */
  static start(engine: TransactionContext, label: string | undefined): Trace | undefined {
    return transactionChannel.hasSubscribers ? new Trace(engine, label) : undefined
  }

  onTry(tx: Transaction): void {
    this.#lockWaitMs += this.#try?.isolation.lockWaitMs ?? 0
    this.#try = tx
    this.#tries++
  }

  /** Counts the time until `saved` settles. Call it before anything else waits for that. */
  onDiskWait(saved: Promise<void>): void {
    const { clock } = this.#engine
    const since = clock.now()
    const stop = (): void => void (this.#diskWaitMs += clock.now() - since)
    saved.then(stop, stop)
  }

  /** Only the first call counts. */
  end(outcome: TransactionEvent['outcome']): void {
    if (this.#hasEnded) return
    this.#hasEnded = true
    const event = {
      store: this.#engine.directory,
      label: this.#label,
      outcome,
      tries: this.#tries,
      durationMs: this.#engine.clock.now() - this.#startedAt,
      lockWaitMs: this.#lockWaitMs + (this.#try?.isolation.lockWaitMs ?? 0),
      diskWaitMs: this.#diskWaitMs,
    }
    // Subscribers are users' code, which must not run in the midst of the engine's.
    void Promise.resolve().then(() => transactionChannel.publish(event))
  }
}
