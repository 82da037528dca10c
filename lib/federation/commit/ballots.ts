// A ballot as it travels and is saved. It tells a voter which arbiter decides.

/** The ballot of every three-phase commit. */
export const THREE_PHASE = 'q'

/** One that a registry decides. The family's id tells whose serial it is. */
export function registryBallot(serial: number): string {
  return `r${serial}`
}

export function serialOf(ballot: string): number {
  return Number(ballot.slice(1))
}

export function isBallot(value: unknown): value is string {
  return typeof value === 'string' && /^(q|r\d{1,16})$/.test(value)
}
