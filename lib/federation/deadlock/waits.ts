import {
  isLocalTransaction,
  type LocalTransaction,
  type LockOwner,
  type WaitEdge,
  type WaitsForGraph,
} from '../../engine/index.js'
import { gaveWay } from '../failures.js'
import type { NodeContext } from '../node-context.js'
import { DistributedTransaction, type TransactionTree } from '../tree/distributed-transaction.js'
import type { Enlistment } from '../tree/enlistment.js'

/** Who waits for whom at one node: on its own store, and on the participants that are stores. */
export class Waits {
  readonly #context: NodeContext
  readonly #onChange: () => void
  readonly #graphs = new Set<WaitsForGraph>()
  /** The branches in those stores, as the transactions that they are there. */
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

  /** Enough to find each transaction that an older one waits for. */
  foremost(trees: Iterable<TransactionTree>): WaitEdge[] {
    const branches = this.#graphs.size === 0 ? [] : [...trees].flatMap(branchesOf)
    const inParticipants = this.#translate(branches.flatMap((tx) => tx.waitEdges()))
    const graph = this.#context.engine.control.waitsFor
    const edges = graph.foremostEdges()
    return (graph.search === 'never' ? edges.filter(isWithinFamily) : edges).concat(inParticipants)
  }

  /** In milliseconds: how long an edge may last before it is worth a probe. */
  graceOf(edge: WaitEdge): number {
    const { engine, ticker } = this.#context
    const isLastResort = engine.control.waitsFor.search === 'as a last resort'
    return isLastResort && !isWithinFamily(edge) ? ticker.timeout / 4 : 0
  }

  /** Those of a transaction and its descendants. */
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

  /** A wait of one branch for another is a wait of its user for the other's family. */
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

  /** Also through the store's other transactions. */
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

function isWithinFamily({ waiter, awaited }: WaitEdge): boolean {
  return rootOf(waiter) === rootOf(awaited)
}

function rootOf(contender: LockOwner): LockOwner {
  return isLocalTransaction(contender) && contender.parent ? rootOf(contender.parent) : contender
}
