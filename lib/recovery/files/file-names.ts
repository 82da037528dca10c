import { join } from 'node:path'
import type { RecoveryMethod } from '../../api/options.js'
import { ignore } from '../../base/promises.js'
import type { Disk } from '../../disk/disk.js'

export const SEAL_NAME = 'pact.seal'
export const LINEAGE_NAME = 'pact.mirror'
/** Stands in a directory while a copy is written there, lest half of one open as a store. */
export const PARTIAL_NAME = 'pact.partial'

const DATA_NAME = /^pact-(\d{6,10})\.(log|versions)$/
const TEMPORARY = '.tmp'

/** A log, or a file of the version store. The one with the highest generation is written to. */
export interface DataName {
  readonly method: RecoveryMethod
  readonly generation: number
}

/** No name is used twice, because Windows cannot replace a file that is open. */
export function dataPath(directory: string, method: RecoveryMethod, generation: number): string {
  const ending = method === 'log' ? 'log' : 'versions'
  return join(directory, `pact-${String(generation).padStart(6, '0')}.${ending}`)
}

/** Oldest first. */
export function dataNames(names: readonly string[]): DataName[] {
  return names
    .flatMap((name) => parseDataName(name) ?? [])
    .sort((a, b) => a.generation - b.generation)
}

export function temporaryPath(path: string): string {
  return path + TEMPORARY
}

export function isStoreFile(name: string): boolean {
  return name === SEAL_NAME || name === LINEAGE_NAME || parseDataName(name) !== undefined
}

export function isNewerDataFile(name: string, than: string): boolean {
  return (parseDataName(name)?.generation ?? 0) > (parseDataName(than)?.generation ?? Infinity)
}

export function isTemporary(name: string): boolean {
  return name.endsWith(TEMPORARY) && isStoreFile(name.slice(0, -TEMPORARY.length))
}

/**
 * Only once nothing durable needs a file before `oldestNeeded`, and while none is being made. A file
 * that cannot be removed waits for the next time. On Windows, one that was removed while somebody
 * has it open stays listed until it is closed, and refuses a second removal.
 */
export async function removeLeftovers(disk: Disk, directory: string, oldestNeeded: number) {
  for (const name of await disk.list(directory)) {
    const isOutdated = (parseDataName(name)?.generation ?? Infinity) < oldestNeeded
    if (isOutdated || isTemporary(name)) await disk.remove(join(directory, name)).catch(ignore)
  }
}

function parseDataName(name: string): DataName | undefined {
  const match = DATA_NAME.exec(name)
  if (match === null || Number(match[1]) === 0) return undefined
  return { method: match[2] === 'log' ? 'log' : 'shadow', generation: Number(match[1]) }
}
