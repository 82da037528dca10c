import { crc32 } from 'node:zlib'
import { MiB } from '../../base/limits.js'
import { readUint32, readUint48, writeUint32, writeUint48 } from '../../codec/bytes.js'
import type { DiskFile } from '../../disk/disk.js'
import { readFully } from '../../disk/files.js'
import { corrupt, type PactError } from '../../errors.js'

// A frame is what one write adds to a file:
//
//     u32 header checksum | u32 body checksum | u32 length | u32 previous | u32 run
//     u48 synced | u16 kind | body
//
// Both checksums are salted for the file and the position, so that a frame is valid nowhere else:
// not in a user's value, and not in a block left over from an older file.

const LARGEST_RECYCLED = 8 * MiB

export const FRAME_HEADER = 28
const KIND_AT = 26

export const FrameKind = {
  /** Of a log: objects in key order. */
  checkpoint: 1,
  entries: 2,
  /** Of a version store: pages that count only once a frame with a root has followed them. */
  pages: 3,
  pagesAndRoot: 4,
} as const

export interface FrameHeader {
  readonly kind: number
  /** Of the whole frame. */
  readonly length: number
  /** The length of the frame before, or 0 if there is none but a checkpoint's. */
  readonly previous: number
  /** A random number that changes whenever the file may have been cut back. */
  readonly run: number
  /** All of the file below this offset had been synced when the frame was written. */
  readonly synced: number
}

/** The end of a chain of frames, with what the next frame must match. */
export interface Tip {
  readonly end: number
  readonly previous: number
  readonly run: number
}

export function firstTip(end: number): Tip {
  return { end, previous: 0, run: 0 }
}

export function tipAfter(position: number, { kind, length, run }: FrameHeader): Tip {
  return { end: position + length, previous: kind === FrameKind.checkpoint ? 0 : length, run }
}

/** The caller fills it from `FRAME_HEADER` on. */
export function allocateFrame(bodyLength: number): Buffer {
  return Buffer.allocUnsafe(FRAME_HEADER + bodyLength)
}

/**
 * An `allocateFrame` whose frame is valid only until its next call. Touching fresh memory costs
 * more than filling it.
 */
export function frameRecycler(): typeof allocateFrame {
  let room = allocateFrame(0)
  return (bodyLength) => {
    if (bodyLength > LARGEST_RECYCLED) return allocateFrame(bodyLength)
    const isTooLarge = room.length > MiB + 16 * bodyLength
    if (isTooLarge || FRAME_HEADER + bodyLength > room.length) room = allocateFrame(2 * bodyLength)
    return room.subarray(0, FRAME_HEADER + bodyLength)
  }
}

export function writeFrameHeader(
  frame: Buffer,
  salt: number,
  position: number,
  header: FrameHeader,
) {
  const seed = seedFor(salt, position)
  writeUint32(frame, 4, crc32(frame.subarray(FRAME_HEADER), seed))
  writeUint32(frame, 8, header.length)
  writeUint32(frame, 12, header.previous)
  writeUint32(frame, 16, header.run)
  writeUint48(frame, 20, header.synced)
  frame.writeUInt16LE(header.kind, KIND_AT)
  writeUint32(frame, 0, crc32(frame.subarray(4, FRAME_HEADER), seed))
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
    length: readUint32(bytes, at + 8),
    previous: readUint32(bytes, at + 12),
    run: readUint32(bytes, at + 16),
    synced: readUint48(bytes, at + 20),
  }
}

/** The cheap tests, since a search tries every byte of a damaged file. */
export function looksLikeHeader(bytes: Buffer, at: number, position: number): boolean {
  return (
    bytes[at + KIND_AT] !== 0 &&
    bytes[at + KIND_AT + 1] === 0 &&
    readUint48(bytes, at + 20) <= position &&
    readUint32(bytes, at + 8) > FRAME_HEADER
  )
}

export function isBodyIntact(frame: Buffer, salt: number, position: number): boolean {
  return crc32(frame.subarray(FRAME_HEADER), seedFor(salt, position)) === readUint32(frame, 4)
}

/** Its own inverse: given the seed for the salt, it returns the salt. */
export function seedFor(salt: number, position: number): number {
  return (salt ^ position ^ Math.imul(position / 2 ** 32, 0x9e3779b1)) >>> 0
}

export interface FramedFile {
  readonly file: DiskFile
  readonly path: string
  readonly salt: number
}

/** For bytes that are known to be there. */
export async function readExactly(
  source: FramedFile,
  into: Buffer,
  position: number,
): Promise<void> {
  const read = await readFully(source.file, into, position)
  if (read < into.length) throw corrupt(source.path, position + read, 'the file ends too soon')
}

export function damagedFrame(path: string, position: number): PactError {
  return corrupt(path, position, 'a frame that had been synced fails its checksum')
}
