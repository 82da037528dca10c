import type { OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { ignore } from '../base/promises.js'
import { hasHadMirror, system } from '../engine/index.js'
import { messageOf, quote } from '../errors.js'
import { forShell } from './advice.js'
import type { WriteFlags } from './arguments.js'
import { EXIT, Failure } from './failure.js'
import { onProgress, warn } from './output.js'

/** What the engine tells of its work goes to stderr. */
export const LISTENERS = {
  onWarning: (warning: Error): void => warn(forShell(warning)),
  onProgress,
}

/** Takes no lock and creates nothing, so it works beside a live writer. */
export function withReader<T>(directory: string, work: (db: Store) => T | Promise<T>): Promise<T> {
  return withStore(directory, { readOnly: true }, work)
}

/** Only with `create` does it make a store. */
export function withWriter<T>(
  directory: string,
  flags: WriteFlags & Pick<OpenOptions, 'create' | 'durability'>,
  work: (db: Store) => T | Promise<T>,
): Promise<T> {
  const { mirror, recovery, durability, create = false } = flags
  // Nothing here can decide a transaction in doubt, so to wait for its locks would be in vain.
  return withStore(
    directory,
    { mirror, recovery, durability, create, lockTimeout: 1 },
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

/** For a call whose only `TypeError` is about its directories, as when one lies in the other. */
export function blameArguments(error: unknown): never {
  throw error instanceof TypeError ? new Failure(EXIT.usage, `${messageOf(error)}.`) : error
}

async function withStore<T>(
  directory: string,
  options: OpenOptions,
  work: (db: Store) => T | Promise<T>,
): Promise<T> {
  const { open } = await import('../index.js')
  const db = await open(directory, { ...LISTENERS, ...options }).catch(blameArguments)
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
