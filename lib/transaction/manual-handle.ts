import { checkId } from '../api/check-options.js'
import type { BeginOptions } from '../api/options.js'
import type { ManualTransaction } from '../api/transaction.js'
import { encodeKey } from '../codec/keys.js'
import type { ValidationPurpose } from '../concurrency/concurrency-control.js'
import { addAwaitingCallers } from './callers-stack.js'
import { watchDeadline, type Deadline } from './deadline.js'
import { aborted, notItsToEnd, readLostCommit, withLabel } from './failures.js'
import { checkRoomToNest, failWrite } from './handle-steps.js'
import { Handle } from './handle.js'
import type { PreparedTransactions } from './prepared-transactions.js'
import { Trace } from './trace.js'
import type { Transaction } from './transaction.js'

export interface ManualOwner {
  readonly prepared: PreparedTransactions
  /** Lets the store's `close` wait for the ending, or cancel it if it takes too long. */
  track<T>(ending: Promise<T>, cancel: (reason: unknown) => void): Promise<T>
}

/** The means to end a transaction that is a federation's branch. */
export interface EnlistedBranch extends Pick<ManualTransaction, 'commit' | 'prepare' | 'abort'> {
  readonly tx: Transaction
  /** The work that used it has returned. Resolves once its operations have ended. */
  windDown(): Promise<void>
}

/** A transaction from `begin()`: one try, which its caller ends. */
export class ManualHandle<V> extends Handle<V> implements ManualTransaction<V> {
  readonly #tx: Transaction
  readonly #owner: ManualOwner
  readonly #deadline: Deadline | undefined
  readonly #trace: Trace | undefined
  #hasFailed = false
  #isEntrusted = false
  #leaveParent: (() => void) | undefined

  constructor(tx: Transaction, owner: ManualOwner, options: BeginOptions) {
    super(tx)
    this.#tx = tx
    this.#owner = owner
    tx.driver = 'caller'
    tx.label ??= options.label
    this.#trace = tx.parent ? undefined : Trace.start(tx.engine, options.label)
    this.#trace?.onTry(tx)
    tx.onAbort = () => {
      this.#deadline?.cancel()
      this.#trace?.end('failed')
    }
    this.#deadline = watchDeadline(
      tx.engine.clock,
      options,
      () => tx.isolation,
      (reason) => tx.fail(reason),
    )
  }

  /** If a branch is a store's, a federation takes its ending out of its user's hands. */
  static enlist(branch: unknown): EnlistedBranch | undefined {
    if (!(branch instanceof ManualHandle)) return undefined
    branch.#isEntrusted = true
    return {
      tx: branch.#tx,
      windDown: () => Promise.resolve(branch.#tx.end('handed over')),
      commit: () => branch.#endWithCommit(),
      prepare: (id) => branch.#endWithVote(id),
      abort: () => branch.abort(),
    }
  }

  commit(): Promise<void> {
    return this.#refuseIfEntrusted() ?? this.#endWithCommit()
  }

  prepare(id: string): Promise<'yes' | 'read-only'> {
    return this.#refuseIfEntrusted() ?? this.#endWithVote(id)
  }

  async nest(): Promise<ManualTransaction<V>> {
    const parent = this.#tx
    // A child sees what its parent wrote before it, even if that is still waiting for a lock.
    await parent.backlog
    parent.checkUsable('write')
    checkRoomToNest(parent)
    const child = parent.beginChild()
    const nested = new ManualHandle<V>(child, this.#owner, {})
    child.onAbort = nested.#leaveParent = parent.parts.enter((reason) => child.fail(reason))
    return nested
  }

  /** It also stops a commit or a prepare that is still waiting for a lock. */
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

  #refuseIfEntrusted(): Promise<never> | undefined {
    if (!this.#isEntrusted) return undefined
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
      return this.#owner.prepared.inTurn(id, async () => {
        this.#owner.prepared.checkFree(id)
        await ready('vote')
        // Only a federation is sure to decide a branch that has written nothing.
        if (!this.#tx.mustPrepare(this.#isEntrusted)) {
          await this.#commit()
          await this.#tx.engine.queue?.syncReads()
          this.#trace?.end('committed')
          return 'read-only'
        }
        const saved = this.#owner.prepared.prepare(this.#tx, id)
        this.#trace?.onDiskWait(saved)
        await saved
        this.#trace?.end('prepared')
        return 'yes'
      })
    })
  }

  /** `ready` resolves once the transaction's operations are done, and it is valid and in time. */
  #end<T>(
    conclude: (ready: (purpose: ValidationPurpose) => Promise<void>) => Promise<T>,
  ): Promise<T> {
    const tx = this.#tx
    if (tx.isEnding && !this.#isEntrusted) return Promise.reject(tx.finishedError())
    const ending = tx.end(this.#isEntrusted ? 'work returned' : 'caller asked')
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
    return this.#owner.track(concluded(), (reason) => tx.fail(reason))
  }

  async #commit(): Promise<void> {
    const { counts } = this.#tx.engine
    const saved = this.#tx.commit()
    if (this.#leaveParent !== undefined) {
      this.#leaveParent()
      return
    }
    if (saved !== undefined) this.#trace?.onDiskWait(saved)
    try {
      await saved
    } catch (error) {
      counts.aborts++
      throw this.#tx.hasWrites ? error : readLostCommit()
    }
    counts.commits++
  }
}
