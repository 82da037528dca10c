// The directory that receives one node's copy in a backup of several nodes.
//
// Such a backup succeeds at all nodes or at none, so the copy is made in steps: the directory is
// checked, then reserved (made and locked), then written, and at last kept. Until it is kept, a
// marker file stops the copy from opening. A kept copy is cleared again if another node fails.
//
// A peer names the directory, so nothing is ever overwritten, and nothing is removed unless it is
// known to be this copy: by the lock while that is held, and by the copy's store id afterwards.
import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import type { RecoveryMethod } from '../api/options.js'
import { ignore } from '../base/promises.js'
import type { DirectoryLock, Disk } from '../disk/disk.js'
import { listIfPresent, syncAncestors } from '../disk/files.js'
import { whileLocked } from '../disk/locked-disk.js'
import { codeOf, PactError, quote } from '../errors.js'
import { refusal } from '../recovery/directory.js'
import { damagedFileHeader, fileHeaderOf } from '../recovery/files/file-header.js'
import { dataNames, dataPath, PARTIAL_NAME } from '../recovery/files/file-names.js'
import { METHODS } from '../recovery/open-directory.js'
import type { Copy, RecoveryContext } from '../recovery/recovery-manager.js'
import { markPartial, removePartial } from '../recovery/remove-store.js'
import { withoutTokens } from '../recovery/saved-tokens.js'
import { checkVacant } from '../recovery/write-copy.js'
import { directoryOf, overlap, realPathOf } from './locations.js'
import { backupContextFor } from './recovery-context.js'

const diskIds = new WeakMap<Disk, string>()

/** The store that is being backed up. */
interface Original {
  readonly context: RecoveryContext
  readonly mirror: string | undefined
  readonly method: RecoveryMethod
}

/** What can be done in the directory while it is locked. */
export interface Reservation {
  /** Writes and syncs the copy, which does not open until it is kept. */
  write(copy: Copy): Promise<void>
  /** Makes the written copy a store that opens. */
  keep(): Promise<void>
}

/** A directory that was free for a copy when it was checked. */
export class BackupDestination {
  /** The directory's path, with symbolic links resolved. */
  readonly realPath: string
  readonly #method: RecoveryMethod
  readonly #context: RecoveryContext
  /** True from just before the first file is written until the copy has been removed. */
  #mayHoldCopy = false
  /** The id of the written copy, by which it is recognized once the lock has been released. */
  #storeId: string | undefined

  private constructor(method: RecoveryMethod, context: RecoveryContext, realPath: string) {
    this.#method = method
    this.#context = context
    this.realPath = realPath
  }

  /** Rejects unless `location` is free, and apart from the original. Changes nothing. */
  static async check(original: Original, location: string): Promise<BackupDestination> {
    const context = backupContextFor(original.context, directoryOf(location))
    const [{ disk }, own] = [context, original.context.directory]
    await checkFree(context)
    const realPath = await realPathOf(disk, context.directory)
    for (const taken of original.mirror === undefined ? [own] : [own, original.mirror]) {
      if (!overlap(realPath, await realPathOf(disk, taken))) continue
      throw refusal(context.directory, "is not apart from the node's own. Name another directory.")
    }
    return new BackupDestination(original.method, context, realPath)
  }

  /**
   * A random id that the nodes of one process share. Two destinations' paths can be compared only
   * if their ids are equal.
   */
  get diskId(): string {
    const { disk } = this.#context
    const id = diskIds.get(disk) ?? randomUUID()
    diskIds.set(disk, id)
    return id
  }

  /** Makes the directory, and locks it while `work` runs. If `work` fails, the copy is removed. */
  async reserve(work: (reservation: Reservation) => Promise<void>): Promise<void> {
    // Checked before locking too, or the lock's files could be left among someone else's files.
    await checkFree(this.#context)
    await this.#context.disk.makeDirectory(this.#context.directory)
    await underLock(this.#context, async (locked, lock) => {
      await checkVacant(locked)
      try {
        await work(this.#reservation(locked, lock))
      } catch (error) {
        if (this.#mayHoldCopy) await this.#remove(locked).catch(ignore)
        throw error
      }
    })
  }

  /** Removes a copy that was kept, or that `reserve` failed to remove. Call it after `reserve`. */
  async clear(): Promise<void> {
    // Checked before locking too, so that the lock does not get in the way of another store.
    if (!this.#mayHoldCopy || !(await this.#holdsCopy(this.#context))) return
    await underLock(this.#context, async (locked) => {
      if (await this.#holdsCopy(locked)) await this.#remove(locked)
    })
  }

  /** True if the directory holds this copy. Rejects if it holds files that may or may not be. */
  async #holdsCopy(context: RecoveryContext): Promise<boolean> {
    const found = await storeIdIn(context)
    if (found !== undefined && this.#storeId !== undefined) return found === this.#storeId
    const names = await listIfPresent(context.disk, context.directory)
    if (found !== undefined || names.includes(PARTIAL_NAME)) throw unrecognized(context.directory)
    return false
  }

  #reservation(locked: RecoveryContext, lock: DirectoryLock): Reservation {
    const { disk, directory } = locked
    return {
      write: async (copy) => {
        await syncAncestors(disk, directory)
        this.#mayHoldCopy = true
        await markPartial(locked)
        await METHODS[this.#method].create(locked, lock, withoutTokens(copy))
        this.#storeId = await storeIdIn(locked)
      },
      keep: () =>
        disk.remove(join(directory, PARTIAL_NAME)).then(() => disk.syncDirectory(directory)),
    }
  }

  async #remove(locked: RecoveryContext): Promise<void> {
    // A full disk may have no room for the marker, and the copy must go all the same.
    await markPartial(locked).catch(ignore)
    await removePartial(locked)
    // Without this sync a crash could bring the marker back, and the directory would be refused.
    await locked.disk.syncDirectory(locked.directory)
    this.#mayHoldCopy = false
  }
}

/** Runs `work` under the lock of a directory that exists, and always releases the lock. */
async function underLock(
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

/**
 * Rejects unless the directory is vacant. If it holds an unfinished copy, the lock is tried, since
 * only that tells a copy that is still being written from one that was abandoned.
 */
async function checkFree(context: RecoveryContext): Promise<void> {
  try {
    await checkVacant(context)
  } catch (error) {
    if (codeOf(error) !== 'PACT_NOT_A_STORE') throw error
    const names = await context.disk.list(context.directory).catch((): string[] => [])
    // If the marker is gone, the other copy may have ended just now, so the check is repeated.
    await (names.includes(PARTIAL_NAME) ? underLock(context, checkVacant) : checkVacant(context))
  }
}

/** Reads the store id from the newest data file, because a store may lack its seal. */
async function storeIdIn({ disk, directory }: RecoveryContext): Promise<string | undefined> {
  const newest = dataNames(await listIfPresent(disk, directory)).at(-1)
  if (newest === undefined) return undefined
  const header = await fileHeaderOf(disk, directory, newest)
  if (header === undefined)
    throw damagedFileHeader(dataPath(directory, newest.method, newest.generation))
  return header.storeId.toString('hex')
}

function inUse(directory: string): PactError {
  const message =
    `${quote(directory)} is in use by another backup, or by an open store. ` +
    'Wait for that to end, or name another directory.'
  return new PactError('PACT_LOCKED', message)
}

function unrecognized(directory: string): PactError {
  const message = `${quote(directory)} was left as it is, since what it holds may not be this copy.`
  return new PactError('PACT_IO', message)
}
