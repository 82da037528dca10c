// The keys that a collection has in the second key space. After its kind, each is a tuple:
//
//     definition   (collection)
//     record       (collection, key…)
//     entry        (collection, index, values…, key…), or without the key if the entry is unique
//     progress     (collection, 'build', index) or (collection, 'migration', name)
//
// They hold names and not numbers, so nothing has to be allocated, and any key can be described
// without the definition.
import {
  CollectionKind,
  decodeTuple,
  encodeTuple,
  endOfPart,
  parseSecondSpaceKey,
  secondSpaceKey,
  tupleRange,
  type Key,
  type KeyRange,
  type Part,
} from '../engine/index.js'

function keyOfKind(kind: number, ...parts: Part[]): Key {
  return secondSpaceKey(kind, encodeTuple(parts))
}

/** The key of a collection's definition. */
export function definitionKey(collection: string): Key {
  return keyOfKind(CollectionKind.definition, collection)
}

/** What the keys of a collection's records begin with. */
export function recordPrefix(collection: string): Key {
  return keyOfKind(CollectionKind.record, collection)
}

/** What the keys of an index's entries begin with. */
export function entryPrefix(collection: string, index: string): Key {
  return keyOfKind(CollectionKind.entry, collection, index)
}

/** The key that says how far the build of an index has come. */
export function buildKey(collection: string, index: string): Key {
  return keyOfKind(CollectionKind.progress, collection, 'build', index)
}

/** The key that says how far a migration has come, or that it is done. */
export function migrationKey(collection: string, migration: string): Key {
  return keyOfKind(CollectionKind.progress, collection, 'migration', migration)
}

/** All keys of one kind whose tuples begin with these names: none, a collection's, or also an index's. */
export function rangeOf(kind: keyof typeof CollectionKind, ...names: string[]): KeyRange {
  return tupleRange(keyOfKind(CollectionKind[kind], ...names), {})
}

/** The name of the collection that a key belongs to, or `undefined` if it names none. */
export function collectionOf(key: Key): string | undefined {
  const kind = parseSecondSpaceKey(key)?.kind ?? 0
  const isOfCollections = kind >= CollectionKind.definition && kind <= CollectionKind.progress
  return isOfCollections ? nameIn(key, 0) : undefined
}

/** The name of the index that an entry or the progress of a build belongs to, or else `undefined`. */
export function indexOf(key: Key): string | undefined {
  const kind = parseSecondSpaceKey(key)?.kind
  if (kind === CollectionKind.entry) return nameIn(key, 1)
  return kind === CollectionKind.progress && nameIn(key, 1) === 'build' ? nameIn(key, 2) : undefined
}

/** The part of a key's tuple at this place, if it is a string. */
function nameIn(key: Key, place: number): string | undefined {
  let [start, end] = [0, 1]
  for (let i = 0; i <= place && end >= 0; i++) [start, end] = [end, endOfPart(key, end)]
  const name = end < 0 ? undefined : decodeTuple(key.slice(start, end))?.[0]
  return typeof name === 'string' ? name : undefined
}
