import { Deferred } from '../../base/promises.js'
import type { PactError } from '../../errors.js'
import type { Transaction } from '../../engine/index.js'
import { LOST, type Reply, type Request } from '../messages/protocol.js'
import { DistributedTransaction } from './distributed-transaction.js'
import { HomeTransaction } from './home-transaction.js'
import { announceVictim } from './notices.js'

type Result = Reply<'operation'>

/** Holds a transaction's locks and tentative versions at a node that is not its home. */
export class RemoteBranch extends DistributedTransaction {
  /** Its home has been told to send its last writes as operations, and to ask for the vote again. */
  wasBlocked = false
  #nextSerial = 0
  /** Kept until its home has had them. */
  readonly #results = new Map<number, Promise<Result>>()
  /** Operations that have overtaken an earlier one. */
  readonly #early = new Map<number, () => void>()

  /** The child of a stand-in is a procedure. */
  override beginChild(priority?: number): Transaction {
    return HomeTransaction.begin(this.tree, this, priority)
  }

  /** Starts each operation once, after all that were sent before it. */
  inOrder(
    { serial, answered }: Request<'operation'>,
    start: () => Promise<Result>,
  ): Promise<Result> {
    for (const old of this.#results.keys()) {
      if (old >= answered) break
      this.#results.delete(old)
    }
    const known = this.#results.get(serial)
    if (known !== undefined) return known
    // It has been answered, and nobody is listening any more.
    if (serial < this.#nextSerial) return Promise.resolve(LOST)

    const result = new Deferred<Result>()
    this.#results.set(serial, result.promise)
    this.#early.set(serial, () => void start().then(result.resolve, result.reject))
    while (this.#startEarly(this.#nextSerial));
    return result.promise
  }

  /** The store's concurrency control has ended it, which its home cannot know. */
  override abort(reason: PactError, mayRetry?: boolean): void {
    if (this.state !== 'active') return
    super.abort(reason, mayRetry)
    if (this.isConflict) announceVictim(this.tree.context, this.home, this.tree.id, this.id)
  }

  /** Whatever waits for its turn now learns of the end. */
  protected afterEnd(): void {
    for (const serial of this.#early.keys()) this.#startEarly(serial)
    this.#results.clear()
  }

  #startEarly(serial: number): boolean {
    const start = this.#early.get(serial)
    if (start === undefined) return false
    this.#early.delete(serial)
    this.#nextSerial++
    start()
    return true
  }
}
