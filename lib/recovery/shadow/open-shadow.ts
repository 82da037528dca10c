import { yieldTurn } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { keyOf } from '../../codec/version.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { STORE_ID_BYTES } from '../files/file-header.js'
import { removeLeftovers } from '../files/file-names.js'
import { locate, type Located } from '../files/locate.js'
import { spareCopyOf, writeSeal } from '../files/seal.js'
import { leaveTail, settleTail } from '../files/tail.js'
import { IntentionsList } from '../intentions-list.js'
import { firstPosition } from '../position.js'
import {
  sizesOf,
  bookkeepingEntries,
  type Copy,
  type DurableState,
  type RecoveryContext,
  type RecoveryManager,
} from '../recovery-manager.js'
import { checkVersionFiles, openVersionFiles, recoverShadow } from './recover-shadow.js'
import { createVersionFile, RootWriter } from './root-writer.js'
import { emptyRoot } from './root.js'
import { ShadowManager } from './shadow-manager.js'
import { ShadowObjects } from './shadow-objects.js'
import type { VersionFiles } from './version-files.js'

// The three ways into a version store: create it, open it for writing, and open it for reading.

/**
 * Closes the files of a read-only store that is dropped without `close()`. Such a store holds no
 * lock, so nothing reminds its user to close it.
 */
const abandonedReaders = new FinalizationRegistry<VersionFiles>((files) => void files.close())

/**
 * Makes a closed store, which is empty or has the contents of `copy`. The caller keeps the lock.
 */
export async function createShadow(
  context: RecoveryContext,
  lock: DirectoryLock,
  copy?: Copy,
): Promise<void> {
  const { clock } = context
  const first = { storeId: clock.randomBytes(STORE_ID_BYTES), generation: 1 }
  const position = copy?.epochEnds.at(-1) ?? firstPosition(clock)
  const root = emptyRoot(clock.randomBytes(4).readUInt32LE(), position)
  const writer = await createVersionFile(context, { ...first, root }, copy?.directory)
  await closeQuietly(writer.file)
  const spareShapes = spareCopyOf([], writer.cipher)
  const seal = { ...first, length: writer.end, isClosed: true, spareShapes }
  await writeSeal(context, { ...seal, method: 'shadow' })
  if (copy === undefined) return

  const own = { ...context, progress: ignore }
  const borrowed = { lost: () => lock.lost(), release: () => Promise.resolve() }
  const manager = await openShadow(own, await locate(own), borrowed)
  try {
    for (const shape of copy.shapes) manager.shapes.add(shape)
    await commitAll(own, manager, copy)
  } catch (error) {
    await manager.close().catch(ignore)
    throw error
  }
  await manager.close()
}

/**
 * Recovers a store for writing: trims a torn tail, makes the last root durable in a slot, and
 * removes files that are no longer needed. On success the manager owns the lock.
 */
export async function openShadow(
  context: RecoveryContext,
  located: Located,
  lock: DirectoryLock,
): Promise<RecoveryManager> {
  const { clock } = context
  const start = clock.now()
  const files = await openVersionFiles(context, located, 'write')
  try {
    const recovered = await recoverShadow(context, located, files)
    const { slots, root, tail, report } = recovered
    if (!report.clean) await slots.rewriteNewest()
    await settleTail(context, tail, report.clean)
    const point = { root, tip: tail.tip }
    const writer = new RootWriter(tail.source, clock, point, slots)
    await writer.switchTo(point)
    // A root of format 1 is published once it has been upgraded.
    if (root.position !== undefined)
      await context.publisher?.publish(
        writer.publicationOf(point, recovered.storeId, located.generation),
      )
    await removeLeftovers(context, files.current[0].generation)
    const recovery = { durationMs: clock.now() - start, ...report }
    return new ShadowManager(context, lock, recovered, writer, recovery)
  } catch (error) {
    await files.close()
    throw error
  }
}

/** Opens a store read-only, as of this moment. It takes no lock and changes nothing. */
export async function readShadow(
  context: RecoveryContext,
  located: Located,
): Promise<DurableState> {
  const start = context.clock.now()
  const files = await openVersionFiles(context, located, 'read')
  try {
    const { storeId, store, root, tail, statuses, report } = await recoverShadow(
      context,
      located,
      files,
    )
    const bytesTrimmed = await leaveTail(context, tail)
    const diskBytes = files.bytes - files.newest.size + (await tail.source.file.size())
    const recovery = { durationMs: context.clock.now() - start, ...report, bytesTrimmed }
    abandonedReaders.register(store, files)
    const { inDoubt, metadata, shapes, timeline, settings } = statuses.bookkeeping
    return {
      method: 'shadow',
      objects: new ShadowObjects(store, root),
      inDoubt,
      metadata,
      shapes,
      timeline,
      settings,
      storeId,
      filePosition: { generation: located.generation, end: tail.tip.end },
      stats: () => ({ diskBytes, syncs: 0, checkpoints: 0, recovery }),
      checkFiles: (onDamage) => checkVersionFiles(context, files, onDamage),
      close: (options) => files.close(options),
    }
  } catch (error) {
    await files.close()
    throw error
  }
}

/** Commits everything in `copy` to a new store, a slice at a time. Closing the store syncs it. */
async function commitAll(context: RecoveryContext, manager: RecoveryManager, copy: Copy) {
  let version = copy.objects.next()
  while (version !== undefined) {
    const versions = new IntentionsList()
    while (version !== undefined && versions.bytes < sizesOf(context).slice) {
      versions.write(keyOf(version.bytes, version.at), version)
      version = copy.objects.next()
    }
    await manager.save({ entries: [], versions, mustSync: false })
    copy.onProgress(manager.objects.bytes)
    await yieldTurn(context.clock)
  }
  for (const entries of bookkeepingEntries(copy)) {
    await manager.save({ entries, versions: new IntentionsList(), mustSync: false })
  }
}
