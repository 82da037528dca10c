import { join } from 'node:path'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, copyRange, syncAncestors, writeFully } from '../../disk/files.js'
import { quote } from '../../errors.js'
import { dataPath, SEAL_NAME } from '../files/file-names.js'
import { encodeSeal, type Seal } from '../files/seal.js'
import { replaceFile } from '../files/temp-file.js'
import type { CopyComparison } from './compare-copies.js'
import {
  isSameHistory,
  newEpochHistory,
  writeEpochHistory,
  type EpochHistory,
} from './epoch-history.js'
import type { FileRepair } from './file-pair.js'
import type { MirrorSide, Sides } from './side.js'

// Carries out a repair plan, and makes the histories and the seals of the two sides alike.
//
// No step takes a commit away, and the order makes a crash at any point safe: first the history,
// then each existing file (its frames before its root slots), then the missing files, and last the
// seal. The next open plans again, and does the rest.

/** Repairs both sides, and warns of each that needed it, unless the mirror is new. */
export async function repair(
  comparison: CopyComparison,
  repairs: readonly FileRepair[],
  storeId: Buffer,
) {
  const { sides } = comparison
  const repaired = new Map<MirrorSide, string[]>(sides.map((side) => [side, []]))
  const isNewMirror = sides.every(({ wasMirrored }) => !wasMirrored) && sides[1].newest === 0

  // The history goes first, or a side could have commits that its own history does not account for.
  const history = await commonHistory(comparison, storeId)
  for (const side of sides) {
    const { disk, directory } = side.context
    if (side.newest === 0) await syncAncestors(disk, directory)
    // Make the source file's name durable first. Otherwise a power loss could take it, and leave
    // only a half-made copy.
    else if (repairs.some(({ isMissing }) => isMissing)) await disk.syncDirectory(directory)
    if (isSameHistory(side.history, history)) continue
    await writeEpochHistory(side.context, history, newestFileOf(side, sides))
    const isLost = side.history === undefined && sides.some(({ wasMirrored }) => wasMirrored)
    if (isLost) repaired.get(side)?.push('its lineage')
  }

  // Missing files come last, the newest first as the plan lists them, so that a half-made side
  // cannot be opened.
  const steps = repairs.toSorted((a, b) => Number(a.isMissing) - Number(b.isMissing))
  const total = steps.reduce((sum, step) => sum + bytesOf(step), 0)
  let done = 0
  for (const step of steps) {
    await repairFile(step)
    if (bytesOf(step) > 0 || step.hasUnreadablePreallocation)
      repaired.get(step.side)?.push(quote(step.path))
    if (bytesOf(step) > 0) sides[0].context.progress('repair', (done += bytesOf(step)), total)
  }

  const seal = furthestSeal(sides.flatMap((side) => side.seal ?? []))
  for (const side of sides) {
    if (seal === undefined || (side.seal && encodeSeal(side.seal).equals(seal))) continue
    const { directory } = side.context
    const like = join((sides.find((other) => other.seal) ?? side).context.directory, SEAL_NAME)
    await replaceFile(side.context, join(directory, SEAL_NAME), like, seal)
    if (side.seal === undefined) repaired.get(side)?.push('its seal')
  }

  if (isNewMirror) return
  for (const [side, parts] of repaired) if (parts.length > 0) warnOfRepair(side, parts)
}

/** The path of the side's newest data file, or of the other side's if this one has none. */
function newestFileOf(side: MirrorSide, sides: Sides): string {
  const {
    context,
    method = 'log',
    newest,
  } = [side, ...sides].find((copy) => copy.newest > 0) ?? side
  return dataPath(context.directory, method, newest)
}

/** The history that both sides get: the leader's, or a new one if the leader has none. */
async function commonHistory(comparison: CopyComparison, storeId: Buffer): Promise<EpochHistory> {
  const [first, second] = comparison.sides
  const leader = isSameHistory(first.history, second.history) ? first : await comparison.leader()
  return leader.history ?? newEpochHistory(first.context, storeId)
}

async function repairFile(step: FileRepair): Promise<void> {
  const { context } = step.side
  const source = await context.disk.open(step.source, 'read').catch((error: unknown) => {
    // A file with no second copy may need only its start rewritten, which takes no source.
    if (step.ranges.length > 0) throw error
  })
  const fill = async (file: DiskFile): Promise<void> => {
    for (const { start, end } of step.ranges) if (source) await copyRange(source, file, start, end)
    if (step.mustTruncate) await file.truncate(step.length)
    // A root slot says that the frames before it are durable, so they are synced first.
    if (!step.isMissing) await file.sync()
    if (step.start !== undefined) await writeFully(file, step.start, 0)
  }
  try {
    if (step.isMissing) {
      await replaceFile(context, step.path, step.source, fill)
      return
    }
    const file = await context.disk.open(step.path, 'write')
    await fill(file)
      .then(() => file.sync())
      .finally(() => closeQuietly(file))
  } finally {
    if (source) await closeQuietly(source)
  }
}

function bytesOf({ ranges, start }: FileRepair): number {
  return ranges.reduce((sum, range) => sum + range.end - range.start, start?.length ?? 0)
}

/** Encodes the latest of the seals, if there is any. */
function furthestSeal(seals: Seal[]): Buffer | undefined {
  const furthest = seals
    .toSorted(
      (a, b) => a.generation - b.generation || a.length - b.length || +a.isClosed - +b.isClosed,
    )
    .at(-1)
  return furthest && encodeSeal(furthest)
}

function warnOfRepair({ context, newest }: MirrorSide, parts: string[]): void {
  const state = newest === 0 ? 'was lost' : `was damaged or behind in ${parts.join(', ')}`
  const message = `The copy in ${quote(context.directory)} ${state}. It was repaired from the other.`
  context.warn('PACT_MIRROR_REPAIRED', message)
}
