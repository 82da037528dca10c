/// <reference lib="esnext.disposable" preserve="true" />
import type { GetOptions, Key, KeyBounds, RangeOptions, TransactionOptions } from './options.js'

/** Reads and writes that take effect together, and as if no other transaction ran meanwhile. */
export interface Transaction<V = unknown> {
  /** Unique to this attempt, even across restarts. */
  readonly id: string
  /** Fires if the transaction is aborted. Pass it to whatever the work awaits. */
  readonly signal: AbortSignal

  /** A fresh copy of the value, with the transaction's own writes, or `undefined`. */
  get(key: Key, options?: GetOptions): Promise<V | undefined>
  /** Like `get`, but does not decode the value. */
  has(key: Key): Promise<boolean>
  /**
   * Writes a value, which it copies at once. The write takes effect even if it is not awaited, and
   * if it fails, so does the transaction.
   */
  put(key: Key, value: V): Promise<void>
  /** Like `put`. Deleting an absent key is no error. */
  delete(key: Key): Promise<void>

  /**
   * Reads for update, puts what `change` returns, and resolves with that.
   *
   * @example
   * const visits = await tx.update('visits', (count = 0) => count + 1)
   */
  update(key: Key, change: (value: V | undefined) => V | PromiseLike<V>): Promise<V>

  /**
   * Entries in key order. Writing meanwhile is safe: changes and deletes ahead are seen, and keys
   * that the transaction creates meanwhile are not.
   *
   * @example
   * for await (const [key] of tx.range({ prefix: 'session:' })) await tx.delete(key)
   */
  range(options?: RangeOptions & { keyEncoding?: 'utf8' | undefined }): AsyncIterable<[string, V]>
  range(options: RangeOptions & { keyEncoding: 'bytes' }): AsyncIterable<[Uint8Array, V]>
  range(options?: RangeOptions): AsyncIterable<[Key, V]>

  /**
   * Like `range`, but gives only the keys, and decodes no value.
   *
   * @example
   * for await (const key of tx.keys({ prefix: 'seat:' })) show(key)
   */
  keys(options?: RangeOptions & { keyEncoding?: 'utf8' | undefined }): AsyncIterable<string>
  keys(options: RangeOptions & { keyEncoding: 'bytes' }): AsyncIterable<Uint8Array>
  keys(options?: RangeOptions): AsyncIterable<Key>

  /**
   * How many keys lie within the bounds, with the transaction's own writes. No other transaction
   * can change the answer before this one commits.
   *
   * @example
   * if ((await tx.count({ prefix: 'seat:' })) >= 200) throw new Error('sold out')
   */
  count(bounds?: KeyBounds): Promise<number>

  /**
   * Like a `get` of each key. The values come in the order of the keys.
   *
   * @example
   * const [from, to] = await tx.getMany(['account:a', 'account:b'], { forUpdate: true })
   */
  getMany(keys: Iterable<Key>, options?: GetOptions): Promise<(V | undefined)[]>

  /**
   * Like a `put` of each entry. All are copied at once, and if any fails, so does the transaction.
   *
   * @example
   * await tx.putMany([['seat:12A', booking], ['seat:12B', booking]])
   */
  putMany(entries: Iterable<readonly [Key, V]>): Promise<void>

  /**
   * Deletes every key within the bounds, and resolves with how many there were. It needs at least
   * one bound. Like `put`, it takes effect even if it is not awaited.
   *
   * @example
   * const removed = await tx.deleteRange({ prefix: 'cart:ada:' })
   */
  deleteRange(bounds: KeyBounds): Promise<number>

  /**
   * Runs `work` as a subtransaction. If it throws, only its own work is undone.
   *
   * @example
   * await tx.transaction((sub) => bookWindowSeat(sub)).catch(() => bookAisleSeat(tx))
   */
  transaction<T>(work: Work<V, T>, options?: TransactionOptions): Promise<T>
}

/**
 * A transaction's function. It may run more than once, so it should have no effects outside `tx`.
 */
export type Work<V, T> = (tx: Transaction<V>) => T | PromiseLike<T>

/** A transaction that its caller ends. `await using` aborts it unless it has ended. */
export interface ManualTransaction<V = unknown>
  extends Transaction<V>, Branch, Disposable, AsyncDisposable {
  /** Resolves once the commit is as durable as the store's `durability` makes it. */
  commit(): Promise<void>
  /** Starts a subtransaction that the caller ends. Its `commit` is provisional, and its `prepare` rejects. */
  nest(): Promise<ManualTransaction<V>>
}

/** A participant's share of a distributed transaction. */
export interface Branch {
  /**
   * Votes in a two-phase commit. A rejection is a vote of No. After `'yes'` only the participant's
   * `commitPrepared` or `abortPrepared` can end the branch, even after a crash. After `'read-only'`
   * the branch has ended.
   */
  prepare(id: string): Promise<'yes' | 'read-only'>
  /** Undoes the branch's work. Harmless if the branch has been aborted already. */
  abort(): Promise<void>
  /**
   * Optional: starts a part that can be undone alone, as with a savepoint. A subtransaction that
   * uses its ancestor's branch is given this part, so it must offer the branch's own operations.
   */
  nest?(): NestedBranch | Promise<NestedBranch>
}

/** A part of a branch that can be undone alone. The last part to start is the first to end. */
export interface NestedBranch extends Omit<Branch, 'prepare'> {
  /** Passes this part's work to the branch or part that it is nested in. */
  commit(): Promise<void>
}

/** A top-level transaction that has begun, and has not committed, been prepared or aborted. */
export interface OpenTransaction {
  /** The `id` of its current attempt. */
  id: string
  /** The `label` option, if it was given. */
  label: string | undefined
  /** The milliseconds since its first attempt began. */
  ageMs: number
  /** The number of attempts so far, the current one included. */
  tries: number
  /** Present while it, or one of its subtransactions, waits for another transaction. */
  waitingFor?: {
    /** A string, or bytes if the key is not UTF-8. */
    key: Key
    /** The `id` of the top-level transaction that holds the key, or the id that it was prepared as. */
    holder: string
  }
}

/** A transaction that has voted Yes, and awaits the decision. */
export interface InDoubt {
  /** What `prepare` was given. */
  id: string
  /** When it was prepared. */
  since: Date
  /** In a federation: the node that decides. */
  coordinator?: string
}

/** Anything that can take part in a two-phase commit. A store is one. */
export interface Participant<B extends Branch> {
  /** Starts a branch. `signal` fires if its transaction is aborted. */
  begin(context: { id: string; signal: AbortSignal }): B | Promise<B>
  /** Lists every branch that is prepared and undecided, including those from before a crash. */
  inDoubt(): InDoubt[] | Promise<InDoubt[]>
  /** Resolves with `true` once the commit is durable, or with `false` if the id is not in doubt. */
  commitPrepared(id: string): Promise<boolean>
  /** Resolves with `true` once the branch is undone, or with `false` if the id is not in doubt. */
  abortPrepared(id: string): Promise<boolean>
}
