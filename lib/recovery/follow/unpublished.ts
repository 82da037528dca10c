import type { RecoveryMethod } from '../../api/options.js'
import { ignore } from '../../base/promises.js'
import { closeQuietly, readFullyNow, withFile } from '../../disk/files.js'
import { codeOf, PactError, quote } from '../../errors.js'
import { noStore } from '../directory.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { dataNames } from '../files/file-names.js'
import { endsCommit } from '../files/frame.js'
import { FrameWalk, hasTip } from '../files/frames-now.js'
import type { Located } from '../files/locate.js'
import { readSealNow } from '../files/seal.js'
import { leaveTail } from '../files/tail.js'
import { findLogEnd } from '../log/scan-log.js'
import { readStore, type Wanted } from '../open-directory.js'
import type { Publication, RecoveryContext } from '../recovery-manager.js'
import { openVersionFiles, recoverShadow } from '../shadow/recover-shadow.js'
import { encodeSlot } from '../shadow/root.js'
import type { FollowedState } from './followed-state.js'

// Following a store that has no publication, because its last writer did not share it.
//
// Such a writer does not say which of its frames count, so it cannot be followed as it goes. The
// follower looks at the files themselves at each catch-up. While they have no new commit, its state
// is fresh. Once they have one, it refuses reads until the writer has closed the store, when the
// seal says where the commits end, or has died, when a reader's recovery does, or until an owner
// publishes.

/** Finds where a store's commits end, as a read-only `open` does, and syncs them. */
export async function recoverEnd(context: RecoveryContext, located: Located): Promise<Publication> {
  const { method, generation, path } = located
  const found = { method, generation, isSynced: true }
  if (method === 'log') {
    return withFile(context.disk, path, async (file) => {
      const { header, tail } = await findLogEnd({ ...context, progress: ignore }, located, file)
      await leaveTail(context, tail)
      return { ...found, storeId: header.storeId, end: tail.tip.end }
    })
  }
  const files = await openVersionFiles(context, located, 'read')
  try {
    const { storeId, root, tail } = await recoverShadow(context, located, files)
    await leaveTail(context, tail)
    const slot = encodeSlot({ root, tip: tail.tip }, tail.source)
    return { ...found, storeId, end: tail.tip.end, slot }
  } finally {
    await files.close()
  }
}

/**
 * Finds where the commits end, if their writer seems to have died. A wrong guess does no harm: the
 * follower then shows what a read-only `open` would, until that writer's next commit.
 */
export async function recoverAbandoned(
  context: RecoveryContext,
  wanted: Wanted,
): Promise<Publication | undefined> {
  if ((await context.seemsLocked?.(context.directory)) !== false) return undefined
  return readStore({ ...context, progress: ignore }, wanted, recoverEnd)
}

/** True if the directory is gone, or has no data file. */
export function isStoreGone({ disk, directory }: RecoveryContext): boolean {
  try {
    return dataNames(disk.listNow(directory)).length === 0
  } catch (error) {
    return ['ENOENT', 'ENOTDIR'].includes(codeOf(error))
  }
}

/** True if the directory's files have a commit that a state lacks, or are no longer its files. */
export function hasChanged(
  { disk, directory }: RecoveryContext,
  method: RecoveryMethod,
  { source, tip }: FollowedState,
): boolean {
  const newest = dataNames(disk.listNow(directory)).at(-1)
  if (newest === undefined) throw noStore(directory)
  if (newest.method !== method || newest.generation !== source.identity.generation) return true
  const file = disk.openNow(source.path)
  try {
    const header = Buffer.alloc(FILE_HEADER_SIZE)
    const named = { ...source, file }
    if (!readFullyNow(file, header, 0) || !header.equals(source.header)) return true
    return !hasTip(named, tip) || hasCommit(new FrameWalk(named, tip, file.sizeNow()))
  } finally {
    void closeQuietly(file)
  }
}

/** A torn tail, or a write that is under way, is no commit. */
function hasCommit(walk: FrameWalk): boolean {
  try {
    for (let header = walk.next(); header !== undefined; header = walk.next()) {
      walk.open(header)
      if (endsCommit(header.kind)) return true
    }
  } catch (error) {
    if (codeOf(error) !== 'PACT_CORRUPT') throw error
  }
  return false
}

/** Returns where the commits ended when the seal was written, and whether the store was closed then. */
export function findSealedEnd({
  disk,
  directory,
}: RecoveryContext): (Publication & { readonly isClosed: boolean }) | undefined {
  const seal = readSealNow(disk, directory)
  return seal && { ...seal, end: seal.length, isSynced: true }
}

/** The error for a read while a writer that does not publish has changed the store. */
export function writerNotShared(directory: string): PactError {
  const message =
    `${quote(directory)} has been changed by a writer without the option shared, so a live view ` +
    'of it would be stale. Reads work again once that writer has closed the store or ended. ' +
    'Give every writer shared: true. The pactdb command then shares the store too.'
  return new PactError('PACT_LOCKED', message)
}
