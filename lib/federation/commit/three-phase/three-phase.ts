import type { Outcome } from '../../../engine/index.js'
import type { Request, SessionIds } from '../../messages/protocol.js'
import type { NodeContext } from '../../node-context.js'
import { announceEnd } from '../../tree/notices.js'
import type { TransactionTrees } from '../../tree/transaction-trees.js'
import { THREE_PHASE } from '../ballots.js'
import type { Coordinator } from '../coordinator.js'
import type { Voter } from '../decider.js'
import type { Arbiter } from '../decider.js'
import type { InDoubtTable, InDoubtTransaction } from '../in-doubt-table.js'
import { Attempt } from './attempt.js'
import { MemberStates, type State } from './member-states.js'
import { Rounds, type Round } from './rounds.js'

/** The election: each member lets those before it in the list have this much of a start. */
const TICKS_OF_PRECEDENCE = 2
const NO_MAJORITY = 'no majority of its nodes answers. It is tried again.'

/** What a member has in mind for a round, and may lose. */
interface Plans {
  /** The tick from which it may lead an attempt, or once it has committed, tell the others. */
  leadAt?: number
  highestSeen: number
  delivery?: Promise<void>
}

/** The arbiter that has the transaction's own nodes decide, by quorum. */
export class ThreePhase implements Arbiter {
  readonly #context: NodeContext
  readonly #doubts: InDoubtTable
  readonly #coordinator: Coordinator
  readonly #rounds: Rounds
  readonly #states: MemberStates
  readonly #plans = new WeakMap<Round, Plans>()
  /** For each node, the trees that it has yet to be told to forget. */
  readonly #toForget = new Map<string, string[]>()

  constructor(
    context: NodeContext,
    trees: TransactionTrees,
    doubts: InDoubtTable,
    coordinator: Coordinator,
  ) {
    this.#context = context
    this.#doubts = doubts
    this.#coordinator = coordinator
    this.#rounds = new Rounds(context)
    this.#states = new MemberStates(context, trees, this.#rounds)
    for (const [family, { members, voter, participants, hasCommitted }] of this.#rounds.all) {
      const entry = { coordinator: members[0][0], voter, others: [], ballot: THREE_PHASE }
      const doubt = doubts.ensure(family, entry)
      for (const name of participants) doubt.participants.add(name)
      if (hasCommitted) doubt.outcome = 'committed'
    }
  }

  get size(): number {
    return this.#rounds.all.size
  }

  newBallot(): string {
    return THREE_PHASE
  }

  enrol({ family, coordinator, voter, others, participants }: InDoubtTransaction, stamp: string) {
    const { name } = this.#context
    const voters: SessionIds = coordinator === name ? others : [...others, [name, stamp]]
    const members: SessionIds = [[coordinator, family], ...voters.toSorted(byName)]
    const round = { members, voter, participants: [...participants], promised: 0 }
    return this.#rounds.save(family, round)
  }

  /** A copy of a store is no member: the original may have promised more since. */
  needsThisNode({ voter }: InDoubtTransaction): boolean {
    return this.#context.identity.owns(voter)
  }

  /** Any member may have led. It may have presumed the abort, which a copy cannot use. */
  heedsAbort(doubt: InDoubtTransaction): boolean {
    return this.needsThisNode(doubt)
  }

  /** Whoever leads is left to it for a while. */
  answer(request: Request<'getState'>, from: string, outcome?: Outcome): State | Promise<State> {
    const round = this.#rounds.all.get(request.family)
    const isNews = round !== undefined && request.attempt > round.promised && !round.hasCommitted
    if (isNews && from !== this.#context.name) this.#yieldFor(round, 0.5)
    return this.#states.answer(request, outcome)
  }

  async settle(doubt: InDoubtTransaction): Promise<Outcome | undefined> {
    const { family } = doubt
    const round = this.#rounds.all.get(family)
    if (round === undefined) return 'aborted'
    if (round.hasCommitted) return 'committed'
    const plans = this.#plansFor(round)
    if (plans.leadAt === undefined) {
      this.#yieldFor(round, 0)
      if (doubt.proposal !== undefined) return this.#attempt(family, round, 0).propose('committed')
    }
    if (this.#context.ticker.ticks < (plans.leadAt ?? 0)) return undefined

    const outcome = await this.#lead(family, round)
    if (doubt.outcome !== undefined) return doubt.outcome
    if (outcome === undefined) this.#doubts.warnIfLate(doubt, NO_MAJORITY)
    else this.#announce(family, round, outcome)
    return outcome
  }

  noteOutcome({ family }: InDoubtTransaction, outcome: Outcome): void {
    const round = this.#rounds.all.get(family)
    if (round === undefined || round.hasCommitted) return
    if (outcome === 'aborted') return this.#rounds.erase(family)
    round.hasCommitted = true
    this.#yieldFor(round, 1)
    void this.#rounds.save(family, round)
  }

  deliver({ family, label }: InDoubtTransaction): Promise<void> {
    const round = this.#rounds.all.get(family)
    return round === undefined ? Promise.resolve() : this.#deliver(family, round, label)
  }

  forget({ families }: Request<'forget'>): void {
    for (const family of families) this.#rounds.erase(family)
  }

  /** A member that is not told to forget a commit sees for itself that all have it. */
  tick(): void {
    for (const [family, round] of this.#rounds.all) {
      const isDue =
        round.hasCommitted && this.#context.ticker.ticks >= (this.#plansFor(round).leadAt ?? 0)
      if (isDue) void this.#deliver(family, round)
    }
    this.sendForgets()
  }

  sendForgets(): void {
    for (const [node, families] of this.#toForget) {
      this.#context.requests.send(node, 'forget', { families })
    }
    this.#toForget.clear()
  }

  async #lead(family: string, round: Round): Promise<Outcome | undefined> {
    const plans = this.#plansFor(round)
    const { length } = round.members
    const highest = Math.max(round.promised, plans.highestSeen)
    // No other member has this number. Once it is saved, no later life of this one has either.
    round.promised = (Math.floor(highest / length) + 1) * length + this.#placeIn(round)
    const attempt = this.#attempt(family, round, round.promised)
    const outcome = await this.#rounds.save(family, round).then(
      () => attempt.terminate(),
      () => undefined,
    )
    plans.highestSeen = Math.max(highest, attempt.supersededBy)
    if (outcome === undefined) this.#yieldFor(round, attempt.supersededBy > 0 ? 0.5 : 0)
    return outcome
  }

  #announce(family: string, round: Round, outcome: Outcome): void {
    if (outcome === 'committed') return void this.#deliver(family, round)
    for (const [node] of round.members) announceEnd(this.#context, node, family)
  }

  #deliver(family: string, round: Round, label?: string): Promise<void> {
    // The members' own rounds name their participants.
    return (this.#plansFor(round).delivery ??= this.#coordinator.deliver({
      family,
      voters: round.members.map(([node, stamp]): Voter => [node, stamp, []]),
      keeper: round.voter,
      label,
      onDone: () => this.#forgetEverywhere(family, round),
    }))
  }

  #forgetEverywhere(family: string, { members }: Round): void {
    this.#rounds.erase(family)
    for (const [node] of members) {
      if (node === this.#context.name) continue
      const families = this.#toForget.get(node) ?? []
      this.#toForget.set(node, families)
      families.push(family)
    }
  }

  #attempt(family: string, { members }: Round, number: number): Attempt {
    return new Attempt(this.#context.requests, family, members, number)
  }

  #yieldFor(round: Round, timeouts: number): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    const precedence = Math.min(TICKS_OF_PRECEDENCE * this.#placeIn(round), ticksPerTimeout)
    this.#plansFor(round).leadAt = ticks + timeouts * ticksPerTimeout + precedence
  }

  #placeIn({ members }: Round): number {
    return members.findIndex(([node]) => node === this.#context.name)
  }

  #plansFor(round: Round): Plans {
    let plans = this.#plans.get(round)
    if (plans === undefined) this.#plans.set(round, (plans = { highestSeen: 0 }))
    return plans
  }
}

function byName([a]: SessionIds[number], [b]: SessionIds[number]): number {
  return a < b ? -1 : 1
}
