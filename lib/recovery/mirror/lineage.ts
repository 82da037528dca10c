import { join } from 'node:path'
import type { Disk } from '../../disk/disk.js'
import { quote } from '../../errors.js'
import { LINEAGE_NAME } from '../files/file-names.js'
import { replaceFile } from '../files/future-file.js'
import { encodeNote, readNote } from '../files/note.js'
import type { Position, RecoveryContext } from '../recovery-manager.js'

const MAGIC = 'pactline'
const ID_BYTES = 8
const TERM_SIZE = ID_BYTES + 13
const MOST_TERMS = 1024

/** One opening for writing, and where the store stood then. */
interface Term {
  readonly id: string
  readonly start: Position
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

export function comparePositions(a: Position, b: Position): number {
  return a.generation - b.generation || a.end - b.end
}

export function furthest(positions: readonly Position[]): Position {
  return positions.reduce((a, b) => (comparePositions(a, b) < 0 ? b : a))
}

/** Its first term stands for all that was written before it. */
export function newLineage(context: RecoveryContext, storeId: Buffer): Lineage {
  return withNewTerm(context, { storeId, terms: [] }, { generation: 0, end: 0 }, false)
}

/** `undefined` if that was before the first term that is remembered. */
export function writerOf(lineage: Lineage | undefined, position: Position): string | undefined {
  return lineage?.terms.findLast(({ start }) => comparePositions(start, position) < 0)?.id
}

export function isSameLineage(a: Lineage | undefined, b: Lineage | undefined): boolean {
  return a !== undefined && b !== undefined && a.terms.at(-1)?.id === b.terms.at(-1)?.id
}

/** Terms in which nothing was written are forgotten. */
export function withNewTerm(
  context: RecoveryContext,
  lineage: Lineage,
  start: Position,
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
  const note = await readNote(disk, join(directory, LINEAGE_NAME), MAGIC)
  if (typeof note === 'string') return note
  const { storeId, body } = note
  const terms: Term[] = []
  for (let at = ID_BYTES; at + 13 <= body.length; at += TERM_SIZE) {
    const start = { generation: body.readUIntLE(at, 6), end: body.readUIntLE(at + 6, 6) }
    terms.push({ id: body.toString('hex', at - ID_BYTES, at), start, isAlone: body[at + 12] === 1 })
  }
  return { storeId, terms }
}

export function writeLineage(context: RecoveryContext, { storeId, terms }: Lineage): Promise<void> {
  const body = Buffer.alloc(terms.length * TERM_SIZE)
  terms.forEach(({ id, start, isAlone }, i) => {
    body.write(id, i * TERM_SIZE, 'hex')
    body.writeUIntLE(start.generation, i * TERM_SIZE + ID_BYTES, 6)
    body.writeUIntLE(start.end, i * TERM_SIZE + ID_BYTES + 6, 6)
    body[i * TERM_SIZE + ID_BYTES + 12] = Number(isAlone)
  })
  const path = join(context.directory, LINEAGE_NAME)
  return replaceFile(context, path, undefined, encodeNote(MAGIC, storeId, body))
}

/** Like `readLineage`, but it warns of damage. */
export async function checkLineage({ disk, directory, warn }: RecoveryContext) {
  const found = await readLineage(disk, directory)
  if (found === 'damaged') {
    const message =
      `${LINEAGE_NAME} in ${quote(directory)} is damaged. It holds no data, but the mirror may ` +
      'have to be made anew if this copy is written without it.'
    warn('PACT_MIRROR_DAMAGED', message)
  }
  return found
}
