import { createHash, randomBytes } from 'node:crypto'

// A writer's socket and lease share one name, `pact-SCOPE-ID`, and differ in their endings. No name
// is used twice, so nobody can mistake a successor's files for a dead writer's. Earlier versions of
// pactdb accept only this pattern in an otherwise empty directory, so it must not change.

const LOCK_FILE = /^(pact-([0-9a-f]{12})-[0-9a-f]{12})\.(sock|bind|lease)$/

export interface LockName {
  /** The file name without its ending. */
  readonly stem: string
  /** Writers with the same scope use the same guard, so the kernel keeps them apart. */
  readonly scope: string
}

export interface LockFile extends LockName {
  readonly fileName: string
  readonly ending: string
}

/**
 * `facts` are all that two writers must have in common for their guards to exclude each other. If
 * one of them is unknown, the name gets a scope that no other writer shares.
 */
export function newLockName(facts: readonly (string | undefined)[]): LockName {
  const digest = createHash('sha256').update(JSON.stringify(facts)).digest('hex')
  const scope = facts.includes(undefined) ? randomId() : digest.slice(0, 12)
  return { stem: `pact-${scope}-${randomId()}`, scope }
}

export function parseLockFile(fileName: string): LockFile | undefined {
  const match = LOCK_FILE.exec(fileName)
  return match === null
    ? undefined
    : { fileName, stem: match[1], scope: match[2], ending: match[3] }
}

export function lockFilesAmong(fileNames: readonly string[]): LockFile[] {
  return fileNames.flatMap((fileName) => parseLockFile(fileName) ?? [])
}

export function randomId(): string {
  return randomBytes(6).toString('hex')
}
