import { fstatSync, readdirSync, statfsSync, statSync, type BigIntStats } from 'node:fs'
import { release } from 'node:os'
import { dirname } from 'node:path'
import { codeOf } from '../errors.js'
import type { FileProbe, NamedFile } from './disk.js'

// Tells a writer whether its open file is still at its path, cheaply enough for every commit.
//
// The plain way is a `stat` of the file. But since Linux 6.13, a `stat` makes the file's next
// change get a fine-grained timestamp, so each sync must save the inode too, which can take half as
// long again. The same rule offers a way round: after a `stat` of a directory, any change to its
// names gives it a new timestamp. So on those systems the probe watches the directory's timestamp,
// and elsewhere it asks about the file.

/**
 * The `statfs` types with fine-grained timestamps: ext4, XFS, Btrfs, tmpfs, and overlayfs, which
 * stands on one of them.
 */
const FINE_GRAINED = new Set([0xef53, 0x58465342, 0x9123683e, 0x01021994, 0x794c7630])
/** The errors of a path that leads nowhere. */
const GONE = new Set(['ENOENT', 'ENOTDIR', 'ESTALE'])

/** The probe of one file of `nodeDisk`. */
export class NodeProbe implements FileProbe {
  readonly #fd: number
  /**
   * The open file's device and inode, or `undefined` if this file system's inode numbers do not
   * identify a file.
   */
  #identity: BigIntStats | undefined
  /**
   * The directory as it was last seen. It is `undefined` unless every change to the directory shows
   * in its timestamp.
   */
  readonly #directory: { readonly path: string; ino: number; ctimeMs: number } | undefined

  /** The file has just been opened as `path`. */
  constructor(fd: number, path: string) {
    this.#fd = fd
    const [own, named] = [fstatSync(fd, { bigint: true }), statIfPresent(path)]
    this.#identity = named === undefined || isSameFile(own, named) ? own : undefined
    const directory = dirname(path)
    if (hasFineTimestamps(directory)) this.#directory = { path: directory, ino: 0, ctimeMs: 0 }
  }

  get coversDirectory(): boolean {
    return this.#directory !== undefined
  }

  isSurelyAt(path: string): boolean {
    const seen = this.#directory
    if (seen === undefined) return this.statAt(path)?.isSameFile === true
    const { ino, ctimeMs } = statSync(seen.path)
    // ext4 with small inodes keeps only whole seconds, and such a timestamp can hide a change.
    if (ino === seen.ino && ctimeMs === seen.ctimeMs && ctimeMs % 1000 !== 0) return true
    Object.assign(seen, { ino, ctimeMs })
    return false
  }

  statAt(path: string): NamedFile | undefined {
    const named = statIfPresent(path)
    if (named === undefined) return undefined
    // FAT and some network file systems renumber a file that is open.
    if (this.#identity !== undefined && !isSameFile(this.#identity, named)) {
      this.#identity = fstatSync(this.#fd, { bigint: true })
    }
    const isSame = this.#identity === undefined || isSameFile(this.#identity, named)
    return { isSameFile: isSame, size: Number(named.size) }
  }

  listBeside(path: string): string[] {
    return readdirSync(dirname(path))
  }

  freeBytes(path: string): number | undefined {
    try {
      const { bavail, blocks, bsize } = statfsSync(dirname(path))
      return blocks > 0 ? bavail * bsize : undefined
    } catch {
      return undefined
    }
  }
}

/** On Windows, some versions of libuv give a path and a handle different device numbers. */
function isSameFile(a: BigIntStats, b: BigIntStats): boolean {
  return a.ino === b.ino && (a.dev === b.dev || process.platform === 'win32')
}

function statIfPresent(path: string): BigIntStats | undefined {
  try {
    return statSync(path, { bigint: true })
  } catch (error) {
    if (GONE.has(codeOf(error))) return undefined
    throw error
  }
}

function hasFineTimestamps(directory: string): boolean {
  if (process.platform !== 'linux') return false
  try {
    const [major, minor] = release().split('.').map(Number)
    const isRecent = major > 6 || (major === 6 && minor >= 13)
    return isRecent && FINE_GRAINED.has(statfsSync(directory).type)
  } catch {
    // A sandbox may forbid `release` or `statfsSync`. The probe then checks the file itself, which
    // works everywhere.
    return false
  }
}
