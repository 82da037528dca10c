import type * as Abstract from 'abstract-level'
import type { OpenOptions as StoreOptions } from '../../api/options.js'

// The public types of `pactdb/level`. They have the same names as in `level`, so a program that
// switches needs to change only the module that it imports them from.

/** LevelDB's tuning and the browser's options, which are accepted and have no effect. */
interface Tuning {
  /** Has no effect. */
  blockRestartInterval?: number | undefined
  /** Has no effect. */
  blockSize?: number | undefined
  /** Has no effect. */
  cacheSize?: number | undefined
  /** Has no effect. */
  compression?: boolean | undefined
  /** Has no effect. */
  maxFileSize?: number | undefined
  /** Has no effect. */
  maxOpenFiles?: number | undefined
  /** Has no effect: a second thread gets `LEVEL_LOCKED`, unless both give `shared`. */
  multithreading?: boolean | undefined
  /** Has no effect. */
  prefix?: string | undefined
  /** Has no effect. */
  version?: number | string | undefined
  /** Has no effect. */
  writeBufferSize?: number | undefined
}

/** The options of `open`: those of `level`, and some of a store. */
export interface OpenOptions
  extends
    Abstract.AbstractOpenOptions,
    Omit<StoreOptions, 'durability' | 'concurrency' | 'deadlock' | 'lockTimeout'>,
    Tuning {
  /**
   * `'strict'` is as if every write had `sync: true`. As in Level, `'relaxed'` is the default, unless
   * a shared store is already open with `'strict'`.
   */
  durability?: 'relaxed' | 'strict' | undefined
}

/** The options of the constructor: the encodings, and those of `open`. */
export interface DatabaseOptions<K, V>
  extends Abstract.AbstractDatabaseOptions<K, V>, Omit<OpenOptions, 'passive'> {}

interface Reading {
  /** Has no effect. */
  fillCache?: boolean | undefined
}

interface Iterating extends Reading {
  /** `nextv` stops once it has gathered more than this. 1 MiB by default. */
  highWaterMarkBytes?: number | undefined
}

interface Writing {
  /** If true, the write is synced before reads see it, and before it resolves. */
  sync?: boolean | undefined
}

/** The options of `get` and `getSync`. */
export type GetOptions<K, V> = Abstract.AbstractGetOptions<K, V> & Reading
/** The options of `getMany`. */
export type GetManyOptions<K, V> = Abstract.AbstractGetManyOptions<K, V> & Reading
/** The options of `put`. */
export type PutOptions<K, V> = Abstract.AbstractPutOptions<K, V> & Writing
/** The options of `del`. */
export type DelOptions<K> = Abstract.AbstractDelOptions<K> & Writing
/** The options of `batch` with an array. */
export type BatchOptions<K, V> = Abstract.AbstractBatchOptions<K, V> & Writing
/** A put or a delete in the array of `batch`. */
export type BatchOperation<Db, K, V> = Abstract.AbstractBatchOperation<Db, K, V>
/** The options of `iterator`. */
export type IteratorOptions<K, V> = Abstract.AbstractIteratorOptions<K, V> & Iterating
/** The options of `keys`. */
export type KeyIteratorOptions<K> = Abstract.AbstractKeyIteratorOptions<K> & Iterating
/** The options of `values`. */
export type ValueIteratorOptions<K, V> = Abstract.AbstractValueIteratorOptions<K, V> & Iterating
/** What `iterator` gives: entries in key order, as they were when it was called. */
export type Iterator<Db, K, V> = Abstract.AbstractIterator<Db, K, V>
/** What `keys` gives. */
export type KeyIterator<Db, K> = Abstract.AbstractKeyIterator<Db, K>
/** What `values` gives. */
export type ValueIterator<Db, K, V> = Abstract.AbstractValueIterator<Db, K, V>

/** What `batch()` gives. Its `write` is all or nothing. */
export interface ChainedBatch<Db, K, V> extends Abstract.AbstractChainedBatch<Db, K, V> {
  write(options?: Writing): Promise<void>
}

type KeyOptions<K> = Pick<Abstract.AbstractDelOptions<K>, 'keyEncoding'>

/** An abstract-level 3 database, with what classic-level adds to one. */
export interface Database<Key = string, Value = string> extends Abstract.AbstractLevel<
  string | Buffer | Uint8Array,
  Key,
  Value
> {
  /** The path that was passed to the constructor. */
  readonly location: string
  open(options?: OpenOptions): Promise<void>

  get(key: Key): Promise<Value | undefined>
  get<K = Key, V = Value>(key: K, options: GetOptions<K, V>): Promise<V | undefined>
  getSync(key: Key): Value | undefined
  getSync<K = Key, V = Value>(key: K, options: GetOptions<K, V>): V | undefined
  getMany(keys: Key[]): Promise<(Value | undefined)[]>
  getMany<K = Key, V = Value>(keys: K[], options: GetManyOptions<K, V>): Promise<(V | undefined)[]>

  put(key: Key, value: Value): Promise<void>
  put<K = Key, V = Value>(key: K, value: V, options: PutOptions<K, V>): Promise<void>
  del(key: Key): Promise<void>
  del<K = Key>(key: K, options: DelOptions<K>): Promise<void>
  batch(operations: BatchOperation<this, Key, Value>[]): Promise<void>
  batch<K = Key, V = Value>(
    operations: BatchOperation<this, K, V>[],
    options: BatchOptions<K, V>,
  ): Promise<void>
  batch(): ChainedBatch<this, Key, Value>
  clear<K = Key>(options?: Abstract.AbstractClearOptions<K> & Writing): Promise<void>

  iterator(): Iterator<this, Key, Value>
  iterator<K = Key, V = Value>(options: IteratorOptions<K, V>): Iterator<this, K, V>
  keys(): KeyIterator<this, Key>
  keys<K = Key>(options: KeyIteratorOptions<K>): KeyIterator<this, K>
  values(): ValueIterator<this, Key, Value>
  values<K = Key, V = Value>(options: ValueIteratorOptions<K, V>): ValueIterator<this, K, V>

  /** The size in bytes of the entries from `start` up to `end`. It visits each of them. */
  approximateSize<K = Key>(start: K, end: K, options?: KeyOptions<K>): Promise<number>
  /** A checkpoint of the whole store, whatever the range. */
  compactRange<K = Key>(start: K, end: K, options?: KeyOptions<K>): Promise<void>
  /** Always `''`, as LevelDB gives for a property that it does not have. */
  getProperty(property: string): string
}

/** The class `PactLevel` itself. */
export interface DatabaseConstructor {
  new <K = string, V = string>(location: string, options?: DatabaseOptions<K, V>): Database<K, V>
  /** Removes a store that is not open. */
  destroy(location: string): Promise<void>
  /**
   * Resolves if the store is undamaged. Otherwise it changes nothing, and advises `pactdb salvage`.
   */
  repair(location: string): Promise<void>
}
