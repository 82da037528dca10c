import { accessSync, constants, existsSync, readdirSync, rmSync, utimesSync } from 'node:fs'
import {
  mkdir,
  open,
  readdir,
  rename,
  rm,
  stat,
  utimes,
  writeFile,
  type FileHandle,
} from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { sleep, systemClock, type Cancel } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { codeOf } from '../../errors.js'
import { ownIdentity, parseHolder, type Holder } from './holder.js'
import { randomId } from './lock-names.js'

// A lease shows that a writer is alive where no guard can: on another host, or behind another
// mount. It is a directory, empty while its writer only contends. The winner puts a record of
// itself inside, and renews the lease every second in two ways: it touches the directory, which
// is all that earlier versions of pactdb do or look at, and it changes the record, because a
// file's contents get through caches that hold back its times.
//
// A lease that stands still for STALE_MS is removed by the next writer. Its holder may only be
// paused, so a holder that wants to write checks its lease every TRUST_MS, and the remover waits
// GRACE_MS before it touches the store.

const RENEW_MS = 1000
const STALE_MS = 10_000
const WATCH_MS = 100
/** However old a lease's time looks, that time may come from a cache. One renewal fits in this. */
const SHORTEST_WATCH_MS = 1500
export const TRUST_MS = 500
export const GRACE_MS = 2 * TRUST_MS

const RECORD_NAME = 'holder'
const LONGEST_RECORD = 1024
const GONE = new Set(['ENOENT', 'ENOTDIR', 'ESTALE'])

// Root may be working in a directory that another user controls, so no link is followed.
const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_WRONLY } = constants

/** The paths of the leases that this thread holds. */
const heldLeases = new Set<string>()

/** Spares a successor on another host the wait for a process that ends without `close()`. */
function removeHeldLeases(): void {
  for (const path of heldLeases) {
    try {
      rmSync(path, { recursive: true, force: true })
    } catch {
      // A lease that stays behind only delays the next writer.
    }
  }
}

export class Lease {
  readonly #path: string
  #stopRenewing: Cancel | undefined
  #renewal: Promise<void> | undefined

  private constructor(path: string) {
    this.#path = path
  }

  /** Makes a contender's lease, which is not renewed. */
  static async show(path: string): Promise<Lease> {
    await mkdir(path).catch(async (error: unknown) => {
      if (!['ENOSPC', 'EDQUOT'].includes(codeOf(error))) throw error
      // A directory needs a block. On a full disk an empty file serves, without a record.
      await writeFile(path, '', { flag: 'wx' })
    })
    return new Lease(path)
  }

  /** When it was made, by the file server's clock, which is the one that dates all leases. */
  async shownAt(): Promise<number> {
    return (await stat(this.#path)).ctimeMs
  }

  /** Makes it the winner's lease. `onFailure` is called whenever a renewal fails. */
  async hold(onFailure: () => void): Promise<void> {
    // A lease that cannot be renewed would let a second writer in, so this must not fail.
    await this.#touch()
    const holder = await ownIdentity()
    await this.#shareWithOwner().catch(ignore)
    await this.#createRecord(holder).catch(ignore)

    if (heldLeases.size === 0) process.on('exit', removeHeldLeases)
    heldLeases.add(this.#path)
    this.#stopRenewing = systemClock.every(RENEW_MS, () => {
      // The last renewal may be stuck behind the application's work in the thread pool.
      if (this.#renewal !== undefined && !this.confirm()) onFailure()
      this.#renewal ??= this.#renew(holder)
        .catch(onFailure)
        .finally(() => (this.#renewal = undefined))
    })
  }

  /**
   * Returns false if the lease has been removed. A cache would answer a mere `stat`, so this
   * touches and lists it. That also renews the lease of a writer too busy to run its timers.
   */
  confirm(): boolean {
    try {
      const now = new Date()
      utimesSync(this.#path, now, now)
      return readdirSync(dirname(this.#path)).includes(basename(this.#path))
    } catch (error) {
      // Running out of file descriptors, for example, does not lose the lock.
      return !GONE.has(codeOf(error)) && existsSync(this.#path)
    }
  }

  /** Cheaper than `confirm`, but a cache may hide a removal by another host. */
  exists(): boolean {
    try {
      accessSync(this.#path)
      return true
    } catch (error) {
      return !GONE.has(codeOf(error))
    }
  }

  async release(): Promise<void> {
    this.#stopRenewing?.()
    await this.#renewal
    await removeLease(this.#path).catch(ignore)
    heldLeases.delete(this.#path)
    if (heldLeases.size === 0) process.off('exit', removeHeldLeases)
  }

  async #renew(holder: Holder): Promise<void> {
    await this.#touch()
    const flags = O_WRONLY | O_NOFOLLOW | O_NONBLOCK
    await withHandle(join(this.#path, RECORD_NAME), flags, (file) =>
      file.writeFile(newRecord(holder)),
    ).catch(ignore)
  }

  #touch(): Promise<void> {
    const now = new Date()
    return utimes(this.#path, now, now)
  }

  /** Whoever may write the store's directory must be able to empty the lease after a kill. */
  async #shareWithOwner(): Promise<void> {
    const { uid, gid, mode } = await stat(dirname(this.#path))
    await withHandle(this.#path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW, async (lease) => {
      // Only root may change the owner, but a member of the group may change the group.
      await lease.chown(process.geteuid?.() === 0 ? uid : -1, gid).catch(ignore)
      await lease.chmod((mode & 0o777) | 0o700)
    })
  }

  #createRecord(holder: Holder): Promise<void> {
    return withHandle(join(this.#path, RECORD_NAME), 'wx', async (file) => {
      await file.chmod(0o644).catch(ignore)
      await file.writeFile(newRecord(holder))
    })
  }
}

/** Each differs from the last, and has the same length, since a reader's cache may keep that. */
function newRecord(holder: Holder): string {
  return `${JSON.stringify({ ...holder, renewal: randomId() })}\n`
}

/** Resolves with `undefined` for a contender's lease, and for that of an earlier version. */
export async function readHolder(path: string): Promise<Holder | undefined> {
  return parseHolder(await readRecord(path))
}

/** Watches another writer's lease until it is renewed, is gone, or is stale. */
export async function isRenewed(path: string, serverTime: number): Promise<boolean> {
  const first = await observe(path)
  if (first === undefined) return false
  const age = Math.max(serverTime - first.changedAt, 0)
  for (let left = Math.max(STALE_MS - age, SHORTEST_WATCH_MS); left > 0; left -= WATCH_MS) {
    await sleep(systemClock, WATCH_MS)
    const latest = await observe(path)
    if (latest === undefined) return false
    if (latest.changedAt !== first.changedAt || latest.record !== first.record) return true
  }
  return false
}

/** A lease that cannot be emptied, such as another user's, is renamed to a name that means nothing. */
export async function removeLease(path: string): Promise<void> {
  try {
    await rm(path, { recursive: true, force: true })
  } catch (error) {
    await rename(path, path.replace(/lease$/, 'bind')).catch((cause: unknown) => {
      if (!GONE.has(codeOf(cause))) throw error
    })
  }
}

async function observe(path: string): Promise<{ changedAt: number; record: string } | undefined> {
  const record = await readRecord(path)
  // NFS asks its server for the times again when a directory is opened, and FUSE once it is read.
  await readdir(path).catch(ignore)
  try {
    return { changedAt: (await stat(path)).ctimeMs, record }
  } catch (error) {
    if (GONE.has(codeOf(error))) return undefined
    throw error
  }
}

/** Resolves with `''` if there is none that we may read. */
function readRecord(path: string): Promise<string> {
  return withHandle(join(path, RECORD_NAME), O_RDONLY | O_NOFOLLOW | O_NONBLOCK, async (file) => {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(LONGEST_RECORD))
    return buffer.toString('utf8', 0, bytesRead)
  }).catch(() => '')
}

async function withHandle<T>(
  path: string,
  flags: number | string,
  work: (handle: FileHandle) => Promise<T>,
): Promise<T> {
  const handle = await open(path, flags)
  return work(handle).finally(() => handle.close())
}
