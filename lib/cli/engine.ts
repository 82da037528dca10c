// What commands need of the engine beyond its public face. It is loaded when they run.
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join, resolve, sep } from 'node:path'
import type { RecoveryMethod } from '../api/options.js'
import { MiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import {
  copyStore,
  inspectStore,
  nodeDisk,
  overlap,
  overviewOf,
  realPathOf,
  storeExists as existsIn,
  streamStore,
  system,
  type Copied,
  type Finding,
  type Overview,
  type SortSpace,
  type StoreStream,
  type ValueCodec,
} from '../engine/index.js'
import { stdoutIsTerminal } from './output.js'
import { blameArguments, LISTENERS } from './stores.js'

export function overview(directory: string): Promise<Overview> {
  return overviewOf(system, directory, LISTENERS)
}

export function storeExists(directory: string, mirror: string | undefined): Promise<boolean> {
  return existsIn(system, directory, { ...LISTENERS, mirror }).catch(blameArguments)
}

export async function copy(
  directory: string,
  into: string,
  choose: (own: RecoveryMethod) => RecoveryMethod,
): Promise<Copied> {
  try {
    const options = { ...LISTENERS, chooseMethod: choose, space: sortSpaceFor(into) }
    return await copyStore(system, directory, into, options)
  } catch (error) {
    blameArguments(error)
  }
}

/** Opens a store of any size for a walk in key order. Scratch files may go beside `output`. */
export async function stream(
  directory: string,
  output: string | undefined,
): Promise<{ store: StoreStream; codec: ValueCodec }> {
  try {
    return await streamStore(system, directory, { ...LISTENERS, space: sortSpaceFor(output) })
  } catch (error) {
    blameArguments(error)
  }
}

export function inspect(directory: string): AsyncGenerator<Finding> {
  // A bar would be drawn over a pager.
  const listeners = stdoutIsTerminal ? LISTENERS : { onWarning: LISTENERS.onWarning }
  return inspectStore(system, directory, listeners)
}

export { nodeNameIn } from '../federation/identity.js'

const SORT_MEMORY = 32 * MiB

/**
 * Scratch files go into `TMPDIR` if that is set. Otherwise they go beside the command's `output`
 * if they can, because the system's temporary directory is often small, or itself in memory.
 */
export function sortSpaceFor(output: string | undefined): SortSpace {
  return {
    memory: SORT_MEMORY,
    async createFile() {
      if (output === undefined || process.env.TMPDIR) return createIn(tmpdir())
      const beside = dirname(await realPathOf(nodeDisk, resolve(output)))
      return createIn(beside).catch(() => createIn(tmpdir()))
    },
  }
}

/**
 * The file is made in a directory that only this user can enter. It loses its name at once, so that
 * even a kill leaves nothing behind. Windows and NFS keep the name until the file is closed.
 */
async function createIn(parent: string): ReturnType<SortSpace['createFile']> {
  const directory = await mkdtemp(join(parent, 'pactdb-sort-'))
  const remove = () => rm(directory, { recursive: true, force: true }).catch(ignore)
  const path = join(directory, 'runs')
  const file = await nodeDisk.open(path, 'create').finally(remove)
  const close = file.close.bind(file)
  file.close = () => close().finally(remove)
  return { file, path }
}

// A path may be named by a link, and need not exist.

/** Whether they are the same, or one lies within the other. */
export async function areNested(one: string, other: string): Promise<boolean> {
  return overlap(await real(one), await real(other))
}

/** Also if both are the same. */
export async function isWithin(inner: string, outer: string): Promise<boolean> {
  return join(await real(inner), sep).startsWith(join(await real(outer), sep))
}

async function real(path: string): Promise<string> {
  return resolve(await realPathOf(nodeDisk, path))
}
