import { KiB } from '../../base/limits.js'
import { ignore } from '../../base/promises.js'
import type { DiskFile } from '../../disk/disk.js'
import { readFully, writeFully } from '../../disk/files.js'
import { forgivingFile } from '../../disk/forgiving-disk.js'
import type { FrameWriter } from './frame-writer.js'
import { FRAME_HEADER } from './frame.js'

// A sync that lengthens a file must also save its length and its new blocks, which takes half as
// long again. So a file that gets many small commits is preallocated: filler is written ahead, and
// the commits overwrite it. Readers take filler at the end of a file as not being there.

/** No frame ends in this byte, and unlike zero it is not what a crash or a bad sector leaves. */
const FILLER = 0xa5

/**
 * A frame gets no filler if its sync covers more than this share of one preallocation, since
 * writing the filler would cost more time than it saves.
 */
const LARGEST_SHARE = 1 / 8
/**
 * Small commits must add up to this share first, so that a program with only a few writes no
 * filler.
 */
const WARM_UP_SHARE = 1 / 16
const READ_SIZE = 64 * KiB

/** The filler that follows the last frame of the newest data file. */
export class Preallocation {
  readonly #writer: FrameWriter
  /** How much filler is written at a time. */
  readonly #size: number
  /** Where in the file the filler ends. */
  #end = 0
  /** The total size of the frames so far that were small enough to gain from filler. */
  #smallFrameBytes = 0

  constructor(writer: FrameWriter, size: number) {
    this.#writer = writer
    this.#size = size
  }

  /** How much filler is left. */
  get length(): number {
    return Math.max(this.#end - this.#writer.end, 0)
  }

  /**
   * Call this before each frame that is to be synced at once. If it returns a promise, more filler
   * is being written, and the frame must wait.
   */
  prepareFor(length: number): Promise<void> | undefined {
    const { end, synced } = this.#writer
    if (end - synced + length > LARGEST_SHARE * this.#size) return undefined
    this.#smallFrameBytes += length
    const isShort = end + length > this.#end
    return isShort && this.#smallFrameBytes > WARM_UP_SHARE * this.#size
      ? this.#extend()
      : undefined
  }

  /** Call this when the file has been cut back, or its length is unknown. */
  forget(): void {
    this.#end = this.#smallFrameBytes = 0
  }

  /** Cuts the filler off the file. No append may be under way. */
  async remove(): Promise<void> {
    const { file, end } = this.#writer
    this.forget()
    if ((await file.size()) > end) await file.truncate(end)
  }

  /**
   * Writes more filler. A failure is ignored, since the frame's own write will report a full or bad
   * disk.
   */
  async #extend(): Promise<void> {
    const start = this.#writer.end + this.length
    this.#end = start + this.#size
    const filler = Buffer.allocUnsafe(this.#size).fill(FILLER)
    try {
      await writeFully(this.#writer.file, filler, start)
    } catch {
      // The filler that did fit is removed, since it may take all the room that the disk had left.
      await this.remove().catch(ignore)
    }
  }
}

/**
 * Returns the size of a file without the filler at its end. Nothing below `knownSynced` is taken
 * for filler, since in format 1 a frame can end in a user's bytes, which may look the same.
 */
export async function sizeWithoutPreallocation(
  file: DiskFile,
  knownSynced: number,
): Promise<number> {
  let size = await file.size()
  const window = Buffer.allocUnsafe(READ_SIZE)
  while (size > knownSynced) {
    const start = Math.max(size - READ_SIZE, knownSynced)
    let length = await readFully(file, window.subarray(0, size - start), start)
    while (length > 0 && window[length - 1] === FILLER) length--
    if (length > 0) return start + length
    size = start
  }
  return size
}

/**
 * True if the file no longer ends at `size`. What looked torn was then a live writer's write in
 * progress.
 */
export async function hasEndMoved(file: DiskFile, size: number): Promise<boolean> {
  return (await sizeWithoutPreallocation(file, size)) !== size
}

/** True if these bytes are all filler. */
export function isFiller(bytes: Buffer): boolean {
  return bytes.every((byte) => byte === FILLER)
}

/**
 * True if readable filler begins at `end`, and all the rest is filler or sectors that cannot be
 * read.
 */
export async function isPreallocatedFrom(file: DiskFile, end: number): Promise<boolean> {
  const header = Buffer.alloc(FRAME_HEADER)
  await readFully(forgivingFile(file, ignore), header, end)
  if (!isFiller(header)) return false
  return !(await hasEndMoved(forgivingFile(file, ignore, FILLER), end))
}
