// The engine's operations on a store's directory that the public API lacks, bound to the real file
// system and to the command's listeners. Scratch files and the comparison of paths are here too.
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join, resolve, sep } from 'node:path'
import type { EncryptionOptions } from '../api/options.js'
import { MiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import {
  copyStore,
  historyOf,
  inspectStore,
  overlap,
  overviewOf,
  realPathOf,
  storeExists as existsIn,
  streamStore,
  system,
  type Copied,
  type CopyOptions,
  type Finding,
  type KeptHistory,
  type Overview,
  type SortSpace,
  type StoreStream,
  type ValueCodec,
} from '../engine/index.js'
import { stdoutIsTerminal } from './output.js'
import { LISTENERS, rethrowAsUsageError } from './stores.js'

export { nodeNameIn } from '../federation/identity.js'

/** Commits past this size are sorted in a scratch file when a log is streamed. */
const SORT_MEMORY = 32 * MiB

/** A listing that is piped may go to a pager, and a progress bar would be drawn over that. */
const LISTING_LISTENERS = stdoutIsTerminal ? LISTENERS : { onWarning: LISTENERS.onWarning }

/** Reads a store's recovery method, sizes and metadata, for `pactdb stats`. */
export function overview(directory: string, encryption?: EncryptionOptions): Promise<Overview> {
  return overviewOf(system, directory, { ...LISTENERS, encryption })
}

/** True if the directory or its mirror holds a store. */
export function storeExists(directory: string, mirror: string | undefined): Promise<boolean> {
  return existsIn(system, directory, { ...LISTENERS, mirror }).catch(rethrowAsUsageError)
}

/** Copies a store into a new directory. */
export async function copy(
  directory: string,
  into: string,
  choices: Pick<CopyOptions, 'chooseMethod' | 'encryption' | 'newEncryption'>,
): Promise<Copied> {
  try {
    const options = { ...LISTENERS, ...choices, space: sortSpaceFor(into) }
    return await copyStore(system, directory, into, options)
  } catch (error) {
    rethrowAsUsageError(error)
  }
}

/** Opens a store of any size for a walk in key order. Scratch files may go beside `output`. */
export async function stream(
  directory: string,
  output: string | undefined,
  encryption?: EncryptionOptions,
): Promise<{ store: StoreStream; codec: ValueCodec }> {
  try {
    return await streamStore(system, directory, {
      ...LISTENERS,
      encryption,
      space: sortSpaceFor(output),
    })
  } catch (error) {
    rethrowAsUsageError(error)
  }
}

/** Yields what a store's files hold, for `pactdb log`. */
export function inspect(
  directory: string,
  encryption?: EncryptionOptions,
): AsyncGenerator<Finding> {
  return inspectStore(system, directory, { ...LISTING_LISTENERS, encryption })
}

/** Finds the spans that a history keeps, for `pactdb history`. A store with history off has none. */
export function keptHistory(
  directory: string,
  encryption?: EncryptionOptions,
): Promise<KeptHistory | undefined> {
  return historyOf(system, directory, { ...LISTING_LISTENERS, encryption })
}

/**
 * Says where a sort may spill to disk. Scratch files go into `TMPDIR` if that is set. Otherwise
 * they go beside the command's `output` if they can, because the system's temporary directory is
 * often small, or itself in memory.
 */
function sortSpaceFor(output: string | undefined): SortSpace {
  return {
    memory: SORT_MEMORY,
    async createFile() {
      if (output === undefined || process.env.TMPDIR) return createIn(tmpdir())
      const beside = dirname(await realPathOf(system.disk, resolve(output)))
      return createIn(beside).catch(() => createIn(tmpdir()))
    },
  }
}

/**
 * Makes a scratch file in a directory that only this user can enter. The file is unlinked at once,
 * so that even a kill leaves nothing behind. Windows and NFS keep its name until it is closed.
 */
async function createIn(parent: string): ReturnType<SortSpace['createFile']> {
  const directory = await mkdtemp(join(parent, 'pactdb-sort-'))
  const remove = () => rm(directory, { recursive: true, force: true }).catch(ignore)
  const path = join(directory, 'runs')
  const file = await system.disk.open(path, 'create').finally(remove)
  const close = file.close.bind(file)
  file.close = () => close().finally(remove)
  return { file, path }
}

/**
 * True if two paths are the same, or one lies within the other. Links are followed, and neither
 * path need exist.
 */
export async function areNested(one: string, other: string): Promise<boolean> {
  return overlap(await real(one), await real(other))
}

/**
 * True if `inner` is `outer`, or lies within it. Links are followed, and neither path need exist.
 */
export async function isWithin(inner: string, outer: string): Promise<boolean> {
  return join(await real(inner), sep).startsWith(join(await real(outer), sep))
}

async function real(path: string): Promise<string> {
  return resolve(await realPathOf(system.disk, path))
}
