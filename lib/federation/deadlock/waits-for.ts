import {
  isLocalTransaction,
  type LocalTransaction,
  type LockOwner,
  type WaitEdge,
  type WaitsForGraph,
} from '../../engine/index.js'
import { gaveWay } from '../failures.js'
import type { Probe } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { DistributedTransaction, type TransactionTree } from '../tree/distributed-transaction.js'
import type { Enlistment } from '../tree/enlistment.js'

/**
 * The waits-for graph of one node: the waits in its own store, and those in participants that are
 * stores.
 */
export class NodeWaitsFor {
  readonly #context: NodeContext
  readonly #onChange: () => void
  readonly #graphs = new Set<WaitsForGraph>()
  /**
   * Maps a branch's transaction in such a participant to the distributed transaction that it
   * belongs to.
   */
  readonly #branches = new WeakMap<
    LockOwner,
    { enlistment: Enlistment; root: DistributedTransaction }
  >()

  constructor(context: NodeContext, onChange: () => void) {
    this.#context = context
    this.#onChange = onChange
    context.engine.control.waitsFor.listeners.add(onChange)
  }

  watch(enlistment: Enlistment, root: DistributedTransaction): void {
    const branch = enlistment.inStore
    if (branch === undefined) return
    const graph = branch.waitsFor
    this.#branches.set(branch, { enlistment, root })
    this.#graphs.add(graph)
    graph.listeners.add(this.#onChange)
  }

  /** Returns enough edges to find each transaction for which an older one waits. */
  leadingEdges(trees: Iterable<TransactionTree>): WaitEdge[] {
    const branches = this.#graphs.size === 0 ? [] : [...trees].flatMap(branchesOf)
    const inParticipants = this.#translate(branches.flatMap((tx) => tx.waitEdges()))
    const graph = this.#context.engine.control.waitsFor
    const edges = graph.leadingEdges()
    return (graph.search === 'never' ? edges.filter(isWithinTree) : edges).concat(inParticipants)
  }

  /** The milliseconds for which an edge may last before it is worth a probe. */
  probeDelayOf(edge: WaitEdge): number {
    const { engine, ticker } = this.#context
    const isLastResort = engine.control.waitsFor.search === 'as a last resort'
    return isLastResort && !isWithinTree(edge) ? ticker.timeout / 4 : 0
  }

  /** Returns the edges that start at a transaction or at its descendants. */
  within(tx: LocalTransaction): WaitEdge[] {
    let edges = tx.waitEdges()
    for (const { inStore, user } of DistributedTransaction.of(tx)?.tree.enlistments.values() ??
      []) {
      if (inStore && tx.encloses(user)) edges = edges.concat(this.#translate(inStore.waitEdges()))
    }
    return edges
  }

  close(): void {
    for (const graph of [this.#context.engine.control.waitsFor, ...this.#graphs]) {
      graph.listeners.delete(this.#onChange)
    }
  }

  /**
   * Turns waits between branches in a participant into waits between the distributed transactions
   * that use them.
   */
  #translate(edges: WaitEdge[]): WaitEdge[] {
    return edges.flatMap(({ wait, waiter, awaited }) => {
      const from = this.#branches.get(rootOf(waiter))
      if (from === undefined) return []
      return this.#branchesAwaited(awaited).flatMap(({ enlistment, root }) => {
        const breakUp = (): void => enlistment.owner.abort(gaveWay())
        return root === from.root
          ? []
          : { wait, waiter: from.enlistment.user, awaited: root.local, breakUp }
      })
    })
  }

  /**
   * Finds the branches that a wait leads to, directly or through the participant's own
   * transactions.
   */
  #branchesAwaited(first: LockOwner) {
    const awaited = new Set([first])
    for (const tx of awaited) {
      if (this.#branches.has(tx) || !isLocalTransaction(tx)) continue
      for (const edge of tx.waitEdges()) awaited.add(edge.awaited)
    }
    return [...awaited].flatMap((tx) => this.#branches.get(tx) ?? [])
  }
}

function branchesOf({ enlistments }: TransactionTree): LocalTransaction[] {
  return [...enlistments.values()].flatMap(({ inStore }) => inStore ?? [])
}

function isWithinTree({ waiter, awaited }: WaitEdge): boolean {
  return rootOf(waiter) === rootOf(awaited)
}

function rootOf(owner: LockOwner): LockOwner {
  return isLocalTransaction(owner) && owner.parent ? rootOf(owner.parent) : owner
}

/**
 * A transaction's age, in a form that can travel: its ancestors' priorities and its own, and the
 * node that began it. All nodes and all lock tables order transactions in the same way.
 */
export type Rank = Probe['rank']

export function rankOf(tx: LocalTransaction): Rank {
  const priorities: number[] = []
  for (let at: LocalTransaction | undefined = tx; at; at = at.parent)
    priorities.unshift(at.priority)
  return { priorities, origin: tx.origin }
}

/**
 * Compares two transactions as their ancestors compare at the point where their branches part. An
 * ancestor counts as younger than its descendants.
 */
export function isYounger(a: Rank, b: Rank): boolean {
  if (a.priorities[0] === b.priorities[0] && a.origin !== b.origin) return a.origin > b.origin
  const parting = a.priorities.findIndex((priority, i) => priority !== b.priorities[i])
  if (parting < 0) return a.priorities.length < b.priorities.length
  return parting < b.priorities.length && a.priorities[parting] > b.priorities[parting]
}
