import { join } from 'node:path'
import type { RecoveryMethod } from '../api/options.js'
import { ignore } from '../base/promises.js'
import { syncAncestors } from '../disk/files.js'
import { ioError, PactError, quote } from '../errors.js'
import { holdsStore, refusal, withLock } from './directory.js'
import { PARTIAL_NAME } from './files/file-names.js'
import { METHODS } from './open-directory.js'
import type { Copy, RecoveryContext } from './recovery-manager.js'
import { markPartial, removePartial } from './remove-store.js'
import { withoutTokens } from './saved-tokens.js'

/** Rejects unless a new store may be made in the directory. */
export async function checkVacant(context: RecoveryContext): Promise<void> {
  if (!(await holdsStore(context))) return
  throw refusal(context.directory, 'already holds a store. Name a new or empty directory.')
}

/**
 * Makes a store with the given contents, for a backup, a conversion or a salvage. The marker of an
 * unfinished copy stands until the end, so after a crash the store is whole or does not open.
 */
export async function writeCopy(context: RecoveryContext, method: RecoveryMethod, copy: Copy) {
  try {
    await checkVacant(context)
    await withLock(context, async (locked, lock) => {
      const { disk, directory } = locked
      await checkVacant(locked)
      try {
        await syncAncestors(disk, directory)
        await markPartial(locked)
        await METHODS[method].create(locked, lock, withoutTokens(copy))
        await disk.remove(join(directory, PARTIAL_NAME))
        await disk.syncDirectory(directory)
      } catch (error) {
        // The files are removed, so that the same directory can be tried again.
        await removePartial(locked).catch(ignore)
        throw error
      }
      await lock.release()
    })
  } catch (error) {
    throw notWritten(context.directory, error)
  }
}

/** Turns a failure to write a copy into the error for the user. */
export function notWritten(directory: string, error: unknown): PactError {
  // An unknown outcome does not matter here, because the whole copy has been given up.
  const isMoot = error instanceof PactError && error.code === 'PACT_OUTCOME_UNKNOWN'
  return ioError(`${quote(directory)} could not be written`, isMoot ? error.cause : error)
}
