// The calls to a node's `participants`: PostgreSQL, other stores, or users' own. XA calls these
// resource managers, and so does this file, to tell them from the node's own role in
// participant.ts.
//
// A resource manager keeps nothing of a prepared branch but its id. So the id says whose branch it
// is and who decides it, which is all that a restarted node needs:
//
//     pact/<hash of node and participant names>/<voter>/<transaction id>[~<ballot>]/<coordinator>

import { createHash } from 'node:crypto'
import type { Branch, Participant } from '../../api/transaction.js'
import type { Outcome } from '../../engine/index.js'
import { quote } from '../../errors.js'
import { withParticipantTimeout, type NodeContext } from '../node-context.js'
import type { Enlistment } from '../tree/enlistment.js'

/** The parts of a branch's id. */
export interface BranchId {
  /** The incarnation of the node that voted for the branch. */
  readonly voter: string
  /** The id of the top-level transaction. */
  readonly id: string
  readonly ballot?: string | undefined
  readonly coordinator: string
}

interface ResourceManager {
  readonly participant: Participant<Branch>
  /** The start of every id that this node prepares there. */
  readonly prefix: string
}

/** Prepares, decides and lists this node's branches. Each call fails after the node's timeout. */
export class ResourceManagers {
  readonly #context: NodeContext
  readonly #byName = new Map<string, ResourceManager>()

  constructor(context: NodeContext) {
    this.#context = context
    for (const [name, participant] of context.participants) {
      const hash = createHash('sha256').update(`${context.name}\n${name}`).digest('hex')
      this.#byName.set(name, { participant, prefix: `pact/${hash.slice(0, 12)}/` })
    }
  }

  prepare(enlistment: Enlistment, branch: BranchId): Promise<'yes' | 'read-only'> {
    return this.#call(enlistment.name, ({ prefix }) => enlistment.prepare(format(prefix, branch)))
  }

  /** Commits or aborts a prepared branch. */
  decide(name: string, branch: BranchId, outcome: Outcome): Promise<unknown> {
    return this.#call(name, ({ participant, prefix }) => {
      const id = format(prefix, branch)
      return outcome === 'committed'
        ? participant.commitPrepared(id)
        : participant.abortPrepared(id)
    })
  }

  /** Lists the branches of this node that a resource manager holds prepared. */
  inDoubt(name: string): Promise<BranchId[]> {
    return this.#call(name, async ({ participant, prefix }) =>
      (await participant.inDoubt()).flatMap(({ id }) => parse(prefix, id) ?? []),
    )
  }

  async #call<T>(name: string, call: (manager: ResourceManager) => Promise<T>): Promise<T> {
    const manager = this.#byName.get(name)
    if (manager === undefined) throw new Error(`federate was given no participant ${quote(name)}`)
    return withParticipantTimeout(this.#context, name, Promise.resolve(call(manager)))
  }
}

function format(prefix: string, { voter, id, ballot, coordinator }: BranchId): string {
  const suffix = ballot === undefined ? '' : `~${ballot}`
  return `${prefix}${voter}/${id}${suffix}/${coordinator}`
}

/** Returns `undefined` for an id that anybody else has prepared. */
function parse(prefix: string, text: string): BranchId | undefined {
  if (!text.startsWith(prefix)) return undefined
  const [voter, transaction, ...name] = text.slice(prefix.length).split('/')
  if (name.length === 0) return undefined
  const [id, ballot] = transaction.split('~') as [string, string?]
  return { voter, id, ballot, coordinator: name.join('/') }
}
