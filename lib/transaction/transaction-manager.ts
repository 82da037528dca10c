import type { BeginOptions, TransactionOptions } from '../api/options.js'
import type { ManualTransaction, OpenTransaction } from '../api/transaction.js'
import { yieldTurn } from '../base/clock.js'
import { IndexedSet } from '../base/indexed-set.js'
import { ignore } from '../base/promises.js'
import { RunningCalls } from '../base/running-calls.js'
import { END_OF_KEYS, PARTICIPANT_LOCK_PREFIX } from '../codec/key-range.js'
import { keyForUsers, type Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { PactError } from '../errors.js'
import type { ParticipantEntry } from '../recovery/entry.js'
import type { ActiveTransaction, TransactionContext } from './context.js'
import { closedBeforeCommit, handedOn } from './failures.js'
import { ObjectHandle, type ObjectMethods } from './handle.js'
import type {
  AttemptSource,
  AttemptStart,
  LocalTransaction,
  ObjectAccess,
  TransactionHooks,
} from './local-transaction.js'
import { ManualHandle, type ManualScope, type StoreBranch } from './manual-handle.js'
import { PreparedTransactions } from './prepared-transactions.js'
import {
  RetryLoop,
  startSubtransaction,
  within,
  type AttemptWork,
  type CallOptions,
  type RetryScope,
  type SubtransactionPlan,
} from './retry-loop.js'
import { StartGate } from './start-gate.js'
import { Transaction } from './transaction.js'
import { performBulkWrite, WriteOrder, type BulkWrite } from './write-order.js'

/** The start of a plain `put` or `delete` on the store. */
const LONE_WRITE: AttemptStart = { failedAttempts: 0, isLoneWrite: true }
/** The start of a branch. `begin` knows a branch by the `id` that a coordinator passes. */
const BRANCH: AttemptStart = { failedAttempts: 0, isDistributed: true }

/** All that a federation node may do to start and end the transactions of its store. */
export interface LocalTransactions {
  /** Begins the local transaction of a distributed one, which reports to `hooks`. */
  beginLocal(
    hooks: TransactionHooks,
    parent: LocalTransaction | undefined,
    priority: number,
    start: AttemptStart,
  ): LocalTransaction
  /** Runs a retry loop over the attempts that `source` makes. The store's `close` waits for it. */
  runTopLevel<Tx, T>(
    source: AttemptSource<Tx>,
    work: AttemptWork<Tx, T>,
    options: TransactionOptions,
  ): Promise<T>
  /** Runs a retry loop as a subtask of `parent`, for a user's call on the parent's handle. */
  runSubtransaction<Tx, T>(
    parent: LocalTransaction,
    source: AttemptSource<Tx>,
    plan: SubtransactionPlan<Tx, T>,
  ): Promise<T>
  /**
   * Like `runSubtransaction`, for a procedure. It leaves out the checks that the calling node has
   * made already.
   */
  runProcedure<Tx, T>(
    parent: LocalTransaction,
    source: AttemptSource<Tx>,
    work: AttemptWork<Tx, T>,
  ): Promise<T>
  /** Gives users' `get`, `put` and the rest for one transaction, on this store or another. */
  handleOn<V, Stored>(tx: LocalTransaction, objects: ObjectAccess<Stored>): ObjectMethods<V>
  /** If a participant's branch is a pactdb transaction, takes its ending out of the user's hands. */
  adoptBranch(branch: unknown): StoreBranch | undefined
  /** Saves a prepare record under the transaction's id. If this rejects, abort the transaction. */
  prepare(tx: LocalTransaction, participant: ParticipantEntry): Promise<void>
  /** Ends the transactions that `prepare` has left in doubt. */
  readonly prepared: Pick<PreparedTransactions, 'decide'>
}

/** Starts a store's transactions, and waits for all of them when the store closes. */
export class TransactionManager
  implements LocalTransactions, ManualScope, AttemptSource<Transaction>
{
  readonly prepared: PreparedTransactions
  readonly writeOrder = new WriteOrder()
  readonly #context: TransactionContext
  readonly #gate: StartGate
  readonly #running: RunningCalls
  readonly #topLevel: RetryScope

  constructor(context: TransactionContext) {
    this.#context = context
    this.#gate = new StartGate(context.clock, context.pacer)
    this.#running = new RunningCalls(context.clock, new IndexedSet())
    this.#topLevel = { context, parent: undefined, gate: this.#gate, running: this.#running }
    this.prepared = new PreparedTransactions(context)
  }

  /** True if no call is running that `close` would wait for. */
  get isIdle(): boolean {
    return this.#running.isIdle
  }

  /** Runs `work` as a transaction, and again after each conflict. */
  run<T>(work: AttemptWork<Transaction, T>, options: TransactionOptions): Promise<T> {
    return RetryLoop.start(this.#topLevel, this, work, options)
  }

  /** Commits one version as a transaction of its own. */
  write(key: Key, version: Version): Promise<void> {
    const work = (tx: Transaction): Promise<void> => tx.objects.write(key, version)
    const after = this.writeOrder.admitLoneWrite(key)
    return RetryLoop.start(this.#topLevel, this, work, { after }, LONE_WRITE)
  }

  /** Commits a `putMany` or a `deleteRange` as a transaction of its own. */
  writeBulk(write: BulkWrite): Promise<number> {
    const work = (tx: Transaction): Promise<number> => performBulkWrite(tx, write)
    return this.writeOrder.run(write, (after) =>
      RetryLoop.start(this.#topLevel, this, work, { after }),
    )
  }

  /** Starts a transaction that its caller ends. */
  begin<V>(options: BeginOptions & { id?: string }): ManualTransaction<V> {
    const tx = this.newAttempt(undefined, options.id === undefined ? undefined : BRANCH)
    return new ManualHandle<V>(tx, this, options)
  }

  newAttempt(priority: number | undefined, start: AttemptStart | undefined): Transaction {
    return new Transaction(this.#context, undefined, priority, start)
  }

  beginLocal(
    hooks: TransactionHooks,
    parent: LocalTransaction | undefined,
    priority: number,
    start: AttemptStart,
  ): LocalTransaction {
    const localParent = parent && Transaction.from(parent)
    return new Transaction(this.#context, localParent, priority, start, hooks)
  }

  runTopLevel<Tx, T>(
    source: AttemptSource<Tx>,
    work: AttemptWork<Tx, T>,
    options: CallOptions,
  ): Promise<T> {
    return RetryLoop.start(this.#topLevel, source, work, options)
  }

  runSubtransaction<Tx, T>(
    parent: LocalTransaction,
    source: AttemptSource<Tx>,
    plan: SubtransactionPlan<Tx, T>,
  ): Promise<T> {
    return startSubtransaction(Transaction.from(parent), source, plan)
  }

  runProcedure<Tx, T>(
    parent: LocalTransaction,
    source: AttemptSource<Tx>,
    work: AttemptWork<Tx, T>,
  ): Promise<T> {
    return RetryLoop.start(within(Transaction.from(parent)), source, work, {})
  }

  handleOn<V, Stored>(tx: LocalTransaction, objects: ObjectAccess<Stored>): ObjectMethods<V> {
    return new ObjectHandle<V, Stored>(Transaction.from(tx), objects)
  }

  adoptBranch(branch: unknown): StoreBranch | undefined {
    return ManualHandle.adopt(branch)
  }

  prepare(tx: LocalTransaction, participant: ParticipantEntry): Promise<void> {
    const { prepared } = this
    return prepared.inOrder(tx.id, () => prepared.prepare(Transaction.from(tx), tx.id, participant))
  }

  /** The active top-level transactions and any `others`, oldest first. */
  listOpen(others: Iterable<ActiveTransaction> = []): OpenTransaction[] {
    const now = this.#context.clock.now()
    const active = [...this.#context.active, ...others].sort((a, b) => a.startedAt - b.startedAt)
    return active.map(({ publicId, label, startedAt, failedAttempts, isolation }) => {
      const open = { id: publicId, label, ageMs: now - startedAt, tries: failedAttempts + 1 }
      const wait = isolation.waitingFor()
      if (wait === undefined) return open
      return { ...open, waitingFor: { key: nameOfLock(wait.key), holder: wait.holder.publicId } }
    })
  }

  async track<T>(promise: Promise<T>, cancel: (reason: unknown) => void = ignore): Promise<T> {
    const call = { setIndex: -1, cancel }
    this.#running.add(call)
    try {
      return await promise
    } finally {
      this.#running.remove(call)
    }
  }

  /**
   * Resolves once each earlier `put` is saved, even if not awaited, unless it waits or fails, and
   * each earlier bulk write has settled.
   */
  async drain(): Promise<void> {
    const bulkWrites = this.writeOrder.drain()
    if (bulkWrites !== undefined) await bulkWrites
    const lastInLine = {}
    await this.#gate.enter(lastInLine)
    this.#gate.leave(lastInLine)
    await yieldTurn(this.#context.clock)
    await this.#context.queue?.drain().catch(ignore)
  }

  /**
   * Resolves once every running call has settled, and cancels those that take over `timeout` ms.
   * The caller must start no new ones. `Engine.close` explains `haltedBy`.
   */
  close(timeout: number, haltedBy?: PactError): Promise<void> {
    const reason = (code: 'PACT_CONFLICT' | 'PACT_IO'): PactError =>
      haltedBy === undefined ? closedBeforeCommit() : handedOn(code, haltedBy)
    // Transactions from `begin()` abort first, since a running call may be waiting for their locks.
    for (const tx of this.#context.active)
      if (tx.driver === 'caller' && !tx.isEnding) tx.abort(reason('PACT_CONFLICT'))
    return this.#running.drain(timeout, (overdue) => {
      for (const call of overdue) call.cancel(reason('PACT_IO'))
    })
  }
}

/**
 * The key that users are shown for a lock. Two kinds of lock have keys that no object has: the
 * turn to use a participant, shown as its name, and the turn to scan from a key, shown as that key.
 */
function nameOfLock(key: Key): string | Uint8Array {
  if (key.startsWith(PARTICIPANT_LOCK_PREFIX)) return key.slice(key.indexOf(' ') + 1)
  return keyForUsers(key.startsWith(END_OF_KEYS) ? key.slice(END_OF_KEYS.length) : key)
}
