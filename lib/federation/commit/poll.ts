import type { Cancel } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { unpackError } from '../messages/payloads.js'
import type { Reply, Request, SessionIds, VisitList } from '../messages/protocol.js'
import type { HomeTransaction } from '../tree/home-transaction.js'
import type { Voter } from './decider.js'
import type { Vote } from './in-doubt-table.js'
import type { Participant } from './participant.js'

/** The fields of a request for a vote that are the same for every node. */
export type Question = Pick<Request<'canCommit'>, 'ballot' | 'mayWrite' | 'hasBranches' | 'writes'>

/**
 * Phase one of a commit, at the coordinator: asks every node and this node's participants for their
 * votes. A No, a loss or a silence aborts the transaction, which in turn stops the poll.
 */
export class Poll {
  readonly question: Question
  /** The other nodes that are asked, each with the session id that it must still have. */
  readonly sessionIds: SessionIds
  /**
   * The nodes that have voted Yes. A node that votes "read-only" needs no decision, and is left
   * out.
   */
  readonly voters: Voter[] = []
  /** The only voter, if it could not vote because a write in the request has to wait for a lock. */
  blockedAt: string | undefined
  readonly #root: HomeTransaction
  readonly #sessions: VisitList
  readonly #over = new Deferred()
  #cancels: Cancel[] = []
  #votesAwaited = 0

  constructor(root: HomeTransaction, sessions: VisitList, question: Question) {
    this.question = question
    this.sessionIds = sessions.map(([node, sessionId = '']) => [node, sessionId])
    this.#root = root
    this.#sessions = sessions
  }

  /** Resolves once all have voted, or after `stop`. `own` votes for this node's participants. */
  run(own: Participant): Promise<void> {
    const { tree } = this.#root
    const { ballot } = this.question
    this.#cancels = this.#sessions.map((session) => this.#ask(session))
    if (tree.enlistments.size > 0) {
      this.#votesAwaited++
      const voted = own.prepare(tree, ballot === undefined ? [] : this.sessionIds, ballot)
      void voted.then((vote) => this.#count(tree.context.name, vote))
    }
    return this.#over.promise
  }

  /** Stops asking, because the transaction has aborted. */
  stop(): void {
    for (const cancel of this.#cancels) cancel()
    this.#over.resolve()
  }

  #ask([node, sessionId = '', , surviving]: VisitList[number]): Cancel {
    const { tree } = this.#root
    const { ballot, mayWrite, hasBranches, writes } = this.question
    const others = this.sessionIds.filter(([other]) => other !== node)
    this.#votesAwaited++
    return tree.context.requests.send(
      node,
      'canCommit',
      {
        family: tree.id,
        stamp: sessionId,
        claim: surviving,
        others,
        ballot,
        mayWrite,
        hasBranches,
        writes,
      },
      (vote) => this.#count(node, vote),
      (error) => this.#root.fail(error),
    )
  }

  #count(node: string, vote: Vote | Reply<'canCommit'>): void {
    if (vote.outcome === 'yes') {
      this.voters.push([node, vote.voter, vote.participants])
    } else if (vote.outcome === 'no') {
      this.#root.fail('reason' in vote ? vote.reason : unpackError(vote.error, node))
    } else if (vote.outcome === 'blocked') {
      this.blockedAt = node
    } else if (vote.outcome !== 'read-only') {
      this.#root.noteLoss(node, vote)
    }
    if (--this.#votesAwaited === 0) this.#over.resolve()
  }
}
