import { AbstractLevel } from 'abstract-level'
import { system, versionSize, type Engine, type Objects, type Version } from '../../engine/index.js'
import type { OpenOptions } from './api.js'
import { LevelBatch, Writes, type WriteOptions } from './batch.js'
import {
  checkLocation,
  checkSound,
  closeLevel,
  destroyLevel,
  openLevel,
  type OpenLevel,
} from './directory.js'
import { keyAs, storedKey, storedRange, valueAs, type Data, type Format } from './formats.js'
import { EntryIterator, KeyIterator, ValueIterator } from './iterators.js'
import { levelError, throwAsLevel } from './level-errors.js'
import { splitOptions } from './options.js'
import { ReadPacer } from './read-pacer.js'
import { Scan, type ScanOptions } from './scan.js'
import { LevelSnapshot } from './snapshot.js'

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

interface IteratorOptions extends ScanOptions {
  keyEncoding: Format
  valueEncoding: Format
  keys?: boolean
}

type Operation = { type: 'put'; key: Data; value: Data } | { type: 'del'; key: Data }

/**
 * abstract-level checks arguments and status, applies encodings, and calls the methods
 * that begin with `_`. It awaits what they return, so reads answer at once.
 */
export class PactLevel extends AbstractLevel<Data, unknown, unknown> {
  readonly #location: string
  readonly #storeOptions: OpenOptions
  readonly #pacer = new ReadPacer(system.clock)
  #opened: OpenLevel | undefined

  constructor(location: string, options?: OpenOptions | null) {
    checkLocation(location)
    // Hooks see the options that abstract-level is given, and these are no business of theirs.
    const [ours, others] = splitOptions(options ?? {})
    super(MANIFEST, others)
    this.#storeOptions = ours
    this.#location = location
  }

  static destroy(location: string): Promise<void> {
    return destroyLevel(system, location).catch(throwAsLevel)
  }

  static repair(location: string): Promise<void> {
    return checkSound(system, location).catch(throwAsLevel)
  }

  get location(): string {
    return this.#location
  }

  async approximateSize(
    start: unknown,
    end: unknown,
    options?: { keyEncoding?: string },
  ): Promise<number> {
    if (this.status === 'opening') await this.open({ passive: true })
    const encoding = this.keyEncoding(options?.keyEncoding as 'utf8')
    const range = { gte: encoding.encode(start as string), lt: encoding.encode(end as string) }
    const scan = this.#scan({ ...range, reverse: false }, ({ bytes, at }) => versionSize(bytes, at))
    try {
      let total = 0
      for (let sizes; (sizes = await scan.nextv(1000)).length > 0;) {
        for (const size of sizes) total += size
      }
      return total
    } finally {
      scan.close()
    }
  }

  /** It has no use for the range. */
  async compactRange(): Promise<void> {
    if (this.status === 'opening') await this.open({ passive: true })
    await this.#engine.checkpoint().catch(throwAsLevel)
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
    return new Writes(this.#open.writer).put(key, value).commit(options)
  }

  _del(key: Data, options: WriteOptions): Promise<void> {
    return new Writes(this.#open.writer).del(key).commit(options)
  }

  _batch(operations: Operation[], options: WriteOptions): Promise<void> {
    const writes = new Writes(this.#open.writer)
    for (const operation of operations) {
      if (operation.type === 'put') writes.put(operation.key, operation.value)
      else writes.del(operation.key)
    }
    return writes.commit(options)
  }

  _chainedBatch(): LevelBatch {
    return new LevelBatch(this, this.#open.writer)
  }

  _clear(options: ScanOptions & WriteOptions & { limit: number }): Promise<void> {
    const clearing = {
      range: storedRange(options),
      reverse: options.reverse,
      limit: options.limit < 0 ? Infinity : options.limit,
      snapshot: LevelSnapshot.objectsOf(options.snapshot, this.#engine),
      mustSync: Boolean(options.sync),
    }
    return this.#open.writer.clear(clearing).catch(throwAsLevel)
  }

  _iterator(options: IteratorOptions): object {
    const { keys, values, keyEncoding, valueEncoding } = options
    const { codec } = this.#engine
    const scan = this.#scan(options, (version) => [
      keys ? keyAs(keyEncoding, version) : undefined,
      values ? valueAs(valueEncoding, codec, version) : undefined,
    ])
    return new EntryIterator(this, options, scan)
  }

  _keys(options: IteratorOptions): object {
    const scan = this.#scan({ ...options, values: false }, (version) =>
      keyAs(options.keyEncoding, version),
    )
    return new KeyIterator(this, options, scan)
  }

  _values(options: IteratorOptions): object {
    const { codec } = this.#engine
    const scan = this.#scan(options, (version) => valueAs(options.valueEncoding, codec, version))
    return new ValueIterator(this, options, scan)
  }

  _snapshot(options: object): LevelSnapshot {
    return new LevelSnapshot(this.#engine, options)
  }

  get #engine(): Engine {
    return this.#open.engine
  }

  get #open(): OpenLevel {
    if (this.#opened !== undefined) return this.#opened
    throw levelError('LEVEL_DATABASE_NOT_OPEN', 'The database is not open')
  }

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

  #scan<Item>(options: ScanOptions, itemOf: (version: Version) => Item): Scan<Item> {
    return new Scan(this.#engine, this.#pacer, options, itemOf)
  }
}
