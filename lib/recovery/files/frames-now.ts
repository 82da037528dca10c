import { KiB } from '../../base/limits.js'
import type { ReadOnlyFile } from '../../disk/disk.js'
import { closeQuietly, readChecked, readFullyNow } from '../../disk/files.js'
import { corrupt } from '../../errors.js'
import type { Publication, RecoveryContext } from '../recovery-manager.js'
import {
  damagedFileHeader,
  FILE_HEADER_SIZE,
  parseDataFileHeader,
  type FileIdentity,
} from './file-header.js'
import { dataPath } from './file-names.js'
import { FrameScanner } from './frame-scanner.js'
import {
  damagedFrame,
  decryptFrame,
  endOfBody,
  FRAME_HEADER,
  FrameKind,
  isBodyIntact,
  parseFrameHeader,
  previousRunOf,
  tipAfter,
  type FramedFile,
  type FrameHeader,
  type Tip,
} from './frame.js'
import { framedFile } from './framed-file.js'
import { isFiller } from './preallocation.js'

// Reads a data file synchronously, for a follower, whose reads cannot wait. A follower is told
// where the commits end, so it never has to judge a torn tail: any break in the chain is damage.
// With a mirror, whatever fails its checksum is read from the other copy.

/** Small frames are read this much at a time. */
const WINDOW = 64 * KiB

/** A data file that a follower has open. */
export interface FollowedFile extends FramedFile {
  readonly file: ReadOnlyFile
  readonly identity: FileIdentity
  /** The bytes of the file's header. */
  readonly header: Buffer
}

/** Names one data file of one store. */
export type DataFileName = Pick<Publication, 'storeId' | 'method' | 'generation'>

/** Opens a data file, and checks its header and its key. */
export function openDataFile(context: RecoveryContext, name: DataFileName): FollowedFile {
  const path = dataPath(context.directory, name.method, name.generation)
  const file = context.disk.openNow(path)
  try {
    return identify(context, file, path, name)
  } catch (error) {
    void closeQuietly(file)
    throw error
  }
}

/** Like `openDataFile`, for a file that is open. */
export function identify(
  context: RecoveryContext,
  file: ReadOnlyFile,
  path: string,
  { storeId, method, generation }: DataFileName,
): FollowedFile {
  const header = Buffer.alloc(FILE_HEADER_SIZE)
  const parse = () => parseDataFileHeader(header, path, method)
  const identity = readChecked(file, header, 0, () => parse() !== undefined) ? parse() : undefined
  if (identity === undefined) throw damagedFileHeader(path)
  if (identity.generation !== generation || !identity.storeId.equals(storeId))
    throw corrupt(path, 0, 'it does not belong with its name, or with this store')
  return { ...framedFile(context, file, path, identity, method), file, identity, header }
}

/** True if the file still has the frame that ends at `tip`. Recovery may have trimmed it. */
export function hasTip(source: FramedFile, { end, previous, run }: Tip): boolean {
  if (previous === 0) return true
  const header = readHeader(source, end - previous)
  return header?.length === previous && header.run === run
}

function readHeader({ file, salt }: FramedFile, position: number): FrameHeader | undefined {
  const bytes = Buffer.allocUnsafe(FRAME_HEADER)
  const parse = () => parseFrameHeader(bytes, 0, salt, position)
  return readChecked(file, bytes, position, () => parse() !== undefined) ? parse() : undefined
}

/** Walks the chain of frames from a tip up to an offset, or to the file's preallocated filler. */
export class FrameWalk {
  /** The end of the frame that `next` returned last. */
  tip: Tip
  readonly #source: FramedFile
  readonly #end: number
  readonly #scanner: FrameScanner
  /** The file's bytes from `#windowStart` on. Each window is a new buffer. */
  #window = Buffer.alloc(0)
  #windowStart = 0
  /** The frame that `next` returned last, if it has been read. */
  #stored: Buffer | undefined

  constructor(source: FramedFile, from: Tip, end: number) {
    this.#source = source
    this.tip = from
    this.#end = end
    this.#scanner = new FrameScanner(0, from)
  }

  /** Moves past the next frame and returns its header, or returns `undefined` at the end. */
  next(): FrameHeader | undefined {
    const { path, salt, cipher } = this.#source
    const position = this.tip.end
    if (position >= this.#end) return undefined
    const bytes = this.#peek(position, Math.min(FRAME_HEADER, this.#end - position))
    const header =
      (bytes?.length === FRAME_HEADER ? parseFrameHeader(bytes, 0, salt, position) : undefined) ??
      readHeader(this.#source, position)
    if (header === undefined && bytes !== undefined && isFiller(bytes)) return undefined
    if (header === undefined || position + header.length > this.#end)
      throw damagedFrame(path, position)

    this.tip = tipAfter(position, header)
    this.#stored = undefined
    const hasEntries = header.kind === FrameKind.entries || header.kind === FrameKind.journal
    const previousRun = cipher && hasEntries ? previousRunOf(this.#read(header), header) : undefined
    const frame = { position, header, bytes: this.#window, previousRun }
    if (this.#scanner.isBreak(frame))
      throw corrupt(path, position, 'a frame does not follow the one before it')
    this.#scanner.pass(frame)
    return header
  }

  /**
   * Checks and decrypts the frame that `next` has just returned, and gives its header and body.
   * Call it at most once for a frame. The bytes never change afterwards.
   */
  open(header: FrameHeader): Buffer {
    const frame = this.#read(header)
    decryptFrame(this.#source, frame, this.tip.end - header.length, header)
    return frame.subarray(0, endOfBody(header))
  }

  /** Throws unless the walk has come as far as it was to go. */
  checkEnded(): void {
    if (this.tip.end !== this.#end) throw damagedFrame(this.#source.path, this.tip.end)
  }

  #read({ length }: FrameHeader): Buffer {
    if (this.#stored !== undefined) return this.#stored
    const { file, path, salt } = this.#source
    const position = this.tip.end - length
    const isIntact = (frame: Buffer): boolean => isBodyIntact(frame, salt, position)
    let frame = length <= WINDOW ? this.#peek(position, length) : undefined
    if (frame === undefined || !isIntact(frame)) {
      frame = Buffer.allocUnsafe(length)
      if (!readChecked(file, frame, position, isIntact)) throw damagedFrame(path, position)
    }
    return (this.#stored = frame)
  }

  /** Gives bytes from the window. If that cannot be filled, the caller's own read finds out why. */
  #peek(position: number, length: number): Buffer | undefined {
    if (position + length > this.#windowStart + this.#window.length) {
      const window = Buffer.allocUnsafe(Math.min(WINDOW, this.#end - position))
      try {
        if (!readFullyNow(this.#source.file, window, position)) return undefined
      } catch {
        return undefined
      }
      this.#window = window
      this.#windowStart = position
    }
    const at = position - this.#windowStart
    return this.#window.subarray(at, at + length)
  }
}
