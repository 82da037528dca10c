import { checkFunction, checkGetOptions } from '../../api/check-options.js'
import type { GetOptions, Key, RangeOptions } from '../../api/options.js'
import { handled, rejected } from '../../base/promises.js'
import { encodeKey, entriesOf, failWrite, keyToWrite, valueOfKey } from '../../engine/index.js'
import type { RemoteStore } from '../api.js'
import { packValue, unpackValue } from '../messages/payloads.js'
import type { Channel } from '../tree/channel.js'
import type { HomeTransaction } from '../tree/home-transaction.js'
import { updateAt } from './remote-update.js'
import { RemoteWalk } from './remote-walk.js'

/** What `at` gives for another node. It checks arguments, and packs and unpacks. */
export class RemoteHandle<V> implements RemoteStore<V> {
  readonly #tx: HomeTransaction
  readonly #node: string

  constructor(tx: HomeTransaction, node: string) {
    this.#tx = tx
    this.#node = node
  }

  get(key: Key, options?: GetOptions): Promise<V | undefined> {
    try {
      this.#tx.checkUsable('read')
      const { forUpdate = false } = checkGetOptions(options)
      const get = { kind: 'get', key: encodeKey(key), forUpdate } as const
      return this.#channel('read').perform(get, ({ value }) => unpackValue(value) as V | undefined)
    } catch (error) {
      return handled(rejected(error))
    }
  }

  has(key: Key, extra?: unknown): Promise<boolean> {
    try {
      this.#tx.engine.ignoredOptions.check('tx.has', extra)
      this.#tx.checkUsable('read')
      const has = { kind: 'has', key: encodeKey(key) } as const
      return this.#channel('read').perform(has, ({ value }) => value !== undefined)
    } catch (error) {
      return handled(rejected(error))
    }
  }

  put(key: Key, value: V, extra?: unknown): Promise<void> {
    return this.#write(key, (encoded) => {
      this.#tx.engine.ignoredOptions.check('tx.put', extra)
      const packed = packValue(value, () => valueOfKey(encoded))
      // A getter of the value is users' code, and may have ended the transaction.
      this.#tx.checkActive()
      return this.#channel('write').write({ kind: 'put', key: encoded, value: packed })
    })
  }

  delete(key: Key, extra?: unknown): Promise<void> {
    return this.#write(key, (encoded) => {
      this.#tx.engine.ignoredOptions.check('tx.delete', extra)
      return this.#channel('write').write({ kind: 'delete', key: encoded })
    })
  }

  update(
    key: Key,
    change: (value: V | undefined) => V | PromiseLike<V>,
    extra?: unknown,
  ): Promise<V> {
    return this.#write(key, (encoded) => {
      this.#tx.engine.ignoredOptions.check('tx.update', extra)
      checkFunction(change, 'change')
      return updateAt(this.#tx, this.#channel('write'), encoded, change)
    })
  }

  range<K extends Key>(options?: RangeOptions): AsyncIterable<[K, V]> {
    return entriesOf(this.#tx, options, (range, reverse) => {
      this.#tx.checkUsable('read')
      return new RemoteWalk(this.#channel('read'), range, reverse)
    }) as AsyncIterable<[K, V]>
  }

  #channel(purpose: 'read' | 'write'): Channel {
    return this.#tx.channelTo(this.#node, purpose)
  }

  #write<T>(key: Key, start: (key: string) => Promise<T>): Promise<T> {
    try {
      return start(keyToWrite(this.#tx, key))
    } catch (error) {
      return failWrite(this.#tx, error)
    }
  }
}
