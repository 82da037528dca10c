// The coordinator's side of the second phase, with presumed abort. A decision to commit is synced
// as the metadata record `commit <id>`, and is then sent until every voter has acknowledged it.
// Nothing is written for an abort: a transaction that this store began, and that is neither active
// nor undecided nor being delivered, has aborted.
//
// So a commit must never be forgotten while a store that voted may still ask about it. Commits that
// an arbiter has decided are delivered here too, under the same rule.

import { HighChurnMap } from '../../base/high-churn-map.js'
import { ignore } from '../../base/promises.js'
import type { Entry } from '../../engine/index.js'
import { codeOf, quote } from '../../errors.js'
import { nameOf } from '../failures.js'
import type { Reply } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import type { Decider, InDoubtView, Voter } from './decider.js'
import type { Answer } from './state-machine.js'

const DECISION_PREFIX = 'commit '
const NOT_THE_VOTER = 'its store is not the one that voted. It may have been wiped or restored'

/** A commit that is durable, and that its voters must be told of. */
interface Commit {
  readonly id: string
  readonly voters: readonly Voter[]
  /**
   * Voters need the ballot, because it is a part of the ids under which their participants
   * prepared.
   */
  readonly ballot?: string | undefined
  /**
   * An id made by the store that will presume abort once it has forgotten the commit. If this store
   * is only a copy of that one, it presumes nothing, and so may forget on any acknowledgement.
   */
  readonly keeper: string
  /** Called once every voter has acknowledged the commit. */
  readonly onDone: () => void
  readonly label?: string | undefined
}

/** The progress of telling the voters of one commit. */
interface Delivery {
  readonly commit: Commit
  readonly unacknowledged: Set<Voter>
  /** The tick from which `doCommit` is sent again. It is infinite while replies are awaited. */
  dueAt: number
  hasWarned?: true
}

/** Saves decisions to commit, delivers them, and answers the voters that ask. */
export class Coordinator {
  /**
   * Transactions that are no longer active, but must not be presumed aborted: an arbiter has them,
   * or their decision is being saved. One whose save may have succeeded stays until the store
   * closes.
   */
  readonly undecided = new Set<string>()
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #deliveries = new HighChurnMap<string, Delivery>()
  /** The ids of commits that all voters have, and whose records are still to be erased. */
  #done: string[] = []

  constructor(context: NodeContext, trees: TransactionTrees) {
    this.#context = context
    this.#trees = trees
    for (const [key, text] of context.engine.metadata) {
      if (!key.startsWith(DECISION_PREFIX)) continue
      const id = key.slice(DECISION_PREFIX.length)
      this.#addDelivery(this.#savedCommit(id, JSON.parse(text) as Voter[]))
    }
  }

  /** The number of commits that some voter has not acknowledged. */
  get undelivered(): number {
    return this.#deliveries.size
  }

  /**
   * Saves the decision together with `own`, this store's share of the transaction. Resolves once
   * each voter has committed too, or has been tried in vain.
   */
  async commit(id: string, voters: readonly Voter[], own: Entry, label?: string): Promise<void> {
    this.undecided.add(id)
    try {
      const { engine } = this.#context
      const saved = engine.saveWithMetadata(own, DECISION_PREFIX + id, JSON.stringify(voters))
      this.eraseDone()
      // With no other distributed transaction at this node, nothing can come to share the sync.
      if (this.#trees.active.size === 1) engine.flushNow()
      await saved
    } catch (error) {
      if (codeOf(error) !== 'PACT_OUTCOME_UNKNOWN') this.undecided.delete(id)
      throw error
    }
    this.undecided.delete(id)
    await this.deliver(this.#savedCommit(id, voters, label))
  }

  /** Tells each voter once before it resolves, and later again until all have acknowledged. */
  deliver(commit: Commit): Promise<void> {
    return this.#sendDoCommit(this.#addDelivery(commit))
  }

  /** Answers an uncertain voter. Abort is presumed only for a transaction that this store began. */
  getDecision(id: string): Reply<'getDecision'> {
    if (this.#deliveries.has(id)) return { outcome: 'committed' }
    if (!this.#context.identity.owns(id)) return { outcome: 'not mine' }
    const isOpen = this.#trees.active.has(id) || this.undecided.has(id)
    return { outcome: isOpen ? 'undecided' : 'aborted' }
  }

  tick(): void {
    for (const delivery of this.#deliveries.values()) {
      if (this.#context.ticker.ticks >= delivery.dueAt) void this.#sendDoCommit(delivery)
    }
    this.eraseDone()
  }

  /** Erases delivered decisions. No sync is needed: one that comes back is only delivered again. */
  eraseDone(): void {
    const done = this.#done
    if (done.length === 0) return
    this.#done = []
    const { engine } = this.#context
    const saves = new Set(done.map((id) => engine.saveMetadata(DECISION_PREFIX + id, undefined)))
    for (const saved of saves) saved.catch(() => (this.#done = this.#done.concat(done)))
  }

  #savedCommit(id: string, voters: readonly Voter[], label?: string): Commit {
    return { id, voters, label, keeper: id, onDone: () => this.#done.push(id) }
  }

  #addDelivery(commit: Commit): Delivery {
    const delivery = { commit, unacknowledged: new Set(commit.voters), dueAt: 0 }
    this.#deliveries.set(commit.id, delivery)
    return delivery
  }

  async #sendDoCommit(delivery: Delivery): Promise<void> {
    const { id, ballot, keeper, onDone, label } = delivery.commit
    const { ticker, requests, engine, identity } = this.#context
    const tell = async (voter: Voter): Promise<void> => {
      const [node, incarnation, participants] = voter
      const request = { family: id, voter: incarnation, participants, ballot }
      const reply = await requests.ask(node, 'doCommit', request)
      // The store that voted may come back and ask. It must then not be told a presumed abort.
      const mayForget = reply.isVoter || !identity.owns(keeper)
      const obstacle = reply.obstacle ?? (mayForget ? undefined : NOT_THE_VOTER)
      if (obstacle === undefined) {
        delivery.unacknowledged.delete(voter)
      } else if (!delivery.hasWarned) {
        delivery.hasWarned = true
        const message =
          `The transaction ${nameOf(id, label)} has committed, but the node ${quote(node)} cannot ` +
          `commit its share, and is told again: ${quote(obstacle)}`
        engine.warn('PACT_UNDELIVERED', message)
      }
    }
    delivery.dueAt = Infinity
    await Promise.all([...delivery.unacknowledged].map((voter) => tell(voter).catch(ignore)))
    delivery.dueAt = ticker.ticks + (delivery.hasWarned ? ticker.ticksPerTimeout / 4 : 1)
    if (delivery.unacknowledged.size > 0) return
    this.#deliveries.delete(id)
    onDone()
  }
}

/** The decider of plain two-phase commit: a voter asks the transaction's `Coordinator`. */
export class CoordinatorDecider implements Decider {
  readonly isArbiter = false
  readonly #context: NodeContext

  constructor(context: NodeContext) {
    this.#context = context
  }

  async ask({ id, coordinator }: InDoubtView): Promise<Answer> {
    const { requests } = this.#context
    const reply = await requests.ask(coordinator, 'getDecision', { family: id }).catch(ignore)
    return reply?.outcome ?? 'silent'
  }
}
