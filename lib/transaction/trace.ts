import { transactionChannel } from '../api/channels.js'
import type { TransactionEvent } from '../api/diagnostics.js'
import type { TransactionContext } from './context.js'
import type { Transaction } from './transaction.js'

/**
 * Measures a top-level transaction, over all its attempts, for the `'pactdb:transaction'` channel.
 */
export class Trace {
  readonly #context: TransactionContext
  readonly #label: string | undefined
  readonly #startedAt: number
  #attempt: Transaction | undefined
  #attempts = 0
  /** The time that the attempts before the current one waited for locks. */
  #lockWaitMs = 0
  #diskWaitMs = 0
  #hasEnded = false

  private constructor(context: TransactionContext, label: string | undefined) {
    this.#context = context
    this.#label = label
    this.#startedAt = context.clock.now()
  }

  /** Returns `undefined` unless the channel has a subscriber, so that tracing is otherwise free. */
  static start(context: TransactionContext, label: string | undefined): Trace | undefined {
    return transactionChannel.hasSubscribers ? new Trace(context, label) : undefined
  }

  /** Call as each attempt begins. */
  onAttempt(tx: Transaction): void {
    this.#lockWaitMs += this.#attempt?.isolation.lockWaitMs ?? 0
    this.#attempt = tx
    this.#attempts++
  }

  /** Counts the time until `saved` settles. Call it before anything else waits for that. */
  onDiskWait(saved: Promise<void>): void {
    const { clock } = this.#context
    // A forwarded commit may spend part of this time waiting for locks at the owner.
    const elapsed = (): number => clock.now() - (this.#attempt?.isolation.lockWaitMs ?? 0)
    const since = elapsed()
    const stop = (): void => void (this.#diskWaitMs += Math.max(elapsed() - since, 0))
    saved.then(stop, stop)
  }

  /** Publishes the event. Only the first call counts. */
  end(outcome: TransactionEvent['outcome']): void {
    if (this.#hasEnded) return
    this.#hasEnded = true
    const event = {
      store: this.#context.directory,
      label: this.#label,
      outcome,
      tries: this.#attempts,
      durationMs: this.#context.clock.now() - this.#startedAt,
      lockWaitMs: this.#lockWaitMs + (this.#attempt?.isolation.lockWaitMs ?? 0),
      diskWaitMs: this.#diskWaitMs,
    }
    // Subscribers are users' code, which must not run inside ours.
    void Promise.resolve().then(() => transactionChannel.publish(event))
  }
}
