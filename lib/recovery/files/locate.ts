import { corrupt, PactError, quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import type { FileIdentity } from './file-header.js'
import {
  dataNames,
  dataPath,
  EPOCH_HISTORY_NAME,
  PUBLISHED_NAME,
  SEAL_NAME,
  type DataName,
} from './file-names.js'
import { readSeal, type Seal } from './seal.js'

/** The newest data file of a store, and what else its directory shows. */
export interface Located extends DataName {
  readonly path: string
  /** The generations of all the data files that are there, oldest first. */
  readonly generations: readonly number[]
  /** The seal, unless it is missing or damaged. */
  readonly seal: Seal | undefined
  /** True if the directory looks like one copy of a mirror whose making was cut short. */
  readonly mayBeUnfinished?: boolean
  /** True if the directory has a published file. */
  readonly isPublished?: boolean
}

/** Finds the newest data file, and rejects if the seal shows that a newer one is missing. */
export async function locate(context: RecoveryContext): Promise<Located> {
  const { disk, directory } = context
  // The seal is read before the listing, so that a live writer's data files can only be ahead of
  // it.
  const found = await readSeal(disk, directory)
  const seal = typeof found === 'string' ? undefined : found
  const listed = await disk.list(directory)
  const names = dataNames(listed)
  const newest = names.at(-1)
  // A new copy of a mirror gets its epoch history first, and its seal last.
  const mayBeUnfinished = found === 'missing' && listed.includes(EPOCH_HISTORY_NAME)
  if (newest === undefined && mayBeUnfinished) throw unfinishedCopy(directory, directory)
  if (newest === undefined || newest.generation < (seal?.generation ?? 0)) {
    throw missingFile(dataPath(directory, seal?.method ?? 'log', seal?.generation ?? 1))
  }
  if (names.some(({ method }) => method !== newest.method)) {
    const message =
      `${quote(directory)} holds both a log and a version store, so its files are of two ` +
      'stores. Move those of one elsewhere.'
    throw new PactError('PACT_NOT_A_STORE', message)
  }
  if (found === 'damaged') {
    const message = `${SEAL_NAME} in ${quote(directory)} is damaged, and was ignored. It holds no data.`
    context.warn('PACT_SEAL_DAMAGED', message)
  }
  const path = dataPath(directory, newest.method, newest.generation)
  return {
    ...newest,
    path,
    generations: names.map(({ generation }) => generation),
    seal,
    mayBeUnfinished,
    isPublished: listed.includes(PUBLISHED_NAME),
  }
}

/** The error for a data file that the store needs and lacks. */
export function missingFile(path: string): PactError {
  return corrupt(path, 0, 'the file is missing')
}

/**
 * The error for a half-made copy of a mirror. `file` is the missing file, or else the directory.
 */
export function unfinishedCopy(directory: string, file: string): PactError {
  const message =
    `${quote(directory)} is one copy of a mirrored store, and lacks data files, as when its making ` +
    'was cut short. Nothing was changed. Open both copies together, with the mirror option, and ' +
    'this one is completed from the other.'
  return Object.assign(new PactError('PACT_CORRUPT', message), { file, offset: 0 })
}

/** Throws if a data file's header contradicts its name or the seal, as when files were swapped. */
export function checkBelongs({ path, generation, seal }: Located, identity: FileIdentity): void {
  if (identity.generation !== generation || seal?.storeId.equals(identity.storeId) === false) {
    throw corrupt(path, 0, `it does not belong with its name, or with ${SEAL_NAME}`)
  }
}

/** Returns how much of the newest file the seal says was synced. */
export function sealedLength({ seal, generation }: Located): number {
  return seal?.generation === generation ? seal.length : 0
}

/** True if the newest file, which has this size, is as a `close()` left it. */
export function isClean(located: Located, size: number): boolean {
  return located.seal?.isClosed === true && sealedLength(located) === size
}
