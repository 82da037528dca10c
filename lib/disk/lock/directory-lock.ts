import { PactError, quote } from '../../errors.js'
import type { DirectoryLock } from '../disk.js'
import { takeGuard } from './guard.js'
import { Lease, TRUST_MS } from './lease.js'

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

  // The wall clock may step, but unlike the steady one it counts a suspend.
  let checkedAt = Date.now()
  let releasing: Promise<void> | undefined
  return {
    lost(lookAfresh = false) {
      const age = Date.now() - checkedAt
      if (!lookAfresh && age >= 0 && age < TRUST_MS / 2) return undefined
      if (guard.isIntact() && lease.isIntact()) {
        checkedAt = Date.now()
        return undefined
      }
      checkedAt = -Infinity
      return new PactError(
        'PACT_LOCKED',
        `The lock on ${quote(directory)} was moved, removed or taken over by another host, so this ` +
          'process may no longer write there. Close the store and open it again.',
      )
    },

    release: () => (releasing ??= lease.release().then(() => guard.release())),
  }
}

function locked(directory: string, holder: string): PactError {
  return new PactError(
    'PACT_LOCKED',
    `${quote(directory)} is open for writing in ${holder}. ` +
      'Close it there first, or use readOnly: true for a view of it as it is now.',
  )
}
