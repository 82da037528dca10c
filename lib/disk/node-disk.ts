import { constants, fdatasyncSync, readSync, writeSync, type Stats } from 'node:fs'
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

/** Never append mode: Windows cannot truncate such a file, and Linux ignores its positions. */
const FLAGS = { read: 'r', write: 'r+', create: 'wx+' } as const

/** What a file system answers to a call that it does not have. */
const UNSUPPORTED = new Set(['EINVAL', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS'])

export const nodeDisk: Disk = {
  list: (directory) => readdir(directory),
  rename,
  realPath,
  removeDirectory: (directory) => rmdir(directory),
  lock: lockDirectory,

  async open(path, mode, like) {
    const model = like === undefined ? undefined : await statIfPresent(like)
    // What is to be like something that is gone is kept private.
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

/** It never opens what is there, which could be another user's file, or a link to one. */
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

/** A store that root makes or restores in a service's directory must be one that the service can open. */
async function giveToOwnerOfDirectory(handle: FileHandle, path: string): Promise<void> {
  if (process.geteuid?.() !== 0) return
  const { uid, gid } = await stat(dirname(path))
  if (uid !== 0) await changeIfAllowed(handle.chown(uid, gid), () => lchown(path, uid, gid))
}

/** Node's permission model allows these changes only by path, and not every file system has them. */
async function changeIfAllowed(byHandle: Promise<void>, byPath: () => Promise<void>) {
  try {
    await byHandle.catch((error: unknown) => {
      if (codeOf(error) !== 'ERR_ACCESS_DENIED') throw error
      return byPath()
    })
    return true
  } catch (error) {
    // Any other refusal is the system's last word, and the store works without the change.
    if (['ENOSPC', 'EDQUOT', 'ENOMEM', 'EIO'].includes(codeOf(error))) throw error
    return false
  }
}

/** A path that cannot be followed is left for the call that needs it to report. */
function realPath(path: string): Promise<string> {
  return realpath(path).catch(async () =>
    dirname(path) === path ? path : join(await realPath(dirname(path)), basename(path)),
  )
}

/** Copying this much to the page cache takes less time than a trip to the thread pool. */
const SMALL_WRITE = 256 * KiB
/** Node refuses 2 GiB in one call. */
const LARGEST_CALL = GiB
const FAST_SYNC_MS = 1

class NodeFile implements DiskFile {
  readonly probe: FileProbe | undefined
  wasSyncInstant = false
  readonly #handle: FileHandle
  /** A moving average. It starts high, so a disk must prove fast before it may block. */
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
    const length = Math.min(into.length, LARGEST_CALL)
    return (await this.#handle.read(into, 0, length, position)).bytesRead
  }

  readNow(into: Buffer, position: number): number {
    return readSync(this.#handle.fd, into, 0, Math.min(into.length, LARGEST_CALL), position)
  }

  async write(bytes: Buffer, position: number): Promise<number> {
    const length = Math.min(bytes.length, LARGEST_CALL)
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

  /** False if it was not tried, because Node's permission model allows only the handle's own sync. */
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
