import {
  checkCountBounds,
  checkDeleteRangeBounds,
  checkFunction,
  checkGetManyOptions,
  checkGetOptions,
  checkKeysOptions,
  checkRangeOptions,
  checkTransactionOptions,
} from '../api/check-options.js'
import type {
  GetOptions,
  Key,
  KeyBounds,
  RangeOptions,
  TransactionOptions,
} from '../api/options.js'
import type { Transaction as PublicTransaction, Work } from '../api/transaction.js'
import { handled, rejected } from '../base/promises.js'
import { encodeRange, type KeyRange } from '../codec/key-range.js'
import { decodeKey, encodeKey } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import { encodeEntries, encodeKeys } from './bulk-operations.js'
import { readOnly } from './failures.js'
import type {
  AttemptSource,
  LocalTransaction,
  ObjectAccess,
  RangeCursor,
} from './local-transaction.js'
import { failWrite } from './missing-await.js'
import { startSubtransaction } from './retry-loop.js'
import { TRANSACTION } from './steps.js'
import { Transaction } from './transaction.js'
import { encodeToWrite, update } from './update.js'

// What users hold of a transaction. `api/transaction.ts` describes each method.
//
// A handle checks its arguments, encodes and decodes, and turns errors into rejected promises. A
// write that fails also aborts the transaction, because nobody may be awaiting the write.

/** The methods of a public transaction that read and write objects. */
export type ObjectMethods<V> = Pick<
  ObjectHandle<V, unknown>,
  | 'get'
  | 'has'
  | 'put'
  | 'delete'
  | 'update'
  | 'range'
  | 'keys'
  | 'count'
  | 'getMany'
  | 'putMany'
  | 'deleteRange'
>

/** A transaction's reads and writes on one store: its own, or that of another node. */
export class ObjectHandle<V, Stored> {
  readonly #tx: Transaction
  readonly #objects: ObjectAccess<Stored>

  constructor(tx: Transaction, objects: ObjectAccess<Stored>) {
    this.#tx = tx
    this.#objects = objects
  }

  get(key: Key, options?: GetOptions): Promise<V | undefined> {
    try {
      this.#tx.checkUsable('read')
      const forUpdate = checkGetOptions(options).forUpdate === true
      const objects = this.#objects
      return objects.read(encodeKey(key), forUpdate, objects.decode) as Promise<V | undefined>
    } catch (error) {
      return handled(rejected(error))
    }
  }

  has(key: Key, extra?: unknown): Promise<boolean> {
    try {
      this.#tx.context.ignoredOptions.check('tx.has', extra)
      this.#tx.checkUsable('read')
      return this.#objects.has(encodeKey(key))
    } catch (error) {
      return handled(rejected(error))
    }
  }

  put(key: Key, value: V, extra?: unknown): Promise<void> {
    try {
      const encoded = this.#keyToOverwrite('tx.put', key, extra)
      return this.#objects.write(encoded, encodeToWrite(this.#tx, this.#objects, encoded, value))
    } catch (error) {
      return failWrite(this.#tx, error)
    }
  }

  delete(key: Key, extra?: unknown): Promise<void> {
    try {
      return this.#objects.delete(this.#keyToOverwrite('tx.delete', key, extra))
    } catch (error) {
      return failWrite(this.#tx, error)
    }
  }

  update(
    key: Key,
    change: (value: V | undefined) => V | PromiseLike<V>,
    extra?: unknown,
  ): Promise<V> {
    try {
      const encoded = this.#keyToWrite('tx.update', key, extra)
      checkFunction(change, 'change')
      return update(this.#tx, this.#objects, encoded, change)
    } catch (error) {
      return failWrite(this.#tx, error)
    }
  }

  getMany(keys: Iterable<Key>, options?: GetOptions): Promise<(V | undefined)[]> {
    try {
      const forUpdate = checkGetManyOptions(options).forUpdate === true
      const encoded = encodeKeys(keys)
      this.#tx.checkUsable('read')
      const { bulk, decode } = this.#objects
      return bulk.readAll(encoded, forUpdate, decode) as Promise<(V | undefined)[]>
    } catch (error) {
      return handled(rejected(error))
    }
  }

  putMany(entries: Iterable<readonly [Key, V]>, extra?: unknown): Promise<void> {
    const [tx, objects] = [this.#tx, this.#objects]
    try {
      this.#checkWritable('tx.putMany', extra)
      const { bulk } = objects
      const encoded = encodeEntries(
        entries,
        (key, value) => objects.encode(key, value),
        bulk.sizeOf,
      )
      // The iterable is the user's code, and may have ended the transaction.
      tx.checkUsable('write')
      if (Object.is(objects, tx.objects))
        for (const key of encoded.keys) tx.context.unlockedReads.onWrite(tx, key)
      return bulk.writeAll(encoded)
    } catch (error) {
      return failWrite(tx, error)
    }
  }

  deleteRange(bounds: KeyBounds, extra?: unknown): Promise<number> {
    try {
      this.#checkWritable('tx.deleteRange', extra)
      return this.#objects.bulk.deleteRange(encodeRange(checkDeleteRangeBounds(bounds)))
    } catch (error) {
      return failWrite(this.#tx, error)
    }
  }

  count(bounds?: KeyBounds): Promise<number> {
    try {
      this.#tx.checkUsable('read')
      return this.#objects.bulk.count(encodeRange(checkCountBounds(bounds)))
    } catch (error) {
      return handled(rejected(error))
    }
  }

  range<K extends Key>(options?: RangeOptions): AsyncIterable<[K, V]> {
    const objects = this.#objects
    return this.#scan(
      checkRangeOptions(options),
      (range, reverse) => objects.scan(range, reverse),
      (key, stored) => [key as K, objects.decode(stored) as V],
    )
  }

  keys<K extends Key>(options?: RangeOptions): AsyncIterable<K> {
    return this.#scan(
      checkKeysOptions(options),
      (range, reverse) => this.#objects.bulk.scanKeys(range, reverse),
      (key) => key as K,
    )
  }

  /** Bad options throw at once. Each iteration of the result is a new scan. */
  #scan<Found, Item>(
    options: RangeOptions,
    open: (range: KeyRange, reverse: boolean) => RangeCursor<Found>,
    itemOf: (key: Key, found: Found) => Item,
  ): AsyncIterable<Item> {
    const { reverse = false, limit = Infinity, keyEncoding = 'utf8' } = options
    const range = encodeRange(options)
    const tx = this.#tx
    return {
      async *[Symbol.asyncIterator]() {
        const cursor = open(range, reverse)
        try {
          for (let left = limit; left > 0; left--) {
            tx.checkUsable('read')
            const found = await cursor.next(left)
            if (found === undefined) return
            yield itemOf(decodeKey(found[0], keyEncoding), found[1])
          }
        } finally {
          cursor.close?.()
        }
      },
    }
  }

  /** Makes the checks that every write starts with. */
  #checkWritable(method: string, extra: unknown): void {
    const tx = this.#tx
    tx.context.ignoredOptions.check(method, extra)
    tx.checkUsable('write')
    // A read-only store says so before it judges the key or the value.
    if (tx.context.isReadOnly) throw readOnly()
  }

  #keyToWrite(method: string, key: Key, extra: unknown): string {
    this.#checkWritable(method, extra)
    return encodeKey(key)
  }

  /**
   * Like `#keyToWrite`, for a write that does not read the key first, and so could lose an update.
   */
  #keyToOverwrite(method: string, key: Key, extra: unknown): string {
    const tx = this.#tx
    const encoded = this.#keyToWrite(method, key, extra)
    const isOwnStore = Object.is(this.#objects, tx.objects)
    if (isOwnStore) tx.context.unlockedReads.onWrite(tx, encoded)
    return encoded
  }
}

/** The `tx` that the work of a store's transaction is given. */
export class Handle<V> extends ObjectHandle<V, Version> implements PublicTransaction<V> {
  readonly #tx: Transaction

  constructor(tx: Transaction) {
    super(tx, tx.objects)
    this.#tx = tx
  }

  /**
   * The transaction behind a handle, or `undefined` for anything else. Its `objects` take keys of
   * either space, and check nothing, so call `checkUsable` before each operation.
   */
  static transactionOf(handle: object): LocalTransaction | undefined {
    return #tx in handle ? handle.#tx : undefined
  }

  get [TRANSACTION](): LocalTransaction {
    return this.#tx
  }

  get id(): string {
    return this.#tx.id
  }

  get signal(): AbortSignal {
    return this.#tx.signal
  }

  transaction<T>(work: Work<V, T>, options?: TransactionOptions): Promise<T> {
    const parent = this.#tx
    const children: AttemptSource<Transaction> = {
      newAttempt: (priority, start) => new Transaction(parent.context, parent, priority, start),
    }
    return startSubtransaction(parent, children, () => {
      checkFunction(work, 'work')
      return [(child) => work(new Handle(child)), checkTransactionOptions(options)]
    })
  }
}
