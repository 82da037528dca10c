import {
  checkBeginOptions,
  checkFunction,
  checkId,
  checkTransactionOptions,
  checkWatchOptions,
} from '../api/check-options.js'
import type { BeginOptions, Key, TransactionOptions } from '../api/options.js'
import type { Stats } from '../api/stats.js'
import type { Snapshot, Store } from '../api/store.js'
import type { InDoubt, ManualTransaction, OpenTransaction, Work } from '../api/transaction.js'
import type { Change, WatchOptions } from '../api/watch.js'
import { rejected } from '../base/promises.js'
import {
  directoryOf,
  encodeKey,
  IgnoredOptions,
  makeDeletion,
  readOnly,
  type AttachedNode,
  type CurrentObjects,
  type Engine,
  type FrozenObjects,
  type NodeEngine,
  type Outcome,
  type ValueCodec,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { ChangeFeed } from './change-feed.js'
import { ObjectReader } from './object-reader.js'
import { Snapshots } from './snapshots.js'
import { Watcher } from './watcher.js'

/** What users hold of a store. `api/store.ts` describes each method. */
export class OpenStore<V> extends ObjectReader<V> implements Store<V> {
  readonly #engine: Engine
  readonly #ignoredOptions: IgnoredOptions
  readonly #snapshots: Snapshots
  readonly #feed: ChangeFeed
  #closing: Promise<void> | undefined

  constructor(engine: Engine) {
    super()
    this.#engine = engine
    this.#ignoredOptions = new IgnoredOptions(engine.warn)
    this.#snapshots = new Snapshots(engine.clock, this.#ignoredOptions, () => this.#checkReadable())
    this.#feed = new ChangeFeed(() => engine.sync())
    engine.listen({
      onVisible: (batch) => this.#feed.publish(batch),
      onUnknownOutcome: (error) => this.#feed.end(error),
    })
  }

  /** Gives a federation node the use of a store's engine, until the node detaches. */
  static attachNode(store: unknown, node: AttachedNode): NodeEngine {
    if (!(store instanceof OpenStore)) throw new TypeError('Pass a store that open() resolved with')
    store.#checkOpen()
    return store.#engine.attachNode(node)
  }

  snapshot(extra?: unknown): Snapshot<V> {
    this.#ignoredOptions.check('snapshot', extra)
    return this.#snapshots.take(this.frozenObjects(), this.codec())
  }

  put(key: Key, value: V, extra?: unknown): Promise<void> {
    this.#ignoredOptions.check('put', extra)
    return this.#write(key, (encoded) => this.#engine.codec.encode(encoded, value))
  }

  delete(key: Key, extra?: unknown): Promise<void> {
    this.#ignoredOptions.check('delete', extra)
    return this.#write(key, makeDeletion)
  }

  transaction<T>(work: Work<V, T>, options?: TransactionOptions): Promise<T> {
    try {
      this.#checkOpen()
      checkFunction(work, 'work')
      return this.#engine.transaction(work, checkTransactionOptions(options))
    } catch (error) {
      return rejected(error)
    }
  }

  begin(options?: BeginOptions): ManualTransaction<V> {
    this.#checkOpen()
    return this.#engine.begin(checkBeginOptions(options))
  }

  watch<K extends Key>(options?: WatchOptions): AsyncIterableIterator<Change<V, K>[]> {
    this.#checkOpen()
    // It shows one moment, so its watcher would stay silent whatever the writer did.
    if (this.#engine.isReadOnly) throw readOnly()
    return new Watcher<V, K>(this.#feed, this.#engine.codec, checkWatchOptions(options))
  }

  transactions(): OpenTransaction[] {
    this.#checkReadable()
    return this.#engine.listTransactions()
  }

  inDoubt(): InDoubt[] {
    this.#checkReadable()
    return this.#engine.listInDoubt()
  }

  commitPrepared(id: string): Promise<boolean> {
    return this.#decide(id, 'committed')
  }

  abortPrepared(id: string): Promise<boolean> {
    return this.#decide(id, 'aborted')
  }

  async checkpoint(extra?: unknown): Promise<void> {
    this.#ignoredOptions.check('checkpoint', extra)
    this.#checkOpen()
    await this.#engine.checkpoint()
  }

  async backup(directory: string | URL, extra?: unknown): Promise<void> {
    this.#ignoredOptions.check('backup', extra)
    this.#checkOpen()
    await this.#engine.backup(directoryOf(directory))
  }

  async flush(): Promise<void> {
    this.#checkOpen()
    await this.#engine.flush()
  }

  stats(): Stats {
    return { ...this.#engine.stats(), snapshots: this.#snapshots.stats() }
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  /** A plain `using` cannot wait, so the lock goes a moment after its block ends. */
  [Symbol.dispose](): void {
    this.close().catch((error: unknown) => {
      this.#engine.warn('PACT_SYNC_FAILED', 'The store did not close cleanly.', error)
    })
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  protected objects(): CurrentObjects {
    this.#checkReadable()
    return this.#engine.objects
  }

  protected codec(): ValueCodec {
    return this.#engine.codec
  }

  protected frozenObjects(): FrozenObjects {
    return this.objects().snapshot()
  }

  protected keyToRead(method: string, key: Key, extra: unknown): string {
    this.#ignoredOptions.check(method, extra)
    const encoded = encodeKey(key)
    this.#engine.noteUnlockedRead(encoded)
    return encoded
  }

  #write(key: Key, makeVersion: (key: string) => Version): Promise<void> {
    try {
      this.#checkOpen()
      // A read-only store says so before it judges the key or the value.
      if (this.#engine.isReadOnly) throw readOnly()
      const encoded = encodeKey(key)
      return this.#engine.write(encoded, makeVersion(encoded))
    } catch (error) {
      return rejected(error)
    }
  }

  async #decide(id: string, outcome: Outcome): Promise<boolean> {
    this.#checkOpen()
    checkId(id)
    return this.#engine.decide(id, outcome)
  }

  async #close(): Promise<void> {
    await this.#engine.close().finally(() => this.#feed.end())
  }

  #checkOpen(): void {
    if (this.#closing !== undefined)
      throw new PactError('PACT_CLOSED', 'The store is closed. Open it again.')
  }

  /** The transactions that `close` waits for may still read. */
  #checkReadable(): void {
    if (this.#closing !== undefined && this.#engine.isIdle) this.#checkOpen()
  }
}
