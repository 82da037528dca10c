import { join } from 'node:path'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, copyRange, syncAncestors, writeFully } from '../../disk/files.js'
import { quote } from '../../errors.js'
import { dataPath, SEAL_NAME } from '../files/file-names.js'
import { encodeSeal, type Seal } from '../files/seal.js'
import { replaceFile } from '../files/temp-file.js'
import { isSameLineage, newLineage, writeLineage, type Lineage } from './epoch-history.js'
import type { FileRepair } from './file-pair.js'
import type { Kinship, Pair } from './kinship.js'
import type { Replica } from './replica.js'

/**
 * Carries out a plan. No step takes away a commit, so after a crash the next plan takes up the
 * rest.
 */
export async function repair(kinship: Kinship, repairs: readonly FileRepair[], storeId: Buffer) {
  const { pair } = kinship
  const mended = new Map<Replica, string[]>(pair.map((replica) => [replica, []]))
  const isNewMirror = pair.every(({ wasMirrored }) => !wasMirrored) && pair[1].newest === 0

  // The lineage goes first, or a copy would have commits that its own does not account for.
  const lineage = await commonLineage(kinship, storeId)
  for (const replica of pair) {
    const { disk, directory } = replica.context
    if (replica.newest === 0) await syncAncestors(disk, directory)
    // Or a power loss could leave a file's half-made copy, and take the name of the file itself.
    else if (repairs.some(({ isMissing }) => isMissing)) await disk.syncDirectory(directory)
    if (isSameLineage(replica.lineage, lineage)) continue
    await writeLineage(replica.context, lineage, newestFileOf(replica, pair))
    const isLost = replica.lineage === undefined && pair.some(({ wasMirrored }) => wasMirrored)
    if (isLost) mended.get(replica)?.push('its lineage')
  }

  // Missing files come last, and the newest of them first, so that half a copy does not open.
  const steps = repairs.toSorted((a, b) => Number(a.isMissing) - Number(b.isMissing))
  const total = steps.reduce((sum, step) => sum + bytesOf(step), 0)
  let done = 0
  for (const step of steps) {
    await repairFile(step)
    if (bytesOf(step) > 0 || step.hasBadReserve) mended.get(step.replica)?.push(quote(step.path))
    if (bytesOf(step) > 0) pair[0].context.progress('repair', (done += bytesOf(step)), total)
  }

  const seal = furthestSeal(pair.flatMap((replica) => replica.seal ?? []))
  for (const replica of pair) {
    if (seal === undefined || (replica.seal && encodeSeal(replica.seal).equals(seal))) continue
    const { directory } = replica.context
    const like = join((pair.find((other) => other.seal) ?? replica).context.directory, SEAL_NAME)
    await replaceFile(replica.context, join(directory, SEAL_NAME), like, seal)
    if (replica.seal === undefined) mended.get(replica)?.push('its seal')
  }

  if (isNewMirror) return
  for (const [replica, parts] of mended) if (parts.length > 0) warnOfRepair(replica, parts)
}

/** That of the other copy, if this one has none. */
function newestFileOf(replica: Replica, pair: Pair): string {
  const {
    context,
    method = 'log',
    newest,
  } = [replica, ...pair].find((copy) => copy.newest > 0) ?? replica
  return dataPath(context.directory, method, newest)
}

async function commonLineage(kinship: Kinship, storeId: Buffer): Promise<Lineage> {
  const [first, second] = kinship.pair
  const leader = isSameLineage(first.lineage, second.lineage) ? first : await kinship.leader()
  return leader.lineage ?? newLineage(first.context, storeId)
}

async function repairFile(step: FileRepair): Promise<void> {
  const { context } = step.replica
  const source = await context.disk.open(step.source, 'read').catch((error: unknown) => {
    // A copy that stands alone may need no more than its start.
    if (step.spans.length > 0) throw error
  })
  const fill = async (file: DiskFile): Promise<void> => {
    for (const { start, end } of step.spans) if (source) await copyRange(source, file, start, end)
    if (step.mustCut) await file.truncate(step.length)
    // Root slots vouch for the frames, which must be durable before them.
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

function bytesOf({ spans, start }: FileRepair): number {
  return spans.reduce((sum, span) => sum + span.end - span.start, start?.length ?? 0)
}

function furthestSeal(seals: Seal[]): Buffer | undefined {
  const furthest = seals
    .toSorted(
      (a, b) => a.generation - b.generation || a.length - b.length || +a.isClosed - +b.isClosed,
    )
    .at(-1)
  return furthest && encodeSeal(furthest)
}

function warnOfRepair({ context, newest }: Replica, parts: string[]): void {
  const state = newest === 0 ? 'was lost' : `was damaged or behind in ${parts.join(', ')}`
  const message = `The copy in ${quote(context.directory)} ${state}. It was repaired from the other.`
  context.warn('PACT_MIRROR_REPAIRED', message)
}
