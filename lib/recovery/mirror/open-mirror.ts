import type { RecoveryMethod } from '../../api/options.js'
import { mirroredDisk } from '../../disk/mirrored-disk.js'
import { corrupt, quote } from '../../errors.js'
import { checkMethod, holdsStore } from '../directory.js'
import { dataPath } from '../files/file-names.js'
import { missingFile } from '../files/locate.js'
import { damagedStamp } from '../files/stamp.js'
import type { RecoveryContext, RecoveryManager } from '../recovery-manager.js'
import type { FileRepair } from './file-pair.js'
import { checkRelated, Kinship } from './kinship.js'
import { readLineage, withNewTerm, writeLineage } from './lineage.js'
import { planRepairs } from './plan.js'
import { repair } from './repair.js'
import { inspect, type Replica } from './replica.js'

/** Throws unless `mirror` may serve as one. Resolves with whether either directory has a store. */
export async function checkMirror(context: RecoveryContext, mirror: string): Promise<boolean> {
  const other = { ...context, directory: mirror }
  const holders = [await holdsStore(context), await holdsStore(other)]
  checkRelated([await inspect(context), await inspect(other)])
  return holders.includes(true)
}

/** Makes the two directories alike, and resolves with a context that keeps them so. */
export async function joinMirror(
  context: RecoveryContext,
  mirror: string,
  wanted?: RecoveryMethod,
) {
  const { kinship, plan, storeId } = await survey(context, mirror, wanted)
  await repair(kinship, plan, storeId)
  return through([context.directory, mirror], context, false)
}

/** For a reader: a context in which the copy that lacks nothing is read, and the other stands by. */
export async function chooseCopy(
  context: RecoveryContext,
  mirror: string,
  wanted?: RecoveryMethod,
) {
  const { kinship, plan } = await survey(context, mirror, wanted)
  const needs = (replica: Replica): FileRepair[] => plan.filter((step) => step.replica === replica)
  const lacksData = (replica: Replica) => needs(replica).some(({ spans }) => spans.length > 0)
  const [chosen, other] = kinship.pair
    .toSorted((a, b) => needs(a).length - needs(b).length)
    .toSorted((a, b) => Number(lacksData(a)) - Number(lacksData(b)))
  if (lacksData(chosen)) {
    const [{ path, spans }] = needs(chosen).filter((step) => step.spans.length > 0)
    throw corrupt(path, spans[0].start, 'both copies need repair, which opening for writing does')
  }
  return through([chosen.context.directory, other.context.directory], context, true)
}

/**
 * Notes in the lineage, if the store has one, that a new writer begins here. It does so without the
 * mirror too, which is how the mirror is later known to be behind.
 */
export async function beginTerm(context: RecoveryContext, manager: RecoveryManager): Promise<void> {
  const found = await readLineage(context.disk, context.directory)
  if (found === 'missing') return
  const lineage = found === 'damaged' ? { storeId: manager.storeId, terms: [] } : found
  await writeLineage(context, withNewTerm(context, lineage, manager.position))
}

async function survey(context: RecoveryContext, mirror: string, wanted?: RecoveryMethod) {
  const pair = [await inspect(context), await inspect({ ...context, directory: mirror })] as const
  checkRelated(pair)
  const method = pair[0].method ?? pair[1].method
  const storeId = pair[0].storeId ?? pair[1].storeId
  if (method === undefined) throw missingFile(dataPath(context.directory, wanted ?? 'log', 1))
  checkMethod(context.directory, method, wanted)
  if (storeId === undefined) throw damagedStamp(dataPath(context.directory, method, pair[0].newest))
  const kinship = new Kinship(pair)
  await kinship.checkInLine()
  return { kinship, storeId, plan: await planRepairs(kinship, method) }
}

function through(directories: [string, string], context: RecoveryContext, isReader: boolean) {
  const reported = new Set<string>()
  const onDamage = (path: string, position: number): void => {
    if (reported.has(path)) return
    reported.add(path)
    const problem = `${quote(path)} is damaged at offset ${position}, and perhaps elsewhere.`
    if (isReader) context.warn('PACT_MIRROR_DAMAGED', `${problem} The other copy served.`)
    else
      context.warn(
        'PACT_MIRROR_REPAIRED',
        `${problem} What is read of it is repaired from the other copy, and checkpoint() repairs all.`,
      )
  }
  const disk = mirroredDisk(context, { directories, isReader, onDamage })
  return { ...context, directory: directories[0], disk }
}
