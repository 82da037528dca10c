// What every format of `import` has in common: a source yields records, and each record knows its
// place in the input, for error messages.
import { MiB } from '../../base/limits.js'
import { describeKey } from '../../engine/index.js'
import { PactError, quote } from '../../errors.js'
import { EXIT, exitCodeOf, Failure } from '../failure.js'
import { InvalidInput, RoundedInteger } from '../json/errors.js'

/** The most bytes in one record, on import and on export. It is just below V8's longest string. */
export const MAX_RECORD_BYTES = 500 * MiB

/** A decoded record, ready to be put. */
export type KeyValue = readonly [key: string | Uint8Array, value: unknown]

/** A column of CSV. */
export interface Column {
  readonly name: string
  /** The names that lead to its field in a record. */
  readonly path: readonly string[]
  /** True if a flag has given its type. */
  readonly isTyped: boolean
}

/** What an export holds of a collection or a queue. The second member is not yet checked. */
export type ExportedPart =
  | { readonly collection: string; readonly definition: unknown }
  | { readonly collection: string; readonly record: unknown }
  | { readonly collection: string; readonly job: unknown }

/** One line or map of an export. */
export type ExportItem = readonly [key: Buffer, value: unknown] | ExportedPart

/** Anything of the input that belongs to a collection or a queue. */
export type CollectionItem =
  | ExportedPart
  | { readonly collection: string; readonly record: unknown; readonly columns: readonly Column[] }
  /** This comes before the input of `import --collection`, with the fields that `--key` names. */
  | { readonly collection: string; readonly keyFields: readonly string[] | undefined }

/** What a record of the input decodes to. */
export type Item = KeyValue | CollectionItem

/** The refusal of input that `--collection` cannot take. */
export const WHOLE_STORE =
  'This is not a record of one collection. To import the export of a whole store, leave --collection out.'

const PARTS = ['definition', 'record', 'job'] as const

/** Recognizes a collection's part by its two members. Returns `undefined` for any other object. */
export function exportedPartOf(object: Record<string, unknown>): ExportedPart | undefined {
  const isPart =
    typeof object.collection === 'string' &&
    Object.keys(object).length === 2 &&
    PARTS.some((name) => name in object)
  return isPart ? (object as ExportedPart) : undefined
}

/** One record of the input. It stays as bytes, off the V8 heap, until it is read. */
export interface InputRecord {
  /** The record's bytes in the input. */
  readonly size: number
  /** Decodes the record. Each call gives a fresh value. */
  read(): Item
  /** Says where the record begins, as in "line 7". */
  place(): string
  /** Says where the record ends, to tell how far an import got. */
  end(): string
}

/** An input of `import`: a file, stdin or a LevelDB database. */
export interface Source {
  /** Yields the records in groups, since awaiting each one would cost more than parsing it. */
  records(): AsyncIterable<Iterable<InputRecord>>
  /** Returns how much of the input has been read, from 0 to 1. Absent if the size is unknown. */
  share?(): number
  close(): Promise<void>
}

/** A fault of the input, at a place such as "line 7". */
export class BadRecord extends Failure {
  constructor(place: string, problem: string) {
    super(EXIT.badInput, `${place}: ${problem}`)
  }
}

/** Adds the place to a parser's error, and for a big integer the flags that would accept it. */
export function badJson(place: string, error: InvalidInput): BadRecord {
  if (!(error instanceof RoundedInteger)) return new BadRecord(place, error.message)
  const keep = 'To keep it, pass --big-integers bigint or --big-integers string.'
  const round = Number.isFinite(error.nearest) ? ' To round it, pass --big-integers number.' : ''
  return new BadRecord(place, `${error.message} ${keep}${round}`)
}

/** The error of an export whose record would be too long to import. */
export function recordTooLarge(item: ExportItem, format: string, unit: string): BadRecord {
  return new BadRecord(
    'collection' in item ? `collection ${quote(item.collection)}` : placeOfKey(item[0]),
    `As ${format}, the value passes the limit of ${MAX_RECORD_BYTES / MiB} MiB for a ${unit}. ` +
      'Copy the store with pactdb backup.',
  )
}

/** Names a record by its key, where there are no lines to name it by. */
export function placeOfKey(key: string | Uint8Array): string {
  return `key ${describeKey(Buffer.from(key).toString('latin1'))}`
}

/**
 * Adds the record's place to a refusal of its key or value. Other errors are returned as
 * they are.
 */
export function withPlaceOf(record: InputRecord, error: unknown): unknown {
  if (error instanceof InvalidInput) return new BadRecord(record.place(), error.message)
  if (!(error instanceof PactError)) return error
  return new Failure(exitCodeOf(error), `${record.place()}: ${error.message}`, { cause: error })
}
