import { crc32 } from 'node:zlib'
import { readUint32, writeUint32 } from '../codec/bytes.js'

// A frame is what one write adds to a file:
//
//     u32 header checksum | u32 body checksum | u32 length | u32 previous | u32 run | u64 synced
//     body
//
// Both checksums are salted for the file and the position, so that a frame is valid nowhere else:
// not in a user's value, and not in a block left over from an older file.

export const FRAME_HEADER = 28

export interface FrameHeader {
  /** Of the whole frame. */
  readonly length: number
  /** The length of the frame before, or 0 if this is the first of its section. */
  readonly previous: number
  /** A random number that changes whenever the file may have been cut back. */
  readonly run: number
  /** All of the file below this offset had been synced when the frame was written. */
  readonly synced: number
}

/** The caller fills it from `FRAME_HEADER` on. */
export function allocateFrame(bodyLength: number): Buffer {
  return Buffer.allocUnsafe(FRAME_HEADER + bodyLength)
}

export function stampFrame(
  frame: Buffer,
  salt: number,
  position: number,
  { previous, run, synced }: Omit<FrameHeader, 'length'>,
): void {
  const seed = seedFor(salt, position)
  writeUint32(frame, 4, crc32(frame.subarray(FRAME_HEADER), seed))
  writeUint32(frame, 8, frame.length)
  writeUint32(frame, 12, previous)
  writeUint32(frame, 16, run)
  writeUint32(frame, 20, synced % 2 ** 32)
  writeUint32(frame, 24, Math.floor(synced / 2 ** 32))
  writeUint32(frame, 0, crc32(frame.subarray(4, FRAME_HEADER), seed))
}

/** Reads the header at `at` in `bytes`, which came from `position` in the file, if it is valid. */
export function parseFrameHeader(
  bytes: Buffer,
  at: number,
  salt: number,
  position: number,
): FrameHeader | undefined {
  // The cheap tests come first, since a search tries every byte of a damaged tail.
  const synced = readUint32(bytes, at + 20) + readUint32(bytes, at + 24) * 2 ** 32
  const length = readUint32(bytes, at + 8)
  if (synced > position || length <= FRAME_HEADER) return undefined
  const checksum = crc32(bytes.subarray(at + 4, at + FRAME_HEADER), seedFor(salt, position))
  if (checksum !== readUint32(bytes, at)) return undefined
  return { length, previous: readUint32(bytes, at + 12), run: readUint32(bytes, at + 16), synced }
}

export function isBodyIntact(frame: Buffer, salt: number, position: number): boolean {
  return crc32(frame.subarray(FRAME_HEADER), seedFor(salt, position)) === readUint32(frame, 4)
}

function seedFor(salt: number, position: number): number {
  return (salt ^ position ^ Math.imul(position / 2 ** 32, 0x9e3779b1)) >>> 0
}
