import type { RecoveryMethod } from '../api/options.js'
import { sleep } from '../base/clock.js'
import { syncAncestors } from '../disk/files.js'
import { ioError, PactError, quote, systemCode } from '../errors.js'
import { holdsStore, noStore, withLock } from './directory.js'
import { locate, type Located } from './files/locate.js'
import { METHODS } from './methods.js'
import type { DurableState, RecoveryContext, RecoveryManager } from './recovery-manager.js'

const MOST_TRIES = 16
const RETRY_DELAY = 10

export interface Wanted {
  /** Any, if it is not given. */
  readonly method?: RecoveryMethod | undefined
}

export async function openForWriting(
  context: RecoveryContext,
  { method, mayCreate }: Wanted & { mayCreate: boolean },
): Promise<RecoveryManager> {
  const { directory } = context
  const mustCreate = async (): Promise<boolean> => {
    if (await holdsStore(context)) return false
    if (mayCreate) return true
    throw noStore(directory)
  }
  try {
    await mustCreate()
    return await withLock(context, async (locked, lock) => {
      if (await mustCreate()) {
        await syncAncestors(locked.disk, directory)
        await METHODS[method ?? 'log'].create(locked, lock)
      }
      const located = await locateAs(locked, method)
      return METHODS[located.method].open(locked, located, lock)
    })
  } catch (error) {
    throw ioError(`${quote(directory)} could not be opened`, error)
  }
}

export async function openForReading(
  context: RecoveryContext,
  { method }: Wanted,
): Promise<DurableState> {
  try {
    if (!(await holdsStore(context))) throw noStore(context.directory)
    return await besideWriter(context, async () => {
      const located = await locateAs(context, method)
      return METHODS[located.method].read(context, located)
    })
  } catch (error) {
    throw ioError(`${quote(context.directory)} could not be read`, error)
  }
}

async function locateAs(context: RecoveryContext, method: Wanted['method']): Promise<Located> {
  const located = await locate(context)
  if (method === undefined || method === located.method) return located
  const message =
    `${quote(context.directory)} holds a store with recovery: '${located.method}', not ` +
    `'${method}'. Nothing was changed. Leave the option out, or copy the objects to a new store.`
  throw new PactError('PACT_FORMAT', message)
}

/**
 * A live writer can replace a file, or cut back a failed write, under the eyes of a reader, who has
 * no lock. Both look like damage, but only for a moment.
 */
async function besideWriter<T>({ clock }: RecoveryContext, read: () => Promise<T>): Promise<T> {
  let lastProblem = ''
  for (let tries = 1; ; tries++) {
    try {
      return await read()
    } catch (error) {
      if (!['ENOENT', 'PACT_CORRUPT'].includes(systemCode(error))) throw error
      // The same problem twice is no race.
      if (String(error) === lastProblem || tries === MOST_TRIES) throw error
      lastProblem = String(error)
      await sleep(clock, RETRY_DELAY)
    }
  }
}
