import { join, resolve, sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { OpenOptions } from '../api/options.js'
import { makeWarning } from '../base/warnings.js'
import type { ShapeTable } from '../codec/shapes.js'
import type { Disk } from '../disk/disk.js'
import type { Environment } from '../disk/environment.js'
import { messageOf } from '../errors.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'

/** What the recovery layer needs, from what a user gave. */
export function contextFor(
  environment: Environment,
  location: unknown,
  shapes: ShapeTable,
  options: Pick<OpenOptions, 'onWarning' | 'onProgress'>,
): RecoveryContext {
  const onWarning = sheltered(options.onWarning ?? ((warning) => process.emitWarning(warning)))
  const onProgress = options.onProgress && sheltered(options.onProgress)
  return {
    ...environment,
    directory: directoryOf(location),
    shapes,
    warn: (code, message, cause) => onWarning(makeWarning(code, message, cause)),
    progress: (task, done, total) => onProgress?.({ task, done, total }),
  }
}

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

/** A listener that fails must not fail the engine in the midst of its work. */
function sheltered<T>(listener: (event: T) => unknown): (event: T) => void {
  const report = (error: unknown): void =>
    process.emitWarning(`A pactdb listener failed: ${messageOf(error)}`)
  return (event) => {
    try {
      Promise.resolve(listener(event)).catch(report)
    } catch (error) {
      report(error)
    }
  }
}
