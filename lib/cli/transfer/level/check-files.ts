// Finds the damage that the `level` package would hide. That package reads tables without their
// checksums, drops the damaged parts of a log, and does not notice that a log is missing.
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { quote } from '../../../errors.js'
import { EXIT, Failure } from '../../failure.js'
import { showProgress } from '../../output.js'
import { readLog } from './log-file.js'
import { readManifest, type Manifest } from './manifest.js'
import { findTableDamage } from './table-file.js'

const DATA_FILE = /^(\d+)\.(log|ldb|sst)$/
/** A record of a log is a batch, which begins with its sequence number and its count of writes. */
const BATCH_HEADER = 12

/** True if a directory with this file is a LevelDB database, or what is left of one. */
export function isLevelFile(name: string): boolean {
  return /^(CURRENT|MANIFEST-\d+|\d+\.ldb)$/.test(name)
}

interface DataFile {
  readonly name: string
  readonly number: number
  readonly isLog: boolean
}

/** Reads the files of one database, and throws at the first damage unless that is allowed. */
export class FileChecker {
  /**
   * What the user should be told once the files are known not to have changed while they were read.
   */
  readonly warnings: string[] = []
  readonly #directory: string
  readonly #allowDamage: boolean
  /** The sequence number that the next batch must have. It is unknown before the first batch. */
  #nextSequence: number | undefined

  constructor(directory: string, allowDamage: boolean) {
    this.#directory = directory
    this.#allowDamage = allowDamage
  }

  /** Yields each file that LevelDB needs, with the very bytes that were checked. */
  async *files(): AsyncGenerator<[name: string, bytes: Buffer]> {
    const names = await readdir(this.#directory)
    const read = (name: string): Promise<Buffer> => {
      if (!names.includes(name)) throw this.#fatal(name, 'is missing')
      return readFile(join(this.#directory, name))
    }

    const current = await read('CURRENT')
    const manifestName = /^(MANIFEST-\d+)\n$/.exec(current.toString('latin1'))?.[1]
    if (manifestName === undefined) throw this.#fatal('CURRENT', 'is damaged: it names no manifest')
    yield ['CURRENT', current]

    const manifestBytes = await read(manifestName)
    const manifest = readManifest(manifestBytes)
    if (manifest.damagedAt !== undefined) this.#damageAt(manifestName, manifest.damagedAt)
    yield [manifestName, manifestBytes]

    const files = dataFilesAmong(names)
    this.#checkNoneMissing(files, manifestName, manifest)
    const lastLog = files.findLast(({ isLog }) => isLog)
    for (const [done, file] of files.entries()) {
      showProgress('copy', done, files.length)
      const bytes = await readFile(join(this.#directory, file.name))
      if (file.isLog) this.#checkLog(file, bytes, manifest, file === lastLog)
      else this.#checkTable(file, bytes, manifest)
      yield [file.name, bytes]
    }
  }

  /**
   * Checks that the files that the manifest lists exist. This also catches a manifest that has lost
   * its last edits, since it lists files that are gone.
   */
  #checkNoneMissing(files: readonly DataFile[], manifestName: string, manifest: Manifest): void {
    const missing = `is missing, though ${manifestName} lists it`
    const tables = new Set(files.filter(({ isLog }) => !isLog).map(({ number }) => number))
    for (const number of manifest.tables.keys()) {
      if (!tables.has(number)) throw this.#fatal(fileName(number, 'ldb'), missing)
    }
    const { logNumber } = manifest
    if (logNumber === 0 || files.some(({ isLog, number }) => isLog && number === logNumber)) return
    this.#damage(fileName(logNumber, 'log'), missing)
  }

  #checkTable({ name, number }: DataFile, bytes: Buffer, manifest: Manifest): void {
    const size = manifest.tables.get(number)
    // A table that the manifest does not list is obsolete, or was left unfinished by a crash.
    if (size === undefined) return
    if (size !== bytes.length) {
      return this.#damage(name, `is damaged: it has ${bytes.length} bytes instead of ${size}`)
    }
    const offset = findTableDamage(bytes)
    if (offset !== undefined) this.#damageAt(name, offset)
  }

  /** Logs must be checked oldest first, since their sequence numbers run on from one to the next. */
  #checkLog({ name, number }: DataFile, bytes: Buffer, manifest: Manifest, isLast: boolean): void {
    if (number < manifest.logNumber && number !== manifest.previousLogNumber) return
    const { records, damagedAt, isTorn } = readLog(bytes)
    for (const { offset, bytes: batch } of records) {
      if (batch.length < BATCH_HEADER) return this.#damageAt(name, offset)
      const sequence = Number(batch.readBigUInt64LE(0))
      if (sequence > (this.#nextSequence ?? manifest.lastSequence + 1)) {
        this.#damage(name, `lacks the writes that should come before offset ${offset}`)
      }
      this.#nextSequence = sequence + batch.readUInt32LE(8)
    }
    if (damagedAt !== undefined) return this.#damageAt(name, damagedAt)
    const path = this.#quoted(name)
    if (isTorn) {
      this.warnings.push(
        `${path} ends in an unfinished write, as after a crash. LevelDB drops that write, and so ` +
          'does this import. If the file was cut short in some other way, more may be missing.',
      )
    } else if (isLast && (this.#nextSequence ?? Infinity) <= manifest.lastSequence) {
      this.warnings.push(`${path} has lost its last writes, as after a power loss.`)
    }
  }

  #damageAt(name: string, offset: number): void {
    this.#damage(name, `is damaged at offset ${offset}`)
  }

  /** Reports damage in spite of which LevelDB may open the database. */
  #damage(name: string, problem: string): void {
    const damage = `${this.#quoted(name)} ${problem}`
    if (!this.#allowDamage) {
      throw new Failure(
        EXIT.damaged,
        `${damage}, so records may be missing or wrong. To take what LevelDB gives all the same, ` +
          'pass --allow-damage.',
      )
    }
    this.warnings.push(`${damage}. Records may be missing, old or wrong.`)
  }

  /** The error for damage that `--allow-damage` cannot get past. */
  #fatal(name: string, problem: string): Failure {
    const message = `${this.#quoted(name)} ${problem}. LevelDB cannot open the database without it.`
    return new Failure(EXIT.damaged, message)
  }

  #quoted(name: string): string {
    return quote(join(this.#directory, name))
  }
}

/** Returns the logs and tables, oldest first. */
function dataFilesAmong(names: readonly string[]): DataFile[] {
  const files = names.flatMap((name) => {
    const match = DATA_FILE.exec(name)
    return match === null ? [] : [{ name, number: Number(match[1]), isLog: match[2] === 'log' }]
  })
  return files.sort((a, b) => a.number - b.number)
}

function fileName(number: number, extension: string): string {
  return `${String(number).padStart(6, '0')}.${extension}`
}
