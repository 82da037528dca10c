import { readUint32, readUint48, writeUint32, writeUint48 } from '../../codec/bytes.js'

/**
 * Where a page lies in the version store, and what it must look like:
 *
 *     u32 generation | u16 generation - oldest | u48 position | u32 length | u32 checksum
 */
export interface Pointer {
  /** Of its file. */
  readonly generation: number
  /** The oldest file that the page, or anything below it, lies in. It leads compaction there. */
  readonly oldest: number
  readonly position: number
  readonly length: number
  readonly checksum: number
}

export const POINTER_SIZE = 20

export function readPointer(bytes: Buffer, at: number): Pointer {
  return {
    generation: readUint32(bytes, at),
    oldest: readOldest(bytes, at),
    position: readUint48(bytes, at + 6),
    length: readUint32(bytes, at + 12),
    checksum: readUint32(bytes, at + 16),
  }
}

export function readOldest(bytes: Buffer, at: number): number {
  return readUint32(bytes, at) - (bytes[at + 4] | (bytes[at + 5] << 8))
}

export function writePointer(bytes: Buffer, at: number, pointer: Pointer): void {
  writeUint32(bytes, at, pointer.generation)
  // It throws, and so fails the commit, rather than wrap around.
  bytes.writeUInt16LE(pointer.generation - pointer.oldest, at + 4)
  writeUint48(bytes, at + 6, pointer.position)
  writeUint32(bytes, at + 12, pointer.length)
  writeUint32(bytes, at + 16, pointer.checksum)
}
