import type { Outcome } from '../../../engine/index.js'
import { lostWork } from '../../failures.js'
import type { Reply, Request } from '../../messages/protocol.js'
import type { NodeContext } from '../../node-context.js'
import type { TransactionTrees } from '../../tree/transaction-trees.js'
import type { Rounds } from './rounds.js'

export type State = Reply<'getState'>

/** A member's answers to whoever leads an attempt. Each is saved before it is given. */
export class MemberStates {
  readonly #context: NodeContext
  readonly #trees: TransactionTrees
  readonly #rounds: Rounds

  constructor(context: NodeContext, trees: TransactionTrees, rounds: Rounds) {
    this.#context = context
    this.#trees = trees
    this.#rounds = rounds
  }

  /** Joins an attempt, and with `outcome` accepts its pre-commit or pre-abort. */
  answer(request: Request<'getState'>, outcome?: Outcome): State | Promise<State> {
    const { family, stamp, attempt } = request
    if (!this.#context.identity.owns(stamp)) return { outcome: 'not mine' }
    const round = this.#rounds.all.get(family)
    if (round === undefined) {
      // If it has not voted, it never will.
      this.#trees.member(family)?.fail(lostWork(this.#context.name))
      return { outcome: 'aborted' }
    }
    if (round.hasCommitted) return { outcome: 'committed' }
    if (attempt < round.promised) return { outcome: 'superseded', by: round.promised }
    round.promised = attempt
    if (outcome !== undefined) round.accepted = [attempt, outcome]
    const state = { outcome: 'joined', accepted: round.accepted } as const
    return this.#rounds.save(family, round).then(() => state)
  }
}
