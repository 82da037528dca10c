import { whileLocked } from '../disk/files.js'
import { parseLockName } from '../disk/lock/lock-names.js'
import { ioError, PactError, quote, systemCode } from '../errors.js'
import { holdsLogStore, isTemporary } from './log/log-names.js'
import { createLog, openLog } from './log/open-log.js'
import { readLog } from './log/read-only-log.js'
import type { Backup, DurableState, RecoveryContext, RecoveryManager } from './recovery-manager.js'

/** What systems and tools leave in a directory that people think of as empty. */
const CLUTTER = new Set([
  'lost+found',
  '.DS_Store',
  'Thumbs.db',
  'desktop.ini',
  '.gitkeep',
  '.keep',
  '.gitignore',
])

export async function openForWriting(
  context: RecoveryContext,
  mayCreate: boolean,
): Promise<RecoveryManager> {
  const { disk, directory } = context
  try {
    // Before the lock, which would leave its files in a directory that is not ours.
    if (!(await holdsStore(context, mayCreate))) await disk.makeDirectory(directory)
    const lock = await disk.lock(directory)
    try {
      const locked = { ...context, disk: whileLocked(disk, lock) }
      // Again, since another process may have made the store meanwhile.
      if (!(await holdsStore(context, mayCreate))) await createLog(locked)
      return await openLog(locked, lock)
    } catch (error) {
      await lock.release()
      throw error
    }
  } catch (error) {
    throw ioError(`${quote(directory)} could not be opened`, error)
  }
}

/** Makes a store with the given contents, where there is none. */
export async function writeNewStore(context: RecoveryContext, contents: Backup): Promise<void> {
  const { disk, directory } = context
  const checkVacant = async (): Promise<void> => {
    if (!(await holdsStore(context, true))) return
    const message = `${quote(directory)} already holds a store. Name a new or empty directory.`
    throw new PactError('PACT_NOT_A_STORE', message)
  }
  try {
    await checkVacant()
    await disk.makeDirectory(directory)
    const lock = await disk.lock(directory)
    try {
      await checkVacant()
      await createLog({ ...context, disk: whileLocked(disk, lock) }, contents)
    } finally {
      await lock.release()
    }
  } catch (error) {
    throw ioError(`${quote(directory)} could not be written`, error)
  }
}

export async function openForReading(context: RecoveryContext): Promise<DurableState> {
  try {
    await holdsStore(context, false)
    return await readLog(context)
  } catch (error) {
    throw ioError(`${quote(context.directory)} could not be read`, error)
  }
}

/** Resolves with `false` only if a store may be made there. */
async function holdsStore({ disk, directory }: RecoveryContext, mayCreate: boolean) {
  const refuse = (problem: string): PactError =>
    new PactError('PACT_NOT_A_STORE', `${quote(directory)} ${problem}`)

  const names = await disk.list(directory).catch((error: unknown): string[] => {
    if (systemCode(error) === 'ENOENT') return []
    if (systemCode(error) !== 'ENOTDIR') throw error
    throw refuse('is a file, or lies within one. A store needs a directory of its own.')
  })
  if (holdsLogStore(names)) return true

  const foreign = names.find(
    (name) => !CLUTTER.has(name) && !parseLockName(name) && !isTemporary(name),
  )
  if (foreign !== undefined) {
    throw refuse(`holds ${quote(foreign)} and no store. Name a new or empty directory.`)
  }
  if (mayCreate) return false
  throw refuse('holds no store. Check the path, or open it for writing with create: true.')
}
