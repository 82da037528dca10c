/** The code of the error that a plan throws on purpose. */
export const GAVE_UP = 'RIG_GAVE_UP'
/** Stands for the answer of a coordinator that was killed before it gave one. */
export const KILLED = 'RIG_COORDINATOR_KILLED'

const ABORTED = [GAVE_UP, 'PACT_UNREACHABLE', 'PACT_TIMEOUT']
const UNKNOWN = [KILLED, 'PACT_OUTCOME_UNKNOWN']

/** An error that neither a plan nor a fault explains is 'unexpected'. */
export function outcomeOf(error) {
  if (error === undefined) return 'committed'
  if (ABORTED.includes(error.code)) return 'aborted'
  return UNKNOWN.includes(error.code) ? 'unknown' : 'unexpected'
}
