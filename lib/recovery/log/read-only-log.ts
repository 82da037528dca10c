import { sleep } from '../../base/clock.js'
import { closeQuietly } from '../../disk/files.js'
import { systemCode } from '../../errors.js'
import type { DurableState, RecoveryContext } from '../recovery-manager.js'
import { locateLog, recoverLog, warnOfTail, type LocatedLog } from './recover-log.js'

const MOST_TRIES = 16
const RETRY_DELAY = 10

/** What a system answers that does not let a reader sync. */
const READERS_CANNOT_SYNC = new Set([
  'EBADF',
  'EPERM',
  'EACCES',
  'EINVAL',
  'EROFS',
  'ENOTSUP',
  'ERR_ACCESS_DENIED',
])

/**
 * Reads a store with no lock, perhaps beside a live writer. That writer can replace the log, or cut
 * back a failed write, under our eyes. Both look like damage, but only for a moment.
 */
export async function readLog(context: RecoveryContext): Promise<DurableState> {
  let lastProblem = ''
  for (let tries = 1; ; tries++) {
    try {
      return await readOnce(context, await locateLog(context))
    } catch (error) {
      if (!['ENOENT', 'PACT_CORRUPT'].includes(systemCode(error))) throw error
      // The same problem twice is no race.
      if (String(error) === lastProblem || tries === MOST_TRIES) throw error
      lastProblem = String(error)
      await sleep(context.clock, RETRY_DELAY)
    }
  }
}

async function readOnce(context: RecoveryContext, located: LocatedLog): Promise<DurableState> {
  const start = context.clock.now()
  const file = await context.disk.open(located.path, 'read')
  try {
    const log = await recoverLog(context, located, file)
    const { state, verified, report } = log
    const diskBytes = verified.end + report.bytesTrimmed
    // A live writer's last commit must not be shown before it is durable.
    if (verified.attested < verified.end) {
      await file.sync().catch((error: unknown) => {
        if (!READERS_CANNOT_SYNC.has(systemCode(error))) throw error
      })
    }
    // A tail that has grown meanwhile was a write under way.
    if (report.bytesTrimmed > 0 && (await file.size()) === diskBytes) {
      warnOfTail(context, log, 'ignored')
    }
    const recovery = { durationMs: context.clock.now() - start, ...report }
    return {
      objects: state.objects,
      inDoubt: state.inDoubt,
      stats: () => ({ diskBytes, syncs: 0, checkpoints: 0, recovery }),
      close: () => Promise.resolve(),
    }
  } finally {
    await closeQuietly(file)
  }
}
