import { AbstractIterator, AbstractKeyIterator, AbstractValueIterator } from 'abstract-level'
import { MiB } from '../../base/limits.js'
import {
  contains,
  keyLength,
  successor,
  versionSize,
  type Cursor,
  type Engine,
  type FrozenObjects,
  type KeyRange,
  type Version,
} from '../../engine/index.js'
import { storedKey, storedRange, type Bounds, type Data } from './formats.js'
import { levelError, throwAsLevel } from './level-errors.js'
import type { ReadPacer } from './read-pacer.js'
import { LevelSnapshot } from './snapshot.js'

type IteratorClass = new (db: object, options: object) => object

/** Makes one of the three subclasses that abstract-level needs. Each only calls its cursor. */
function iteratorClass(Base: IteratorClass) {
  return class extends Base {
    readonly #cursor: LevelCursor<unknown>

    constructor(db: object, options: CursorOptions, cursor: LevelCursor<unknown>) {
      super(db, options)
      this.#cursor = cursor
    }

    _next(): unknown {
      return this.#cursor.next()
    }

    _nextv(size: number): unknown[] | Promise<unknown[]> {
      return this.#cursor.nextv(size)
    }

    _seek(target: Data): void {
      this.#cursor.seek(target)
    }

    _close(): void {
      this.#cursor.close()
    }
  } as new (db: object, options: CursorOptions, cursor: LevelCursor<unknown>) => object
}

/** The classes behind `iterator()`, `keys()` and `values()`. */
export const EntryIterator = iteratorClass(AbstractIterator)
export const KeyIterator = iteratorClass(AbstractKeyIterator)
export const ValueIterator = iteratorClass(AbstractValueIterator)

/** The options of an iterator, after abstract-level has encoded the bounds. */
export interface CursorOptions extends Bounds {
  reverse: boolean
  values?: boolean
  snapshot?: unknown
  signal?: AbortSignal | null
  highWaterMarkBytes?: number | null
}

const EMPTY_RANGE: KeyRange = { from: '', to: '' }

/**
 * The position of one iterator, for entries, keys or values alike. `itemOf` makes the item that the
 * iterator yields from a version. The option `limit` is enforced by abstract-level, not here.
 */
export class LevelCursor<Item> {
  readonly #engine: Engine
  readonly #pacer: ReadPacer
  readonly #options: CursorOptions
  readonly #itemOf: (version: Version) => Item
  readonly #range: KeyRange
  /** The snapshot that the cursor took when it was made, unless the user passed one. */
  #ownSnapshot: FrozenObjects | undefined
  /** The part of the range that is left after the last `seek`. */
  #remaining: KeyRange
  /** Walks `#remaining`. The first read after a `seek` makes it. */
  #versions: Cursor | undefined

  constructor(
    engine: Engine,
    pacer: ReadPacer,
    options: CursorOptions,
    itemOf: (version: Version) => Item,
  ) {
    this.#engine = engine
    this.#pacer = pacer
    this.#options = options
    this.#itemOf = itemOf
    this.#remaining = this.#range = storedRange(options)
    if (!options.snapshot) this.#ownSnapshot = engine.objects.snapshot()
  }

  next(): Item | undefined | Promise<Item | undefined> {
    try {
      const version = this.#nextVersion()
      return this.#deliver(version && this.#itemOf(version), 1)
    } catch (error) {
      throwAsLevel(error)
    }
  }

  /** Reads up to `size` items, and stops early once they exceed `highWaterMarkBytes`. */
  nextv(size: number): Item[] | Promise<Item[]> {
    const highWaterMarkBytes = this.#options.highWaterMarkBytes ?? MiB
    const sizeOf = this.#options.values === false ? keyLength : versionSize
    const items: Item[] = []
    try {
      for (let bytes = 0; items.length < size;) {
        const version = this.#nextVersion()
        if (version === undefined) break
        items.push(this.#itemOf(version))
        bytes += sizeOf(version.bytes, version.at)
        if (bytes > highWaterMarkBytes) break
      }
    } catch (error) {
      throwAsLevel(error)
    }
    return this.#deliver(items, items.length + 1)
  }

  /** Moves to `target`. A target outside the range ends the iteration. */
  seek(target: Data): void {
    const key = storedKey(target)
    const { from, to } = this.#range
    const rest = this.#options.reverse ? { from, to: successor(key) } : { from: key, to }
    this.#remaining = contains(this.#range, key) ? rest : EMPTY_RANGE
    this.#versions = undefined
  }

  close(): void {
    this.#ownSnapshot?.release?.()
    this.#ownSnapshot = this.#versions = undefined
  }

  #nextVersion(): Version | undefined {
    if (this.#versions === undefined) {
      const objects =
        this.#ownSnapshot ?? LevelSnapshot.objectsOf(this.#options.snapshot, this.#engine)
      this.#versions = objects?.cursor(this.#remaining, this.#options.reverse)
    }
    return this.#versions?.next()
  }

  /** Paces a result, and rejects instead if the iterator's signal has fired. */
  #deliver<T>(result: T, reads: number): T | Promise<T> {
    const { signal } = this.#options
    const paced = this.#pacer.deliver(result, reads)
    if (!signal) return paced
    return Promise.resolve(paced).then(() => {
      if (!signal.aborted) return result
      const error = levelError('LEVEL_ABORTED', 'The read was aborted', { cause: signal.reason })
      throw Object.assign(error, { name: 'AbortError' })
    })
  }
}
