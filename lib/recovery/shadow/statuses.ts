import { ALL_KEYS } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import type { Shape, ShapeTable } from '../../codec/shapes.js'
import {
  keyLength,
  keyOf,
  makeDeletion,
  makeVersion,
  VERSION_HEADER,
  versionSize,
  type Version,
} from '../../codec/version.js'
import {
  applyMetadata,
  type Entry,
  type MetadataRecord,
  type PreparedTransaction,
} from '../entry.js'
import { encodeEntries, Status, StoredEntry, type ShapesEntry } from '../files/entry-codec.js'
import { FRAME_HEADER } from '../files/frame.js'
import { MapCursor } from './map-reader.js'
import type { Pointer } from './page.js'
import type { VersionStore } from './version-store.js'

// The status map has an entry for each transaction in doubt, and for each addition to the shapes.
// Their keys are serial numbers, so that they are read back in the order of their writing. After
// them come the metadata, by their ids.

const KEY_DIGITS = 12
const MEMO_PREFIX = 'm'

export interface StatusChanges {
  readonly changes: [Key, Version][]
  /** To be called once they are saved. */
  apply(): void
}

/** What a version store holds beside objects. All of it is kept in memory too. */
export class Statuses {
  readonly inDoubt = new Map<string, PreparedTransaction>()
  readonly metadata = new Map<string, string>()
  savedShapes = 0
  readonly #shapes: ShapeTable
  readonly #keys = new Map<string, Key>()
  #nextSerial = 0

  constructor(shapes: ShapeTable) {
    this.#shapes = shapes
  }

  /** Fills the shape table too. Whatever is malformed throws. */
  load(store: VersionStore, top: Pointer | undefined): void {
    const shapes: Shape[] = []
    const cursor = new MapCursor(store, top, ALL_KEYS, false)
    for (let version = cursor.next(); version !== undefined; version = cursor.next()) {
      const key = keyOf(version.bytes, version.at)
      const status = parseStatus(version)
      if (status.kind === 'metadata') {
        if (key !== MEMO_PREFIX + status.id) throw new Error('a memo is out of its place')
        applyMetadata(this.metadata, status)
        continue
      }
      const serial = parseInt(key, 16)
      if (key !== keyFor(serial)) throw new Error('a status has no serial number')
      this.#nextSerial = serial + 1
      if (status.kind === 'prepare') {
        this.#addPrepared(key, status.prepared)
      } else if (status.first === shapes.length) {
        shapes.push(...status.shapes)
      } else {
        throw new Error('the shapes are out of sequence')
      }
    }
    for (const shape of shapes) this.#shapes.add(shape)
    this.savedShapes = shapes.length
  }

  changesFor(entries: readonly Entry[]): StatusChanges {
    const changes: [Key, Version][] = []
    const added: [Key, PreparedTransaction][] = []
    const decided: string[] = []
    const metadata = new Map<Key, MetadataRecord>()
    const add = (entry: Entry | ShapesEntry): Key => {
      const key = keyFor(this.#nextSerial++)
      changes.push([key, statusVersion(key, entry)])
      return key
    }

    const shapes = this.#shapes.all.slice(this.savedShapes)
    if (shapes.length > 0) add({ kind: 'shapes', first: this.savedShapes, shapes })
    for (const entry of entries) {
      if (entry.kind === 'metadata') metadata.set(MEMO_PREFIX + entry.id, entry)
      if (entry.kind === 'prepare') added.push([add(entry), entry.prepared])
      // Its prepare was saved before it could be decided, so that is never in the same batch.
      const key = entry.kind === 'decide' ? this.#keys.get(entry.prepared.id) : undefined
      if (entry.kind !== 'decide' || key === undefined) continue
      changes.push([key, makeDeletion(key)])
      decided.push(entry.prepared.id)
    }
    for (const [key, memo] of metadata) {
      changes.push([key, memo.text === undefined ? makeDeletion(key) : statusVersion(key, memo)])
    }
    const apply = (): void => {
      for (const memo of metadata.values()) applyMetadata(this.metadata, memo)
      this.savedShapes += shapes.length
      for (const id of decided) for (const map of [this.inDoubt, this.#keys]) map.delete(id)
      for (const [key, prepared] of added) this.#addPrepared(key, prepared)
    }
    return { changes, apply }
  }

  #addPrepared(key: Key, prepared: PreparedTransaction): void {
    this.inDoubt.set(prepared.id, prepared)
    this.#keys.set(prepared.id, key)
  }
}

/** Whatever is malformed throws. */
export function parseStatus({
  bytes,
  at,
}: Version): Extract<Entry, { kind: 'prepare' | 'metadata' }> | ShapesEntry {
  const start = at + VERSION_HEADER + keyLength(bytes, at)
  const entry = new StoredEntry(bytes, start, at + versionSize(bytes, at))
  if (entry.status === Status.prepared) return { kind: 'prepare', prepared: entry.prepared() }
  if (entry.status === Status.memo) return entry.memo()
  if (entry.status === Status.shapes) return entry.shapes()
  throw new Error(`an entry has the unknown status ${entry.status}`)
}

function statusVersion(key: Key, entry: Entry | ShapesEntry): Version {
  const frame = encodeEntries([entry])
  return makeVersion(key, frame, FRAME_HEADER, frame.length - FRAME_HEADER)
}

function keyFor(serial: number): Key {
  return serial.toString(16).padStart(KEY_DIGITS, '0')
}
