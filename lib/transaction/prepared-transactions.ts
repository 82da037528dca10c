import { HighChurnMap } from '../base/high-churn-map.js'
import { MAX_TRANSACTION_BYTES } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import type { Isolation } from '../concurrency/concurrency-control.js'
import { PactError, quote } from '../errors.js'
import { readSetBytes, type Outcome, type ParticipantEntry } from '../recovery/entry.js'
import { queueOf, type TransactionContext } from './context.js'
import { tooLarge } from './failures.js'
import { describePrepared, type Transaction } from './transaction.js'

/** The participant's half of two-phase commit: transactions that have voted Yes. */
export class PreparedTransactions {
  readonly #engine: TransactionContext
  /** The claims of each transaction that is in doubt, or is being prepared. */
  readonly #claims = new HighChurnMap<string, Isolation>()
  /** For each id, the end of the last call that is under way. It never rejects. */
  readonly #lastCalls = new HighChurnMap<string, Promise<void>>()
  /** Ids whose last save may or may not have reached the disk. Only a reopen will tell. */
  readonly #unknown = new Map<string, PactError>()

  constructor(engine: TransactionContext) {
    this.#engine = engine
    // A read-only store will never hear the decision, and shows what was committed without it.
    if (engine.queue === undefined) return
    for (const { id, reads, intentions, participant } of engine.durable.inDoubt.values()) {
      const contender = {
        priority: 0,
        origin: '',
        isPrepared: true,
        publicId: id,
        coordinator: participant?.coordinator,
        describe: () => describePrepared(id),
        abort: ignore,
      }
      this.#claims.set(id, engine.control.restore(contender, reads, intentions.keys()))
    }
  }

  /** Calls for one id run in order, since a decision may overtake its prepare, or be repeated. */
  inTurn<T>(id: string, call: () => Promise<T>): Promise<T> {
    const result = this.#lastCalls.get(id)?.then(call) ?? call()
    const leave = (error?: unknown): void => {
      if (this.#lastCalls.get(id) === ended) this.#lastCalls.delete(id)
      if (error instanceof PactError && error.code === 'PACT_OUTCOME_UNKNOWN')
        this.#unknown.set(id, error)
    }
    const ended = result.then(leave, leave)
    this.#lastCalls.set(id, ended)
    return result
  }

  /** In the id's turn, and before any wait: a decision that the wait needs may be next in line. */
  checkFree(id: string): void {
    if (!this.#claims.has(id)) return
    const message = `The id ${quote(id)} is already in doubt. Decide that one, or use another id.`
    throw new PactError('PACT_CONFLICT', message)
  }

  /** In the id's turn. The transaction is left to be aborted if this refuses it. */
  async prepare(tx: Transaction, id: string, participant?: ParticipantEntry): Promise<void> {
    const queue = queueOf(this.#engine)
    const reads = tx.isolation.reads()
    if (readSetBytes(reads) > MAX_TRANSACTION_BYTES) throw tooLarge('locked keys')
    tx.markPrepared(id)
    this.#claims.set(id, tx.isolation)

    const since = this.#engine.clock.date()
    const prepared = { id, since, intentions: tx.versions.intentions, reads, participant }
    try {
      await queue.submit({ kind: 'prepare', prepared })
    } catch (error) {
      this.#release(id, 'aborted')
      throw error
    }
  }

  /** Resolves with `false` if the id is not in doubt. After a failure it still is. */
  decide(id: string, outcome: Outcome): Promise<boolean> {
    return this.inTurn(id, async () => {
      const queue = queueOf(this.#engine)
      // `false` would let a coordinator forget a transaction that may yet turn up in doubt.
      const unknown = this.#unknown.get(id)
      if (unknown !== undefined) throw unknown
      const prepared = this.#engine.durable.inDoubt.get(id)
      if (prepared === undefined) return false
      const saved = queue.submit({ kind: 'decide', prepared, outcome })
      if (outcome === 'committed') this.#claims.get(id)?.publish?.(prepared.intentions)
      await saved
      this.#release(id, outcome)
      return true
    })
  }

  #release(id: string, outcome: Outcome): void {
    this.#claims.get(id)?.release()
    this.#claims.delete(id)
    this.#engine.counts[outcome === 'committed' ? 'commits' : 'aborts']++
  }
}
