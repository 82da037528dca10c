// Writes one record together with its index entries, within a step of a transaction.
//
// - The caller passes the layout that the same transaction has read. So a writer keeps every saved
//   index, and a change of the definition waits for that writer.
// - A unique entry's key holds only the values, so the lock on that key makes them unique.
// - An expired record keeps its entries until it is removed. Whoever needs one of its unique values
//   removes it.
// - A write-only index lacks the records that its build has not reached. An entry that a write leaves
//   unchanged is left to the build, and a unique entry is deleted only by the record that it names.
import {
  describeTuple,
  makeDeletion,
  versionSize,
  type Key,
  type Objects,
  type Step,
  type ValueCodec,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { readDefinition } from '../indexing/definition.js'
import { definitionKey } from '../indexing/keys.js'
import { Layout, type IndexEntry } from '../indexing/layout.js'

/** Up to this many entries are locked one by one, as they are read. */
const FEW_ENTRIES = 4

/** Reads a collection's saved definition, and parses it only when its bytes have changed. */
export class SavedLayout {
  readonly #key: Key
  #last: { version: Version; readonly layout: Layout } | undefined

  constructor(name: string) {
    this.#key = definitionKey(name)
  }

  /** The layout in a step or in committed objects, even of a collection that is being dropped. */
  find(source: Pick<Objects, 'get'>): Layout | undefined {
    const version = source.get(this.#key)
    if (version === undefined) return undefined
    if (this.#last !== undefined && isSameVersion(version, this.#last.version)) {
      this.#last.version = version
    } else {
      this.#last = { version, layout: new Layout(readDefinition(version)) }
    }
    return this.#last.layout
  }
}

/** True if two versions have the same key and the same value, byte for byte. */
export function isSameVersion(a: Version, b: Version): boolean {
  if (a.bytes === b.bytes && a.at === b.at) return true
  const [aEnd, bEnd] = [a.at + versionSize(a.bytes, a.at), b.at + versionSize(b.bytes, b.at)]
  return a.bytes.compare(b.bytes, b.at, bEnd, a.at, aEnd) === 0
}

/** A record that has been checked and copied, and is ready to be written. */
export interface Draft {
  readonly key: Key
  readonly version: Version
  /** The record as it was given. */
  readonly value: unknown
  /** The record as it decodes without users' types, from which its entries are made. */
  readonly stored: unknown
}

/** Copies a record. Throws if it has no key or cannot be stored. */
export function draftOf(layout: Layout, codec: ValueCodec, value: unknown): Draft {
  const key = layout.keyOf(value)
  const version = codec.encode(key, value)
  const stored = codec.opaque.decode(version)
  if (layout.keyOf(stored) === key) return { key, version, value, stored }
  throw new PactError(
    'PACT_INVALID_VALUE',
    `The key of a record of ${layout.records.subject} changed while it was read. Do not use a getter for it.`,
  )
}

/** Adds or replaces a record. With `mustBeNew`, a live record with its key is `PACT_CONSTRAINT`. */
export function putRecord(step: Step, layout: Layout, draft: Draft, mustBeNew: boolean): void {
  const { key } = draft
  let added = layout.entriesOf(draft.stored, key)
  const old = readStored(step, key)
  if (old !== undefined) {
    if (mustBeNew && !hasExpired(step, layout, old)) throw keyTaken(layout, key)
    const oldEntries = layout.oldEntriesOf(old, key)
    removeEntries(step, without(oldEntries, added), key)
    added = without(added, oldEntries)
  }
  addEntries(step, layout, added, key)
  step.write(key, draft.version)
}

/** Removes a record, even an expired one. Returns true if it was there and had not expired. */
export function removeRecord(step: Step, layout: Layout, key: Key): boolean {
  const old = readStored(step, key)
  if (old === undefined) return false
  removeEntries(step, layout.oldEntriesOf(old, key), key)
  step.write(key, makeDeletion(key))
  return !hasExpired(step, layout, old)
}

/** Adds entries of a record. A unique value that another live record has is `PACT_CONSTRAINT`. */
export function addEntries(
  step: Step,
  layout: Layout,
  entries: readonly IndexEntry[],
  recordKey: Key,
): void {
  lockUnique(step, entries)
  for (const entry of entries) {
    if (entry.isUnique) freeValue(step, layout, entry, recordKey)
    step.write(entry.key, entry.index.versionOf(entry, recordKey))
  }
}

/** Removes an expired record that has a unique entry's value, and throws for a live one. */
function freeValue(step: Step, layout: Layout, entry: IndexEntry, taker: Key): void {
  const holder = holderOf(step, entry)
  if (holder === undefined || holder === taker) return
  const version = layout.expiry && step.get(holder)
  if (version === undefined || !hasExpired(step, layout, step.codec.opaque.decode(version))) {
    throw valueTaken(layout, entry, taker, holder)
  }
  removeRecord(step, layout, holder)
}

function removeEntries(step: Step, entries: readonly IndexEntry[], recordKey: Key): void {
  lockUnique(step, entries)
  for (const entry of entries) {
    if (entry.isUnique && holderOf(step, entry) !== recordKey) continue
    step.write(entry.key, makeDeletion(entry.key))
  }
}

/** Each of many reads might wait and start the step again, which would take quadratic time. */
function lockUnique(step: Step, entries: readonly IndexEntry[]): void {
  if (entries.length <= FEW_ENTRIES) return
  const unique = entries.filter(({ isUnique }) => isUnique)
  step.lock(unique, 'update')
}

/** The key of the record that has a unique entry's value, if one has. */
function holderOf(step: Step, { index, key }: IndexEntry): Key | undefined {
  const version = step.getForUpdate(key)
  return version && index.recordKeyOf(version)
}

function readStored(step: Step, key: Key): unknown {
  const version = step.getForUpdate(key)
  return version && step.codec.opaque.decode(version)
}

/** True if a record's time has come, by the clock of a step or of another reader. */
export function hasExpired(reader: Pick<Step, 'date'>, layout: Layout, record: unknown): boolean {
  return layout.expiry !== undefined && layout.expiryOf(record) <= reader.date
}

function without(entries: readonly IndexEntry[], others: readonly IndexEntry[]): IndexEntry[] {
  const keys = new Set(others.map(({ key }) => key))
  return entries.filter(({ key }) => !keys.has(key))
}

function keyTaken({ records }: Layout, key: Key): PactError {
  return new PactError(
    'PACT_CONSTRAINT',
    `The collection ${records.subject} already has the record ${describeTuple(records.partsOf(key))}. ` +
      'Use another key, or replace that record with put().',
  )
}

function valueTaken({ records }: Layout, entry: IndexEntry, taker: Key, holder: Key): PactError {
  const { entries } = entry.index
  const [mine, theirs] = [taker, holder].map((key) => describeTuple(records.partsOf(key)))
  const error = new PactError(
    'PACT_CONSTRAINT',
    `The record ${mine} cannot have the value ${describeTuple(entries.partsOf(entry.key))} in ` +
      `${entries.subject}, which is unique: the record ${theirs} has it. Change one of them.`,
  )
  return Object.assign(error, { index: entry.index.definition.name })
}
