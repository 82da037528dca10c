import { join } from 'node:path'
import type { RecoveryMethod } from '../../api/options.js'
import { messageOf, quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'

/** The file that says how long the newest data file was. See seal.ts. */
export const SEAL_NAME = 'pact.seal'
/** The file that holds the epoch history of a store that has had a mirror. */
export const EPOCH_HISTORY_NAME = 'pact.mirror'
/** The file that tells the followers of a shared store how far they may read. It holds no data. */
export const PUBLISHED_NAME = 'pact.published'
/**
 * This marker stands in a directory while a store is copied or removed, so that half of one never
 * opens.
 */
export const PARTIAL_NAME = 'pact.partial'

const DATA_NAME = /^pact-(\d{6,10})\.(log|versions)$/
const TEMPORARY = '.tmp'

/**
 * Names a data file: a log, or a file of the version store. Only the highest generation is written
 * to.
 */
export interface DataName {
  readonly method: RecoveryMethod
  readonly generation: number
}

/**
 * Returns a data file's path. No name is used twice, because Windows cannot replace an open file.
 */
export function dataPath(directory: string, method: RecoveryMethod, generation: number): string {
  const ending = method === 'log' ? 'log' : 'versions'
  return join(directory, `pact-${String(generation).padStart(6, '0')}.${ending}`)
}

/** Picks the data files out of a directory's listing, oldest first. */
export function dataNames(names: readonly string[]): DataName[] {
  return names
    .flatMap((name) => parseDataName(name) ?? [])
    .sort((a, b) => a.generation - b.generation)
}

/** Returns the path that a file has while it is being made. */
export function temporaryPath(path: string): string {
  return path + TEMPORARY
}

/** True for a data file, the seal or the epoch history. */
export function isStoreFile(name: string): boolean {
  return name === SEAL_NAME || name === EPOCH_HISTORY_NAME || parseDataName(name) !== undefined
}

/** True if both names are of data files, and the first has the higher generation. */
export function isNewerDataFile(name: string, than: string): boolean {
  return (parseDataName(name)?.generation ?? 0) > (parseDataName(than)?.generation ?? Infinity)
}

/** True for a store's file that was still being made. */
export function isTemporary(name: string): boolean {
  return name.endsWith(TEMPORARY) && isStoreFile(name.slice(0, -TEMPORARY.length))
}

/**
 * Removes temporary files, and data files before the generation `oldestNeeded`. Call it only when
 * nothing durable needs those, and no file is being made.
 *
 * A file that cannot be removed is left for the next call. On Windows, a file that was removed
 * while somebody has it open stays listed until it is closed, and refuses a second removal. This
 * never rejects, but warns during a rotation, whose user wants no data left under the old key.
 */
export async function removeLeftovers(context: RecoveryContext, oldestNeeded: number) {
  const { disk, directory, keyring } = context
  const onFailure = (error: unknown): void => {
    if (keyring?.hasPreviousKeys !== true) return
    const message =
      `${quote(directory)} may still hold a file under a previous key, which the store does not ` +
      `need. The next checkpoint or open tries again to remove it. ${messageOf(error)}`
    context.warn('PACT_CHECKPOINT_FAILED', message, error)
  }
  for (const name of (await disk.list(directory).catch(onFailure)) ?? []) {
    const isOutdated = (parseDataName(name)?.generation ?? Infinity) < oldestNeeded
    if (isOutdated || isTemporary(name)) await disk.remove(join(directory, name)).catch(onFailure)
  }
}

function parseDataName(name: string): DataName | undefined {
  const match = DATA_NAME.exec(name)
  if (match === null || Number(match[1]) === 0) return undefined
  return { method: match[2] === 'log' ? 'log' : 'shadow', generation: Number(match[1]) }
}
