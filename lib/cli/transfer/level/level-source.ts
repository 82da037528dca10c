import { isUtf8 } from 'node:buffer'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { KiB } from '../../../base/limits.js'
import { quote, codeOf } from '../../../errors.js'
import { EXIT, Failure } from '../../failure.js'
import { JsonError } from '../../json/json-error.js'
import type { BigIntegers } from '../../json/numbers.js'
import { parseJson } from '../../json/parse.js'
import { note, warn } from '../../output.js'
import { showProgress } from '../../progress.js'
import { badJson, MAX_RECORD_BYTES, placeOfKey, type InputRecord, type Source } from '../records.js'
import { checkLog, checkTable } from './check-files.js'
import { levelFailure, loadLevel, type LevelDb } from './load-level.js'

export interface LevelOptions {
  readonly valueEncoding?: 'auto' | 'buffer' | 'json'
  readonly bigIntegers?: BigIntegers
  readonly allowDamage?: boolean
}

const GROUP = { records: 1000, bytes: 256 * KiB }

/**
 * `names` are those of the files in `directory`. Opening the database rewrites them, so that waits
 * until records are asked for.
 */
export async function levelSource(
  directory: string,
  names: readonly string[],
  options: LevelOptions,
): Promise<Source> {
  const makeLevel = await loadLevel()
  const refuse = (error: unknown): never => {
    throw levelFailure(directory, 'read', error)
  }
  let db: LevelDb | undefined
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
      const warnings = await checkFiles(directory, names, options)
      db = makeLevel(directory, false)
      await db.open().catch(refuse)
      // Not before, since the log of a database that is in use may well end in half a write.
      warnings.forEach(warn)
      const tuning = { highWaterMarkBytes: GROUP.bytes, fillCache: false }
      const iterator = db.iterator<Buffer, Buffer>(tuning)
      for (;;) {
        const entries = await iterator.nextv(GROUP.records).catch(refuse)
        if (entries.length === 0) return
        yield entries.map(([key, value]) => toRecord(key, value, options, onJsonString))
      }
    },
    close: async () => db?.close(),
  }
}

/** Must come before the database is opened, which destroys the evidence. Resolves with warnings. */
async function checkFiles(directory: string, names: readonly string[], options: LevelOptions) {
  const files = names.filter((name) => /^\d+\.(log|ldb|sst)$/.test(name))
  const warnings: string[] = []
  for (const [done, name] of files.entries()) {
    showProgress('check', done, files.length)
    const path = join(directory, name)
    const bytes = await readFile(path).catch((error: unknown) => {
      // A program that has the database open may just have removed it.
      if (codeOf(error) === 'ENOENT') return Buffer.alloc(0)
      throw levelFailure(directory, 'read', error)
    })
    const fault = name.endsWith('.log') ? checkLog(bytes) : checkTable(bytes)
    if (fault === undefined) continue
    const damage = `${quote(path)} is damaged at offset ${fault.offset}`
    if (fault.isTornTail) {
      warnings.push(`${quote(path)} ends in an unfinished write, which LevelDB has dropped.`)
    } else if (options.allowDamage) {
      warnings.push(`${damage}. Records may be missing, old or wrong.`)
    } else {
      throw new Failure(
        EXIT.damaged,
        `${damage}, and LevelDB would drop or change records without a word. Nothing was ` +
          'changed. To take what it gives all the same, import a copy with --allow-damage.',
      )
    }
  }
  return warnings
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
        throw error instanceof JsonError ? badJson(place(), error) : error
      }
    },
  }
}

function decode(bytes: Buffer, { valueEncoding, bigIntegers }: LevelOptions): unknown {
  // The store refuses such a value by its limit, where making a string of it would crash.
  if (valueEncoding === 'buffer' || bytes.length > MAX_RECORD_BYTES) return bytes
  if (valueEncoding !== 'json') return isUtf8(bytes) ? bytes.toString() : bytes
  if (!isUtf8(bytes)) throw new JsonError('The value is not valid UTF-8, so it is not JSON.')
  return parseJson(bytes.toString().replace(/^\ufeff/, ''), bigIntegers)
}
