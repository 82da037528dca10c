import { AbstractLevel } from 'abstract-level'
import { system, versionSize, type Objects, type Version } from '../../engine/index.js'
import type { BareStore } from '../../store/bare-store.js'
import type { OpenOptions } from './api.js'
import { LevelBatch, Writes, type WriteOptions } from './batch.js'
import { checkLocation, checkSound, destroyLevel, openLevel } from './directory.js'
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
  #opened: BareStore | undefined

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
    await this.#store.checkpoint().catch(throwAsLevel)
  }

  getProperty(): string {
    return ''
  }

  async _open(options: OpenOptions): Promise<void> {
    const merged = { ...this.#storeOptions, ...options }
    this.#opened = await openLevel(system, this.#location, merged).catch(throwAsLevel)
  }

  async _close(): Promise<void> {
    const store = this.#opened
    this.#opened = undefined
    await store?.close()
  }

  _getSync(key: Data, options: ReadOptions): Data | undefined {
    try {
      const version = this.#objects(options).get(storedKey(key))
      return version && valueAs(options.valueEncoding, this.#store.codec, version)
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
    return new Writes(this.#store).put(key, value).commit(options)
  }

  _del(key: Data, options: WriteOptions): Promise<void> {
    return new Writes(this.#store).del(key).commit(options)
  }

  _batch(operations: Operation[], options: WriteOptions): Promise<void> {
    const writes = new Writes(this.#store)
    for (const operation of operations) {
      if (operation.type === 'put') writes.put(operation.key, operation.value)
      else writes.del(operation.key)
    }
    return writes.commit(options)
  }

  _chainedBatch(): LevelBatch {
    return new LevelBatch(this, this.#store)
  }

  _clear(options: ScanOptions & WriteOptions & { limit: number }): Promise<void> {
    const clearing = {
      range: storedRange(options),
      reverse: options.reverse,
      limit: options.limit < 0 ? Infinity : options.limit,
      among: LevelSnapshot.objectsOf(options.snapshot, this.#store),
      mustSync: Boolean(options.sync),
    }
    return this.#store.clear(clearing).catch(throwAsLevel)
  }

  _iterator(options: IteratorOptions): object {
    const { keys, values, keyEncoding, valueEncoding } = options
    const { codec } = this.#store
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
    const { codec } = this.#store
    const scan = this.#scan(options, (version) => valueAs(options.valueEncoding, codec, version))
    return new ValueIterator(this, options, scan)
  }

  _snapshot(options: object): LevelSnapshot {
    return new LevelSnapshot(this.#store, options)
  }

  get #store(): BareStore {
    if (this.#opened !== undefined) return this.#opened
    throw levelError('LEVEL_DATABASE_NOT_OPEN', 'The database is not open')
  }

  #objects({ snapshot }: ReadOptions): Objects {
    return LevelSnapshot.objectsOf(snapshot, this.#store) ?? this.#store.objects
  }

  #has(key: Data, options: ReadOptions): boolean {
    try {
      return this.#objects(options).has(storedKey(key))
    } catch (error) {
      throwAsLevel(error)
    }
  }

  #scan<Item>(options: ScanOptions, itemOf: (version: Version) => Item): Scan<Item> {
    return new Scan(this.#store, this.#pacer, options, itemOf)
  }
}
