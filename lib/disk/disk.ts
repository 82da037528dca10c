import type { Clock } from '../base/clock.js'
import type { Sizes } from '../base/sizes.js'
import type { PactError } from '../errors.js'
import type { MemoryUse } from './memory.js'
import type { Sockets } from './sockets.js'

/**
 * The engine's only access to the file system, so that tests and simulations can replace it. A call
 * fails with a system error that has a `code`. The docs of the format list what the engine assumes
 * of a disk.
 */
export interface Disk {
  /**
   * Opens a file. `'create'` makes an empty one, and replaces any file of that name.
   *
   * `like` is the model for a new file. If it is a file, the new one gets its owner and mode. If it
   * is a directory, the new file is as private as that. Without a model file, the new file belongs
   * to the owner of its directory.
   */
  open(path: string, mode: 'read' | 'write' | 'create', like?: string): Promise<DiskFile>
  /** Opens a file for reading, synchronously. A follower needs this within a read that cannot wait. */
  openNow(path: string): ReadOnlyFile
  /** The names in a directory. */
  list(directory: string): Promise<string[]>
  /** Like `list`, but synchronous. */
  listNow(directory: string): string[]
  /**
   * Resolves the links in as much of the path as exists. A disk without links may leave this out.
   */
  realPath?(path: string): Promise<string>
  /**
   * Resolves with a text that a directory keeps when it is renamed, and that a copy of it does not
   * get. A disk without such ids may leave this out.
   */
  directoryId?(directory: string): Promise<string>
  /**
   * Makes a directory and its parents. A new directory gets the owner and the mode of `like`, if
   * that exists.
   */
  makeDirectory(directory: string, like?: string): Promise<void>
  rename(from: string, to: string): Promise<void>
  /** Removes a file, and succeeds if there is none. */
  remove(path: string): Promise<void>
  /**
   * Removes a directory, which must be empty. On a disk without this method, the directory stays.
   */
  removeDirectory?(directory: string): Promise<void>
  /**
   * Makes the creates, renames and removes in a directory durable. If the file system cannot do
   * that, the call succeeds and reports it through `onUnsupported`.
   */
  syncDirectory(directory: string, onUnsupported?: () => void): Promise<void>
  /**
   * Takes the writer's lock on a directory. Rejects with `PACT_LOCKED` if another writer has it.
   */
  lock(directory: string): Promise<DirectoryLock>
}

/** An open file. Under a mirror, one `DiskFile` stands for two copies. */
export interface DiskFile {
  /**
   * The copies of a mirrored file, which may differ after a failed write. A single file has none.
   */
  readonly copies?: readonly DiskFile[]
  /** The paths of a mirrored file's copies, given the path of the first. */
  pathsOfCopies?(path: string): readonly string[]
  /**
   * A mirrored file repairs one copy from the other only if this returns true. The code that opened
   * the file sets it.
   */
  mayRepair?: () => boolean
  /**
   * The file's probe. A file has one only if it is not mirrored, is open for writing, and is on a
   * disk that other programs can change.
   */
  readonly probe?: FileProbe | undefined
  /** True if the last sync was fast and ran on this thread, so that no other code ran meanwhile. */
  readonly wasSyncInstant?: boolean
  size(): Promise<number>
  /**
   * Resolves with the number of bytes read. That may be fewer than asked, and is 0 at the end of
   * the file.
   */
  read(into: Buffer, position: number): Promise<number>
  /** Like `read`, but synchronous. */
  readNow(into: Buffer, position: number): number
  /**
   * Replaces the function `readChecked` of `files.ts`, so that a mirrored file can fall back on its
   * other copy.
   */
  readChecked?(into: Buffer, position: number, isIntact: (bytes: Buffer) => boolean): boolean
  /** Resolves with the number of bytes written, which may be fewer than given. */
  write(bytes: Buffer, position: number): Promise<number>
  truncate(length: number): Promise<void>
  /**
   * Makes the file's length, and every write that finished before this call, durable. `mayBlock`
   * says that there is little to sync, so that a fast disk may be waited for on this thread.
   */
  sync(mayBlock?: boolean): Promise<void>
  /** Closes the file. A second call does nothing. */
  close(): Promise<void>
}

/** A file from `openNow`. It can be synced, but not changed. */
export interface ReadOnlyFile extends DiskFile {
  /** Like `size`, but synchronous. */
  sizeNow(): number
}

/**
 * Lets a writer notice that another program has moved, replaced or cut its open file. All calls are
 * synchronous.
 */
export interface FileProbe {
  /**
   * True if `path` certainly still leads to this file. The call is cheap enough for every commit,
   * and `false` means only that `statAt` must be asked.
   */
  isSurelyAt(path: string): boolean
  /** True if `isSurelyAt` answers `false` after a change to any name in the file's directory. */
  readonly coversDirectory?: boolean
  /** Describes the file that `path` leads to now, or returns `undefined` if there is none. */
  statAt(path: string): NamedFile | undefined
  /** The names in the directory of `path`. */
  listBeside(path: string): string[]
  /** The free space on the file system of `path`, or `undefined` if that is not known. */
  freeBytes?(path: string): number | undefined
}

/** The file that a path leads to now. */
export interface NamedFile {
  /** True if it is the file that the probe belongs to. */
  readonly isSameFile: boolean
  readonly size: number
}

/** A held writer's lock. Another program can take it away, by moving or removing its files. */
export interface DirectoryLock {
  /**
   * Returns the error to report if the lock has been lost, or else `undefined`. The answer may come
   * from a recent check, unless `lookAfresh` is set.
   */
  lost(lookAfresh?: boolean): PactError | undefined
  /**
   * False if the lock's files were removed, which lets a second writer in. This costs one system
   * call.
   */
  isInPlace?(): boolean
  /** Gives the lock up. A second call does nothing. */
  release(): Promise<void>
}

/** Everything that the engine takes from outside, so that a simulation can replace it. */
export interface Environment {
  readonly disk: Disk
  /** The disk that backups go to, if that is not the store's own. */
  readonly backupDisk?: Disk
  readonly clock: Clock
  /** Without sockets, no store can be shared between writers. */
  readonly sockets?: Sockets
  /** Replaces the default sizes of pages, files and the cache. */
  readonly sizes?: Sizes
  /** Resolves with a text that changes when the machine restarts. Without it, the machine never does. */
  readonly bootId?: () => Promise<string>
  /**
   * Guesses whether a living writer holds a directory's lock, and needs only the right to read.
   * Without it, the writer counts as living.
   */
  readonly seemsLocked?: (directory: string) => Promise<boolean>
  /** Measures the process's memory. Without it, the engine knows of no limit. */
  readonly memoryUse?: () => MemoryUse | undefined
}
