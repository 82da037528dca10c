import {
  isLocalTransaction,
  retryKeyOf,
  type LocalTransaction,
  type LockOwner,
} from '../../engine/index.js'
import { gaveWay } from '../failures.js'
import type { Probe } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { DistributedTransaction } from '../tree/distributed-transaction.js'
import { announceVictim } from '../tree/notices.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { isYounger, rankOf } from './waits-for.js'

// Deadlocks that pass through a participant which is not a store, such as PostgreSQL. No probe can
// see the waits inside such a participant. So this file has two rules that assume a deadlock from
// what can be seen, and abort the younger transaction. A wrong guess costs only a retry.

const TICKS_BEFORE_GIVING_WAY = 2
const MAX_TIMES_GIVING_WAY = 3

/**
 * The first rule: if two transactions both use such a participant, and one has waited for the other
 * in this node's store for a while, a deadlock is assumed.
 */
export class HiddenWaits {
  readonly #trees: TransactionTrees
  readonly #gaveWayTo = new WeakMap<LocalTransaction, Map<string, number>>()
  /** For each such wait, the number of ticks that it has lasted. */
  #ages = new Map<object, number>()

  constructor(trees: TransactionTrees) {
    this.#trees = trees
  }

  tick(): void {
    const before = this.#ages
    this.#ages = new Map()
    for (const { id } of [...this.#trees.enlisted]) {
      const waiter = enlistedRootOf(this.#trees.member(id)?.local)
      for (const { wait, awaited } of waiter?.waitEdges() ?? []) {
        const holder = enlistedRootOf(awaited)
        if (waiter?.state !== 'active' || holder === undefined || waiter === holder) continue
        const age = (before.get(wait) ?? -1) + 1
        this.#ages.set(wait, age)
        if (age < TICKS_BEFORE_GIVING_WAY) continue
        if (!isYounger(rankOf(waiter), rankOf(holder))) holder.abort(gaveWay())
        else if (this.#mayGiveWay(waiter, holder)) waiter.abort(gaveWay())
      }
    }
  }

  /**
   * A waiter aborts only a few times for one holder. If that has not helped, there is no deadlock,
   * and the wait must be left to its `lockTimeout`.
   */
  #mayGiveWay(waiter: LocalTransaction, holder: LocalTransaction): boolean {
    const counts = this.#gaveWayTo.get(holder) ?? new Map<string, number>()
    const key = retryKeyOf(waiter)
    const count = (counts.get(key) ?? 0) + 1
    this.#gaveWayTo.set(holder, counts.set(key, count))
    return count <= MAX_TIMES_GIVING_WAY
  }
}

/**
 * Returns the root of a transaction's tree, if the transaction is active and its tree uses such a
 * participant.
 */
function enlistedRootOf(owner: LockOwner | undefined): LocalTransaction | undefined {
  const distributed = isLocalTransaction(owner) ? DistributedTransaction.of(owner) : undefined
  if (distributed?.state !== 'active') return undefined
  const enlistments = [...distributed.tree.enlistments.values()]
  return enlistments.some(({ inStore }) => inStore === undefined)
    ? distributed.root.local
    : undefined
}

// The second rule is for an adapter that knows when a branch is stalled, but not by whom: the
// holder may be a branch of any node. So a transaction whose branch lies idle sends a holder probe
// along its own waits. If that meets a transaction with a stalled branch, a deadlock is assumed.
// The probe's id names its sender, as `holder_<id of the tree>_<random>`.

const HOLDER_PREFIX = 'holder_'

/** Returns a function that gives the next round of a transaction's holder probe. */
export function holderProbes({ engine }: NodeContext, root: DistributedTransaction): () => Probe {
  let id: string | undefined
  let round = 0
  return () => {
    id ??= `${HOLDER_PREFIX}${root.id}_${engine.clock.randomBytes(4).toString('hex')}`
    return { id, round: ++round, rank: rankOf(root.local) }
  }
}

export function isHolderProbe({ id }: Probe): boolean {
  return id.startsWith(HOLDER_PREFIX)
}

/**
 * Applies the second rule to one transaction. Returns true if the probe has met a stall, and ends
 * there.
 */
export function endsAtStall(context: NodeContext, probe: Probe, target: LocalTransaction): boolean {
  const distributed = DistributedTransaction.of(target)
  if (distributed === undefined) return false
  const [, treeId] = probe.id.split('_')
  const isOwn = distributed.tree.id === treeId
  for (const { host, user } of distributed.tree.enlistments.values()) {
    if (host.stall === undefined || !target.encloses(user)) continue
    if (!host.stall.onMet(isOwn ? 'itself' : 'another') || isOwn) continue
    if (isYounger(rankOf(distributed.root.local), probe.rank)) host.abort(gaveWay())
    else announceVictim(context, probe.rank.origin, treeId, treeId)
    return true
  }
  return false
}
