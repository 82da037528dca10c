import { basename, dirname, join } from 'node:path'
import { allEnded, ignore } from '../base/promises.js'
import type { Disk, DiskFile } from './disk.js'
import type { Environment } from './environment.js'
import { closeQuietly, couldNotOpen, renamePatiently } from './files.js'
import { MirroredFile } from './mirrored-file.js'

export interface Mirroring {
  /** The directory that callers name, and the one that follows it. */
  readonly directories: readonly [string, string]
  /** A reader changes nothing, and turns to the second directory only for what fails a check. */
  readonly isReader: boolean
  readonly onDamage: (path: string, position: number) => void
}

/**
 * Stable storage: whatever is done in one directory is done in the other. The two must be alike to
 * begin with. A crash can leave a step done in only one.
 */
export function mirroredDisk(environment: Environment, mirroring: Mirroring): Disk {
  const { disk } = environment
  const { directories, isReader, onDamage } = mirroring
  const [first, second] = directories
  const twin = (path: string): string =>
    dirname(path) === first ? join(second, basename(path)) : path
  const pair = (path: string, copies: [DiskFile, DiskFile]): DiskFile =>
    new MirroredFile(copies, twin, isReader, (copy, at) =>
      onDamage(copy === 0 ? path : twin(path), at),
    )

  return {
    async open(path, mode, like) {
      const file = await disk.open(path, mode, like)
      try {
        return pair(path, [file, await disk.open(twin(path), mode, like && twin(like))])
      } catch (error) {
        if (isReader) return file
        await closeQuietly(file)
        throw error
      }
    },
    async list() {
      if (isReader) return disk.list(first)
      return [...new Set((await allEnded([disk.list(first), disk.list(second)])).flat())]
    },
    // Each is patient by itself, for a second try of both would fail on the one that is done.
    rename: (from, to) =>
      allEnded([
        renamePatiently(environment, from, to),
        renamePatiently(environment, twin(from), twin(to)),
      ]).then(ignore),
    remove: (path) => allEnded([disk.remove(path), disk.remove(twin(path))]).then(ignore),
    async syncDirectory(_, onUnsupported) {
      const syncs = directories.map((directory) => disk.syncDirectory(directory, onUnsupported))
      // A sync that failed must not be hidden by one that never began, which may be tried again.
      for (const result of await Promise.allSettled(syncs)) {
        if (result.status === 'rejected' && !couldNotOpen(result.reason)) throw result.reason
      }
      await Promise.all(syncs)
    },
    makeDirectory: (directory) => disk.makeDirectory(directory),
    lock: (directory) => disk.lock(directory),
  }
}
