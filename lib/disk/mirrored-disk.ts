import { basename, dirname, join } from 'node:path'
import { allEnded, ignore } from '../base/promises.js'
import type { Disk, DiskFile, Environment } from './disk.js'
import { closeQuietly, couldNotOpen, readChecked, renamePatiently, writeFully } from './files.js'

export interface Mirroring {
  /** The directory that callers name, and the one that follows it. */
  readonly directories: readonly [string, string]
  /** A reader changes nothing, and turns to the second directory only for what fails a check. */
  readonly isReader: boolean
  readonly onDamage: (path: string, position: number) => void
}

/**
 * Stable storage: whatever is done in one directory is done in the other. The two must be alike to
 * begin with. A crash can leave a step done in only one.
 */
export function mirroredDisk(environment: Environment, mirroring: Mirroring): Disk {
  const { disk } = environment
  const { directories, isReader, onDamage } = mirroring
  const [first, second] = directories
  const twin = (path: string): string =>
    dirname(path) === first ? join(second, basename(path)) : path
  const pair = (path: string, copies: [DiskFile, DiskFile]): DiskFile =>
    new MirroredFile(copies, twin, isReader, (copy, at) =>
      onDamage(copy === 0 ? path : twin(path), at),
    )

  return {
    async open(path, mode, like) {
      const file = await disk.open(path, mode, like)
      try {
        return pair(path, [file, await disk.open(twin(path), mode, like && twin(like))])
      } catch (error) {
        if (isReader) return file
        await closeQuietly(file)
        throw error
      }
    },
    async list() {
      if (isReader) return disk.list(first)
      return [...new Set((await allEnded([disk.list(first), disk.list(second)])).flat())]
    },
    // Each is patient by itself, for a second try of both would fail on the one that is done.
    rename: (from, to) =>
      allEnded([
        renamePatiently(environment, from, to),
        renamePatiently(environment, twin(from), twin(to)),
      ]).then(ignore),
    remove: (path) => allEnded([disk.remove(path), disk.remove(twin(path))]).then(ignore),
    async syncDirectory(_, onUnsupported) {
      const syncs = directories.map((directory) => disk.syncDirectory(directory, onUnsupported))
      // A sync that failed must not be hidden by one that never began, which may be tried again.
      for (const result of await Promise.allSettled(syncs)) {
        if (result.status === 'rejected' && !couldNotOpen(result.reason)) throw result.reason
      }
      await Promise.all(syncs)
    },
    makeDirectory: (directory) => disk.makeDirectory(directory),
    lock: (directory) => disk.lock(directory),
  }
}

/** Told which copy, 0 or 1, failed its check at a position where the other passed. */
export type OnDamage = (copy: number, position: number) => void

/** Gives the path of the second copy for that of the first. */
export type TwinOf = (path: string) => string

/** Two files with the same bytes. A change succeeds only if it does on both. */
export class MirroredFile implements DiskFile {
  readonly copies: readonly [DiskFile, DiskFile]
  mayRepair = (): boolean => true
  readonly #twinOf: TwinOf
  readonly #isReader: boolean
  readonly #onDamage: OnDamage
  readonly #repaired = new Set<DiskFile>()
  /** Changes wait for it, or a late repair could land on newer bytes. */
  #repairing: Promise<void> | undefined

  constructor(copies: [DiskFile, DiskFile], twinOf: TwinOf, isReader: boolean, onDamage: OnDamage) {
    this.copies = copies
    this.#twinOf = twinOf
    this.#isReader = isReader
    this.#onDamage = onDamage
  }

  pathsOfCopies(path: string): readonly string[] {
    return [path, this.#twinOf(path)]
  }

  /** After a failed write, as much as landed anywhere. A reader sees the first copy alone. */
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

  /** Both copies are read, so that damage to either is found while the other is still good. */
  readChecked(into: Buffer, position: number, isIntact: (bytes: Buffer) => boolean): boolean {
    const errors: unknown[] = []
    const read = (copy: number, room: Buffer, check: typeof isIntact): boolean => {
      try {
        return readChecked(this.copies[copy], room, position, check)
      } catch (error) {
        errors.push(error)
        return false
      }
    }
    if (read(0, into, isIntact)) {
      // A reader's second copy may lag, and that is no damage.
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
    // The second is on its way to the thread pool before the first can block.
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

  /** One that fails or is lost leaves the damage to be found again. */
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
