import { basename, dirname, join } from 'node:path'
import type { Clock } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { readUint32 } from '../../codec/bytes.js'
import type { DiskFile } from '../../disk/disk.js'
import { copiesOf, readFullyNow, type OpenFile } from '../../disk/files.js'
import { quote } from '../../errors.js'
import { isNewerDataFile } from './file-names.js'
import type { FrameWriter } from './frame-writer.js'
import { STAMP_SIZE } from './stamp.js'

// The lock keeps out other writers, but not git, rsync, a sync client or `cp`. An open file goes on
// accepting writes after it has lost its name, and no later open would find them. So the guard asks:
//
// - at every check, whether the newest file still has its name, and still holds what was last
//   written to it. A copy that is written over it in place keeps the inode and often the size, so
//   only reading back shows that.
// - in a full check, also whether the older files are in place, and no newer one has appeared.

/** A check is a full one if the last was this many milliseconds ago, or a name may have changed. */
const FULL_CHECK_INTERVAL = 25

const SAMPLE_SIZE = 4
/** Samples that lie within this many bytes are read in one call. */
const window = Buffer.allocUnsafeSlow(32 * KiB)

/** Something other than the store has changed its files. */
export class FileChanged extends Error {
  constructor(path: string, what: string) {
    super(`${quote(path)} ${what} while the store was open`)
  }
}

/** A file that is no longer written to, but that the store still needs. */
export interface OlderFile extends OpenFile {
  readonly size: number
}

/** Four bytes that the file must have. Those that begin a frame are a checksum of its place. */
interface Sample {
  readonly position: number
  readonly value: number
}

/** Notices when the files that a writer has open are no longer the store's. */
export class FileGuard {
  /** True while a newer data file may be one that this writer made. */
  expectsNewerFile = false
  readonly #clock: Clock
  readonly #writer: FrameWriter
  readonly #copies: readonly OpenFile[]
  readonly #olderFiles: () => readonly OlderFile[]
  /**
   * The start of the last frame that was checked, and of the first one since. A change that lands
   * between a check and a write leaves the newest frame whole, but not these.
   */
  #earlier: Sample[] = []
  /** The start and the end of the newest frame. */
  #newest: Sample[] = []
  #checkedAt = -Infinity
  #fullyCheckedAt = -Infinity

  constructor(clock: Clock, writer: FrameWriter, olderFiles: () => readonly OlderFile[]) {
    this.#clock = clock
    this.#writer = writer
    this.#copies = copiesOf(writer)
    this.#olderFiles = olderFiles
    this.#sampleEnd()
  }

  /** Milliseconds since the last check. */
  get age(): number {
    return this.#clock.now() - this.#checkedAt
  }

  /** Told of each frame, once it is written. */
  noteFrame(frame: Buffer): void {
    const { end } = this.#writer
    const start = { position: end - frame.length, value: readUint32(frame, 0) }
    const last = readUint32(frame, frame.length - SAMPLE_SIZE)
    if (this.#earlier.length < 2) this.#earlier.push(start)
    this.#newest = [start, { position: end - SAMPLE_SIZE, value: last }]
  }

  /** Told when the file has been cut back to its last whole commit. */
  noteRollBack(): void {
    this.#earlier = []
    this.#newest = []
    this.#sampleEnd()
  }

  /** Throws `FileChanged`, or a system error if it could not look. */
  check(isFull: boolean): void {
    const now = this.#clock.now()
    if (isFull || now - this.#fullyCheckedAt >= FULL_CHECK_INTERVAL || !this.#isSurelyInPlace()) {
      this.#fullyCheckedAt = -Infinity
      this.#checkNames()
      this.#fullyCheckedAt = now
    }
    const samples = this.#earlier.concat(this.#newest)
    for (const copy of this.#copies) checkSamples(copy, samples)
    this.#earlier = this.#newest.slice(0, 1)
    this.#checkedAt = now
  }

  /** The next open would take a newer data file for the store's. */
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
    for (const older of this.#olderFiles()) {
      for (const copy of copiesOf(older)) checkName(copy, older.size)
    }
    if (!this.expectsNewerFile) this.#checkIsNewest()
  }

  /** Until a frame is written, the samples come from the file as it is found. */
  #sampleEnd(): void {
    const { end, previous } = this.#writer.tip
    const start = previous === 0 ? STAMP_SIZE - SAMPLE_SIZE : end - previous
    try {
      this.#newest = [start, end - SAMPLE_SIZE].flatMap((position) => {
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

function checkName({ file, path }: OpenFile, leastSize = 0): void {
  if (file.probe === undefined) return
  const found = file.probe.statAt(path)
  if (found === undefined) throw new FileChanged(path, 'was removed or moved away')
  if (!found.isSameFile) throw new FileChanged(path, 'was replaced by another file')
  if (found.size < leastSize) throw overwritten(path)
}

/** The samples are in the order of their positions. */
function checkSamples({ file, path }: OpenFile, samples: readonly Sample[]): void {
  let [start, end] = [0, 0]
  for (const { position, value } of samples) {
    if (position + SAMPLE_SIZE > end) {
      const span = samples[samples.length - 1].position + SAMPLE_SIZE - position
      start = position
      end = start + (span <= window.length ? span : SAMPLE_SIZE)
      if (!readFullyNow(file, window.subarray(0, end - start), start)) throw overwritten(path)
    }
    if (readUint32(window, position - start) !== value) throw overwritten(path)
  }
}

function valueAt(file: DiskFile, position: number): number | undefined {
  const bytes = window.subarray(0, SAMPLE_SIZE)
  return readFullyNow(file, bytes, position) ? readUint32(bytes, 0) : undefined
}

/** Listing takes a file descriptor, and commits must go on while none is free. */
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
