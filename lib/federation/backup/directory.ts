import {
  checkVacant,
  damagedFileHeader,
  dataNames,
  dataPath,
  fileHeaderOf,
  listIfPresent,
  PARTIAL_NAME,
  whileLocked,
  type DirectoryLock,
  type RecoveryContext,
} from '../../engine/index.js'
import { codeOf } from '../../errors.js'
import { inUse } from './failures.js'

/** Unlike `withLock`, it never makes the directory, and always lets go of it. */
export async function inLocked(
  context: RecoveryContext,
  work: (locked: RecoveryContext, lock: DirectoryLock) => Promise<void>,
): Promise<void> {
  const { disk, directory } = context
  const lock = await disk.lock(directory).catch((error: unknown) => {
    throw codeOf(error) === 'PACT_LOCKED' ? inUse(directory) : error
  })
  try {
    await work({ ...context, disk: whileLocked(disk, lock) }, lock)
  } finally {
    await lock.release()
  }
}

/** Only the lock tells a copy that is being written from one that was left unfinished. */
export async function checkFree(context: RecoveryContext): Promise<void> {
  try {
    await checkVacant(context)
  } catch (error) {
    if (codeOf(error) !== 'PACT_NOT_A_STORE') throw error
    const names = await context.disk.list(context.directory).catch((): string[] => [])
    // Without the marker it looks again too, since the copy may have ended just now.
    await (names.includes(PARTIAL_NAME) ? inLocked(context, checkVacant) : checkVacant(context))
  }
}

/** From the data file, since a store may lack its seal. */
export async function storeIdIn({ disk, directory }: RecoveryContext): Promise<string | undefined> {
  const newest = dataNames(await listIfPresent(disk, directory)).at(-1)
  if (newest === undefined) return undefined
  const stamp = await fileHeaderOf(disk, directory, newest)
  if (stamp === undefined)
    throw damagedFileHeader(dataPath(directory, newest.method, newest.generation))
  return stamp.storeId.toString('hex')
}
