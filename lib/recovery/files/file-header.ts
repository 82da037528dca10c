import { createHash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import type { RecoveryMethod } from '../../api/options.js'
import type { Clock } from '../../base/clock.js'
import type { Disk, DiskFile } from '../../disk/disk.js'
import { readFully, withFile } from '../../disk/files.js'
import { corrupt, PactError, quote } from '../../errors.js'
import { EPOCH_ID_BYTES, firstPosition, type TimedPosition } from '../position.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { dataPath, type DataName } from './file-names.js'
import type { Tip } from './frame.js'

// Each file of a store begins with a header:
//
//     8 bytes magic | u32 format version | 16 bytes store id | 32 bytes of fields | u32 checksum
//
// The magic, the version and the checksum keep their places in every format to come, so that a
// newer file can be told from a damaged one.

/** The format that is written. All earlier ones are read too. */
export const FORMAT_VERSION = 2
/** The size of the header, which is the same for every kind of file. */
export const FILE_HEADER_SIZE = 64
/** The size of the random id that all files of one store share. */
export const STORE_ID_BYTES = 16

const VERSION_AT = 8
const STORE_ID_AT = 12
const FIELDS_AT = STORE_ID_AT + STORE_ID_BYTES
const CHECKSUM_AT = 60

/** A file header that has passed its checksum. */
export interface FileHeader {
  readonly format: number
  readonly storeId: Buffer
  /** The 32 bytes whose meaning depends on the kind of file. */
  readonly fields: Buffer
}

/** Builds a header. `fill` writes the fields, before the checksum is taken. */
export function encodeFileHeader(
  magic: string,
  storeId: Buffer,
  fill: (fields: Buffer) => void,
  format = FORMAT_VERSION,
): Buffer {
  const bytes = Buffer.alloc(FILE_HEADER_SIZE)
  bytes.write(magic, 'latin1')
  bytes.writeUInt32LE(format, VERSION_AT)
  storeId.copy(bytes, STORE_ID_AT)
  fill(bytes.subarray(FIELDS_AT, CHECKSUM_AT))
  bytes.writeUInt32LE(crc32(bytes.subarray(0, CHECKSUM_AT)), CHECKSUM_AT)
  return bytes
}

/**
 * Resolves with `undefined` if the header is damaged, and rejects if it is of an unknown format.
 */
export async function readFileHeader(
  file: DiskFile,
  path: string,
  magic: string,
): Promise<FileHeader | undefined> {
  return parseFileHeader(await readStart(file, FILE_HEADER_SIZE), path, magic)
}

/** Reads the first bytes of a file. If the file is shorter, the rest are zeros. */
export async function readStart(file: DiskFile, length: number): Promise<Buffer> {
  const bytes = Buffer.alloc(length)
  await readFully(file, bytes, 0)
  return bytes
}

/** Like `readFileHeader`, for bytes that have been read. */
export function parseFileHeader(
  bytes: Buffer,
  path: string,
  magic: string,
): FileHeader | undefined {
  const isIntact =
    bytes.toString('latin1', 0, VERSION_AT) === magic &&
    bytes.readUInt32LE(CHECKSUM_AT) === crc32(bytes.subarray(0, CHECKSUM_AT))
  if (!isIntact) return undefined

  const format = bytes.readUInt32LE(VERSION_AT)
  if (format === 0 || format > FORMAT_VERSION) {
    throw new PactError(
      'PACT_FORMAT',
      `${quote(path)} has format version ${format}, and this pactdb reads up to version ` +
        `${FORMAT_VERSION}. Nothing was changed. Upgrade pactdb to open it.`,
    )
  }
  return {
    format,
    storeId: bytes.subarray(STORE_ID_AT, FIELDS_AT),
    fields: bytes.subarray(FIELDS_AT, CHECKSUM_AT),
  }
}

const DATA_MAGIC = { log: 'pact-log', shadow: 'pact-ver' }
/** Where the key check lies among the fields of a data file's header. */
const KEY_CHECK_AT = 28

/**
 * What the header of any data file says. The salt and the generation are its first ten field bytes,
 * and the key check is the last four.
 */
export interface FileIdentity {
  readonly format: number
  readonly storeId: Buffer
  /** A random number for each file, from which the checksums of its frames start. */
  readonly salt: number
  /** Counts the store's data files, and is in the file's name too. */
  readonly generation: number
  /** Names the key of an encrypted file, and is 0 for a plain one. */
  readonly keyCheck: number
}

/** Makes the identity of a new data file, with a fresh salt and the current key. */
export function newIdentity(
  { clock, keyring }: RecoveryContext,
  storeId: Buffer,
  generation: number,
): FileIdentity {
  const salt = clock.randomBytes(4).readUInt32LE()
  return { format: FORMAT_VERSION, storeId, generation, salt, keyCheck: keyring?.keyChecks[0] ?? 0 }
}

/** Builds a data file's header. `fill` may write the field bytes from 10 to 27. */
export function encodeDataFileHeader(
  method: RecoveryMethod,
  { format, storeId, salt, generation, keyCheck }: FileIdentity,
  fill?: (fields: Buffer) => void,
): Buffer {
  const fillAll = (fields: Buffer): void => {
    fields.writeUInt32LE(salt, 0)
    fields.writeUIntLE(generation, 4, 6)
    fields.writeUInt32LE(keyCheck, KEY_CHECK_AT)
    fill?.(fields)
  }
  return encodeFileHeader(DATA_MAGIC[method], storeId, fillAll, format)
}

/**
 * Makes up the position of a store of format 1, which records none. The position depends only on
 * where the newest file ends, so every open of the same files finds the same one.
 */
export function positionOfFormat1(clock: Clock, identity: FileIdentity, tip: Tip): TimedPosition {
  const hash = createHash('sha256')
    .update(identity.storeId)
    .update([identity.generation, identity.salt, tip.end, tip.run].join())
  return firstPosition(clock, hash.digest().toString('hex', 0, EPOCH_ID_BYTES))
}

/** Reads a data file's header, and resolves with `undefined` if it is damaged. */
export async function readDataFileHeader(
  file: DiskFile,
  path: string,
  method: RecoveryMethod,
): Promise<(FileHeader & FileIdentity) | undefined> {
  return parseDataFileHeader(await readStart(file, FILE_HEADER_SIZE), path, method)
}

/** Like `readDataFileHeader`, for a file that is not open. */
export function fileHeaderOf(disk: Disk, directory: string, { method, generation }: DataName) {
  const path = dataPath(directory, method, generation)
  return withFile(disk, path, (file) => readDataFileHeader(file, path, method))
}

/** Like `readDataFileHeader`, for bytes that have been read. */
export function parseDataFileHeader(bytes: Buffer, path: string, method: RecoveryMethod) {
  const header = parseFileHeader(bytes, path, DATA_MAGIC[method])
  if (header === undefined) return undefined
  return {
    ...header,
    salt: header.fields.readUInt32LE(0),
    generation: header.fields.readUIntLE(4, 6),
    keyCheck: header.fields.readUInt32LE(KEY_CHECK_AT),
  }
}

/** The error for a file whose header is damaged. */
export function damagedFileHeader(path: string): PactError {
  return corrupt(path, 0, 'its header fails its checksum')
}
