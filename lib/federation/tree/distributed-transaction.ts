import type {
  AttemptStart,
  LocalTransaction,
  ParticipantEntry,
  TransactionHooks,
} from '../../engine/index.js'
import type { PactError } from '../../errors.js'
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
import type { ForcedRetries } from './branch-host.js'
import type { Enlistment } from './enlistment.js'
import type { RunningWork } from './missing-await.js'
import { RemoteSessions, type Inheritance } from './remote-sessions.js'

// One node's record of a transaction that may span nodes (Moss, Nested Transactions, chapter 5).
//
// A top-level transaction and its descendants form a tree. Each has a home, the node where its work
// runs, and is a `HomeTransaction` there. At any other node that it uses, it is a `RemoteBranch`.
// Either kind holds a `LocalTransaction`, which has its locks, its tentative versions and its state
// at this node, and follows that transaction's changes of state as its `TransactionHooks`.
//
// - Only its home says that a subtransaction has committed. A remote branch commits provisionally
//   when it is named in a list of surviving children, which comes from an ancestor's home.
// - A node gives its record of a tree a session id. A node that crashes or gives up loses that id,
//   so a transaction that sees two ids from one node knows that work was lost, and aborts.
// - A failed subtransaction leaves its read locks to its parent, because its error may reveal what it
//   read. The victim of a conflict leaves nothing, and is run again.

const FIRST_ATTEMPT: AttemptStart = { failedAttempts: 0, isDistributed: true }

/** One node's record of one attempt of a top-level transaction, with its descendants. */
export interface TransactionTree {
  readonly context: NodeContext
  /** The id of the top-level transaction. Messages call it `family`. */
  readonly id: string
  /** The home of the top-level transaction. */
  readonly coordinator: string
  /**
   * The id of this node's record of the tree. No other record of it, at any node or time, has the
   * same. Messages call it `stamp`.
   */
  readonly sessionId: string
  /** The tree's transactions at this node, by id. Ended ones stay, so a late message finds them. */
  readonly members: Map<string, DistributedTransaction>
  /** The participants of this node in which the tree has a branch, by name. */
  readonly enlistments: Map<string, Enlistment>
  /** How many branches the tree has begun in this node's participants. */
  branches: number
  /** True if the tree is known to have begun a branch in any node's participant. */
  hasBranches: boolean
  /** Knows which subtransactions' functions may be running. */
  readonly runningWork: RunningWork
  /** Shared by all trees of the node, since the counts outlast an attempt. */
  readonly forcedRetries: ForcedRetries
  /** The node's set of active trees that have used a participant. */
  readonly enlisted: Set<TransactionTree>
  /** Called once the top-level transaction is no longer active here. */
  readonly onEnd: (root: DistributedTransaction) => void
  /** Called once a participant has begun its branch. */
  readonly onEnlisted: (enlistment: Enlistment, root: DistributedTransaction) => void
}

/** True if this node's vote on the tree may have to prepare anything. */
export function mayPrepare(
  { members, enlistments }: TransactionTree,
  mayOthersWrite: boolean,
): boolean {
  return enlistments.size > 0 || [...members.values()].some((tx) => tx.mustPrepare(mayOthersWrite))
}

/** What `HomeTransaction` and `RemoteBranch`, its only two kinds, have in common. */
export abstract class DistributedTransaction implements TransactionHooks {
  /** This transaction's id, which is the same at every node. */
  readonly id: string
  /** The name of the node where the transaction's work runs. */
  readonly home: string
  readonly tree: TransactionTree
  readonly parent: DistributedTransaction | undefined
  readonly root: DistributedTransaction
  /** The id, home and priority of each ancestor, from the root down, and last its own. */
  readonly lineage: readonly LineageEntry[]
  readonly nesting: number
  /** The transaction in this node's store. */
  readonly local: LocalTransaction
  /** The children that are active at this node. */
  readonly children = new Set<DistributedTransaction>()
  /** What this transaction and its ended descendants have left at other nodes. */
  readonly sessions = new RemoteSessions()
  /** The session ids that ancestors at other nodes have seen. They come with a call. */
  sessionIdsOfAncestors: SessionIds = []
  /** True if the transaction's only work is to call a procedure of another node. */
  isCall = false

  constructor(
    tree: TransactionTree,
    parent: DistributedTransaction | undefined,
    entry: LineageEntry,
    start?: AttemptStart,
  ) {
    const [id, home, priority] = entry
    this.id = id
    this.home = home
    this.tree = tree
    this.parent = parent
    this.root = parent?.root ?? this
    this.lineage = parent === undefined ? [entry] : [...parent.lineage, entry]
    // A call is two transactions, the caller's and the procedure's, which users count as one level.
    this.nesting = parent === undefined ? 0 : parent.nesting + (parent.home === home ? 1 : 0)
    const localStart = start === undefined ? FIRST_ATTEMPT : { isDistributed: true, ...start }
    const { transactions } = tree.context.engine
    this.local = transactions.beginLocal(this, parent?.local, priority, localStart)
    tree.members.set(id, this)
    parent?.children.add(this)
  }

  /** The distributed transaction that holds a local one, if any does. */
  static of(local: LocalTransaction): DistributedTransaction | undefined {
    return local.hooks instanceof DistributedTransaction ? local.hooks : undefined
  }

  get coordinator(): string {
    return this.tree.coordinator
  }

  get isAtHome(): boolean {
    return this.home === this.tree.context.name
  }

  /** The state at this node. */
  get state(): LocalTransaction['state'] {
    return this.local.state
  }

  get label(): string | undefined {
    return this.local.label
  }

  /** True if the transaction has written here or, at its home, may have written elsewhere. */
  get hasWrites(): boolean {
    return this.local.hasWrites
  }

  /** What a node must know of this attempt before it lets the tree in. */
  get terms(): Terms {
    const { failedAttempts, timestamp } = this.root.local
    return { scheme: this.tree.context.engine.control.name, losses: failedAttempts, timestamp }
  }

  /** The outermost of this transaction and its ancestors that has lost a conflict here. */
  get victim(): DistributedTransaction | undefined {
    return this.parent?.victim ?? (this.local.isConflict ? this : undefined)
  }

  /**
   * True if the tree is known to have work on more than one node, or is being retried. Its
   * operations are then sent ahead of those of new transactions, which hold no remote locks yet.
   */
  get isUnderWay(): boolean {
    const { root } = this
    if (!root.isAtHome || root.local.failedAttempts > 0) return true
    return this.sessions.hasAnyId || this.parent?.isUnderWay === true
  }

  /** The session id that `node` has if it still holds all the work that this transaction saw. */
  sessionIdAt(node: string): string | undefined {
    return (
      this.sessions.idAt(node) ??
      this.sessionIdsOfAncestors.find(([name]) => name === node)?.[1] ??
      this.parent?.sessionIdAt(node)
    )
  }

  // Ending

  /**
   * Validates a root before a vote, and returns whether it is still active. A vote never waits, so
   * a root that would have to gives way. A node holds its reads for as long as its scheme needs, but
   * a participant may not, so a tree with branches is validated more strictly.
   */
  isValid(hasBranches: boolean): boolean {
    if (this.local.validate(hasBranches ? 'vote' : 'commit') !== undefined) this.giveWay()
    return this.state === 'active'
  }

  /** True if the work in this store needs a prepare record, and so cannot vote "read-only". */
  mustPrepare(mayOthersWrite: boolean): boolean {
    return this.local.mustPrepare(mayOthersWrite)
  }

  /** Prepares a root's work in this store, and saves with it whose decision it awaits. */
  prepare(participant: ParticipantEntry): Promise<void> {
    return this.tree.context.engine.transactions.prepare(this.local, participant)
  }

  /** Commits at this node, provisionally if there is a parent. Throws if it has aborted. */
  commit(): Promise<void> | undefined {
    return this.local.commit()
  }

  /** Aborts the transaction and its descendants at this node, unless it has ended. */
  fail(reason: unknown): void {
    this.local.fail(reason)
  }

  /** Aborts the transaction as the victim of a conflict. Its home then runs the work again. */
  giveWay(reason: PactError = gaveWay()): void {
    this.local.giveWay(reason)
  }

  /** Aborts the transaction because `node` has lost its work, or cannot be reached. */
  loseWorkAt(node: string, reason: Error = lostWork(node)): void {
    if (this.state !== 'active') return
    this.sessions.writeOff(node)
    this.fail(reason)
  }

  // Inheriting from subtransactions

  /**
   * Commits the remote branches of the surviving descendants. Other children may still be running,
   * and are left alone. Returns the loss if this node lacks any work that the list relies on.
   */
  inherit(surviving: SurvivingChildren): Loss | undefined {
    this.#commitSurvivors(new Set(surviving.survivors), false)
    return this.#checkSurvivors(surviving)
  }

  /** Like `inherit`, once all children have ended at their homes: the others are aborted. */
  inheritAll(surviving: SurvivingChildren): Loss | undefined {
    this.#commitSurvivors(new Set(surviving.survivors), true)
    return this.#checkSurvivors(surviving)
  }

  /** Records work at other nodes, and aborts if a node's session id has changed. */
  addSessions(sessions: VisitList): void {
    for (const session of sessions) if (!this.sessions.add(session)) this.loseWorkAt(session[0])
  }

  // The hooks of the local transaction

  abstract readonly hasExternalWrites: boolean
  abstract readonly externalBacklog: Promise<void> | undefined

  get hasStaleExternalReads(): boolean {
    for (const { inStore, conflictInStore } of this.tree.enlistments.values()) {
      if (conflictInStore !== undefined || inStore?.mayHaveInconsistentReads) return true
    }
    return false
  }

  /** Children at their home need no abort from here, since they are the local one's subtasks. */
  beforeAbort(reason: unknown): void {
    for (const child of this.children) if (!child.isAtHome) child.fail(reason)
  }

  afterAbort(reason: unknown): void {
    const { local, tree } = this
    if (this.isAtHome && tree.context.participants.size > 0) tree.runningWork.noteAbort(local)
    for (const [name, enlistment] of tree.enlistments) {
      if (enlistment.owner !== local) {
        enlistment.undo(local)
      } else {
        tree.enlistments.delete(name)
        void enlistment.abort(reason)
      }
    }
    this.#leaveTree(local.isConflict ? 'none' : 'reads')
  }

  afterCommit(): void {
    const { local, parent, tree } = this
    if (parent !== undefined) {
      for (const enlistment of tree.enlistments.values()) enlistment.passOn(local, parent.local)
    }
    this.#leaveTree('all')
  }

  afterPrepare(): void {
    this.#leaveTree('all')
  }

  /** Called last when the transaction stops being active, with the sessions that its parent got. */
  protected abstract afterEnd(inherited: VisitList): void

  #leaveTree(inheritance: Inheritance): void {
    const { parent, sessions } = this
    // A remote branch passes on no work. What counts reaches the parent by way of the branch's home.
    const inherited =
      parent === undefined ? [] : sessions.forParent(this.id, this.isAtHome ? inheritance : 'none')
    if (parent === undefined) this.tree.onEnd(this)
    parent?.children.delete(this)
    parent?.addSessions(inherited)
    this.afterEnd(inherited)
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
        // The child has aborted instead, which `#checkSurvivors` will find.
      }
    }
  }

  #checkSurvivors({ survivors, readers }: SurvivingChildren): Loss | undefined {
    const { members } = this.tree
    if ([...survivors, ...readers].some((id) => members.get(id)?.local.isConflict)) {
      return { outcome: 'victim', id: this.id }
    }
    const isWhole =
      survivors.every((id) => members.get(id)?.state === 'committed') &&
      readers.every((id) => members.has(id))
    return isWhole ? undefined : LOST
  }
}
