import { END_OF_KEYS } from '../../codec/key-range.js'
import type { Locker, LockRequest } from './lock-graph.js'

/**
 * Records hints for the next attempt of a transaction that is about to be aborted. Transactions
 * that read a key and then write it would deadlock in the same way again, unless they write-lock
 * the key as they read it. `contested` is the request over which the victim lost: its own, or the
 * winner's.
 */
export function recordRetryHints(victim: Locker, contested?: LockRequest): void {
  const { root } = victim
  const likelyWrites = root.hints?.likelyWrites ?? new Set()
  let scanLockKey = root.hints?.scanLockKey
  for (const lock of victim.keys) if (lock.accessOf(victim) !== 'read') likelyWrites.add(lock.key)
  for (const request of [...(root.requestsWithin ?? []), ...(contested ? [contested] : [])]) {
    if (request.kind === 'range' || request.access === 'read') continue
    // The victim may not have got as far as the winner, but is likely to do the same.
    if (request.locker.root !== root && !request.locker.hasRead(request.lock)) continue
    likelyWrites.add(request.lock.key)
    // Ranges have no write locks. So transactions that scan from one place take turns by locking a
    // key that no object can have.
    const scanned = victim.ranges?.around(request.lock.key)
    if (scanned !== undefined) scanLockKey = END_OF_KEYS + scanned.from
  }
  root.hints = { likelyWrites, scanLockKey }
}
