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
  encodeKey,
  Handle,
  makeDeletion,
  queueOf,
  readOnly,
  TransactionManager,
  type CurrentObjects,
  type FrozenObjects,
  type Outcome,
  type RecoveryContext,
  type RecoveryManager,
  type TransactionContext,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { backUp } from './backup.js'
import type { ChangeFeed } from './change-feed.js'
import { directoryOf } from './locations.js'
import { ObjectReader } from './object-reader.js'
import type { Seat, Tenant } from './seat.js'
import { countOpen, Snapshots } from './snapshots.js'
import { Watcher } from './watcher.js'

/** What users hold of a store. `api/store.ts` describes each method. */
export class OpenStore<V> extends ObjectReader<V> implements Store<V> {
  readonly #engine: TransactionContext
  readonly #context: RecoveryContext
  /** A read-only store has none. */
  readonly #recovery: RecoveryManager | undefined
  readonly #transactions: TransactionManager
  readonly #snapshots: Snapshots
  readonly #feed: ChangeFeed
  readonly #lockTimeout: number
  readonly #mirror: string | undefined
  #closing: Promise<void> | undefined
  #tenant: Tenant | undefined

  constructor(
    engine: TransactionContext,
    context: RecoveryContext,
    recovery: RecoveryManager | undefined,
    feed: ChangeFeed,
    lockTimeout: number,
    mirror: string | undefined,
  ) {
    super(engine.codec)
    this.#engine = engine
    this.#context = context
    this.#recovery = recovery
    this.#transactions = new TransactionManager(engine)
    this.#snapshots = new Snapshots(engine, () => this.#checkReadable())
    this.#feed = feed
    this.#lockTimeout = lockTimeout
    this.#mirror = mirror
  }

  /** Lets one federation node at a time work with the store's insides. */
  static takeSeat(store: unknown, tenant: Tenant): Seat {
    if (!(store instanceof OpenStore)) throw new TypeError('Pass a store that open() resolved with')
    store.#checkOpen()
    const recovery = store.#recovery
    if (recovery === undefined) throw readOnly()
    if (store.#tenant !== undefined) {
      throw new PactError('PACT_LOCKED', 'The store is already a node. Close that node first.')
    }
    store.#tenant = tenant
    const leave = (): void => void (store.#tenant = undefined)
    return {
      engine: store.#engine,
      transactions: store.#transactions,
      recovery,
      recoveryContext: store.#context,
      mirror: store.#mirror,
      leave,
    }
  }

  snapshot(extra?: unknown): Snapshot<V> {
    this.#engine.ignoredOptions.check('snapshot', extra)
    return this.#snapshots.take(this.frozenObjects())
  }

  put(key: Key, value: V, extra?: unknown): Promise<void> {
    this.#engine.ignoredOptions.check('put', extra)
    return this.#write(key, (encoded) => this.#engine.codec.encode(encoded, value))
  }

  delete(key: Key, extra?: unknown): Promise<void> {
    this.#engine.ignoredOptions.check('delete', extra)
    return this.#write(key, makeDeletion)
  }

  transaction<T>(work: Work<V, T>, options?: TransactionOptions): Promise<T> {
    try {
      this.#checkOpen()
      checkFunction(work, 'work')
      return this.#transactions.run((tx) => work(new Handle(tx)), checkTransactionOptions(options))
    } catch (error) {
      return rejected(error)
    }
  }

  begin(options?: BeginOptions): ManualTransaction<V> {
    this.#checkOpen()
    return this.#transactions.begin(checkBeginOptions(options))
  }

  watch<K extends Key>(options?: WatchOptions): AsyncIterableIterator<Change<V, K>[]> {
    this.#checkOpen()
    // It shows one moment, so its watcher would stay silent whatever the writer did.
    if (this.#recovery === undefined) throw readOnly()
    return new Watcher<V, K>(this.#feed, this.#engine.codec, checkWatchOptions(options))
  }

  transactions(): OpenTransaction[] {
    this.#checkReadable()
    return this.#transactions.listOpen()
  }

  inDoubt(): InDoubt[] {
    this.#checkReadable()
    const prepared = [...this.#engine.durable.inDoubt.values()]
    return prepared.map(({ id, since, participant }) => ({
      id,
      since: new Date(since),
      ...(participant && { coordinator: participant.coordinator }),
    }))
  }

  commitPrepared(id: string): Promise<boolean> {
    return this.#decide(id, 'committed')
  }

  abortPrepared(id: string): Promise<boolean> {
    return this.#decide(id, 'aborted')
  }

  async checkpoint(extra?: unknown): Promise<void> {
    this.#engine.ignoredOptions.check('checkpoint', extra)
    this.#checkOpen()
    const recovery = this.#recovery
    if (recovery === undefined) throw readOnly()
    await this.#transactions.track(this.#transactions.drain().then(() => recovery.checkpoint()))
  }

  async backup(directory: string | URL, extra?: unknown): Promise<void> {
    this.#engine.ignoredOptions.check('backup', extra)
    this.#checkOpen()
    const target = directoryOf(directory)
    const copy = () => backUp(this.#context, this.#engine.durable, target)
    await this.#transactions.track(this.#transactions.drain().then(copy))
  }

  async flush(): Promise<void> {
    this.#checkOpen()
    await this.#transactions.track(this.#transactions.drain().then(() => this.#recovery?.flush()))
  }

  stats(): Stats {
    const { durable, control, counts, active, clock } = this.#engine
    const { recovery, ...disk } = durable.stats()
    return {
      objects: durable.objects.size,
      liveBytes: durable.objects.bytes,
      ...disk,
      commits: counts.commits,
      aborts: counts.aborts,
      retries: counts.retries,
      deadlocks: control.deadlocks,
      recovery: { ...recovery },
      transactions: countOpen(active, clock),
      snapshots: this.#snapshots.stats(),
    }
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
    return this.#engine.durable.objects
  }

  protected frozenObjects(): FrozenObjects {
    return this.objects().snapshot()
  }

  protected keyToRead(method: string, key: Key, extra: unknown): string {
    const { ignoredOptions, active, unlockedReads } = this.#engine
    ignoredOptions.check(method, extra)
    const encoded = encodeKey(key)
    if (active.size > 0) unlockedReads.onRead(encoded)
    return encoded
  }

  #write(key: Key, makeVersion: (key: string) => Version): Promise<void> {
    try {
      this.#checkOpen()
      // A read-only store says so before it judges the key or the value.
      queueOf(this.#engine)
      const encoded = encodeKey(key)
      return this.#transactions.write(encoded, makeVersion(encoded))
    } catch (error) {
      return rejected(error)
    }
  }

  async #decide(id: string, outcome: Outcome): Promise<boolean> {
    this.#checkOpen()
    checkId(id)
    return this.#transactions.track(this.#transactions.prepared.decide(id, outcome))
  }

  async #close(): Promise<void> {
    await Promise.all([this.#tenant?.close(), this.#transactions.close(this.#lockTimeout)])
    await this.#engine.durable.close().finally(() => this.#feed.end())
  }

  #checkOpen(): void {
    if (this.#closing !== undefined)
      throw new PactError('PACT_CLOSED', 'The store is closed. Open it again.')
  }

  /** The transactions that `close` waits for may still read. */
  #checkReadable(): void {
    if (this.#closing !== undefined && this.#transactions.isIdle) this.#checkOpen()
  }
}
