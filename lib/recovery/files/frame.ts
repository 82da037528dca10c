import { crc32 } from 'node:zlib'
import { readUint32, readUint48, writeUint32, writeUint48 } from '../../base/bytes.js'
import { MiB } from '../../base/limits.js'
import type { DiskFile } from '../../disk/disk.js'
import { readFully } from '../../disk/files.js'
import { corrupt, type PactError } from '../../errors.js'
import { CIPHER_OVERHEAD, Purpose, type FileCipher } from './keyring.js'

// A frame is what one write adds to a file:
//
//     u32 header checksum | u32 body checksum | u32 length | u32 previous | u32 run
//     u48 synced | u8 kind | u8 layout | body | u8 end mark
//
// The end mark keeps a frame from ending in a byte that recovery would strip as filler. A frame of
// format 1 has none, and its layout says so.
//
// Both checksums are salted for the file and the position, so that a frame is valid nowhere else:
// not in a user's value, and not in a block left over from an older file.
//
// In an encrypted file, three more fields come between the body and the end mark:
//
//     12 bytes nonce | 16 bytes tag | u32 run of the frame before
//
// The checksums are taken after encryption, so a frame that fails one is torn or damaged, and a
// frame that passes both and fails its tag was altered on purpose.

/** A larger body gets a buffer of its own, which is not kept. */
const LARGEST_RECYCLED = 8 * MiB

/** The size of a frame's header. */
export const FRAME_HEADER = 28
const KIND_AT = 26
const LAYOUT_AT = 27
/** The size of the end mark, for which a frame that is to be written must have room. */
export const FRAME_END = 1
const END_MARK = 0x0a
const RUN_SIZE = 4
/** How much longer a frame is once it is encrypted. */
export const FRAME_CIPHER_OVERHEAD = CIPHER_OVERHEAD + RUN_SIZE

/** What follows a frame's body. */
export const FrameLayout = {
  /** Nothing, as in format 1. */
  bare: 0,
  /** The end mark. */
  plain: 1,
  /** The nonce, the tag, the run of the frame before, and the end mark. */
  encrypted: 2,
} as const
/** How many bytes follow the body, by layout. */
const TRAILER_SIZES = [0, FRAME_END, FRAME_CIPHER_OVERHEAD + FRAME_END]

/** An open file of frames, with the salt of their checksums. */
export interface FramedFile {
  readonly file: DiskFile
  readonly path: string
  readonly salt: number
  /** A plain file has no cipher. */
  readonly cipher?: FileCipher | undefined
  /**
   * True if only checksums are checked, which needs no key. That shows where frames lie, but their
   * bodies must not be used.
   */
  readonly isOpaque?: boolean
}

/** What the body of a frame holds. */
export const FrameKind = {
  /** Objects in key order, at the start of a log. */
  checkpoint: 1,
  /** One or more entries of a log. */
  entries: 2,
  /** Pages of a version store, which count only once a frame with a root has followed them. */
  pages: 3,
  /** Pages and then a root, which ends a commit of a version store. */
  pagesAndRoot: 4,
  /** The entries of a version store's next commit, for history and followers. It counts only with its root. */
  journal: 5,
} as const

/** True if a frame of this kind completes a commit, and false if the commit needs more frames. */
export function endsCommit(kind: number): boolean {
  return kind !== FrameKind.pages && kind !== FrameKind.journal
}

/** The fields of a frame's header, apart from its checksums. */
export interface FrameHeader {
  readonly kind: number
  readonly layout: number
  /** The length of the whole frame, with its header and its end mark. */
  readonly length: number
  /**
   * The length of the frame before this one. It is 0 if there is no such frame, or if that frame
   * belongs to the log's checkpoint.
   */
  readonly previous: number
  /**
   * A random number that changes with each open and each failed write, when the file may have been
   * cut back. It tells a frame's true successor from one that was trimmed earlier.
   */
  readonly run: number
  /** All of the file below this offset had been synced when the frame was written. */
  readonly synced: number
}

/** The end of a chain of frames, with the `previous` and `run` that the next frame must match. */
export interface Tip {
  readonly end: number
  readonly previous: number
  readonly run: number
}

/** Returns the tip of an empty chain, whose first frame goes at `end`. */
export function firstTip(end: number): Tip {
  return { end, previous: 0, run: 0 }
}

/** Returns the tip of a chain whose last frame has this position and header. */
export function tipAfter(position: number, { kind, length, run }: FrameHeader): Tip {
  return { end: position + length, previous: kind === FrameKind.checkpoint ? 0 : length, run }
}

/** Returns the size of a frame with a body of this size. */
export function frameLength(bodyLength: number): number {
  return FRAME_HEADER + bodyLength + FRAME_END
}

/** Returns where the body of a frame ends, counted from the start of the frame. */
export function endOfBody({ length, layout }: FrameHeader): number {
  return length - TRAILER_SIZES[layout]
}

/** Allocates a frame. The caller fills in the body, from `FRAME_HEADER` on. */
export function allocateFrame(bodyLength: number): Buffer {
  return Buffer.allocUnsafe(frameLength(bodyLength))
}

/**
 * Returns an `allocateFrame` that reuses its buffer, so that each frame is valid only until the
 * next call. Touching fresh memory costs more than filling it.
 */
export function frameRecycler(): typeof allocateFrame {
  let room = allocateFrame(0)
  return (bodyLength) => {
    if (bodyLength > LARGEST_RECYCLED) return allocateFrame(bodyLength)
    const isTooLarge = room.length > MiB + 16 * bodyLength
    if (isTooLarge || frameLength(bodyLength) > room.length) room = allocateFrame(2 * bodyLength)
    return room.subarray(0, frameLength(bodyLength))
  }
}

/** Fills in the header and the end mark, for a frame that is to be written at `position`. */
export function writeFrameHeader(
  frame: Buffer,
  salt: number,
  position: number,
  header: FrameHeader,
) {
  const seed = seedFor(salt, position)
  frame[frame.length - 1] = END_MARK
  writeUint32(frame, 4, crc32(frame.subarray(FRAME_HEADER), seed))
  writeFields(frame, header)
  writeUint32(frame, 0, crc32(frame.subarray(4, FRAME_HEADER), seed))
}

function writeFields(frame: Buffer, header: FrameHeader): void {
  writeUint32(frame, 8, header.length)
  writeUint32(frame, 12, header.previous)
  writeUint32(frame, 16, header.run)
  writeUint48(frame, 20, header.synced)
  frame[KIND_AT] = header.kind
  frame[LAYOUT_AT] = header.layout
}

/**
 * Fills `frame` with the encrypted body of the `plain` frame, for appending at `tip`. The header and
 * the end mark are left to `writeFrameHeader`.
 */
export function encryptFrame(
  cipher: FileCipher,
  plain: Buffer,
  frame: Buffer,
  tip: Tip,
  header: FrameHeader,
): void {
  const [start, end] = [startOfCiphertext(header), endOfBody(header)]
  plain.copy(frame, FRAME_HEADER, FRAME_HEADER, start)
  writeUint32(frame, end + CIPHER_OVERHEAD, tip.run)
  cipher.encrypt(plain.subarray(start, end), associatedData(frame, tip.end, header), frame, start)
}

/**
 * Authenticates a frame that has passed its checksums, and decrypts it in place. Throws
 * `PACT_CORRUPT` if it fails its tag, or is not encrypted exactly if its file is.
 */
export function decryptFrame(
  { path, cipher, isOpaque }: FramedFile,
  frame: Buffer,
  position: number,
  header: FrameHeader,
): void {
  const isEncrypted = header.layout === FrameLayout.encrypted
  if (isOpaque === true || (cipher === undefined && !isEncrypted)) return
  if (cipher !== undefined && isEncrypted) {
    const start = startOfCiphertext(header)
    const stored = frame.subarray(start, endOfBody(header) + CIPHER_OVERHEAD)
    if (cipher.decrypt(stored, associatedData(frame, position, header), frame, start)) return
  }
  throw corrupt(path, position, ALTERED_FRAME)
}

/** Describes a frame that `decryptFrame` refuses. */
export const ALTERED_FRAME = 'a frame passes its checksums but is not authentic, so it was altered'

/** Returns the run of the frame before this whole frame, which only an encrypted frame records. */
export function previousRunOf(frame: Buffer, header: FrameHeader): number | undefined {
  if (header.layout !== FrameLayout.encrypted) return undefined
  return readUint32(frame, endOfBody(header) + CIPHER_OVERHEAD)
}

/** Pages are encrypted one by one, so a frame of pages is authenticated and not encrypted again. */
function startOfCiphertext(header: FrameHeader): number {
  const holdsPages = header.kind === FrameKind.pages || header.kind === FrameKind.pagesAndRoot
  return holdsPages ? endOfBody(header) : FRAME_HEADER
}

/** A frame's tag also covers its offset, its header's fields, and all else that stays readable. */
function associatedData(frame: Buffer, position: number, header: FrameHeader): Buffer[] {
  const place = Buffer.allocUnsafe(FRAME_HEADER + RUN_SIZE).fill(0)
  place[0] = Purpose.frame
  writeUint48(place, 2, position)
  writeFields(place, header)
  writeUint32(place, FRAME_HEADER, previousRunOf(frame, header) ?? 0)
  const end = startOfCiphertext(header)
  return end === FRAME_HEADER ? [place] : [place, frame.subarray(FRAME_HEADER, end)]
}

/** Reads the header at `at` in `bytes`, which came from `position` in the file, if it is valid. */
export function parseFrameHeader(
  bytes: Buffer,
  at: number,
  salt: number,
  position: number,
): FrameHeader | undefined {
  if (!looksLikeHeader(bytes, at, position)) return undefined
  const checksum = crc32(bytes.subarray(at + 4, at + FRAME_HEADER), seedFor(salt, position))
  if (checksum !== readUint32(bytes, at)) return undefined
  return {
    kind: bytes[at + KIND_AT],
    layout: bytes[at + LAYOUT_AT],
    length: readUint32(bytes, at + 8),
    previous: readUint32(bytes, at + 12),
    run: readUint32(bytes, at + 16),
    synced: readUint48(bytes, at + 20),
  }
}

/**
 * Makes the tests that need no checksum. They must be cheap, since a search tries every byte of a
 * file.
 */
export function looksLikeHeader(bytes: Buffer, at: number, position: number): boolean {
  return (
    bytes[at + KIND_AT] !== 0 &&
    bytes[at + LAYOUT_AT] <= FrameLayout.encrypted &&
    readUint48(bytes, at + 20) <= position &&
    readUint32(bytes, at + 8) > FRAME_HEADER + TRAILER_SIZES[bytes[at + LAYOUT_AT]]
  )
}

/** True if the body of a frame that was read from `position` passes its checksum. */
export function isBodyIntact(frame: Buffer, salt: number, position: number): boolean {
  return crc32(frame.subarray(FRAME_HEADER), seedFor(salt, position)) === readUint32(frame, 4)
}

/**
 * Returns the seed of both checksums of the frame at `position`. The function is its own inverse:
 * given a seed in place of the salt, it returns the salt.
 */
export function seedFor(salt: number, position: number): number {
  return (salt ^ position ^ Math.imul(position / 2 ** 32, 0x9e3779b1)) >>> 0
}

/** Reads bytes that are known to have been written, so that a short file is damage. */
export async function readExactly(
  source: FramedFile,
  into: Buffer,
  position: number,
): Promise<void> {
  const read = await readFully(source.file, into, position)
  if (read < into.length) throw corrupt(source.path, position + read, 'the file ends too soon')
}

/** The error for a frame that had been synced and is invalid. */
export function damagedFrame(path: string, position: number): PactError {
  return corrupt(path, position, 'a frame that had been synced fails its checksum')
}
