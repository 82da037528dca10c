// Three-phase commit: the arbiter in which a transaction's own nodes decide, by quorum. The members
// are the coordinator and all voters. As in single-decree Paxos, an outcome is decided once a
// quorum has accepted it in one numbered attempt. The coordinator leads attempt 0, which proposes
// to commit. If that stalls, any member may lead a later one.
//
// Each member saves a round, its record of the transaction, which goes through these states:
//
//     uncertain ── preCommit ──▶ pre-committed ── doCommit ──▶ committed ── forget ──▶ no round
//         │                          ▲    │
//         │                          │    ▼    by a later attempt
//         └─────── preAbort ───▶ pre-aborted ──── doAbort ──▶ no round
//
// Invariants:
//
// 1. A member syncs its round before it votes, and before it joins an attempt.
// 2. Any two quorums share a member. So once an outcome is decided, every later leader hears of it
//    and proposes it again, and earlier leaders are refused.
// 3. A member keeps its round until it has aborted, or until all members have committed. So one
//    that has no round can answer "aborted": whoever could be misled by that has committed.
// 4. A copy of a member's store is no member, because the original may have promised more since.

import { handled } from '../../base/promises.js'
import type { Outcome, ParticipantEntry } from '../../engine/index.js'
import { lostWork } from '../failures.js'
import type { Reply, Request, SessionIds } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import { announceEnd } from '../tree/notices.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { THREE_PHASE } from './ballots.js'
import type { Coordinator } from './coordinator.js'
import type { Arbiter, InDoubtView, Voter } from './decider.js'
import type { Answer } from './state-machine.js'

const ROUND_PREFIX = 'round '
/** The election: each member gives each one before it in the list this much of a head start. */
const TICKS_OF_PRECEDENCE = 2
const NO_MAJORITY = 'no majority of its nodes answers. It is tried again.'

/**
 * What one member has saved of a three-phase commit, as JSON in the metadata record `round <id>`.
 */
export interface Round {
  /** The coordinator, and then the voters by name. All members have the same list. */
  readonly members: SessionIds
  /** The incarnation of this node that voted. */
  readonly voter: string
  /** The names of this node's participants that may have prepared. */
  readonly participants: readonly string[]
  /** This member takes no part in an attempt with a lower number. */
  promised: number
  /** The last pre-commit or pre-abort that this member has accepted. */
  accepted?: readonly [attempt: number, outcome: Outcome]
  hasCommitted?: true
}

/** What a member keeps about a round only in memory, because losing it costs nothing but time. */
interface Leadership {
  /** The tick from which this member may lead an attempt, or after a commit tell the others. */
  leadAt?: number
  /** The highest attempt number that this member has met as a leader. */
  highestSeen: number
  /** Set once this member has begun to send `doCommit` to all. */
  delivery?: Promise<void>
}

/** A member's reply to a leader. */
type MemberState = Reply<'getState'>
type Joined = Extract<MemberState, { outcome: 'joined' }>

/** This node's part in three-phase commits, both as a member and as a leader. */
export class ThreePhaseDecider implements Arbiter {
  readonly isArbiter = true
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #coordinator: Coordinator
  readonly #rounds: Rounds
  readonly #leaderships = new WeakMap<Round, Leadership>()
  /** For each node, the ids of the commits that it has yet to be told to forget. */
  readonly #toForget = new Map<string, string[]>()

  constructor(context: NodeContext, trees: TransactionTrees, coordinator: Coordinator) {
    this.#context = context
    this.#trees = trees
    this.#coordinator = coordinator
    this.#rounds = new Rounds(context)
  }

  /** This node's rounds, by transaction id. */
  get rounds(): ReadonlyMap<string, Readonly<Round>> {
    return this.#rounds.all
  }

  newBallot(): string {
    return THREE_PHASE
  }

  enrol(tx: InDoubtView, sessionId: string): Promise<void> {
    const { id, coordinator, voter, others, participants } = tx
    const { name } = this.#context
    const voters: SessionIds = coordinator === name ? others : [...others, [name, sessionId]]
    const members: SessionIds = [[coordinator, id], ...voters.toSorted(byName)]
    return this.#rounds.save(id, { members, voter, participants: [...participants], promised: 0 })
  }

  needsThisNode({ voter }: ParticipantEntry): boolean {
    return this.#context.identity.owns(voter)
  }

  /**
   * Any member may have led. But the leader may have presumed the abort, which a copy cannot use.
   */
  heedsAbort(tx: InDoubtView): boolean {
    return this.needsThisNode(tx)
  }

  /** Leads an attempt if it is this member's turn. The coordinator's first turn is at once. */
  async ask(tx: InDoubtView, proposal?: readonly Voter[]): Promise<Answer> {
    const { id } = tx
    const round = this.#rounds.all.get(id)
    if (round === undefined) return 'aborted'
    if (round.hasCommitted) return 'committed'
    const leadership = this.#leadershipOf(round)
    if (leadership.leadAt === undefined) {
      this.#holdBack(round, 0)
      if (proposal !== undefined) {
        return (await new Attempt(this.#context, id, round, 0).propose('committed')) ?? 'undecided'
      }
    }
    if (!this.#isDue(round)) return 'undecided'

    const outcome = await this.#lead(id, round)
    if (tx.outcome !== undefined) return tx.outcome
    if (outcome === undefined) tx.warnIfLate(NO_MAJORITY)
    else this.#announce(id, round, outcome)
    return outcome ?? 'undecided'
  }

  noteOutcome({ id }: InDoubtView, outcome: Outcome): void {
    const round = this.#rounds.all.get(id)
    if (round === undefined || round.hasCommitted) return
    if (outcome === 'aborted') return this.#rounds.erase(id)
    round.hasCommitted = true
    this.#holdBack(round, 1)
    void this.#rounds.save(id, round)
  }

  deliver({ id, label }: InDoubtView): Promise<void> {
    const round = this.#rounds.all.get(id)
    return round === undefined ? Promise.resolve() : this.#deliver(id, round, label)
  }

  /**
   * Answers a leader as a member. For `getState` it promises to refuse earlier attempts. For
   * `preCommit` or `preAbort` it also accepts `outcome`.
   */
  answer(
    { family: id, stamp: sessionId, attempt }: Request<'getState'>,
    leader: string,
    outcome?: Outcome,
  ): MemberState | Promise<MemberState> {
    const { name, identity } = this.#context
    const round = this.#rounds.all.get(id)
    const isNewAttempt = round !== undefined && attempt > round.promised && !round.hasCommitted
    // Another leader is given time to finish, since two at once would outbid each other.
    if (isNewAttempt && leader !== name) this.#holdBack(round, 0.5)

    if (!identity.owns(sessionId)) return { outcome: 'not mine' }
    if (round === undefined) {
      // If this node has not voted yet, it must never vote Yes after this answer.
      this.#trees.member(id)?.fail(lostWork(name))
      return { outcome: 'aborted' }
    }
    if (round.hasCommitted) return { outcome: 'committed' }
    if (attempt < round.promised) return { outcome: 'superseded', by: round.promised }
    round.promised = attempt
    if (outcome !== undefined) round.accepted = [attempt, outcome]
    const state = { outcome: 'joined', accepted: round.accepted } as const
    return this.#rounds.save(id, round).then(() => state)
  }

  /** Erases the rounds of commits that another member has seen all members acknowledge. */
  forget({ families: ids }: Request<'forget'>): void {
    for (const id of ids) this.#rounds.erase(id)
  }

  /** A member that is not told in time to forget a commit sees for itself that all have it. */
  tick(): void {
    for (const [id, round] of this.#rounds.all) {
      if (round.hasCommitted && this.#isDue(round)) void this.#deliver(id, round)
    }
    this.sendForgets()
  }

  /** Sends each node one `forget` for all the commits that were completed since the last call. */
  sendForgets(): void {
    for (const [node, ids] of this.#toForget) {
      this.#context.requests.send(node, 'forget', { families: ids })
    }
    this.#toForget.clear()
  }

  /** Leads a new attempt. Resolves with the outcome if that decides one. */
  async #lead(id: string, round: Round): Promise<Outcome | undefined> {
    const leadership = this.#leadershipOf(round)
    const { length } = round.members
    const highest = Math.max(round.promised, leadership.highestSeen)
    // No other member can choose this number. Saving it keeps this one from reusing it on restart.
    round.promised = (Math.floor(highest / length) + 1) * length + this.#placeIn(round)
    const attempt = new Attempt(this.#context, id, round, round.promised)
    const outcome = await this.#rounds.save(id, round).then(
      () => attempt.terminate(),
      () => undefined,
    )
    leadership.highestSeen = Math.max(highest, attempt.supersededBy)
    if (outcome === undefined) this.#holdBack(round, attempt.supersededBy > 0 ? 0.5 : 0)
    return outcome
  }

  #announce(id: string, round: Round, outcome: Outcome): void {
    if (outcome === 'committed') return void this.#deliver(id, round)
    for (const [node] of round.members) announceEnd(this.#context, node, id)
  }

  #deliver(id: string, round: Round, label?: string): Promise<void> {
    return (this.#leadershipOf(round).delivery ??= this.#coordinator.deliver({
      id,
      // No participants are named, because each member's own round has them.
      voters: round.members.map(([node, sessionId]): Voter => [node, sessionId, []]),
      keeper: round.voter,
      label,
      onDone: () => this.#forgetEverywhere(id, round),
    }))
  }

  #forgetEverywhere(id: string, { members }: Round): void {
    this.#rounds.erase(id)
    for (const [node] of members) {
      if (node === this.#context.name) continue
      const ids = this.#toForget.get(node) ?? []
      this.#toForget.set(node, ids)
      ids.push(id)
    }
  }

  /** Puts off this member's turn to lead by so many timeouts, and by its place in the list. */
  #holdBack(round: Round, timeouts: number): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    const precedence = Math.min(TICKS_OF_PRECEDENCE * this.#placeIn(round), ticksPerTimeout)
    this.#leadershipOf(round).leadAt = ticks + timeouts * ticksPerTimeout + precedence
  }

  #isDue(round: Round): boolean {
    return this.#context.ticker.ticks >= (this.#leadershipOf(round).leadAt ?? 0)
  }

  #placeIn({ members }: Round): number {
    return members.findIndex(([node]) => node === this.#context.name)
  }

  #leadershipOf(round: Round): Leadership {
    let leadership = this.#leaderships.get(round)
    if (leadership === undefined) this.#leaderships.set(round, (leadership = { highestSeen: 0 }))
    return leadership
  }
}

/** One leader's numbered attempt at a decision. Its methods resolve with the outcome, if any. */
export class Attempt {
  /** The highest number that any member has said it promised to a later attempt, or 0. */
  supersededBy = 0
  readonly #context: NodeContext
  readonly #id: string
  readonly #members: SessionIds
  readonly #number: number

  constructor(context: NodeContext, id: string, { members }: Round, number: number) {
    this.#context = context
    this.#id = id
    this.#members = members
    this.#number = number
  }

  /** Asks a quorum to accept an outcome. Only attempt 0 may start here, as nothing precedes it. */
  async propose(outcome: Outcome): Promise<Outcome | undefined> {
    const result = await this.#askQuorum(outcome === 'committed' ? 'preCommit' : 'preAbort')
    return Array.isArray(result) ? outcome : result
  }

  /** Asks a quorum what it has accepted, and proposes the latest of that, or else to abort. */
  async terminate(): Promise<Outcome | undefined> {
    const result = await this.#askQuorum('getState')
    if (!Array.isArray(result)) return result
    const accepted = result.flatMap(({ accepted }) => (accepted ? [accepted] : []))
    return this.propose(accepted.sort(([a], [b]) => b - a).at(0)?.[1] ?? 'aborted')
  }

  /**
   * Sends a request to all members. Resolves with the replies of a quorum that has joined, or with
   * the outcome if any member knows it already, or with nothing once no quorum is possible.
   */
  #askQuorum(kind: 'getState' | 'preCommit' | 'preAbort'): Promise<Joined[] | Outcome | undefined> {
    // If the number of members is even, the coordinator does not count, so that its death breaks a
    // tie.
    const firstThatCounts = 1 - (this.#members.length % 2)
    const counting = this.#members.length - firstThatCounts
    const quorum = (counting + 1) / 2
    const joined: Joined[] = []
    let absent = 0
    return new Promise((resolve) => {
      const end = (result: Joined[] | Outcome | undefined): void => {
        for (const cancel of cancels) cancel()
        resolve(result)
      }
      const hear = (index: number, state: MemberState | undefined): void => {
        if (state?.outcome === 'committed' || state?.outcome === 'aborted') {
          return end(state.outcome)
        }
        // One refusal is no veto: that member may be unable to lead, for example with a full disk.
        if (state?.outcome === 'superseded')
          this.supersededBy = Math.max(this.supersededBy, state.by)
        if (index < firstThatCounts) return
        if (state?.outcome !== 'joined') {
          if (++absent === quorum) end(undefined)
        } else if (joined.push(state) === quorum) end(joined)
      }
      const cancels = this.#members.map(([node, sessionId], index) =>
        this.#context.requests.send(
          node,
          kind,
          { family: this.#id, stamp: sessionId, attempt: this.#number },
          (state) => hear(index, state),
          () => hear(index, undefined),
        ),
      )
    })
  }
}

/** This node's rounds, in memory and in its store. */
export class Rounds {
  readonly all = new Map<string, Round>()
  readonly #context: NodeContext

  /** Loads the saved rounds. A copy of a store erases those of the original. */
  constructor(context: NodeContext) {
    this.#context = context
    for (const [key, text] of [...context.engine.metadata]) {
      if (!key.startsWith(ROUND_PREFIX)) continue
      const [id, round] = [key.slice(ROUND_PREFIX.length), JSON.parse(text) as Round]
      this.all.set(id, round)
      if (!context.identity.owns(round.voter)) this.erase(id)
    }
  }

  /** Resolves once the round is synced as it is at this call. */
  save(id: string, round: Round): Promise<void> {
    this.all.set(id, round)
    return this.#write(id, JSON.stringify(round))
  }

  /** An erasure needs no sync: a round that comes back after a crash is only finished again. */
  erase(id: string): void {
    if (this.all.delete(id)) void this.#write(id, undefined)
  }

  #write(id: string, text: string | undefined): Promise<void> {
    return handled(this.#context.engine.saveMetadata(ROUND_PREFIX + id, text))
  }
}

function byName([a]: SessionIds[number], [b]: SessionIds[number]): number {
  return a < b ? -1 : 1
}
