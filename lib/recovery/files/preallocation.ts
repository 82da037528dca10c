import { KiB } from '../../base/limits.js'
import { ignore } from '../../base/promises.js'
import type { DiskFile } from '../../disk/disk.js'
import { readFully, writeFully } from '../../disk/files.js'
import { forgivingFile } from '../../disk/forgiving-disk.js'
import type { FrameWriter } from './frame-writer.js'
import { FRAME_HEADER } from './frame.js'

// A sync that lengthens a file must also save its length and its new blocks, which takes half as
// long again. So a file with many small commits is given filler ahead, which they overwrite.

/** No commit ends in it, and unlike zeros it is not what a crash or a bad sector leaves. */
const FILLER = 0xa5

/** A sync of more than this share of a reserve saves less than its filler costs. */
const LARGEST_SHARE = 1 / 8
/** A program that makes only a few commits gets none: they must first add up to this share. */
const WARM_UP_SHARE = 1 / 16
const READ_SIZE = 64 * KiB

/** The filler that follows the last frame of the newest data file. */
export class Preallocation {
  readonly #writer: FrameWriter
  readonly #size: number
  #end = 0
  #bytesAsked = 0

  constructor(writer: FrameWriter, size: number) {
    this.#writer = writer
    this.#size = size
  }

  get length(): number {
    return Math.max(this.#end - this.#writer.end, 0)
  }

  /** Told of each frame that is to be synced at once. A promise means: wait, it is being extended. */
  prepareFor(length: number): Promise<void> | undefined {
    const { end, synced } = this.#writer
    if (end - synced + length > LARGEST_SHARE * this.#size) return undefined
    this.#bytesAsked += length
    const isShort = end + length > this.#end
    return isShort && this.#bytesAsked > WARM_UP_SHARE * this.#size ? this.#extend() : undefined
  }

  /** The file has been cut back, or is of no known length. */
  forget(): void {
    this.#end = this.#bytesAsked = 0
  }

  /** No append may be under way. */
  async remove(): Promise<void> {
    const { file, end } = this.#writer
    this.forget()
    if ((await file.size()) > end) await file.truncate(end)
  }

  /** If the disk is full or failing, the frame's own write will tell. */
  async #extend(): Promise<void> {
    const start = this.#writer.end + this.length
    this.#end = start + this.#size
    const filler = Buffer.allocUnsafe(this.#size).fill(FILLER)
    try {
      await writeFully(this.#writer.file, filler, start)
    } catch {
      // What did fit may be all the room that the disk had left.
      await this.remove().catch(ignore)
    }
  }
}

/**
 * The size of a file as if it had no reserve. What is known to be synced is never taken for one,
 * since a checkpoint or a page ends in a user's bytes.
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

/** A tail that has changed since it was found to end at `size` was a live writer's write. */
export async function hasEndMoved(file: DiskFile, size: number): Promise<boolean> {
  return (await sizeWithoutPreallocation(file, size)) !== size
}

/** Whether filler can be read from `end` on, and only beyond that sectors that cannot be read. */
export async function isPreallocatedFrom(file: DiskFile, end: number): Promise<boolean> {
  const header = Buffer.alloc(FRAME_HEADER)
  await readFully(forgivingFile(file, ignore), header, end)
  if (header.some((byte) => byte !== FILLER)) return false
  return !(await hasEndMoved(forgivingFile(file, ignore, FILLER), end))
}
