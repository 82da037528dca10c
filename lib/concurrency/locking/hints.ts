import { END_OF_KEYS } from '../../codec/key-range.js'
import type { Locker, Request } from './lock-graph.js'

/**
 * Readers that all go on to write would conflict in the same way on their next try. `contested` is
 * the victim's own request, or that of the one it has lost to.
 */
export function learnFromLoss(victim: Locker, contested?: Request): void {
  const { root } = victim
  const likelyWrites = root.hints?.likelyWrites ?? new Set()
  let scanTurn = root.hints?.scanTurn
  for (const lock of victim.keys) if (lock.accessOf(victim) !== 'read') likelyWrites.add(lock.key)
  for (const request of [...(root.requestsWithin ?? []), ...(contested ? [contested] : [])]) {
    if (request.kind === 'range' || request.access === 'read') continue
    // The victim may not have got as far as the winner, but is likely to do the same.
    if (request.locker.root !== root && !request.locker.hasRead(request.lock)) continue
    likelyWrites.add(request.lock.key)
    // Ranges have no write locks. Those that scanned from one place share a key that no object has.
    const scanned = victim.ranges?.around(request.lock.key)
    if (scanned !== undefined) scanTurn = END_OF_KEYS + scanned.from
  }
  root.hints = { likelyWrites, scanTurn }
}
