import { existsSync, readdirSync, readlinkSync, realpathSync, statSync } from 'node:fs'
import { join } from 'node:path'

const OPEN_FILES = '/proc/self/fd'

export function sizeOf(directory) {
  let total = 0
  for (const name of readdirSync(directory)) {
    const stats = statSync(join(directory, name), { throwIfNoEntry: false })
    // A file that was renamed since the listing would be missed.
    if (stats === undefined) return sizeOf(directory)
    total += bytesOf(stats)
  }
  return total
}

/** Of the directory's files that are deleted but that this process keeps open. Only Linux tells. */
export function sizeOfDeleted(directory) {
  if (!existsSync(OPEN_FILES)) return 0
  const prefix = join(realpathSync(directory), '/')
  const sizes = new Map()
  for (const descriptor of readdirSync(OPEN_FILES)) {
    const link = join(OPEN_FILES, descriptor)
    try {
      const stats = readlinkSync(link).startsWith(prefix) && statSync(link)
      if (stats && stats.nlink === 0) sizes.set(stats.ino, bytesOf(stats))
    } catch (error) {
      // It was closed since the listing.
      if (error.code !== 'ENOENT') throw error
    }
  }
  return [...sizes.values()].reduce((sum, size) => sum + size, 0)
}

/** A file counts for its length or its blocks, whichever is more. */
function bytesOf({ size, blocks }) {
  return Math.max(size, 512 * blocks)
}
