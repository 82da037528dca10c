import { recoveryChannel } from '../api/channels.js'
import type { RecoveryMethod } from '../api/options.js'
import { sleep } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import type { DirectoryLock } from '../disk/disk.js'
import { syncAncestors } from '../disk/files.js'
import { codeOf, ioError, messageOf, PactError, quote } from '../errors.js'
import { checkMethod, holdsStore, noStore, withLock } from './directory.js'
import { locate, type Located } from './files/locate.js'
import { FilePublisher, withdrawPublication } from './follow/publication.js'
import type { LockOptions } from './lock-store.js'
import type { FollowedCopy } from './log/log-state.js'
import { createLog, openLog, readLog } from './log/open-log.js'
import {
  beginEpoch,
  checkMirror,
  chooseCopy,
  joinMirror,
  makeDirectories,
} from './mirror/open-mirror.js'
import type { Copy, DurableState, RecoveryContext, RecoveryManager } from './recovery-manager.js'
import { createShadow, openShadow, readShadow } from './shadow/open-shadow.js'

// The way into a store's directory, for a writer or a reader. It finds the newest data file, brings
// in the mirror if there is one, and hands over to the recovery method that the file belongs to.
//
// A writer holds the directory's lock throughout. A reader takes no lock and writes nothing, so it
// must cope with a live writer that changes the files as they are read.

const MAX_ATTEMPTS = 16
const RETRY_DELAY = 10
/**
 * The errors that a live writer can cause for a reader. Windows answers `EPERM` for a file that has
 * been removed while somebody has it open.
 */
const SIGNS_OF_A_RACE = new Set(['ENOENT', 'EPERM', 'PACT_CORRUPT', 'PACT_FORMAT'])

interface Method {
  /** Makes a closed store, empty or with the contents of `copy`. The caller keeps the lock. */
  create(context: RecoveryContext, lock: DirectoryLock, copy?: Copy): Promise<void>
  /** Recovers the store for writing. On success the manager owns the lock. */
  open(
    context: RecoveryContext,
    located: Located,
    lock: DirectoryLock,
    followed?: FollowedCopy,
  ): Promise<RecoveryManager>
  /** Recovers the store for reading, and changes no file. */
  read(context: RecoveryContext, located: Located): Promise<DurableState>
}

/** The entry points of each recovery method. */
export const METHODS: Record<RecoveryMethod, Method> = {
  log: { create: (context, _, copy) => createLog(context, copy), open: openLog, read: readLog },
  shadow: { create: createShadow, open: openShadow, read: readShadow },
}

/** What the caller expects of the store. */
export interface Wanted {
  /** If no method is given, a store of either method opens, and a new one gets `'log'`. */
  readonly method?: RecoveryMethod | undefined
  readonly mirror?: string | undefined
}

interface WriterOptions {
  readonly mayCreate: boolean
  /** True for the owner of a shared store, whom other processes follow. */
  readonly publishes?: boolean | undefined
  /** What this process has of the store from following it. */
  readonly followed?: FollowedCopy | undefined
}

/**
 * Locks the store, creates it if need be, recovers it and upgrades it. The caller must start the
 * manager's maintenance. The manager releases the lock as it closes.
 */
export async function openForWriting(
  context: RecoveryContext,
  {
    method,
    mirror,
    mayCreate,
    publishes,
    followed,
    wait,
    held,
  }: Wanted & LockOptions & WriterOptions,
): Promise<RecoveryManager> {
  const mustCreate = async (): Promise<boolean> => {
    if (await isStore(context, mirror)) return false
    if (mayCreate) return true
    throw noStore(context.directory, 'Check the path, or open it with create: true.')
  }
  const openLocked = async (locked: RecoveryContext, lock: DirectoryLock) => {
    if (await mustCreate()) {
      await syncAncestors(locked.disk, locked.directory)
      await METHODS[method ?? 'log'].create(locked, lock)
    }
    const own = mirror === undefined ? locked : await joinMirror(locked, mirror, method)
    const located = await locateAs(own, method)
    const directories = [locked.directory, mirror ?? []].flat()
    const publisher = publishes === true ? new FilePublisher(locked, directories) : undefined
    if (publisher === undefined && located.isPublished === true)
      for (const directory of directories) await withdrawPublication({ ...locked, directory })
    const manager = await METHODS[located.method]
      .open({ ...own, publisher }, located, lock, followed)
      .catch(async (error: unknown) => {
        await publisher?.close()
        throw error
      })
    try {
      await beginEpoch(own, manager, mirror === undefined)
      await manager.upgrade().catch((error: unknown) => {
        throw notUpgraded(context.directory, error)
      })
    } catch (error) {
      await manager.close().catch(ignore)
      throw error
    }
    return manager
  }
  try {
    await mustCreate()
    if (mirror !== undefined) await makeDirectories(context, mirror)
    return await withLock(
      context,
      (locked, lock) => publishRecovery(context, () => openLocked(locked, lock)),
      { mirror, wait, held },
    )
  } catch (error) {
    throw ioError(`${quote(context.directory)} could not be opened`, error)
  }
}

function notUpgraded(directory: string, cause: unknown): PactError {
  const message =
    `${quote(directory)} could not be upgraded to the current file format, and no data is lost. ` +
    `Mend the cause and open it again, or open it with readOnly. ${messageOf(cause)}`
  return new PactError('PACT_IO', message, {
    cause: cause instanceof PactError ? (cause.cause ?? cause) : cause,
  })
}

/** Reads the store as it is now. Later commits of a live writer are not seen. */
export function openForReading(context: RecoveryContext, wanted: Wanted): Promise<DurableState> {
  return publishRecovery(context, () =>
    readStore(context, wanted, (own, located) => METHODS[located.method].read(own, located)),
  )
}

/** Finds the store's newest file and calls `read`, again if a live writer got in its way. */
export async function readStore<T>(
  context: RecoveryContext,
  { method, mirror }: Wanted,
  read: (context: RecoveryContext, located: Located) => Promise<T>,
): Promise<T> {
  try {
    return await besideWriter(context, async () => {
      if (!(await isStore(context, mirror))) throw noStore(context.directory)
      const own = mirror === undefined ? context : await chooseCopy(context, mirror, method)
      return read(own, await locateAs(own, method))
    })
  } catch (error) {
    throw ioError(`${quote(context.directory)} could not be read`, error)
  }
}

/**
 * True if either copy is there. It changes nothing, and rejects for a place that `open` refuses.
 */
export function hasStore(context: RecoveryContext, mirror: string | undefined): Promise<boolean> {
  return isStore(context, mirror).catch((error: unknown) => {
    throw ioError(`${quote(context.directory)} could not be opened`, error)
  })
}

function isStore(context: RecoveryContext, mirror: string | undefined): Promise<boolean> {
  return mirror === undefined ? holdsStore(context) : checkMirror(context, mirror)
}

/** Times `recover` for the diagnostics channel, if that has a subscriber when it starts. */
async function publishRecovery<State extends DurableState>(
  { clock, directory }: RecoveryContext,
  recover: () => Promise<State>,
): Promise<State> {
  if (!recoveryChannel.hasSubscribers) return recover()
  const start = clock.now()
  const state = await recover()
  recoveryChannel.publish({
    store: directory,
    durationMs: clock.now() - start,
    recovery: state.method,
    objects: state.objects.size,
  })
  return state
}

async function locateAs(context: RecoveryContext, method: Wanted['method']): Promise<Located> {
  const located = await locate(context)
  checkMethod(context.directory, located.method, method)
  return located
}

/**
 * Calls `read` again after a failure that a live writer may have caused. A writer can replace a
 * file, or cut back a failed write, while it is read. Either looks like damage for a moment, and
 * the two copies of a mirror can look unrelated.
 */
async function besideWriter<T>({ clock }: RecoveryContext, read: () => Promise<T>): Promise<T> {
  let lastProblem = ''
  for (let attempt = 1; ; attempt++) {
    try {
      return await read()
    } catch (error) {
      if (!SIGNS_OF_A_RACE.has(codeOf(error))) throw error
      // A problem that is the same twice in a row is real.
      if (String(error) === lastProblem || attempt === MAX_ATTEMPTS) throw error
      lastProblem = String(error)
      await sleep(clock, RETRY_DELAY)
    }
  }
}
