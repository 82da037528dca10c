import { ExpiringMap } from '../../base/expiring-map.js'
import { HighChurnMap } from '../../base/high-churn-map.js'
import { allEnded, handled, ignore, type Deferred } from '../../base/promises.js'
import type { Outcome, ParticipantEntry } from '../../engine/index.js'
import { messageOf, quote } from '../../errors.js'
import { nameOf, nodeClosed } from '../failures.js'
import type { SentVote } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { DistributedTransaction } from '../tree/distributed-transaction.js'
import type { Enlistment } from '../tree/enlistment.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import type { Voter } from './decider.js'
import type { Resources } from './resource-managers.js'

/** For so many timeouts, and so many transactions, a node can tell the others what was decided. */
const OUTCOME_TIMEOUTS = 6
const OUTCOMES_KEPT = 2 ** 15
const TIMEOUTS_BEFORE_WARNING = 4
/** The decision is not asked for while it is very likely on its way. */
const TICKS_BEFORE_ASKING = 2
/** Decisions take longer under load, so each so many doubts add a tick to that. */
const DOUBTS_PER_TICK = 64
/** A question to a silent node takes a timeout to fail, so the warning comes within one more. */
const TIMEOUTS_OF_SILENCE = 3

/** A No has the error itself, until it must travel. */
export type Vote =
  Exclude<SentVote, { outcome: 'no' }> | { readonly outcome: 'no'; readonly reason: unknown }

/** A transaction that is being prepared at this node, or is prepared and not yet finished. */
export interface InDoubtTransaction extends ParticipantEntry {
  readonly family: string
  /** Known only at the coordinator, until it restarts. */
  readonly label: string | undefined
  /** The participants, beside the store, that may hold it prepared. */
  readonly participants: Set<string>
  /** Only if this incarnation was asked for it. It never rejects. */
  vote?: Promise<Vote>
  /** The branches whose votes are awaited. */
  preparing?: ReadonlySet<Enlistment>
  outcome?: Outcome
  /** At a coordinator that awaits an arbiter. */
  awaited?: Deferred<Outcome> | undefined
  /** At such a coordinator, once it has prepared too: the voters for which it proposes a commit. */
  proposal?: readonly Voter[]
  /** It no longer waits for its coordinator, and turns to the arbiter. */
  isOverdue?: true
  /** The tick at which this incarnation first had it. */
  readonly since: number
  /** Set while it is being prepared, asked about or finished. */
  isBusy: boolean
  finishing?: Promise<void> | undefined
  /** The tick from which the next step is due. */
  dueAt: number
  hasWarned?: true
  /** A warning has told of its coordinator's silence. Another cause still gets its own. */
  isSilenceReported?: true
}

/** The participant's table, and the carrying out of decisions. */
export class InDoubtTable {
  readonly all = new HighChurnMap<string, InDoubtTransaction>()
  /** Of those that had other voters, which may come asking. */
  readonly outcomes: ExpiringMap<Outcome>
  onOutcome: (doubt: InDoubtTransaction, outcome: Outcome) => void = ignore
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #resources: Resources
  #isClosed = false

  constructor(context: NodeContext, trees: TransactionTrees, resources: Resources) {
    this.#context = context
    this.#trees = trees
    this.#resources = resources
    this.outcomes = new ExpiringMap({
      lifetime: context.ticker.timeouts(OUTCOME_TIMEOUTS),
      capacity: OUTCOMES_KEPT,
    })
    for (const { id, participant } of context.engine.inDoubt.values()) {
      if (participant !== undefined) this.ensure(id, participant)
    }
  }

  /** How long a doubt waits before it asks for its decision, and between two questions. */
  get ticksBeforeAsking(): number {
    const forLoad = Math.floor(this.all.size / DOUBTS_PER_TICK)
    return TICKS_BEFORE_ASKING + Math.min(forLoad, this.#context.ticker.ticksPerTimeout / 2)
  }

  ensure(
    family: string,
    { coordinator, voter, others, ballot }: ParticipantEntry,
  ): InDoubtTransaction {
    let doubt = this.all.get(family)
    if (doubt === undefined) {
      const participants = new Set<string>()
      const since = this.#context.ticker.ticks
      doubt = {
        family,
        label: this.#trees.member(family)?.label,
        coordinator,
        voter,
        others,
        ballot,
        participants,
        since,
        isBusy: false,
        dueAt: 0,
      }
      this.all.set(family, doubt)
    }
    return doubt
  }

  /** Prepares the root's work in this store, and saves with it whose decision it awaits. */
  prepareStore(
    root: DistributedTransaction,
    { coordinator, voter, others, ballot }: InDoubtTransaction,
  ): Promise<void> {
    const { prepared } = this.#context.engine.transactions
    const entry = { coordinator, voter, others, ...(ballot !== undefined && { ballot }) }
    const saved = prepared.inTurn(root.id, () => prepared.prepare(root, root.id, entry))
    this.#hurryIfAlone()
    return saved
  }

  /** The first outcome stands. After a failure the doubt remains, and this can be called again. */
  finish(doubt: InDoubtTransaction, outcome: Outcome): Promise<void> {
    if (this.#isClosed) return handled(Promise.reject(nodeClosed()))
    doubt.outcome ??= outcome
    doubt.awaited?.resolve(doubt.outcome)
    this.onOutcome(doubt, doubt.outcome)
    return (doubt.finishing ??= handled(this.#carryOut(doubt, doubt.outcome)))
  }

  remove(doubt: InDoubtTransaction): void {
    if (this.all.get(doubt.family) === doubt) this.all.delete(doubt.family)
  }

  /** Resolves once nothing more is under way. What is left is for the next `federate`. */
  async close(): Promise<void> {
    await Promise.all(Array.from(this.all.values(), async ({ vote }) => vote))
    this.#isClosed = true
    await Promise.allSettled(Array.from(this.all.values(), async ({ finishing }) => finishing))
  }

  warnOnce(doubt: InDoubtTransaction, why: string, cause?: unknown): void {
    if (doubt.hasWarned) return
    doubt.hasWarned = true
    const message = `The transaction ${nameOf(doubt.family, doubt.label)} stays in doubt, and keeps its locks: ${why}`
    this.#context.engine.warn('PACT_IN_DOUBT', message, cause)
  }

  /** For an arbiter that is out of reach. An election there is no cause for a warning. */
  warnIfLate(doubt: InDoubtTransaction, why: string, cause?: unknown): void {
    const { ticks, ticksPerTimeout } = this.#context.ticker
    const isLate = ticks - doubt.since > TIMEOUTS_BEFORE_WARNING * ticksPerTimeout
    if (isLate) this.warnOnce(doubt, why, cause)
  }

  /** One warning covers all the transactions that wait for the same silent coordinator. */
  warnOfSilence(doubt: InDoubtTransaction): void {
    const { ticker, engine } = this.#context
    const isLate = ticker.ticks - doubt.since > TIMEOUTS_OF_SILENCE * ticker.ticksPerTimeout
    if (!isLate || doubt.isSilenceReported) return
    const { family, coordinator } = doubt
    const waiting = [...this.all.values()].filter(
      (other) => other.coordinator === coordinator && other.outcome === undefined,
    )
    for (const other of waiting) other.isSilenceReported = true
    if (!waiting.includes(doubt)) return
    const more =
      waiting.length > 1 ? ` It is one of ${waiting.length} that wait for that node.` : ''
    const message =
      `The transaction ${quote(family)} stays in doubt, and keeps its locks: its coordinator, the ` +
      `node ${quote(coordinator)}, does not answer.${more} Restart that node with its store, or ` +
      'mend the link to it, and the rest follows by itself.'
    engine.warn('PACT_IN_DOUBT', message)
  }

  /** With no other distributed transaction here, no vote or decision can come to share the sync. */
  #hurryIfAlone(): void {
    if (this.all.size + this.#trees.active.size === 1) this.#context.engine.flushNow()
  }

  async #carryOut(doubt: InDoubtTransaction, outcome: Outcome): Promise<void> {
    const { family, participants } = doubt
    const decideAt = async (name: string): Promise<void> => {
      await this.#resources.decide(name, doubt, outcome)
      participants.delete(name)
    }
    try {
      await doubt.vote
      const inStore = this.#context.engine.transactions.prepared.decide(family, outcome)
      this.#hurryIfAlone()
      await allEnded<unknown>([inStore, ...[...participants].map(decideAt)])
      // More may have come to light meanwhile.
      while (participants.size > 0) await allEnded(Array.from(participants, decideAt))
    } catch (error) {
      doubt.finishing = undefined
      this.warnOnce(doubt, `it has ${outcome}, and is tried again. ${messageOf(error)}`, error)
      throw error
    }
    this.remove(doubt)
    if (doubt.others.length > 0) this.outcomes.set(family, outcome)
  }
}
