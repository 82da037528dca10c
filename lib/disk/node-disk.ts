import { fdatasyncSync, readSync, writeSync } from 'node:fs'
import {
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
import { performance } from 'node:perf_hooks'
import { GiB, KiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { codeOf } from '../errors.js'
import type { Disk, DiskFile } from './disk.js'
import { closeHeld, openHeld } from './held-handles.js'
import { lockDirectory } from './lock/directory-lock.js'

/** Never append mode: Windows cannot truncate such a file, and Linux ignores its positions. */
const FLAGS = { read: 'r', write: 'r+', create: 'w+' } as const

export const nodeDisk: Disk = {
  list: (directory) => readdir(directory),
  rename,
  realPath,
  removeDirectory: (directory) => rmdir(directory),
  lock: lockDirectory,

  async open(path, mode, like) {
    const model = like === undefined ? undefined : await stat(like)
    const permissions = (model?.mode ?? 0o666) & 0o666
    const handle = await openHeld(path, FLAGS[mode], permissions)
    // The umask may have taken some away. Not every file system has permissions.
    if (model?.isFile()) await handle.chmod(permissions).catch(ignore)
    return new NodeFile(handle)
  },

  async makeDirectory(directory) {
    await mkdir(directory, { recursive: true })
  },

  async remove(path) {
    await unlink(path).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOENT') throw error
    })
  },

  async syncDirectory(directory) {
    // Windows cannot sync a directory. NTFS journals names by itself.
    if (process.platform === 'win32') return
    const handle = await open(directory, 'r')
    try {
      await handle.sync()
    } finally {
      await handle.close()
    }
  },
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
  readonly #handle: FileHandle
  /** A moving average. It starts high, so a disk must prove fast before it may block. */
  #syncMs = 2 * FAST_SYNC_MS

  constructor(handle: FileHandle) {
    this.#handle = handle
  }

  async size(): Promise<number> {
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
    const start = performance.now()
    if (mayBlock && this.#syncMs < FAST_SYNC_MS) fdatasyncSync(this.#handle.fd)
    else await this.#handle.datasync()
    this.#syncMs += (performance.now() - start - this.#syncMs) / 8
  }

  close(): Promise<void> {
    return closeHeld(this.#handle)
  }
}
