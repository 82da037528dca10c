import { VERSION_HEADER } from '../../codec/version.js'
import type { DiskFile } from '../../disk/disk.js'
import { corrupt } from '../../errors.js'
import { encodeStamp, readStamp, STAMP_SIZE } from '../stamp.js'

const MAGIC = 'pact-log'

/** A log file is this header, the checkpoint's frames, and then the frames of entries. */
export interface LogHeader {
  readonly storeId: Buffer
  readonly salt: number
  /** Counts the store's log files, and is in the file's name too. */
  readonly generation: number
  readonly objectCount: number
  readonly checkpointEnd: number
  /** How long the file was, all of it synced, when it became the store's log. */
  readonly initialLength: number
}

export function encodeLogHeader(header: LogHeader): Buffer {
  return encodeStamp(MAGIC, header.storeId, (fields) => {
    fields.writeUInt32LE(header.salt, 0)
    fields.writeUIntLE(header.generation, 4, 6)
    fields.writeUIntLE(header.objectCount, 10, 6)
    fields.writeUIntLE(header.checkpointEnd, 16, 6)
    fields.writeUIntLE(header.initialLength, 22, 6)
  })
}

export async function readLogHeader(file: DiskFile, path: string): Promise<LogHeader> {
  const stamp = await readStamp(file, path, MAGIC)
  if (stamp === undefined) throw corrupt(path, 0, 'its header fails its checksum')
  const { storeId, fields } = stamp
  const header = {
    storeId,
    salt: fields.readUInt32LE(0),
    generation: fields.readUIntLE(4, 6),
    objectCount: fields.readUIntLE(10, 6),
    checkpointEnd: fields.readUIntLE(16, 6),
    initialLength: fields.readUIntLE(22, 6),
  }
  const leastEnd = STAMP_SIZE + header.objectCount * VERSION_HEADER
  if (leastEnd <= header.checkpointEnd && header.checkpointEnd <= header.initialLength)
    return header
  throw corrupt(path, 0, 'its header contradicts itself')
}
