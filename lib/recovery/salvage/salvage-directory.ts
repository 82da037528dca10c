import type { SalvageResult } from '../../api/salvage.js'
import type { ValueCodec } from '../../codec/value-codec.js'
import { ioError, quote } from '../../errors.js'
import { holdsStore, noStore } from '../directory.js'
import { dataNames, dataPath, type DataName } from '../files/file-names.js'
import { missingFile } from '../files/locate.js'
import { readSeal } from '../files/seal.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { openVersionFiles } from '../shadow/recover-shadow.js'
import { checkVacant, writeCopy } from '../write-copy.js'
import { forgivingDisk } from './forgiving-disk.js'
import { Wreck, type Remains } from './remains.js'
import { salvageLog } from './salvage-log.js'
import { salvageShadow } from './salvage-shadow.js'

/** The context's shapes are the codec's. The new store has the old one's method. */
export async function salvageDirectory(
  context: RecoveryContext,
  codec: ValueCodec,
  into: string,
): Promise<SalvageResult> {
  const { directory } = context
  const target = { ...context, directory: into }
  try {
    if (!(await holdsStore(context))) throw noStore(directory)
    await checkVacant(target)
    const source = { ...context, disk: forgivingDisk(context.disk) }
    const found = await readSeal(source.disk, directory)
    const seal = typeof found === 'string' ? undefined : found
    const wreck = new Wreck(source, codec, seal)
    const names = dataNames(await source.disk.list(directory))
    const newest = names.at(-1)
    const expected = dataPath(directory, seal?.method ?? 'log', seal?.generation ?? 1)
    if (newest === undefined) throw missingFile(expected)
    if (newest.generation < (seal?.generation ?? 0)) {
      wreck.loseEnd('the file is missing, with the last commits.', { file: expected, offset: 0 })
    }

    const write = (remains: Remains) => writeRemains(wreck, target, newest, remains)
    if (newest.method === 'log') return await write(await salvageLog(wreck, newest.generation))
    const generations = names.map(({ generation }) => generation)
    const files = await openVersionFiles(source, { ...newest, generations }, 'read')
    return await salvageShadow(wreck, files)
      .then(write)
      .finally(() => files.close())
  } catch (error) {
    throw ioError(`${quote(directory)} could not be salvaged`, error)
  }
}

async function writeRemains(
  wreck: Wreck,
  target: RecoveryContext,
  { method }: DataName,
  { objects, bytes, inDoubt }: Remains,
): Promise<SalvageResult> {
  let count = 0
  const next = () => {
    const version = objects.next()
    if (version !== undefined) count++
    return version
  }
  // The last unit stands for the sync.
  const total = bytes + 1
  await writeCopy(target, method, {
    objects: { next },
    inDoubt,
    shapes: wreck.context.shapes.all,
    directory: wreck.context.directory,
    onProgress: (done) => target.progress('salvage', Math.min(done, bytes), total),
  })
  target.progress('salvage', total, total)
  const ids = inDoubt.map(({ id }) => id)
  return { objects: count, inDoubt: ids, lost: wreck.lost, consistent: wreck.isConsistent }
}
