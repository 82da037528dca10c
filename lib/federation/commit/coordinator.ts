import { HighChurnMap } from '../../base/high-churn-map.js'
import { ignore } from '../../base/promises.js'
import { codeOf, quote } from '../../errors.js'
import type { Entry } from '../../engine/index.js'
import { nameOf } from '../failures.js'
import type { Reply } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import type { Voter } from './decider.js'

const DECISION_MEMO = 'commit '
const NOT_THE_VOTER = 'its store is not the one that voted. It may have been wiped or restored'

/** A commit that is durable, and that its voters must be told of. */
interface Delivery {
  readonly family: string
  readonly voters: readonly Voter[]
  /** It is a part of the ids under which the voters' participants have prepared. */
  readonly ballot?: string | undefined
  /** An id of the store that would presume abort once it has forgotten. A copy never does. */
  readonly keeper: string
  readonly onDone: () => void
  readonly label?: string | undefined
}

interface Decision {
  readonly delivery: Delivery
  /** Those that have not acknowledged it. */
  readonly untold: Set<Voter>
  /** The tick from which it is sent again. */
  dueAt: number
  hasWarned?: true
}

/**
 * Keeps each decision to commit until every voter has acknowledged it. Nothing is written for an
 * abort: a transaction of this store's that is neither running nor kept here has aborted.
 */
export class Coordinator {
  /** With an arbiter, or being saved. If it is unknown how that ended, a reopen will tell. */
  readonly undecided = new Set<string>()
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #decisions = new HighChurnMap<string, Decision>()
  /** Done, but still in the recovery file. */
  #done: string[] = []

  constructor(context: NodeContext, trees: TransactionTrees) {
    this.#context = context
    this.#trees = trees
    for (const [id, text] of context.engine.metadata) {
      if (!id.startsWith(DECISION_MEMO)) continue
      const family = id.slice(DECISION_MEMO.length)
      this.#keep(this.#ofMemo(family, JSON.parse(text) as Voter[]))
    }
  }

  get undelivered(): number {
    return this.#decisions.size
  }

  /**
   * Saves the decision together with this store's own share of the transaction. Resolves once each
   * voter has committed too, or has been tried in vain.
   */
  async commit(
    family: string,
    voters: readonly Voter[],
    own: Entry,
    label?: string,
  ): Promise<void> {
    this.undecided.add(family)
    try {
      const { engine } = this.#context
      const saved = engine.saveWithMetadata(own, DECISION_MEMO + family, JSON.stringify(voters))
      this.eraseDone()
      if (this.#trees.active.size === 1) engine.flushNow()
      await saved
    } catch (error) {
      if (codeOf(error) !== 'PACT_OUTCOME_UNKNOWN') this.undecided.delete(family)
      throw error
    }
    this.undecided.delete(family)
    await this.deliver(this.#ofMemo(family, voters, label))
  }

  /** Tells the voters now, and again until `onDone`. */
  deliver(delivery: Delivery): Promise<void> {
    return this.#deliver(this.#keep(delivery))
  }

  getDecision(family: string): Reply<'getDecision'> {
    if (this.#decisions.has(family)) return { outcome: 'committed' }
    if (!this.#context.identity.owns(family)) return { outcome: 'not mine' }
    const isOpen = this.#trees.active.has(family) || this.undecided.has(family)
    return { outcome: isOpen ? 'undecided' : 'aborted' }
  }

  tick(): void {
    for (const decision of this.#decisions.values()) {
      if (this.#context.ticker.ticks >= decision.dueAt) void this.#deliver(decision)
    }
    this.eraseDone()
  }

  /** This needs no sync of its own. A decision that comes back is only delivered again. */
  eraseDone(): void {
    const done = this.#done
    if (done.length === 0) return
    this.#done = []
    const { engine } = this.#context
    const saves = new Set(
      done.map((family) => engine.saveMetadata(DECISION_MEMO + family, undefined)),
    )
    for (const saved of saves) saved.catch(() => (this.#done = this.#done.concat(done)))
  }

  #ofMemo(family: string, voters: readonly Voter[], label?: string): Delivery {
    return { family, voters, label, keeper: family, onDone: () => this.#done.push(family) }
  }

  #keep(delivery: Delivery): Decision {
    const decision = { delivery, untold: new Set(delivery.voters), dueAt: 0 }
    this.#decisions.set(delivery.family, decision)
    return decision
  }

  async #deliver(decision: Decision): Promise<void> {
    const { family, ballot, keeper, onDone, label } = decision.delivery
    const { ticker, requests, engine, identity } = this.#context
    const tell = async (voter: Voter): Promise<void> => {
      const [node, incarnation, participants] = voter
      const request = { family, voter: incarnation, participants, ballot }
      const reply = await requests.ask(node, 'doCommit', request)
      // The store that voted may come back and ask. It must then not be told a presumed abort.
      const mayForget = reply.isVoter || !identity.owns(keeper)
      const obstacle = reply.obstacle ?? (mayForget ? undefined : NOT_THE_VOTER)
      if (obstacle === undefined) {
        decision.untold.delete(voter)
      } else if (!decision.hasWarned) {
        decision.hasWarned = true
        const message =
          `The transaction ${nameOf(family, label)} has committed, but the node ${quote(node)} cannot ` +
          `commit its share, and is told again: ${quote(obstacle)}`
        engine.warn('PACT_UNDELIVERED', message)
      }
    }
    decision.dueAt = Infinity
    await Promise.all([...decision.untold].map((voter) => tell(voter).catch(ignore)))
    decision.dueAt = ticker.ticks + (decision.hasWarned ? ticker.ticksPerTimeout / 4 : 1)
    if (decision.untold.size > 0) return
    this.#decisions.delete(family)
    onDone()
  }
}
