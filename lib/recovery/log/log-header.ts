import { VERSION_HEADER } from '../../codec/version.js'
import type { DiskFile } from '../../disk/disk.js'
import { corrupt } from '../../errors.js'
import {
  damagedFileHeader,
  encodeDataFileHeader,
  FILE_HEADER_SIZE,
  parseDataFileHeader,
  readStart,
  type Identity,
} from '../files/file-header.js'

/** A log file is this header, the checkpoint's frames, and then the frames of entries. */
export interface LogHeader extends Identity {
  readonly objectCount: number
  readonly checkpointEnd: number
  /** How long the file was, all of it synced, when it became the store's log. */
  readonly initialLength: number
}

export function encodeLogHeader(header: LogHeader): Buffer {
  return encodeDataFileHeader('log', header, (fields) => {
    fields.writeUIntLE(header.objectCount, 10, 6)
    fields.writeUIntLE(header.checkpointEnd, 16, 6)
    fields.writeUIntLE(header.initialLength, 22, 6)
  })
}

export async function readLogHeader(file: DiskFile, path: string): Promise<LogHeader> {
  return parseLogHeader(await readStart(file, FILE_HEADER_SIZE), path)
}

export function parseLogHeader(bytes: Buffer, path: string): LogHeader {
  const stamp = parseDataFileHeader(bytes, path, 'log')
  if (stamp === undefined) throw damagedFileHeader(path)
  const { fields, ...identity } = stamp
  const header = {
    ...identity,
    objectCount: fields.readUIntLE(10, 6),
    checkpointEnd: fields.readUIntLE(16, 6),
    initialLength: fields.readUIntLE(22, 6),
  }
  const leastEnd = FILE_HEADER_SIZE + header.objectCount * VERSION_HEADER
  if (leastEnd <= header.checkpointEnd && header.checkpointEnd <= header.initialLength)
    return header
  throw corrupt(path, 0, 'its header contradicts itself')
}
