import {
  isLocalTransaction,
  retryKeyOf,
  type LocalTransaction,
  type LockOwner,
} from '../../engine/index.js'
import { gaveWay } from '../failures.js'
import { DistributedTransaction } from '../tree/distributed-transaction.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { isYounger, rankOf } from './rank.js'

const TICKS_BEFORE_GIVING_WAY = 2
const MOST_TIMES_GIVING_WAY = 3

/**
 * No probe can follow a wait inside a participant that is no store. So if two trees that both
 * use one have stood in each other's way here for a while, a deadlock is assumed: the younger gives
 * way.
 */
export class HiddenWaits {
  readonly #trees: TransactionTrees
  readonly #gaveWayTo = new WeakMap<LocalTransaction, Map<string, number>>()
  #ages = new Map<object, number>()

  constructor(trees: TransactionTrees) {
    this.#trees = trees
  }

  tick(): void {
    const before = this.#ages
    this.#ages = new Map()
    for (const { id } of [...this.#trees.enlisted]) {
      const a = enlistedRootOf(this.#trees.member(id)?.local)
      for (const { wait, awaited } of a?.waitEdges() ?? []) {
        const b = enlistedRootOf(awaited)
        if (a?.state !== 'active' || b === undefined || a === b) continue
        const age = (before.get(wait) ?? -1) + 1
        this.#ages.set(wait, age)
        if (age < TICKS_BEFORE_GIVING_WAY) continue
        if (!isYounger(rankOf(a), rankOf(b))) b.abort(gaveWay())
        else if (this.#mayGiveWay(a, b)) a.abort(gaveWay())
      }
    }
  }

  /** If that has not helped, there is no deadlock, and the wait must get to its `lockTimeout`. */
  #mayGiveWay(waiter: LocalTransaction, holder: LocalTransaction): boolean {
    const counts = this.#gaveWayTo.get(holder) ?? new Map<string, number>()
    const key = retryKeyOf(waiter)
    const count = (counts.get(key) ?? 0) + 1
    this.#gaveWayTo.set(holder, counts.set(key, count))
    return count <= MOST_TIMES_GIVING_WAY
  }
}

function enlistedRootOf(contender: LockOwner | undefined): LocalTransaction | undefined {
  const member = isLocalTransaction(contender) ? DistributedTransaction.of(contender) : undefined
  if (member?.state !== 'active') return undefined
  const enlistments = [...member.tree.enlistments.values()]
  return enlistments.some(({ inStore }) => inStore === undefined) ? member.root.local : undefined
}
