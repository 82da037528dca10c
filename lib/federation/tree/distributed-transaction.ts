import { yieldTurn } from '../../base/clock.js'
import { afterBoth } from '../../base/promises.js'
import type { PactError } from '../../errors.js'
import { FIRST_ATTEMPT, Transaction, type Start } from '../../engine/index.js'
import { gaveWay, lostWork, orphaned } from '../failures.js'
import {
  LOST,
  type LineageEntry,
  type Loss,
  type SessionIds,
  type SurvivingChildren,
  type Terms,
  type VisitList,
} from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { Enlistment } from './enlistment.js'
import type { Reruns } from './reruns.js'
import { Visits } from './visits.js'

/** One node's record of a top-level transaction and its descendants. */
export interface TransactionTree {
  readonly context: NodeContext
  /** The top-level transaction's. */
  readonly id: string
  readonly coordinator: string
  /** No other record of this family, at any node or time, has the same. */
  readonly stamp: string
  /** Those that have ended too, so that nothing is done twice. */
  readonly members: Map<string, DistributedTransaction>
  readonly enlistments: Map<string, Enlistment>
  /** How many branches have been begun here. */
  branches: number
  /** Whether it is known to have begun any, here or at another node. */
  hasBranches: boolean
  /** Subtransactions that were aborted before their work had settled. It may have by now. */
  readonly stragglers: Set<DistributedTransaction>
  /** The node's, since it outlasts a try. */
  readonly reruns: Reruns
  /** The node's set of active trees that have used a participant. */
  readonly enlisted: Set<TransactionTree>
  /** Called once the top-level transaction is no longer active here. */
  readonly onEnd: (root: DistributedTransaction) => void
  /** Called once a participant has begun its branch. */
  readonly onEnlisted: (enlistment: Enlistment, root: DistributedTransaction) => void
}

/** Whether a vote here may have anything to prepare. */
export function mayPrepare(
  { members, enlistments }: TransactionTree,
  mayOthersWrite: boolean,
): boolean {
  return enlistments.size > 0 || [...members.values()].some((tx) => tx.mustPrepare(mayOthersWrite))
}

/**
 * A transaction of a family at one node: either at its home, where its work runs, or as a stand-in
 * that holds its locks and tentative versions elsewhere.
 */
export abstract class DistributedTransaction extends Transaction {
  declare readonly parent: DistributedTransaction | undefined
  readonly tree: TransactionTree
  readonly root: DistributedTransaction
  readonly lineage: readonly LineageEntry[]
  readonly home: string
  /** Those that are active. */
  readonly children = new Set<DistributedTransaction>()
  readonly visits = new Visits()
  /** The stamps that ancestors on other nodes have seen. */
  stampsOfAncestors: SessionIds = []
  /** Its work has been called, and nothing that it has scheduled can have run yet. */
  isDormant = false
  /** True if its only work is to call a procedure of another node. */
  isCall = false
  readonly #id: string
  readonly #nesting: number

  constructor(
    family: TransactionTree,
    parent: DistributedTransaction | undefined,
    step: LineageEntry,
    start: Start = FIRST_ATTEMPT,
  ) {
    const [id, home, priority] = step
    super(family.context.engine.transactions.context, parent, priority, {
      isDistributed: true,
      ...start,
    })
    this.origin = family.coordinator
    this.tree = family
    this.lineage = parent === undefined ? [step] : [...parent.lineage, step]
    this.root = parent?.root ?? this
    this.home = home
    this.#id = id
    // Users count the caller's step and the callee's as one.
    this.#nesting = parent === undefined ? 0 : parent.nesting + (parent.home === home ? 1 : 0)
    family.members.set(id, this)
    parent?.children.add(this)
  }

  override get id(): string {
    return this.#id
  }

  override get nesting(): number {
    return this.#nesting
  }

  get coordinator(): string | undefined {
    return this.isPrepared ? this.tree.coordinator : undefined
  }

  get isAtHome(): boolean {
    return this.home === this.tree.context.name
  }

  get terms(): Terms {
    const { failedAttempts: losses, isolation } = this.root
    return { scheme: this.engine.control.name, losses, timestamp: isolation.timestamp }
  }

  override get mayHaveInconsistentReads(): boolean {
    for (const { inStore, conflictInStore } of this.tree.enlistments.values()) {
      if (conflictInStore !== undefined || inStore?.mayHaveInconsistentReads) return true
    }
    return super.mayHaveInconsistentReads
  }

  override get undoing(): Promise<void> | undefined {
    if (this.parent?.state !== 'active') return undefined
    const ending = this.#partsEnding()
    // Work that the abort itself ends gets to unwind, and so is not taken for a straggler.
    if (this.isEnding || !this.tree.stragglers.has(this)) return ending
    return afterBoth(ending, yieldTurn(this.engine.clock))
  }

  /** The outermost of it and its ancestors that has given way, with all that it had read. */
  get victim(): DistributedTransaction | undefined {
    return this.parent?.victim ?? (this.isConflict ? this : undefined)
  }

  /** Whether its family is known to have worked on more than one node, or is being retried. */
  get isUnderWay(): boolean {
    const { root } = this
    if (!root.isAtHome || root.failedAttempts > 0) return true
    return this.visits.hasStamps || this.parent?.isUnderWay === true
  }

  /** The stamp that the node must have, if it still has all that this transaction builds on. */
  stampAt(node: string): string | undefined {
    return (
      this.visits.stampAt(node) ??
      this.stampsOfAncestors.find(([name]) => name === node)?.[1] ??
      this.parent?.stampAt(node)
    )
  }

  /**
   * Validates a root before any vote, which never takes a wait. A node keeps its reads for as long
   * as its scheme needs, but a participant may not.
   */
  isValid(hasBranches: boolean): boolean {
    if (this.validate(hasBranches ? 'vote' : 'commit') !== undefined) this.giveWay()
    return this.state === 'active'
  }

  override commit(): Promise<void> | undefined {
    const saved = super.commit()
    const { parent } = this
    if (parent !== undefined) {
      for (const enlistment of this.tree.enlistments.values()) enlistment.passOn(this, parent)
    }
    this.#leave('all')
    // What the parent does next must find its work in the participants.
    return parent !== undefined && this.isAtHome ? afterBoth(saved, this.#partsEnding()) : saved
  }

  override markPrepared(id: string): void {
    super.markPrepared(id)
    this.#leave('all')
  }

  override fail(reason: unknown): void {
    if (this.state !== 'active') return
    // Those at home are cancelled as its parts.
    for (const child of this.children) if (!child.isAtHome) child.fail(reason)
    super.fail(reason)
    if (this.isAtHome && !this.isEnding && this.tree.context.participants.size > 0) {
      this.tree.stragglers.add(this)
    }
    for (const [name, enlistment] of this.tree.enlistments) {
      if (enlistment.owner !== this) {
        enlistment.undo(this)
      } else {
        this.tree.enlistments.delete(name)
        void enlistment.abort(reason)
      }
    }
    this.#leave(this.isConflict ? 'none' : 'reads')
  }

  /** Aborts it, and keeps nothing of it. At home, its work is run again. */
  giveWay(reason: PactError = gaveWay()): void {
    if (this.state !== 'active') return
    this.isConflict = true
    this.fail(reason)
  }

  /** Commits the stand-ins of those that survived. Of its own children, others may be running. */
  inherit(claim: SurvivingChildren): Loss | undefined {
    this.#commitSurvivors(new Set(claim.survivors), false)
    return this.#lossOf(claim)
  }

  /** The same, once all its children have ended at their homes. */
  inheritAll(claim: SurvivingChildren): Loss | undefined {
    this.#commitSurvivors(new Set(claim.survivors), true)
    return this.#lossOf(claim)
  }

  addVisits(visits: VisitList): void {
    for (const visit of visits) if (!this.visits.add(visit)) this.loseWorkAt(visit[0])
  }

  loseWorkAt(node: string, reason: Error = lostWork(node)): void {
    if (this.state !== 'active') return
    this.visits.writeOff(node)
    this.fail(reason)
  }

  /** Called once it is no longer active, after its parent has its visits. */
  protected abstract afterEnd(leftToParent: VisitList): void

  #partsEnding(): Promise<void> | undefined {
    let all: Promise<void> | undefined
    for (const { partsEnding } of this.tree.enlistments.values()) all = afterBoth(all, partsEnding)
    return all
  }

  #leave(claims: 'all' | 'reads' | 'none'): void {
    const { parent, visits } = this
    // What counts of a stand-in's visits comes with the reply to a call, from its home.
    const leftToParent =
      parent === undefined ? [] : visits.forParent(this.id, this.isAtHome ? claims : 'none')
    if (parent === undefined) this.tree.onEnd(this)
    parent?.children.delete(this)
    parent?.addVisits(leftToParent)
    this.afterEnd(leftToParent)
  }

  #commitSurvivors(survivors: Set<string>, areOthersOrphans: boolean): void {
    for (const child of this.children) {
      if (child.isAtHome) continue
      if (!survivors.has(child.id)) {
        if (areOthersOrphans) child.fail(orphaned())
        continue
      }
      child.#commitSurvivors(survivors, true)
      try {
        void child.commit()
      } catch {
        // It has aborted instead, which the check of the claim will find.
      }
    }
  }

  #lossOf({ survivors, readers }: SurvivingChildren): Loss | undefined {
    const { members } = this.tree
    if ([...survivors, ...readers].some((id) => members.get(id)?.isConflict)) {
      return { outcome: 'victim', id: this.id }
    }
    const isWhole =
      survivors.every((id) => members.get(id)?.state === 'committed') &&
      readers.every((id) => members.has(id))
    return isWhole ? undefined : LOST
  }
}
