// Turns the locations that users give into absolute paths, and keeps a store's directories apart.
import { join, resolve, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { OpenOptions } from '../api/options.js'
import type { Disk } from '../disk/disk.js'
import { codeOf } from '../errors.js'
import type { HistoryRequest } from '../history/history.js'
import { realPathUnlessStalled, StallWatch } from '../history/stall-watch.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'

/** Resolves a path or a file URL. The result is absolute, so a later `chdir` moves no store. */
export function directoryOf(location: unknown): string {
  const isUrl =
    location instanceof URL ||
    (typeof location === 'string' && /^[a-z][a-z+]+:\/\//i.test(location))
  const path = isUrl ? fileURLToPath(location) : location
  if (path === ':memory:')
    throw new TypeError("':memory:' is no directory. For a store without files, use openInMemory()")
  if (typeof path === 'string' && path !== '' && !path.includes('\0')) return resolve(path)
  throw new TypeError('The location of a store must be the path or the file URL of a directory')
}

/**
 * Resolves the location of a mirror or a copy. Throws if that is the store's directory, lies within
 * it, or contains it. `role` names the second directory in the error.
 */
export async function separateDirectory(
  { disk, directory }: RecoveryContext,
  location: unknown,
  role: string,
): Promise<string> {
  const other = directoryOf(location)
  if (!overlap(await realPathOf(disk, directory), await realPathOf(disk, other))) return other
  throw new TypeError(`The ${role} needs a directory of its own, apart from the store's`)
}

/** Resolves the option `mirror`, if it was given. */
export async function mirrorOf(
  context: RecoveryContext,
  { mirror }: Pick<OpenOptions, 'mirror'>,
): Promise<string | undefined> {
  return mirror === undefined ? undefined : separateDirectory(context, mirror, 'mirror')
}

/** Resolves the option `history`. Throws unless its directory is apart from the store and the mirror. */
export async function historyRequestOf(
  context: RecoveryContext,
  mirror: string | undefined,
  { history }: Pick<OpenOptions, 'history'>,
): Promise<HistoryRequest> {
  if (typeof history !== 'object') return history === true ? {} : history
  const { maxAge, maxBytes, directory: location } = history
  if (location === undefined) return { maxAge, maxBytes }
  const checkApart = async (): Promise<void> => {
    for (const directory of [context.directory, mirror ?? []].flat())
      await separateDirectory({ ...context, directory }, location, 'history')
  }
  const directory = directoryOf(location)
  await new StallWatch({ ...context, directory }).wait(checkApart()).catch((error: unknown) => {
    // A disk that hangs is for the archiver to report, since the store may open without it.
    if (codeOf(error) !== 'PACT_IO') throw error
  })
  return { maxAge, maxBytes, directory }
}

/**
 * Checks the directories that `options` name, and returns the options with their real paths. Other
 * processes rely on those paths, and may outlast the links by which this one found them.
 */
export async function withRealPaths<Options extends OpenOptions>(
  context: RecoveryContext,
  options: Options,
): Promise<Options> {
  const given = await mirrorOf(context, options)
  const mirror = given === undefined ? given : await realPathOf(context.disk, given)
  const history = await historyRequestOf(context, mirror, options)
  if (!history || history.directory === undefined) return { ...options, mirror }
  const directory = await realPathUnlessStalled({ ...context, directory: history.directory })
  return { ...options, mirror, history: { ...history, directory } }
}

/** Resolves symbolic links, on a disk that has them. The path need not exist. */
export async function realPathOf(disk: Disk, path: string): Promise<string> {
  return (await disk.realPath?.(path)) ?? path
}

/** True if two real paths are the same, or one lies within the other. */
export function overlap(one: string, other: string): boolean {
  const [a, b] = [join(one, sep), join(other, sep)]
  return a.startsWith(b) || b.startsWith(a)
}
