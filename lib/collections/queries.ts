// Finds records by key or through an index. The same code serves plain reads, snapshots and
// transactions, because all three are read through a synchronous `Source`.
//
// A transaction's source throws when it must wait for a lock, and its body is run again later. So
// whatever walks a range keeps its place in an object, and goes on from there when it is asked again.
import { crc32 } from 'node:zlib'
import { checker, COUNT, ofType, show, UNSHOWN } from '../api/check-options.js'
import { MAX_KEY_BYTES } from '../base/limits.js'
import {
  contains,
  keyOf,
  successor,
  theKey,
  type Cursor,
  type Key,
  type KeyRange,
  type Objects,
  type ValueCodec,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import type { IndexLayout, Layout, Tuples } from '../indexing/layout.js'
import type { Bounds, Page, PageOptions, QueryOptions } from './api.js'
import type { Binding } from './binding.js'
import { deletionOf, type Deletion } from './key-types.js'
import { hasExpired } from './records.js'

/** One state of the store: committed objects, or a step of a transaction. */
export interface Source {
  readonly codec: ValueCodec
  /** The time by which expiry is judged. */
  readonly date: number
  get(key: Key): Version | undefined
  cursor(range: KeyRange, reverse: boolean): Cursor
  /** Lets the event loop turn during a long walk, if the source can wait. */
  pace?(): void
}

/** Encoding a bound checks it. */
const BOUNDS = {
  prefix: UNSHOWN,
  startsWith: UNSHOWN,
  gt: UNSHOWN,
  gte: UNSHOWN,
  lt: UNSHOWN,
  lte: UNSHOWN,
}
const QUERY = { ...BOUNDS, reverse: ofType('boolean'), limit: COUNT }

const checkCountOptions = checker<Bounds>('count', BOUNDS)
const checkDeleteOptions = checker<Bounds>('deleteRange', BOUNDS)
const checkQueryOptions = checker<QueryOptions>('range', QUERY)
const checkPageOptions = checker<PageOptions>('page', {
  ...QUERY,
  cursor: {
    expected: 'the cursor of a page, or undefined or null for the first page',
    accepts: (value) => value === null || typeof value === 'string',
  },
})

/** A user's options, checked and encoded. */
export interface Query {
  readonly range: KeyRange
  readonly reverse: boolean
  readonly limit: number
}

/** One way to a collection's records: by their keys, or through one index. */
export class AccessPath {
  readonly index: IndexLayout | undefined
  /** The keys that a query walks. */
  readonly tuples: Tuples
  readonly #binding: Binding

  constructor(binding: Binding, index?: IndexLayout) {
    this.#binding = binding
    this.index = index
    this.tuples = index?.entries ?? binding.layout.records
  }

  /** The saved layout. Throws unless this path can be read in the source. */
  layoutIn(source: Pick<Source, 'get'>): Layout {
    const { index } = this
    return index ? this.#binding.layoutWith(source, index) : this.#binding.layoutIn(source)
  }

  /** Checks a key or an index value, and returns the key that it is stored under. */
  keyFor(given: unknown): Key {
    const key = this.tuples.keyFor(given)
    this.checkTypes(given)
    return key
  }

  /** Warns if a valid key or bound has a type that none of the path's keys has. */
  checkTypes(given: unknown): void {
    if (given !== undefined) this.#binding.mistakes?.checkTypes(this.tuples, given)
  }

  /** Checks the options of `range`. */
  rangeQuery(options: unknown): Query {
    const checked = checkQueryOptions(options)
    const { reverse = false, limit = Infinity } = checked
    return { range: this.#rangeOf(checked), reverse, limit }
  }

  /** Checks the options of `page`. A cursor can only narrow the range, whatever it holds. */
  pageQuery(options: unknown): Query {
    const checked = checkPageOptions(options)
    const { reverse = false, limit, cursor } = checked
    if (!(limit >= 1)) {
      throw new TypeError(`The option limit of page must be 1 or more, not ${show(limit)}`)
    }
    let { from, to } = this.#rangeOf(checked)
    if (typeof cursor === 'string') {
      const last = keyInCursor(this.tuples, cursor)
      if (reverse && last < to) to = last
      if (!reverse && last >= from) from = successor(last)
    }
    return { range: { from, to }, reverse, limit }
  }

  /** Checks the bounds of `count`. */
  countRange(bounds: unknown): KeyRange {
    return this.#rangeOf(checkCountOptions(bounds))
  }

  /** Checks the bounds of `deleteRange`, so that a forgotten one does not delete everything. */
  deletion(bounds: unknown): Deletion {
    const checked = checkDeleteOptions(bounds)
    if (Object.keys(BOUNDS).some((name) => Reflect.get(checked, name) !== undefined)) {
      return deletionOf(this.#rangeOf(checked), checked)
    }
    throw new TypeError('deleteRange needs a bound. To delete every record, pass { prefix: [] }')
  }

  /** The version of the record that one of the path's keys leads to, even if it has expired. */
  find(source: Pick<Source, 'get'>, key: Key): Version | undefined {
    const found = source.get(key)
    return found && this.recordOf(source, found)
  }

  /** The version of the record that an object of this path is, or stands for. */
  recordOf(source: Pick<Source, 'get'>, found: Version): Version {
    const record = this.index === undefined ? found : source.get(this.index.recordKeyOf(found))
    if (record !== undefined) return record
    throw new PactError(
      'PACT_CORRUPT',
      `No record was found for ${theKey(keyOf(found.bytes, found.at))}. Restore the store ` +
        'from a backup, or use salvage().',
    )
  }

  #rangeOf(bounds: Bounds): KeyRange {
    const range = this.tuples.range(bounds)
    const { prefix, startsWith, gt, gte, lt, lte } = bounds
    const leading = startsWith === undefined ? prefix : [...(prefix ?? []), startsWith]
    for (const bound of [leading, gt, gte, lt, lte]) this.checkTypes(bound)
    return range
  }
}

/** The ways to a collection's records that one call of `collection()` has asked for. */
export interface AccessPaths {
  readonly records: AccessPath
  readonly indexes: readonly AccessPath[]
}

/** Makes a collection's `by`. It has no prototype, so that an index may have any name. */
export function byName<T>(
  { indexes }: AccessPaths,
  make: (path: AccessPath, isUnique: boolean) => T,
): Readonly<Record<string, T>> {
  const by = Object.create(null) as Record<string, T>
  for (const path of indexes) {
    const definition = path.index?.definition
    if (definition !== undefined) by[definition.name] = make(path, definition.unique)
  }
  return by
}

/** Decodes a record, unless it is absent or has expired. */
export function liveRecord(source: Source, layout: Layout, version: Version | undefined): unknown {
  const record = version && source.codec.decode(version)
  return hasExpired(source, layout, record) ? undefined : record
}

/** True unless the record is absent or has expired. It needs none of the user's types. */
export function isLive(source: Source, layout: Layout, version: Version | undefined): boolean {
  if (version === undefined || layout.expiry === undefined) return version !== undefined
  return !hasExpired(source, layout, source.codec.opaque.decode(version))
}

/** One pass through the records of a query. Each method goes on where the last one stopped. */
export class Walk {
  readonly #source: Source
  readonly #path: AccessPath
  readonly #layout: Layout
  readonly #cursor: Cursor
  /** The record or the entry that the cursor has last given. */
  #found: Version | undefined
  /** True while the record of `#found` has yet to be read, as it has after a wait for its lock. */
  #isPending = false
  /** What `count` and `page` have gathered so far. */
  #count = 0
  readonly #items: unknown[] = []
  #lastItem: Version | undefined

  constructor(source: Source, path: AccessPath, { range, reverse }: Omit<Query, 'limit'>) {
    this.#source = source
    this.#path = path
    this.#layout = path.layoutIn(source)
    this.#cursor = source.cursor(range, reverse)
  }

  /** The next record that has not expired, or `undefined` at the end. */
  next(): unknown {
    for (let version; (version = this.#nextVersion()) !== undefined;) {
      const record = liveRecord(this.#source, this.#layout, version)
      if (record !== undefined) return record
    }
    return undefined
  }

  count(): number {
    // With no expiry, an entry counts whatever its record holds, so the record is not locked.
    if (this.#layout.expiry === undefined) while (this.#advance() !== undefined) this.#count++
    else while (this.nextLive() !== undefined) this.#count++
    return this.#count
  }

  /** Looks one record further than the page, so that the last page has no cursor. */
  page(limit: number): Page<unknown> {
    const items = this.#items
    for (let record; items.length < limit && (record = this.next()) !== undefined;) {
      items.push(record)
      this.#lastItem = this.#found
    }
    const last = items.length === limit && this.nextLive() ? this.#lastItem : undefined
    return { items, cursor: last && cursorAt(this.#path.tuples, keyOf(last.bytes, last.at)) }
  }

  /** Like `next`, but it gives the record's version, and needs none of the user's types. */
  nextLive(): Version | undefined {
    for (let version; (version = this.#nextVersion()) !== undefined;) {
      if (isLive(this.#source, this.#layout, version)) return version
    }
    return undefined
  }

  #nextVersion(): Version | undefined {
    const pending = this.#isPending ? this.#found : undefined
    // During the wait, a subtransaction may have moved or removed the entry.
    this.#found = pending && this.#source.get(keyOf(pending.bytes, pending.at))
    this.#found ??= this.#advance()
    if (this.#found === undefined) return undefined
    this.#isPending = true
    const version = this.#path.recordOf(this.#source, this.#found)
    this.#isPending = false
    return version
  }

  #advance(): Version | undefined {
    this.#source.pace?.()
    return this.#cursor.next()
  }
}

/**
 * Counts committed records without reading them: all keys of the range, less those of the records
 * that have expired and wait for the sweeper. If those are the more, it walks the range instead.
 */
export function countCommitted(
  source: Source,
  objects: Objects,
  path: AccessPath,
  range: KeyRange,
): number {
  const { expiry } = path.layoutIn(source)
  let count = objects.count(range)
  if (expiry === undefined || count === 0) return count
  const due = expiry.entries.range({ lte: source.date })
  if (expiry.definition.state !== 'readable' || objects.count(due) > count) {
    return new Walk(source, path, { range, reverse: false }).count()
  }
  const cursor = objects.cursor(due, false)
  for (let entry; (entry = cursor.next()) !== undefined;) {
    const key = expiry.recordKeyOf(entry)
    const record = path.index && source.codec.opaque.decodeIfAny(objects.get(key))
    const entries = path.index?.entriesOf(record, key)
    for (const expired of entries ?? [{ key }]) if (contains(range, expired.key)) count--
  }
  return count
}

// A page's cursor is the key of its last record or entry, without the prefix, in base64url. A
// checksum of the whole key comes first. That keeps nothing secret, and only tells a cursor that is
// damaged or of another index from a good one.
const CHECKSUM_BYTES = 4
const LONGEST_CURSOR = 2 * MAX_KEY_BYTES

function cursorAt({ prefix }: Tuples, key: Key): string {
  const bytes = Buffer.from(key, 'latin1')
  // The checksum takes the place of the prefix's end. No prefix is shorter than it.
  const start = prefix.length - CHECKSUM_BYTES
  bytes.writeUInt32LE(crc32(bytes), start)
  return bytes.toString('base64url', start)
}

function keyInCursor(tuples: Tuples, cursor: string): Key {
  const bytes = Buffer.from(cursor.slice(0, LONGEST_CURSOR), 'base64url')
  const key = tuples.prefix + bytes.toString('latin1', CHECKSUM_BYTES)
  if (key.length <= MAX_KEY_BYTES && cursorAt(tuples, key) === cursor) return key
  throw new PactError(
    'PACT_INVALID_KEY',
    `The cursor ${show(cursor)} is not from a page of ${tuples.subject}. Pass a page's cursor ` +
      'unchanged, or none for the first page.',
  )
}
