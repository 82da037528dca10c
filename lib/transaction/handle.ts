import { checkFunction, checkGetOptions, checkTransactionOptions } from '../api/check-options.js'
import type { GetOptions, Key, RangeOptions, TransactionOptions } from '../api/options.js'
import type { Transaction as PublicTransaction, Work } from '../api/transaction.js'
import { handled, rejected } from '../base/promises.js'
import { encodeKey } from '../codec/keys.js'
import { makeDeletion, type Version } from '../codec/version.js'
import { entriesOf, failWrite, keyToWrite, startChild } from './handle-steps.js'
import { Scan } from './scan.js'
import type { Transaction } from './transaction.js'
import { update } from './update.js'

/** What users hold of a transaction. It checks their arguments, and encodes and decodes. */
export class Handle<V> implements PublicTransaction<V> {
  readonly #tx: Transaction

  constructor(tx: Transaction) {
    this.#tx = tx
  }

  get id(): string {
    return this.#tx.id
  }

  get signal(): AbortSignal {
    return this.#tx.signal
  }

  get(key: Key, options?: GetOptions): Promise<V | undefined> {
    try {
      this.#tx.checkUsable('read')
      const access = checkGetOptions(options).forUpdate === true ? 'update' : 'read'
      return this.#tx.read(encodeKey(key), access, this.#tx.engine.codec.decodeIfAny) as Promise<
        V | undefined
      >
    } catch (error) {
      return handled(rejected(error))
    }
  }

  has(key: Key, extra?: unknown): Promise<boolean> {
    try {
      this.#tx.engine.ignoredOptions.check('tx.has', extra)
      this.#tx.checkUsable('read')
      return this.#tx.read(encodeKey(key), 'read', (version) => version !== undefined)
    } catch (error) {
      return handled(rejected(error))
    }
  }

  put(key: Key, value: V, extra?: unknown): Promise<void> {
    try {
      this.#tx.engine.ignoredOptions.check('tx.put', extra)
      const encoded = this.#keyToOverwrite(key)
      return this.#tx.write(encoded, this.#tx.engine.codec.encode(encoded, value))
    } catch (error) {
      return failWrite(this.#tx, error)
    }
  }

  delete(key: Key, extra?: unknown): Promise<void> {
    try {
      this.#tx.engine.ignoredOptions.check('tx.delete', extra)
      const encoded = this.#keyToOverwrite(key)
      return this.#tx.write(encoded, makeDeletion(encoded))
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
      this.#tx.engine.ignoredOptions.check('tx.update', extra)
      const encoded = keyToWrite(this.#tx, key)
      checkFunction(change, 'change')
      return update(this.#tx, encoded, (version) => change(version && this.#decode(version)))
    } catch (error) {
      return failWrite(this.#tx, error)
    }
  }

  range<K extends Key>(options?: RangeOptions): AsyncIterable<[K, V]> {
    return entriesOf<Version>(this.#tx, options, (range, reverse) => {
      const scan = new Scan(this.#tx, range, reverse)
      return { next: () => scan.next(), decode: (version) => this.#decode(version) }
    }) as AsyncIterable<[K, V]>
  }

  transaction<T>(work: Work<V, T>, options?: TransactionOptions): Promise<T> {
    return startChild(this.#tx, () => {
      checkFunction(work, 'work')
      return [(sub) => work(this.handleOf(sub)), checkTransactionOptions(options)]
    })
  }

  #keyToOverwrite(key: Key): string {
    const encoded = keyToWrite(this.#tx, key)
    this.#tx.engine.unlockedReads.onWrite(this.#tx, encoded)
    return encoded
  }

  #decode(version: Version): V {
    return this.#tx.engine.codec.decode(version) as V
  }

  /** What the work of a subtransaction is given. */
  protected handleOf(sub: Transaction): PublicTransaction<V> {
    return new Handle(sub)
  }
}
