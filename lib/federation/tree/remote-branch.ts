import { Deferred } from '../../base/promises.js'
import type { AttemptSource } from '../../engine/index.js'
import { LOST, type Reply, type Request } from '../messages/protocol.js'
import { DistributedTransaction } from './distributed-transaction.js'
import { HomeTransaction } from './home-transaction.js'
import { announceVictim } from './notices.js'

type Result = Reply<'operation'>

/**
 * Holds a transaction's locks and tentative versions at a node that is not its home. It is the far
 * end of the home's `Channel`: requests may be repeated or reordered on the way, and the branch
 * starts each operation once, in the order of their serial numbers.
 */
export class RemoteBranch extends DistributedTransaction implements AttemptSource<HomeTransaction> {
  /** A remote branch works only in this store. What its procedures do elsewhere is their own. */
  readonly hasExternalWrites = false
  readonly externalBacklog = undefined
  /** True once a write that came with a request for a vote has had to wait for a lock. */
  wasBlocked = false
  /** The serial number of the next operation to start. */
  #nextSerial = 0
  /** The results by serial number, each kept for a repeated request until the home has had it. */
  readonly #results = new Map<number, Promise<Result>>()
  /** The operations that have arrived and have not started, as an earlier one is still missing. */
  readonly #waiting = new Map<number, () => void>()

  /** Begins an attempt of a procedure that the transaction has called at this node. */
  newAttempt(priority: number): HomeTransaction {
    return HomeTransaction.beginChild(this, priority)
  }

  /** Calls `start` once for each serial number, after all lower numbers, and returns its result. */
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
    // This is a late copy of a request whose result the home has had, so nobody reads the reply.
    if (serial < this.#nextSerial) return Promise.resolve(LOST)

    const result = new Deferred<Result>()
    this.#results.set(serial, result.promise)
    this.#waiting.set(serial, () => void start().then(result.resolve, result.reject))
    while (this.#startWaiting(this.#nextSerial));
    return result.promise
  }

  /** Tells the home of a conflict that this store has settled, which the home cannot know of. */
  afterPreemption(): void {
    if (this.local.isConflict) announceVictim(this.tree.context, this.home, this.tree.id, this.id)
  }

  /** Starts the operations that are still waiting, so that each is answered with the end. */
  protected afterEnd(): void {
    for (const serial of this.#waiting.keys()) this.#startWaiting(serial)
    this.#results.clear()
  }

  /** Returns false if the operation has not arrived. */
  #startWaiting(serial: number): boolean {
    const start = this.#waiting.get(serial)
    if (start === undefined) return false
    this.#waiting.delete(serial)
    this.#nextSerial++
    start()
    return true
  }
}
