/// <reference lib="esnext.disposable" preserve="true" />
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { ChangeIterator, ChangesOptions } from '../api/history.js'
import type { GetOptions } from '../api/options.js'
import type { Snapshot, Store } from '../api/store.js'
import type { Transaction } from '../api/transaction.js'
import type {
  ExpectedIndex,
  ExpectedKey,
  IndexField,
  KeyField,
  KeyPart,
  LeadingParts,
  OneOrMore,
  RecordKey,
  TimeField,
  UntypedRecord,
  ValueOf,
} from './fields.js'

export type { KeyPart, RecordKey, UntypedRecord }

/**
 * The definition of an index on records of the type `R`.
 *
 * @example
 * await collection(db, 'seats', { key: 'id', indexes: { place: { on: ['row', 'number'], unique: true } } })
 */
export interface IndexOptions<R = UntypedRecord> {
  /** A field, or several. A dot leads into an object. A record that lacks one is not in the index. */
  on: OneOrMore<IndexField<R>>
  /** Refuses a second record with the same value, unless a part of that value is `null`. */
  unique?: boolean | undefined
  /** Gives the index an entry for each element of an array. A field with an array needs it. */
  each?: boolean | undefined
}

/**
 * The definition of a collection of records of the type `R`.
 *
 * @example
 * await collection(db, 'sessions', { key: 'token', expires: 'until' })
 */
export interface CollectionOptions<
  R = UntypedRecord,
  K = OneOrMore<KeyField<R>>,
  W = unknown,
  I = Record<string, IndexOptions<R>>,
> {
  /** Any Standard Schema. It runs on each write, and its output is stored and indexed. */
  schema?: StandardSchemaV1<W, R> | undefined
  /** The field that identifies a record, or several. */
  key: K
  /** The indexes, by name. One that is saved and left out here is still kept up to date. */
  indexes?: I | undefined
  /** A field with a `Date`, or milliseconds from 1970. From that time on, the record is gone. */
  expires?: NoInfer<TimeField<R>> | undefined
}

/**
 * Chooses records by their keys, or by their values in an index. All bounds that are given apply.
 * An array that is shorter than the key bounds its leading parts.
 *
 * @example
 * tickets.by.recent.count({ prefix: ['ada'], gte: ['ada', new Date('2026-05-01')] })
 */
export interface Bounds<K = RecordKey> {
  /** Whole leading parts. */
  prefix?: LeadingParts<K> | undefined
  /** The beginning of the string that follows `prefix`. */
  startsWith?: string | undefined
  /** Above this value, and above all that begins with it. */
  gt?: K | LeadingParts<K> | undefined
  /** At or above this value. */
  gte?: K | LeadingParts<K> | undefined
  /** Below this value. */
  lt?: K | LeadingParts<K> | undefined
  /** At or below this value, or beginning with it. */
  lte?: K | LeadingParts<K> | undefined
}

/**
 * The options of `range`.
 *
 * @example
 * const lastTen = [...tickets.range({ reverse: true, limit: 10 })]
 */
export interface QueryOptions<K = RecordKey> extends Bounds<K> {
  /** From the highest to the lowest. */
  reverse?: boolean | undefined
  /** At most this many records. */
  limit?: number | undefined
}

/**
 * The options of `page`.
 *
 * @example
 * const first = tickets.page({ limit: 20 })
 * const second = first.cursor && tickets.page({ limit: 20, cursor: first.cursor })
 */
export interface PageOptions<K = RecordKey> extends QueryOptions<K> {
  /** The most records that the page holds. */
  limit: number
  /** The `cursor` of the page before. With `undefined` or `null`, this is the first page. */
  cursor?: string | null | undefined
}

/**
 * One page of records.
 *
 * @example
 * const { items, cursor } = tickets.page({ limit: 20 })
 */
export interface Page<R = UntypedRecord> {
  /** The records, in the order of the query. */
  items: R[]
  /** A URL-safe string that leads to the next page, or `undefined` on the last. */
  cursor: string | undefined
}

/**
 * Records of the type `R`, in the order of a value of the type `K`. Its reads are synchronous.
 *
 * @example
 * const latest = [...tickets.by.recent.range({ prefix: ['ada'], reverse: true, limit: 20 })]
 */
export interface Index<R = UntypedRecord, K = RecordKey> {
  /** The records within the bounds, as of this call, however often they are iterated. */
  range(options?: QueryOptions<K>): Iterable<R>
  /** Up to `limit` records, and a cursor that lasts through writes and restarts. */
  page(options: PageOptions<K>): Page<R>
  /** How many records `range` would give. */
  count(bounds?: Bounds<K>): number
}

/**
 * An index in which a value leads to one record at most.
 *
 * @example
 * const ticket = tickets.by.code.get('X7Q')
 */
export interface UniqueIndex<R = UntypedRecord, K = RecordKey> extends Index<R, K> {
  /** A fresh copy of the record that has this value, or `undefined`. */
  get(value: K): R | undefined
}

/**
 * An index within a transaction. Its reads see the transaction's own writes.
 *
 * @example
 * await db.transaction((tx) => tickets.in(tx).by.recent.count({ prefix: ['ada'] }))
 */
export interface TransactionIndex<R = UntypedRecord, K = RecordKey> {
  /** The records within the bounds. */
  range(options?: QueryOptions<K>): AsyncIterable<R>
  /** Up to `limit` records, and a cursor that lasts through writes and restarts. */
  page(options: PageOptions<K>): Promise<Page<R>>
  /** How many records `range` would give. */
  count(bounds?: Bounds<K>): Promise<number>
}

/**
 * A unique index within a transaction.
 *
 * @example
 * await db.transaction((tx) => tickets.in(tx).by.code.get('X7Q', { forUpdate: true }))
 */
export interface TransactionUniqueIndex<R = UntypedRecord, K = RecordKey> extends TransactionIndex<
  R,
  K
> {
  /** A fresh copy of the record that has this value, or `undefined`. */
  get(value: K, options?: GetOptions): Promise<R | undefined>
}

type On<Options> = Options extends { on: infer Fields } ? Fields : never

/** An index has `get` unless its definition shows that it is not unique. */
type IfUnique<Options, Yes, No> = 'unique' extends keyof Options
  ? true extends Options['unique' & keyof Options]
    ? Yes
    : No
  : No

type Indexes<R, I> = {
  readonly [Name in keyof I]: IfUnique<
    I[Name],
    UniqueIndex<R, ValueOf<R, On<I[Name]>>>,
    Index<R, ValueOf<R, On<I[Name]>>>
  >
}

type TransactionIndexes<R, I> = {
  readonly [Name in keyof I]: IfUnique<
    I[Name],
    TransactionUniqueIndex<R, ValueOf<R, On<I[Name]>>>,
    TransactionIndex<R, ValueOf<R, On<I[Name]>>>
  >
}

/** The indexes of a collection that has none, so that every name in `by` is an error. */
type NoIndexes = { [Name in never]: never }

/** The function of a migration. Only its caller knows the type that the old records have. */
type Migration<Old, New> = (record: Old) => New | PromiseLike<New>

/**
 * The synchronous reads of a collection, in the order of its keys.
 *
 * @example
 * using snapshot = db.snapshot()
 * const total = tickets.at(snapshot).count()
 */
export interface CollectionReader<R = UntypedRecord, K = RecordKey, I = NoIndexes> extends Index<
  R,
  K
> {
  /** The indexes that `collection()` was given, by name. */
  readonly by: Indexes<R, I>
  /** A fresh copy of the record, or `undefined`. */
  get(key: K): R | undefined
  /** True if a record has this key. */
  has(key: K): boolean
}

/**
 * The writes of a collection. Each changes records and their index entries together or not at all.
 * They take the schema's input `W`, and store its output `R`.
 *
 * @example
 * await tickets.put({ id: 17, code: 'X7Q', user: 'ada', at: new Date(), paid: false })
 */
export interface CollectionWriter<R = UntypedRecord, K = RecordKey, W = R> {
  /** Adds a record, and resolves with the schema's output. A key that exists is `PACT_CONSTRAINT`. */
  insert(record: W): Promise<R>
  /** Adds a record or replaces the one with its key, and resolves with the schema's output. */
  put(record: W): Promise<R>
  /**
   * Replaces a record with what `change` returns, and resolves with the new record. If the key is
   * absent, it does nothing and resolves with `undefined`.
   *
   * @example
   * await tickets.update(17, (ticket) => ({ ...ticket, paid: true }))
   */
  update(key: K, change: (record: R) => W | PromiseLike<W>): Promise<R | undefined>
  /** Deletes a record, and resolves with `false` if there was none. */
  delete(key: K): Promise<boolean>
  /** Deletes the records within the bounds, and resolves with their count. It needs a bound. */
  deleteRange(bounds: Bounds<K>): Promise<number>
}

/**
 * A collection within a transaction. Its operations take effect in the order of their calls. A
 * write whose failure is caught changes nothing, and the transaction goes on.
 *
 * @example
 * await db.transaction(async (tx) => {
 *   if (await tickets.in(tx).has(17)) await tickets.in(tx).delete(17)
 * })
 */
export interface TransactionCollection<R = UntypedRecord, K = RecordKey, I = NoIndexes, W = R>
  extends TransactionIndex<R, K>, CollectionWriter<R, K, W> {
  /** The indexes that `collection()` was given, by name. */
  readonly by: TransactionIndexes<R, I>
  /** A fresh copy of the record, or `undefined`. */
  get(key: K, options?: GetOptions): Promise<R | undefined>
  /** True if a record has this key. */
  has(key: K): Promise<boolean>
}

/**
 * Records of the type `R`, with keys of the type `K`, and the indexes that `I` defines. `W` is the
 * type that writes take. Reads are synchronous, and each write is a transaction of its own.
 *
 * @example
 * import type { Collection } from 'pactdb/collections'
 * const isEmpty = <R,>(records: Collection<R>) => records.count() === 0
 * show(isEmpty(tickets))
 */
export interface Collection<R = UntypedRecord, K = RecordKey, I = NoIndexes, W = R>
  extends CollectionReader<R, K, I>, CollectionWriter<R, K, W> {
  /**
   * The same reads and writes within a transaction of this store.
   *
   * @example
   * await db.transaction((tx) => tickets.in(tx).delete(17))
   */
  in<V>(tx: Transaction<V>): TransactionCollection<R, K, I, W>

  /**
   * The same reads as of a snapshot of this store.
   *
   * @example
   * using snapshot = db.snapshot()
   * const ticket = tickets.at(snapshot).get(17)
   */
  at(snapshot: Snapshot): CollectionReader<R, K, I>

  /**
   * Like the store's `changes`, for this collection's records. A deleted one has no `value`.
   *
   * @example
   * for await (const { changes } of tickets.watch({ after: db.position })) notify(changes)
   */
  watch(options?: Pick<ChangesOptions, 'after' | 'signal'>): ChangeIterator<R, K>

  /**
   * Passes each record through `change`, in batches, beside live traffic. It goes on after a crash,
   * and does nothing once `name` is done. `change` must return a record that is already new
   * unchanged. To read fields that `R` lacks, give its parameter a type.
   *
   * @example
   * await tickets.migrate('upper-case codes', (ticket) => ({ ...ticket, code: ticket.code.toUpperCase() }))
   */
  migrate<Old = R>(name: string, change: Migration<Old, W>): Promise<void>

  /** Removes a saved index and its entries, whether or not `collection()` was given it. */
  dropIndex(name: string): Promise<void>
  /** Removes the collection, with its records, its indexes and its definition. */
  drop(): Promise<void>
}

/** What writes take: the schema's input, or else the record's own type. */
type Input<R, W> = unknown extends W
  ? [R, UntypedRecord] extends [UntypedRecord, R]
    ? object
    : R
  : W

type UncheckedIndex = Omit<IndexOptions, 'on'> & { on: OneOrMore<string> }

/** `K` if it is right, and otherwise the type that shows what is wrong. */
type CheckedKey<R, K> = [K] extends [ExpectedKey<R, K>] ? K : NoInfer<ExpectedKey<R, K>>

/** What the indexes `I` must be. `I` itself takes in all that is written, even a misspelt `unique`. */
type CheckedIndexes<R, I> = string extends keyof I
  ? I
  : NoInfer<{ [Name in keyof I]: ExpectedIndex<R, On<I[Name]>> }>

/**
 * The signature of `collection()`. With `R` alone given, nothing is inferred: the fields are still
 * checked, but any index name and any key compile.
 *
 * @example
 * const notes = await collection<{ id: number; text: string }>(db, 'notes', { key: 'id' })
 */
export type OpenCollection = <
  R = UntypedRecord,
  const K extends OneOrMore<string> = OneOrMore<KeyField<R>>,
  W = unknown,
  const I extends Record<string, UncheckedIndex> = unknown extends W
    ? Record<string, IndexOptions<R>>
    : NoIndexes,
>(
  store: Store,
  name: string,
  options: CollectionOptions<R, CheckedKey<R, K>, W, CheckedIndexes<R, I>>,
) => Promise<Collection<R, ValueOf<R, K>, I, Input<R, W>>>
