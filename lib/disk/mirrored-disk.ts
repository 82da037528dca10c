import { basename, dirname, join } from 'node:path'
import { allEnded, ignore } from '../base/promises.js'
import type { Disk, DiskFile, Environment } from './disk.js'
import { closeQuietly, couldNotOpen, readChecked, renamePatiently, writeFully } from './files.js'

// Stable storage: a disk on which every change to the store's directory is made in the mirror's
// too.
//
// The two directories must be alike to begin with, which `recovery/mirror/` sees to at each open. A
// change succeeds only if it succeeds in both, but a crash can leave it done in only one. A checked
// read that finds one copy damaged is served from the other, and a writer repairs the damaged copy
// in the background.

/** How a mirrored disk is set up. */
export interface Mirroring {
  /** The directory whose paths callers use, and the directory that mirrors it. */
  readonly directories: readonly [string, string]
  /**
   * True for a read-only store. It changes nothing, and reads the second directory only for bytes
   * that fail their check in the first.
   */
  readonly isReader: boolean
  /** Called with the copy that failed its check at a position where the other passed. */
  readonly onDamage: (path: string, position: number) => void
}

/** Makes a disk that keeps two directories alike. */
export function mirroredDisk(environment: Environment, mirroring: Mirroring): Disk {
  const { disk } = environment
  const { directories, isReader, onDamage } = mirroring
  const [first, second] = directories
  const mirrorPath = (path: string): string =>
    dirname(path) === first ? join(second, basename(path)) : path
  const pair = (path: string, copies: [DiskFile, DiskFile]): DiskFile =>
    new MirroredFile(copies, mirrorPath, isReader, (copy, at) =>
      onDamage(copy === 0 ? path : mirrorPath(path), at),
    )

  return {
    async open(path, mode, like) {
      const file = await disk.open(path, mode, like)
      try {
        return pair(path, [file, await disk.open(mirrorPath(path), mode, like && mirrorPath(like))])
      } catch (error) {
        if (isReader) return file
        await closeQuietly(file)
        throw error
      }
    },
    openNow(path) {
      const file = disk.openNow(path)
      try {
        const both = pair(path, [file, disk.openNow(mirrorPath(path))])
        return Object.assign(both, { sizeNow: () => file.sizeNow() })
      } catch {
        return file
      }
    },
    listNow: () => disk.listNow(first),
    async list() {
      if (isReader) return disk.list(first)
      return [...new Set((await allEnded([disk.list(first), disk.list(second)])).flat())]
    },
    // Each rename is retried by itself, because a retry of both would fail on the one that is done.
    rename: (from, to) =>
      allEnded([
        renamePatiently(environment, from, to),
        renamePatiently(environment, mirrorPath(from), mirrorPath(to)),
      ]).then(ignore),
    remove: (path) => allEnded([disk.remove(path), disk.remove(mirrorPath(path))]).then(ignore),
    async syncDirectory(_, onUnsupported) {
      const syncs = directories.map((directory) => disk.syncDirectory(directory, onUnsupported))
      // A sync that failed is reported in preference to one that never began. Callers retry the
      // second kind, which would hide the first.
      for (const result of await Promise.allSettled(syncs)) {
        if (result.status === 'rejected' && !couldNotOpen(result.reason)) throw result.reason
      }
      await Promise.all(syncs)
    },
    makeDirectory: (directory) => disk.makeDirectory(directory),
    lock: (directory) => disk.lock(directory),
  }
}

/** Called with the copy, 0 or 1, that failed its check at a position where the other passed. */
type OnDamage = (copy: number, position: number) => void

/** Gives the path of the second copy for that of the first. */
type MirrorPathOf = (path: string) => string

/** Two files with the same bytes. A change succeeds only if it does on both. */
class MirroredFile implements DiskFile {
  readonly copies: readonly [DiskFile, DiskFile]
  mayRepair = (): boolean => true
  readonly #mirrorPathOf: MirrorPathOf
  readonly #isReader: boolean
  readonly #onDamage: OnDamage
  /** The copies that have been repaired, which `close` syncs. */
  readonly #repaired = new Set<DiskFile>()
  /**
   * The background repairs. Changes wait for them, or a late repair could overwrite newer bytes.
   */
  #repairing: Promise<void> | undefined

  constructor(
    copies: [DiskFile, DiskFile],
    mirrorPathOf: MirrorPathOf,
    isReader: boolean,
    onDamage: OnDamage,
  ) {
    this.copies = copies
    this.#mirrorPathOf = mirrorPathOf
    this.#isReader = isReader
    this.#onDamage = onDamage
  }

  pathsOfCopies(path: string): readonly string[] {
    return [path, this.#mirrorPathOf(path)]
  }

  /**
   * The size of the longer copy, since a failed write may have reached only one. A reader gets the
   * size of the first.
   */
  async size(): Promise<number> {
    if (this.#isReader) return this.copies[0].size()
    return Math.max(...(await this.#onBoth((copy) => copy.size())))
  }

  read(into: Buffer, position: number): Promise<number> {
    const [first, second] = this.copies
    const reading = first.read(into, position)
    return this.#isReader ? reading : reading.catch(() => second.read(into, position))
  }

  readNow(into: Buffer, position: number): number {
    return this.copies[0].readNow(into, position)
  }

  /**
   * A writer reads both copies, so that damage to either is found while the other is still good.
   */
  readChecked(into: Buffer, position: number, isIntact: (bytes: Buffer) => boolean): boolean {
    const errors: unknown[] = []
    const read = (copy: number, buffer: Buffer, check: typeof isIntact): boolean => {
      try {
        return readChecked(this.copies[copy], buffer, position, check)
      } catch (error) {
        errors.push(error)
        return false
      }
    }
    if (read(0, into, isIntact)) {
      // Beside a live writer, the second copy may lag, and that is no damage.
      if (this.#isReader) return true
      const isSame = (bytes: Buffer): boolean => bytes.equals(into)
      if (!read(1, Buffer.allocUnsafe(into.length), isSame)) this.#repair(1, into, position)
      return true
    }
    if (!read(1, into, isIntact)) {
      if (errors.length > 0) throw errors[0]
      return false
    }
    this.#repair(0, into, position)
    return true
  }

  async write(bytes: Buffer, position: number): Promise<number> {
    await this.#onBoth((copy) => writeFully(copy, bytes, position))
    return bytes.length
  }

  async truncate(length: number): Promise<void> {
    await this.#onBoth((copy) => copy.truncate(length))
  }

  async sync(mayBlock?: boolean): Promise<void> {
    const [first, second] = this.copies
    if (this.#isReader) return first.sync()
    // Start the second sync in the thread pool before the first can block this thread.
    await allEnded([second.sync(), first.sync(mayBlock)])
  }

  async close(): Promise<void> {
    await this.#repairing
    for (const copy of this.#repaired) await copy.sync().catch(ignore)
    this.#repaired.clear()
    await this.#onBoth(closeQuietly)
  }

  async #onBoth<T>(call: (copy: DiskFile) => Promise<T>): Promise<T[]> {
    if (this.#repairing !== undefined) await this.#repairing
    return allEnded([call(this.copies[0]), call(this.copies[1])])
  }

  /**
   * Reports the damage, and writes the intact bytes over it in the background. If that write fails
   * or is lost in a crash, a later read finds the damage again.
   */
  #repair(index: number, intact: Buffer, position: number): void {
    if (!this.mayRepair()) return
    this.#onDamage(index, position)
    if (this.#isReader) return
    const [copy, bytes] = [this.copies[index], Buffer.from(intact)]
    this.#repaired.add(copy)
    this.#repairing = (this.#repairing ?? Promise.resolve())
      .then(() => writeFully(copy, bytes, position))
      .catch(ignore)
  }
}
