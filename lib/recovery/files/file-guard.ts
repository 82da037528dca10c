import { basename, dirname, join } from 'node:path'
import { readUint32 } from '../../base/bytes.js'
import type { Clock } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import type { DirectoryLock, DiskFile } from '../../disk/disk.js'
import { copiesOf, readFullyNow, type OpenFile } from '../../disk/files.js'
import { quote } from '../../errors.js'
import { FILE_HEADER_SIZE } from './file-header.js'
import { isNewerDataFile } from './file-names.js'
import type { FrameWriter } from './frame-writer.js'

// The lock keeps out other writers, but not git, rsync, a sync client or `cp`. An open file goes on
// accepting writes after it has lost its name, and no later open would find them. So the guard asks:
//
// - at every check, whether the newest file still has its name, and still holds what was last
//   written to it. A copy that is written over it in place keeps the inode and often the size, so
//   only reading back shows that. It also asks whether the lock's files are there, since a second
//   writer can start as soon as they are gone.
// - in a full check, also whether the older files are in place, and no newer one has appeared.

/**
 * A check is full if the last full one is this many milliseconds old, or a name may have changed.
 */
const FULL_CHECK_INTERVAL = 25

const SAMPLE_SIZE = 4
/** Samples that lie within this many bytes are read in one call. */
const window = Buffer.allocUnsafeSlow(32 * KiB)

/** Thrown when something other than the store has changed its files. */
export class FileChanged extends Error {
  constructor(path: string, what: string) {
    super(`${quote(path)} ${what} while the store was open`)
  }
}

/** A file that is no longer written to, but that the store still needs. */
export interface OlderFile extends OpenFile {
  readonly size: number
}

/** What a store needs beside the file that it is writing. */
export interface OtherFiles {
  readonly lock?: DirectoryLock
  readonly olderFiles?: () => readonly OlderFile[]
  /** Followers that open the store later find these by their names. */
  readonly published?: readonly OpenFile[] | undefined
}

/**
 * Four bytes that the file must still have. The first four of a frame are a checksum that depends
 * on the file and the position, so another file is unlikely to match.
 */
interface Sample {
  readonly position: number
  readonly value: number
}

/** Notices when the files that a writer has open are no longer the store's. */
export class FileGuard {
  /** True while a newer data file may be one that this writer made and could not remove. */
  expectsNewerFile = false
  readonly #clock: Clock
  readonly #writer: FrameWriter
  readonly #copies: readonly OpenFile[]
  readonly #otherFiles: OtherFiles
  /**
   * True if the probes watch the whole directory, so that `#isSurelyInPlace` covers the lock's
   * files.
   */
  readonly #coversDirectory: boolean
  /**
   * Samples from both ends of the last frame that was checked, and of each frame since. The newest
   * frame alone would not do, because it is intact if it was written after the change.
   */
  #samples: Sample[] = []
  #checkedAt = -Infinity
  #fullyCheckedAt = -Infinity

  /** `path` is the name that the writer's file has now. */
  constructor(clock: Clock, writer: FrameWriter, path: string, otherFiles: OtherFiles = {}) {
    this.#clock = clock
    this.#writer = writer
    this.#copies = copiesOf({ file: writer.file, path })
    this.#otherFiles = otherFiles
    this.#coversDirectory = this.#copies.every(({ file }) => file.probe?.coversDirectory)
    this.#sampleEnd()
  }

  /** Milliseconds since the last check. */
  get age(): number {
    return this.#clock.now() - this.#checkedAt
  }

  /** Call this after each frame is written. */
  noteFrame(frame: Buffer): void {
    const { end } = this.#writer
    this.#samples.push(
      { position: end - frame.length, value: readUint32(frame, 0) },
      { position: end - SAMPLE_SIZE, value: readUint32(frame, frame.length - SAMPLE_SIZE) },
    )
  }

  /** Call this when the file has been cut back to its last whole commit. */
  noteRollBack(): void {
    this.#samples = []
    this.#sampleEnd()
  }

  /**
   * Throws `FileChanged` if the files have changed, or a system error if they could not be checked.
   */
  check(isFull: boolean): void {
    const now = this.#clock.now()
    if (isFull || now - this.#fullyCheckedAt >= FULL_CHECK_INTERVAL || !this.#isSurelyInPlace()) {
      this.#fullyCheckedAt = -Infinity
      this.#checkNames()
      this.#fullyCheckedAt = now
    } else if (!this.#coversDirectory) this.#checkLock()
    for (const copy of this.#copies) checkSamples(copy, this.#samples)
    this.#samples = this.#samples.slice(-2)
    this.#checkedAt = now
  }

  /**
   * Throws if a newer data file has appeared, since the next open would take that for the store's.
   */
  #checkIsNewest(): void {
    for (const { file, path } of this.#copies) {
      const newer = namesBeside(file, path).find((name) => isNewerDataFile(name, basename(path)))
      if (newer !== undefined) throw new FileChanged(join(dirname(path), newer), 'appeared')
    }
  }

  #isSurelyInPlace(): boolean {
    try {
      return this.#copies.every(({ file, path }) => file.probe?.isSurelyAt(path) ?? true)
    } catch {
      // The full check names the cause.
      return false
    }
  }

  #checkNames(): void {
    for (const copy of this.#copies) checkName(copy)
    for (const older of this.#otherFiles.olderFiles?.() ?? []) checkInPlace(older, older.size)
    for (const published of this.#otherFiles.published ?? []) checkName(published)
    if (!this.expectsNewerFile) this.#checkIsNewest()
    this.#checkLock()
  }

  #checkLock(): void {
    if (this.#otherFiles.lock?.isInPlace?.() !== false) return
    throw new FileChanged(dirname(this.#writer.path), 'lost the files of its lock')
  }

  /** Takes samples from the file as it is, to serve until a frame is written. */
  #sampleEnd(): void {
    const { end, previous } = this.#writer.tip
    const start = previous === 0 ? FILE_HEADER_SIZE - SAMPLE_SIZE : end - previous
    try {
      this.#samples = [start, end - SAMPLE_SIZE].flatMap((position) => {
        const [value, ...others] = this.#copies.map(({ file }) => valueAt(file, position))
        // Copies that differ have damage that was there before, which is the mirror's to repair.
        const isAgreed = value !== undefined && others.every((other) => other === value)
        return isAgreed ? { position, value } : []
      })
    } catch {
      // The name is still checked, and the first frame brings samples of its own.
    }
  }
}

/** Throws `FileChanged` unless each copy of a file still has its name, and at least that size. */
export function checkInPlace(open: OpenFile, leastSize: number): void {
  for (const copy of copiesOf(open)) checkName(copy, leastSize)
}

function checkName({ file, path }: OpenFile, leastSize = 0): void {
  if (file.probe === undefined) return
  const found = file.probe.statAt(path)
  if (found === undefined) throw new FileChanged(path, 'was removed or moved away')
  if (!found.isSameFile) throw new FileChanged(path, 'was replaced by another file')
  if (found.size < leastSize) throw overwritten(path)
}

/** Throws unless the file has every sample. The samples must be in the order of their positions. */
function checkSamples({ file, path }: OpenFile, samples: readonly Sample[]): void {
  let [start, end] = [0, 0]
  for (const { position, value } of samples) {
    if (position + SAMPLE_SIZE > end) {
      const span = samples[samples.length - 1].position + SAMPLE_SIZE - position
      start = position
      // The end of one frame and the start of the next lie side by side.
      end = start + (span <= window.length ? span : 2 * SAMPLE_SIZE)
      if (!readFullyNow(file, window.subarray(0, end - start), start)) throw overwritten(path)
    }
    if (readUint32(window, position - start) !== value) throw overwritten(path)
  }
}

function valueAt(file: DiskFile, position: number): number | undefined {
  const bytes = window.subarray(0, SAMPLE_SIZE)
  return readFullyNow(file, bytes, position) ? readUint32(bytes, 0) : undefined
}

/**
 * Lists the file's directory. Failures are ignored, since commits must go on while no descriptor is
 * free.
 */
function namesBeside(file: DiskFile, path: string): string[] {
  try {
    return file.probe?.listBeside(path) ?? []
  } catch {
    return []
  }
}

function overwritten(path: string): FileChanged {
  return new FileChanged(path, 'was cut short or overwritten')
}
