import { crc32 } from 'node:zlib'
import type { RecoveryMethod } from '../../api/options.js'
import type { Clock } from '../../base/clock.js'
import type { Disk, DiskFile } from '../../disk/disk.js'
import { readFully, withFile } from '../../disk/files.js'
import { corrupt, PactError, quote } from '../../errors.js'
import { dataPath, type DataName } from './file-names.js'

// Each file of a store begins with a header:
//
//     8 bytes magic | u32 format version | 16 bytes store id | 32 bytes of its own | u32 checksum
//
// The magic, the version and the checksum keep their places in every format to come, so that a
// newer file can be told from a damaged one.

const FORMAT_VERSION = 1
export const FILE_HEADER_SIZE = 64
export const STORE_ID_BYTES = 16

const VERSION_AT = 8
const STORE_ID_AT = 12
const FIELDS_AT = STORE_ID_AT + STORE_ID_BYTES
const CHECKSUM_AT = 60

export interface FileHeader {
  readonly storeId: Buffer
  readonly fields: Buffer
}

export function encodeFileHeader(
  magic: string,
  storeId: Buffer,
  fill: (fields: Buffer) => void,
): Buffer {
  const bytes = Buffer.alloc(FILE_HEADER_SIZE)
  bytes.write(magic, 'latin1')
  bytes.writeUInt32LE(FORMAT_VERSION, VERSION_AT)
  storeId.copy(bytes, STORE_ID_AT)
  fill(bytes.subarray(FIELDS_AT, CHECKSUM_AT))
  bytes.writeUInt32LE(crc32(bytes.subarray(0, CHECKSUM_AT)), CHECKSUM_AT)
  return bytes
}

/** `undefined` if the header is damaged. */
export async function readFileHeader(
  file: DiskFile,
  path: string,
  magic: string,
): Promise<FileHeader | undefined> {
  return parseFileHeader(await readStart(file, FILE_HEADER_SIZE), path, magic)
}

/** With zeros for what the file lacks. */
export async function readStart(file: DiskFile, length: number): Promise<Buffer> {
  const bytes = Buffer.alloc(length)
  await readFully(file, bytes, 0)
  return bytes
}

function parseFileHeader(bytes: Buffer, path: string, magic: string): FileHeader | undefined {
  const isIntact =
    bytes.toString('latin1', 0, VERSION_AT) === magic &&
    bytes.readUInt32LE(CHECKSUM_AT) === crc32(bytes.subarray(0, CHECKSUM_AT))
  if (!isIntact) return undefined

  const version = bytes.readUInt32LE(VERSION_AT)
  if (version !== FORMAT_VERSION) {
    throw new PactError(
      'PACT_FORMAT',
      `${quote(path)} has format version ${version}, and this pactdb reads version ` +
        `${FORMAT_VERSION}. Nothing was changed. Upgrade pactdb to open it.`,
    )
  }
  return {
    storeId: bytes.subarray(STORE_ID_AT, FIELDS_AT),
    fields: bytes.subarray(FIELDS_AT, CHECKSUM_AT),
  }
}

const DATA_MAGIC = { log: 'pact-log', shadow: 'pact-ver' }

/** What the header of any data file says. It takes the first ten of the header's own bytes. */
export interface Identity {
  readonly storeId: Buffer
  readonly salt: number
  /** Counts the store's data files, and is in the file's name too. */
  readonly generation: number
}

export function newIdentity(clock: Clock, storeId: Buffer, generation: number): Identity {
  return { storeId, generation, salt: clock.randomBytes(4).readUInt32LE() }
}

export function encodeDataFileHeader(
  method: RecoveryMethod,
  { storeId, salt, generation }: Identity,
  fill?: (fields: Buffer) => void,
): Buffer {
  return encodeFileHeader(DATA_MAGIC[method], storeId, (fields) => {
    fields.writeUInt32LE(salt, 0)
    fields.writeUIntLE(generation, 4, 6)
    fill?.(fields)
  })
}

/** `undefined` if the header is damaged. */
export async function readDataFileHeader(
  file: DiskFile,
  path: string,
  method: RecoveryMethod,
): Promise<(FileHeader & Identity) | undefined> {
  return parseDataFileHeader(await readStart(file, FILE_HEADER_SIZE), path, method)
}

/** The same, of a data file that is not open. */
export function fileHeaderOf(disk: Disk, directory: string, { method, generation }: DataName) {
  const path = dataPath(directory, method, generation)
  return withFile(disk, path, (file) => readDataFileHeader(file, path, method))
}

export function parseDataFileHeader(bytes: Buffer, path: string, method: RecoveryMethod) {
  const header = parseFileHeader(bytes, path, DATA_MAGIC[method])
  if (header === undefined) return undefined
  return {
    ...header,
    salt: header.fields.readUInt32LE(0),
    generation: header.fields.readUIntLE(4, 6),
  }
}

export function damagedFileHeader(path: string): PactError {
  return corrupt(path, 0, 'its header fails its checksum')
}
