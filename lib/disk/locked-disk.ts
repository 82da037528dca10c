import type { DirectoryLock, Disk } from './disk.js'

/**
 * The disk for the holder of a lock. A path may have come to lead into another store, as when the
 * directory was moved away, so the lock is looked at before each change that goes by one.
 */
export function whileLocked(disk: Disk, lock: DirectoryLock): Disk {
  const checked = <T>(change: () => Promise<T>): Promise<T> => {
    const lost = lock.lost(true)
    return lost === undefined ? change() : Promise.reject(lost)
  }
  return {
    open: (...args) => checked(() => disk.open(...args)),
    rename: (from, to) => checked(() => disk.rename(from, to)),
    remove: (path) => checked(() => disk.remove(path)),
    list: (directory) => disk.list(directory),
    makeDirectory: (...args) => disk.makeDirectory(...args),
    syncDirectory: (...args) => disk.syncDirectory(...args),
    lock: (directory) => disk.lock(directory),
  }
}
