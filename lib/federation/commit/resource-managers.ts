import type { Branch, Participant } from '../../api/transaction.js'
import type { Outcome } from '../../engine/index.js'
import { quote } from '../../errors.js'
import { withParticipantTimeout, type NodeContext } from '../node-context.js'
import type { Enlistment } from '../tree/enlistment.js'
import { BranchIds, type BranchId } from './branch-ids.js'

/** Calls the `participants` that a node was given. Its own role in a commit is participant.ts. */
export class Resources {
  readonly #context: NodeContext
  readonly #byName = new Map<string, { participant: Participant<Branch>; ids: BranchIds }>()

  constructor(context: NodeContext) {
    this.#context = context
    for (const [name, participant] of context.participants) {
      this.#byName.set(name, { participant, ids: new BranchIds(context.name, name) })
    }
  }

  prepare(enlistment: Enlistment, branch: BranchId): Promise<'yes' | 'read-only'> {
    return this.#call(enlistment.name, (_, ids) => enlistment.prepare(ids.format(branch)))
  }

  decide(name: string, branch: BranchId, outcome: Outcome): Promise<unknown> {
    return this.#call(name, (participant, ids) => {
      const id = ids.format(branch)
      return outcome === 'committed'
        ? participant.commitPrepared(id)
        : participant.abortPrepared(id)
    })
  }

  /** Only this node's. */
  inDoubt(name: string): Promise<BranchId[]> {
    return this.#call(name, async (participant, ids) =>
      (await participant.inDoubt()).flatMap(({ id }) => ids.parse(id) ?? []),
    )
  }

  async #call<T>(
    name: string,
    call: (participant: Participant<Branch>, ids: BranchIds) => Promise<T>,
  ): Promise<T> {
    const known = this.#byName.get(name)
    if (known === undefined) throw new Error(`federate was given no participant ${quote(name)}`)
    return withParticipantTimeout(
      this.#context,
      name,
      Promise.resolve(call(known.participant, known.ids)),
    )
  }
}
