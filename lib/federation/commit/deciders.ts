import type { NodeContext } from '../node-context.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { THREE_PHASE } from './ballots.js'
import { CoordinatorDecider, type Coordinator } from './coordinator.js'
import type { Arbiter, Decider } from './decider.js'
import { MissingRegistry, RegistryDecider } from './registry-decider.js'
import { ThreePhaseDecider } from './three-phase.js'

/**
 * A node's three deciders. The node's options choose among them only for the transactions that it
 * coordinates. In other nodes' transactions it follows the ballot, whatever its own options are.
 */
export class Deciders {
  /** The arbiter for the transactions that this node coordinates, if its options name one. */
  readonly arbiter: Arbiter | undefined
  readonly coordinator: Decider
  readonly threePhase: ThreePhaseDecider
  readonly #registry: RegistryDecider | undefined
  readonly #missingRegistry: Decider

  constructor(context: NodeContext, trees: TransactionTrees, coordinator: Coordinator) {
    const { name, identity, engine, ticker, decisions } = context
    const user = { incarnation: identity.incarnation, clock: engine.clock, timeout: ticker.timeout }
    this.coordinator = new CoordinatorDecider(context)
    this.#registry = decisions && new RegistryDecider(context, coordinator, decisions.connect(user))
    this.#missingRegistry = new MissingRegistry(name)
    this.threePhase = new ThreePhaseDecider(context, trees, coordinator)
    this.arbiter = context.commit === '3pc' ? this.threePhase : this.#registry
  }

  /** Returns the decider that a ballot names. */
  of(ballot: string | undefined): Decider {
    if (ballot === undefined) return this.coordinator
    return ballot === THREE_PHASE ? this.threePhase : (this.#registry ?? this.#missingRegistry)
  }

  tick(): void {
    this.#registry?.tick()
    this.threePhase.tick()
  }

  async close(): Promise<void> {
    await this.#registry?.close()
  }
}
