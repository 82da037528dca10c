import { KiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { codeOf } from '../errors.js'
import type { Disk, DiskFile } from './disk.js'

const SECTOR = 4 * KiB

/**
 * A read-only view of a disk, on which an unreadable sector (`EIO`) reads as zeros. Salvage,
 * inspection and mirror repair then treat that sector like any other damage, and go on.
 * `onUnreadable` gets each error.
 */
export function forgivingDisk(disk: Disk, onUnreadable: (error: unknown) => void = ignore): Disk {
  return {
    open: async (path, mode) => forgivingFile(await disk.open(path, mode), onUnreadable),
    openNow(path) {
      const file = disk.openNow(path)
      return { ...forgivingFile(file, onUnreadable), sizeNow: () => file.sizeNow() }
    },
    list: (directory) => disk.list(directory),
    listNow: (directory) => disk.listNow(directory),
    makeDirectory: refuseChange,
    rename: refuseChange,
    remove: refuseChange,
    syncDirectory: refuseChange,
    lock: refuseChange,
  }
}

/** Like `forgivingDisk`, for one open file. An unreadable sector is filled with `blankByte`. */
export function forgivingFile(
  file: DiskFile,
  onUnreadable: (error: unknown) => void,
  blankByte = 0,
): DiskFile {
  const blank = (bytes: Buffer, error: unknown): number => {
    if (codeOf(error) !== 'EIO') throw error
    onUnreadable(error)
    return bytes.fill(blankByte).length
  }
  const firstSector = (into: Buffer, position: number): Buffer =>
    into.subarray(0, SECTOR - (position % SECTOR))
  const readSector = async (sector: Buffer, position: number): Promise<number> => {
    try {
      return await file.read(sector, position)
    } catch (error) {
      return blank(sector, error)
    }
  }
  return {
    size: () => file.size(),
    read: (into, position) =>
      file.read(into, position).catch(() => readSector(firstSector(into, position), position)),
    readNow(into, position) {
      try {
        return file.readNow(into, position)
      } catch (error) {
        return blank(into, error)
      }
    },
    close: () => file.close(),
    write: refuseChange,
    truncate: refuseChange,
    sync: refuseChange,
  }
}

/** Stands in for a method that would change a disk or a file that is only for reading. */
export function refuseChange(): Promise<never> {
  return Promise.reject(new Error('this disk is for reading only'))
}
