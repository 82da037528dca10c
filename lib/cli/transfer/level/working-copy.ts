// LevelDB has no read-only mode: opening a database rewrites its files. So import opens a copy in a
// temporary directory, and only ever reads the source.
import { existsSync, rmSync } from 'node:fs'
import { mkdir, mkdtemp, open, readdir, stat, statfs, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { ignore } from '../../../base/promises.js'
import { codeOf, messageOf, quote } from '../../../errors.js'
import { EXIT, Failure } from '../../failure.js'
import { warn } from '../../output.js'
import { FileChecker } from './check-files.js'
import { levelFailure, type LevelDb, type MakeLevel } from './load-level.js'

const PREFIX = 'pactdb-import-'

/**
 * A checked, temporary copy of a LevelDB database. It is removed by `remove`, or else when the
 * process exits.
 */
export class WorkingCopy {
  readonly #source: string
  readonly #store: string
  readonly #makeLevel: MakeLevel
  readonly #removal = new AbortController()
  #directory: string | undefined
  #opening: Promise<LevelDb> | undefined

  /** `store` is the directory that is imported into. It need not exist. */
  constructor(source: string, store: string, makeLevel: MakeLevel) {
    this.#source = source
    this.#store = store
    this.#makeLevel = makeLevel
  }

  /** Checks the source, copies it, and opens the copy. */
  open(allowDamage: boolean): Promise<LevelDb> {
    return (this.#opening ??= this.#open(allowDamage).catch((error: unknown) => {
      throw error instanceof Failure ? error : levelFailure(this.#source, 'read', error)
    }))
  }

  /** Closes and deletes the copy. If `open` is still under way, that is stopped first. */
  async remove(): Promise<void> {
    this.#removal.abort()
    await this.#opening?.then((db) => db.close()).catch(ignore)
    this.#removeFiles()
  }

  readonly #removeFiles = (): void => {
    process.off('exit', this.#removeFiles)
    if (this.#directory === undefined) return
    try {
      rmSync(this.#directory, { recursive: true, force: true, maxRetries: 3 })
    } catch (error) {
      warn(`The working copy ${quote(this.#directory)} could not be removed: ${messageOf(error)}.`)
    }
  }

  async #open(allowDamage: boolean): Promise<LevelDb> {
    const directory = await makeTemporaryDirectory(this.#store).catch((error: unknown) => {
      throw copyFailure(tmpdir(), error)
    })
    this.#directory = directory
    // An uncaught exception ends the process without a call of `remove`.
    process.on('exit', this.#removeFiles)

    const checker = new FileChecker(this.#source, allowDamage)
    const lock = await this.#lockSource(join(directory, 'lock'))
    try {
      await this.#whileUnchanged(() => this.#copy(checker, directory))
    } finally {
      await lock?.close()
    }
    checker.warnings.forEach(warn)
    const db = this.#makeLevel(directory, false)
    await db.open()
    return db
  }

  async #copy(checker: FileChecker, directory: string): Promise<void> {
    for await (const [name, bytes] of checker.files()) {
      this.#removal.signal.throwIfAborted()
      await writeFile(join(directory, name), bytes).catch((error: unknown) => {
        throw copyFailure(directory, error)
      })
    }
  }

  /**
   * Takes the source's lock, which Node cannot do by itself, by opening an empty database whose
   * lock file is a link to the source's. Locking a file does not change it. Resolves with
   * `undefined` if there is no lock file, or if it may not be locked, as on a read-only mount.
   */
  async #lockSource(directory: string): Promise<LevelDb | undefined> {
    const lockFile = resolve(this.#source, 'LOCK')
    try {
      await (await open(lockFile, 'r+')).close()
      await mkdir(directory)
      await symlink(lockFile, join(directory, 'LOCK'))
    } catch (error) {
      // On Windows the holder has the file open exclusively.
      if (codeOf(error) === 'EBUSY') throw this.#inUse()
      return undefined
    }
    const db = this.#makeLevel(directory, true)
    await db.open()
    return db
  }

  /**
   * Runs `work`, and throws if the source's files changed meanwhile, which means a writer that the
   * lock did not keep out. Files that stayed the same throughout are the database as of one moment.
   * If they changed, any damage that `work` found may be no damage.
   */
  async #whileUnchanged(work: () => Promise<void>): Promise<void> {
    const before = await describeFiles(this.#source)
    const [outcome] = await Promise.allSettled([work()])
    if ((await describeFiles(this.#source)) !== before) throw this.#inUse()
    if (outcome.status === 'rejected') throw outcome.reason
  }

  #inUse(): Failure {
    return new Failure(
      EXIT.locked,
      `The LevelDB database ${quote(this.#source)} is in use by another program. Stop that ` +
        'program, and try again.',
    )
  }
}

/** Returns text that changes whenever a file of the database is made, written or removed. */
async function describeFiles(directory: string): Promise<string> {
  const names = (await readdir(directory)).filter((name) => /^(\d+\.|MANIFEST-)/.test(name))
  const lines = names.sort().map(async (name) => {
    const stats = await stat(join(directory, name)).catch(() => undefined)
    return [name, stats?.size, stats?.mtimeMs].join(' ')
  })
  return (await Promise.all(lines)).join('\n')
}

/**
 * The system's temporary directory is often small, or held in memory. So the copy goes beside the
 * store if that is another file system with more room, or if the system's cannot be written.
 */
async function makeTemporaryDirectory(store: string): Promise<string> {
  let beside = dirname(resolve(store))
  while (!existsSync(beside) && beside !== dirname(beside)) beside = dirname(beside)
  const places = [tmpdir(), beside]
  if (await hasMoreRoom(beside, tmpdir()).catch(() => false)) places.reverse()
  return mkdtemp(join(places[0], PREFIX)).catch(() => mkdtemp(join(places[1], PREFIX)))
}

async function hasMoreRoom(directory: string, other: string): Promise<boolean> {
  if ((await stat(directory)).dev === (await stat(other)).dev) return false
  return (await freeBytes(directory)) > (await freeBytes(other))
}

async function freeBytes(directory: string): Promise<number> {
  const { bavail, bsize } = await statfs(directory)
  return bavail * bsize
}

function copyFailure(directory: string, cause: unknown): Failure {
  const message =
    `A working copy of the LevelDB database could not be written in ${quote(directory)}: ` +
    `${messageOf(cause)}. Make room, or set TMPDIR to a directory that has room for it.`
  return new Failure(EXIT.io, message, { cause })
}
