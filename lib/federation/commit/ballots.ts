// A ballot is a short text that tells a voter which arbiter decides a transaction. It travels in
// `canCommit`, and is saved with the prepared work. A transaction that its coordinator decides has
// no ballot.

/** The ballot of every three-phase commit. */
export const THREE_PHASE = 'q'

/** The ballot of a transaction that a registry decides. Each incarnation has its own serials. */
export function registryBallot(serial: number): string {
  return `r${serial}`
}

/** The inverse of `registryBallot`. */
export function serialOf(ballot: string): number {
  return Number(ballot.slice(1))
}

/** Checks a ballot that came from another node. */
export function isBallot(value: unknown): value is string {
  return typeof value === 'string' && /^(q|r\d{1,16})$/.test(value)
}
