import { PactError, quote } from '../../errors.js'
import type { NodeContext } from '../node-context.js'
import type { TransactionTrees } from '../tree/transaction-trees.js'
import { THREE_PHASE } from './ballots.js'
import type { Coordinator } from './coordinator.js'
import type { Arbiter } from './decider.js'
import type { InDoubtTable, InDoubtTransaction } from './in-doubt-table.js'
import { Registrar } from './registry-decider.js'
import { ThreePhase } from './three-phase/three-phase.js'

/** A node's options say how its own transactions are decided. It votes in others' as they ask. */
export class Deciders {
  /** Of the transactions that it coordinates, if it does not decide those itself. */
  readonly arbiter: Arbiter | undefined
  readonly threePhase: ThreePhase
  readonly #registrar: Registrar | undefined
  readonly #name: string

  constructor(
    context: NodeContext,
    trees: TransactionTrees,
    doubts: InDoubtTable,
    coordinator: Coordinator,
  ) {
    const { name, identity, engine, ticker, decisions } = context
    const user = { incarnation: identity.incarnation, clock: engine.clock, timeout: ticker.timeout }
    this.#name = name
    this.#registrar =
      decisions && new Registrar(context, doubts, coordinator, decisions.connect(user))
    this.threePhase = new ThreePhase(context, trees, doubts, coordinator)
    this.arbiter = context.commit === '3pc' ? this.threePhase : this.#registrar
    doubts.onOutcome = (doubt, outcome) => this.of(doubt.ballot)?.noteOutcome(doubt, outcome)
  }

  /** None without a ballot, or if the node lacks the option for it. */
  of(ballot: string | undefined): Arbiter | undefined {
    if (ballot === undefined) return undefined
    return ballot === THREE_PHASE ? this.threePhase : this.#registrar
  }

  needsThisNode(doubt: InDoubtTransaction): boolean {
    return this.of(doubt.ballot)?.needsThisNode?.(doubt) === true
  }

  /** What must be awaited before this node prepares. It rejects for No. */
  admit(family: string, ballot: string | undefined): Promise<void> | undefined {
    const arbiter = this.of(ballot)
    if (arbiter !== undefined || ballot === undefined) return arbiter?.admit?.(family)
    const message =
      `The transaction is decided in etcd, but the node ${quote(this.#name)} was given no ` +
      'decisions option. Give all nodes the same.'
    return Promise.reject(new PactError('PACT_FORMAT', message))
  }

  tick(): void {
    this.#registrar?.tick()
    this.threePhase.tick()
  }

  async close(): Promise<void> {
    await this.#registrar?.close()
  }
}
