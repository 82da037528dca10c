// What `get`, `put`, `delete` and `list` do with `--collection`. They load this module only then.
import type { Store } from '../../api/store.js'
import { findMismatch } from '../../collections/key-types.js'
import { draftOf, putRecord, removeRecord } from '../../collections/records.js'
import { describeTuple, type Key } from '../../engine/index.js'
import { quote } from '../../errors.js'
import { accessOf } from '../../store/access.js'
import { EXIT, Failure } from '../failure.js'
import { toTaggedJson } from '../json/tagged.js'
import type { RangeFlags } from '../keys.js'
import { note } from '../output.js'
import { SavedCollection, sourceOf } from './saved-collection.js'

/** Returns a record or a job, or throws if there is none. */
export function getRecord(db: Store, name: string, argument: string): unknown {
  const collection = new SavedCollection(sourceOf(db), name)
  const keys = collection.keysFor(argument)
  const record = collection.get(keys)
  if (record === undefined) throw noSuchRecord(collection, keys[0])
  return record
}

/** Adds or replaces a record, and resolves with its key. */
export async function putInCollection(db: Store, name: string, record: unknown): Promise<unknown> {
  const collection = new SavedCollection(sourceOf(db), name)
  if (collection.definition.isQueue) throw cannotAddJob(name)
  const { records } = collection.layout
  const parts = records.partsOf(collection.layout.keyOf(record))
  const mismatch = parts
    .map((_, place) => findMismatch(accessOf(db).objects(), records, parts, place))
    .find((found) => found !== undefined)
  const key = await accessOf(db).transaction((steps) =>
    steps.write(() => (step) => {
      const layout = collection.binding.layoutIn(step)
      const draft = draftOf(layout, step.codec, record)
      putRecord(step, layout, draft, false)
      return draft.key
    }),
  )
  if (mismatch !== undefined) {
    note(
      `pactdb: note: The key ${describeTuple(parts)} ${mismatch}. If that is a slip, delete the record.`,
    )
  }
  return collection.shownKey(key)
}

/** Removes a record or a job, and resolves with its key. Throws if there is none. */
export async function deleteRecord(db: Store, name: string, argument: string): Promise<unknown> {
  const collection = new SavedCollection(sourceOf(db), name)
  const keys = collection.keysFor(argument)
  await accessOf(db).transaction((steps) =>
    steps.write(() => (step) => {
      const layout = collection.binding.layoutIn(step)
      const removed = keys.map((key) => removeRecord(step, layout, key))
      if (!removed.includes(true)) throw noSuchRecord(collection, keys[0])
    }),
  )
  return collection.shownKey(keys[0])
}

/** Yields a line for each record. A key is always JSON, which shows its type. */
export function* recordLines(
  db: Store,
  name: string,
  flags: RangeFlags & { index?: string; keys?: boolean; json?: boolean },
): Generator<string> {
  const collection = new SavedCollection(sourceOf(db), name)
  for (const record of collection.range(flags)) {
    const key = toTaggedJson(collection.shownKeyOf(record))
    if (flags.keys) yield flags.json ? `{"key":${key}}` : key
    else if (flags.json) yield `{"key":${key},"value":${toTaggedJson(record)}}`
    else yield `${key}\t${toTaggedJson(record)}`
  }
}

/** The error for a record that is put into a queue. */
export function cannotAddJob(queue: string): Failure {
  const message = `${quote(queue)} is a queue. Only its program can add a job, or an import of a whole store's export.`
  return new Failure(EXIT.notAStore, message)
}

function noSuchRecord({ definition, layout: { records } }: SavedCollection, key: Key): Failure {
  const parts = records.partsOf(key)
  const what = definition.isQueue
    ? `job ${describeTuple(parts.slice(0, 1))}`
    : `record ${describeTuple(parts)}`
  return new Failure(EXIT.notFound, `${records.subject} has no ${what}.`)
}
