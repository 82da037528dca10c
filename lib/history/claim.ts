import { dirname } from 'node:path'
import { ignore } from '../base/promises.js'
import type { DirectoryLock } from '../disk/disk.js'
import { listIfPresent, syncAncestors, withFile } from '../disk/files.js'
import { whileLocked } from '../disk/locked-disk.js'
import { codeOf, PactError, quote } from '../errors.js'
import { isForeign, refusal } from '../recovery/directory.js'
import { fileHeaderOf, readDataFileHeader } from '../recovery/files/file-header.js'
import { dataNames, isStoreFile } from '../recovery/files/file-names.js'
import { historyNames, historyPath, isHistoryFile } from '../recovery/history-files.js'
import type { RecoveryContext, RecoveryManager } from '../recovery/recovery-manager.js'
import { describePosition, readCatalog, type Stretch } from './catalog.js'
import { listHistory, readHistorySeal, type Listing } from './directory.js'

// Takes a history directory for writing. The store's own is covered by the store's lock, and is
// taken whatever it holds. An outside directory has a lock of its own, and is refused untouched
// unless it is empty, or belongs to this very store and branch.

const USUAL_ADVICE =
  'To open this store, give it another history directory, or use history: false or readOnly: true.'

/** Where a store's history is to be written. */
export interface Place {
  readonly context: RecoveryContext
  /** False for `pact.history` within the store's directory, or within its mirror's. */
  readonly isOutside: boolean
  /** True if this `open` is the first to name the place. */
  readonly isNew: boolean
  /** The real paths of the store's directory and of its mirror. */
  readonly owners: readonly string[]
}

/** A history directory that this writer may change, and what it holds. */
export interface Claim {
  /** Its disk refuses changes once the lock is lost or released. */
  readonly context: RecoveryContext
  readonly lock: DirectoryLock
  readonly listing: Listing
  readonly stretches: Stretch[]
}

/** Locks the directory, and reads its catalog. The caller releases the lock. */
export async function claim(place: Place, store: RecoveryManager): Promise<Claim> {
  const own = await (place.isOutside ? lockOutside(place, store) : makeOwn(place, store))
  const lock = {
    lost: (afresh?: boolean) => store.lock.lost(afresh) ?? own.lost(afresh),
    release: () => own.release(),
  }
  try {
    const context = { ...place.context, disk: whileLocked(place.context.disk, lock) }
    const listing = await listHistory(context, store.storeId)
    const stretches = await readCatalog(context, listing)
    if (place.isOutside) {
      // Another store may have come and gone before the lock was taken.
      await checkOwner(place, store)
      checkBranch(place, store, stretches)
    }
    return { context, lock, listing, stretches }
  } catch (error) {
    await lock.release().catch(ignore)
    throw error
  }
}

/** Rejects if a store that is yet to be created would be refused this outside directory. */
export async function checkUnclaimed({ disk, directory }: RecoveryContext): Promise<void> {
  const names = await listIfPresent(disk, directory)
  checkNames(directory, names)
  if (!names.some(isHistoryFile)) return
  const message =
    `The history directory ${quote(directory)} holds the history of another store, so no new store ` +
    'was created. If that store is lost, get it back with restore(), or with: npx pactdb restore ' +
    `${quote(directory)} NEW_DIRECTORY. To begin an empty store, name another history directory.`
  throw new PactError('PACT_FORMAT', message)
}

async function makeOwn({ context }: Place, store: RecoveryManager): Promise<DirectoryLock> {
  const { disk, directory } = context
  // A store's directory that has been moved away must not be made again.
  const lost = store.lock.lost(true)
  if (lost !== undefined) throw lost
  await disk.makeDirectory(directory, dirname(directory))
  await disk.syncDirectory(dirname(directory))
  return { lost: () => undefined, release: () => Promise.resolve() }
}

async function lockOutside(place: Place, store: RecoveryManager): Promise<DirectoryLock> {
  const { disk, directory } = place.context
  // A remembered directory that is missing may be on a disk that is not mounted.
  if (place.isNew) {
    await disk.makeDirectory(directory, place.owners[0])
    await syncAncestors(disk, directory)
  }
  // This comes before the lock, which would leave its files in a stranger's directory.
  await checkOwner(place, store)
  return disk.lock(directory)
}

/** Rejects if the directory holds anything foreign, or the history of another store or of a copy. */
async function checkOwner({ context, owners }: Place, { storeId }: RecoveryManager): Promise<void> {
  const { disk, directory } = context
  const names = await disk.list(directory)
  checkNames(directory, names)
  const seal = await readHistorySeal(context)
  const foundId = typeof seal === 'object' ? seal.storeId : await storeIdOfFiles(context, names)
  if (foundId?.equals(storeId) === false) {
    const advice =
      'A store that was restored from it is a new store too. Move that directory aside and leave an ' +
      'empty one in its place, and do the same with any old mirror. Or name another history directory.'
    throw notOurs(directory, 'holds the history of another store', advice)
  }
  if (typeof seal === 'string' || owners.includes(seal.owner)) return
  if (await holdsStoreWithId({ ...context, directory: seal.owner }, storeId)) {
    throw notOurs(
      directory,
      `holds the history of ${quote(seal.owner)}, of which this store is a copy`,
    )
  }
}

function checkNames(directory: string, names: readonly string[]): void {
  if (names.some(isStoreFile)) throw notOurs(directory, 'holds a store')
  const foreign = names.some(isHistoryFile) ? undefined : names.find(isForeign)
  if (foreign === undefined) return
  throw refusal(directory, `holds ${quote(foreign)} and no history. Name a new or empty directory.`)
}

/** Returns the store id in the first intact header, for a directory that has no seal. */
async function storeIdOfFiles({ disk, directory }: RecoveryContext, names: readonly string[]) {
  for (const path of historyNames(names).map((name) => historyPath(directory, name))) {
    const header = await withFile(disk, path, (file) => readDataFileHeader(file, path, 'log'))
    if (header !== undefined) return header.storeId
  }
  return undefined
}

async function holdsStoreWithId(
  { disk, directory }: RecoveryContext,
  storeId: Buffer,
): Promise<boolean> {
  try {
    const names = dataNames(await disk.list(directory))
    for (const name of names.reverse()) {
      const header = await fileHeaderOf(disk, directory, name).catch((error: unknown) => {
        // A writer that has just replaced this file is a sure sign of a store.
        if (codeOf(error) === 'ENOENT') return { storeId }
        throw error
      })
      if (header !== undefined) return header.storeId.equals(storeId)
    }
    return false
  } catch (error) {
    // A directory that this user may not read is still there. One on a dead disk is not.
    return codeOf(error) === 'EACCES'
  }
}

function checkBranch(
  { context }: Place,
  { timeline }: RecoveryManager,
  stretches: Stretch[],
): void {
  const end = stretches.at(-1)?.end
  if (end === undefined || timeline.includes(end) !== false) return
  const state = `holds commits up to ${describePosition(end)}, which this store lacks. To get them, restore from that directory`
  throw notOurs(context.directory, state)
}

function notOurs(directory: string, state: string, advice = USUAL_ADVICE): PactError {
  const message = `The history directory ${quote(directory)} ${state}. It was left as it is. ${advice}`
  return new PactError('PACT_FORMAT', message)
}
