// A data file of NeDB is a log. Each change appends the whole document, each removal appends a
// tombstone with "$$deleted", and other lines record indexes. The last line for an id decides.
import { isRecord } from '../../../base/plain-objects.js'
import { encodeKey, type Key } from '../../../engine/index.js'
import { InvalidInput } from '../../json/errors.js'
import { HeapWatch } from '../../json/heap.js'
import { MAX_COLLECTION_SIZE } from '../../json/limits.js'
import type { JsonObject } from '../../json/parse.js'
import { withPlaceOf, type InputRecord } from '../records.js'
import { documentKey, ID_FIELD } from './document-key.js'

const INDEX_MARKS = ['$$indexCreated', '$$indexRemoved']
const GROUP_SIZE = 1000

/** A line of the file, which may be a document, a tombstone or an index. */
export interface NedbLine extends InputRecord {
  /** Hands the line's object to `interpret`, and adds the line's place to any `InvalidInput`. */
  parse<T>(interpret: (object: JsonObject) => T): T
}

/**
 * Refuses NeDB's tombstones and indexes in input that is read without `--format nedb`. Such an
 * import would bring deleted documents back.
 */
export function refuseNedbMarks(document: JsonObject): void {
  const mark = isTombstone(document) ? '$$deleted' : indexMarkOf(document)
  if (mark === undefined) return
  throw new InvalidInput(`"${mark}" marks a line of NeDB that is no document. Pass --format nedb.`)
}

/**
 * Reads the whole file before it yields the lines that count, as NeDB itself does. So a deleted
 * document never reaches the store, and a tombstone never removes what the store held before.
 */
export async function* liveDocuments(
  groups: AsyncIterable<Iterable<NedbLine>>,
): AsyncGenerator<InputRecord[]> {
  // A deleted id keeps its entry, since a Map is slow if one key is often removed and added again.
  const latest = new Map<Key, { line: InputRecord; position: number } | undefined>()
  const heap = new HeapWatch()
  let position = 0
  const apply = (line: NedbLine, object: JsonObject): void => {
    if (indexMarkOf(object) !== undefined) return
    // The id is copied, since a slice of the line's text would keep all of that text on the heap.
    const id = Buffer.from(encodeKey(documentKey(object, ID_FIELD)), 'latin1').toString('latin1')
    if (latest.size === MAX_COLLECTION_SIZE && !latest.has(id)) {
      const limit = MAX_COLLECTION_SIZE.toLocaleString('en-US')
      throw new InvalidInput(`The file passes the limit of ${limit} ids.`)
    }
    heap.count()
    latest.set(id, isTombstone(object) ? undefined : { line, position: position++ })
  }
  for await (const lines of groups) {
    for (const line of lines) {
      try {
        line.parse((object) => apply(line, object))
      } catch (error) {
        throw withPlaceOf(line, error)
      }
    }
  }
  // The documents keep the order of the file, so that an import that stops can name the line it
  // reached.
  const live = [...latest.values()].filter((entry) => entry !== undefined)
  live.sort((a, b) => a.position - b.position)
  latest.clear()
  for (let start = 0; start < live.length; start += GROUP_SIZE) {
    yield live.slice(start, start + GROUP_SIZE).map(({ line }) => line)
  }
}

/** Turns each `{"$$date":ms}` into a `Date`, in place. NeDB allows no such field of a user's. */
export function reviveDates(json: unknown): unknown {
  if (typeof json !== 'object' || json === null) return json
  if (isRecord(json) && typeof json.$$date === 'number' && Object.keys(json).length === 1) {
    return new Date(json.$$date)
  }
  if (Array.isArray(json)) json.forEach((element, i) => (json[i] = reviveDates(element)))
  else
    for (const [name, member] of Object.entries(json)) Reflect.set(json, name, reviveDates(member))
  return json
}

function isTombstone(object: JsonObject): boolean {
  return object.$$deleted === true
}

function indexMarkOf(object: JsonObject): string | undefined {
  return INDEX_MARKS.find((name) => Object.hasOwn(object, name))
}
