import type { SalvageResult } from '../../api/salvage.js'
import { CollectionKind } from '../../codec/keys.js'
import { isInSecondSpace, VERSION_HEADER } from '../../codec/version.js'
import { forgivingDisk } from '../../disk/forgiving-disk.js'
import { ioError, PactError, quote } from '../../errors.js'
import { holdsStore, noStore } from '../directory.js'
import { fileHeaderOf } from '../files/file-header.js'
import { dataNames, dataPath, SEAL_NAME, type DataName } from '../files/file-names.js'
import { readSeal } from '../files/seal.js'
import { firstPosition } from '../position.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { openVersionFiles } from '../shadow/recover-shadow.js'
import { checkVacant, writeCopy } from '../write-copy.js'
import { SalvageContext, type SalvagedContents } from './salvage-context.js'
import { salvageLog } from './salvage-log.js'
import { salvageShadow } from './salvage-shadow.js'

/**
 * Writes what a damaged store still holds to a new store of the same method in `into`, and reports
 * what is lost. The damaged store is only read, and sectors that cannot be read count as damage.
 * `repair` may change the contents before they are written.
 */
export async function salvageDirectory(
  context: RecoveryContext,
  into: string,
  repair: (salvage: SalvageContext, contents: SalvagedContents) => Promise<SalvagedContents>,
): Promise<SalvageResult> {
  const { directory } = context
  const target = { ...context, directory: into }
  try {
    if (!(await holdsStore(context))) throw noStore(directory)
    await checkVacant(target)
    const source = { ...context, disk: forgivingDisk(context.disk) }
    const names = dataNames(await source.disk.list(directory))
    const newest = names.at(-1)
    if (newest === undefined) {
      const message = `${quote(directory)} has no data file left. Restore the store from a backup.`
      throw new PactError('PACT_CORRUPT', message)
    }
    const salvage = await compareWithSeal(source, newest)

    const write = async (contents: SalvagedContents) =>
      writeContents(salvage, target, newest, await repair(salvage, contents))
    if (newest.method === 'log') return await write(await salvageLog(salvage, newest.generation))
    const generations = names.map(({ generation }) => generation)
    const files = await openVersionFiles(source, { ...newest, generations }, 'read')
    return await salvageShadow(salvage, files)
      .then(write)
      .finally(() => files.close())
  } catch (error) {
    throw ioError(`${quote(directory)} could not be salvaged`, error)
  }
}

/**
 * Begins a salvage, and reports a newest data file that is foreign, or older than the seal says.
 */
async function compareWithSeal(context: RecoveryContext, newest: DataName) {
  const { disk, directory } = context
  const seal = await readSeal(disk, directory)
  if (typeof seal === 'string') return new SalvageContext(context, undefined)
  const path = dataPath(directory, newest.method, newest.generation)
  const header = await fileHeaderOf(disk, directory, newest)
  const isForeign = seal.method !== newest.method || header?.storeId.equals(seal.storeId) === false
  const salvage = new SalvageContext(context, isForeign ? undefined : seal)
  if (isForeign || (header !== undefined && header.generation !== newest.generation)) {
    const message = `it does not belong with its name, or with ${SEAL_NAME}. It may be another store's.`
    salvage.reportInconsistency(message, { file: path, offset: 0 })
  } else if (newest.generation < seal.generation) {
    const file = dataPath(directory, seal.method, seal.generation)
    salvage.reportLoss('the file is missing, with the last commits.', { file, offset: 0 })
  }
  return salvage
}

async function writeContents(
  salvage: SalvageContext,
  target: RecoveryContext,
  { method }: DataName,
  { objects, bytes, inDoubt, metadata, epochEnds }: SalvagedContents,
): Promise<SalvageResult> {
  let [count, records] = [0, 0]
  const next = () => {
    const version = objects.next()
    if (version === undefined) return undefined
    if (!isInSecondSpace(version.bytes, version.at)) count++
    else if (version.bytes[version.at + VERSION_HEADER] === CollectionKind.record) records++
    return version
  }
  // The progress has one more unit than there are bytes, which stands for the final sync.
  const total = bytes + 1
  await writeCopy(target, method, {
    objects: { next },
    inDoubt,
    metadata,
    shapes: salvage.codec.shapes.all,
    epochEnds: epochEnds.length > 0 ? epochEnds : [firstPosition(target.clock)],
    directory: salvage.context.directory,
    onProgress: (done) => target.progress('salvage', Math.min(done, bytes), total),
  })
  target.progress('salvage', total, total)
  const ids = inDoubt.map(({ id }) => id)
  const { lost, repaired, isConsistent } = salvage
  return {
    objects: count,
    ...(records > 0 && { records }),
    inDoubt: ids,
    lost,
    ...(repaired.length > 0 && { repaired }),
    consistent: isConsistent,
  }
}
