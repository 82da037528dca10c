import { ignore } from '../../base/promises.js'
import type { Warn } from '../../base/warnings.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, couldNotOpen, renamePatiently, writeFully } from '../../disk/files.js'
import { quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { temporaryPath } from './file-names.js'

// Every file of a store is made under a temporary name, synced, renamed, and then its directory is
// synced. So a crash leaves either no file under the real name, or a whole one.

/**
 * Says if a discarded file has lost its name for good, so that no recovery can find it: `'gone'` if
 * it surely has, `'try again'` if a later `discard` may make sure, and `'unknowable'` if nothing
 * can.
 */
export type Discarded = 'gone' | 'try again' | 'unknowable'

/** A file that is being made. Recovery ignores it until `install` gives it its real name. */
export class TempFile {
  readonly file: DiskFile
  /** The path that the file has once it is installed. */
  readonly path: string
  /** The error that kept the last `discard` from removing the file for certain. */
  failure: unknown
  readonly #context: RecoveryContext
  /**
   * True once a rename has been tried, since one that reports failure may have happened all the
   * same.
   */
  #mayHaveName = false
  /** True once a sync of the directory has failed. A second sync would then prove nothing. */
  #hasSyncFailed = false

  private constructor(context: RecoveryContext, file: DiskFile, path: string) {
    this.#context = context
    this.file = file
    this.path = path
  }

  /**
   * Creates the file, with the owner and mode of the file `like`, or as private as the directory
   * `like`.
   */
  static async create(context: RecoveryContext, path: string, like?: string) {
    const { disk } = context
    try {
      return new TempFile(context, await disk.open(temporaryPath(path), 'create', like), path)
    } catch (error) {
      await disk.remove(temporaryPath(path)).catch(ignore)
      throw error
    }
  }

  /** Durably gives the file its real name. The caller must have synced the file. */
  async install(): Promise<void> {
    this.#mayHaveName = true
    await renamePatiently(this.#context, temporaryPath(this.path), this.path)
    await this.#syncName()
  }

  /**
   * Removes the file under both of its names, and says whether that is certain. It never rejects.
   */
  async discard(): Promise<Discarded> {
    await this.abandon()
    if (this.#mayHaveName && !this.#hasSyncFailed) {
      try {
        await this.#context.disk.remove(this.path)
        await this.#syncName()
        this.#mayHaveName = false
      } catch (error) {
        this.failure = error
      }
    }
    if (this.#hasSyncFailed) return 'unknowable'
    return this.#mayHaveName ? 'try again' : 'gone'
  }

  /** Closes the file and removes its temporary name. Whatever has the real name is left alone. */
  async abandon(): Promise<void> {
    await closeQuietly(this.file)
    await this.#context.disk.remove(temporaryPath(this.path)).catch(ignore)
  }

  async #syncName(): Promise<void> {
    try {
      await syncNames(this.#context)
    } catch (error) {
      this.#hasSyncFailed ||= !couldNotOpen(error)
      throw error
    }
  }
}

/** Replaces a file atomically: after any crash or failure it is as it was, or wholly new. */
export async function replaceFile(
  context: RecoveryContext,
  path: string,
  like: string | undefined,
  content: Buffer | ((file: DiskFile) => Promise<void>),
): Promise<void> {
  const temp = await TempFile.create(context, path, like)
  try {
    await (Buffer.isBuffer(content) ? writeFully(temp.file, content, 0) : content(temp.file))
    await temp.file.sync()
    await closeQuietly(temp.file)
    await temp.install()
  } catch (error) {
    await temp.abandon()
    throw error
  }
}

/**
 * The stores that have been warned. Each opening has its own `warn`, which all of its contexts
 * share.
 */
const warned = new WeakSet<Warn>()

/** Syncs the store's directory, and warns once if its file system cannot. */
export function syncNames({ disk, directory, warn }: RecoveryContext): Promise<void> {
  return disk.syncDirectory(directory, () => {
    if (warned.has(warn)) return
    warned.add(warn)
    warn(
      'PACT_WEAK_DURABILITY',
      `The file system of ${quote(directory)}, or of its mirror, cannot sync a directory. Commits ` +
        'outlast a crash of the process, but a power loss soon after the store has made a new file ' +
        'may lose that file and its commits. Keep data that matters on a local file system.',
    )
  })
}
