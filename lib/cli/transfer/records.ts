import { MiB } from '../../base/limits.js'
import { describeKey } from '../../engine/index.js'
import { PactError } from '../../errors.js'
import { EXIT, exitCodeOf, Failure } from '../failure.js'
import { RoundedInteger, type JsonError } from '../json/errors.js'

/** Just below the longest string that V8 can make. Export writes no longer line either. */
export const MAX_RECORD_BYTES = 500 * MiB

export type KeyValue = readonly [key: string | Uint8Array, value: unknown]

/** One record of the input. It stays as bytes, off the V8 heap, until it is read. */
export interface InputRecord {
  readonly size: number
  /** May be called more than once. */
  read(): KeyValue
  /** Where it begins, as in "line 7". */
  place(): string
  /** Where it ends, to say how far an import got. */
  end(): string
}

export interface Source {
  /** In groups, since waiting for each record alone would cost more than parsing it. */
  records(): AsyncIterable<Iterable<InputRecord>>
  /** How much of it has been read, from 0 to 1, if that can be told. */
  share?(): number
  close(): Promise<void>
}

/** A fault of the input, at a place such as "line 7". */
export class BadRecord extends Failure {
  constructor(place: string, problem: string) {
    super(EXIT.badInput, `${place}: ${problem}`)
  }
}

export function badJson(place: string, error: JsonError): BadRecord {
  if (!(error instanceof RoundedInteger)) return new BadRecord(place, error.message)
  const keep = 'To keep it, pass --big-integers bigint or --big-integers string.'
  const round = Number.isFinite(error.nearest) ? ' To round it, pass --big-integers number.' : ''
  return new BadRecord(place, `${error.message} ${keep}${round}`)
}

/** The error of an export whose record would be too long to import. */
export function recordTooLarge(key: Uint8Array, format: string, unit: string): BadRecord {
  return new BadRecord(
    placeOfKey(key),
    `As ${format}, the value passes the limit of ${MAX_RECORD_BYTES / MiB} MiB for a ${unit}. ` +
      'Copy the store with pactdb backup.',
  )
}

export function placeOfKey(key: string | Uint8Array): string {
  return `key ${describeKey(Buffer.from(key).toString('latin1'))}`
}

/** The engine's refusal of a key or a value does not say where that came from. */
export function blameRecord(record: InputRecord, error: unknown): unknown {
  if (!(error instanceof PactError)) return error
  return new Failure(exitCodeOf(error), `${record.place()}: ${error.message}`, { cause: error })
}
