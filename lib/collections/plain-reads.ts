// The synchronous reads of a collection and of its indexes, from the store or from a snapshot.
// `api.ts` describes each method.
import type { Cursor, Key, KeyRange, Objects, ValueCodec, Version } from '../engine/index.js'
import type { SnapshotAccess, StoreAccess } from '../store/access.js'
import type { Page } from './api.js'
import {
  byName,
  type AccessPaths,
  countCommitted,
  isLive,
  liveRecord,
  Walk,
  type AccessPath,
  type Query,
  type Source,
} from './queries.js'

/** A range with no greater limit is read at once, which is faster than a snapshot and needs none. */
const EAGER_LIMIT = 128

/** Committed objects, as a query reads them. */
class CommittedSource implements Source {
  readonly objects: Objects
  readonly codec: ValueCodec
  readonly #clock: { date(): number }
  #date: number | undefined

  constructor(objects: Objects, codec: ValueCodec, clock: { date(): number }) {
    this.objects = objects
    this.codec = codec
    this.#clock = clock
  }

  /** A collection with no expiry never asks the clock. */
  get date(): number {
    return (this.#date ??= this.#clock.date())
  }

  get(key: Key): Version | undefined {
    return this.objects.get(key)
  }

  cursor(range: KeyRange, reverse: boolean): Cursor {
    return this.objects.cursor(range, reverse)
  }
}

/** What plain reads come from: a store as it is now, or a snapshot. */
export interface Committed {
  /** A source for this tick. Throws `PACT_CLOSED` once the store or the snapshot is closed. */
  now(): CommittedSource
  /** A source that later commits and the passing of time do not change. */
  freeze(): { readonly source: Source; release?(): void }
  /** Records a read of a record, so that a lost update can be warned of. */
  noteRead?(key: Key): void
}

/** Reads the latest commits of a store. */
export function latestOf({ engine, objects }: StoreAccess): Committed {
  return {
    now: () => new CommittedSource(objects(), engine.codec, engine.clock),
    freeze() {
      const [frozen, date] = [objects().snapshot(), engine.clock.date()]
      const source = new CommittedSource(frozen, engine.codec, { date: () => date })
      return { source, release: () => frozen.release?.() }
    },
    noteRead: (key) => engine.noteUnlockedRead(key),
  }
}

/** Reads a user's snapshot, which only that user releases. */
export function asOf(snapshot: SnapshotAccess): Committed {
  const clock = { date: () => snapshot.date }
  const now = (): CommittedSource => new CommittedSource(snapshot.objects(), snapshot.codec, clock)
  return { now, freeze: () => ({ source: now() }) }
}

/** The reads of any index, and of the records by their keys. */
export class PlainIndex {
  readonly #committed: Committed
  readonly #path: AccessPath

  constructor(committed: Committed, path: AccessPath) {
    this.#committed = committed
    this.#path = path
  }

  range(options?: unknown): Iterable<unknown> {
    return new Range(this.#committed, this.#path, this.#path.rangeQuery(options))
  }

  page(options: unknown): Page<unknown> {
    const query = this.#path.pageQuery(options)
    return new Walk(this.#committed.now(), this.#path, query).page(query.limit)
  }

  count(bounds?: unknown): number {
    const range = this.#path.countRange(bounds)
    const source = this.#committed.now()
    return countCommitted(source, source.objects, this.#path, range)
  }
}

/** The reads of a unique index. */
class PlainUniqueIndex extends PlainIndex {
  readonly #committed: Committed
  readonly #path: AccessPath

  constructor(committed: Committed, path: AccessPath) {
    super(committed, path)
    this.#committed = committed
    this.#path = path
  }

  get(value: unknown): unknown {
    const source = this.#committed.now()
    const path = this.#path
    const key = path.tuples.keyFor(value)
    return liveRecord(
      source,
      path.layoutIn(source),
      path.find(noting(this.#committed, source), key),
    )
  }
}

/** The reads of a collection. */
export class PlainReader extends PlainIndex {
  readonly by: Readonly<Record<string, PlainIndex>>
  readonly #committed: Committed
  readonly #path: AccessPath

  constructor(committed: Committed, paths: AccessPaths) {
    super(committed, paths.records)
    this.#committed = committed
    this.#path = paths.records
    this.by = byName(paths, (path, isUnique) =>
      isUnique ? new PlainUniqueIndex(committed, path) : new PlainIndex(committed, path),
    )
  }

  get(key: unknown): unknown {
    const source = this.#committed.now()
    return liveRecord(source, this.#path.layoutIn(source), this.#read(source, key))
  }

  has(key: unknown): boolean {
    const source = this.#committed.now()
    return isLive(source, this.#path.layoutIn(source), this.#read(source, key))
  }

  #read(source: Source, key: unknown): Version | undefined {
    return noting(this.#committed, source).get(this.#path.tuples.keyFor(key))
  }
}

/** Reads through a source, and records each read. */
function noting(committed: Committed, source: Source): Pick<Source, 'get'> {
  return {
    get(key) {
      committed.noteRead?.(key)
      return source.get(key)
    },
  }
}

/**
 * What `range()` returns. Its first iteration shows the moment of that call. An iteration releases
 * its snapshot as soon as it ends or is left, so that later writes copy nothing for it. A further
 * iteration therefore runs the query anew.
 */
class Range implements Iterable<unknown>, Disposable {
  readonly #start: () => Iteration
  #first: Iteration | undefined
  #latest: Iteration

  constructor(committed: Committed, path: AccessPath, query: Query) {
    this.#start = () => new Iteration(committed, path, query)
    this.#first = this.#latest = this.#start()
  }

  [Symbol.iterator](): Iteration {
    this.#latest = this.#first ?? this.#start()
    this.#first = undefined
    return this.#latest
  }

  [Symbol.dispose](): void {
    this.#latest.return()
    this.#first = undefined
  }
}

/** One pass through a range, as of the moment at which it was made. */
class Iteration implements IterableIterator<unknown> {
  readonly #committed: Committed
  /** Gives the next record. It is `undefined` once the iteration has ended. */
  #read: (() => unknown) | undefined
  #release: (() => void) | undefined
  #left: number

  constructor(committed: Committed, path: AccessPath, query: Query) {
    this.#committed = committed
    this.#left = query.limit
    const source = committed.now()
    if (query.limit <= EAGER_LIMIT) {
      const records = new Walk(source, path, query).take(query.limit).reverse()
      this.#read = () => records.pop()
      return
    }
    // This throws before there is a snapshot to release.
    path.layoutIn(source)
    const frozen = committed.freeze()
    const walk = new Walk(frozen.source, path, query)
    this.#read = () => walk.next()
    this.#release = () => frozen.release?.()
  }

  [Symbol.iterator](): this {
    return this
  }

  next(): IteratorResult<unknown, undefined> {
    if (this.#read === undefined || this.#left-- === 0) return this.return()
    try {
      this.#committed.now()
      const value = this.#read()
      return value === undefined ? this.return() : { done: false, value }
    } catch (error) {
      this.return()
      throw error
    }
  }

  return(): IteratorReturnResult<undefined> {
    this.#release?.()
    this.#read = this.#release = undefined
    return { done: true, value: undefined }
  }
}
