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
import { Bookkeeping, type Entry, type PositionEntry, type ShapesEntry } from '../entry.js'
import {
  decodeEntry,
  encodeEntries,
  preparedOf,
  startOfEntry,
  unknownStatus,
} from '../files/entry-codec.js'
import { FRAME_END, FRAME_HEADER } from '../files/frame.js'
import { MapCursor } from './map-reader.js'
import type { Pointer } from './page.js'
import type { VersionStore } from './version-store.js'

// The status map is the second map of a version store, and holds everything but the objects.
//
// It has one entry for each in-doubt transaction, and one for each addition to the shapes. Their
// keys are serial numbers in hexadecimal, so that they are read back in the order of their writing.
// After them come the entries that replace an earlier one, and so have fixed keys: the metadata
// records, the settings and the timeline. Each value is encoded like an entry of the log.

const KEY_DIGITS = 12

/** The changes that one batch makes to the status map. */
export interface StatusChanges {
  readonly changes: [Key, Version][]
  /** Makes the same changes in memory. The writer calls this once they are saved. */
  apply(): void
}

/** What the status map can hold. A decision only deletes its prepare record there. */
export type StatusEntry = Exclude<Entry, { kind: 'commit' | 'decide' }> | ShapesEntry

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
      const fixedKey = fixedKeyOf(status)
      if (fixedKey !== undefined) {
        if (key !== fixedKey) throw new Error('a status is out of its place')
      } else {
        const serial = parseInt(key, 16)
        if (key !== keyFor(serial)) throw new Error('a status has no serial number')
        this.#nextSerial = serial + 1
      }
      this.#apply(key, status)
    }
  }

  /** Returns the changes to the status map that save these entries, and any new shapes. */
  changesFor(entries: readonly Entry[], position: PositionEntry | undefined): StatusChanges {
    const saved: [Key, Entry | ShapesEntry][] = []
    const replacements = new Map<Key, Entry>()
    const shapes = this.bookkeeping.unsavedShapes()
    if (shapes !== undefined) saved.push([keyFor(this.#nextSerial++), shapes])
    for (const entry of [...this.#timelineBefore(position), ...entries]) {
      const fixedKey = fixedKeyOf(entry)
      if (fixedKey !== undefined) replacements.set(fixedKey, entry)
      if (entry.kind === 'prepare') saved.push([keyFor(this.#nextSerial++), entry])
      // A transaction is decided only after its prepare record is saved, so never in the same batch.
      const key = entry.kind === 'decide' ? this.#keys.get(entry.prepared.id) : undefined
      if (key !== undefined) saved.push([key, entry])
    }
    for (const replacement of replacements) saved.push(replacement)
    return {
      changes: saved.map(([key, entry]) => [key, statusVersion(key, entry)]),
      apply: () => {
        for (const [key, entry] of saved) this.#apply(key, entry)
        if (position !== undefined) this.bookkeeping.apply(position)
      },
    }
  }

  /** A root has only the newest position, so the timeline is saved whenever an epoch ends. */
  #timelineBefore(next: PositionEntry | undefined): Entry[] {
    const { timeline } = this.bookkeeping
    if (next === undefined || next.position.epoch.counter === timeline.position.epoch.counter)
      return []
    return [{ kind: 'timeline', epochEnds: timeline.epochEnds }]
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
  if (entry.kind === 'commit' || entry.kind === 'decide' || entry.kind === 'position')
    throw unknownStatus(bytes, end)
  return entry.kind === 'prepare' ? { kind: 'prepare', prepared: preparedOf(entry) } : entry
}

function statusVersion(key: Key, entry: Entry | ShapesEntry): Version {
  const isErasure = entry.kind === 'metadata' && entry.text === undefined
  if (isErasure || entry.kind === 'decide') return makeDeletion(key)
  const frame = encodeEntries([entry])
  return makeVersion(key, frame, FRAME_HEADER, frame.length - FRAME_HEADER - FRAME_END)
}

/** Returns the key of an entry that replaces an earlier one, or `undefined` for any other entry. */
function fixedKeyOf(entry: Entry | ShapesEntry): Key | undefined {
  if (entry.kind === 'metadata') return `m${entry.id}`
  if (entry.kind === 'settings') return 's'
  return entry.kind === 'timeline' ? 't' : undefined
}

function keyFor(serial: number): Key {
  return serial.toString(16).padStart(KEY_DIGITS, '0')
}
