import { HighChurnMap } from '../base/high-churn-map.js'
import { MAX_TRANSACTION_BYTES } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import type { Isolation } from '../concurrency/concurrency-control.js'
import { PactError } from '../errors.js'
import {
  readSetBytes,
  type MetadataRecord,
  type Outcome,
  type ParticipantEntry,
} from '../recovery/entry.js'
import { queueOf, type TransactionContext } from './context.js'
import { alreadyInDoubt, tooLarge } from './failures.js'
import { describePrepared, type Transaction } from './transaction.js'

// The participant's half of two-phase commit: the transactions of one store that have voted Yes.
//
// An id is free, then in doubt from the moment its prepare record is queued, and free again once
// its decision is saved.
//
// - A transaction in doubt keeps its locks, across restarts too, and only a decision releases them.
// - Calls for one id run one at a time, because a decision may overtake its prepare or be repeated.
// - `decide` answers `false` only if the id is certainly not in doubt on the disk.

/** Prepares transactions, holds their locks, and carries out their decisions. */
export class PreparedTransactions {
  readonly #context: TransactionContext
  /** The locks of each transaction that is in doubt or is being prepared, by id. */
  readonly #locks = new HighChurnMap<string, Isolation>()
  /** For each id with a call under way: resolves after the last such call. Never rejects. */
  readonly #lastCalls = new HighChurnMap<string, Promise<void>>()
  /** Ids whose last save may or may not have reached the disk. Only a reopen will tell. */
  readonly #unknown = new Map<string, PactError>()

  constructor(context: TransactionContext) {
    this.#context = context
    // A read-only store never hears a decision, so it takes no locks and shows only what committed.
    if (context.queue === undefined) return
    for (const { id, reads, intentions, participant } of context.durable.inDoubt.values()) {
      const owner = {
        priority: 0,
        origin: '',
        isPrepared: true,
        publicId: id,
        coordinator: participant?.coordinator,
        describe: () => describePrepared(id),
        abort: ignore,
      }
      this.#locks.set(id, context.control.restore(owner, reads, intentions.keys()))
    }
  }

  /** Runs `call` after every earlier call for the same id has settled. */
  inOrder<T>(id: string, call: () => Promise<T>): Promise<T> {
    const result = this.#lastCalls.get(id)?.then(call) ?? call()
    const onSettled = (error?: unknown): void => {
      if (this.#lastCalls.get(id) === ended) this.#lastCalls.delete(id)
      if (error instanceof PactError && error.code === 'PACT_OUTCOME_UNKNOWN')
        this.#unknown.set(id, error)
    }
    const ended = result.then(onSettled, onSettled)
    this.#lastCalls.set(id, ended)
    return result
  }

  /**
   * Throws if the id is in doubt. Call this within `inOrder` and before any wait for a lock,
   * because the decision that would free that lock may be queued behind the caller.
   */
  checkFree(id: string): void {
    if (this.#locks.has(id)) throw alreadyInDoubt(id)
  }

  /**
   * Saves the prepare record, and any `record` atomically with it. Call this within `inOrder`, and
   * abort the transaction if it rejects.
   */
  async prepare(
    tx: Transaction,
    id: string,
    participant?: ParticipantEntry,
    record?: MetadataRecord,
  ): Promise<void> {
    const queue = queueOf(this.#context)
    const reads = tx.isolation.reads()
    if (readSetBytes(reads) > MAX_TRANSACTION_BYTES) throw tooLarge('locked keys')
    tx.markPrepared(id)
    this.#locks.set(id, tx.isolation)

    const since = this.#context.clock.date()
    const prepared = { id, since, intentions: tx.versions.intentions, reads, participant }
    try {
      await queue.submit({ kind: 'prepare', prepared }, record)
    } catch (error) {
      this.#release(id, 'aborted')
      throw error
    }
  }

  /**
   * Resolves with `false` if the id is not in doubt. If this rejects, the id stays in doubt. A
   * `record` is saved atomically with the decision.
   */
  decide(id: string, outcome: Outcome, record?: MetadataRecord): Promise<boolean> {
    return this.inOrder(id, async () => {
      const queue = queueOf(this.#context)
      // `false` would let a coordinator forget a transaction that may yet turn up in doubt.
      const unknown = this.#unknown.get(id)
      if (unknown !== undefined) throw unknown
      const prepared = this.#context.durable.inDoubt.get(id)
      if (prepared === undefined) return false
      const saved = queue.submit({ kind: 'decide', prepared, outcome }, record)
      if (outcome === 'committed') this.#locks.get(id)?.publish?.(prepared.intentions)
      await saved
      this.#release(id, outcome)
      return true
    })
  }

  #release(id: string, outcome: Outcome): void {
    this.#locks.get(id)?.release()
    this.#locks.delete(id)
    this.#context.counts[outcome === 'committed' ? 'commits' : 'aborts']++
  }
}
