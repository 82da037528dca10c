import {
  checkFunction,
  checkGetOptions,
  checkRangeOptions,
  checkTransactionOptions,
} from '../api/check-options.js'
import type { GetOptions, Key, RangeOptions, TransactionOptions } from '../api/options.js'
import type { Transaction as PublicTransaction, Work } from '../api/transaction.js'
import { handled, rejected } from '../base/promises.js'
import { encodeRange } from '../codec/key-range.js'
import { decodeKey, encodeKey } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import { readOnly } from './failures.js'
import type { AttemptSource, LocalTransaction, ObjectAccess } from './local-transaction.js'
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
  'get' | 'has' | 'put' | 'delete' | 'update' | 'range'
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

  /** Bad options throw at once. Each iteration of the result is a new scan. */
  range<K extends Key>(options?: RangeOptions): AsyncIterable<[K, V]> {
    const checked = checkRangeOptions(options)
    const { reverse = false, limit = Infinity, keyEncoding = 'utf8' } = checked
    const range = encodeRange(checked)
    const tx = this.#tx
    const objects = this.#objects
    return {
      async *[Symbol.asyncIterator]() {
        const cursor = objects.scan(range, reverse)
        try {
          for (let left = limit; left > 0; left--) {
            tx.checkUsable('read')
            const found = await cursor.next(left)
            if (found === undefined) return
            yield [decodeKey(found[0], keyEncoding) as K, objects.decode(found[1]) as V]
          }
        } finally {
          cursor.close?.()
        }
      },
    }
  }

  /** Makes the checks that every write starts with, and encodes the key. */
  #keyToWrite(method: string, key: Key, extra: unknown): string {
    const tx = this.#tx
    tx.context.ignoredOptions.check(method, extra)
    tx.checkUsable('write')
    // A read-only store says so before it judges the key or the value.
    if (tx.context.isReadOnly) throw readOnly()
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
