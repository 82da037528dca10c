import { join } from 'node:path'
import { ignore } from '../base/promises.js'
import { closeQuietly, listIfPresent } from '../disk/files.js'
import { ioError, quote } from '../errors.js'
import { holdsLevelDb, isLevelDb, withLock } from './directory.js'
import { isStoreFile, isTemporary, PARTIAL_NAME } from './files/file-names.js'
import { withdrawPublication } from './follow/publication.js'
import { removeOwnHistory } from './history-files.js'
import type { RecoveryContext } from './recovery-manager.js'

// Making or removing a store takes many steps, and a crash between them could leave files that open
// as a store with part of its data. So a marker file stands in the directory meanwhile, and a
// directory that has the marker never opens.

/**
 * Removes a store that is not in use, and its directory if that holds nothing else. History in a
 * directory of its own is a backup, and stays.
 */
export async function destroyStore(context: RecoveryContext): Promise<void> {
  const { disk, directory } = context
  try {
    const names = await listIfPresent(disk, directory)
    if (isLevelDb(names)) throw holdsLevelDb(directory)
    if (!names.some((name) => isStoreFile(name) || name === PARTIAL_NAME)) return
    await withLock(context, async (locked, lock) => {
      await markPartial(locked)
      await withdrawPublication(locked)
      await removeOwnHistory(disk, directory)
      await removePartial(locked)
      await lock.release()
    })
  } catch (error) {
    throw ioError(`${quote(directory)} could not be removed`, error)
  }
  await disk.removeDirectory?.(directory).catch(ignore)
}

/** Durably creates the marker. */
export async function markPartial({ disk, directory }: RecoveryContext): Promise<void> {
  await closeQuietly(await disk.open(join(directory, PARTIAL_NAME), 'create'))
  await disk.syncDirectory(directory)
}

/** Removes the store's files, and only then the marker. */
export async function removePartial({ disk, directory }: RecoveryContext): Promise<void> {
  for (const name of await disk.list(directory)) {
    if (isStoreFile(name) || isTemporary(name)) await disk.remove(join(directory, name))
  }
  await disk.syncDirectory(directory).catch(ignore)
  await disk.remove(join(directory, PARTIAL_NAME))
}
