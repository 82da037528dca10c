import type { Branch, Participant } from '../../api/transaction.js'
import { afterBoth, Deferred, handled } from '../../base/promises.js'
import {
  PARTICIPANT_LOCK_PREFIX,
  type Attempt,
  type AttemptSource,
  type AttemptStart,
  type EndCause,
} from '../../engine/index.js'
import { isConflict } from '../failures.js'
import { unpackError } from '../messages/payloads.js'
import type {
  LineageEntry,
  Loss,
  Operation,
  Reply,
  Trail,
  VisitList,
} from '../messages/protocol.js'
import { withParticipantTimeout } from '../node-context.js'
import { Channel, type Sender } from './channel.js'
import { DistributedTransaction, type TransactionTree } from './distributed-transaction.js'
import { Enlistment } from './enlistment.js'
import { NO_SURVIVORS } from './remote-sessions.js'

// A distributed transaction at its home, the node where its work runs.
//
// The home sends the transaction's operations to other nodes, one `Channel` for each, and gives it
// branches in this node's participants. The home alone knows whether the transaction commits, so it
// tells the other nodes: of an abort by a message, and of a provisional commit by having the parent
// inherit. A top-level transaction leaves its commit and its abort to a `CommitProtocol`.
//
// The transaction cannot commit while an operation is under way at another node or in a participant.
// `externalBacklog` makes the local transaction wait for those as for its own.

/** What a top-level transaction needs of the protocol that commits it. */
export interface CommitProtocol {
  /** True if any voter has prepared, so that a decision must be saved. */
  readonly hasYesVotes: boolean
  /** Announces the transaction's abort to every node that it has used. */
  announceAbort(): void
}

/** One attempt of a transaction, subtransaction or procedure whose work runs at this node. */
export class HomeTransaction
  extends DistributedTransaction
  implements Sender, Attempt<HomeTransaction>, AttemptSource<HomeTransaction>
{
  /** True if this transaction, or a child that committed, may have written outside this store. */
  mayHaveWrittenElsewhere = false
  /** Only a top-level transaction has one. */
  readonly #protocol: CommitProtocol | undefined
  readonly #channels = new Map<string, Channel>()
  readonly #busyAt = new Set<string>()
  /** How many participants are still finishing this transaction's operations, after its `end`. */
  #busyParticipants = 0
  /** Resolves when no node and no participant is busy. Made only if somebody waits for that. */
  #idle: Deferred | undefined

  constructor(
    tree: TransactionTree,
    parent: DistributedTransaction | undefined,
    entry: LineageEntry,
    start?: AttemptStart,
    protocol?: CommitProtocol,
  ) {
    super(tree, parent, entry, start)
    this.#protocol = protocol
  }

  /** Begins a child whose home is this node. The child of a remote branch is a procedure. */
  static beginChild(parent: DistributedTransaction, priority: number): HomeTransaction {
    const { identity, name } = parent.tree.context
    return new HomeTransaction(parent.tree, parent, [identity.newId(), name, priority])
  }

  // As an attempt in a retry loop

  /** Begins an attempt of a subtransaction. */
  newAttempt(priority: number): HomeTransaction {
    return HomeTransaction.beginChild(this, priority)
  }

  callWork<T>(work: (tx: HomeTransaction) => T): T {
    const { enlistments, runningWork } = this.tree
    return enlistments.size === 0 ? work(this) : runningWork.call(this, work)
  }

  /** The transaction's branches in participants stop taking operations too, with the same checks. */
  end(cause: EndCause): Promise<void> | undefined {
    for (const enlistment of this.tree.enlistments.values()) void this.#finishIn(enlistment)
    return this.local.end(cause)
  }

  /**
   * Commits a subtransaction, and waits for the participants, so that the parent finds its work in
   * them. Never call this on a root, which only `TopLevel` may commit, once it has the votes.
   */
  override commit(): Promise<void> | undefined {
    return afterBoth(this.local.commit(), this.#savepointsEnding())
  }

  unsavedReads(): Promise<void> | undefined {
    return this.local.unsavedReads()
  }

  get externalRollback(): Promise<void> | undefined {
    if (this.parent?.state !== 'active') return undefined
    const { runningWork, context } = this.tree
    return afterBoth(
      this.#savepointsEnding(),
      runningWork.letUnwind(this.local, context.engine.clock),
    )
  }

  // Other nodes

  /** The nodes at which an operation of this transaction is under way. */
  get busyAt(): ReadonlySet<string> {
    return this.#busyAt
  }

  /**
   * Only a top-level transaction under locking may postpone writes, and only while no child runs,
   * since the child could miss one. The other schemes validate before the votes, and that must come
   * after the last write.
   */
  get mayPostponeWrites(): boolean {
    const { parent, local } = this
    return parent === undefined && !local.needsValidation && !local.hasRunningSubtasks
  }

  /**
   * The channel whose postponed writes can travel with the request for a vote, once the work has
   * ended. Its node must be the only voter. Another voter could release its reads before the writes
   * have their locks, or be prepared while they wait.
   */
  get channelWithLastWrites(): Channel | undefined {
    if (!this.local.isEnding || this.#busyAt.size !== 1) return undefined
    if (this.sessions.size !== 1 || this.tree.hasBranches) return undefined
    const [node] = this.#busyAt
    const channel = this.#channels.get(node)
    return channel?.hasPostponedWrites ? channel : undefined
  }

  /** The channel for the transaction's operations at `node`, made on first use. */
  channelTo(node: string, purpose: 'read' | 'write'): Channel {
    this.mayHaveWrittenElsewhere ||= purpose === 'write'
    let channel = this.#channels.get(node)
    if (channel === undefined) this.#channels.set(node, (channel = new Channel(this, node)))
    return channel
  }

  /** Stops sending operations, and rejects those that have not been answered. */
  closeChannels(): void {
    for (const [node, channel] of this.#channels) {
      channel.close(this.local.reason)
      this.noteBusy(node, false)
    }
  }

  noteBusy(node: string, isBusy: boolean): void {
    if (isBusy) this.#busyAt.add(node)
    else this.#busyAt.delete(node)
    this.#wakeIfIdle()
  }

  noteResult(node: string, { kind }: Operation, result: Reply<'operation'>): void {
    if (result.outcome === 'victim' || result.outcome === 'lost') return this.noteLoss(node, result)
    const hasRead = result.trail?.hasRead ?? (kind === 'get' || kind === 'has' || kind === 'scan')
    this.addSessions([[node, result.stamp, hasRead, NO_SURVIVORS]])
    if (result.trail !== undefined) this.#inheritFromProcedure(result.trail)
    if (result.outcome === 'failed') this.fail(unpackError(result.error, node))
  }

  /** Aborts, because `node` has lost this transaction's work or has ended it in a conflict. */
  noteLoss(node: string, loss: Loss): void {
    if (loss.outcome === 'lost')
      return this.loseWorkAt(node, loss.error && unpackError(loss.error, node))
    // The victim may be an ancestor.
    this.tree.members.get(loss.id)?.giveWay()
    this.giveWay()
  }

  // Participants

  /**
   * Resolves with the user's handle on the participant's branch. The members of a tree take turns
   * at a participant by way of a lock in the store, so a deadlock over turns is found like any other.
   */
  use(name: string, participant: Participant<Branch>): Promise<unknown> {
    this.mayHaveWrittenElsewhere = true
    const lock = `${PARTICIPANT_LOCK_PREFIX}${this.tree.id} ${name}`
    const handle = this.local.objects.withLock(lock, () => handled(this.#enlist(name, participant)))
    // Work that returns before it has its branch has forgotten an await.
    const endSubtask = this.local.beginSubtask()
    handle.then(endSubtask, endSubtask)
    return handle
  }

  // The hooks of the local transaction

  get hasExternalWrites(): boolean {
    return this.mayHaveWrittenElsewhere || this.#protocol?.hasYesVotes === true
  }

  get externalBacklog(): Promise<void> | undefined {
    if (this.#isIdle || this.channelWithLastWrites !== undefined) return undefined
    return (this.#idle ??= new Deferred()).promise
  }

  /**
   * After a conflict in a participant the whole branch must start again, so its owner is retried. A
   * store reports such a conflict itself. Any other participant can only throw it through the work.
   */
  override beforeAbort(reason: unknown): void {
    const { local } = this
    const thrown = local.isEnding && !isOutOfRetries(reason) ? reason : undefined
    for (const enlistment of this.tree.enlistments.values()) {
      if (enlistment.user !== local || local.isConflict) continue
      const conflict = enlistment.conflictInStore ?? (isConflict(thrown) ? thrown : undefined)
      if (conflict !== undefined) enlistment.owner.abort(conflict, true)
    }
    if (this.state === 'active') super.beforeAbort(reason)
  }

  protected afterEnd(inherited: VisitList): void {
    this.closeChannels()
    const { parent } = this
    const isParentAtHome = parent instanceof HomeTransaction
    // A parent that has aborted announces that itself, which covers its children.
    if (isParentAtHome && parent.state !== 'active') return
    if (this.state === 'aborted') return this.#announceAbort()
    // A procedure's commit is told by the reply to its call.
    if (!isParentAtHome) return
    parent.mayHaveWrittenElsewhere ||= this.mayHaveWrittenElsewhere
    for (const [node, sessionId, , surviving] of inherited) {
      if (sessionId !== undefined) parent.channelTo(node, 'read').inherit(surviving)
    }
  }

  #announceAbort(): void {
    if (this.#protocol !== undefined) return this.#protocol.announceAbort()
    const request = {
      lineage: this.lineage,
      terms: this.terms,
      keepReads: this.victim === undefined,
    }
    for (const [node] of this.sessions) this.tree.context.requests.send(node, 'abortChild', request)
  }

  get #isIdle(): boolean {
    return this.#busyAt.size + this.#busyParticipants === 0
  }

  #wakeIfIdle(): void {
    if (!this.#isIdle) return
    this.#idle?.resolve()
    this.#idle = undefined
  }

  /** Takes over what a procedure did. The procedure may have called back, and left branches here. */
  #inheritFromProcedure({ visits: sessions, hasBranches }: Trail): void {
    const { name } = this.tree.context
    this.tree.hasBranches ||= hasBranches
    this.addSessions(sessions.filter(([node]) => node !== name))
    if (this.state !== 'active') return
    const [, sessionId, , surviving = NO_SURVIVORS] = sessions.find(([node]) => node === name) ?? []
    const loss = this.inheritAll(sessionId === undefined ? NO_SURVIVORS : surviving)
    if (loss !== undefined) this.noteLoss(name, loss)
  }

  /** Begins the tree's branch in a participant unless it has one, and gives this user its handle. */
  async #enlist(name: string, participant: Participant<Branch>): Promise<unknown> {
    const { tree, root, local } = this
    const { context, enlistments } = tree
    const known = enlistments.get(name)
    const enlistment = known ?? new Enlistment(name, participant, local, root)
    if (known === undefined) {
      enlistments.set(name, enlistment)
      if (root.state === 'active') tree.enlisted.add(tree)
      tree.branches++
      tree.hasBranches = true
      try {
        await withParticipantTimeout(context, name, enlistment.begun)
      } catch (error) {
        // Nothing has been done in the branch, so the work may go on without it, or try again.
        if (enlistments.get(name) === enlistment) enlistments.delete(name)
        void enlistment.abort(error)
        throw error
      }
      tree.onEnlisted(enlistment, root)
    } else {
      await withParticipantTimeout(context, name, enlistment.begun)
    }
    local.checkActive()
    // Another call may have given up on the branch meanwhile.
    if (enlistments.get(name) !== enlistment) return this.#enlist(name, participant)
    return withParticipantTimeout(context, name, enlistment.handleFor(local))
  }

  /** Waits for this transaction's operations in a participant, and aborts if they have failed. */
  async #finishIn(enlistment: Enlistment): Promise<void> {
    const finishing = enlistment.finishOperations(this.local)
    if (finishing === undefined) return
    this.#busyParticipants++
    const { state, reason } = await finishing
    if (state === 'aborted') this.fail(reason)
    this.#busyParticipants--
    this.#wakeIfIdle()
  }

  /** Resolves once every participant has released or rolled back the savepoints being ended. */
  #savepointsEnding(): Promise<void> | undefined {
    let all: Promise<void> | undefined
    for (const { savepointsEnding } of this.tree.enlistments.values()) {
      all = afterBoth(all, savepointsEnding)
    }
    return all
  }
}

/** True for the error of a subtransaction that has used up its retries. No participant threw it. */
function isOutOfRetries(error: unknown): boolean {
  return isConflict(error) && isConflict(error.cause)
}
