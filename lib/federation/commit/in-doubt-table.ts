// The driver of state-machine.ts. An `InDoubtTransaction` holds one transaction's state, turns what
// happens at the node into events, and carries out the effects that `step` returns. Nothing else
// changes that state. The `InDoubtTable` holds all of a node's transactions from the start of their
// prepare until their outcome has been applied, and wakes those that have waited for a while.

import { ExpiringMap } from '../../base/expiring-map.js'
import { HighChurnMap } from '../../base/high-churn-map.js'
import { allEnded, handled, ignore } from '../../base/promises.js'
import type { Outcome, ParticipantEntry } from '../../engine/index.js'
import { messageOf, quote } from '../../errors.js'
import { isConflict, nameOf, nodeClosed, orphaned, votedNo } from '../failures.js'
import type { SentVote } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { DistributedTransaction } from '../tree/distributed-transaction.js'
import type { Enlistment } from '../tree/enlistment.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { THREE_PHASE } from './ballots.js'
import type { Decider, InDoubtView, Voter } from './decider.js'
import type { Deciders } from './deciders.js'
import type { ResourceManagers } from './resource-managers.js'
import {
  initialState,
  isPreparing,
  outcomeOf,
  step,
  type Effect,
  type Event,
  type Obstacle,
  type State,
} from './state-machine.js'

/** A node remembers outcomes for other voters for this many timeouts, and at most this many. */
const OUTCOME_TIMEOUTS = 6
const OUTCOMES_KEPT = 2 ** 15
/** A voter waits this long before it asks, because the decision is very likely on its way. */
const TICKS_BEFORE_ASKING = 2
/** Decisions take longer under load, so each so many transactions in doubt add a tick to that. */
const TRANSACTIONS_PER_EXTRA_TICK = 64
/** A coordinator that still answers gets this long to obtain a decision from the arbiter. */
const TIMEOUTS_FOR_COORDINATOR = 2
/** An arbiter may be out of reach for this long before the user is warned. */
const TIMEOUTS_BEFORE_WARNING = 4
/**
 * A coordinator may be silent for this long before the user is warned. A question takes a timeout
 * to fail, so the warning may take one more.
 */
const TIMEOUTS_OF_SILENCE = 3

/** A vote that has not been sent yet. A No still has its error as it was thrown. */
export type Vote =
  Exclude<SentVote, { outcome: 'no' }> | { readonly outcome: 'no'; readonly reason: unknown }

/** What a coordinator proposes to an arbiter, and where it wants to hear the outcome. */
export interface Proposal {
  readonly voters: readonly Voter[]
  readonly onOutcome: (outcome: Outcome) => void
}

/** The parts of a node that effects act on. */
export interface DriverParts {
  readonly context: NodeContext
  readonly trees: TransactionTrees
  readonly resourceManagers: ResourceManagers
  readonly deciders: Deciders
}

/** A transaction that is being prepared at this node, or is prepared and not yet finished. */
export class InDoubtTransaction implements InDoubtView {
  readonly id: string
  readonly label: string | undefined
  readonly coordinator: string
  readonly voter: string
  readonly others: ParticipantEntry['others']
  readonly ballot: string | undefined
  /** The participants that may hold it prepared. Each is removed once it has the outcome. */
  readonly participants = new Set<string>()
  readonly decider: Decider
  /** True if other nodes need this node's answers in order to decide. */
  readonly isNeededByOthers: boolean
  readonly #parts: DriverParts
  readonly #table: InDoubtTable
  /** The tick at which it entered the table. */
  readonly #since: number
  #state: State

  // The work that events and effects have started.
  #vote: Promise<Vote> | undefined
  #branchesPreparing: Set<Enlistment> | undefined
  #proposal: Proposal | undefined
  /** The latest application of the outcome. */
  #application: Promise<void> | undefined

  // When it is woken, and what the user has been told.
  #isAwake = false
  #wakeAt = 0
  #hasWarned = false
  /** A warning about its coordinator's silence has covered it. Another cause still gets its own. */
  #isSilenceReported = false

  constructor(parts: DriverParts, table: InDoubtTable, id: string, entry: ParticipantEntry) {
    const { context, trees, deciders } = parts
    this.id = id
    this.label = trees.member(id)?.label
    this.coordinator = entry.coordinator
    this.voter = entry.voter
    this.others = entry.others
    this.ballot = entry.ballot
    this.decider = deciders.of(entry.ballot)
    this.isNeededByOthers = this.decider.needsThisNode?.(entry) ?? false
    this.#parts = parts
    this.#table = table
    this.#since = context.ticker.ticks
    this.#state = initialState({
      hasArbiter: this.decider.isArbiter,
      isOwnVote: context.identity.owns(entry.voter),
      isNeededByOthers: this.isNeededByOthers,
    })
  }

  get outcome(): Outcome | undefined {
    return outcomeOf(this.#state)
  }

  /** This node's vote, if it was asked for since the last restart. The promise never rejects. */
  get vote(): Promise<Vote> | undefined {
    return this.#vote
  }

  /** The latest application of the outcome, which may have ended or failed. */
  get application(): Promise<void> | undefined {
    return this.#application
  }

  /** True if it is time to call `wake`. */
  get isDue(): boolean {
    const { ticks } = this.#parts.context.ticker
    return ticks >= this.#wakeAt && !this.#isAwake && !isPreparing(this.#state)
  }

  /**
   * Starts the vote, and keeps it for repeated requests. `prepareAll` must end with `settleVote`.
   */
  startVote(prepareAll: () => Promise<Vote>): Promise<Vote> {
    this.#send({ kind: 'voteStarted' })
    return (this.#vote = prepareAll())
  }

  /** Ends the vote. No prepare may be under way any more. */
  settleVote(vote: 'yes' | 'read-only' | 'no'): void {
    this.#send({ kind: 'voteSettled', vote })
    this.#wakeAt = this.#parts.context.ticker.ticks + this.#table.ticksBeforeAsking
  }

  /** Asks a participant to prepare its branch. Rejects with the reason for a No. */
  async prepareBranch(enlistment: Enlistment): Promise<'yes' | 'read-only'> {
    const { name } = enlistment
    const preparing = (this.#branchesPreparing ??= new Set()).add(enlistment)
    // The name stays even if the prepare fails, because it may have taken effect all the same.
    this.participants.add(name)
    try {
      const vote = await this.#parts.resourceManagers.prepare(enlistment, this)
      if (vote === 'read-only') this.participants.delete(name)
      return vote
    } catch (error) {
      void enlistment.abort(error)
      throw isConflict(error) ? error : votedNo(`the participant ${quote(name)}`, error)
    } finally {
      preparing.delete(enlistment)
    }
  }

  /** Prepares the work in this node's store, and saves with it whom to ask for the decision. */
  prepareStore(root: DistributedTransaction): Promise<void> {
    const { coordinator, voter, others, ballot } = this
    const entry = { coordinator, voter, others, ...(ballot !== undefined && { ballot }) }
    const saved = root.prepare(entry)
    this.#flushIfAlone()
    return saved
  }

  /**
   * Called at the coordinator before it prepares its own store. `propose` or `finish` must follow.
   */
  beginProposal(proposal: Proposal): void {
    this.#proposal = proposal
    this.#send({ kind: 'prepareStarted' })
  }

  /** Called at the coordinator once its store has prepared. Proposes until there is an outcome. */
  propose(): void {
    this.#send({ kind: 'prepared' })
    void this.wake()
  }

  /** Records a commit that was saved before the last restart. The next `wake` applies it. */
  recoverCommit(): void {
    this.#send({ kind: 'commitRecovered' })
  }

  /**
   * Applies an outcome that has authority, unless another came first. If this rejects, the
   * transaction stays in the table, and the call may be repeated.
   */
  finish(outcome: Outcome): Promise<void> | undefined {
    if (this.#table.isClosed) return handled(Promise.reject(nodeClosed()))
    this.#send({ kind: 'told', outcome })
    if (this.#state.tag !== 'deferred') return this.#application
    return this.#vote && handled(this.#vote.then(() => this.#application))
  }

  /** Makes one attempt to learn the outcome and to apply it. Never rejects. */
  async wake(): Promise<void> {
    const { context, trees } = this.#parts
    this.#isAwake = true
    await this.#dispatch({
      kind: 'woke',
      isPreparedHere: this.participants.size > 0 || context.engine.inDoubt.has(this.id),
      isCollectingVotes: trees.active.has(this.id),
    })
    await this.#application?.catch(ignore)
    this.#isAwake = false
    const { ticks, ticksPerTimeout } = context.ticker
    this.#wakeAt = ticks + (this.#hasWarned ? ticksPerTimeout / 4 : this.#table.ticksBeforeAsking)
  }

  warnOnce(why: string, cause?: unknown): void {
    if (this.#hasWarned) return
    this.#hasWarned = true
    const message = `The transaction ${nameOf(this.id, this.label)} stays in doubt, and keeps its locks: ${why}`
    this.#parts.context.engine.warn('PACT_IN_DOUBT', message, cause)
  }

  warnIfLate(why: string, cause?: unknown): void {
    if (this.#isOlderThan(TIMEOUTS_BEFORE_WARNING)) this.warnOnce(why, cause)
  }

  /** Dispatches an event without waiting for the answer to any question that it leads to. */
  #send(event: Event): void {
    void this.#dispatch(event)
  }

  /** Takes one step. If that asks the coordinator or the arbiter, resolves once it has answered. */
  #dispatch(event: Event): Promise<void> | undefined {
    // After the node has closed, applications that are under way may end, but nothing may begin.
    const endsApplication = event.kind === 'applied' || event.kind === 'applyFailed'
    if (this.#table.isClosed && !endsApplication) return undefined
    const { state, effects } = step(this.#state, event)
    this.#state = state
    let answered: Promise<void> | undefined
    for (const effect of effects) answered = this.#perform(effect) ?? answered
    return answered
  }

  /** Returns a promise only for a question that `wake` waits for. */
  #perform(effect: Effect): Promise<void> | undefined {
    switch (effect.kind) {
      case 'askCoordinator':
        return this.#askCoordinator()
      case 'askArbiter':
        return this.#askArbiter(undefined)
      case 'proposeCommit':
        return this.#askArbiter(this.#proposal?.voters)
      case 'askOtherVoters':
        this.#askOtherVoters()
        break
      case 'cancelPrepares':
        for (const enlistment of this.#branchesPreparing ?? []) void enlistment.abort(orphaned())
        break
      case 'tellProposer':
        this.#proposal?.onOutcome(effect.outcome)
        break
      case 'tellDecider':
        this.decider.noteOutcome?.(this, effect.outcome)
        break
      case 'apply':
        this.#application = handled(this.#apply(effect.outcome))
        break
      case 'remove':
        this.#table.remove(this)
        break
      case 'rememberOutcome':
        if (this.others.length > 0) this.#table.outcomes.set(this.id, effect.outcome)
        break
      case 'warn':
        if (effect.about === 'silence') this.#warnOfSilence()
        else this.warnOnce(adviceFor(effect.about, this.coordinator))
    }
    return undefined
  }

  async #askCoordinator(): Promise<void> {
    const answer = await this.#parts.deciders.coordinator.ask(this)
    const isLate = this.#isOlderThan(TIMEOUTS_FOR_COORDINATOR)
    await this.#dispatch({ kind: 'coordinatorAnswered', answer, isLate })
  }

  async #askArbiter(proposal: readonly Voter[] | undefined): Promise<void> {
    this.#send({ kind: 'arbiterAnswered', answer: await this.decider.ask(this, proposal) })
  }

  /** Cooperative termination. Nothing waits for these answers. */
  #askOtherVoters(): void {
    const { requests } = this.#parts.context
    for (const [node, sessionId] of this.others) {
      requests.send(node, 'getOutcome', { family: this.id, stamp: sessionId }, ({ outcome }) =>
        this.#send({ kind: 'voterAnswered', answer: outcome }),
      )
    }
  }

  async #apply(outcome: Outcome): Promise<void> {
    const { id, participants } = this
    const { context, resourceManagers } = this.#parts
    const applyAt = async (name: string): Promise<void> => {
      await resourceManagers.decide(name, this, outcome)
      participants.delete(name)
    }
    try {
      // The vote has settled, so this only yields. Participants are users' code, which must not run
      // in the midst of the engine's, and the proposer must look at the store before it changes.
      await this.#vote
      const inStore = context.engine.transactions.prepared.decide(id, outcome)
      this.#flushIfAlone()
      await allEnded<unknown>([inStore, ...[...participants].map(applyAt)])
      // A `doCommit` or a recovery scan may have named more participants meanwhile.
      while (participants.size > 0) await allEnded(Array.from(participants, applyAt))
    } catch (error) {
      this.#send({ kind: 'applyFailed' })
      this.warnOnce(
        `it has ${outcome}, but this node could not carry that out, and keeps trying. ${messageOf(error)}`,
        error,
      )
      throw error
    }
    this.#send({ kind: 'applied' })
  }

  /** With no other distributed transaction at this node, nothing can come to share the sync. */
  #flushIfAlone(): void {
    const { context, trees } = this.#parts
    if (this.#table.all.size + trees.active.size === 1) context.engine.flushNow()
  }

  /** One warning covers all the transactions that wait for the same silent coordinator. */
  #warnOfSilence(): void {
    if (!this.#isOlderThan(TIMEOUTS_OF_SILENCE) || this.#isSilenceReported) return
    const waiting = [...this.#table.all.values()].filter(
      (other) => other.coordinator === this.coordinator && other.outcome === undefined,
    )
    for (const other of waiting) other.#isSilenceReported = true
    const more =
      waiting.length > 1 ? ` It is one of ${waiting.length} that wait for that node.` : ''
    const message =
      `The transaction ${quote(this.id)} stays in doubt, and keeps its locks: its coordinator, the ` +
      `node ${quote(this.coordinator)}, does not answer.${more} Restart that node with its store, or ` +
      'mend the link to it, and the rest follows by itself.'
    this.#parts.context.engine.warn('PACT_IN_DOUBT', message)
  }

  #isOlderThan(timeouts: number): boolean {
    const { ticks, ticksPerTimeout } = this.#parts.context.ticker
    return ticks - this.#since > timeouts * ticksPerTimeout
  }
}

/** The transactions that are in doubt at one node. */
export class InDoubtTable {
  /** By the id of the top-level transaction. */
  readonly all = new HighChurnMap<string, InDoubtTransaction>()
  /** The outcomes of recently finished transactions that had other voters, which may yet ask. */
  readonly outcomes: ExpiringMap<Outcome>
  readonly #parts: DriverParts
  #isClosed = false

  /**
   * Starts with what the store holds prepared, and with the saved rounds of three-phase commits.
   */
  constructor(parts: DriverParts) {
    const { context, deciders } = parts
    this.#parts = parts
    this.outcomes = new ExpiringMap({
      lifetime: context.ticker.timeouts(OUTCOME_TIMEOUTS),
      capacity: OUTCOMES_KEPT,
    })
    for (const { id, participant } of context.engine.inDoubt.values()) {
      if (participant !== undefined) this.ensure(id, participant)
    }
    for (const [id, { members, voter, participants, hasCommitted }] of deciders.threePhase.rounds) {
      const [[coordinator]] = members
      const tx = this.ensure(id, { coordinator, voter, others: [], ballot: THREE_PHASE })
      for (const name of participants) tx.participants.add(name)
      if (hasCommitted) tx.recoverCommit()
    }
  }

  get isClosed(): boolean {
    return this.#isClosed
  }

  /** How long a voter waits before it first asks for the decision, and between two questions. */
  get ticksBeforeAsking(): number {
    const forLoad = Math.floor(this.all.size / TRANSACTIONS_PER_EXTRA_TICK)
    return TICKS_BEFORE_ASKING + Math.min(forLoad, this.#parts.context.ticker.ticksPerTimeout / 2)
  }

  /** Returns the transaction with this id. `entry` is used only if it must be added. */
  ensure(id: string, entry: ParticipantEntry): InDoubtTransaction {
    let tx = this.all.get(id)
    if (tx === undefined) {
      tx = new InDoubtTransaction(this.#parts, this, id, entry)
      this.all.set(id, tx)
    }
    return tx
  }

  /** Removes this very transaction, and not a later one that has the same id. */
  remove(tx: InDoubtTransaction): void {
    if (this.all.get(tx.id) === tx) this.all.delete(tx.id)
  }

  /**
   * Wakes the transactions that an earlier incarnation left. Resolves once those that this node
   * decides itself have been tried. The others depend on other nodes, and go on in the background.
   */
  async recover(): Promise<void> {
    // The node is already serving requests, so the table may also hold new votes.
    const inherited = [...this.all.values()].filter(({ vote }) => vote === undefined)
    const decidedHere: Promise<void>[] = []
    for (const tx of inherited) {
      const tried = tx.wake()
      if (tx.coordinator === this.#parts.context.name && !tx.decider.isArbiter)
        decidedHere.push(tried)
    }
    await Promise.all(decidedHere)
  }

  tick(): void {
    for (const tx of this.all.values()) if (tx.isDue) void tx.wake()
    this.outcomes.tick()
  }

  /** Resolves once no vote or application is under way. What is left is for the next `federate`. */
  async close(): Promise<void> {
    await Promise.all(Array.from(this.all.values(), async ({ vote }) => vote))
    this.#isClosed = true
    await Promise.allSettled(Array.from(this.all.values(), async ({ application }) => application))
  }
}

/** The end of a warning about a transaction that only an operator can finish. */
function adviceFor(obstacle: Exclude<Obstacle, 'silence'>, coordinator: string): string {
  if (obstacle === 'lost arbiter') {
    return (
      'etcd knows nothing of its coordinator. Give federate the cluster and the prefix that it ' +
      'had. If those are lost, decide it with commitPrepared or abortPrepared at each node.'
    )
  }
  const why =
    obstacle === 'copied store'
      ? 'this store is a copy of the one that voted, which may since have committed it'
      : `the node ${quote(coordinator)} no longer has the store that decided it`
  return `${why}. Find out how it ended at the other nodes, then call commitPrepared or abortPrepared.`
}
