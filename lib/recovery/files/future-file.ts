import { dirname } from 'node:path'
import { ignore } from '../../base/promises.js'
import type { DiskFile } from '../../disk/disk.js'
import type { Environment } from '../../disk/environment.js'
import { closeQuietly, renamePatiently, writeFully } from '../../disk/files.js'
import { temporaryPath } from './file-names.js'

/** A file in the making. Recovery ignores it until `install` gives it its name. */
export class FutureFile {
  readonly file: DiskFile
  /** The one that it is going to have. */
  readonly path: string
  readonly #environment: Environment
  #state: 'temporary' | 'renaming' | 'renamed' = 'temporary'

  private constructor(environment: Environment, file: DiskFile, path: string) {
    this.#environment = environment
    this.file = file
    this.path = path
  }

  /** It is as private as the file or directory `like`. */
  static async create(environment: Environment, path: string, like?: string) {
    const { disk } = environment
    try {
      return new FutureFile(environment, await disk.open(temporaryPath(path), 'create', like), path)
    } catch (error) {
      await disk.remove(temporaryPath(path)).catch(ignore)
      throw error
    }
  }

  /** The file must be durable before it has its name, and the name is before this resolves. */
  async install(): Promise<void> {
    this.#state = 'renaming'
    await renamePatiently(this.#environment, temporaryPath(this.path), this.path)
    this.#state = 'renamed'
    await this.#environment.disk.syncDirectory(dirname(this.path))
  }

  /** Resolves with whether it is certain that no recovery will find the file under its name. */
  async discard(): Promise<boolean> {
    const { disk } = this.#environment
    await this.abandon()
    if (this.#state === 'temporary') return true
    // The directory's sync failed, and a second try would prove nothing.
    if (this.#state === 'renamed') return false
    // A rename that reports failure may have happened all the same.
    try {
      await disk.remove(this.path)
      await disk.syncDirectory(dirname(this.path))
      return true
    } catch {
      return false
    }
  }

  /** Leaves whatever has the file's name, be it this file or one that it was to replace. */
  async abandon(): Promise<void> {
    await closeQuietly(this.file)
    await this.#environment.disk.remove(temporaryPath(this.path)).catch(ignore)
  }
}

/** After any crash or failure the file is as it was, or wholly new. */
export async function replaceFile(
  environment: Environment,
  path: string,
  like: string | undefined,
  content: Buffer | ((file: DiskFile) => Promise<void>),
): Promise<void> {
  const future = await FutureFile.create(environment, path, like)
  try {
    await (Buffer.isBuffer(content) ? writeFully(future.file, content, 0) : content(future.file))
    await future.file.sync()
    await closeQuietly(future.file)
    await future.install()
  } catch (error) {
    await future.abandon()
    throw error
  }
}
