import { ignore } from '../../base/promises.js'
import { quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import type { Deciders } from './deciders.js'
import type { InDoubtTable, InDoubtTransaction } from './in-doubt-table.js'

/** Where an arbiter decides, a coordinator that still answers gets this long to have it do so. */
const TIMEOUTS_FOR_COORDINATOR = 2

/** What a participant does when no decision comes: it asks, until it knows and has finished. */
export class Termination {
  readonly #context: NodeContext
  readonly #doubts: InDoubtTable
  readonly #trees: TransactionTrees
  readonly #deciders: Deciders

  constructor(
    context: NodeContext,
    doubts: InDoubtTable,
    trees: TransactionTrees,
    deciders: Deciders,
  ) {
    this.#context = context
    this.#doubts = doubts
    this.#trees = trees
    this.#deciders = deciders
  }

  /** Resolves once all that this node decides itself has been tried. The rest goes on by itself. */
  async recover(): Promise<void> {
    // The node has been voting meanwhile. One that is not yet saved would look ended by hand.
    const inherited = [...this.#doubts.all.values()].filter(({ vote }) => vote === undefined)
    const steps = inherited.map((doubt) => {
      const step = this.advance(doubt)
      return doubt.coordinator === this.#context.name && doubt.ballot === undefined
        ? step
        : Promise.resolve()
    })
    await Promise.all(steps)
  }

  tick(): void {
    const { ticks } = this.#context.ticker
    for (const doubt of this.#doubts.all.values()) {
      if (!doubt.isBusy && ticks >= doubt.dueAt) void this.advance(doubt)
    }
    this.#doubts.outcomes.tick()
  }

  async advance(doubt: InDoubtTransaction): Promise<void> {
    doubt.isBusy = true
    if (doubt.outcome === undefined) await this.#ask(doubt)
    if (doubt.outcome !== undefined) await this.#doubts.finish(doubt, doubt.outcome).catch(ignore)
    doubt.isBusy = false
    const { ticks, ticksPerTimeout } = this.#context.ticker
    const pause = doubt.hasWarned ? ticksPerTimeout / 4 : this.#doubts.ticksBeforeAsking
    doubt.dueAt = ticks + pause
  }

  async #ask(doubt: InDoubtTransaction): Promise<void> {
    const { identity, engine } = this.#context
    const { family, coordinator } = doubt
    const isOwn = identity.owns(doubt.voter)
    const isNeededByOthers = doubt.awaited !== undefined || this.#deciders.needsThisNode(doubt)
    // An operator has ended it.
    if (doubt.participants.size === 0 && !engine.inDoubt.has(family) && !isNeededByOthers) {
      this.#doubts.remove(doubt)
      return
    }
    if (doubt.ballot !== undefined && isOwn) return this.#askArbiter(doubt)
    const outcome = await this.#askCoordinator(doubt)
    if (outcome === 'committed' || (outcome === 'aborted' && isOwn)) {
      doubt.outcome ??= outcome
    } else if (outcome !== 'undecided' && doubt.outcome === undefined) {
      if (outcome === 'silent') this.#doubts.warnOfSilence(doubt)
      else this.#doubts.warnOnce(doubt, adviceFor(outcome, coordinator))
      this.#askOthers(doubt)
    }
  }

  async #askCoordinator({ coordinator, family }: InDoubtTransaction) {
    const reply = await this.#context.requests
      .ask(coordinator, 'getDecision', { family })
      .catch(ignore)
    return reply?.outcome ?? 'silent'
  }

  /** A coordinator that has no decision here presumes nothing: it may not know of the arbiter's. */
  async #askArbiter(doubt: InDoubtTransaction): Promise<void> {
    // This is its coordinator, and the votes are still coming in.
    if (this.#trees.active.has(doubt.family)) return
    if (doubt.proposal === undefined && !doubt.isOverdue) {
      const answer = await this.#askCoordinator(doubt)
      if (answer === 'committed') doubt.outcome ??= answer
      const { ticks, ticksPerTimeout } = this.#context.ticker
      const hasTime = ticks - doubt.since <= TIMEOUTS_FOR_COORDINATOR * ticksPerTimeout
      if (doubt.outcome !== undefined || (answer === 'undecided' && hasTime)) return
      doubt.isOverdue = true
    }
    const arbiter = this.#deciders.of(doubt.ballot)
    if (arbiter === undefined) {
      this.#doubts.warnOnce(doubt, 'it is decided in etcd. Give federate that option again.')
      return
    }
    const outcome = await arbiter.settle(doubt)
    if (outcome !== undefined) doubt.outcome ??= outcome
  }

  #askOthers(doubt: InDoubtTransaction): void {
    for (const [node, stamp] of doubt.others) {
      this.#context.requests.send(
        node,
        'getOutcome',
        { family: doubt.family, stamp },
        ({ outcome }) => {
          const isDecided =
            outcome === 'committed' || (outcome === 'aborted' && doubt.ballot === undefined)
          if (isDecided && this.#doubts.all.get(doubt.family) === doubt)
            void this.#doubts.finish(doubt, outcome)
        },
      )
    }
  }
}

/** A coordinator forgets a commit once it is acknowledged, and from then on presumes abort. */
function adviceFor(answer: 'aborted' | 'not mine', coordinator: string): string {
  const why =
    answer === 'aborted'
      ? 'this store is a copy of the one that voted, which may since have committed it'
      : `the node ${quote(coordinator)} no longer has the store that decided it`
  return `${why}. Find out how it ended at the other nodes, then call commitPrepared or abortPrepared.`
}
