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

export interface ScanOptions extends Bounds {
  reverse: boolean
  values?: boolean
  snapshot?: unknown
  signal?: AbortSignal | null
  highWaterMarkBytes?: number | null
}

const NOTHING: KeyRange = { from: '', to: '' }

/** What the three kinds of iterator share. abstract-level itself counts towards the limit. */
export class Scan<Item> {
  readonly #engine: Engine
  readonly #pacer: ReadPacer
  readonly #options: ScanOptions
  readonly #itemOf: (version: Version) => Item
  readonly #range: KeyRange
  /** As of its making, unless it was given a snapshot. */
  #own: FrozenObjects | undefined
  /** Where the cursor starts, once it is needed. */
  #rest: KeyRange
  #cursor: Cursor | undefined

  constructor(
    engine: Engine,
    pacer: ReadPacer,
    options: ScanOptions,
    itemOf: (version: Version) => Item,
  ) {
    this.#engine = engine
    this.#pacer = pacer
    this.#options = options
    this.#itemOf = itemOf
    this.#rest = this.#range = storedRange(options)
    if (!options.snapshot) this.#own = engine.objects.snapshot()
  }

  next(): Item | undefined | Promise<Item | undefined> {
    try {
      const version = this.#nextVersion()
      return this.#deliver(version && this.#itemOf(version), 1)
    } catch (error) {
      throwAsLevel(error)
    }
  }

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

  /** A target outside the range ends the iteration. */
  seek(target: Data): void {
    const key = storedKey(target)
    const { from, to } = this.#range
    const rest = this.#options.reverse ? { from, to: successor(key) } : { from: key, to }
    this.#rest = contains(this.#range, key) ? rest : NOTHING
    this.#cursor = undefined
  }

  close(): void {
    this.#own?.release?.()
    this.#own = this.#cursor = undefined
  }

  #nextVersion(): Version | undefined {
    if (this.#cursor === undefined) {
      const objects = this.#own ?? LevelSnapshot.objectsOf(this.#options.snapshot, this.#engine)
      this.#cursor = objects?.cursor(this.#rest, this.#options.reverse)
    }
    return this.#cursor?.next()
  }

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
