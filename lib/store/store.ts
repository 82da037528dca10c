// The `Store` that users hold. It checks their arguments, encodes and decodes, and leaves the rest
// to its engine.
//
// A store is open or closing, and closing is final. Only an open store starts new work. A closing
// one can still be read until its engine is idle, because the running transactions may contain plain
// reads.
import {
  checkBeginOptions,
  checkChangesOptions,
  checkDeleteRangeBounds,
  checkFunction,
  checkId,
  checkTransactionOptions,
  checkWatchOptions,
} from '../api/check-options.js'
import type { ChangeIterator, ChangesOptions } from '../api/history.js'
import type { BeginOptions, Key, KeyBounds, TransactionOptions } from '../api/options.js'
import type { Stats } from '../api/stats.js'
import type { Snapshot, Store } from '../api/store.js'
import type { InDoubt, ManualTransaction, OpenTransaction, Work } from '../api/transaction.js'
import type { Change, WatchOptions } from '../api/watch.js'
import { rejected } from '../base/promises.js'
import {
  directoryOf,
  encodeEntries,
  encodeKey,
  encodeRange,
  formatPosition,
  IgnoredOptions,
  makeDeletion,
  readOnly,
  sizeOfVersion,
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
import { STORE, StoreAccess } from './access.js'
import { ChangeFeed } from './change-feed.js'
import { ObjectReader } from './object-reader.js'
import { Snapshots } from './snapshots.js'
import { followChanges, watchChanges } from './watcher.js'

/**
 * Implements `Store`, whose declaration in `api/store.ts` describes each method. An `extra`
 * parameter catches options that were passed to a method that takes none, to warn of them.
 */
export class OpenStore<V> extends ObjectReader<V> implements Store<V> {
  readonly #engine: Engine
  readonly #ignoredOptions: IgnoredOptions
  readonly #snapshots: Snapshots
  readonly #feed: ChangeFeed
  /** Made when the first collection is opened. */
  #access: StoreAccess | undefined
  /** Set by the first call of `close`. */
  #closing: Promise<void> | undefined

  constructor(engine: Engine) {
    super()
    this.#engine = engine
    this.#ignoredOptions = new IgnoredOptions(engine.warn)
    this.#snapshots = new Snapshots(engine.clock, this.#ignoredOptions, () => this.#checkReadable())
    this.#feed = new ChangeFeed(engine)
  }

  /** Gives a federation node the use of a store's engine, until the node detaches. */
  static attachNode(store: unknown, node: AttachedNode): NodeEngine {
    if (!(store instanceof OpenStore)) throw new TypeError('Pass a store that open() resolved with')
    store.#checkOpen()
    return store.#engine.attachNode(node)
  }

  get [STORE](): StoreAccess {
    return (this.#access ??= new StoreAccess(this.#engine, this.#feed, {
      checkOpen: () => this.#checkOpen(),
      objects: () => this.objects(),
    }))
  }

  /** This stays readable once the store has closed, so that its last position can be saved. */
  get position(): string {
    return formatPosition(this.#engine.position)
  }

  get role(): 'owner' | 'attached' {
    return this.#engine.sharing?.role ?? (this.#engine.isReadOnly ? 'attached' : 'owner')
  }

  snapshot(extra?: unknown): Snapshot<V> {
    this.#ignoredOptions.check('snapshot', extra)
    return this.#snapshots.take(this.frozenObjects(), this.codec(), this.#engine.position)
  }

  put(key: Key, value: V, extra?: unknown): Promise<void> {
    this.#ignoredOptions.check('put', extra)
    return this.#write(key, (encoded) => this.#engine.codec.encode(encoded, value))
  }

  delete(key: Key, extra?: unknown): Promise<void> {
    this.#ignoredOptions.check('delete', extra)
    return this.#write(key, makeDeletion)
  }

  async putMany(entries: Iterable<readonly [Key, V]>, extra?: unknown): Promise<void> {
    this.#ignoredOptions.check('putMany', extra)
    this.#checkWritable()
    const { codec } = this.#engine
    const write = encodeEntries(entries, (key, value) => codec.encode(key, value), sizeOfVersion)
    // The iterable is the user's code, and may have closed the store.
    this.#checkOpen()
    await this.#engine.writeBulk(write)
  }

  async deleteRange(bounds: KeyBounds, extra?: unknown): Promise<number> {
    this.#ignoredOptions.check('deleteRange', extra)
    this.#checkWritable()
    return this.#engine.writeBulk({ range: encodeRange(checkDeleteRangeBounds(bounds)) })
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
    // A watcher would stay silent whatever the writer did.
    if (this.#feed.source.isFrozen) throw readOnly()
    return watchChanges<V, K>(this.#feed, checkWatchOptions(options))
  }

  changes<K extends Key>(options?: ChangesOptions): ChangeIterator<V, K> {
    this.#checkOpen()
    return followChanges<V, K>(this.#feed, checkChangesOptions(options))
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
    const { source } = this.#feed
    const { position } = source
    await this.#engine.flush()
    source.noteSynced(position)
  }

  stats(): Stats {
    return { ...this.#engine.stats(), snapshots: this.#snapshots.stats() }
  }

  close(): Promise<void> {
    this.#closing ??= this.#close()
    this.#access?.noteClosing()
    return this.#closing
  }

  /** A plain `using` cannot wait, so the directory is unlocked a moment after the block ends. */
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
      this.#checkWritable()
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
    try {
      await this.#feed.source.closeEngine()
    } finally {
      this.#feed.end()
    }
  }

  #checkOpen(): void {
    if (this.#closing !== undefined) throw closed()
  }

  /** `PACT_READ_ONLY` takes precedence over an error in a key or a value. */
  #checkWritable(): void {
    this.#checkOpen()
    if (this.#engine.isReadOnly) throw readOnly()
  }

  #checkReadable(): void {
    if (this.#closing !== undefined && this.#engine.isIdle) throw closed()
  }
}

function closed(): PactError {
  return new PactError('PACT_CLOSED', 'The store is closed. Open it again.')
}
