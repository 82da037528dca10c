import { join } from 'node:path'
import { forgivingDisk } from '../../disk/forgiving-disk.js'
import { ioError, quote } from '../../errors.js'
import { holdsStore, noStore } from '../directory.js'
import { dataNames, dataPath, SEAL_NAME } from '../files/file-names.js'
import { locate, type Located } from '../files/locate.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { EntryDescriber } from './entry-describer.js'
import { damageAt, damageFrom, type Finding, type Inspection } from './findings.js'
import { inspectLog } from './inspect-log.js'
import { inspectShadow } from './inspect-shadow.js'

const MAX_ATTEMPTS = 16

/**
 * Gives what a store's files hold, and what is wrong with them. It takes no lock and changes
 * nothing. Sectors that cannot be read count as damage, and do not end the inspection.
 */
export async function* inspectDirectory(context: RecoveryContext): AsyncGenerator<Finding> {
  try {
    if (!(await holdsStore(context))) throw noStore(context.directory)
    const forgiving = { ...context, disk: forgivingDisk(context.disk) }
    const { first, rest, close } = await beginBesideWriter(forgiving, new EntryDescriber())
    try {
      yield* first
      if (rest !== undefined) yield* rest()
    } finally {
      await close?.()
    }
  } catch (error) {
    throw ioError(`${quote(context.directory)} could not be read`, error)
  }
}

/**
 * Begins again until the damage that is found is the same twice. A live writer that replaces a file
 * or a root slot looks like damage, but never twice alike.
 */
async function beginBesideWriter(context: RecoveryContext, describer: EntryDescriber) {
  for (let attempt = 1, before = ''; ; attempt++) {
    const inspection = await begin(context, describer)
    const damage = inspection.first.flatMap((found) =>
      found.kind === 'damage' ? JSON.stringify(found) : [],
    )
    if (damage.length === 0 || damage.join() === before || attempt === MAX_ATTEMPTS)
      return inspection
    before = damage.join()
    await inspection.close?.()
  }
}

async function begin(context: RecoveryContext, describer: EntryDescriber): Promise<Inspection> {
  const first: Finding[] = []
  const onDamagedSeal = (): void => {
    first.push(damageAt(join(context.directory, SEAL_NAME), 0, 'the seal fails its checksum'))
  }
  const located = await locate({ ...context, warn: onDamagedSeal }).catch((error: unknown) => {
    first.push(damageFrom(error))
    return locateWithoutSeal(context)
  })
  if (located === undefined) return { first }
  try {
    const inspect = located.method === 'log' ? inspectLog : inspectShadow
    const inspection = await inspect(context, located, describer)
    return { ...inspection, first: [...first, ...inspection.first] }
  } catch (error) {
    return { first: [...first, damageFrom(error)] }
  }
}

/** Finds the newest data file that is left, when `locate` has refused the directory. */
async function locateWithoutSeal({ disk, directory }: RecoveryContext) {
  const names = dataNames(await disk.list(directory))
  const generations = names.map(({ generation }) => generation)
  const newest = names.at(-1)
  if (newest === undefined) return undefined
  const path = dataPath(directory, newest.method, newest.generation)
  return { ...newest, path, generations, seal: undefined } satisfies Located
}
