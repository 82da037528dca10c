import type { RecoveryMethod } from '../../api/options.js'
import { mirroredDisk } from '../../disk/mirrored-disk.js'
import { PactError, quote } from '../../errors.js'
import { checkMethod, holdsStore } from '../directory.js'
import { damagedFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { missingFile } from '../files/locate.js'
import type { RecoveryContext, RecoveryManager } from '../recovery-manager.js'
import { checkEpochHistory, newLineage, withNewTerm, writeLineage } from './epoch-history.js'
import type { FileRepair } from './file-pair.js'
import { checkRelated, Kinship, type Pair } from './kinship.js'
import { planRepairs } from './plan.js'
import { repair } from './repair.js'
import { hasMovedOn, readReplica, type Replica } from './replica.js'

/** Throws unless `mirror` may serve as one. Resolves with whether either directory has a store. */
export async function checkMirror(context: RecoveryContext, mirror: string): Promise<boolean> {
  const holders = [await holdsStore(context), await holdsStore({ ...context, directory: mirror })]
  return withPair(context, mirror, () => holders.includes(true))
}

/** Makes whichever directory is missing, with the owner and the mode of the other. */
export async function makeDirectories({ disk, directory }: RecoveryContext, mirror: string) {
  await disk.makeDirectory(directory, mirror)
  await disk.makeDirectory(mirror, directory)
}

/** Makes the two directories alike, and resolves with a context that keeps them so. */
export async function joinMirror(
  context: RecoveryContext,
  mirror: string,
  wanted?: RecoveryMethod,
) {
  const { kinship, plan, storeId } = await withPair(context, mirror, (pair) => survey(pair, wanted))
  await repair(kinship, plan.repairs, storeId)
  for (const damage of plan.beyondRepair) {
    const place = `${quote(damage.file ?? '')} is damaged at offset ${damage.offset ?? 0}`
    const message = `${place}, and no other copy has that part whole. verify() tells if data is lost.`
    context.warn('PACT_MIRROR_DAMAGED', message, damage)
  }
  return mirroredContext([context.directory, mirror], context, false)
}

/** For a reader: a context that reads the copy that lacks nothing, while the other stands by. */
export async function chooseCopy(
  context: RecoveryContext,
  mirror: string,
  wanted?: RecoveryMethod,
) {
  const { kinship, plan } = await withPair(context, mirror, (pair) => survey(pair, wanted))
  const needs = (replica: Replica) => plan.repairs.filter((step) => step.replica === replica)
  const lacksData = (replica: Replica) => needs(replica).some(({ spans }) => spans.length > 0)
  // A seal only breaks a tie. If both lack data, the difference of their costs is NaN.
  const cost = (replica: Replica) =>
    (lacksData(replica) ? Infinity : needs(replica).length) + Number(!replica.seal) / 2
  const [chosen, other] = kinship.pair.toSorted((a, b) => cost(a) - cost(b) || 0)
  const [chosenName, otherName] = [chosen, other].map(({ context }) => quote(context.directory))
  if (lacksData(chosen)) {
    const message =
      `${chosenName} and ${otherName} each lack something that the other has. Nothing was ` +
      'changed. Open them for writing once, which repairs both.'
    throw new PactError('PACT_CORRUPT', message)
  }
  // Beside a live writer, either copy may lack one stretch at the very end for a moment.
  const isLasting = ({ spans, length, hasBadReserve }: FileRepair): boolean =>
    hasBadReserve ||
    spans.some(
      ({ end }, i) => end < (spans.at(i + 1)?.start ?? length) || end === chosen.seal?.length,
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

/**
 * Notes in the lineage, if the store has one, that a new writer begins here. It does so without the
 * mirror too, which is how the mirror is later known to be behind.
 */
export async function beginEpoch(
  context: RecoveryContext,
  manager: RecoveryManager,
  isAlone: boolean,
): Promise<void> {
  const found = await checkEpochHistory(context)
  if (found !== 'missing') {
    const { method, position, storeId } = manager
    const lineage = found === 'damaged' ? newLineage(context, storeId) : found
    const like = dataPath(context.directory, method, position.generation)
    await writeLineage(context, withNewTerm(context, lineage, position, isAlone), like)
  }
  // Only now may the writer move on from that position.
  manager.reclaimSpace()
}

/** A refusal that may be due to a failed read is reported as that failure. */
async function withPair<T>(
  context: RecoveryContext,
  mirror: string,
  use: (pair: Pair) => T | Promise<T>,
): Promise<T> {
  const failedReads: unknown[] = []
  const look = (directory: string) =>
    readReplica({ ...context, directory }, (error) => failedReads.push(error))
  try {
    const pair = [await look(context.directory), await look(mirror)] as const
    checkRelated(pair)
    return await use(pair)
  } catch (error) {
    throw failedReads.length > 0 ? failedReads[0] : error
  }
}

async function survey(pair: Pair, wanted: RecoveryMethod | undefined) {
  const [first, second] = pair
  const { directory } = first.context
  const [method, storeId] = [first.method ?? second.method, first.storeId ?? second.storeId]
  if (method === undefined) throw missingFile(dataPath(directory, wanted ?? 'log', 1))
  checkMethod(directory, method, wanted)
  if (storeId === undefined) throw damagedFileHeader(dataPath(directory, method, first.newest))
  const kinship = new Kinship(pair)
  await kinship.checkInLine()
  return { kinship, storeId, plan: await planRepairs(kinship, method) }
}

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
