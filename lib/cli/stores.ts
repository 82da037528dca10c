// Opens a store through the public API for the length of one command, and closes it again.
import type { OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { ignore } from '../base/promises.js'
import { hasHadMirror, system } from '../engine/index.js'
import { messageOf, quote } from '../errors.js'
import { forShell } from './advice.js'
import type { CommonFlags, WriteFlags } from './arguments.js'
import { EXIT, Failure } from './failure.js'
import { onProgress, warn } from './output.js'

/** The listeners that print the engine's warnings and progress on stderr. */
export const LISTENERS = {
  onWarning: (warning: Error): void => warn(forShell(warning)),
  onProgress,
}

/** Runs `work` on a read-only store. That takes no lock, so it works beside a live writer. */
export function withReader<T>(
  directory: string,
  { encryption }: CommonFlags,
  work: (db: Store) => T | Promise<T>,
): Promise<T> {
  return withStore(directory, { readOnly: true, encryption }, work)
}

/** Runs `work` on a store that is open for writing. A missing store is made only with `create`. */
export function withWriter<T>(
  directory: string,
  flags: WriteFlags & Pick<OpenOptions, 'create' | 'durability'>,
  work: (db: Store) => T | Promise<T>,
): Promise<T> {
  const { mirror, recovery, durability, encryption, create = false } = flags
  // The only other holder of a key's lock can be a transaction in doubt. Nothing decides one while
  // this command has the store, so waiting for the lock would be in vain.
  return withStore(
    directory,
    { mirror, recovery, durability, encryption, create, lockTimeout: 1 },
    async (db) => {
      if (mirror === undefined && (await hasHadMirror(system, directory))) {
        warn(
          `${quote(directory)} has had a mirror. Without --mirror only this copy is written, so do ` +
            'not use the other alone until both have been opened together.',
        )
      }
      return work(db)
    },
  )
}

/**
 * Rethrows an error, with a `TypeError` turned into a usage error. Use it only for calls whose only
 * `TypeError` is about their directories, as when one lies within the other.
 */
export function rethrowAsUsageError(error: unknown): never {
  throw error instanceof TypeError ? new Failure(EXIT.usage, `${messageOf(error)}.`) : error
}

async function withStore<T>(
  directory: string,
  options: OpenOptions,
  work: (db: Store) => T | Promise<T>,
): Promise<T> {
  const { open } = await import('../index.js')
  const db = await open(directory, { ...LISTENERS, ...options }).catch(rethrowAsUsageError)
  let result: T
  try {
    result = await work(db)
  } catch (error) {
    await db.close().catch(ignore)
    throw error
  }
  await db.close()
  return result
}
