import { ignore } from '../../base/promises.js'
import type { Warn } from '../../base/warnings.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, couldNotOpen, renamePatiently, writeFully } from '../../disk/files.js'
import { quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { temporaryPath } from './file-names.js'

/**
 * Whether a recovery could find a discarded file under its name: `'gone'` if surely not,
 * `'try again'` if a later `discard` may make sure, and `'unknowable'` if nothing can.
 */
export type Discarded = 'gone' | 'try again' | 'unknowable'

/** A file in the making. Recovery ignores it until `install` gives it its name. */
export class TempFile {
  readonly file: DiskFile
  /** The one that it is going to have. */
  readonly path: string
  /** Why the last `discard` could not make sure. */
  failure: unknown
  readonly #context: RecoveryContext
  /** A rename that reports failure may have happened all the same. */
  #mayHaveName = false
  /** After a failed sync of the directory, a second one would prove nothing. */
  #hasSyncFailed = false

  private constructor(context: RecoveryContext, file: DiskFile, path: string) {
    this.#context = context
    this.file = file
    this.path = path
  }

  /** It has the owner and the mode of the file `like`, or is as private as that directory. */
  static async create(context: RecoveryContext, path: string, like?: string) {
    const { disk } = context
    try {
      return new TempFile(context, await disk.open(temporaryPath(path), 'create', like), path)
    } catch (error) {
      await disk.remove(temporaryPath(path)).catch(ignore)
      throw error
    }
  }

  /** The file must be durable before it has its name, and the name is before this resolves. */
  async install(): Promise<void> {
    this.#mayHaveName = true
    await renamePatiently(this.#context, temporaryPath(this.path), this.path)
    await this.#syncName()
  }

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

  /** Leaves whatever has the file's name, be it this file or one that it was to replace. */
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

/** After any crash or failure the file is as it was, or wholly new. */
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

/** Each opening of a store has a `warn` of its own, which all of its contexts share. */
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
