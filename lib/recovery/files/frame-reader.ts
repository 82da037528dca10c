import { MiB } from '../../base/limits.js'
import { readFully } from '../../disk/files.js'
import {
  damagedFrame,
  decryptFrame,
  endOfBody,
  FRAME_HEADER,
  isBodyIntact,
  parseFrameHeader,
  previousRunOf,
  type FramedFile,
  type FrameHeader,
} from './frame.js'

/** The file is read at least this much at a time. */
const WINDOW = MiB

/** A frame that has passed both of its checksums, and has been decrypted if it was encrypted. */
export interface Frame {
  readonly position: number
  readonly header: FrameHeader
  /**
   * The header and the body, without what follows, so the next frame is `header.length` further on.
   * The bytes are valid only until the reader is next used.
   */
  readonly bytes: Buffer
  /** The run of the frame before, which only an encrypted frame records. */
  readonly previousRun?: number | undefined
}

/** Where a scanner gets its frames: one file, or both copies of a mirrored file. */
export interface FrameSource {
  readonly path: string
  readonly size: number
  /**
   * Resolves with the frame at this position, or `undefined` if no whole, valid frame starts there.
   * Rejects with `PACT_CORRUPT` for a frame that was altered, which no crash can explain.
   */
  tryFrame(position: number): Promise<Frame | undefined>
  /** True if any later frame header says that the byte at this position had been synced. */
  attestsBeyond(position: number): Promise<boolean>
}

/**
 * Reads forwards through the frames in the first `size` bytes of a file, through one buffer that it
 * reuses.
 */
export class FrameReader implements FrameSource {
  readonly path: string
  /**
   * The size falls if the file is cut back meanwhile, as a live writer does after a failed write.
   */
  size: number
  readonly #source: FramedFile
  #buffer = Buffer.alloc(0)
  /** The buffer holds the file from `#start` up to `#end`. */
  #start = 0
  #end = 0
  /** Frames are decrypted in place, so only from here on is the buffer sure to match the file. */
  #decryptedTo = 0

  constructor(source: FramedFile, size: number) {
    this.#source = source
    this.path = source.path
    this.size = size
  }

  async tryFrame(position: number): Promise<Frame | undefined> {
    if (!this.#holds(position, FRAME_HEADER) && !(await this.#load(position, FRAME_HEADER)))
      return undefined
    const header = this.#headerAt(position)
    if (header === undefined) return undefined
    if (!this.#holds(position, header.length) && !(await this.#load(position, header.length)))
      return undefined
    const frame = this.#view(position, header.length)
    if (!isBodyIntact(frame, this.#source.salt, position)) return undefined
    if (this.#source.cipher !== undefined) this.#decryptedTo = position + header.length
    decryptFrame(this.#source, frame, position, header)
    const previousRun = previousRunOf(frame, header)
    return { position, header, bytes: this.#view(position, endOfBody(header)), previousRun }
  }

  /** Reads a frame that is known to have been written whole, so that an invalid one is damage. */
  async frame(position: number): Promise<Frame> {
    const frame = await this.tryFrame(position)
    if (frame === undefined) throw damagedFrame(this.path, position)
    return frame
  }

  /** Finds the first valid header at or after `from`, whatever state its body is in. */
  async findHeader(from: number): Promise<{ position: number; header: FrameHeader } | undefined> {
    for (let position = from; position + FRAME_HEADER <= this.size; position++) {
      if (!this.#holds(position, FRAME_HEADER) && !(await this.#load(position, FRAME_HEADER))) break
      const header = this.#headerAt(position)
      if (header !== undefined) return { position, header }
    }
    return undefined
  }

  async attestsBeyond(position: number): Promise<boolean> {
    let found = await this.findHeader(position)
    while (found !== undefined && found.header.synced <= position) {
      // The body is users' bytes, and is not searched.
      found = await this.findHeader(found.position + found.header.length)
    }
    return found !== undefined
  }

  #holds(position: number, length: number): boolean {
    return position >= this.#decryptedTo && position + length <= this.#end
  }

  #headerAt(position: number): FrameHeader | undefined {
    return parseFrameHeader(this.#buffer, position - this.#start, this.#source.salt, position)
  }

  #view(position: number, length: number): Buffer {
    return this.#buffer.subarray(position - this.#start, position - this.#start + length)
  }

  /**
   * Fills the buffer from `position` on, and resolves with whether it got at least `least` bytes.
   */
  async #load(position: number, least: number): Promise<boolean> {
    if (position + least > this.size) return false
    const length = Math.min(Math.max(least, WINDOW), this.size - position)
    if (length > this.#buffer.length) this.#buffer = Buffer.allocUnsafeSlow(length)
    const read = await readFully(this.#source.file, this.#buffer.subarray(0, length), position)
    if (read < length) this.size = position + read
    this.#start = this.#decryptedTo = position
    this.#end = position + read
    return read >= least
  }
}
