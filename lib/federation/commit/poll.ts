import type { Cancel } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { unpackError } from '../messages/payloads.js'
import type { Reply, Request, SessionIds, VisitList } from '../messages/protocol.js'
import type { HomeTransaction } from '../tree/home-transaction.js'
import type { Voter } from './decider.js'
import type { Vote } from './in-doubt-table.js'
import type { Participant } from './participant.js'

/** What each node is told alike. */
export type Question = Pick<Request<'canCommit'>, 'ballot' | 'mayWrite' | 'hasBranches' | 'writes'>

/** The first phase, at the coordinator. A vote against, or a silence, aborts the transaction. */
export class Poll {
  readonly question: Question
  /** The other nodes that are asked. */
  readonly stamps: SessionIds
  /** Those that have voted Yes. */
  readonly voters: Voter[] = []
  /** The sole voter, if it has not voted because one of the writes must wait. */
  blockedAt: string | undefined
  readonly #root: HomeTransaction
  readonly #visits: VisitList
  readonly #over = new Deferred()
  #cancels: Cancel[] = []
  #awaited = 0

  constructor(root: HomeTransaction, visits: VisitList, question: Question) {
    this.question = question
    this.stamps = visits.map(([node, stamp = '']) => [node, stamp])
    this.#root = root
    this.#visits = visits
  }

  /** Resolves once all have answered, or it is stopped. `own` votes for the branches here. */
  run(own: Participant): Promise<void> {
    const { tree: family } = this.#root
    const { ballot } = this.question
    this.#cancels = this.#visits.map((visit) => this.#ask(visit))
    if (family.enlistments.size > 0) {
      this.#awaited++
      const voted = own.prepare(family, ballot === undefined ? [] : this.stamps, ballot)
      void voted.then((vote) => this.#count(family.context.name, vote))
    }
    return this.#over.promise
  }

  stop(): void {
    for (const cancel of this.#cancels) cancel()
    this.#over.resolve()
  }

  #ask([node, stamp = '', , claim]: VisitList[number]): Cancel {
    const { tree: family } = this.#root
    const { ballot, mayWrite, hasBranches, writes } = this.question
    const others = this.stamps.filter(([other]) => other !== node)
    this.#awaited++
    return family.context.requests.send(
      node,
      'canCommit',
      { family: family.id, stamp, claim, others, ballot, mayWrite, hasBranches, writes },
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
    if (--this.#awaited === 0) this.#over.resolve()
  }
}
