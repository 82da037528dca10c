import { PactError } from '../../../errors.js'
import { foremostRequests, obstacles, victimOf } from '../deadlock.js'
import { learnFromLoss } from '../hints.js'
import type { Request } from '../lock-graph.js'
import { describeTarget } from '../lock-messages.js'
import { mayCloseCycle, type DeadlockPolicy } from './deadlock-policy.js'

/** The younger waits for the older, and the older aborts as much of the younger as is in its way. */
export const woundWait: DeadlockPolicy = {
  search: 'as a last resort',

  prevent(table, waiting) {
    let hasWounded = false
    for (const request of foremostRequests(table, waiting)) {
      if (request.locker.request !== request) continue
      for (const edge of [...obstacles(table, request)]) {
        if (edge.holder.hasEnded || !mayCloseCycle(request, edge.awaited)) continue
        if (!request.locker.isOlderThan(edge.awaited)) continue
        const victim = victimOf(table, edge)
        learnFromLoss(victim, request)
        victim.contender.abort(wounded(request))
        hasWounded = true
      }
    }
    return hasWounded
  },
}

function wounded(request: Request): PactError {
  const message = `The transaction was aborted, because an older one needed ${describeTarget(request)}. Run it again.`
  return new PactError('PACT_CONFLICT', message)
}
