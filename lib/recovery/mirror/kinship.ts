import { PactError, quote } from '../../errors.js'
import { comparePositions, isSameLineage, writerOf } from './epoch-history.js'
import { hasTrace, lastTrace } from './last-trace.js'
import type { Replica } from './replica.js'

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
  #ranking: ReturnType<typeof rank> | undefined

  constructor(pair: Pair) {
    this.pair = pair
  }

  async leader(): Promise<Replica> {
    const [first, second] = this.pair
    if (first.newest === 0 || second.newest === 0) return first.newest === 0 ? second : first
    return (await this.#ranked())[0].replica
  }

  /** Throws unless the lineages, or the files themselves, show that one has all of the other. */
  async checkInLine(): Promise<void> {
    const [first, second] = this.pair
    await checkNothingVanished(first, second)
    await checkNothingVanished(second, first)
    if (first.newest === 0 || second.newest === 0) return
    if (isSameLineage(first.lineage, second.lineage)) return
    const [leader, follower] = await this.#ranked()
    const [own, other] = [leader, follower].map(({ replica }) =>
      writerOf(replica.lineage, follower.reach),
    )
    if (own !== undefined && own === other) return
    // Damage may have taken the leader's last commits, and left it with less than the follower.
    for (const [{ trace }, { replica }] of [
      [follower, leader],
      [leader, follower],
    ]) {
      if (trace === undefined || (await hasTrace(replica, trace))) return
    }
    throw this.diverged()
  }

  diverged(): PactError {
    const message =
      `${nameOf(this.pair[0])} and its mirror ${nameOf(this.pair[1])} seem to have been written ` +
      'apart: each may have commits that the other lacks. Nothing was changed. Open each alone ' +
      'to compare them, and move away the one that you do not want.'
    return new PactError('PACT_FORMAT', message)
  }

  #ranked(): ReturnType<typeof rank> {
    return (this.#ranking ??= rank(this.pair))
  }
}

/** A copy that ran alone may have had commits, though the file that would show it is lost. */
async function checkNothingVanished(replica: Replica, other: Replica): Promise<void> {
  const term = replica.lineage?.terms.findLast(({ isAlone }) => isAlone)
  if (term === undefined || other.newest === 0) return
  if (other.lineage?.terms.some(({ id }) => id === term.id)) return
  const { trace } = await lastTrace(replica)
  if ((trace?.generation ?? 0) >= term.start.generation) return
  const message =
    `${nameOf(replica)} was open without ${nameOf(other)}, and has since lost its data, so the ` +
    'other may be stale. Nothing was changed. To go on from the other, move this one away.'
  throw new PactError('PACT_CORRUPT', message)
}

/** The leader first. */
async function rank(pair: Pair) {
  const ranked = []
  for (const replica of pair) ranked.push({ replica, ...(await lastTrace(replica)) })
  return ranked.sort((a, b) => comparePositions(b.reach, a.reach))
}

function nameOf({ context }: Replica): string {
  return quote(context.directory)
}
