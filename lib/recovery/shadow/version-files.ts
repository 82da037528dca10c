import { MiB } from '../../base/limits.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import type { FileCipher } from '../files/keyring.js'
import type { CloseOptions, KeptFiles } from '../recovery-manager.js'

// The open files of a version store, and the pins that keep them open.
//
// A file is in one of three states:
//
// - current: the store's root may point into it;
// - retired: the store is done with it, but a snapshot still reads it through the open descriptor.
//   Either the store has closed, or compaction has emptied the file and removed its name, and then
//   its space is still in use;
// - closed: it is retired, and no pin covers it.
//
// All snapshots and ranges that are taken while the set of current files stays the same share one
// pin, so taking one only raises a count. A pin ends when each of its holders has released it, or
// when the last of them has been garbage collected.

/** V8 starts a full collection once the memory outside its heap has grown by this much. */
const MAX_BALLAST = 64 * MiB

/** One open file of a version store. */
export interface VersionFile {
  readonly generation: number
  readonly path: string
  readonly file: DiskFile
  /** Where the file's frames end. The writer raises this as it appends to the newest file. */
  size: number
  /** In an encrypted store, recovery sets this. No page can be read from a file that lacks it. */
  cipher?: FileCipher | undefined
}

/** Keeps the files of the generations from `oldest` to `newest` open while it has holders. */
interface FilePin {
  readonly oldest: number
  readonly newest: number
  /** How many snapshots and ranges have taken this pin and not released it. */
  holders: number
  /** Untouched memory, as large as the retired files that the pin keeps open. See `#addBallast`. */
  ballast?: Buffer
}

/**
 * What the holders of a pin refer to. Once the set of files has changed, nothing else refers to the
 * handle, so its collection shows that all of the holders are garbage.
 */
export interface PinHandle {
  readonly pin: FilePin
}

/**
 * The files of closed stores that still have pins. A `FinalizationRegistry` that is itself garbage
 * calls nothing, so without this set their descriptors would never be closed.
 */
const pinnedAfterClose = new Set<VersionFiles>()

/** The open files of one version store. */
export class VersionFiles implements KeptFiles {
  /** The error of each listed file that could not be opened, by the file's generation. */
  readonly openErrors: ReadonlyMap<number, unknown>
  #current: VersionFile[]
  /** The current and the retired files by generation, oldest first. */
  readonly #open = new Map<number, VersionFile>()
  /** Files of a lower generation are retired. */
  #oldestCurrent: number
  readonly #pins = new Set<FilePin>()
  readonly #collectedHandles = new FinalizationRegistry<FilePin>((pin) => {
    if (this.#pins.delete(pin)) this.#closeUnpinned()
  })
  /** The handle of the pin on the current files, once a snapshot has asked for one. */
  #sharedHandle: PinHandle | undefined
  /** Resolves when every file that is no longer in `#open` has been closed. */
  #closing: Promise<unknown> = Promise.resolve()
  /** The set that lists these files from `close` until the last of them has been closed. */
  #keptIn: Set<KeptFiles> | undefined

  /** `files` must be in the order of their generations. */
  constructor(files: VersionFile[], openErrors: ReadonlyMap<number, unknown>) {
    this.#current = files
    this.#oldestCurrent = files.at(0)?.generation ?? 0
    this.openErrors = openErrors
    for (const file of files) this.#open.set(file.generation, file)
  }

  /** The current files, oldest first. */
  get current(): readonly VersionFile[] {
    return this.#current
  }

  /** The only file that is written to. */
  get newest(): VersionFile {
    return this.#current[this.#current.length - 1]
  }

  /** The total size of the current files. */
  get bytes(): number {
    return this.#current.reduce((sum, { size }) => sum + size, 0)
  }

  /** Finds a current or a retired file. */
  get(generation: number): VersionFile | undefined {
    return this.#open.get(generation)
  }

  /** Makes `file` the newest. */
  add(file: VersionFile): void {
    this.#current = [...this.#current, file]
    this.#open.set(file.generation, file)
    this.#sharedHandle = undefined
  }

  /** Retires the files that are older than `oldestNeeded`, and closes those that have no pin. */
  retireBefore(oldestNeeded: number): void {
    this.#current = this.#current.filter(({ generation }) => generation >= oldestNeeded)
    this.#retire(this.#current[0].generation)
  }

  /** Keeps the current files open until the handle is passed to `unpin`, or is garbage. */
  pin(): PinHandle {
    const handle = (this.#sharedHandle ??= this.#newHandle())
    handle.pin.holders++
    return handle
  }

  /** Undoes one call of `pin`. */
  unpin({ pin }: PinHandle): void {
    if (--pin.holders > 0) return
    pin.ballast = undefined
    this.#closeUnpinned()
  }

  /**
   * Retires all files, which closes them. With `keepForSnapshots`, a pinned file stays readable
   * until its pins end.
   */
  async close({ keepForSnapshots }: CloseOptions = {}): Promise<void> {
    if (keepForSnapshots === undefined) this.#pins.clear()
    else this.#keptIn = keepForSnapshots.add(this)
    pinnedAfterClose.add(this)
    this.#retire(Infinity)
    // The directory's lock is about to be released, and only its holder may write.
    for (const { file } of this.#open.values()) file.mayRepair = () => false
    await this.#closing
  }

  #newHandle(): PinHandle {
    const pin = { oldest: this.#oldestCurrent, newest: this.newest.generation, holders: 0 }
    const handle = { pin }
    this.#pins.add(pin)
    this.#collectedHandles.register(handle, pin)
    return handle
  }

  #retire(oldestCurrent: number): void {
    this.#oldestCurrent = oldestCurrent
    this.#sharedHandle = undefined
    this.#closeUnpinned()
    for (const pin of this.#pins) {
      // No handle is shared at this moment, so a pin without holders will never get another.
      if (pin.holders === 0) this.#pins.delete(pin)
      else this.#addBallast(pin)
    }
  }

  /**
   * A range can be iterated again at any time, so unless its user disposes of it, only a full
   * garbage collection can end its pin. The collector knows nothing of disk space, and a program
   * with a steady heap can write gigabytes between two full collections. So each pin allocates as
   * much memory as it keeps on disk, which V8 does count. The memory is never touched, and so takes
   * address space but no RAM.
   */
  #addBallast(pin: FilePin): void {
    let retiredBytes = 0
    for (const { generation, size } of this.#open.values()) {
      if (generation < this.#oldestCurrent && covers(pin, generation)) retiredBytes += size
    }
    const length = Math.min(retiredBytes, MAX_BALLAST)
    if (length !== (pin.ballast?.length ?? 0)) pin.ballast = Buffer.allocUnsafeSlow(length)
  }

  #closeUnpinned(): void {
    for (const { generation, file } of this.#open.values()) {
      if (generation >= this.#oldestCurrent) return
      if ([...this.#pins].some((pin) => covers(pin, generation))) continue
      this.#open.delete(generation)
      this.#closing = this.#closing.then(() => closeQuietly(file))
    }
    if (this.#open.size > 0) return
    pinnedAfterClose.delete(this)
    this.#keptIn?.delete(this)
  }
}

function covers({ oldest, newest, holders }: FilePin, generation: number): boolean {
  return holders > 0 && oldest <= generation && generation <= newest
}
