import {
  checkFunction,
  checkGetOptions,
  checkRangeOptions,
  checkTransactionOptions,
} from '../api/check-options.js'
import type { GetOptions, Key, RangeOptions, TransactionOptions } from '../api/options.js'
import type { Transaction as PublicTransaction, Work } from '../api/transaction.js'
import { MAX_SUBTRANSACTION_DEPTH } from '../base/limits.js'
import { handled, rejected } from '../base/promises.js'
import { encodeRange } from '../codec/key-range.js'
import { decodeKey, encodeKey } from '../codec/keys.js'
import { makeDeletion, type Version } from '../codec/version.js'
import { PactError } from '../errors.js'
import { queueOf } from './engine.js'
import { Run, within } from './run.js'
import { Scan } from './scan.js'
import type { Transaction } from './transaction.js'
import { update } from './update.js'
import { watched } from './watched-promise.js'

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
      return this.#tx.read(encodeKey(key), access, (version) => version && this.#decode(version))
    } catch (error) {
      return handled(rejected(error))
    }
  }

  has(key: Key): Promise<boolean> {
    try {
      this.#tx.checkUsable('read')
      return this.#tx.read(encodeKey(key), 'read', (version) => version !== undefined)
    } catch (error) {
      return handled(rejected(error))
    }
  }

  put(key: Key, value: V): Promise<void> {
    try {
      const encoded = this.#keyToWrite(key)
      return this.#tx.write(encoded, this.#tx.engine.codec.encode(encoded, value))
    } catch (error) {
      return this.#failWrite(error)
    }
  }

  delete(key: Key): Promise<void> {
    try {
      const encoded = this.#keyToWrite(key)
      return this.#tx.write(encoded, makeDeletion(encoded))
    } catch (error) {
      return this.#failWrite(error)
    }
  }

  update(key: Key, change: (value: V | undefined) => V | PromiseLike<V>): Promise<V> {
    try {
      const encoded = this.#keyToWrite(key)
      checkFunction(change, 'change')
      return update(this.#tx, encoded, (version) => change(version && this.#decode(version)))
    } catch (error) {
      return this.#failWrite(error)
    }
  }

  range<K extends Key>(options?: RangeOptions): AsyncIterable<[K, V]> {
    const checked = checkRangeOptions(options)
    const { reverse = false, limit = Infinity, keyEncoding = 'utf8' } = checked
    const range = encodeRange(checked)
    const tx = this.#tx
    const decode = (version: Version): V => this.#decode(version)
    return {
      async *[Symbol.asyncIterator]() {
        const scan = new Scan(tx, range, reverse)
        for (let left = limit; left > 0; left--) {
          tx.checkUsable('read')
          const found = await scan.next()
          if (found === undefined) return
          yield [decodeKey(found[0], keyEncoding) as K, decode(found[1])]
        }
      },
    }
  }

  transaction<T>(work: Work<V, T>, options?: TransactionOptions): Promise<T> {
    const tx = this.#tx
    try {
      tx.checkUsable('write')
      checkFunction(work, 'work')
      const checked = checkTransactionOptions(options)
      if (tx.depth === MAX_SUBTRANSACTION_DEPTH) {
        const message =
          'Subtransactions are nested past the limit of 256. Check for endless recursion.'
        throw new PactError('PACT_LIMIT', message)
      }
      return Run.start(tx.engine, within(tx), (sub) => work(new Handle(sub)), checked)
    } catch (error) {
      if (tx.isEnding) return this.#failWrite(error)
      const outcome = tx.parts.newOutcome<T>()
      outcome.reject(error)
      return outcome.promise
    }
  }

  #decode(version: Version): V {
    return this.#tx.engine.codec.decode(version) as V
  }

  #keyToWrite(key: Key): string {
    this.#tx.checkUsable('write')
    queueOf(this.#tx.engine)
    return encodeKey(key)
  }

  /**
   * Nobody may be awaiting the write, so its transaction fails. If that has ended, it is a warning.
   */
  #failWrite(error: unknown): Promise<never> {
    const tx = this.#tx
    if (!tx.isEnding) {
      tx.fail(error)
      return handled(rejected(error))
    }
    const failure = watched<never>((promise) => {
      tx.engine.clock.nextTurn(() => {
        if (promise.isAwaited || tx.state === 'aborted') return
        const message = `A write came after the end of ${tx.describe()}, and was not stored.`
        tx.engine.warn('PACT_LATE_WRITE', message, error)
      })
    })
    failure.reject(error)
    return failure.promise
  }
}
