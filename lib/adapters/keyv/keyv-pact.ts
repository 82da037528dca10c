// Keyv's interface for storage adapters, over a collection whose key is (namespace, key). The types
// match those of Keyv 5 without importing them, so this entry loads where Keyv is not installed.
import { show } from '../../api/check-options.js'
import type { OpenOptions } from '../../api/options.js'
import type { Store } from '../../api/store.js'
import { LazyEntries, type Entry } from './entries.js'

/** How many entries `iterator` reads at once. */
const PAGE = 100

/**
 * The options of `KeyvPact`. Those of `open` apply only to a directory.
 *
 * @example
 * import { KeyvPact } from 'pactdb/keyv'
 * const adapter = new KeyvPact(db, { collection: 'cache' })
 */
export interface KeyvPactOptions extends OpenOptions {
  /** The collection that holds the entries. By default, `'keyv'`. */
  collection?: string | undefined
}

/**
 * A storage adapter for Keyv. It opens a directory at its first call, and closes that on
 * `disconnect`. A store that it is given stays open.
 *
 * @example
 * import Keyv from 'keyv'
 * import { KeyvPact } from 'pactdb/keyv'
 * const cache = new Keyv({ store: new KeyvPact('./cache') })
 * await cache.set('greeting', 'hello', 60_000)
 * await cache.disconnect()
 */
export class KeyvPact {
  /** Keyv sets this to its own namespace, so each Keyv needs an adapter of its own. */
  namespace: string | undefined
  /** Keyv offers `iterator()` only for the dialects that it knows, and has no other use for this. */
  readonly opts = { dialect: 'sqlite' }
  readonly #lazy: LazyEntries
  readonly #errorListeners: ((error: unknown) => void)[] = []

  constructor(store: Store | string | URL, options?: KeyvPactOptions)
  constructor(store: unknown, options: unknown = {}) {
    if (typeof options !== 'object' || options === null || Array.isArray(options)) {
      throw new TypeError('The options of KeyvPact must be an object')
    }
    const { collection = 'keyv', ...ofOpen }: KeyvPactOptions = options
    this.#lazy = new LazyEntries(store, collection, ofOpen)
  }

  /** Listens for `'error'`. That event reports a failed `get`, which Keyv would take for a miss. */
  on(event: string, listener: (error: unknown) => void): this {
    if (event === 'error') this.#errorListeners.push(listener)
    return this
  }

  /** The value that was set, or `undefined` if there is none or it has expired. */
  async get<V>(key: string): Promise<V | undefined> {
    const id = this.#idOf(key)
    try {
      const { entries } = await this.#lazy.open()
      return entries.get(id)?.value as V | undefined
    } catch (error) {
      for (const listener of this.#errorListeners) listener(error)
      throw error
    }
  }

  /** `get` for each key, as of one moment. */
  async getMany<V>(keys: string[]): Promise<(V | undefined)[]> {
    const ids = keys.map((key) => this.#idOf(key))
    const { entries } = await this.#lazy.open()
    return ids.map((id) => entries.get(id)?.value as V | undefined)
  }

  /** True if the key has a value that has not expired. */
  async has(key: string): Promise<boolean> {
    const [found] = await this.hasMany([key])
    return found
  }

  /** `has` for each key, as of one moment. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    const ids = keys.map((key) => this.#idOf(key))
    const { entries } = await this.#lazy.open()
    return ids.map((id) => entries.has(id))
  }

  /** Stores a value, for `ttl` milliseconds or else for good. */
  async set(key: string, value: unknown, ttl?: number): Promise<void> {
    const entry = this.#entryOf(key, value, ttl)
    const { entries } = await this.#lazy.open()
    await entries.put(entry)
  }

  /** `set` for each item, in one transaction. */
  setMany(items: { key: string; value: unknown; ttl?: number }[]): Promise<void>
  // Keyv's types ask for no result, but its own `setMany` returns this one as its booleans.
  async setMany(items: { key: string; value: unknown; ttl?: number }[]): Promise<unknown> {
    const all = items.map(({ key, value, ttl }) => this.#entryOf(key, value, ttl))
    const { store, entries } = await this.#lazy.open()
    await store.transaction((tx) => Promise.all(all.map((entry) => entries.in(tx).put(entry))))
    return all.map(() => true)
  }

  /** Deletes an entry, and resolves with `false` if there was none. */
  async delete(key: string): Promise<boolean> {
    const id = this.#idOf(key)
    const { entries } = await this.#lazy.open()
    return entries.delete(id)
  }

  /** `delete` for each key, in one transaction. Resolves with `true` if each had an entry. */
  async deleteMany(keys: string[]): Promise<boolean> {
    const ids = [...new Set(keys)].map((key) => this.#idOf(key))
    const { store, entries } = await this.#lazy.open()
    const found = await store.transaction((tx) =>
      Promise.all(ids.map((id) => entries.in(tx).delete(id))),
    )
    return found.every(Boolean)
  }

  /** Deletes the entries of this namespace, in one transaction. */
  async clear(): Promise<void> {
    const prefix = [this.namespace ?? null] as const
    const { entries } = await this.#lazy.open()
    await entries.deleteRange({ prefix })
  }

  /** The keys and values of a namespace, in key order. It reads in pages, and holds no snapshot. */
  async *iterator<V>(namespace = this.namespace): AsyncGenerator<[string, Awaited<V>], void> {
    let cursor: string | undefined
    do {
      const { entries } = await this.#lazy.open()
      const page = entries.page({ prefix: [namespace ?? null], limit: PAGE, cursor })
      for (const { key, value } of page.items) yield [key, value as Awaited<V>]
      cursor = page.cursor
    } while (cursor !== undefined)
  }

  /** Refuses later calls. A store that the adapter opened finishes its writes, and closes. */
  disconnect(): Promise<void> {
    return this.#lazy.close()
  }

  #idOf(key: unknown): [namespace: string | null, key: string] {
    if (typeof key === 'string') return [this.namespace ?? null, key]
    throw new TypeError(`The key must be a string, not ${show(key)}`)
  }

  /** As in Keyv, an entry whose `ttl` is 0 or no finite number never expires. */
  #entryOf(given: string, value: unknown, ttl = 0): Entry {
    const [namespace, key] = this.#idOf(given)
    const expires = Number.isFinite(ttl) && ttl !== 0 ? this.#lazy.clock.date() + ttl : null
    return { namespace, key, value, expires }
  }
}
