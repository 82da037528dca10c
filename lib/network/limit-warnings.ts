import { systemClock } from '../base/clock.js'
import type { TransportMember } from './transport.js'

const PERIOD_MS = 60_000
const MAX_WARNINGS_IN_PERIOD = 10

/**
 * Returns the member's `warn` with a rate limit, which also drops duplicates. Anyone who can reach
 * a port or a subject can cause a warning, and must not be able to fill the log.
 */
export function limitWarnings(member: TransportMember): TransportMember['warn'] {
  const given = new Set<string>()
  let periodEnd = 0
  let leftOut = 0
  return (message, cause) => {
    const now = systemClock.now()
    if (now >= periodEnd) {
      periodEnd = now + PERIOD_MS
      given.clear()
    }
    if (given.has(message) || given.size >= MAX_WARNINGS_IN_PERIOD) {
      leftOut++
      return
    }
    given.add(message)
    const note = leftOut === 0 ? '' : ` (Warnings left out since the last one: ${leftOut}.)`
    leftOut = 0
    member.warn(message + note, cause)
  }
}
