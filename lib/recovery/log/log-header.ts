import { VERSION_HEADER } from '../../codec/version.js'
import type { DiskFile } from '../../disk/disk.js'
import { corrupt } from '../../errors.js'
import {
  damagedFileHeader,
  encodeDataFileHeader,
  FILE_HEADER_SIZE,
  parseDataFileHeader,
  readStart,
  type FileIdentity,
} from '../files/file-header.js'
import type { FramedFile } from '../files/frame.js'
import { sizeWithoutPreallocation } from '../files/preallocation.js'

/** A log file is this header, the checkpoint's frames, and then the frames of entries. */
export interface LogHeader extends FileIdentity {
  /** How many objects the checkpoint has. */
  readonly objectCount: number
  /** The offset at which the checkpoint ends and the entries begin. */
  readonly checkpointEnd: number
  /** How long the file was, all of it synced, when it became the store's log. */
  readonly initialLength: number
}

/** Returns the first bytes of a log. */
export function encodeLogHeader(header: LogHeader): Buffer {
  return encodeDataFileHeader('log', header, (fields) => {
    fields.writeUIntLE(header.objectCount, 10, 6)
    fields.writeUIntLE(header.checkpointEnd, 16, 6)
    fields.writeUIntLE(header.initialLength, 22, 6)
  })
}

/** Reads a log's header, and rejects with `PACT_CORRUPT` if it is damaged. */
export async function readLogHeader(file: DiskFile, path: string): Promise<LogHeader> {
  return parseLogHeader(await readStart(file, FILE_HEADER_SIZE), path)
}

/** Like `readLogHeader`, for bytes that have been read. */
export function parseLogHeader(bytes: Buffer, path: string): LogHeader {
  const common = parseDataFileHeader(bytes, path, 'log')
  if (common === undefined) throw damagedFileHeader(path)
  const { fields, ...identity } = common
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

/** What must be known to search the frames of a log that may be damaged, even in its header. */
export interface UncheckedLog extends FramedFile {
  /** The size of the file without its preallocated filler. */
  readonly size: number
  /** How much of the file the header or the seal says was synced. */
  readonly knownSynced: number
}

/**
 * Works out how far to read a log whose `header` may be lost. `sealed` is the length in the seal, or 0.
 */
export async function measureLog(
  source: FramedFile,
  header: LogHeader | undefined,
  sealed: number,
): Promise<UncheckedLog> {
  const { file } = source
  const fileSize = await file.size()
  // With nothing to say how much was synced, no part can be taken for a torn tail.
  const knownSynced = Math.max(header?.initialLength ?? (sealed || fileSize), sealed)
  return { ...source, knownSynced, size: await sizeWithoutPreallocation(file, knownSynced) }
}
