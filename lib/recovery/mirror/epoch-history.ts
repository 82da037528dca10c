import { join } from 'node:path'
import type { Disk } from '../../disk/disk.js'
import { quote } from '../../errors.js'
import { LINEAGE_NAME } from '../files/file-names.js'
import { encodeSmallFile, readSmallFile } from '../files/small-file.js'
import { replaceFile } from '../files/temp-file.js'
import type { FilePosition, RecoveryContext } from '../recovery-manager.js'

const MAGIC = 'pactline'
const ID_BYTES = 8
/** Where the fields of a term are, after its id. */
const AT = { generation: ID_BYTES, end: ID_BYTES + 6, isAlone: ID_BYTES + 12 }
const TERM_SIZE = AT.isAlone + 1
const MOST_TERMS = 1024

/** One opening for writing, and where the store stood then. */
interface Term {
  readonly id: string
  readonly start: FilePosition
  /** Whether it was without the mirror. */
  readonly isAlone: boolean
}

/**
 * Who has written a store since it first had a mirror. Two copies that agree on who wrote up to
 * some position agree on all before it, as two of Raft's logs do. That tells a copy that is only
 * behind from one that went its own way, even when the files that they once shared are gone.
 */
export interface Lineage {
  readonly storeId: Buffer
  readonly terms: readonly Term[]
}

export function comparePositions(a: FilePosition, b: FilePosition): number {
  return a.generation - b.generation || a.end - b.end
}

export function furthest(positions: readonly FilePosition[]): FilePosition {
  return positions.reduce((a, b) => (comparePositions(a, b) < 0 ? b : a))
}

/** Its first term stands for all that was written before it. */
export function newLineage(context: RecoveryContext, storeId: Buffer): Lineage {
  return withNewTerm(context, { storeId, terms: [] }, { generation: 0, end: 0 }, false)
}

/** `undefined` if that was before the first term that is remembered. */
export function writerOf(lineage: Lineage | undefined, position: FilePosition): string | undefined {
  return lineage?.terms.findLast(({ start }) => comparePositions(start, position) < 0)?.id
}

export function isSameLineage(a: Lineage | undefined, b: Lineage | undefined): boolean {
  return a !== undefined && b !== undefined && a.terms.at(-1)?.id === b.terms.at(-1)?.id
}

/** Terms in which nothing was written are forgotten. */
export function withNewTerm(
  context: RecoveryContext,
  lineage: Lineage,
  start: FilePosition,
  isAlone: boolean,
): Lineage {
  const earlier = lineage.terms.filter((term) => comparePositions(term.start, start) < 0)
  const id = context.clock.randomBytes(ID_BYTES).toString('hex')
  return { ...lineage, terms: [...earlier, { id, start, isAlone }].slice(-MOST_TERMS) }
}

export async function readLineage(
  disk: Disk,
  directory: string,
): Promise<Lineage | 'missing' | 'damaged'> {
  const note = await readSmallFile(disk, join(directory, LINEAGE_NAME), MAGIC)
  if (typeof note === 'string') return note
  const { storeId, body } = note
  const terms: Term[] = []
  for (let at = 0; at + TERM_SIZE <= body.length; at += TERM_SIZE) {
    terms.push(parseTerm(body.subarray(at, at + TERM_SIZE)))
  }
  return { storeId, terms }
}

/** It gets the owner and the mode of the data file `like`. */
export function writeLineage(
  context: RecoveryContext,
  { storeId, terms }: Lineage,
  like: string,
): Promise<void> {
  const body = Buffer.concat(terms.map(encodeTerm))
  const path = join(context.directory, LINEAGE_NAME)
  return replaceFile(context, path, like, encodeSmallFile(MAGIC, storeId, body))
}

/** Like `readLineage`, but it warns of damage. */
export async function checkEpochHistory({ disk, directory, warn }: RecoveryContext) {
  const found = await readLineage(disk, directory)
  if (found === 'damaged') {
    const message =
      `${LINEAGE_NAME} in ${quote(directory)} is damaged. It holds no data, but the mirror may ` +
      'have to be made anew if this copy is written without it.'
    warn('PACT_MIRROR_DAMAGED', message)
  }
  return found
}

function parseTerm(bytes: Buffer): Term {
  const start = { generation: bytes.readUIntLE(AT.generation, 6), end: bytes.readUIntLE(AT.end, 6) }
  return { id: bytes.toString('hex', 0, ID_BYTES), start, isAlone: bytes[AT.isAlone] === 1 }
}

function encodeTerm({ id, start, isAlone }: Term): Buffer {
  const bytes = Buffer.alloc(TERM_SIZE)
  bytes.write(id, 'hex')
  bytes.writeUIntLE(start.generation, AT.generation, 6)
  bytes.writeUIntLE(start.end, AT.end, 6)
  bytes[AT.isAlone] = Number(isAlone)
  return bytes
}
