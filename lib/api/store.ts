/// <reference lib="esnext.disposable" preserve="true" />
import type { ChangeIterator, ChangesOptions } from './history.js'
import type { BeginOptions, Key, KeyBounds, RangeOptions, TransactionOptions } from './options.js'
import type { Stats } from './stats.js'
import type {
  InDoubt,
  ManualTransaction,
  OpenTransaction,
  Participant,
  Work,
} from './transaction.js'
import type { Change, WatchOptions } from './watch.js'

/** Reads outside a transaction. They never wait, and under `'strict'` show only what is durable. */
export interface Reader<V = unknown> {
  /** How many objects there are. */
  readonly size: number
  /** A fresh copy of the value, or `undefined`. */
  get(key: Key): V | undefined
  /** True if the key has a value. The value is not decoded. */
  has(key: Key): boolean

  /**
   * Entries in key order, as of this call, decoded as they are reached.
   *
   * @example
   * for (const [key, order] of db.range({ prefix: 'order:', reverse: true, limit: 10 })) show(order)
   */
  range(options?: RangeOptions & { keyEncoding?: 'utf8' | undefined }): Iterable<[string, V]>
  range(options: RangeOptions & { keyEncoding: 'bytes' }): Iterable<[Uint8Array, V]>
  range(options?: RangeOptions): Iterable<[Key, V]>
}

/**
 * The reads of a store or a snapshot that look only at keys, and decode no value.
 *
 * @example
 * import type { KeyReader } from 'pactdb'
 * const countOrders = (from: KeyReader) => from.count({ prefix: 'order:' })
 */
export interface KeyReader {
  /**
   * Exactly how many keys lie within the bounds.
   *
   * @example
   * const orders = db.count({ prefix: 'order:' })
   */
  count(bounds?: KeyBounds): number

  /**
   * Like `range`, but gives only the keys.
   *
   * @example
   * const [newest] = db.keys({ prefix: 'order:', reverse: true, limit: 1 })
   */
  keys(options?: RangeOptions & { keyEncoding?: 'utf8' | undefined }): Iterable<string>
  keys(options: RangeOptions & { keyEncoding: 'bytes' }): Iterable<Uint8Array>
  keys(options?: RangeOptions): Iterable<Key>
}

/** The store as of one moment. */
export interface Snapshot<V = unknown> extends Reader<V>, KeyReader, Disposable, AsyncDisposable {
  /**
   * The position of the last commit that the snapshot shows. It stays readable after `close()`.
   *
   * @example
   * const feed = db.changes({ after: db.snapshot().position })
   */
  readonly position: string
  /** Releases the old versions that only this snapshot can see. Safe to repeat. */
  close(): void
}

/** An open store of values of the type `V`. */
export interface Store<V = unknown>
  extends Reader<V>, KeyReader, Participant<ManualTransaction<V>>, Disposable, AsyncDisposable {
  /**
   * Names the state after the last commit that wrote. It is opaque, lasts through restarts, and
   * sorts after the positions of earlier states with `<`.
   *
   * @example
   * const beforeImport = db.position
   */
  readonly position: string

  /**
   * `'owner'` if this thread writes the store's files, and `'attached'` if it does not. With `shared`
   * the role may change at any time. Without it, a writer is the owner and a reader is attached.
   *
   * @example
   * console.log(`Worker ${process.pid} is ${db.role}`)
   */
  readonly role: 'owner' | 'attached'

  /**
   * The store as of now, in O(1).
   *
   * @example
   * using before = db.snapshot()
   */
  snapshot(): Snapshot<V>

  /** A transaction of one write. The value is copied at once. */
  put(key: Key, value: V): Promise<void>
  /** A transaction of one write. Deleting an absent key is no error. */
  delete(key: Key): Promise<void>

  /**
   * One transaction that writes all of the entries, or none. They are copied at once.
   *
   * @example
   * await db.putMany(['12A', '12B'].map((seat) => [`seat:${seat}`, booking]))
   */
  putMany(entries: Iterable<readonly [Key, V]>): Promise<void>

  /**
   * One transaction that deletes every key within the bounds, and resolves with how many there
   * were. It needs at least one bound.
   *
   * @example
   * const removed = await db.deleteRange({ prefix: 'session:' })
   */
  deleteRange(bounds: KeyBounds): Promise<number>

  /**
   * Runs `work`, commits, and resolves with what it returned. If `work` throws, nothing is changed
   * and the caller gets the error. After a conflict `work` is run again.
   *
   * @example
   * await db.transaction(async (tx) => {
   *   if (await tx.has('seat:12A')) throw new Error('taken')
   *   await tx.put('seat:12A', booking)
   * })
   */
  transaction<T>(work: Work<V, T>, options?: TransactionOptions): Promise<T>

  /**
   * Starts a transaction that the caller ends. After a conflict it fails with `PACT_CONFLICT`. A
   * coordinator may pass its `id` for the transaction, which only marks it as part of a
   * distributed one. `prepare` takes the id that counts.
   *
   * @example
   * await using tx = db.begin()
   * await tx.put('seat:12A', booking)
   * await tx.commit()
   */
  begin(options?: BeginOptions & { id?: string | undefined }): ManualTransaction<V>

  /**
   * For each commit from now on that touches the range: its changes there, in key order, once they
   * are synced. It ends when the store closes. Without `history`, a consumer that falls 64 MiB
   * behind gets `PACT_LIMIT`, never a gap.
   *
   * @example
   * for await (const changes of db.watch({ prefix: 'order:' })) notify(changes)
   */
  watch(
    options?: WatchOptions & { keyEncoding?: 'utf8' | undefined },
  ): AsyncIterableIterator<Change<V>[]>
  watch(
    options: WatchOptions & { keyEncoding: 'bytes' },
  ): AsyncIterableIterator<Change<V, Uint8Array>[]>
  watch(options?: WatchOptions): AsyncIterableIterator<Change<V, Key>[]>

  /**
   * Each commit after a position that touches the range, once, whole, in order and synced: first
   * those that `history` keeps, and then new ones. If any of them is not kept, `next()` rejects
   * with `PACT_HISTORY_GONE`.
   *
   * @example
   * const after = db.position
   * for await (const commit of db.changes({ after, prefix: 'order:' })) notify(commit)
   */
  changes(options?: ChangesOptions & { keyEncoding?: 'utf8' | undefined }): ChangeIterator<V>
  changes(options: ChangesOptions & { keyEncoding: 'bytes' }): ChangeIterator<V, Uint8Array>
  changes(options?: ChangesOptions): ChangeIterator<V, Key>

  /**
   * The transactions that are open now, oldest first, as plain data. The owner of a shared store
   * also lists those of other processes that hold or await its locks. An attached process lists its own.
   *
   * @example
   * const stuck = db.transactions().filter(({ waitingFor }) => waitingFor !== undefined)
   */
  transactions(): OpenTransaction[]

  /** The prepared transactions that await a decision, oldest first. */
  inDoubt(): InDoubt[]
  /** Resolves with `false` if the id is not in doubt, so it is safe to repeat. */
  commitPrepared(id: string): Promise<boolean>
  /** Resolves with `false` if the id is not in doubt, so it is safe to repeat. */
  abortPrepared(id: string): Promise<boolean>

  /**
   * Rewrites the files without their old versions, while commits go on. The store also does this by
   * itself.
   */
  checkpoint(): Promise<void>
  /**
   * Writes the store as of now, prepared transactions included, to a new or empty directory.
   * Commits go on meanwhile. The backup is a store of its own, and is durable when this resolves.
   *
   * @example
   * await db.backup('./backups/monday')
   */
  backup(directory: string | URL): Promise<void>
  /** Syncs every commit so far. Only `durability: 'relaxed'` needs it. */
  flush(): Promise<void>
  /** Sizes, counts since `open`, and what recovery did. */
  stats(): Stats

  /**
   * Refuses new work, and waits at most `lockTimeout` for running `transaction()` calls. Aborts all
   * other transactions except prepared ones, syncs, and unlocks the directory. Safe to repeat.
   */
  close(): Promise<void>
}
