import type { DirectoryLock, Disk } from './disk.js'

/**
 * Wraps a disk so that each `open`, `rename` and `remove` first checks that the lock is still held.
 * If the directory has been moved away, the same path may lead into another store, whose files must
 * not be touched.
 */
export function whileLocked(disk: Disk, lock: Pick<DirectoryLock, 'lost'>): Disk {
  const checked = <T>(change: () => Promise<T>): Promise<T> => {
    const lost = lock.lost(true)
    return lost === undefined ? change() : Promise.reject(lost)
  }
  return {
    open: (...args) => checked(() => disk.open(...args)),
    rename: (from, to) => checked(() => disk.rename(from, to)),
    remove: (path) => checked(() => disk.remove(path)),
    openNow: (path) => disk.openNow(path),
    list: (directory) => disk.list(directory),
    listNow: (directory) => disk.listNow(directory),
    makeDirectory: (...args) => disk.makeDirectory(...args),
    syncDirectory: (...args) => disk.syncDirectory(...args),
    lock: (directory) => disk.lock(directory),
  }
}
