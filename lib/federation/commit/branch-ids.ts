import { createHash } from 'node:crypto'

// A participant keeps nothing but an id, so the id says whose branch it is and who decides:
//
//     pact/<hash of the node's and the participant's names>/<voter>/<family>/<coordinator>

export interface BranchId {
  /** The incarnation of the node that voted for the branch. */
  readonly voter: string
  readonly family: string
  readonly coordinator: string
}

export class BranchIds {
  readonly #prefix: string

  constructor(node: string, participant: string) {
    const hash = createHash('sha256').update(`${node}\n${participant}`).digest('hex')
    this.#prefix = `pact/${hash.slice(0, 12)}/`
  }

  format({ voter, family, coordinator }: BranchId): string {
    return `${this.#prefix}${voter}/${family}/${coordinator}`
  }

  /** `undefined` for a transaction of anybody else. */
  parse(id: string): BranchId | undefined {
    if (!id.startsWith(this.#prefix)) return undefined
    const [voter, family, ...name] = id.slice(this.#prefix.length).split('/')
    return name.length === 0 ? undefined : { voter, family, coordinator: name.join('/') }
  }
}
