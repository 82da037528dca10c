// Opens a store for the length of one command, and closes it again.
import type { OpenOptions } from '../api/options.js'
import type { Store } from '../api/store.js'
import { ignore } from '../base/promises.js'
import {
  describeWriter,
  hasHadMirror,
  system,
  wasLastShared,
  type Sharing,
  type TransactionOfProcess,
} from '../engine/index.js'
import { codeOf, messageOf, quote } from '../errors.js'
import { forShell } from './advice.js'
import type { CommonFlags, WriteFlags } from './arguments.js'
import { EXIT, Failure } from './failure.js'
import { unlessAborted } from './interrupt.js'
import { onProgress, warn } from './output.js'
import { awaitOwner, isShared, reportWaits } from './sharing.js'

/** After a signal, an owner has this long to say what became of a commit. */
const GRACE_MS = 1000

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

/** Runs `work` on a live view, which needs only read permission, and keeps no writer out. */
export function withLiveView<T>(
  directory: string,
  { encryption }: CommonFlags,
  work: (db: Store) => Promise<T>,
): Promise<T> {
  return withStore(directory, { readOnly: true, shared: true, encryption }, work)
}

/** How a command opens a store for writing. */
interface WriterOptions extends WriteFlags, Pick<OpenOptions, 'create' | 'durability'> {
  /** Ends the wait for a shared store's owner. `work` may then still be running. */
  signal?: AbortSignal
}

/**
 * Runs `work` on a store that is open for writing: as a guest if the store is shared or last was,
 * and otherwise as its only writer. A missing store is made only with `create`.
 */
export async function withWriter<T>(
  directory: string,
  flags: WriterOptions,
  work: (db: Store, hasOtherWriters: boolean) => T | Promise<T>,
): Promise<T> {
  const { mirror, recovery, durability, encryption, create = false, signal } = flags
  const options = { mirror, recovery, durability, encryption, create }
  const run = async (db: Store): Promise<T> => {
    if (db.role === 'owner' && mirror === undefined && (await hasHadMirror(system, directory))) {
      warn(
        `${quote(directory)} has had a mirror. Without --mirror only this copy is written, so do ` +
          'not use the other alone until both have been opened together.',
      )
    }
    // A guest that has the lock serves nobody.
    return work(db, db.role === 'attached')
  }
  const alone = await openUnlessShared(directory, options)
  if (alone !== undefined) return closeAfter(alone, () => run(alone))
  return unlessGivenUp(signal, () => withGuest(directory, options, run))
}

/** Asks a shared store's owner for the open transactions. A store that nobody has open has none. */
export async function openTransactions(
  directory: string,
  { encryption }: CommonFlags,
): Promise<TransactionOfProcess[]> {
  if (await isShared(directory)) {
    return withGuest(directory, { encryption, create: false }, (_, sharing) =>
      sharing ? sharing.listAllTransactions() : [],
    )
  }
  const writer = await describeWriter(directory)
  if (writer === undefined) return withReader(directory, { encryption }, () => [])
  const message =
    `${quote(directory)} is open in ${writer}, or that process has crashed. This command can ask ` +
    'only a program that opens the store with shared: true, and needs permission to write its files.'
  throw new Failure(EXIT.locked, message)
}

/**
 * Rethrows an error, with a `TypeError` turned into a usage error. Use it only for calls whose only
 * `TypeError` is about their directories, as when one lies within the other.
 */
export function rethrowAsUsageError(error: unknown): never {
  throw error instanceof TypeError
    ? new Failure(EXIT.usage, messageOf(error).replace(/\.?$/, '.'))
    : error
}

async function openWith(directory: string, options: OpenOptions): Promise<Store> {
  const { openStore } = await import('../store/open-store.js')
  return openStore(system, directory, { ...LISTENERS, ...options }, { isOpaque: true }).catch(
    rethrowAsUsageError,
  )
}

async function withStore<T>(
  directory: string,
  options: OpenOptions,
  work: (db: Store) => T | Promise<T>,
): Promise<T> {
  const db = await openWith(directory, options)
  return closeAfter(db, () => work(db))
}

/** Opens a store as its only writer, or resolves with `undefined` if it is shared or last was. */
async function openUnlessShared(
  directory: string,
  options: OpenOptions,
): Promise<Store | undefined> {
  if ((await wasLastShared(system, directory)) || (await isShared(directory))) return undefined
  try {
    // The only other holder of a key's lock can be a transaction in doubt. Nothing decides one while
    // this command has the store, so waiting for the lock would be in vain.
    return await openWith(directory, { ...options, lockTimeout: 1 })
  } catch (error) {
    // A program that shares the store may have started meanwhile.
    if (codeOf(error) === 'PACT_LOCKED' && (await isShared(directory))) return undefined
    throw error
  }
}

/** The owner's mirror, history and timeout apply. Closing syncs what a relaxed owner has not. */
async function withGuest<T>(
  directory: string,
  options: OpenOptions,
  work: (db: Store, sharing: Sharing | undefined) => T | Promise<T>,
): Promise<T> {
  const { openAnyEngine, storeOn } = await import('../store/open-store.js')
  const opening = openAnyEngine(
    system,
    directory,
    { ...LISTENERS, ...options },
    { asGuest: true, isOpaque: true },
  )
  const engine = await awaitOwner(directory, opening).catch(rethrowAsUsageError)
  const [db, done] = [await storeOn(engine), new AbortController()]
  if (engine.sharing) reportWaits(directory, engine.sharing, done.signal)
  return closeAfter(db, () => work(db, engine.sharing)).finally(() => done.abort())
}

/** Settles as `run` does, unless that is still running a while after `signal` has aborted. */
function unlessGivenUp<T>(signal: AbortSignal | undefined, run: () => Promise<T>): Promise<T> {
  if (signal === undefined) return run()
  const givenUp = new AbortController()
  const giveUp = (): void => givenUp.abort(signal.reason)
  signal.throwIfAborted()
  signal.addEventListener('abort', () => setTimeout(giveUp, GRACE_MS))
  return unlessAborted(givenUp.signal, run)
}

async function closeAfter<T>(db: Store, work: () => T | Promise<T>): Promise<T> {
  let result: T
  try {
    result = await work()
  } catch (error) {
    await db.close().catch(ignore)
    throw error
  }
  await db.close()
  return result
}
