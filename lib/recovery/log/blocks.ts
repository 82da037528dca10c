import { handled } from '../../base/promises.js'
import { FRAME_HEADER, isBodyIntact, parseFrameHeader, type FrameHeader } from '../files/frame.js'
import { damagedFrame, readExactly, type FramedFile } from '../files/framed-file.js'

/** A stretch of a file that holds whole frames. */
export interface Span {
  readonly start: number
  readonly end: number
}

const READS_AHEAD = 3

/** A span of frames in a buffer of its own, which its user may keep. */
export class Block {
  readonly bytes: Buffer
  /** Where in the file it lies. */
  readonly start: number
  readonly #source: FramedFile

  constructor(source: FramedFile, start: number, bytes: Buffer) {
    this.#source = source
    this.start = start
    this.bytes = bytes
  }

  /** Checks the frame that fills the block from `at` to `end`. */
  checkFrame(at: number, end: number, kind: number): FrameHeader {
    const { path, salt } = this.#source
    const position = this.start + at
    const fits = at >= 0 && at + FRAME_HEADER <= end
    const header = fits ? parseFrameHeader(this.bytes, at, salt, position) : undefined
    const isIntact =
      header?.length === end - at &&
      header.kind === kind &&
      isBodyIntact(this.bytes.subarray(at, end), salt, position)
    if (isIntact) return header
    throw damagedFrame(path, position)
  }
}

/** The thread pool reads the next blocks, and faults in their memory, while this one is in use. */
export async function* readBlocks(
  source: FramedFile,
  spans: readonly Span[],
): AsyncGenerator<Block> {
  const reads: Promise<Block>[] = []
  try {
    for (let next = 0; next < spans.length || reads.length > 0;) {
      while (next < spans.length && reads.length <= READS_AHEAD) {
        reads.push(handled(readBlock(source, spans[next++])))
      }
      yield await reads.splice(0, 1)[0]
    }
  } finally {
    await Promise.allSettled(reads)
  }
}

async function readBlock(source: FramedFile, { start, end }: Span): Promise<Block> {
  const bytes = Buffer.allocUnsafeSlow(end - start)
  await readExactly(source, bytes, start)
  return new Block(source, start, bytes)
}

/** A span for each frame from `start` to `end`, all of which are known to have been synced. */
export async function listFrames(source: FramedFile, start: number, end: number): Promise<Span[]> {
  const spans: Span[] = []
  const bytes = Buffer.alloc(FRAME_HEADER)
  for (let position = start; position < end;) {
    await readExactly(source, bytes, position)
    const header = parseFrameHeader(bytes, 0, source.salt, position)
    if (header === undefined || position + header.length > end)
      throw damagedFrame(source.path, position)
    spans.push({ start: position, end: (position += header.length) })
  }
  return spans
}
