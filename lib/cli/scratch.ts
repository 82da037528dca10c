import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import { MiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { realPathOf, nodeDisk, type SortSpace } from '../engine/index.js'

const SORT_MEMORY = 32 * MiB

/**
 * Scratch files go into `TMPDIR` if that is set. Otherwise they go beside the command's `output`
 * if they can, because the system's temporary directory is often small, or itself in memory.
 */
export function sortSpaceFor(output: string | undefined): SortSpace {
  return {
    memory: SORT_MEMORY,
    async createFile() {
      if (output === undefined || process.env.TMPDIR) return createIn(tmpdir())
      const beside = dirname(await realPathOf(nodeDisk, resolve(output)))
      return createIn(beside).catch(() => createIn(tmpdir()))
    },
  }
}

/**
 * The file is made in a directory that only this user can enter. It loses its name at once, so that
 * even a kill leaves nothing behind. Windows and NFS keep the name until the file is closed.
 */
async function createIn(parent: string): ReturnType<SortSpace['createFile']> {
  const directory = await mkdtemp(join(parent, 'pactdb-sort-'))
  const remove = () => rm(directory, { recursive: true, force: true }).catch(ignore)
  const path = join(directory, 'runs')
  const file = await nodeDisk.open(path, 'create').finally(remove)
  const close = file.close.bind(file)
  file.close = () => close().finally(remove)
  return { file, path }
}
