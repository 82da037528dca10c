// The collection that holds Keyv's entries, and the life of the store beneath it. Keyv constructs an
// adapter synchronously, so both are opened at the first call. An open that fails is tried again at
// the next call.
import { checkOpenOptions, show } from '../../api/check-options.js'
import type { OpenOptions } from '../../api/options.js'
import type { Store } from '../../api/store.js'
import type { Clock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import type { Warn } from '../../base/warnings.js'
import { collection, unchecked, type Collection } from '../../collections/index.js'
import { directoryOf, system, warnerFor } from '../../engine/index.js'
import { messageOf, PactError, quote } from '../../errors.js'
import { checkName } from '../../indexing/definition.js'
import { accessOf, STORE } from '../../store/access.js'
import { detached, openStore } from '../../store/open-store.js'

/** One of Keyv's entries. */
export interface Entry {
  namespace: string | null
  key: string
  value: unknown
  /** In ms from 1970, or `null` for never. */
  expires: number | null
}

/** The open collection, and its store. */
export interface OpenEntries {
  readonly store: Store
  readonly entries: Collection<Entry, readonly [namespace: string | null, key: string]>
}

/** Where the store comes from: a directory, or the user. */
interface Source {
  readonly clock: Clock
  readonly warn: Warn
  acquire(): Promise<Store>
  release(store: Store): Promise<void>
}

/** Opens the collection when it is first needed. It closes only a store that it has opened. */
export class LazyEntries {
  readonly #name: string
  readonly #source: Source
  #opening: Promise<OpenEntries> | undefined
  #closing: Promise<void> | undefined
  #hasWarned = false

  /** Checks the arguments at once, because Keyv hides the errors of later calls. */
  constructor(where: unknown, name: unknown, options: OpenOptions) {
    this.#name = checkName(name, 'option collection of KeyvPact')
    const isDirectory = typeof where === 'string' || where instanceof URL
    this.#source = isDirectory ? directorySource(where, options) : storeSource(where, options)
  }

  /** The clock by which the store judges expiry. */
  get clock(): Clock {
    return this.#source.clock
  }

  /** All callers get one promise, so they go on in the order of their calls. */
  open(): Promise<OpenEntries> {
    if (this.#closing !== undefined) {
      const message = 'This KeyvPact has been disconnected. Make a new one.'
      return Promise.reject(new PactError('PACT_CLOSED', message))
    }
    return (this.#opening ??= this.#open().catch((error: unknown) => {
      this.#opening = undefined
      this.#warnOf(error)
      throw error
    }))
  }

  /** Lets the calls that await the open begin, and then releases the store. Safe to repeat. */
  close(): Promise<void> {
    return (this.#closing ??=
      this.#opening?.then(({ store }) => this.#source.release(store), ignore) ?? Promise.resolve())
  }

  async #open(): Promise<OpenEntries> {
    const store = await this.#source.acquire()
    try {
      const entries = await collection(store, this.#name, {
        schema: unchecked<Entry>(),
        key: ['namespace', 'key'],
        expires: 'expires',
      })
      return { store, entries }
    } catch (error) {
      await this.#source.release(store).catch(ignore)
      throw error
    }
  }

  /** Keyv turns errors into misses, so a cache that cannot open would only seem to be empty. */
  #warnOf(error: unknown): void {
    if (this.#hasWarned) return
    this.#hasWarned = true
    const message = `KeyvPact cannot open its entries, and tries again at each call. ${messageOf(error)}`
    this.#source.warn('PACT_OPEN_FAILED', message, error)
  }
}

function directorySource(location: string | URL, options: OpenOptions): Source {
  const directory = directoryOf(location)
  const own = { ...checkOpenOptions(options), ...detached(options) }
  return {
    clock: system.clock,
    warn: warnerFor(own),
    acquire: () => openStore(system, directory, own),
    release: (store) => store.close(),
  }
}

function storeSource(store: unknown, options: OpenOptions): Source {
  if (typeof store !== 'object' || store === null || !(STORE in store)) {
    throw new TypeError(`KeyvPact takes an open store or a directory, not ${show(store)}`)
  }
  const option = Object.keys(options).at(0)
  if (option !== undefined) {
    throw new TypeError(
      `Given a store, KeyvPact has only the option collection, and not ${quote(option)}`,
    )
  }
  const { engine } = accessOf(store)
  return {
    clock: engine.clock,
    warn: (...warning) => engine.warn(...warning),
    acquire: () => Promise.resolve(store as unknown as Store),
    release: () => Promise.resolve(),
  }
}
