import { ALL_KEYS } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import {
  keyLength,
  keyOf,
  makeDeletion,
  makeVersion,
  VERSION_HEADER,
  versionSize,
  type Version,
} from '../../codec/version.js'
import { Bookkeeping, type Entry, type MetadataRecord, type ShapesEntry } from '../entry.js'
import {
  decodeEntry,
  encodeEntries,
  preparedOf,
  startOfEntry,
  unknownStatus,
} from '../files/entry-codec.js'
import { FRAME_HEADER } from '../files/frame.js'
import { MapCursor } from './map-reader.js'
import type { Pointer } from './page.js'
import type { VersionStore } from './version-store.js'

// The status map is the second map of a version store, and holds everything but the objects.
//
// It has one entry for each in-doubt transaction, and one for each addition to the shapes. Their
// keys are serial numbers in hexadecimal, so that they are read back in the order of their writing.
// After them come the metadata records, whose keys are `m` and their ids. Each value is encoded
// like an entry of the log.

const KEY_DIGITS = 12
const METADATA_PREFIX = 'm'

/** The changes that one batch makes to the status map. */
export interface StatusChanges {
  readonly changes: [Key, Version][]
  /** Makes the same changes in memory. The writer calls this once they are saved. */
  apply(): void
}

/** What the status map can hold. A decision only deletes its prepare record there. */
export type StatusEntry = Extract<Entry, { kind: 'prepare' | 'metadata' }> | ShapesEntry

/** The contents of the status map, all of which are kept in memory. */
export class StatusMap {
  readonly bookkeeping = new Bookkeeping()
  /** The key in the status map of each in-doubt transaction, by its id. */
  readonly #keys = new Map<string, Key>()
  #nextSerial = 0

  /** Reads the whole status map, and throws at whatever is malformed. */
  load(store: VersionStore, top: Pointer | undefined): void {
    const cursor = new MapCursor(store, top, ALL_KEYS, false)
    for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
      const key = keyOf(version.bytes, version.at)
      const status = parseStatus(version)
      if (status.kind === 'metadata') {
        if (key !== METADATA_PREFIX + status.id) throw new Error('a memo is out of its place')
      } else {
        const serial = parseInt(key, 16)
        if (key !== keyFor(serial)) throw new Error('a status has no serial number')
        this.#nextSerial = serial + 1
      }
      this.#apply(key, status)
    }
  }

  /** Returns the changes to the status map that save these entries, and any new shapes. */
  changesFor(entries: readonly Entry[]): StatusChanges {
    const saved: [Key, Entry | ShapesEntry][] = []
    const metadata = new Map<Key, MetadataRecord>()
    const shapes = this.bookkeeping.unsavedShapes()
    if (shapes !== undefined) saved.push([keyFor(this.#nextSerial++), shapes])
    for (const entry of entries) {
      if (entry.kind === 'metadata') metadata.set(METADATA_PREFIX + entry.id, entry)
      if (entry.kind === 'prepare') saved.push([keyFor(this.#nextSerial++), entry])
      // A transaction is decided only after its prepare record is saved, so never in the same batch.
      const key = entry.kind === 'decide' ? this.#keys.get(entry.prepared.id) : undefined
      if (key !== undefined) saved.push([key, entry])
    }
    for (const record of metadata) saved.push(record)
    return {
      changes: saved.map(([key, entry]) => [key, statusVersion(key, entry)]),
      apply: () => {
        for (const [key, entry] of saved) this.#apply(key, entry)
      },
    }
  }

  #apply(key: Key, entry: Entry | ShapesEntry): void {
    this.bookkeeping.apply(entry)
    if (entry.kind === 'prepare') this.#keys.set(entry.prepared.id, key)
    if (entry.kind === 'decide') this.#keys.delete(entry.prepared.id)
  }
}

/** Decodes a value of the status map, and throws at whatever is malformed. */
export function parseStatus({ bytes, at }: Version): StatusEntry {
  const end = at + versionSize(bytes, at)
  const start = startOfEntry(bytes, at + VERSION_HEADER + keyLength(bytes, at), end)
  const entry = decodeEntry(bytes, start, end)
  if (entry.kind === 'commit' || entry.kind === 'decide') throw unknownStatus(bytes, end)
  return entry.kind === 'prepare' ? { kind: 'prepare', prepared: preparedOf(entry) } : entry
}

function statusVersion(key: Key, entry: Entry | ShapesEntry): Version {
  const isErasure = entry.kind === 'metadata' && entry.text === undefined
  if (isErasure || entry.kind === 'decide') return makeDeletion(key)
  const frame = encodeEntries([entry])
  return makeVersion(key, frame, FRAME_HEADER, frame.length - FRAME_HEADER)
}

function keyFor(serial: number): Key {
  return serial.toString(16).padStart(KEY_DIGITS, '0')
}
