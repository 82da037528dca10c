import type { RecoveryMethod } from '../../api/options.js'
import { mirroredDisk } from '../../disk/mirrored-disk.js'
import { PactError, quote } from '../../errors.js'
import { checkMethod, holdsStore } from '../directory.js'
import { damagedFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { missingFile } from '../files/locate.js'
import type { RecoveryContext, RecoveryManager } from '../recovery-manager.js'
import { checkSameStore, compareCopies } from './compare-copies.js'
import {
  checkEpochHistory,
  newEpochHistory,
  withNewEpoch,
  writeEpochHistory,
} from './epoch-history.js'
import type { FileRepair } from './file-pair.js'
import { planRepairs } from './plan.js'
import { repair } from './repair.js'
import { hasMovedOn, readSide, type MirrorSide, type Sides } from './side.js'

// Opening a store that has a mirror.
//
// Each open reads both directories (`side.ts`), checks that their copies have not diverged
// (`compare-copies.ts`), and plans a repair (`plan.ts`). A writer then carries the plan out
// (`repair.ts`). A reader changes nothing, and picks the copy that lacks nothing. Either gets a
// context with a mirrored disk, so the recovery methods need not know about the mirror.

/**
 * Throws unless the directory `mirror` may serve as this store's mirror. Resolves with true if
 * either directory holds a store.
 */
export async function checkMirror(context: RecoveryContext, mirror: string): Promise<boolean> {
  const other = { ...context, directory: mirror }
  const holders = [await holdsStore(context, true), await holdsStore(other, true)]
  // A new store must not be made beside the history of one whose files are all gone.
  if (!holders.includes(true)) for (const side of [context, other]) await holdsStore(side)
  return withSides(context, mirror, () => holders.includes(true))
}

/** Makes whichever directory is missing, with the owner and the mode of the other. */
export async function makeDirectories({ disk, directory }: RecoveryContext, mirror: string) {
  await disk.makeDirectory(directory, mirror)
  await disk.makeDirectory(mirror, directory)
}

/** For a writer: repairs the two directories, and resolves with a context that keeps them alike. */
export async function joinMirror(
  context: RecoveryContext,
  mirror: string,
  wanted?: RecoveryMethod,
) {
  const { comparison, plan, storeId } = await withSides(context, mirror, (sides) =>
    compareAndPlan(sides, wanted),
  )
  await repair(comparison, plan.repairs, storeId)
  for (const damage of plan.beyondRepair) {
    const place = `${quote(damage.file ?? '')} is damaged at offset ${damage.offset ?? 0}`
    const message = `${place}, and no other copy has that part whole. verify() tells if data is lost.`
    context.warn('PACT_MIRROR_DAMAGED', message, damage)
  }
  return mirroredContext([context.directory, mirror], context, false)
}

/**
 * For a reader: resolves with a context that reads the copy that lacks nothing, and falls back on
 * the other for damaged bytes.
 */
export async function chooseCopy(
  context: RecoveryContext,
  mirror: string,
  wanted?: RecoveryMethod,
) {
  const { comparison, plan } = await withSides(context, mirror, (sides) =>
    compareAndPlan(sides, wanted),
  )
  const needs = (side: MirrorSide) => plan.repairs.filter((step) => step.side === side)
  const lacksData = (side: MirrorSide) => needs(side).some(({ ranges }) => ranges.length > 0)
  // Prefer the side that needs fewer repairs, and then one with a seal. If both lack data, the
  // difference of their costs is NaN, which `|| 0` makes a tie.
  const cost = (side: MirrorSide) =>
    (lacksData(side) ? Infinity : needs(side).length) + Number(!side.seal) / 2
  const [chosen, other] = comparison.sides.toSorted((a, b) => cost(a) - cost(b) || 0)
  const [chosenName, otherName] = [chosen, other].map(({ context }) => quote(context.directory))
  if (lacksData(chosen)) {
    const message =
      `${chosenName} and ${otherName} each lack something that the other has. Nothing was ` +
      'changed. Open them for writing once, which repairs both.'
    throw new PactError('PACT_CORRUPT', message)
  }
  // Beside a live writer, either copy may lack its very last frames for a moment. Any other gap is
  // damage.
  const isLasting = ({ ranges, length, hasUnreadablePreallocation }: FileRepair): boolean =>
    hasUnreadablePreallocation ||
    ranges.some(
      ({ end }, i) => end < (ranges.at(i + 1)?.start ?? length) || end === chosen.seal?.length,
    )
  const seemsHarmed = other.newest === 0 || needs(other).some(isLasting)
  if (seemsHarmed && !(await hasMovedOn(other))) {
    context.warn(
      'PACT_MIRROR_DAMAGED',
      `The copy in ${otherName} needs repair. ${chosenName} served.`,
    )
  }
  return mirroredContext([chosen.context.directory, other.context.directory], context, true)
}

/** For a follower: returns a context that falls back on the mirror, if there is one, for damaged bytes. */
export function readerContext(context: RecoveryContext, mirror: string | undefined) {
  return mirror === undefined
    ? context
    : mirroredContext([context.directory, mirror], context, true)
}

/**
 * Records a new epoch, if the store has ever had a mirror. A writer that runs without the mirror
 * does this too, which is how the mirror is later known to be behind. Call it before anything moves
 * the end of the files on, as the upgrade and checkpoints do.
 */
export async function beginEpoch(
  context: RecoveryContext,
  manager: RecoveryManager,
  isAlone: boolean,
): Promise<void> {
  const found = await checkEpochHistory(context)
  if (found === 'missing') return
  const { method, filePosition: position, storeId } = manager
  const history = found === 'damaged' ? newEpochHistory(context, storeId) : found
  const like = dataPath(context.directory, method, position.generation)
  await writeEpochHistory(context, withNewEpoch(context, history, position, isAlone), like)
}

/**
 * Reads both sides, checks that they are of one store, and calls `use`. An unreadable sector reads
 * as zeros and may cause a refusal, so if there was one, its error is thrown in place of the
 * refusal.
 */
async function withSides<T>(
  context: RecoveryContext,
  mirror: string,
  use: (sides: Sides) => T | Promise<T>,
): Promise<T> {
  const failedReads: unknown[] = []
  const look = (directory: string) =>
    readSide({ ...context, directory }, (error) => failedReads.push(error))
  try {
    const sides = [await look(context.directory), await look(mirror)] as const
    checkSameStore(sides)
    return await use(sides)
  } catch (error) {
    throw failedReads.length > 0 ? failedReads[0] : error
  }
}

async function compareAndPlan(sides: Sides, wanted: RecoveryMethod | undefined) {
  const [first, second] = sides
  const { directory } = first.context
  const [method, storeId] = [first.method ?? second.method, first.storeId ?? second.storeId]
  if (method === undefined) throw missingFile(dataPath(directory, wanted ?? 'log', 1))
  checkMethod(directory, method, wanted)
  if (storeId === undefined) throw damagedFileHeader(dataPath(directory, method, first.newest))
  const comparison = await compareCopies(sides)
  return { comparison, storeId, plan: await planRepairs(comparison, method) }
}

/**
 * A context whose disk mirrors the first directory to the second, and warns once of each damaged
 * file.
 */
function mirroredContext(
  directories: [string, string],
  context: RecoveryContext,
  isReader: boolean,
) {
  const reported = new Set<string>()
  const onDamage = (path: string, position: number): void => {
    if (reported.has(path)) return
    reported.add(path)
    const problem = `${quote(path)} is damaged at offset ${position}, and perhaps elsewhere.`
    const remedy = 'What is read of it is repaired from the other copy. checkpoint() repairs all.'
    if (isReader) context.warn('PACT_MIRROR_DAMAGED', `${problem} The other copy served.`)
    else context.warn('PACT_MIRROR_REPAIRED', `${problem} ${remedy}`)
  }
  const disk = mirroredDisk(context, { directories, isReader, onDamage })
  return { ...context, directory: directories[0], disk }
}
