import { join } from 'node:path'
import type { RecoveryMethod } from '../api/options.js'
import type { DirectoryLock } from '../disk/disk.js'
import { listIfPresent } from '../disk/files.js'
import { whileLocked } from '../disk/locked-disk.js'
import { parseLockFile } from '../disk/lock/lock-names.js'
import { isMemberFile } from '../disk/lock/members.js'
import { diagnosed, PactError, quote, codeOf } from '../errors.js'
import { isClutter } from './clutter.js'
import { isTemporary, isStoreFile, PARTIAL_NAME, PUBLISHED_NAME } from './files/file-names.js'
import { HISTORY_DIRECTORY, isHistoryFile, isUnfinished } from './history-files.js'
import { lockStore, type LockOptions } from './lock-store.js'
import type { RecoveryContext } from './recovery-manager.js'

// Decides what a directory holds before anything is written to it. A directory that holds something
// other than a store is refused, and left exactly as it was.

/**
 * Resolves with true for a store, and with false if one may be made there. Otherwise it rejects.
 * With `hasOtherCopy`, the directory may hold the history of a store that its mirror still has.
 */
export async function holdsStore(
  { disk, directory }: RecoveryContext,
  hasOtherCopy = false,
): Promise<boolean> {
  const names = await listIfPresent(disk, directory).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOTDIR') throw error
    throw refusal(directory, 'is a file, or lies within one. A store needs a directory of its own.')
  })
  if (names.includes(PARTIAL_NAME)) {
    throw refusal(directory, 'holds an unfinished copy of a store. Remove it, and copy again.')
  }
  if (names.some(isStoreFile)) return true

  const foreign = names.find(
    (name) => isForeign(name) && !(hasOtherCopy && name === HISTORY_DIRECTORY),
  )
  if (foreign === undefined) return false
  if (names.some(isHistoryFile)) throw holdsHistory(directory, directory)
  if (names.includes(HISTORY_DIRECTORY))
    throw holdsHistory(directory, join(directory, HISTORY_DIRECTORY))
  if (isLevelDb(names)) throw holdsLevelDb(directory)
  throw refusal(directory, `holds ${quote(foreign)} and no store. Name a new or empty directory.`)
}

/** False for clutter, a lock's files and unfinished files, all of which an empty directory may hold. */
export function isForeign(name: string): boolean {
  if (name === PUBLISHED_NAME || isMemberFile(name)) return false
  return !isClutter(name) && !parseLockFile(name) && !isTemporary(name) && !isUnfinished(name)
}

function holdsHistory(directory: string, history: string): PactError {
  const problem =
    'holds the history of a store, and no store. It was left as it is. Make a store from it with ' +
    `restore(), or with: npx pactdb restore ${quote(history)} NEW_DIRECTORY`
  return refusal(directory, problem)
}

/** True if the file names of a directory are those of a LevelDB database. */
export function isLevelDb(names: readonly string[]): boolean {
  return names.includes('CURRENT') && names.some((name) => /^MANIFEST-\d+$/.test(name))
}

/** The error for a directory that holds a LevelDB database. */
export function holdsLevelDb(directory: string): PactError {
  const problem =
    'holds a LevelDB database, and was left as it is. Copy its data into a new store with: ' +
    `npx pactdb import NEW_DIRECTORY ${quote(directory)}`
  return refusal(directory, problem)
}

/** Throws `PACT_FORMAT` if the caller named a recovery method, and the store has the other. */
export function checkMethod(directory: string, found: RecoveryMethod, wanted = found): void {
  if (found === wanted) return
  const message =
    `${quote(directory)} holds a store with recovery: '${found}', not '${wanted}'. ` +
    'Nothing was changed. Leave the option out, or make a copy with pactdb convert.'
  const problem =
    `${quote(directory)} holds a store with the recovery method '${found}', not '${wanted}'. ` +
    'Nothing was changed.'
  throw diagnosed(new PactError('PACT_FORMAT', message), { problem, remedy: 'keep-method' })
}

/** The error for a directory that must hold a store, and is empty or missing. */
export function noStore(directory: string, advice = 'Check the path.'): PactError {
  const error = refusal(directory, `holds no store. ${advice}`)
  return diagnosed(error, {
    problem: `${quote(directory)} holds no store.`,
    remedy: 'create-store',
  })
}

/** Makes a `PACT_NOT_A_STORE`. `problem` continues a sentence that begins with the path. */
export function refusal(directory: string, problem: string): PactError {
  return new PactError('PACT_NOT_A_STORE', `${quote(directory)} ${problem}`)
}

/**
 * Makes the directory and its mirror if they are missing, locks them, and calls `work`. If `work`
 * fails the lock is released, and otherwise `work` owns it.
 *
 * Check what the directories hold before the call, or the lock would leave its files in a
 * stranger's directory. Check again in `work`, since another writer may have come in between.
 */
export async function withLock<T>(
  context: RecoveryContext,
  work: (locked: RecoveryContext, lock: DirectoryLock) => Promise<T>,
  options: LockOptions = {},
): Promise<T> {
  const lock = await lockStore(context, options)
  try {
    return await work({ ...context, disk: whileLocked(context.disk, lock) }, lock)
  } catch (error) {
    await lock.release()
    throw error
  }
}
