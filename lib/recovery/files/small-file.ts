import { crc32 } from 'node:zlib'
import { MiB } from '../../base/limits.js'
import type { Disk } from '../../disk/disk.js'
import { closeQuietly, openIfPresent, readFully } from '../../disk/files.js'
import {
  encodeFileHeader,
  FILE_HEADER_SIZE,
  readFileHeader,
  type FileHeader,
} from './file-header.js'

// The seal and the epoch history are small files that are always replaced as a whole. Each is a
// file header and a body. The last eight of the header's field bytes are the body's length and
// checksum.

const LENGTH_AT = 24
const CHECKSUM_AT = 28
const LONGEST_BODY = 4 * MiB

/** A small file that has passed its checksums. */
export interface SmallFile extends FileHeader {
  readonly body: Buffer
}

/** Returns the bytes of a small file. `fill` may write the first 24 field bytes of its header. */
export function encodeSmallFile(
  magic: string,
  storeId: Buffer,
  body: Buffer,
  fill?: (fields: Buffer) => void,
  format?: number,
): Buffer {
  const fillAll = (fields: Buffer): void => {
    fill?.(fields)
    fields.writeUInt32LE(body.length, LENGTH_AT)
    fields.writeUInt32LE(crc32(body), CHECKSUM_AT)
  }
  return Buffer.concat([encodeFileHeader(magic, storeId, fillAll, format), body])
}

/** Reads a small file. It rejects only for an I/O error, or another format version. */
export async function readSmallFile(
  disk: Disk,
  path: string,
  magic: string,
): Promise<SmallFile | 'missing' | 'damaged'> {
  const file = await openIfPresent(disk, path, 'read')
  if (file === undefined) return 'missing'
  try {
    const header = await readFileHeader(file, path, magic)
    const length = header?.fields.readUInt32LE(LENGTH_AT) ?? 0
    if (header === undefined || length > LONGEST_BODY) return 'damaged'
    const body = Buffer.alloc(length)
    const isIntact =
      (await readFully(file, body, FILE_HEADER_SIZE)) === length &&
      crc32(body) === header.fields.readUInt32LE(CHECKSUM_AT)
    return isIntact ? { ...header, body } : 'damaged'
  } finally {
    await closeQuietly(file)
  }
}
