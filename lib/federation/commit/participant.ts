// The participant's side of two-phase commit: a node's answers to `canCommit`, `doCommit` and
// `doAbort` from a coordinator, and to `getOutcome` from other voters. Any of these may arrive
// twice, late, or after a restart. A coordinator also votes through this class, for its own
// participants.
//
// A node votes Yes only once all of its share is prepared and synced: its store, each branch of its
// `participants` option (resource-managers.ts), and whatever the decider needs.

import { allEnded } from '../../base/promises.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import { isConflict, lostWork, orphaned, votedNo } from '../failures.js'
import { packError } from '../messages/payloads.js'
import {
  LOST,
  type Reply,
  type Request,
  type SentVote,
  type SessionIds,
} from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { mayPrepare, type TransactionTree } from '../tree/distributed-transaction.js'
import { RemoteBranch } from '../tree/remote-branch.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import type { Deciders } from './deciders.js'
import type { InDoubtTable, InDoubtTransaction, Vote } from './in-doubt-table.js'

/** Another node's transaction, as this node's store holds it. */
interface StoreWork {
  readonly root: RemoteBranch
  /** True if the transaction may have written at any node. */
  readonly mayWrite: boolean
}

/** Votes in distributed transactions, and receives their outcomes. */
export class Participant {
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #inDoubt: InDoubtTable
  readonly #deciders: Deciders

  constructor(
    context: NodeContext,
    trees: TransactionTrees,
    inDoubt: InDoubtTable,
    deciders: Deciders,
  ) {
    this.#context = context
    this.#trees = trees
    this.#inDoubt = inDoubt
    this.#deciders = deciders
  }

  /** Calls `vote` once this node knows that it can reach the decider, and votes No if it cannot. */
  admit(
    { family: id, ballot, mayWrite }: Request<'canCommit'>,
    vote: () => SentVote | Promise<SentVote>,
  ): SentVote | Promise<SentVote> {
    const decider = this.#deciders.of(ballot)
    if (decider.admit === undefined) return vote()
    const tree = this.#trees.active.get(id)
    const admitted = tree && mayPrepare(tree, mayWrite) ? decider.admit(id) : undefined
    if (admitted === undefined) return vote()
    return admitted.then(vote, (reason: unknown) => {
      this.#trees.member(id)?.fail(reason)
      return packVote(this.#keepForRepeats(id, { outcome: 'no', reason }))
    })
  }

  /** Prepares and votes, or repeats the vote that was given before. */
  canCommit(request: Request<'canCommit'>): SentVote | Promise<SentVote> {
    const { family: id, stamp: sessionId, claim: survivingChildren } = request
    const { others, ballot, mayWrite, hasBranches } = request
    // A restarted node repeats no Yes, because it cannot know that all of its share was prepared.
    const tx = this.#inDoubt.all.get(id)
    if (tx !== undefined) return tx.vote?.then(packVote) ?? LOST

    const root = this.#trees.member(id)
    if (!(root instanceof RemoteBranch)) {
      const ending = this.#trees.endings.get(id)
      const vote = ending?.sessionId === sessionId ? ending.vote : undefined
      return vote ?? this.#trees.lossOfTree(id)
    }
    const loss = root.tree.sessionId === sessionId ? root.inheritAll(survivingChildren) : LOST
    if (loss === undefined) {
      if (!root.isValid(hasBranches)) return this.#trees.lossOfTree(id)
      return this.prepare(root.tree, others, ballot, { root, mayWrite }).then(packVote)
    }
    // The work is ended for the same reason, so that a repeated request gets the same answer.
    if (loss.outcome === 'victim') root.giveWay()
    else root.fail(lostWork(this.#context.name))
    return loss
  }

  /** Prepares the tree's branches at this node's participants, and any `work` in the store. */
  prepare(
    tree: TransactionTree,
    others: SessionIds,
    ballot?: string,
    work?: StoreWork,
  ): Promise<Vote> {
    const { id, coordinator } = tree
    const voter = this.#context.identity.incarnation
    const tx = this.#inDoubt.ensure(id, { coordinator, voter, others, ballot })
    return tx.startVote(() => this.#vote(tx, tree, work))
  }

  /**
   * The reply lets the coordinator forget the commit, so it says if this is the store that voted.
   */
  async doCommit(
    { family: id, voter, participants, ballot }: Request<'doCommit'>,
    coordinator: string,
  ): Promise<Reply<'doCommit'>> {
    const isVoter = this.#context.identity.owns(voter)
    if (!isVoter && !this.#inDoubt.all.has(id)) return { isVoter, obstacle: undefined }
    const tx = this.#inDoubt.ensure(id, { coordinator, voter, others: [], ballot })
    for (const name of participants) tx.participants.add(name)
    try {
      await tx.finish('committed')
      return { isVoter, obstacle: undefined }
    } catch (error) {
      return { isVoter, obstacle: messageOf(error) }
    }
  }

  /** Aborts what is prepared or being prepared here, if the node `from` has the right to say so. */
  doAbort(id: string, from: string): void {
    const tx = this.#inDoubt.all.get(id)
    if (tx === undefined) return
    if (tx.decider.heedsAbort?.(tx) ?? from === tx.coordinator) void tx.finish('aborted')
  }

  /**
   * Tells another voter what this node knows. A node that has not voted yet aborts, and says so.
   */
  getOutcome({ family: id, stamp: sessionId }: Request<'getOutcome'>): Reply<'getOutcome'> {
    const outcome = this.#inDoubt.all.get(id)?.outcome ?? this.#inDoubt.outcomes.get(id)
    if (outcome !== undefined) return { outcome }
    const root = this.#trees.member(id)
    if (root instanceof RemoteBranch && root.tree.sessionId === sessionId)
      root.fail(lostWork(this.#context.name))
    const ending = this.#trees.endings.get(id)
    const hasNotVoted = ending !== undefined && ending.how !== 'voted'
    return { outcome: hasNotVoted && ending.sessionId === sessionId ? 'aborted' : 'undecided' }
  }

  /** Prepares every part of this node's share at once, and waits for all even if one fails. */
  async #vote(
    tx: InDoubtTransaction,
    tree: TransactionTree,
    work: StoreWork | undefined,
  ): Promise<Vote> {
    const { id, voter } = tx
    const enlistments = [...tree.enlistments.values()]
    tree.enlistments.clear()
    const votes = enlistments.map((enlistment) => tx.prepareBranch(enlistment))
    if (work !== undefined) {
      if (tx.decider.enrol !== undefined) votes.push(this.#enrol(tx, tree))
      votes.push(this.#voteForStore(tx, work))
    }

    try {
      const vote = (await allEnded(votes)).includes('yes') ? 'yes' : 'read-only'
      tx.settleVote(vote)
      if (vote === 'yes') return { outcome: vote, voter, participants: [...tx.participants] }
      return this.#keepForRepeats(id, { outcome: vote })
    } catch (reason) {
      tx.settleVote('no')
      if (isConflict(reason)) return this.#keepForRepeats(id, { outcome: 'victim', id })
      return this.#keepForRepeats(id, { outcome: 'no', reason })
    }
  }

  /** A node that takes part in the decision cannot leave early, so enrolling counts as a Yes. */
  async #enrol(tx: InDoubtTransaction, tree: TransactionTree): Promise<'yes'> {
    try {
      await tx.decider.enrol?.(tx, tree.sessionId)
      return 'yes'
    } catch (error) {
      throw votedNo(`the node ${quote(this.#context.name)}`, error)
    }
  }

  async #voteForStore(
    tx: InDoubtTransaction,
    { root, mayWrite }: StoreWork,
  ): Promise<'yes' | 'read-only'> {
    const { engine, name } = this.#context
    try {
      if (root.mustPrepare(mayWrite)) {
        await tx.prepareStore(root)
        return 'yes'
      }
      await root.commit()
      await engine.syncReads()
      return 'read-only'
    } catch (error) {
      // A store that has reached its `memoryLimit` aborts the transaction itself.
      const isFull = root.state === 'aborted' && codeOf(error) === 'PACT_LIMIT'
      root.fail(orphaned())
      if (isFull)
        throw new PactError('PACT_LIMIT', `At the node ${quote(name)}: ${messageOf(error)}`)
      throw isConflict(error) ? error : votedNo(`the node ${quote(name)}`, error)
    }
  }

  /** Any vote but a Yes takes the transaction out of the table, but it may be asked for again. */
  #keepForRepeats(id: string, vote: Vote): Vote {
    const ending = this.#trees.endings.get(id)
    if (ending !== undefined) ending.vote = packVote(vote)
    return vote
  }
}

function packVote(vote: Vote): SentVote {
  return vote.outcome === 'no' ? { outcome: 'no', error: packError(vote.reason) } : vote
}
