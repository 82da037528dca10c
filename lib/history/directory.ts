import { basename, join } from 'node:path'
import type { RecoveryMethod } from '../api/options.js'
import { listIfPresent } from '../disk/files.js'
import { corrupt, ioError, quote, type PactError } from '../errors.js'
import { isStoreFile } from '../recovery/files/file-names.js'
import { encodeSmallFile, readSmallFile } from '../recovery/files/small-file.js'
import { replaceFile } from '../recovery/files/temp-file.js'
import {
  HISTORY_DIRECTORY,
  HISTORY_SEAL_NAME,
  historyNames,
  historyPath,
  isHistoryFile,
  isUnfinished,
} from '../recovery/history-files.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'

// What a history directory holds, by its seal and the names of its files. Throughout history/, the
// `directory` of a context is the history's, unless a comment says otherwise.
//
// A *stretch* is a run of segments with no commit missing between them, and one base copy. A
// history has more than one only after commits were lost. docs/internals/history.md has the layout.

const MAGIC = 'pacthist'
/** A read is tried this often if a writer keeps removing the files under it. */
const MAX_ATTEMPTS = 16

/** Says whose history a directory holds, and reveals files that were cut short or removed. */
export interface HistorySeal {
  readonly storeId: Buffer
  readonly method: RecoveryMethod
  /** The real path of the store's directory. */
  readonly owner: string
  /** This stretch had a base copy, and was synced up to the commit `number`. */
  readonly stretch: number
  readonly number: number
}

/** The files of one stretch, by the commit numbers in their names. */
export interface StretchFiles {
  readonly id: number
  /** The id that the files must have, if it is known. */
  readonly storeId: Buffer | undefined
  /** A stretch lacks its base copy while that is being written. */
  base: number | undefined
  readonly segments: number[]
  /** The seal says that the stretch reaches at least this commit. */
  readonly sealedNumber: number
}

/** A history directory, as of one listing. */
export interface Listing {
  /** The seal, unless it is missing, damaged, or of another store than the one asked for. */
  readonly seal: HistorySeal | undefined
  /** Oldest first. */
  readonly stretches: readonly StretchFiles[]
  /** The paths of unfinished files, and of base copies that a newer one has replaced. */
  readonly leftovers: readonly string[]
  /** Present if the seal names a base copy, and neither that nor a later one is there. */
  readonly damage: PactError | undefined
}

/** Lists a history directory. Without `storeId`, the seal says which store the files must be of. */
export async function listHistory(context: RecoveryContext, storeId?: Buffer): Promise<Listing> {
  const { directory } = context
  // The seal is read first, so that a live writer's files can only be ahead of it.
  const found = await readHistorySeal(context)
  const isOurs = typeof found === 'object' && storeId?.equals(found.storeId) !== false
  const seal = isOurs ? found : undefined
  const names = await namesIn(context)
  const leftovers = names.filter(isUnfinished).map((name) => join(directory, name))
  const stretches: StretchFiles[] = []
  for (const { stretch: id, number, kind } of historyNames(names)) {
    if (stretches.at(-1)?.id !== id) {
      const sealedNumber = seal?.stretch === id ? seal.number : 0
      stretches.push({
        id,
        storeId: storeId ?? seal?.storeId,
        base: undefined,
        segments: [],
        sealedNumber,
      })
    }
    const stretch = stretches[stretches.length - 1]
    if (kind === 'commits') {
      stretch.segments.push(number)
      continue
    }
    if (stretch.base !== undefined) leftovers.push(basePath(context, id, stretch.base))
    stretch.base = number
  }
  const isWhole =
    seal === undefined || stretches.some(({ id, base }) => id >= seal.stretch && base !== undefined)
  const damage = isWhole
    ? undefined
    : corrupt(sealPath(context), 0, 'the base copy that it names is missing')
  return { seal, stretches, leftovers, damage }
}

/** True if the directory holds a history and no store. One that cannot be listed holds neither. */
export async function isHistoryDirectory({ disk, directory }: RecoveryContext): Promise<boolean> {
  const names = await disk.list(directory).catch(() => [])
  return names.some(isHistoryFile) && !names.some(isStoreFile)
}

/** A store's own history may be missing. Any other directory that is missing is out of reach. */
async function namesIn({ disk, directory }: RecoveryContext): Promise<string[]> {
  try {
    const isOwn = basename(directory) === HISTORY_DIRECTORY
    return await (isOwn ? listIfPresent(disk, directory) : disk.list(directory))
  } catch (error) {
    throw ioError(`The history in ${quote(directory)} could not be read`, error)
  }
}

/** Calls `read`, and again if it fails while a live writer has removed some of the files. */
export async function besideRetention<T>(
  context: RecoveryContext,
  read: () => Promise<T>,
): Promise<T> {
  const paths = async () =>
    historyNames(await namesIn(context)).map((name) => historyPath('', name))
  for (let attempt = 1; ; attempt++) {
    const before = await paths()
    try {
      return await read()
    } catch (error) {
      const after = new Set(await paths())
      if (attempt === MAX_ATTEMPTS || before.every((path) => after.has(path))) throw error
    }
  }
}

/** Returns the path of a stretch's base copy as of the commit `number`. */
export function basePath({ directory }: RecoveryContext, stretch: number, number: number): string {
  return historyPath(directory, { stretch, number, kind: 'base' })
}

/** Returns the path of the seal. */
export function sealPath({ directory }: RecoveryContext): string {
  return join(directory, HISTORY_SEAL_NAME)
}

/** Reads the seal. It rejects only for an I/O error, or a newer format. */
export async function readHistorySeal(
  context: RecoveryContext,
): Promise<HistorySeal | 'missing' | 'damaged'> {
  const file = await readSmallFile(context.disk, sealPath(context), MAGIC)
  if (typeof file === 'string') return file
  const { storeId, fields, body } = file
  return {
    storeId,
    stretch: fields.readUIntLE(0, 6),
    number: fields.readUIntLE(6, 6),
    method: fields[12] === 0 ? 'log' : 'shadow',
    owner: body.toString(),
  }
}

/** Replaces the seal, with the owner and the mode of the file `like`. */
export function writeHistorySeal(
  context: RecoveryContext,
  seal: HistorySeal,
  like: string,
): Promise<void> {
  const bytes = encodeSmallFile(MAGIC, seal.storeId, Buffer.from(seal.owner), (fields) => {
    fields.writeUIntLE(seal.stretch, 0, 6)
    fields.writeUIntLE(seal.number, 6, 6)
    fields[12] = Number(seal.method === 'shadow')
  })
  return replaceFile(context, sealPath(context), like, bytes)
}
