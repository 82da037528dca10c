import { ignore } from '../../base/promises.js'
import { readFully, withFile } from '../../disk/files.js'
import { PactError, quote } from '../../errors.js'
import { FILE_HEADER_SIZE, readDataFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { findSalt } from '../files/find-salt.js'
import { FrameReader } from '../files/frame-reader.js'
import { surveyFrames } from '../files/frame-scanner.js'
import { endsCommit, FRAME_HEADER } from '../files/frame.js'
import type { FilePosition } from '../recovery-manager.js'
import { FRAMES_START, RootSlots } from '../shadow/root.js'
import { comparePositions, furthest, isSameHistory, epochIdAt } from './epoch-history.js'
import { knownPositionsOf, type MirrorSide, type Sides } from './side.js'

// Decides how the two copies of a mirrored store are related, before anything is repaired.
//
// They may be of different stores; or one, the leader, may have every commit of the other; or they
// may have diverged, each with commits that the other lacks. Only the second case can be repaired,
// and the others are refused with nothing changed.
//
// The epoch histories usually settle the matter. If they do not, one copy's last commit is looked
// for in the other, by its fingerprint.

/** Throws `PACT_FORMAT` unless the mirror is new, or is a copy of the same store. */
export function checkSameStore(sides: Sides): void {
  const [first, second] = sides
  if (second.method === undefined && second.storeId === undefined) return
  const isSameStore =
    first.storeId === undefined || second.storeId === undefined
      ? (first.storeId === undefined ? second : first).wasMirrored
      : first.storeId.equals(second.storeId)
  if (isSameStore && (first.method ?? second.method) === (second.method ?? first.method)) return
  const message =
    `${nameOf(second)} holds another store than ${nameOf(first)}, and cannot be its mirror. ` +
    'Nothing was changed. Check both paths. A new mirror needs a new or empty directory, so ' +
    'after a restore, move the old mirror aside.'
  throw new PactError('PACT_FORMAT', message)
}

/**
 * Compares two copies of one store. Throws `PACT_FORMAT` if they have diverged, and `PACT_CORRUPT`
 * if the copy that may be ahead has lost its data.
 */
export async function compareCopies(sides: Sides): Promise<CopyComparison> {
  const comparison = new CopyComparison(sides)
  await comparison.checkNotDiverged()
  return comparison
}

/** Two copies of one store. It reads their data files only once it must know which is ahead. */
export class CopyComparison {
  readonly sides: Sides
  #ranking: ReturnType<typeof rank> | undefined

  constructor(sides: Sides) {
    this.sides = sides
  }

  /** The side that has got further, or the first if they are level. */
  async leader(): Promise<MirrorSide> {
    const [first, second] = this.sides
    if (first.newest === 0 || second.newest === 0) return first.newest === 0 ? second : first
    return (await this.#ranked())[0].side
  }

  /**
   * Throws unless the histories, or else the data files, show that one side has every commit of the
   * other.
   */
  async checkNotDiverged(): Promise<void> {
    const [first, second] = this.sides
    await checkNothingVanished(first, second)
    await checkNothingVanished(second, first)
    if (first.newest === 0 || second.newest === 0) return
    if (isSameHistory(first.history, second.history)) return
    const [leader, follower] = await this.#ranked()
    const [own, other] = [leader, follower].map(({ side }) =>
      epochIdAt(side.history, follower.reach),
    )
    if (own !== undefined && own === other) return
    // Look both ways: damage may have taken the leader's last commits, and left it with less than
    // the follower.
    for (const [{ fingerprint }, { side }] of [
      [follower, leader],
      [leader, follower],
    ]) {
      if (fingerprint === undefined || (await hasFingerprint(side, fingerprint))) return
    }
    throw this.diverged()
  }

  /** The error for two copies that were written apart. */
  diverged(): PactError {
    const message =
      `${nameOf(this.sides[0])} and its mirror ${nameOf(this.sides[1])} seem to have been written ` +
      'apart: each may have commits that the other lacks. Nothing was changed. Open each alone ' +
      'to compare them, and move away the one that you do not want.'
    return new PactError('PACT_FORMAT', message)
  }

  #ranked(): ReturnType<typeof rank> {
    return (this.#ranking ??= rank(this.sides))
  }
}

/**
 * Throws if `side` once ran without `other`, and has lost the data files of that time. They may
 * have held commits that `other` never got.
 */
async function checkNothingVanished(side: MirrorSide, other: MirrorSide): Promise<void> {
  const epoch = side.history?.epochs.findLast(({ isAlone }) => isAlone)
  if (epoch === undefined || other.newest === 0) return
  if (other.history?.epochs.some(({ id }) => id === epoch.id)) return
  const { fingerprint } = await lastFingerprint(side)
  if ((fingerprint?.generation ?? 0) >= epoch.start.generation) return
  const message =
    `${nameOf(side)} was open without ${nameOf(other)}, and has since lost its data, so the ` +
    'other may be stale. Nothing was changed. To go on from the other, move this one away.'
  throw new PactError('PACT_CORRUPT', message)
}

/** Finds how far each side has got, and returns the leader first. */
async function rank(sides: Sides) {
  const ranked = []
  for (const side of sides) ranked.push({ side, ...(await lastFingerprint(side)) })
  return ranked.sort((a, b) => comparePositions(b.reach, a.reach))
}

function nameOf({ context }: MirrorSide): string {
  return quote(context.directory)
}

/**
 * The frame header of the last commit that can still be read in a copy, or the file header of a
 * file with no commit. Both contain random numbers, so a copy that has the same bytes in the same
 * place has the same past.
 */
interface Fingerprint {
  readonly generation: number
  readonly offset: number
  readonly bytes: Buffer
}

/**
 * Finds a side's fingerprint, if it has one, and its `reach`: how far it had got. The seal and the
 * history count towards the reach, so that damage does not make a side seem to be behind.
 */
async function lastFingerprint(
  side: MirrorSide,
): Promise<{ fingerprint?: Fingerprint; reach: FilePosition }> {
  const reached = furthest(knownPositionsOf(side))
  for (const generation of side.generations.toReversed()) {
    const synced = reached.generation === generation ? reached.end : 0
    const found = await fingerprintIn(side, generation, synced)
    if (found === undefined) continue
    return {
      fingerprint: found.fingerprint,
      reach: furthest([reached, { generation, end: found.end }]),
    }
  }
  return { reach: reached }
}

/** True if the side has the same bytes in the same place. */
async function hasFingerprint(side: MirrorSide, { generation, offset, bytes }: Fingerprint) {
  const { context, method = 'log', generations } = side
  if (!generations.includes(generation)) return false
  const own = Buffer.alloc(bytes.length)
  const path = dataPath(context.directory, method, generation)
  await withFile(context.disk, path, (file) => readFully(file, own, offset))
  return own.equals(bytes)
}

/**
 * Scans one data file, which is known to be synced up to `synced`, for its fingerprint and the end
 * of its commits. Resolves with `undefined` if the file is too damaged to have one.
 */
function fingerprintIn(
  { context, method = 'log' }: MirrorSide,
  generation: number,
  synced: number,
) {
  const path = dataPath(context.directory, method, generation)
  return withFile(context.disk, path, async (file) => {
    const size = await file.size()
    const header = await readDataFileHeader(file, path, method)
    const salt = header?.salt ?? (await findSalt(file, path, size))
    if (salt === undefined) return undefined
    // No key is used, since a stale copy may be under one that has been rotated out.
    const source = { file, path, salt, isOpaque: true }
    const slot = method === 'log' ? undefined : (await RootSlots.read(source)).newest
    const start = method === 'log' ? FILE_HEADER_SIZE : FRAMES_START

    const commits: [offset: number, end: number][] = []
    const { attested, tornAt } = await surveyFrames(
      { ...context, progress: ignore },
      new FrameReader(source, size),
      start,
      Math.max(synced, slot?.tip.end ?? start),
      ({ position, header }) => {
        if (endsCommit(header.kind)) commits.push([position, position + header.length])
      },
    )
    const [offset, end] = commits.findLast(([position]) => position < tornAt) ?? [0, start]
    if (offset === 0 && header === undefined) return undefined
    const bytes = Buffer.alloc(offset === 0 ? FILE_HEADER_SIZE : FRAME_HEADER)
    await readFully(file, bytes, offset)
    return { fingerprint: { generation, offset, bytes }, end: Math.max(end, attested) }
  })
}
