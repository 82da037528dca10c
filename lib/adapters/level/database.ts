import { AbstractLevel } from 'abstract-level'
import { system, versionSize, type Engine, type Objects, type Version } from '../../engine/index.js'
import type { OpenOptions } from './api.js'
import { LevelBatch, WriteBatch, type WriteOptions } from './batch.js'
import {
  checkLocation,
  checkIntact,
  closeLevel,
  destroyLevel,
  openLevel,
  type OpenLevel,
} from './directory.js'
import { keyAs, storedKey, storedRange, valueAs, type Data, type Format } from './formats.js'
import {
  EntryIterator,
  KeyIterator,
  LevelCursor,
  ValueIterator,
  type CursorOptions,
} from './iterators.js'
import { levelError, throwAsLevel } from './level-errors.js'
import { splitOptions, withCopiedKeys } from './options.js'
import { ReadPacer } from './read-pacer.js'
import { LevelSnapshot } from './snapshot.js'

/** The features that abstract-level reports as `db.supports`. */
const MANIFEST = {
  encodings: { utf8: true, buffer: true, view: true },
  createIfMissing: true,
  errorIfExists: true,
  explicitSnapshots: true,
  getSync: true,
  has: true,
  signals: { iterators: true },
  additionalMethods: { approximateSize: true, compactRange: true },
}

interface ReadOptions {
  valueEncoding: Format
  snapshot?: unknown
}

interface IteratorOptions extends CursorOptions {
  keyEncoding: Format
  valueEncoding: Format
  keys?: boolean
}

type Operation = { type: 'put'; key: Data; value: Data } | { type: 'del'; key: Data }

/**
 * The class behind `pactdb/level`. Its base class, from abstract-level, checks arguments and
 * status, applies the encodings, and then calls the methods here that begin with `_`. The base
 * class awaits whatever those return, so a read can return its result directly.
 */
export class PactLevel extends AbstractLevel<Data, unknown, unknown> {
  readonly #location: string
  readonly #storeOptions: OpenOptions
  readonly #pacer = new ReadPacer(system.clock)
  /** `undefined` while the database is not open. */
  #opened: OpenLevel | undefined

  constructor(location: string, options?: OpenOptions | null) {
    checkLocation(location)
    // abstract-level shows its options to the user's hooks, so the store's own are kept from it.
    const [ours, others] = splitOptions(options ?? {})
    super(MANIFEST, others)
    this.#storeOptions = withCopiedKeys(ours)
    this.#location = location
  }

  static destroy(location: string): Promise<void> {
    return destroyLevel(system, location).catch(throwAsLevel)
  }

  static repair(location: string): Promise<void> {
    return checkIntact(system, location).catch(throwAsLevel)
  }

  get location(): string {
    return this.#location
  }

  override open(options?: OpenOptions | null): Promise<void> {
    return super.open(withCopiedKeys(options ?? {}))
  }

  async approximateSize(
    start: unknown,
    end: unknown,
    options?: { keyEncoding?: string },
  ): Promise<number> {
    if (this.status === 'opening') await this.open({ passive: true })
    const encoding = this.keyEncoding(options?.keyEncoding as 'utf8')
    const range = { gte: encoding.encode(start as string), lt: encoding.encode(end as string) }
    const cursor = this.#cursor({ ...range, reverse: false }, ({ bytes, at }) =>
      versionSize(bytes, at),
    )
    try {
      let total = 0
      for (let sizes; (sizes = await cursor.nextv(1000)).length > 0;) {
        for (const size of sizes) total += size
      }
      return total
    } finally {
      cursor.close()
    }
  }

  /** Checkpoints the whole store, whatever range was asked for. `close` may cut this short. */
  async compactRange(): Promise<void> {
    if (this.status === 'opening') await this.open({ passive: true })
    await this.#engine.compact().catch(throwAsLevel)
  }

  getProperty(): string {
    return ''
  }

  async _open(options: OpenOptions): Promise<void> {
    const merged = { ...this.#storeOptions, ...options }
    this.#opened = await openLevel(system, this.#location, merged).catch(throwAsLevel)
  }

  async _close(): Promise<void> {
    const opened = this.#opened
    this.#opened = undefined
    if (opened !== undefined) await closeLevel(opened)
  }

  _getSync(key: Data, options: ReadOptions): Data | undefined {
    try {
      const version = this.#objects(options).get(storedKey(key))
      return version && valueAs(options.valueEncoding, this.#engine.codec, version)
    } catch (error) {
      throwAsLevel(error)
    }
  }

  _get(key: Data, options: ReadOptions): unknown {
    return this.#pacer.deliver(this._getSync(key, options))
  }

  _getMany(keys: Data[], options: ReadOptions): unknown {
    const values = keys.map((key) => this._getSync(key, options))
    return this.#pacer.deliver(values, keys.length)
  }

  _has(key: Data, options: ReadOptions): unknown {
    return this.#pacer.deliver(this.#has(key, options))
  }

  _hasMany(keys: Data[], options: ReadOptions): unknown {
    const found = keys.map((key) => this.#has(key, options))
    return this.#pacer.deliver(found, keys.length)
  }

  _put(key: Data, value: Data, options: WriteOptions): Promise<void> {
    return new WriteBatch(this.#level.writer).put(key, value).commit(options)
  }

  _del(key: Data, options: WriteOptions): Promise<void> {
    return new WriteBatch(this.#level.writer).del(key).commit(options)
  }

  _batch(operations: Operation[], options: WriteOptions): Promise<void> {
    const writes = new WriteBatch(this.#level.writer)
    for (const operation of operations) {
      if (operation.type === 'put') writes.put(operation.key, operation.value)
      else writes.del(operation.key)
    }
    return writes.commit(options)
  }

  _chainedBatch(): LevelBatch {
    return new LevelBatch(this, this.#level.writer)
  }

  _clear(options: CursorOptions & WriteOptions & { limit: number }): Promise<void> {
    const clearing = {
      range: storedRange(options),
      reverse: options.reverse,
      limit: options.limit < 0 ? Infinity : options.limit,
      snapshot: LevelSnapshot.objectsOf(options.snapshot, this.#engine),
      mustSync: Boolean(options.sync),
    }
    return this.#level.writer.clear(clearing).catch(throwAsLevel)
  }

  _iterator(options: IteratorOptions): object {
    const { keys, values, keyEncoding, valueEncoding } = options
    const { codec } = this.#engine
    const cursor = this.#cursor(options, (version) => [
      keys ? keyAs(keyEncoding, version) : undefined,
      values ? valueAs(valueEncoding, codec, version) : undefined,
    ])
    return new EntryIterator(this, options, cursor)
  }

  _keys(options: IteratorOptions): object {
    const cursor = this.#cursor({ ...options, values: false }, (version) =>
      keyAs(options.keyEncoding, version),
    )
    return new KeyIterator(this, options, cursor)
  }

  _values(options: IteratorOptions): object {
    const { codec } = this.#engine
    const cursor = this.#cursor(options, (version) =>
      valueAs(options.valueEncoding, codec, version),
    )
    return new ValueIterator(this, options, cursor)
  }

  _snapshot(options: object): LevelSnapshot {
    try {
      return new LevelSnapshot(this.#engine, options)
    } catch (error) {
      throwAsLevel(error)
    }
  }

  get #engine(): Engine {
    return this.#level.engine
  }

  get #level(): OpenLevel {
    if (this.#opened !== undefined) return this.#opened
    throw levelError('LEVEL_DATABASE_NOT_OPEN', 'The database is not open')
  }

  /** What a read sees: the snapshot that it was given, or else the current objects. */
  #objects({ snapshot }: ReadOptions): Objects {
    return LevelSnapshot.objectsOf(snapshot, this.#engine) ?? this.#engine.objects
  }

  #has(key: Data, options: ReadOptions): boolean {
    try {
      return this.#objects(options).has(storedKey(key))
    } catch (error) {
      throwAsLevel(error)
    }
  }

  #cursor<Item>(options: CursorOptions, itemOf: (version: Version) => Item): LevelCursor<Item> {
    try {
      return new LevelCursor(this.#engine, this.#pacer, options, itemOf)
    } catch (error) {
      throwAsLevel(error)
    }
  }
}
