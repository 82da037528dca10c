// Writes a new LevelDB database for `export --level`. The database is built in a subdirectory, and
// its files are then synced and moved up. `CURRENT` moves last, so that a crash never leaves a part
// of a database that LevelDB would open.
import { mkdir, open, readdir, rename, rm, rmdir } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { toExactJson, toLevelValue } from '../../../adapters/level/values.js'
import { MiB } from '../../../base/limits.js'
import { ignore } from '../../../base/promises.js'
import { isClutter, system, syncAncestors } from '../../../engine/index.js'
import { codeOf, quote } from '../../../errors.js'
import { EXIT, Failure } from '../../failure.js'
import { toUntaggedJson } from '../../json/tagged.js'
import { BadRecord, placeOfKey } from '../records.js'
import { levelFailure, loadLevel, type LevelDb } from './load-level.js'

type Entries = Iterable<readonly [key: Uint8Array, value: Uint8Array]>

const BATCH = { records: 1000, bytes: MiB }
/** The database is built in a directory of this name, inside the one that it is meant for. */
const UNFINISHED = 'unfinished'
/** Without this file, a directory is no LevelDB database. */
const CURRENT = 'CURRENT'

/** Makes a database in a new or empty directory. After a failure, what was written is removed. */
export async function writeLevel(directory: string, entries: Entries): Promise<void> {
  const makeLevel = await loadLevel()
  const staging = join(directory, UNFINISHED)
  const isNew = await checkVacant(directory)
  await mkdir(directory, { recursive: true })
  await mkdir(staging)
  const moved: string[] = []
  try {
    await fill(makeLevel(staging, true), entries)
    const names = await readdir(staging)
    for (const name of [...names.filter((name) => name !== CURRENT), CURRENT]) {
      await syncFile(join(staging, name))
      if (name === CURRENT) await system.disk.syncDirectory(directory)
      await rename(join(staging, name), join(directory, name))
      moved.unshift(name)
    }
    await rmdir(staging)
    await syncAncestors(system.disk, resolve(directory, CURRENT))
  } catch (error) {
    for (const name of [...moved, UNFINISHED]) {
      await rm(join(directory, name), { recursive: true }).catch(ignore)
    }
    if (isNew) await rmdir(directory).catch(ignore)
    throw codeOf(error).startsWith('LEVEL_') ? levelFailure(directory, 'written', error) : error
  }
}

/** Refuses a directory that is in use. Resolves with true if the directory is still to be made. */
async function checkVacant(directory: string): Promise<boolean> {
  let problem: string
  try {
    const name = (await readdir(directory)).find((entry) => !isClutter(entry))
    if (name === undefined) return false
    problem = `holds ${quote(name)}`
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return true
    if (codeOf(error) !== 'ENOTDIR') throw error
    problem = 'is a file, or lies within one'
  }
  const message = `${quote(directory)} ${problem}. Name a new or empty directory.`
  throw new Failure(EXIT.notAStore, message)
}

async function fill(db: LevelDb, entries: Entries): Promise<void> {
  try {
    await db.open()
    let batch = db.batch()
    let bytes = 0
    for (const [key, value] of entries) {
      batch.put(key, value)
      bytes += key.length + value.length
      if (batch.length < BATCH.records && bytes < BATCH.bytes) continue
      await batch.write()
      batch = db.batch()
      bytes = 0
    }
    await batch.write()
  } finally {
    await db.close()
  }
}

async function syncFile(path: string): Promise<void> {
  const file = await open(path, 'r+')
  await file.sync().finally(() => file.close())
}

/**
 * With `auto`, strings and bytes are written as they are. With `json`, every value is JSON text.
 */
export type ExportEncoding = 'auto' | 'json'

/** Turns stored values into LevelDB's bytes. */
export class LevelValues {
  /** How many values were written as JSON text although that was not asked for. */
  writtenAsJson = 0
  readonly #encoding: ExportEncoding

  constructor(encoding: ExportEncoding) {
    this.#encoding = encoding
  }

  encode(key: Uint8Array, value: unknown): Uint8Array {
    const isAuto = this.#encoding === 'auto'
    const encoded = isAuto ? toLevelValue(value) : toExactJson(value)
    if (encoded === undefined) {
      throw new BadRecord(
        placeOfKey(key),
        `The value cannot be written exactly as ${isAuto ? 'UTF-8, bytes or JSON' : 'JSON'}. ` +
          'Change it, or export without --level, which keeps every value.',
      )
    }
    if (typeof encoded !== 'string') return encoded
    if (isAuto && typeof value === 'string') return Buffer.from(encoded)
    if (isAuto) this.writtenAsJson++
    // Import would refuse the digits that `JSON.stringify` gives a large integer.
    return Buffer.from(/\d{16}/.test(encoded) ? toUntaggedJson(value) : encoded)
  }
}
