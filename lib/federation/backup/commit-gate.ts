import type { InDoubtTable } from '../commit/in-doubt-table.js'
import type { Request } from '../messages/protocol.js'
import { mayPrepare, type DistributedTransaction } from '../tree/distributed-transaction.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { Hold } from './hold.js'

/** Where a backup can hold back the start of distributed commits that write. Others never wait. */
export class CommitGate {
  readonly #trees: TransactionTrees
  readonly #doubts: InDoubtTable
  /** Those that this node coordinates, from the request for votes to their end. */
  readonly #own = new Set<string>()
  #hold: Hold | undefined

  constructor(trees: TransactionTrees, doubts: InDoubtTable) {
    this.#trees = trees
    this.#doubts = doubts
  }

  get underWay(): string[] {
    return [...this.#own, ...this.#doubts.all.keys()]
  }

  readonly isUnderWay = (family: string): boolean =>
    this.#own.has(family) || this.#doubts.all.has(family)

  /** At the coordinator. `leave` must follow, however the transaction ends. */
  enter(
    root: DistributedTransaction,
    collectVotes: () => Promise<void> | undefined,
  ): Promise<void> | undefined {
    if (root.state !== 'active' || !root.hasWrites || !isDistributed(root)) return collectVotes()
    const start = (): Promise<void> | undefined => {
      this.#own.add(root.id)
      return collectVotes()
    }
    return this.#hold === undefined ? start() : this.#hold.defer(root.id, start)
  }

  leave(family: string, saved: Promise<void> | undefined): void {
    if (!this.#own.has(family)) return
    const end = (): void => void this.#own.delete(family)
    if (saved === undefined) end()
    else saved.then(end, end)
  }

  /** At a voter. */
  vote<T>(
    { family: id, mayWrite }: Request<'canCommit'>,
    canCommit: () => T | Promise<T>,
  ): T | Promise<T> {
    if (this.#hold === undefined) return canCommit()
    const family = this.#trees.active.get(id)
    return family !== undefined && mayPrepare(family, mayWrite)
      ? this.#hold.defer(id, canCommit)
      : canCommit()
  }

  /** One at a time. */
  hold(): Hold {
    return (this.#hold = new Hold(this.underWay, this.isUnderWay))
  }

  release(hold: Hold | undefined): void {
    if (hold !== this.#hold) return
    this.#hold = undefined
    hold?.letAllThrough()
  }
}

function isDistributed({ visits, tree: family }: DistributedTransaction): boolean {
  return visits.size > 0 || family.enlistments.size > 0
}
