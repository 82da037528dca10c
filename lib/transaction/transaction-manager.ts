import type { BeginOptions, TransactionOptions } from '../api/options.js'
import type { ManualTransaction, OpenTransaction } from '../api/transaction.js'
import { yieldTurn } from '../base/clock.js'
import { IndexedSet } from '../base/indexed-set.js'
import { Deferred, ignore } from '../base/promises.js'
import { END_OF_KEYS, PARTICIPANT_LOCK_PREFIX } from '../codec/key-range.js'
import { keyForUsers, type Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import { PactError } from '../errors.js'
import type { TransactionContext } from './context.js'
import { ManualHandle, type ManualOwner } from './manual-handle.js'
import type { Part } from './parts.js'
import { PreparedTransactions } from './prepared-transactions.js'
import { RetryLoop, type RetryLoopOwner, type Work } from './retry-loop.js'
import { RunningCalls } from './running-calls.js'
import { StartGate } from './start-gate.js'
import { Transaction, type Start } from './transaction.js'

const LONE_WRITE: Start = { failedAttempts: 0, isLoneWrite: true }
/** A coordinator gives its own id to `begin`. */
const BRANCH: Start = { failedAttempts: 0, isDistributed: true }

/** Starts a store's transactions, and sees all of them out when it closes. */
export class TransactionManager implements RetryLoopOwner, ManualOwner {
  readonly parent = undefined
  readonly gate: StartGate
  readonly prepared: PreparedTransactions
  readonly context: TransactionContext
  readonly #running: RunningCalls

  constructor(engine: TransactionContext) {
    this.context = engine
    this.#running = new RunningCalls(engine.clock, new IndexedSet())
    this.gate = new StartGate(engine.clock, engine.pacer)
    this.prepared = new PreparedTransactions(engine)
  }

  get isIdle(): boolean {
    return this.#running.isIdle
  }

  run<T>(work: Work<T>, options: TransactionOptions): Promise<T> {
    return RetryLoop.start(this.context, this, work, options)
  }

  write(key: Key, version: Version): Promise<void> {
    return RetryLoop.start(this.context, this, (tx) => tx.write(key, version), {}, LONE_WRITE)
  }

  begin<V>(options: BeginOptions & { id?: string }): ManualTransaction<V> {
    const tx = this.newTry(undefined, options.id === undefined ? undefined : BRANCH)
    return new ManualHandle<V>(tx, this, options)
  }

  listOpen(): OpenTransaction[] {
    const now = this.context.clock.now()
    const active = [...this.context.active].sort((a, b) => a.startedAt - b.startedAt)
    return active.map(({ publicId, label, startedAt, failedAttempts: losses, isolation }) => {
      const open = { id: publicId, label, ageMs: now - startedAt, tries: losses + 1 }
      const wait = isolation.waitingFor()
      if (wait === undefined) return open
      return { ...open, waitingFor: { key: nameOfLock(wait.key), holder: wait.holder.publicId } }
    })
  }

  async track<T>(call: Promise<T>, cancel: (reason: unknown) => void = ignore): Promise<T> {
    const part = { setIndex: -1, cancel }
    this.add(part)
    try {
      return await call
    } finally {
      this.remove(part)
    }
  }

  /** Lets a `put` that was not awaited reach the log, unless it waits for a lock or fails. */
  async drain(): Promise<void> {
    const lastInLine = {}
    await this.gate.enter(lastInLine)
    this.gate.leave(lastInLine)
    await yieldTurn(this.context.clock)
    await this.context.queue?.drain().catch(ignore)
  }

  newTry(priority: number | undefined, start: Start | undefined): Transaction {
    return new Transaction(this.context, undefined, priority, start)
  }

  newOutcome<T>(): Deferred<T> {
    return new Deferred()
  }

  add(part: Part): void {
    this.#running.add(part)
  }

  remove(part: Part): void {
    this.#running.remove(part)
  }

  /** No new call may be started. Resolves once every call has settled. */
  close(patience: number): Promise<void> {
    const closed = (): PactError =>
      new PactError('PACT_CLOSED', 'The store was closed before the transaction could commit.')
    // These go first, since a running call may be waiting for their locks.
    for (const tx of this.context.active)
      if (tx.driver === 'caller' && !tx.isEnding) tx.abort(closed())
    return this.#running.drain(patience, (overdue) => {
      for (const part of overdue) part.cancel(closed())
    })
  }
}

/** Beside objects, a transaction can wait for its turn at a participant, or to scan from a key. */
function nameOfLock(key: Key): string | Uint8Array {
  if (key >= PARTICIPANT_LOCK_PREFIX) return key.slice(key.indexOf(' ') + 1)
  return keyForUsers(key >= END_OF_KEYS ? key.slice(END_OF_KEYS.length) : key)
}
