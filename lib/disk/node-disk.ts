import { constants, fdatasyncSync, readdirSync, readSync, writeSync, type Stats } from 'node:fs'
import {
  chmod,
  lchown,
  mkdir,
  open,
  readdir,
  realpath,
  rename,
  rmdir,
  stat,
  unlink,
  type FileHandle,
} from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { systemClock } from '../base/clock.js'
import { GiB, KiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { codeOf } from '../errors.js'
import type { Disk, DiskFile, FileProbe } from './disk.js'
import { closeHeld, openHeld } from './held-handles.js'
import { lockDirectory } from './lock/directory-lock.js'
import { NodeProbe } from './node-probe.js'
import { NodeReadOnlyFile } from './read-only-file.js'

/**
 * No file is opened in append mode: Windows cannot truncate such a file, and Linux ignores the
 * positions of writes to it.
 */
const FLAGS = { read: 'r', write: 'r+', create: 'wx+' } as const

/** The errors with which a file system refuses a call that it does not implement. */
const UNSUPPORTED = new Set(['EINVAL', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS'])

/** The real file system, through Node. */
export const nodeDisk: Disk = {
  openNow: (path) => new NodeReadOnlyFile(path),
  list: (directory) => readdir(directory),
  listNow: (directory) => readdirSync(directory),
  rename,
  realPath,
  removeDirectory: (directory) => rmdir(directory),
  lock: lockDirectory,

  async open(path, mode, like) {
    const model = like === undefined ? undefined : await statIfPresent(like)
    // If the model is gone, its permissions are unknown, so the new file is kept private.
    const permissions = like === undefined ? 0o666 : (model?.mode ?? 0o600) & 0o666
    const handle = await (mode === 'create'
      ? create(path, permissions)
      : openHeld(path, FLAGS[mode]))
    try {
      if (model?.isFile()) await copyOwnership(handle, path, model, permissions)
      else if (mode === 'create') await giveToOwnerOfDirectory(handle, path)
      return new NodeFile(handle, mode === 'read' ? undefined : new NodeProbe(handle.fd, path))
    } catch (error) {
      await closeHeld(handle).catch(ignore)
      throw error
    }
  },

  async makeDirectory(directory, like) {
    const isNew = (await mkdir(directory, { recursive: true })) !== undefined
    const model = isNew && like !== undefined ? await statIfPresent(like) : undefined
    if (model === undefined || process.platform === 'win32') return
    const handle = await open(directory, constants.O_DIRECTORY | constants.O_NOFOLLOW)
    await copyOwnership(handle, directory, model, model.mode & 0o7777).finally(() => handle.close())
  },

  async directoryId(directory) {
    // Inode numbers are used again, and the device's number can change at a reboot.
    const { ino, birthtimeNs } = await stat(directory, { bigint: true })
    return `${ino}-${birthtimeNs}`
  },

  async remove(path) {
    await unlink(path).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOENT') throw error
    })
  },

  async syncDirectory(directory, onUnsupported) {
    // Windows cannot sync a directory. NTFS journals names by itself.
    if (process.platform === 'win32') return
    const handle = await open(directory, 'r')
    try {
      await handle.sync()
    } catch (error) {
      if (!UNSUPPORTED.has(codeOf(error))) throw error
      onUnsupported?.()
    } finally {
      await handle.close()
    }
  },
}

/**
 * Creates a file. An existing one is removed and never opened, because it could be another user's
 * file, or a link to one.
 */
async function create(path: string, permissions: number): Promise<FileHandle> {
  try {
    return await openHeld(path, FLAGS.create, permissions)
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error
    await unlink(path)
    return openHeld(path, FLAGS.create, permissions)
  }
}

function statIfPresent(path: string): Promise<Stats | undefined> {
  return stat(path).catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT') return undefined
    throw error
  })
}

/**
 * Gives a new file the owner and the mode of `model`, so that maintenance by another user does not
 * lock the owner out. Only root may give a file away, but others may be able to keep its group.
 */
async function copyOwnership(handle: FileHandle, path: string, model: Stats, mode: number) {
  const own = await handle.stat()
  const chown = (uid: number) =>
    changeIfAllowed(handle.chown(uid, model.gid), () => lchown(path, uid, model.gid))
  const isGivenAway = own.uid !== model.uid && (await chown(model.uid))
  if (!isGivenAway && own.gid !== model.gid) await chown(own.uid)
  // The umask may have taken some permissions away.
  if ((own.mode & 0o7777) !== mode)
    await changeIfAllowed(handle.chmod(mode), () => chmod(path, mode))
}

/**
 * When root creates a file, gives it to the owner of its directory. A service must be able to open
 * a store that root has made or restored for it.
 */
async function giveToOwnerOfDirectory(handle: FileHandle, path: string): Promise<void> {
  if (process.geteuid?.() !== 0) return
  const { uid, gid } = await stat(dirname(path))
  if (uid !== 0) await changeIfAllowed(handle.chown(uid, gid), () => lchown(path, uid, gid))
}

/**
 * Changes an owner or a mode, and resolves with false if that is refused, as on a file system
 * without owners. `byPath` is the fallback for Node's permission model, which allows these changes
 * only by path.
 */
async function changeIfAllowed(byHandle: Promise<void>, byPath: () => Promise<void>) {
  try {
    await byHandle.catch((error: unknown) => {
      if (codeOf(error) !== 'ERR_ACCESS_DENIED') throw error
      return byPath()
    })
    return true
  } catch (error) {
    // Only a full or failing system is an error. The store works without the change.
    if (['ENOSPC', 'EDQUOT', 'ENOMEM', 'EIO'].includes(codeOf(error))) throw error
    return false
  }
}

/**
 * Resolves the links in as much of a path as can be followed. The call that later uses the path
 * reports what is wrong with the rest.
 */
function realPath(path: string): Promise<string> {
  return realpath(path).catch(async () =>
    dirname(path) === path ? path : join(await realPath(dirname(path)), basename(path)),
  )
}

/**
 * Writes up to this size are synchronous: the copy to the system's cache takes less time than a
 * trip to the thread pool.
 */
const SMALL_WRITE = 256 * KiB
/** The most that one call reads or writes, since Node refuses 2 GiB. */
const MAX_IO_BYTES = GiB
/** A disk that syncs faster than this on average may be waited for on this thread. */
const FAST_SYNC_MS = 1

class NodeFile implements DiskFile {
  readonly probe: FileProbe | undefined
  wasSyncInstant = false
  readonly #handle: FileHandle
  /**
   * The moving average of this file's sync times. It starts high, so that a disk must prove fast
   * before a sync may block.
   */
  #syncMs = 2 * FAST_SYNC_MS
  #canSyncNow = true

  constructor(handle: FileHandle, probe: FileProbe | undefined) {
    this.#handle = handle
    this.probe = probe
  }

  async size(): Promise<number> {
    // FUSE may answer from its cache with a size from before another mount's writes. A read makes
    // the kernel ask again.
    await this.#handle.read(Buffer.alloc(1), 0, 1, 0).catch(ignore)
    return (await this.#handle.stat()).size
  }

  async read(into: Buffer, position: number): Promise<number> {
    const length = Math.min(into.length, MAX_IO_BYTES)
    return (await this.#handle.read(into, 0, length, position)).bytesRead
  }

  readNow(into: Buffer, position: number): number {
    return readSync(this.#handle.fd, into, 0, Math.min(into.length, MAX_IO_BYTES), position)
  }

  async write(bytes: Buffer, position: number): Promise<number> {
    const length = Math.min(bytes.length, MAX_IO_BYTES)
    if (length <= SMALL_WRITE) return writeSync(this.#handle.fd, bytes, 0, length, position)
    return (await this.#handle.write(bytes, 0, length, position)).bytesWritten
  }

  truncate(length: number): Promise<void> {
    return this.#handle.truncate(length)
  }

  async sync(mayBlock = false): Promise<void> {
    const start = systemClock.now()
    const hasBlocked = mayBlock && this.#syncMs < FAST_SYNC_MS && this.#syncNow()
    if (!hasBlocked) await this.#handle.datasync()
    const took = systemClock.now() - start
    this.#syncMs += (took - this.#syncMs) / 8
    this.wasSyncInstant = hasBlocked && took < FAST_SYNC_MS
  }

  /**
   * Syncs on this thread. Returns false if Node's permission model forbids that, and allows only
   * the handle's asynchronous sync.
   */
  #syncNow(): boolean {
    try {
      if (this.#canSyncNow) fdatasyncSync(this.#handle.fd)
    } catch (error) {
      if (codeOf(error) !== 'ERR_ACCESS_DENIED') throw error
      this.#canSyncNow = false
    }
    return this.#canSyncNow
  }

  close(): Promise<void> {
    return closeHeld(this.#handle)
  }
}
