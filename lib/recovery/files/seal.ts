import { join } from 'node:path'
import type { Shape } from '../../codec/shapes.js'
import type { Disk } from '../../disk/disk.js'
import { closeQuietly, readFullyNow } from '../../disk/files.js'
import { messageOf, quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { FILE_HEADER_SIZE, parseFileHeader, type FileHeader } from './file-header.js'
import { dataPath, SEAL_NAME, type DataName } from './file-names.js'
import { CIPHER_OVERHEAD, Purpose, type FileCipher } from './keyring.js'
import { encodeSmallFile, readSmallFile } from './small-file.js'
import { replaceFile } from './temp-file.js'

const MAGIC = 'pactseal'
const ASSOCIATED_DATA = [Buffer.of(Purpose.spareShapes)]

/**
 * The seal says how much of the newest data file was synced when that file was made, or when the
 * store was last closed. It is a file of its own, so that it also reveals a data file that was cut
 * short, removed, or swapped for an older one. A store opens without it.
 */
export interface Seal extends DataName {
  /** The format of a seal that was read. The repair of a mirror keeps it, and so upgrades nothing. */
  readonly format?: number
  readonly storeId: Buffer
  readonly length: number
  /** True if the seal was written as the store closed. */
  readonly isClosed: boolean
  /**
   * A copy of the shapes, as JSON. Salvage falls back on it, since a lost shape takes many values
   * with it. In an encrypted store it is under the key of the data file that the seal names.
   */
  readonly spareShapes: Buffer
}

/** Encodes shapes for `Seal.spareShapes`. */
export function spareCopyOf(
  syncedShapes: readonly Shape[],
  cipher: FileCipher | undefined,
): Buffer {
  const json = Buffer.from(JSON.stringify(syncedShapes))
  if (cipher === undefined) return json
  const stored = Buffer.allocUnsafe(json.length + CIPHER_OVERHEAD)
  cipher.encrypt(json, ASSOCIATED_DATA, stored, 0)
  return stored
}

/** Decodes the spare shapes. It throws if they are malformed, or not under this cipher. */
export function spareShapesOf({ spareShapes }: Seal, cipher: FileCipher | undefined): Shape[] {
  let json = spareShapes
  if (cipher !== undefined) {
    json = Buffer.alloc(spareShapes.length - CIPHER_OVERHEAD)
    if (!cipher.decrypt(spareShapes, ASSOCIATED_DATA, json, 0))
      throw new Error('the spare shapes are not authentic')
  }
  return [...(JSON.parse(json.toString()) as Shape[])]
}

/** Reads the seal in a directory. */
export async function readSeal(
  disk: Disk,
  directory: string,
): Promise<Seal | 'missing' | 'damaged'> {
  const file = await readSmallFile(disk, join(directory, SEAL_NAME), MAGIC)
  if (typeof file === 'string') return file
  return { ...parseSealHeader(file), spareShapes: file.body }
}

/** Reads a seal synchronously, without its shapes. Returns `undefined` if it is missing or damaged. */
export function readSealNow(disk: Disk, directory: string): Omit<Seal, 'spareShapes'> | undefined {
  if (!disk.listNow(directory).includes(SEAL_NAME)) return undefined
  const path = join(directory, SEAL_NAME)
  const [file, bytes] = [disk.openNow(path), Buffer.alloc(FILE_HEADER_SIZE)]
  try {
    const header = readFullyNow(file, bytes, 0) ? parseFileHeader(bytes, path, MAGIC) : undefined
    return header && parseSealHeader(header)
  } finally {
    void closeQuietly(file)
  }
}

function parseSealHeader({ format, storeId, fields }: FileHeader): Omit<Seal, 'spareShapes'> {
  return {
    format,
    storeId,
    generation: fields.readUIntLE(0, 6),
    length: fields.readUIntLE(6, 6),
    method: fields[12] === 0 ? 'log' : 'shadow',
    isClosed: fields[13] === 1,
  }
}

/** Returns the bytes of the seal's file. */
export function encodeSeal(seal: Seal): Buffer {
  const fill = (fields: Buffer): void => {
    fields.writeUIntLE(seal.generation, 0, 6)
    fields.writeUIntLE(seal.length, 6, 6)
    fields[12] = Number(seal.method === 'shadow')
    fields[13] = Number(seal.isClosed)
  }
  return encodeSmallFile(MAGIC, seal.storeId, seal.spareShapes, fill, seal.format)
}

/**
 * Replaces the seal. A failure is only a warning, since it loses no data and the old seal stays
 * true.
 */
export async function writeSeal(context: RecoveryContext, seal: Seal): Promise<void> {
  const path = join(context.directory, SEAL_NAME)
  const like = dataPath(context.directory, seal.method, seal.generation)
  await replaceFile(context, path, like, encodeSeal(seal)).catch((error: unknown) => {
    const message = `No data is lost, but ${quote(path)} could not be written: ${messageOf(error)}`
    context.warn('PACT_SEAL_FAILED', message, error)
  })
}
