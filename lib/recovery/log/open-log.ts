import { MiB } from '../../base/limits.js'
import { ignore } from '../../base/promises.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { closeQuietly, syncAncestors, writeFully } from '../../disk/files.js'
import { FrameWriter } from '../frame-writer.js'
import { readExactly } from '../framed-file.js'
import type { Backup, RecoveryContext, RecoveryManager } from '../recovery-manager.js'
import { STORE_ID_BYTES } from '../stamp.js'
import { FutureLog, type CurrentLog } from './future-log.js'
import { LogManager } from './log-manager.js'
import { removeLeftovers } from './log-names.js'
import { locateLog, recoverLog, warnOfTail, type RecoveredLog } from './recover-log.js'
import { writeSeal } from './seal.js'

/** A new store is a log whose checkpoint is empty, or holds the contents of another. */
export async function createLog(context: RecoveryContext, contents?: Backup): Promise<void> {
  await syncAncestors(context.disk, context.directory)
  const storeId = context.clock.randomBytes(STORE_ID_BYTES)
  const future = await FutureLog.create(context, storeId, 1, contents?.directory)
  const fill = async (): Promise<CurrentLog> => {
    if (contents === undefined) return future.install()
    // The last unit stands for the sync.
    const total = contents.bytes + 1
    await future.writeContents(contents, () =>
      context.progress('backup', Math.min(future.length, total - 1), total),
    )
    const log = await future.install()
    context.progress('backup', total, total)
    return log
  }
  const { header, writer } = await fill().catch(async (error: unknown) => {
    await future.discard()
    throw error
  })
  await closeQuietly(writer.file)
  await writeSeal(context, { ...header, length: writer.end })
}

/** On success the manager owns the lock. */
export async function openLog(
  context: RecoveryContext,
  lock: DirectoryLock,
): Promise<RecoveryManager> {
  const { disk, clock, directory } = context
  const start = clock.now()
  const located = await locateLog(context)
  const file = await disk.open(located.path, 'write')
  try {
    const log = await recoverLog(context, located, file)
    await settleTail(log)
    // The last run may have died between renaming this file and syncing its name.
    if (!log.report.clean) await disk.syncDirectory(directory)
    if (log.report.bytesTrimmed > 0) warnOfTail(context, log, 'trimmed')
    await removeLeftovers(disk, directory, located.generation).catch(ignore)

    const writer = new FrameWriter(log.source, clock, log.verified.end, log.verified.lastLength)
    const report = { durationMs: clock.now() - start, ...log.report }
    const manager = new LogManager(context, lock, { header: log.header, writer }, log.state, report)
    await manager.checkpointIfOverdue()
    return manager
  } catch (error) {
    await closeQuietly(file)
    throw error
  }
}

/**
 * Makes what was recovered durable before anything builds on it. After a failed sync the cache can
 * hold bytes that the kernel wrongly takes for written, so the unattested ones are written again.
 */
async function settleTail({ source, verified, report }: RecoveredLog): Promise<void> {
  const { file } = source
  const { attested, end } = verified
  const buffer = Buffer.allocUnsafe(Math.min(end - attested, 4 * MiB))
  for (let position = attested; position < end; position += buffer.length) {
    const bytes = buffer.subarray(0, end - position)
    await readExactly(source, bytes, position)
    await writeFully(file, bytes, position)
  }
  if (report.bytesTrimmed > 0) await file.truncate(end)
  await file.sync()
}
