import { join, resolve, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { OpenOptions } from '../api/options.js'
import type { Disk, RecoveryContext } from '../engine/index.js'

/** Absolute, so that a later `chdir` does not move the store. */
export function directoryOf(location: unknown): string {
  const isUrl =
    location instanceof URL ||
    (typeof location === 'string' && /^[a-z][a-z+]+:\/\//i.test(location))
  const path = isUrl ? fileURLToPath(location) : location
  if (path === ':memory:')
    throw new TypeError('A store is always on disk. Use a temporary directory')
  if (typeof path === 'string' && path !== '' && !path.includes('\0')) return resolve(path)
  throw new TypeError('The location of a store must be the path or the file URL of a directory')
}

/** For a second directory, which may be neither the store's, nor within it, nor around it. */
export async function directoryBeside(
  { disk, directory }: RecoveryContext,
  location: unknown,
  role: string,
): Promise<string> {
  const other = directoryOf(location)
  if (!overlap(await realPathOf(disk, directory), await realPathOf(disk, other))) return other
  throw new TypeError(`The ${role} needs a directory of its own, apart from the store's`)
}

export async function realPathOf(disk: Disk, path: string): Promise<string> {
  return (await disk.realPath?.(path)) ?? path
}

/** Whether two real paths are the same, or one lies within the other. */
export function overlap(one: string, other: string): boolean {
  const [a, b] = [join(one, sep), join(other, sep)]
  return a.startsWith(b) || b.startsWith(a)
}

export async function mirrorOf(context: RecoveryContext, { mirror }: OpenOptions) {
  return mirror === undefined ? undefined : directoryBeside(context, mirror, 'mirror')
}
