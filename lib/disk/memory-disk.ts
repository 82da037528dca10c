// A file system in memory, for a store that leaves nothing behind. It serves one store, which has
// it to itself: the lock is always free, a sync has nothing to do, and releasing the lock frees the
// files. As on POSIX, a file that is removed lives on for whoever has it open.
import { basename, dirname } from 'node:path'
import { KiB } from '../base/limits.js'
import type { DirectoryLock, Disk, DiskFile, ReadOnlyFile } from './disk.js'

/** A file is kept in blocks of this size, so that it grows without being copied. */
const BLOCK = 16 * KiB

/** Implements `Disk`, which describes each method. */
export class MemoryDisk implements Disk {
  readonly #files = new Map<string, MemoryFile>()
  readonly #directories = new Set<string>()

  open(path: string, mode: 'read' | 'write' | 'create'): Promise<DiskFile> {
    if (mode === 'create') this.#files.set(path, new MemoryFile())
    return settle(() => this.openNow(path))
  }

  openNow(path: string): MemoryFile {
    const file = this.#files.get(path)
    if (file === undefined) throw notFound(path)
    return file
  }

  list(directory: string): Promise<string[]> {
    return settle(() => this.listNow(directory))
  }

  listNow(directory: string): string[] {
    if (!this.#directories.has(directory)) throw notFound(directory)
    return [...this.#directories, ...this.#files.keys()]
      .filter((path) => dirname(path) === directory)
      .map((path) => basename(path))
  }

  makeDirectory(directory: string): Promise<void> {
    return settle(() => void this.#directories.add(directory))
  }

  rename(from: string, to: string): Promise<void> {
    return settle(() => {
      const file = this.openNow(from)
      this.#files.delete(from)
      this.#files.set(to, file)
    })
  }

  remove(path: string): Promise<void> {
    return settle(() => void this.#files.delete(path))
  }

  removeDirectory(directory: string): Promise<void> {
    return settle(() => void this.#directories.delete(directory))
  }

  syncDirectory(): Promise<void> {
    return Promise.resolve()
  }

  lock(): Promise<DirectoryLock> {
    const release = () =>
      settle(() => {
        // A closed store that its user still holds refers to its files, so each is emptied too.
        for (const file of this.#files.values()) file.truncateNow(0)
        this.#files.clear()
      })
    return Promise.resolve({ lost: () => undefined, release })
  }
}

/** A file's bytes. It has no offset or other state of an open file, so it is its own handle. */
class MemoryFile implements ReadOnlyFile {
  /** A block that was never written is missing. It reads as zeros, as does all past `#size`. */
  readonly #blocks: (Buffer | undefined)[] = []
  #size = 0

  size(): Promise<number> {
    return Promise.resolve(this.#size)
  }

  sizeNow(): number {
    return this.#size
  }

  read(into: Buffer, position: number): Promise<number> {
    return settle(() => this.readNow(into, position))
  }

  readNow(into: Buffer, position: number): number {
    const length = Math.max(Math.min(into.length, this.#size - position), 0)
    forEachBlock(position, length, (index, offset, start, end) => {
      const block = this.#blocks[index]
      if (block === undefined) into.fill(0, start, end)
      else block.copy(into, start, offset, offset + end - start)
    })
    return length
  }

  write(bytes: Buffer, position: number): Promise<number> {
    return settle(() => {
      forEachBlock(position, bytes.length, (index, offset, start, end) => {
        bytes.copy((this.#blocks[index] ??= Buffer.alloc(BLOCK)), offset, start, end)
        this.#size = Math.max(this.#size, position + end)
      })
      return bytes.length
    })
  }

  truncate(length: number): Promise<void> {
    return settle(() => this.truncateNow(length))
  }

  truncateNow(length: number): void {
    this.#blocks.length = Math.ceil(length / BLOCK)
    this.#blocks[Math.floor(length / BLOCK)]?.fill(0, length % BLOCK)
    this.#size = length
  }

  sync(): Promise<void> {
    return Promise.resolve()
  }

  close(): Promise<void> {
    return Promise.resolve()
  }
}

/** Visits each block of a span of a file. `start` and `end` count from the span's beginning. */
function forEachBlock(
  position: number,
  length: number,
  visit: (index: number, offset: number, start: number, end: number) => void,
): void {
  for (let start = 0; start < length;) {
    const offset = (position + start) % BLOCK
    const end = Math.min(start + BLOCK - offset, length)
    visit((position + start - offset) / BLOCK, offset, start, end)
    start = end
  }
}

/** Acts at once, and gives the result or the error as a promise. */
function settle<T>(act: () => T): Promise<T> {
  return new Promise((resolve) => resolve(act()))
}

function notFound(path: string): Error {
  return Object.assign(new Error(`ENOENT: no such file or directory, '${path}'`), {
    code: 'ENOENT',
  })
}
