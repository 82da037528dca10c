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

// A lease shows that a writer is alive to those whom no guard reaches: writers on another host, or
// behind another mount.
//
// A lease is a directory, which is empty while its writer only contends for the lock. The winner
// puts a record of itself inside, and renews the lease every second in two ways. It touches the
// directory, which is all that earlier versions of pactdb do or look at. It also rewrites the
// record, because a file's contents get through caches that hold back timestamps.
//
// The next writer removes a lease that has not been renewed for `STALE_MS`. The old holder may only
// be paused, so a holder checks its lease before a write if its last check is `TRUST_MS` old, and
// the remover waits `GRACE_MS`, which is longer, before it touches the store.

const RENEW_MS = 1000
/** A lease that has not been renewed for this long counts as a dead writer's. */
const STALE_MS = 10_000
/** How often a contender looks at a lease that it is watching. */
const WATCH_MS = 100
/**
 * Even a lease that looks old is watched this long, since its timestamp may come from a cache. One
 * renewal fits in this time.
 */
const MIN_WATCH_MS = 1500
/** How long a holder relies on its last check of its lease. */
export const TRUST_MS = 500
/** How long a writer waits after it has removed a lease whose holder may only be paused. */
export const GRACE_MS = 2 * TRUST_MS

const RECORD_NAME = 'holder'
const MAX_RECORD_BYTES = 1024
const GONE = new Set(['ENOENT', 'ENOTDIR', 'ESTALE'])

// The superuser may be working in a directory that another user controls, so no link is followed.
const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_WRONLY } = constants

/** The paths of the leases that this thread holds. */
const heldLeases = new Set<string>()

/**
 * Runs when the process exits without `close()`, so that a successor on another host need not wait
 * for the leases to go stale.
 */
function removeHeldLeases(): void {
  for (const path of heldLeases) {
    try {
      rmSync(path, { recursive: true, force: true })
    } catch {
      // A lease that stays behind only delays the next writer.
    }
  }
}

/** This writer's own lease. */
export class Lease {
  readonly #path: string
  #stopRenewing: Cancel | undefined
  /** The renewal that is under way, if any. */
  #renewal: Promise<void> | undefined

  private constructor(path: string) {
    this.#path = path
  }

  /** Makes a contender's lease, which is not renewed. */
  static async create(path: string): Promise<Lease> {
    await mkdir(path).catch(async (error: unknown) => {
      if (!['ENOSPC', 'EDQUOT'].includes(codeOf(error))) throw error
      // A directory needs a free block. On a full disk, an empty file serves as a lease without a
      // record.
      await writeFile(path, '', { flag: 'wx' })
    })
    return new Lease(path)
  }

  /**
   * When the lease was created, by the file server's clock, which is the clock that dates all
   * leases.
   */
  async createdAt(): Promise<number> {
    return (await stat(this.#path)).ctimeMs
  }

  /**
   * Writes the winner's record and starts renewing. `onFailure` is called whenever a renewal fails.
   */
  async hold(onFailure: () => void): Promise<void> {
    // A lease that cannot be renewed would let a second writer in, so a failure here fails the
    // open.
    await this.#touch()
    const holder = await ownIdentity()
    await this.#shareWithOwner().catch(ignore)
    await this.#createRecord(holder).catch(ignore)

    if (heldLeases.size === 0) process.on('exit', removeHeldLeases)
    heldLeases.add(this.#path)
    this.#stopRenewing = systemClock.every(RENEW_MS, () => {
      // The last renewal may be stuck behind the application's work in the thread pool. `confirm`
      // then renews synchronously.
      if (this.#renewal !== undefined && !this.confirm()) onFailure()
      this.#renewal ??= this.#renew(holder)
        .catch(onFailure)
        .finally(() => (this.#renewal = undefined))
    })
  }

  /**
   * Returns false if the lease has been removed. A cache could answer a mere `stat`, so this
   * touches the lease and lists its directory. The touch also renews the lease of a writer that is
   * too busy to run its timers.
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

  /**
   * Gives the lease the owner and the mode of the store's directory. Whoever may write there must
   * be able to remove the lease after this process is killed.
   */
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

/**
 * Makes a record that differs from the last one but has the same length, since a reader's cache may
 * keep the old length.
 */
function newRecord(holder: Holder): string {
  return `${JSON.stringify({ ...holder, renewal: randomId() })}\n`
}

/**
 * Reads who holds a lease. Resolves with `undefined` if it has no record, like that of a contender
 * or of an earlier version of pactdb.
 */
export async function readHolder(path: string): Promise<Holder | undefined> {
  return parseHolder(await readRecord(path))
}

/**
 * Watches another writer's lease. Resolves with true once it is renewed, and with false once it is
 * gone or stale. `serverTime` is the present time by the file server's clock.
 */
export async function isRenewed(path: string, serverTime: number): Promise<boolean> {
  const first = await observe(path)
  if (first === undefined) return false
  const age = Math.max(serverTime - first.changedAt, 0)
  for (let left = Math.max(STALE_MS - age, MIN_WATCH_MS); left > 0; left -= WATCH_MS) {
    await sleep(systemClock, WATCH_MS)
    const latest = await observe(path)
    if (latest === undefined) return false
    if (latest.changedAt !== first.changedAt || latest.record !== first.record) return true
  }
  return false
}

/** True if a lease was renewed lately. That goes by this host's clock, so it proves nothing. */
export async function looksFresh(path: string): Promise<boolean> {
  const found = await observe(path)
  return found !== undefined && Date.now() - found.changedAt < STALE_MS
}

/**
 * Removes a lease. If it cannot be emptied, as when it is another user's, it is renamed to the
 * ending `.bind`, which contenders ignore.
 */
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
  // Listing the lease refreshes its cached timestamps: NFS asks its server again when a directory
  // is opened, and FUSE when it is read.
  await readdir(path).catch(ignore)
  try {
    return { changedAt: (await stat(path)).ctimeMs, record }
  } catch (error) {
    if (GONE.has(codeOf(error))) return undefined
    throw error
  }
}

/** Reads a lease's record. Resolves with `''` if there is none, or it may not be read. */
function readRecord(path: string): Promise<string> {
  return withHandle(join(path, RECORD_NAME), O_RDONLY | O_NOFOLLOW | O_NONBLOCK, async (file) => {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(MAX_RECORD_BYTES))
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
