import { checkId } from '../api/check-options.js'
import type { BeginOptions } from '../api/options.js'
import type { ManualTransaction } from '../api/transaction.js'
import { encodeKey } from '../codec/keys.js'
import type { ValidationPurpose } from '../concurrency/concurrency-control.js'
import { watchDeadline, type Deadline } from './deadline.js'
import { aborted, addAwaitingCallers, notItsToEnd, readLostCommit, withLabel } from './failures.js'
import { Handle } from './handle.js'
import type { LocalTransaction } from './local-transaction.js'
import { failWrite } from './missing-await.js'
import type { PreparedTransactions } from './prepared-transactions.js'
import { checkRoomToNest } from './retry-loop.js'
import { Trace } from './trace.js'
import { Transaction } from './transaction.js'

// A transaction from `begin()`. It has one attempt and no retry loop: the caller commits, prepares
// or aborts it.
//
// This is also how a store takes part in another store's distributed transaction. The coordinating
// node then adopts the handle. From there on the user may still read, write and abort through it,
// but only the node may commit or prepare it.

/** What a transaction from `begin()` needs of its store. */
export interface ManualScope {
  readonly prepared: Pick<PreparedTransactions, 'inOrder' | 'checkFree' | 'prepare'>
  /** Makes the store's `close` wait for `ending`, and call `cancel` if that takes too long. */
  track<T>(ending: Promise<T>, cancel: (reason: unknown) => void): Promise<T>
}

/** An adopted transaction, as the node that adopted it sees it. */
export interface StoreBranch extends Pick<ManualTransaction, 'commit' | 'prepare' | 'abort'> {
  readonly tx: LocalTransaction
  /** Gives the branch the priority and the label of the transaction that it works for. */
  join(root: LocalTransaction): void
  /** Call when the work that used the branch has returned. Resolves once its operations end. */
  finishOperations(): Promise<void>
}

/** The handle that `begin()` returns. `api/transaction.ts` describes each public method. */
export class ManualHandle<V> extends Handle<V> implements ManualTransaction<V> {
  readonly #tx: Transaction
  readonly #scope: ManualScope
  readonly #deadline: Deadline | undefined
  readonly #trace: Trace | undefined
  /** True once a commit or a prepare has rejected. */
  #hasFailed = false
  #isAdopted = false
  /** For a transaction from `nest()`: stops it from counting as its parent's running subtask. */
  #endSubtask: (() => void) | undefined

  constructor(tx: Transaction, scope: ManualScope, options: BeginOptions) {
    super(tx)
    this.#tx = tx
    this.#scope = scope
    tx.driver = 'caller'
    tx.label ??= options.label
    this.#trace = tx.parent ? undefined : Trace.start(tx.context, options.label)
    this.#trace?.onAttempt(tx)
    tx.onAbort = () => {
      this.#deadline?.cancel()
      this.#trace?.end('failed')
    }
    this.#deadline = watchDeadline(
      tx.context.clock,
      options,
      () => tx.isolation,
      (reason) => tx.fail(reason),
    )
  }

  /** Reserves `commit` and `prepare` for the caller, if `branch` is one of these handles. */
  static adopt(branch: unknown): StoreBranch | undefined {
    if (!(branch instanceof ManualHandle)) return undefined
    branch.#isAdopted = true
    return {
      tx: branch.#tx,
      join: (root) => branch.#tx.becomeBranchOf(root),
      finishOperations: () => Promise.resolve(branch.#tx.end('handed over')),
      commit: () => branch.#endWithCommit(),
      prepare: (id) => branch.#endWithVote(id),
      abort: () => branch.abort(),
    }
  }

  commit(): Promise<void> {
    return this.#refuseIfAdopted() ?? this.#endWithCommit()
  }

  prepare(id: string): Promise<'yes' | 'read-only'> {
    return this.#refuseIfAdopted() ?? this.#endWithVote(id)
  }

  async nest(): Promise<ManualTransaction<V>> {
    const parent = this.#tx
    // A child sees what its parent wrote before it, even if that is still waiting for a lock.
    await parent.backlog
    parent.checkUsable('write')
    checkRoomToNest(parent)
    const child = new Transaction(parent.context, parent)
    const nested = new ManualHandle<V>(child, this.#scope, {})
    child.onAbort = nested.#endSubtask = parent.subtasks.begin((reason) => child.fail(reason))
    return nested
  }

  /** An abort also stops a commit or a prepare that is still waiting for a lock. */
  abort(): Promise<void> {
    const tx = this.#tx
    tx.isEnding = true
    tx.fail(aborted('its caller chose to'))
    // An abort in the `catch` of a failed commit must not hide that failure behind its own.
    if (tx.state === 'aborted' || this.#hasFailed) return Promise.resolve()
    return Promise.reject(tx.finishedError())
  }

  [Symbol.dispose](): void {
    if (!this.#tx.isEnding) void this.abort()
  }

  [Symbol.asyncDispose](): Promise<void> {
    this[Symbol.dispose]()
    return Promise.resolve()
  }

  #refuseIfAdopted(): Promise<never> | undefined {
    if (!this.#isAdopted) return undefined
    return failWrite(this.#tx, notItsToEnd())
  }

  #endWithCommit(): Promise<void> {
    return this.#end(async (ready) => {
      await ready('commit')
      await this.#commit()
      this.#trace?.end('committed')
    })
  }

  #endWithVote(id: string): Promise<'yes' | 'read-only'> {
    return this.#end((ready) => {
      if (this.#tx.parent) throw new TypeError('Only a top-level transaction can be prepared')
      checkId(id)
      // An id is stored as UTF-8, within the same limits as a key.
      encodeKey(id, 'id')
      return this.#scope.prepared.inOrder(id, async () => {
        this.#scope.prepared.checkFree(id)
        await ready('vote')
        // Only a federation is sure to decide a branch that has written nothing.
        if (!this.#tx.mustPrepare(this.#isAdopted)) {
          await this.#commit()
          await this.#tx.context.queue?.syncReads()
          this.#trace?.end('committed')
          return 'read-only'
        }
        const saved = this.#scope.prepared.prepare(this.#tx, id)
        this.#trace?.onDiskWait(saved)
        await saved
        this.#trace?.end('prepared')
        return 'yes'
      })
    })
  }

  /**
   * Ends the transaction by way of `conclude`, and aborts it if that throws. `conclude` must await
   * `ready`, which resolves once the operations are done, and validation and the deadline are
   * passed.
   */
  #end<T>(
    conclude: (ready: (purpose: ValidationPurpose) => Promise<void>) => Promise<T>,
  ): Promise<T> {
    const tx = this.#tx
    if (tx.isEnding && !this.#isAdopted) return Promise.reject(tx.finishedError())
    const ending = tx.end(this.#isAdopted ? 'work returned' : 'caller asked')
    const ready = async (purpose: ValidationPurpose): Promise<void> => {
      await ending
      for (let wait = tx.validate(purpose); wait; wait = tx.validate(purpose)) await wait
      this.#deadline?.check()
      this.#deadline?.cancel()
      tx.checkActive()
    }
    const concluded = async (): Promise<T> => {
      try {
        return await conclude(ready)
      } catch (thrown) {
        const error = withLabel(thrown, tx.label)
        addAwaitingCallers(error)
        tx.fail(error)
        this.#hasFailed = true
        this.#trace?.end('failed')
        throw error
      }
    }
    return this.#scope.track(concluded(), (reason) => tx.fail(reason))
  }

  async #commit(): Promise<void> {
    const { counts } = this.#tx.context
    const saved = this.#tx.commit()
    if (this.#endSubtask !== undefined) {
      this.#endSubtask()
      return
    }
    if (saved !== undefined) this.#trace?.onDiskWait(saved)
    try {
      await saved
    } catch (error) {
      counts.aborts++
      throw this.#tx.hasWrites || this.#tx.forwarded ? error : readLostCommit()
    }
    counts.commits++
  }
}
