// Reads the records of a LevelDB database for `import`.
import { isUtf8 } from 'node:buffer'
import { KiB } from '../../../base/limits.js'
import { InvalidInput } from '../../json/errors.js'
import { toText } from '../../json/heap.js'
import type { BigIntegers } from '../../json/numbers.js'
import { parseJson } from '../../json/parse.js'
import { note } from '../../output.js'
import { badJson, MAX_RECORD_BYTES, placeOfKey, type InputRecord, type Source } from '../records.js'
import { levelFailure, loadLevel } from './load-level.js'
import { WorkingCopy } from './working-copy.js'

/** The flags of `import` that say how LevelDB is read. */
export interface LevelOptions {
  readonly valueEncoding?: 'auto' | 'buffer' | 'json'
  readonly bigIntegers?: BigIntegers
  readonly allowDamage?: boolean
}

const GROUP = { records: 1000, bytes: 256 * KiB }

/** Reads a copy of the database in `directory`, which is made when records are first asked for. */
export async function levelSource(
  directory: string,
  store: string,
  options: LevelOptions,
): Promise<Source> {
  const copy = new WorkingCopy(directory, store, await loadLevel())
  let hasNoted = false
  const onJsonString = (place: string): void => {
    if (hasNoted) return
    hasNoted = true
    note(
      `pactdb: note: The value of ${place} is a JSON string, and is stored without its quotes. ` +
        'That suits open(), but PactLevel would misread it. For PactLevel, import without ' +
        '--value-encoding json.',
    )
  }
  return {
    async *records() {
      const db = await copy.open(options.allowDamage === true)
      const tuning = { highWaterMarkBytes: GROUP.bytes, fillCache: false }
      const iterator = db.iterator<Buffer, Buffer>(tuning)
      for (;;) {
        const entries = await iterator.nextv(GROUP.records).catch((error: unknown) => {
          throw levelFailure(directory, 'read', error)
        })
        if (entries.length === 0) return
        yield entries.map(([key, value]) => toRecord(key, value, options, onJsonString))
      }
    },
    close: () => copy.remove(),
  }
}

function toRecord(
  key: Buffer,
  value: Buffer,
  options: LevelOptions,
  onJsonString: (place: string) => void,
): InputRecord {
  const place = (): string => placeOfKey(key)
  return {
    size: key.length + value.length,
    place,
    end: place,
    read() {
      try {
        const decoded = decode(value, options)
        if (options.valueEncoding === 'json' && typeof decoded === 'string') onJsonString(place())
        return [key, decoded]
      } catch (error) {
        throw error instanceof InvalidInput ? badJson(place(), error) : error
      }
    },
  }
}

function decode(bytes: Buffer, { valueEncoding, bigIntegers }: LevelOptions): unknown {
  // A value that is too long for a string stays bytes, and the store then refuses it by its own
  // limit.
  if (valueEncoding === 'buffer' || bytes.length > MAX_RECORD_BYTES) return bytes
  if (valueEncoding !== 'json') return isUtf8(bytes) ? toText(bytes) : bytes
  if (!isUtf8(bytes)) throw new InvalidInput('The value is not valid UTF-8, so it is not JSON.')
  return parseJson(toText(bytes).replace(/^\ufeff/, ''), bigIntegers)
}
