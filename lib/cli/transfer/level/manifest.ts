// A LevelDB manifest is a log of edits, which together say what files the database consists of.
import { ByteReader } from './encoding.js'
import { readLog } from './log-file.js'

/** The tags of an edit's fields, as in LevelDB's db/version_edit.cc. */
const Field = {
  comparator: 1,
  logNumber: 2,
  nextFileNumber: 3,
  lastSequence: 4,
  compactPointer: 5,
  deletedFile: 6,
  newFile: 7,
  previousLogNumber: 9,
} as const

/** The state that a manifest's edits add up to. */
export interface Manifest {
  /** The size of each live table, by its file number. */
  readonly tables: Map<number, number>
  /**
   * The log files from this number on hold the writes that are in no table. The number is 0 if the
   * manifest names no log.
   */
  logNumber: number
  /** One more live log, which only old versions of LevelDB name. */
  previousLogNumber: number
  /** The sequence number of the latest write when the last edit was made. */
  lastSequence: number
  /** The offset of the first edit that cannot be read. The other fields stop short of it. */
  damagedAt: number | undefined
}

/**
 * Applies a manifest's edits in order. A torn last edit is harmless, since LevelDB removes no file
 * until the edit has been synced.
 */
export function readManifest(file: Buffer): Manifest {
  const { records, damagedAt } = readLog(file)
  const manifest: Manifest = {
    tables: new Map(),
    logNumber: 0,
    previousLogNumber: 0,
    lastSequence: 0,
    damagedAt,
  }
  for (const { offset, bytes } of records) {
    try {
      applyEdit(manifest, new ByteReader(bytes))
    } catch (error) {
      if (error instanceof RangeError) return { ...manifest, damagedAt: offset }
      throw error
    }
  }
  return manifest
}

function applyEdit(manifest: Manifest, edit: ByteReader): void {
  const skipString = (): void => void edit.take(edit.varint())
  const skipNumber = (): void => void edit.varint()
  // A table that moves to another level is both deleted and added, so additions are applied last.
  const added = new Map<number, number>()
  while (!edit.isDone) {
    switch (edit.varint()) {
      case Field.comparator:
        skipString()
        break
      case Field.logNumber:
        manifest.logNumber = edit.varint()
        break
      case Field.previousLogNumber:
        manifest.previousLogNumber = edit.varint()
        break
      case Field.nextFileNumber:
        skipNumber()
        break
      case Field.lastSequence:
        manifest.lastSequence = edit.varint()
        break
      case Field.compactPointer:
        skipNumber() // The level
        skipString() // The key
        break
      case Field.deletedFile:
        skipNumber() // The level
        manifest.tables.delete(edit.varint())
        break
      case Field.newFile:
        skipNumber() // The level
        added.set(edit.varint(), edit.varint())
        skipString() // The smallest key
        skipString() // The largest key
        break
      default:
        throw new RangeError('The edit has an unknown field')
    }
  }
  for (const [number, size] of added) manifest.tables.set(number, size)
}
