import { join } from 'node:path'
import type { Disk } from '../../disk/disk.js'
import { quote } from '../../errors.js'
import { EPOCH_HISTORY_NAME } from '../files/file-names.js'
import { encodeSmallFile, readSmallFile } from '../files/small-file.js'
import { replaceFile } from '../files/temp-file.js'
import type { FilePosition, RecoveryContext } from '../recovery-manager.js'

// The record of who has written a store since it first had a mirror, kept in `pact.mirror`.
//
// Each open for writing begins an epoch, with a random id. Two copies that name the same epoch for
// some position agree on everything before that position, as two of Raft's logs do if they have the
// same term at an index. That tells a copy that is only behind from one that has diverged, even
// when the data files that they once shared are gone.

const MAGIC = 'pactline'
/**
 * This file is the same in every format, and is written just before an upgrade. With a newer number
 * it would keep the previous version of pactdb out of a store whose upgrade then fails.
 */
const FORMAT = 1
const ID_BYTES = 8
/** The offsets of an encoded epoch's fields, which follow its id. */
const AT = { generation: ID_BYTES, end: ID_BYTES + 6, isAlone: ID_BYTES + 12 }
const EPOCH_SIZE = AT.isAlone + 1
/** Epochs before the last this many are forgotten. */
const MAX_EPOCHS = 1024

/** The time from one open for writing until the next. */
interface Epoch {
  readonly id: string
  /** Where the store's data ended when the epoch began. */
  readonly start: FilePosition
  /** True if the writer ran without the other copy. */
  readonly isAlone: boolean
}

/** A store's epochs, oldest first. */
export interface EpochHistory {
  readonly storeId: Buffer
  readonly epochs: readonly Epoch[]
}

/** Orders positions from the earliest to the latest. */
export function comparePositions(a: FilePosition, b: FilePosition): number {
  return a.generation - b.generation || a.end - b.end
}

/** The latest of one or more positions. */
export function furthest(positions: readonly FilePosition[]): FilePosition {
  return positions.reduce((a, b) => (comparePositions(a, b) < 0 ? b : a))
}

/**
 * Starts a history. Its first epoch stands for everything that was written before there was one.
 */
export function newEpochHistory(context: RecoveryContext, storeId: Buffer): EpochHistory {
  return withNewEpoch(context, { storeId, epochs: [] }, { generation: 0, end: 0 }, false)
}

/**
 * The id of the epoch that wrote the bytes just before `position`, or `undefined` if the history
 * does not go back that far.
 */
export function epochIdAt(
  history: EpochHistory | undefined,
  position: FilePosition,
): string | undefined {
  return history?.epochs.findLast(({ start }) => comparePositions(start, position) < 0)?.id
}

/** True if both histories exist and end in the same epoch. */
export function isSameHistory(a: EpochHistory | undefined, b: EpochHistory | undefined): boolean {
  return a !== undefined && b !== undefined && a.epochs.at(-1)?.id === b.epochs.at(-1)?.id
}

/**
 * Adds an epoch that begins at `start`. Earlier epochs in which nothing was written are dropped.
 */
export function withNewEpoch(
  context: RecoveryContext,
  history: EpochHistory,
  start: FilePosition,
  isAlone: boolean,
): EpochHistory {
  const earlier = history.epochs.filter((epoch) => comparePositions(epoch.start, start) < 0)
  const id = context.clock.randomBytes(ID_BYTES).toString('hex')
  return { ...history, epochs: [...earlier, { id, start, isAlone }].slice(-MAX_EPOCHS) }
}

/** Reads a directory's history, or says why it cannot. */
export async function readEpochHistory(
  disk: Disk,
  directory: string,
): Promise<EpochHistory | 'missing' | 'damaged'> {
  const found = await readSmallFile(disk, join(directory, EPOCH_HISTORY_NAME), MAGIC)
  if (typeof found === 'string') return found
  const { storeId, body } = found
  const epochs: Epoch[] = []
  for (let at = 0; at + EPOCH_SIZE <= body.length; at += EPOCH_SIZE) {
    epochs.push(parseEpoch(body.subarray(at, at + EPOCH_SIZE)))
  }
  return { storeId, epochs }
}

/**
 * Replaces the directory's history atomically. The file gets the owner and the mode of the data
 * file `like`.
 */
export function writeEpochHistory(
  context: RecoveryContext,
  { storeId, epochs }: EpochHistory,
  like: string,
): Promise<void> {
  const body = Buffer.concat(epochs.map(encodeEpoch))
  const path = join(context.directory, EPOCH_HISTORY_NAME)
  return replaceFile(context, path, like, encodeSmallFile(MAGIC, storeId, body, undefined, FORMAT))
}

/** Like `readEpochHistory`, but it warns of damage. */
export async function checkEpochHistory({ disk, directory, warn }: RecoveryContext) {
  const found = await readEpochHistory(disk, directory)
  if (found === 'damaged') {
    const message =
      `${EPOCH_HISTORY_NAME} in ${quote(directory)} is damaged. It holds no data, but the mirror may ` +
      'have to be made anew if this copy is written without it.'
    warn('PACT_MIRROR_DAMAGED', message)
  }
  return found
}

function parseEpoch(bytes: Buffer): Epoch {
  const start = { generation: bytes.readUIntLE(AT.generation, 6), end: bytes.readUIntLE(AT.end, 6) }
  return { id: bytes.toString('hex', 0, ID_BYTES), start, isAlone: bytes[AT.isAlone] === 1 }
}

function encodeEpoch({ id, start, isAlone }: Epoch): Buffer {
  const bytes = Buffer.alloc(EPOCH_SIZE)
  bytes.write(id, 'hex')
  bytes.writeUIntLE(start.generation, AT.generation, 6)
  bytes.writeUIntLE(start.end, AT.end, 6)
  bytes[AT.isAlone] = Number(isAlone)
  return bytes
}
