import { performance } from 'node:perf_hooks'
import { PactError, quote } from '../../errors.js'
import type { DirectoryLock } from '../disk.js'
import { takeGuard } from './guard.js'
import { Lease, LEASE_NAME } from './lease.js'
import { SOCKET_NAME } from './socket-guard.js'

/** Well under the time after which another host may take over. */
const RECHECK_MS = 1000

export function isLockFile(name: string): boolean {
  return SOCKET_NAME.test(name) || LEASE_NAME.test(name)
}

/** The guard keeps out the other processes of this host, and the lease those of other hosts. */
export async function lockDirectory(directory: string): Promise<DirectoryLock> {
  const guard = await takeGuard(directory)
  if (guard === undefined) throw locked(directory, 'this or another process')
  let lease: Lease | undefined
  try {
    lease = await Lease.take(directory, guard.scope)
    if (lease === undefined) throw locked(directory, 'a process on another host')
  } catch (error) {
    await guard.release()
    throw error
  }

  let checkedAt = performance.now()
  return {
    lost() {
      if (performance.now() - checkedAt < RECHECK_MS) return undefined
      if (guard.isIntact() && lease.isIntact()) {
        checkedAt = performance.now()
        return undefined
      }
      return new PactError(
        'PACT_LOCKED',
        `The lock on ${quote(directory)} was removed, or taken over by another host, so this ` +
          'process may no longer write there. Close the store and open it again.',
      )
    },

    async release() {
      await lease.release()
      await guard.release()
    },
  }
}

function locked(directory: string, holder: string): PactError {
  return new PactError(
    'PACT_LOCKED',
    `${quote(directory)} is open for writing in ${holder}. ` +
      'Close it there first, or open it with readOnly: true.',
  )
}
