import { readdirSync, readlinkSync, realpathSync, statSync } from 'node:fs'

/** The files of `directory` that have lost their names but are open in this process. Linux only. */
export function removedOpenFiles(directory) {
  const prefix = `${realpathSync(directory)}/`
  return readdirSync('/proc/self/fd').flatMap((fd) => {
    try {
      const path = readlinkSync(`/proc/self/fd/${fd}`)
      if (!path.startsWith(prefix) || !path.endsWith(' (deleted)')) return []
      return { path, size: statSync(`/proc/self/fd/${fd}`).size }
    } catch {
      // The descriptor has been closed since the listing.
      return []
    }
  })
}
