// How far a build or a migration has come. This has a key of its own, and is no part of the
// definition, because every writer reads the definition and would conflict with every batch.
import {
  CollectionKind,
  describeKey,
  encodeTuple,
  flatLatin1,
  keyOf,
  latin1Version,
  secondSpaceKey,
  type Key,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'

/** Work that goes through a collection's records in the order of their keys. */
export type Progress =
  | { readonly done: true }
  /** `after` is the whole key of the last record that has been dealt with. */
  | { readonly done: false; readonly after: Key }

const DONE = encodeTuple([true])
const UNDER_WAY = encodeTuple([false])

/** Encodes progress as a tuple: `(true)`, or `(false, collection, key…)`. */
export function progressVersion(key: Key, progress: Progress): Version {
  return latin1Version(key, progress.done ? DONE : UNDER_WAY + progress.after.slice(1))
}

/** Decodes progress, or throws `PACT_CORRUPT`. */
export function readProgress(version: Version): Progress {
  const tuple = flatLatin1(version)
  if (tuple === DONE) return { done: true }
  if (tuple?.startsWith(UNDER_WAY) === true) {
    return { done: false, after: secondSpaceKey(CollectionKind.record, tuple.slice(1)) }
  }
  throw new PactError(
    'PACT_CORRUPT',
    `The ${describeKey(keyOf(version.bytes, version.at))} passed its checksum, but ` +
      'cannot be decoded. Restore the store from a backup, or use salvage().',
  )
}
