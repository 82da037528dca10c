// `pactdb export`: one pass through a range of a store, written as JSON Lines, as MessagePack or
// as a LevelDB database. The store is streamed, so it need not fit in memory.
import { statSync } from 'node:fs'
import type { RangeOptions } from '../../api/options.js'
import {
  decodeKeyOf,
  encodeRange,
  type Cursor,
  type StoreStream,
  type ValueCodec,
} from '../../engine/index.js'
import { codeOf, messageOf, quote } from '../../errors.js'
import type { CommonFlags } from '../arguments.js'
import { isWithin, stream } from '../engine.js'
import { EXIT, exitCodeOf, Failure } from '../failure.js'
import { interruptibly } from '../interrupt.js'
import { entryToJson } from '../json/tagged.js'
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
import { LevelValues, writeLevel, type ExportEncoding } from './level/write-level.js'
import { MAX_RECORD_BYTES, recordTooLarge } from './records.js'
import { isStream, joinBytes, joinLines, writeFile } from './write-file.js'

/** The flags of `export`, apart from those that choose the range. */
export interface ExportFlags extends CommonFlags {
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
  range: RangeOptions,
  flags: ExportFlags,
): Promise<void> {
  const path = out === undefined || isStdout(out) ? undefined : out
  checkFlags(flags, path)
  if (path !== undefined) await checkApart(directory, path)

  const isPipe = path !== undefined && (await isStream(path))
  const { store, codec } = await stream(directory, isPipe ? undefined : path, flags.encryption)
  try {
    noteInDoubt(store.inDoubt.size)
    const scan = new RangeScan(store, codec, range, path !== undefined || !stdoutIsTerminal)
    if (path === undefined) await writeToStdout(scan, flags)
    // A pipe leaves nothing to tidy up after a signal, and a wait for it could not be given up.
    else if (isPipe) await writeToPath(path, scan, flags)
    else await interruptibly((signal) => writeToPath(path, scan, flags, signal))
  } finally {
    await store.close()
  }
}

function checkFlags({ format, level, valueEncoding }: ExportFlags, path: string | undefined): void {
  if (valueEncoding !== undefined && !level) {
    throw new Failure(EXIT.usage, '--value-encoding is only for --level.')
  }
  if (format !== undefined && level)
    throw new Failure(EXIT.usage, 'Use either --format or --level.')
  if (path !== undefined) return
  if (level) {
    throw new Failure(EXIT.usage, '--level needs a new or empty directory: export DIR OUT --level')
  }
  if (format === 'msgpack' && stdoutIsTerminal) {
    throw new Failure(EXIT.usage, 'MessagePack is not for a terminal. Name a file, or use a pipe.')
  }
}

async function writeToStdout(scan: RangeScan, { format }: ExportFlags): Promise<void> {
  if (format !== 'msgpack') await printLines(scan.map(jsonLine))
  else for (const chunk of await msgpackChunks(scan)) if (!(await printBytes(chunk))) return
}

async function writeToPath(
  path: string,
  scan: RangeScan,
  flags: ExportFlags,
  signal?: AbortSignal,
) {
  const values = new LevelValues(flags.valueEncoding ?? 'auto')
  const toEntry = (key: Uint8Array, value: unknown) => [key, values.encode(key, value)] as const
  try {
    if (flags.level) await writeLevel(path, scan.map(toEntry, signal))
    else if (flags.format === 'msgpack') await writeFile(path, await msgpackChunks(scan, signal))
    else await writeFile(path, joinLines(scan.map(jsonLine, signal)))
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
  if (values.writtenAsJson > 0) {
    note(
      `pactdb: note: Wrote ${count(values.writtenAsJson, 'value')} as JSON text, since LevelDB keeps ` +
        'only strings and bytes. With --value-encoding json, every value is JSON.',
    )
  }
  const { records } = scan
  await report(flags, { records }, `Exported ${count(records, 'record')} to ${quote(path)}.`)
}

/** Returns a record's line of JSON. The line is never one that is too long to import. */
function jsonLine(key: Uint8Array, value: unknown): string {
  try {
    const line = entryToJson(key, value)
    const isShort = line.length * WIDEST_UNIT <= MAX_RECORD_BYTES
    if (isShort || Buffer.byteLength(line) <= MAX_RECORD_BYTES) return line
  } catch (error) {
    if (!(error instanceof RangeError) && codeOf(error) !== 'ERR_STRING_TOO_LONG') throw error
  }
  throw recordTooLarge(key, 'JSON', 'line')
}

/** Loads msgpackr, and returns the whole export in chunks. */
async function msgpackChunks(scan: RangeScan, signal?: AbortSignal): Promise<Iterable<Buffer>> {
  const { packEndMark, packRecord } = await import('./msgpack/file.js')
  function* items(): Generator<Buffer> {
    yield* scan.map(packRecord, signal)
    yield packEndMark(scan.records)
  }
  return joinBytes(items())
}

/** An export's one pass through a range, which also draws the progress bar. */
class RangeScan {
  /** How many records have been yielded so far. */
  records = 0
  readonly #cursor: Cursor
  readonly #codec: ValueCodec
  readonly #limit: number
  /** An upper bound on the records, which is known only when the range is the whole store. */
  readonly #total: number | undefined
  readonly #showsProgress: boolean

  constructor(store: StoreStream, codec: ValueCodec, range: RangeOptions, showsProgress: boolean) {
    this.#cursor = store.cursor(encodeRange(range), range.reverse ?? false)
    this.#codec = codec
    this.#limit = range.limit ?? Infinity
    this.#total = Object.keys(range).length === 0 ? store.mostObjects : undefined
    this.#showsProgress = showsProgress
  }

  /** Yields each record as `convert` returns it. `convert` gets a value that nothing else holds. */
  *map<T>(convert: (key: Buffer, value: unknown) => T, signal?: AbortSignal): Generator<T> {
    while (this.records < this.#limit) {
      const version = this.#cursor.next()
      if (version === undefined) return
      signal?.throwIfAborted()
      yield convert(decodeKeyOf(version, 'bytes') as Buffer, this.#codec.decode(version))
      if (++this.records % PROGRESS_STEP === 0 && this.#showsProgress) {
        showProgress('export', this.records, this.#total, 'records')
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
