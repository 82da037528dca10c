import { checkId } from '../api/check-options.js'
import type { BeginOptions } from '../api/options.js'
import type { ManualTransaction } from '../api/transaction.js'
import type { Cancel } from '../base/clock.js'
import { encodeKey } from '../codec/keys.js'
import { watchDeadline } from './deadline.js'
import { aborted, finished, readLostCommit } from './failures.js'
import { Handle } from './handle.js'
import type { PreparedTransactions } from './prepared-transactions.js'
import type { Transaction } from './transaction.js'

export interface ManualOwner {
  readonly prepared: PreparedTransactions
  /** Lets the store's `close` wait for the ending, or cancel it if it takes too long. */
  track<T>(ending: Promise<T>, cancel: (reason: unknown) => void): Promise<T>
}

/** A transaction from `begin()`: one try, which its caller ends. */
export class ManualHandle<V> extends Handle<V> implements ManualTransaction<V> {
  readonly #tx: Transaction
  readonly #owner: ManualOwner
  readonly #cancelDeadline: Cancel | undefined
  #hasFailed = false

  constructor(tx: Transaction, owner: ManualOwner, options: BeginOptions) {
    super(tx)
    this.#tx = tx
    this.#owner = owner
    this.#cancelDeadline = watchDeadline(tx.engine.clock, options, (reason) => tx.fail(reason))
    tx.onAbort = this.#cancelDeadline
  }

  commit(): Promise<void> {
    return this.#end(() => this.#commit())
  }

  prepare(id: string): Promise<'yes' | 'read-only'> {
    return this.#end(async () => {
      checkId(id)
      // An id is stored as UTF-8, within the same limits as a key.
      encodeKey(id, 'id')
      if (this.#tx.hasWrites) {
        await this.#owner.prepared.prepare(this.#tx, id)
        return 'yes'
      }
      await this.#commit()
      return 'read-only'
    })
  }

  abort(): Promise<void> {
    const tx = this.#tx
    // An abort in the `catch` of a failed commit must not hide that failure behind its own.
    const isHarmless = !tx.isEnding || tx.state === 'aborted' || this.#hasFailed
    if (!isHarmless) return Promise.reject(finished())
    this[Symbol.dispose]()
    return Promise.resolve()
  }

  [Symbol.dispose](): void {
    if (this.#tx.isEnding) return
    this.#tx.isEnding = true
    this.#tx.fail(aborted('its caller chose to'))
  }

  [Symbol.asyncDispose](): Promise<void> {
    this[Symbol.dispose]()
    return Promise.resolve()
  }

  #end<T>(conclude: () => Promise<T>): Promise<T> {
    const tx = this.#tx
    if (tx.isEnding) return Promise.reject(finished())
    tx.end()
    return this.#owner.track(this.#concludeAfterBacklog(conclude), (reason) => tx.fail(reason))
  }

  async #concludeAfterBacklog<T>(conclude: () => Promise<T>): Promise<T> {
    const tx = this.#tx
    try {
      while (tx.backlog !== undefined) await tx.backlog
      tx.checkActive()
      this.#cancelDeadline?.()
      return await conclude()
    } catch (error) {
      tx.fail(error)
      this.#hasFailed = true
      throw error
    }
  }

  async #commit(): Promise<void> {
    const { counts } = this.#tx.engine
    const saved = this.#tx.commit()
    try {
      await saved
    } catch (error) {
      counts.aborts++
      throw this.#tx.hasWrites ? error : readLostCommit()
    }
    counts.commits++
  }
}
