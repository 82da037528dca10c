import { PactError, quote } from '../../errors.js'
import { comparePositions, isSameLineage, writerOf } from './lineage.js'
import { positionOf, type Replica } from './replica.js'

export type Pair = readonly [Replica, Replica]

/** Throws unless the mirror is new, or is a copy of the same store. */
export function checkRelated(pair: Pair): void {
  const [first, second] = pair
  if (second.method === undefined && second.storeId === undefined) return
  const isSameStore =
    first.storeId === undefined || second.storeId === undefined
      ? (first.storeId === undefined ? second : first).wasMirrored
      : first.storeId.equals(second.storeId)
  if (isSameStore && (first.method ?? second.method) === (second.method ?? first.method)) return
  const message =
    `${nameOf(second)} holds another store than ${nameOf(first)}, and cannot be its mirror. ` +
    'Nothing was changed. Check both paths. A new mirror needs a new or empty directory.'
  throw new PactError('PACT_FORMAT', message)
}

/** Finds out, with no more reading than is needed, which of two related copies is ahead. */
export class Kinship {
  readonly pair: Pair
  /** Whether the lineages show that neither copy has a commit that the leader lacks. */
  readonly isTraced: boolean
  #ranking: ReturnType<typeof rank> | undefined

  constructor(pair: Pair) {
    this.pair = pair
    this.isTraced = pair.every(({ lineage }) => lineage !== undefined)
  }

  async leader(): Promise<Replica> {
    const [first, second] = this.pair
    if (first.newest !== second.newest) return first.newest > second.newest ? first : second
    return (await (this.#ranking ??= rank(this.pair))).leader
  }

  /** Throws if each copy may have commits that the other lacks. */
  async checkInLine(): Promise<void> {
    const [first, second] = this.pair
    if (first.newest === 0 || second.newest === 0) return
    if (isSameLineage(first.lineage, second.lineage)) return
    const { leader, follower, position } = await (this.#ranking ??= rank(this.pair))
    if (leader.lineage === undefined) {
      // Their frames must then show it, which they can only in a file that both have.
      if (first.newest !== second.newest) throw this.diverged()
    } else if (follower.lineage !== undefined) {
      const isPrefix = writerOf(leader.lineage, position) === writerOf(follower.lineage, position)
      if (!isPrefix) throw this.diverged()
    }
  }

  diverged(): PactError {
    const message =
      `${nameOf(this.pair[0])} and its mirror ${nameOf(this.pair[1])} seem to have been written apart: each ` +
      'may have commits that the other lacks. Nothing was changed. Open each alone to compare ' +
      'them, and move away the one that you do not want.'
    return new PactError('PACT_FORMAT', message)
  }
}

/** `position` is the follower's. */
async function rank([first, second]: Pair) {
  const [a, b] = [await positionOf(first), await positionOf(second)]
  return comparePositions(a, b) >= 0
    ? { leader: first, follower: second, position: b }
    : { leader: second, follower: first, position: a }
}

function nameOf({ context }: Replica): string {
  return quote(context.directory)
}
