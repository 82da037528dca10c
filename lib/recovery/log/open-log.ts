import { ignore } from '../../base/promises.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { STORE_ID_BYTES } from '../files/file-header.js'
import { removeLeftovers } from '../files/file-names.js'
import { FrameWriter } from '../files/frame-writer.js'
import type { Located } from '../files/locate.js'
import { writeSeal } from '../files/seal.js'
import { leaveTail, settleTail } from '../files/tail.js'
import type { Copy, DurableState, RecoveryContext, RecoveryManager } from '../recovery-manager.js'
import { FutureLog, sealOf, type CurrentLog } from './future-log.js'
import { LogManager } from './log-manager.js'
import { recoverLog } from './recover-log.js'

/** A new store is a log whose checkpoint is empty, or holds the contents of another. */
export async function createLog(context: RecoveryContext, copy?: Copy): Promise<void> {
  const storeId = context.clock.randomBytes(STORE_ID_BYTES)
  const future = await FutureLog.create(context, storeId, 1, copy?.directory)
  const fill = async (): Promise<CurrentLog> => {
    if (copy !== undefined) await future.writeContents(copy, () => copy.onProgress(future.length))
    return future.install()
  }
  const log = await fill().catch(async (error: unknown) => {
    await (await future.giveUp()).discard()
    throw error
  })
  await closeQuietly(log.writer.file)
  await writeSeal(context, sealOf(log, copy?.shapes ?? [], true))
}

/** On success the manager owns the lock. */
export async function openLog(
  context: RecoveryContext,
  located: Located,
  lock: DirectoryLock,
): Promise<RecoveryManager> {
  const { disk, clock, directory } = context
  const start = clock.now()
  const file = await disk.open(located.path, 'write')
  try {
    const { header, tail, state, report } = await recoverLog(context, located, file)
    await settleTail(context, tail, report.clean)
    await removeLeftovers(disk, directory, located.generation).catch(ignore)

    const writer = new FrameWriter(tail.source, clock, tail.tip)
    const recovery = { durationMs: clock.now() - start, ...report }
    const manager = new LogManager(context, lock, { header, writer }, state, recovery)
    await manager.checkpointIfOverdue()
    return manager
  } catch (error) {
    await closeQuietly(file)
    throw error
  }
}

export async function readLog(context: RecoveryContext, located: Located): Promise<DurableState> {
  const start = context.clock.now()
  const file = await context.disk.open(located.path, 'read')
  try {
    const { tail, state, report } = await recoverLog(context, located, file)
    const bytesTrimmed = await leaveTail(context, tail)
    const diskBytes = await file.size()
    const recovery = { durationMs: context.clock.now() - start, ...report, bytesTrimmed }
    const { inDoubt, metadata, shapes } = state.bookkeeping
    return {
      method: 'log',
      objects: state.objects,
      inDoubt,
      metadata,
      shapes,
      stats: () => ({ diskBytes, syncs: 0, checkpoints: 0, recovery }),
      close: () => Promise.resolve(),
    }
  } finally {
    await closeQuietly(file)
  }
}
