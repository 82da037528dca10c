import { randomBytes } from 'node:crypto'

// A lock's files are named for a scope, the processes that one guard keeps out, and for one holder.
// No name is ever used twice, so nobody can mistake, or remove, a successor's.

const LOCK_NAME = /^pact-([0-9a-f]{12})-[0-9a-f]{12}\.(sock|bind|lease)$/

/** Without its ending. */
export function newLockName(scope: string): string {
  return `pact-${scope}-${randomBytes(6).toString('hex')}`
}

export function parseLockName(name: string): { scope: string; ending: string } | undefined {
  const match = LOCK_NAME.exec(name)
  return match === null ? undefined : { scope: match[1], ending: match[2] }
}
