// The synchronous reads of a collection and of its indexes, from the store or from a snapshot.
// `api.ts` describes each method.
import type { Cursor, Key, KeyRange, Objects, ValueCodec, Version } from '../engine/index.js'
import type { SnapshotAccess, StoreAccess } from '../store/access.js'
import { Range, type RangeItems } from '../store/range.js'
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
import { refuseTransaction } from './stray-transaction.js'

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

  range(options?: unknown, ...extra: unknown[]): Iterable<unknown> {
    refuseTransaction([options, ...extra])
    const [committed, path] = [this.#committed, this.#path]
    const query = path.rangeQuery(options)
    const items =
      query.limit <= EAGER_LIMIT
        ? foundNow(committed.now(), path, query)
        : foundLater(committed, path, query)
    return new Range(items, query.limit, () => committed.now())
  }

  page(options: unknown, ...extra: unknown[]): Page<unknown> {
    refuseTransaction([options, ...extra])
    const query = this.#path.pageQuery(options)
    return new Walk(this.#committed.now(), this.#path, query).page(query.limit)
  }

  count(bounds?: unknown, ...extra: unknown[]): number {
    refuseTransaction([bounds, ...extra])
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

  get(value: unknown, ...extra: unknown[]): unknown {
    refuseTransaction(extra)
    const source = this.#committed.now()
    const path = this.#path
    return liveRecord(source, path.layoutIn(source), find(this.#committed, source, path, value))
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

  get(key: unknown, ...extra: unknown[]): unknown {
    refuseTransaction(extra)
    const source = this.#committed.now()
    return liveRecord(source, this.#path.layoutIn(source), this.#read(source, key))
  }

  has(key: unknown, ...extra: unknown[]): boolean {
    refuseTransaction(extra)
    const source = this.#committed.now()
    return isLive(source, this.#path.layoutIn(source), this.#read(source, key))
  }

  #read(source: Source, key: unknown): Version | undefined {
    return find(this.#committed, source, this.#path, key)
  }
}

/** Finds the record of a user's key or index value. Only a miss pays for the check of its type. */
function find(
  committed: Committed,
  source: Source,
  path: AccessPath,
  given: unknown,
): Version | undefined {
  const version = path.find(noting(committed, source), path.tuples.keyFor(given))
  if (version === undefined) path.checkTypes(given)
  return version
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

/** Finds a query's records at once, and decodes them anew for each iteration. */
function foundNow(source: Source, path: AccessPath, query: Query): RangeItems<unknown> {
  const walk = new Walk(source, path, query)
  const versions: Version[] = []
  for (let version; versions.length < query.limit && (version = walk.nextLive());) {
    versions.push(version)
  }
  const { decodeIfAny } = source.codec
  return {
    start() {
      let next = 0
      return () => decodeIfAny(versions[next++])
    },
  }
}

/** Walks a query's records in a snapshot, for each iteration. */
function foundLater(committed: Committed, path: AccessPath, query: Query): RangeItems<unknown> {
  // This throws before there is a snapshot to release.
  path.layoutIn(committed.now())
  const frozen = committed.freeze()
  return {
    start() {
      const walk = new Walk(frozen.source, path, query)
      return () => walk.next()
    },
    release: () => frozen.release?.(),
  }
}
