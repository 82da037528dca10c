import { MiB } from '../../base/limits.js'
import { handled, ignore } from '../../base/promises.js'
import { readChecked, readFullyNow } from '../../disk/files.js'
import {
  damagedFrame,
  decryptFrame,
  FRAME_HEADER,
  isBodyIntact,
  parseFrameHeader,
  readExactly,
  type FramedFile,
  type FrameHeader,
} from '../files/frame.js'

// Recovery reads a log in blocks of whole frames, each into a buffer of its own. The object map
// then keeps those buffers, so that no object is copied.

/** A stretch of a file that holds whole frames. */
export interface FrameRange {
  readonly start: number
  readonly end: number
}

/** A range that may still take further frames. */
export interface GrowingRange extends FrameRange {
  end: number
}

/** Adds the next frame to the last range, or begins a new range once that one has `size` bytes. */
export function addToRanges(
  ranges: GrowingRange[],
  position: number,
  length: number,
  size: number,
) {
  const range = ranges.at(-1)
  if (range !== undefined && position - range.start < size) range.end += length
  else ranges.push({ start: position, end: position + length })
}

/** The parts of a file that are to be read as blocks, in the order of their reading. */
export type FrameRanges = Iterable<FrameRange> | AsyncIterable<FrameRange>

const READS_AHEAD = 3
/** One commit can fill a block of 1 GiB, and several of those must not be in memory at once. */
const MAX_BYTES_AHEAD = 32 * MiB

/** Whole frames in a buffer of their own, which the caller may keep. */
export class Block {
  readonly bytes: Buffer
  /** The offset in the file of the block's first byte. */
  readonly start: number
  readonly #source: FramedFile

  constructor(source: FramedFile, start: number, bytes: Buffer) {
    this.#source = source
    this.start = start
    this.bytes = bytes
  }

  /**
   * Throws unless a valid frame of this kind lies exactly from `at` to `end` in the block. An
   * encrypted frame is decrypted in place, so each frame can be checked only once.
   */
  checkFrame(at: number, end: number, kind: number): FrameHeader {
    const { path, salt } = this.#source
    const position = this.start + at
    const fits = at >= 0 && at + FRAME_HEADER <= end
    const header = fits ? parseFrameHeader(this.bytes, at, salt, position) : undefined
    const isIntact =
      header?.length === end - at &&
      header.kind === kind &&
      isBodyIntact(this.bytes.subarray(at, end), salt, position)
    if (!isIntact) throw damagedFrame(path, position)
    decryptFrame(this.#source, this.bytes.subarray(at, end), position, header)
    return header
  }
}

/**
 * Reads a block for each range. The thread pool reads ahead, and takes the page faults, meanwhile.
 */
export async function* readBlocks(source: FramedFile, ranges: FrameRanges): AsyncGenerator<Block> {
  const reads: Promise<Block>[] = []
  let bytesAhead = 0
  try {
    for await (const range of ranges) {
      reads.push(handled(readBlock(source, range)))
      bytesAhead += range.end - range.start
      while (reads.length > READS_AHEAD || bytesAhead > MAX_BYTES_AHEAD) {
        const block = await reads.splice(0, 1)[0]
        bytesAhead -= block.bytes.length
        yield block
      }
    }
    for (const read of reads) yield await read
  } finally {
    await Promise.allSettled(reads)
  }
}

async function readBlock(source: FramedFile, { start, end }: FrameRange): Promise<Block> {
  const bytes = Buffer.allocUnsafeSlow(end - start)
  await readExactly(source, bytes, start)
  return new Block(source, start, bytes)
}

/** Reads a block synchronously. A mirrored file gives it from a copy in which it is intact. */
export function readBlockNow(source: FramedFile, { start, end }: FrameRange): Block {
  const { file, path, salt } = source
  const intactLength = (bytes: Buffer): number => {
    let at = 0
    while (at < bytes.length) {
      const header = parseFrameHeader(bytes, at, salt, start + at)
      if (!header || !isBodyIntact(bytes.subarray(at, at + header.length), salt, start + at)) break
      at += header.length
    }
    return at
  }
  const isIntact = (bytes: Buffer): boolean => intactLength(bytes) === bytes.length
  const bytes = Buffer.allocUnsafeSlow(end - start)
  // The scan checks each frame anyway, so a single file is not checked twice.
  if (readChecked(file, bytes, start, file.copies ? isIntact : () => true))
    return new Block(source, start, bytes)
  // A follower tells by the offset whether the damaged frame had been synced. The buffer is cleared
  // first, because a short read would leave bytes in it that might pass for intact frames.
  readFullyNow(file, bytes.fill(0), start)
  throw damagedFrame(path, start + intactLength(bytes))
}

/**
 * Gives the range of each frame from `start` to `end`. All of them are known to have been synced.
 */
export async function* framesIn(
  source: FramedFile,
  start: number,
  end: number,
): AsyncGenerator<FrameRange> {
  const findFrame = async (position: number): Promise<FrameRange | undefined> => {
    if (position >= end) return undefined
    const bytes = Buffer.alloc(FRAME_HEADER)
    await readExactly(source, bytes, position)
    const header = parseFrameHeader(bytes, 0, source.salt, position)
    if (header === undefined || position + header.length > end) {
      throw damagedFrame(source.path, position)
    }
    return { start: position, end: position + header.length }
  }
  let next = findFrame(start)
  try {
    for (let range = await next; range !== undefined; range = await next) {
      // The next header is on its way while this frame is in use.
      next = handled(findFrame(range.end))
      yield range
    }
  } finally {
    await next.catch(ignore)
  }
}
