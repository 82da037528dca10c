import { createHash, randomBytes } from 'node:crypto'

// The names of the lock's files. A writer's socket and lease share the stem `pact-SCOPE-ID`, and
// differ in their endings: `.sock`, `.bind` for a socket that is not listening yet, and `.lease`.
//
// No stem is used twice, so nobody can mistake a successor's files for a dead writer's. The pattern
// must not change, because earlier versions of pactdb accept no other in an otherwise empty
// directory.

const LOCK_FILE = /^(pact-([0-9a-f]{12})-[0-9a-f]{12})\.(sock|bind|lease)$/

/** The name that one writer uses for its lock files. */
export interface LockName {
  /** The file name without its ending. */
  readonly stem: string
  /** Writers with the same scope use the same guard, so the kernel keeps them apart. */
  readonly scope: string
}

/** A lock file that was found in a directory. */
export interface LockFile extends LockName {
  readonly fileName: string
  readonly ending: string
}

/**
 * Makes a new name, whose scope is a hash of `facts`: everything that two writers must have in
 * common for their guards to exclude each other. If a fact is `undefined`, the scope is random, so
 * no other writer shares it.
 */
export function newLockName(facts: readonly (string | undefined)[]): LockName {
  const digest = createHash('sha256').update(JSON.stringify(facts)).digest('hex')
  const scope = facts.includes(undefined) ? randomId() : digest.slice(0, 12)
  return { stem: `pact-${scope}-${randomId()}`, scope }
}

/** Returns `undefined` if the name is not that of a lock file. */
export function parseLockFile(fileName: string): LockFile | undefined {
  const match = LOCK_FILE.exec(fileName)
  return match === null
    ? undefined
    : { fileName, stem: match[1], scope: match[2], ending: match[3] }
}

/** Picks the lock files out of a directory's listing. */
export function lockFilesAmong(fileNames: readonly string[]): LockFile[] {
  return fileNames.flatMap((fileName) => parseLockFile(fileName) ?? [])
}

/** Twelve random hexadecimal digits. */
export function randomId(): string {
  return randomBytes(6).toString('hex')
}
