// `pactdb export`: one pass through a store, a range of it or a collection, written as JSON Lines,
// as MessagePack or as a LevelDB database. The store is streamed, so it need not fit in memory.
import { statSync } from 'node:fs'
import type { RangeOptions } from '../../api/options.js'
import {
  decodeKeyOf,
  DEFINITION_KEYS,
  encodeRange,
  type StoreStream,
  type ValueCodec,
} from '../../engine/index.js'
import { codeOf, messageOf, quote } from '../../errors.js'
import type { CommonFlags } from '../arguments.js'
import { isWithin, stream } from '../engine.js'
import { EXIT, exitCodeOf, Failure } from '../failure.js'
import { interruptibly } from '../interrupt.js'
import { entryToJson, toTaggedJson } from '../json/tagged.js'
import { rangeOf, type RangeFlags } from '../keys.js'
import {
  count,
  note,
  printBytes,
  printLines,
  report,
  showProgress,
  stdoutIsTerminal,
} from '../output.js'
import { statDescriptor } from '../stdin.js'
import { CSV_NAME } from './find-source.js'
import { LevelValues, writeLevel, type ExportEncoding } from './level/write-level.js'
import { MAX_RECORD_BYTES, recordTooLarge, type ExportItem } from './records.js'
import { isStream, joinBytes, joinLines, writeFile } from './write-file.js'

/** The flags of `export`. */
export interface ExportFlags extends CommonFlags, RangeFlags {
  format?: 'jsonl' | 'msgpack'
  level?: boolean
  valueEncoding?: ExportEncoding
}

/** The progress bar is updated once in this many records. */
const PROGRESS_STEP = 256
/** The most bytes of UTF-8 for one unit of a string's length. */
const WIDEST_UNIT = 3

/** Exports to the file or directory `out`, or without one to stdout. */
export async function runExport(
  directory: string,
  out: string | undefined,
  flags: ExportFlags,
): Promise<void> {
  const range = flags.collection === undefined ? rangeOf(flags) : {}
  const path = out === undefined || isStdout(out) ? undefined : out
  checkFlags(flags, path)
  if (path !== undefined) await checkApart(directory, path)

  const isPipe = path !== undefined && (await isStream(path))
  const { store, codec } = await stream(directory, isPipe ? undefined : path, flags.encryption)
  try {
    noteInDoubt(store.inDoubt.size)
    const contents = await contentsOf(store, codec, range, flags)
    const scan = new Scan(contents, path !== undefined || !stdoutIsTerminal)
    if (path === undefined) await writeToStdout(scan, flags)
    // A pipe leaves nothing to tidy up after a signal, and a wait for it could not be given up.
    else if (isPipe) await writeToPath(path, scan, flags)
    else await interruptibly((signal) => writeToPath(path, scan, flags, signal))
  } finally {
    await store.close()
  }
}

/** What an export writes. */
interface Contents {
  readonly items: Iterable<ExportItem>
  /** An upper bound on the items, if one is known. */
  readonly total?: number
}

/** Only the export of a whole store has its collections. Any other says that it leaves them out. */
async function contentsOf(
  store: StoreStream,
  codec: ValueCodec,
  range: RangeOptions,
  flags: ExportFlags,
): Promise<Contents> {
  const load = () => import('./collection-export.js')
  if (flags.collection !== undefined) {
    const { oneCollection, sourceOfStream } = await load()
    return { items: oneCollection(sourceOfStream(store, codec), flags.collection, flags) }
  }
  const isWhole = Object.keys(range).length === 0
  const objects = objectsOf(store, codec, range)
  if (store.cursor(DEFINITION_KEYS, false).next() !== undefined) {
    if (isWhole && !flags.level) {
      const { allCollections, sourceOfStream } = await load()
      return { items: concat(objects, allCollections(sourceOfStream(store, codec))) }
    }
    const reason = flags.level
      ? 'LevelDB cannot hold them. JSON Lines and MessagePack can.'
      : 'a range has only keys of the store itself. Pass --collection, or no range.'
    note(`pactdb: note: The store's collections and queues are left out, since ${reason}`)
  }
  return { items: objects, ...(isWhole && { total: store.mostObjects }) }
}

function* objectsOf(
  store: StoreStream,
  codec: ValueCodec,
  range: RangeOptions,
): Generator<ExportItem> {
  const cursor = store.cursor(encodeRange(range), range.reverse ?? false)
  for (let left = range.limit ?? Infinity, version; left > 0 && (version = cursor.next()); left--) {
    yield [decodeKeyOf(version, 'bytes') as Buffer, codec.decode(version)]
  }
}

function* concat<T>(...parts: Iterable<T>[]): Generator<T> {
  for (const part of parts) yield* part
}

function checkFlags(flags: ExportFlags, path: string | undefined): void {
  const { format, level, valueEncoding, collection } = flags
  if (valueEncoding !== undefined && !level) {
    throw new Failure(EXIT.usage, '--value-encoding is only for --level.')
  }
  if (format !== undefined && level)
    throw new Failure(EXIT.usage, 'Use either --format or --level.')
  if (collection !== undefined && format === undefined && !level && CSV_NAME.test(path ?? '')) {
    const message = 'export does not write CSV. Name a .jsonl file, or pass --format jsonl.'
    throw new Failure(EXIT.usage, message)
  }
  if (path !== undefined) return
  if (level) {
    throw new Failure(EXIT.usage, '--level needs a new or empty directory: export DIR OUT --level')
  }
  if (format === 'msgpack' && stdoutIsTerminal) {
    throw new Failure(EXIT.usage, 'MessagePack is not for a terminal. Name a file, or use a pipe.')
  }
}

async function writeToStdout(scan: Scan, flags: ExportFlags): Promise<void> {
  if (flags.format !== 'msgpack') await printLines(scan.map((item) => jsonLine(item, flags)))
  else for (const chunk of await msgpackChunks(scan)) if (!(await printBytes(chunk))) return
}

async function writeToPath(path: string, scan: Scan, flags: ExportFlags, signal?: AbortSignal) {
  const values = new LevelValues(flags.valueEncoding ?? 'auto')
  const toEntry = (item: ExportItem) => {
    if ('collection' in item) throw new Error('An export to LevelDB met a collection')
    return [item[0], values.encode(...item)] as const
  }
  try {
    if (flags.level) await writeLevel(path, scan.map(toEntry, signal))
    else if (flags.format === 'msgpack') await writeFile(path, await msgpackChunks(scan, signal))
    else await writeFile(path, joinLines(scan.map((item) => jsonLine(item, flags), signal)))
  } catch (cause) {
    if (codeOf(cause) === 'EPIPE') return
    const exitCode = exitCodeOf(cause)
    if (exitCode === EXIT.usage || exitCode === EXIT.notAStore) throw cause
    const message = `${quote(path)} was not written: ${messageOf(cause).replace(/\.?$/, '.')}`
    throw new Failure(exitCode, message, { cause })
  }
  if (flags.format === undefined && !flags.level && /\.msgpack$/i.test(path)) {
    note(`pactdb: note: ${quote(path)} holds JSON Lines. For MessagePack, pass --format msgpack.`)
  }
  if (flags.format === undefined && !flags.level && CSV_NAME.test(path)) {
    note(`pactdb: note: ${quote(path)} holds JSON Lines, since export does not write CSV.`)
  }
  if (values.writtenAsJson > 0) {
    note(
      `pactdb: note: Wrote ${count(values.writtenAsJson, 'value')} as JSON text, since LevelDB keeps ` +
        'only strings and bytes. With --value-encoding json, every value is JSON.',
    )
  }
  const { records, collections } = scan
  const defined =
    collections === 0 ? '' : ` and the definitions of ${count(collections, 'collection')}`
  const text = `Exported ${count(records, 'record')}${defined} to ${quote(path)}.`
  await report(flags, { records, ...(collections > 0 && { collections }) }, text)
}

/** Returns a record's line of JSON. The line is never one that is too long to import. */
function jsonLine(item: ExportItem, { collection }: ExportFlags): string {
  try {
    const line = toJson(item, collection !== undefined)
    const isShort = line.length * WIDEST_UNIT <= MAX_RECORD_BYTES
    if (isShort || Buffer.byteLength(line) <= MAX_RECORD_BYTES) return line
  } catch (error) {
    if (!(error instanceof RangeError) && codeOf(error) !== 'ERR_STRING_TOO_LONG') throw error
  }
  throw recordTooLarge(item, 'JSON', 'line')
}

/** The export of one collection has bare records, as other programs take them. */
function toJson(item: ExportItem, isBare: boolean): string {
  if (!('collection' in item)) return entryToJson(...item)
  if (isBare && 'record' in item) return toTaggedJson(item.record)
  return toTaggedJson(isBare && 'job' in item ? item.job : item)
}

/** Loads msgpackr, and returns the whole export in chunks. */
async function msgpackChunks(scan: Scan, signal?: AbortSignal): Promise<Iterable<Buffer>> {
  const { packEndMark, packItem } = await import('./msgpack/file.js')
  function* items(): Generator<Buffer> {
    yield* scan.map(packItem, signal)
    yield packEndMark(scan.records + scan.collections)
  }
  return joinBytes(items())
}

/** An export's one pass through its contents, which also counts them and draws the progress bar. */
class Scan {
  /** How many objects, records and jobs have been yielded so far. */
  records = 0
  /** How many definitions have been yielded so far. */
  collections = 0
  readonly #contents: Contents
  readonly #showsProgress: boolean

  constructor(contents: Contents, showsProgress: boolean) {
    this.#contents = contents
    this.#showsProgress = showsProgress
  }

  /** Yields each item as `convert` returns it. `convert` gets a value that nothing else holds. */
  *map<T>(convert: (item: ExportItem) => T, signal?: AbortSignal): Generator<T> {
    for (const item of this.#contents.items) {
      signal?.throwIfAborted()
      yield convert(item)
      if ('definition' in item) this.collections++
      else if (++this.records % PROGRESS_STEP === 0 && this.#showsProgress) {
        showProgress('export', this.records, this.#contents.total, 'records')
      }
    }
  }
}

function noteInDoubt(transactions: number): void {
  if (transactions === 0) return
  note(`pactdb: note: The writes of ${count(transactions, 'transaction')} in doubt are left out.`)
}

/**
 * True for `-`, and for any other name of stdout, such as /dev/stdout. Replacing that file would
 * undo a shell's `>>`.
 */
function isStdout(out: string): boolean {
  if (out === '-') return true
  try {
    // `statDescriptor` says why a stat of what may be a pipe must use bigints.
    const [named, stdout] = [statSync(out, { bigint: true }), statDescriptor(1)]
    return named.dev === stdout.dev && named.ino === stdout.ino
  } catch {
    return false
  }
}

/** Refuses an output that would lie among the store's own files. */
async function checkApart(directory: string, out: string): Promise<void> {
  if (out === '') throw new Failure(EXIT.usage, 'The name of the output is empty.')
  if (!(await isWithin(out, directory))) return
  const message = `${quote(out)} is within the store's directory. Name a place outside it.`
  throw new Failure(EXIT.usage, message)
}
