import type { Clock } from '../base/clock.js'
import type { Sizes } from '../base/sizes.js'
import type { PactError } from '../errors.js'
import type { MemoryUse } from './memory.js'

/**
 * The engine's only door to the file system. Failures are system errors with a `code`.
 * docs/internals/format.md lists what the engine assumes of whatever stands behind it.
 */
export interface Disk {
  /**
   * `'create'` makes an empty file, in place of any that has the name. It gets the owner and the
   * mode of the file `like`, or is as private as the directory `like`. Without such a file, it
   * belongs to the owner of its own directory.
   */
  open(path: string, mode: 'read' | 'write' | 'create', like?: string): Promise<DiskFile>
  list(directory: string): Promise<string[]>
  /** With the links resolved in as much of it as exists. A disk without links can do without. */
  realPath?(path: string): Promise<string>
  /** Makes its parents too. If it is new, it gets the owner and the mode of `like`, if that exists. */
  makeDirectory(directory: string, like?: string): Promise<void>
  rename(from: string, to: string): Promise<void>
  /** Succeeds if there is no such file. */
  remove(path: string): Promise<void>
  /** Fails unless it is empty. A disk that can do without leaves it there. */
  removeDirectory?(directory: string): Promise<void>
  /** Makes the directory's creates, renames and removes durable, or says that the file system cannot. */
  syncDirectory(directory: string, onUnsupported?: () => void): Promise<void>
  /** Rejects with `PACT_LOCKED` while another writer has the directory. */
  lock(directory: string): Promise<DirectoryLock>
}

export interface DiskFile {
  /** Only of a file that is kept twice. After a failed write they may differ. */
  readonly copies?: readonly DiskFile[]
  /** Where those copies are, given the path of the first. */
  pathsOfCopies?(path: string): readonly string[]
  /** A file that is kept twice asks this before it repairs one copy from the other. */
  mayRepair?: () => boolean
  /** Only of a single file that is open for writing, on a disk that other programs can change. */
  readonly probe?: FileProbe | undefined
  /** True if the last sync was a fast one on this thread, so that no other code ran meanwhile. */
  readonly wasSyncInstant?: boolean
  size(): Promise<number>
  /** May read fewer bytes than asked, and reads none at the end of the file. */
  read(into: Buffer, position: number): Promise<number>
  /** Like `read`, but on this thread, for a caller that cannot wait. */
  readNow(into: Buffer, position: number): number
  /** Only a file that has several copies needs a `readChecked` of its own. */
  readChecked?(into: Buffer, position: number, isIntact: (bytes: Buffer) => boolean): boolean
  /** May write fewer bytes than given. */
  write(bytes: Buffer, position: number): Promise<number>
  truncate(length: number): Promise<void>
  /**
   * Makes the length, and every write that finished before this call, durable. `mayBlock` says that
   * there is little to sync, so a fast disk may be waited for on this thread.
   */
  sync(mayBlock?: boolean): Promise<void>
  /** Safe to repeat. */
  close(): Promise<void>
}

/** Tells of an open file's name and surroundings. Each call is answered on this thread. */
export interface FileProbe {
  /** Cheap enough for every commit. `false` means only that `statAt` must be asked. */
  isSurelyAt(path: string): boolean
  /** True if `isSurelyAt` answers `false` after a change to any name in the file's directory. */
  readonly coversDirectory?: boolean
  /** `undefined` if the path leads nowhere. */
  statAt(path: string): NamedFile | undefined
  /** The names in the directory of `path`. */
  listBeside(path: string): string[]
  /** How much room the file system of `path` has left, if it says. */
  freeBytes?(path: string): number | undefined
}

/** The file that a path leads to now. */
export interface NamedFile {
  readonly isSameFile: boolean
  readonly size: number
}

export interface DirectoryLock {
  /** Why the directory is no longer ours, if it is not. Cheap, unless it must look afresh. */
  lost(lookAfresh?: boolean): PactError | undefined
  /** False if the lock's files were removed, which lets a second writer in. It takes one system call. */
  isInPlace?(): boolean
  /** Safe to repeat. */
  release(): Promise<void>
}

/** All that the engine takes from outside, so that a simulation can stand in for it. */
export interface Environment {
  readonly disk: Disk
  readonly clock: Clock
  readonly sizes?: Sizes
  readonly memoryUse?: () => MemoryUse | undefined
}
