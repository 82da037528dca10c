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
import {
  mayPrepare,
  type DistributedTransaction,
  type TransactionTree,
} from '../tree/distributed-transaction.js'
import { RemoteBranch } from '../tree/remote-branch.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import type { Deciders } from './deciders.js'
import type { InDoubtTable, InDoubtTransaction, Vote } from './in-doubt-table.js'
import type { Resources } from './resource-managers.js'

/** A family's work in this store, and whether it may have written in any. */
interface StoreWork {
  readonly root: RemoteBranch
  readonly mayWrite: boolean
}

/** A node's answers to a coordinator, which may be itself, and to the other voters. */
export class Participant {
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #doubts: InDoubtTable
  readonly #resources: Resources
  readonly #deciders: Deciders

  constructor(
    context: NodeContext,
    trees: TransactionTrees,
    doubts: InDoubtTable,
    resources: Resources,
    deciders: Deciders,
  ) {
    this.#context = context
    this.#trees = trees
    this.#doubts = doubts
    this.#resources = resources
    this.#deciders = deciders
  }

  /** Lets `vote` go on once this node knows that it can reach the transaction's arbiter. */
  admit(
    { family: id, ballot, mayWrite }: Request<'canCommit'>,
    vote: () => SentVote | Promise<SentVote>,
  ) {
    const family = ballot === undefined ? undefined : this.#trees.active.get(id)
    const admitted =
      family && mayPrepare(family, mayWrite) ? this.#deciders.admit(id, ballot) : undefined
    if (admitted === undefined) return vote()
    return admitted.then(vote, (reason: unknown) => {
      this.#trees.member(id)?.fail(reason)
      return packVote(this.#leaveWith(id, { outcome: 'no', reason }))
    })
  }

  canCommit(request: Request<'canCommit'>): SentVote | Promise<SentVote> {
    const { family, stamp, claim, others, ballot, mayWrite, hasBranches } = request
    // After a restart it cannot know that all its parts were prepared, and so cannot repeat a Yes.
    const doubt = this.#doubts.all.get(family)
    if (doubt !== undefined) return doubt.vote?.then(packVote) ?? LOST

    const root = this.#trees.member(family)
    if (!(root instanceof RemoteBranch)) {
      const ending = this.#trees.endings.get(family)
      const vote = ending?.stamp === stamp ? ending.vote : undefined
      return vote ?? this.#trees.lossOfFamily(family)
    }
    const loss = root.tree.stamp === stamp ? root.inheritAll(claim) : LOST
    if (loss === undefined) {
      if (!root.isValid(hasBranches)) return this.#trees.lossOfFamily(family)
      return this.prepare(root.tree, others, ballot, { root, mayWrite }).then(packVote)
    }
    // The vote may be lost, and asked for again.
    if (loss.outcome === 'victim') root.giveWay()
    else root.fail(lostWork(this.#context.name))
    return loss
  }

  /** Prepares the family's branches, and any work of its in the store. */
  prepare(
    family: TransactionTree,
    others: SessionIds,
    ballot?: string,
    work?: StoreWork,
  ): Promise<Vote> {
    const { coordinator } = family
    const voter = this.#context.identity.incarnation
    const doubt = this.#doubts.ensure(family.id, { coordinator, voter, others, ballot })
    doubt.isBusy = true
    return (doubt.vote = this.#vote(doubt, family, work))
  }

  /** The answer lets the coordinator forget, so it says whether this is the store that voted. */
  async doCommit(
    { family, voter, participants, ballot }: Request<'doCommit'>,
    coordinator: string,
  ): Promise<Reply<'doCommit'>> {
    const isVoter = this.#context.identity.owns(voter)
    if (!isVoter && !this.#doubts.all.has(family)) return { isVoter, obstacle: undefined }
    const doubt = this.#doubts.ensure(family, { coordinator, voter, others: [], ballot })
    for (const name of participants) doubt.participants.add(name)
    try {
      await this.#doubts.finish(doubt, 'committed')
      return { isVoter, obstacle: undefined }
    } catch (error) {
      return { isVoter, obstacle: messageOf(error) }
    }
  }

  doAbort(family: string, from: string): void {
    const doubt = this.#doubts.all.get(family)
    if (doubt === undefined) return
    const isHeeded =
      this.#deciders.of(doubt.ballot)?.heedsAbort?.(doubt) ?? doubt.coordinator === from
    if (!isHeeded) return
    for (const enlistment of doubt.preparing ?? []) void enlistment.abort(orphaned())
    void this.#doubts.finish(doubt, 'aborted')
  }

  /** What this node can tell another voter. If it has not voted, it never will. */
  getOutcome({ family, stamp }: Request<'getOutcome'>): Reply<'getOutcome'> {
    const outcome = this.#doubts.all.get(family)?.outcome ?? this.#doubts.outcomes.get(family)
    if (outcome !== undefined) return { outcome }
    const root = this.#trees.member(family)
    if (root instanceof RemoteBranch && root.tree.stamp === stamp)
      root.fail(lostWork(this.#context.name))
    const ending = this.#trees.endings.get(family)
    const hasNotVoted = ending !== undefined && ending.how !== 'voted'
    return { outcome: hasNotVoted && ending.stamp === stamp ? 'aborted' : 'undecided' }
  }

  async #vote(
    doubt: InDoubtTransaction,
    family: TransactionTree,
    work: StoreWork | undefined,
  ): Promise<Vote> {
    const enlistments = [...family.enlistments.values()]
    const preparing = (doubt.preparing = new Set(enlistments))
    family.enlistments.clear()
    const votes = enlistments.map(async (enlistment) => {
      const { name } = enlistment
      doubt.participants.add(name)
      try {
        const vote = await this.#resources.prepare(enlistment, doubt)
        if (vote === 'read-only') doubt.participants.delete(name)
        return vote
      } catch (error) {
        void enlistment.abort(error)
        throw isConflict(error) ? error : votedNo(`the participant ${quote(name)}`, error)
      } finally {
        preparing.delete(enlistment)
      }
    })
    if (work !== undefined) {
      if (doubt.ballot !== undefined) votes.push(this.#enrol(work.root, doubt))
      votes.push(this.#voteForStore(work, doubt))
    }

    try {
      if ((await allEnded(votes)).includes('yes'))
        return { outcome: 'yes', voter: doubt.voter, participants: [...doubt.participants] }
      this.#doubts.remove(doubt)
      return this.#leaveWith(family.id, { outcome: 'read-only' })
    } catch (error) {
      void this.#doubts.finish(doubt, 'aborted')
      if (isConflict(error)) return this.#leaveWith(family.id, { outcome: 'victim', id: family.id })
      return this.#leaveWith(family.id, { outcome: 'no', reason: error })
    } finally {
      doubt.isBusy = false
      doubt.dueAt = this.#context.ticker.ticks + this.#doubts.ticksBeforeAsking
    }
  }

  /** A member of a quorum cannot leave early. */
  async #enrol(
    { tree: family }: DistributedTransaction,
    doubt: InDoubtTransaction,
  ): Promise<'yes' | 'read-only'> {
    const enrolled = this.#deciders.of(doubt.ballot)?.enrol?.(doubt, family.stamp)
    if (enrolled === undefined) return 'read-only'
    await enrolled.catch((error: unknown) => {
      throw votedNo(`the node ${quote(this.#context.name)}`, error)
    })
    return 'yes'
  }

  async #voteForStore(
    { root, mayWrite }: StoreWork,
    doubt: InDoubtTransaction,
  ): Promise<'yes' | 'read-only'> {
    const { engine, name } = this.#context
    try {
      if (root.mustPrepare(mayWrite)) {
        await this.#doubts.prepareStore(root, doubt)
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

  #leaveWith(id: string, vote: Vote): Vote {
    const ending = this.#trees.endings.get(id)
    if (ending !== undefined) ending.vote = packVote(vote)
    return vote
  }
}

function packVote(vote: Vote): SentVote {
  return vote.outcome === 'no' ? { outcome: 'no', error: packError(vote.reason) } : vote
}
