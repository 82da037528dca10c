import type { Key } from '../api/options.js'
import type { OpenHandles } from '../api/stats.js'
import type { Snapshot } from '../api/store.js'
import type { Clock } from '../base/clock.js'
import {
  countOpen,
  encodeKey,
  formatPosition,
  type FrozenObjects,
  type IgnoredOptions,
  type Objects,
  type Position,
  type ValueCodec,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { SNAPSHOT, type SnapshotAccess } from './access.js'
import { ObjectReader, type RangeSource } from './object-reader.js'

/** What is remembered of an open snapshot. No reference to the snapshot may be added. */
interface SnapshotRecord {
  readonly startedAt: number
}

/**
 * Makes a store's snapshots and counts them for `stats()`, without keeping them alive. A snapshot
 * that is dropped without `close()` frees its versions when it is garbage collected, but stays in
 * the count, so that its user can see the leak.
 */
export class Snapshots {
  readonly #clock: Clock
  readonly #ignoredOptions: IgnoredOptions
  readonly #checkStoreOpen: () => void
  readonly #open = new Set<SnapshotRecord>()
  /** How many snapshots were collected without `close()`. */
  #abandoned = 0
  /** When the oldest of the abandoned snapshots was taken. */
  #oldestAbandoned = Infinity
  readonly #collected = new FinalizationRegistry<SnapshotRecord>((record) => {
    if (!this.#open.delete(record)) return
    this.#abandoned++
    this.#oldestAbandoned = Math.min(this.#oldestAbandoned, record.startedAt)
  })

  constructor(clock: Clock, ignoredOptions: IgnoredOptions, checkStoreOpen: () => void) {
    this.#clock = clock
    this.#ignoredOptions = ignoredOptions
    this.#checkStoreOpen = checkStoreOpen
  }

  /** Wraps `objects` in a public snapshot, which releases them when it is closed. */
  take<V>(objects: FrozenObjects, codec: ValueCodec, position: Position): Snapshot<V> {
    const record = { startedAt: this.#clock.now() }
    const snapshot = new OpenSnapshot<V>(
      this.#ignoredOptions,
      objects,
      codec,
      position,
      this.#clock.date(),
      this.#checkStoreOpen,
      () => {
        this.#open.delete(record)
        this.#collected.unregister(record)
      },
    )
    this.#open.add(record)
    this.#collected.register(snapshot, record, record)
    return snapshot
  }

  stats(): OpenHandles {
    const { open, oldestMs } = countOpen(this.#open, this.#clock)
    return {
      open: open + this.#abandoned,
      oldestMs: Math.max(oldestMs, this.#clock.now() - this.#oldestAbandoned),
    }
  }
}

/** What users hold of a snapshot. `api/store.ts` describes each method. */
class OpenSnapshot<V> extends ObjectReader<V> implements Snapshot<V> {
  readonly #codec: ValueCodec
  readonly #position: Position
  /** The wall-clock time at which the snapshot was taken. */
  readonly #date: number
  readonly #ignoredOptions: IgnoredOptions
  /** `undefined` once the snapshot is closed. */
  #objects: FrozenObjects | undefined
  readonly #checkStoreOpen: () => void
  readonly #onClose: () => void

  constructor(
    ignoredOptions: IgnoredOptions,
    objects: FrozenObjects,
    codec: ValueCodec,
    position: Position,
    date: number,
    checkStoreOpen: () => void,
    onClose: () => void,
  ) {
    super()
    this.#codec = codec
    this.#position = position
    this.#date = date
    this.#ignoredOptions = ignoredOptions
    this.#objects = objects
    this.#checkStoreOpen = checkStoreOpen
    this.#onClose = onClose
  }

  get position(): string {
    return formatPosition(this.#position)
  }

  get [SNAPSHOT](): SnapshotAccess {
    return { codec: this.#codec, date: this.#date, objects: () => this.objects() }
  }

  close(): void {
    this.#objects?.release?.()
    this.#objects = undefined
    this.#onClose()
  }

  [Symbol.dispose](): void {
    this.close()
  }

  [Symbol.asyncDispose](): Promise<void> {
    this.close()
    return Promise.resolve()
  }

  protected codec(): ValueCodec {
    return this.#codec
  }

  protected objects(): Objects {
    this.#checkStoreOpen()
    if (this.#objects !== undefined) return this.#objects
    throw new PactError('PACT_CLOSED', 'The snapshot is closed. Take a new one.')
  }

  protected keyToRead(method: string, key: Key, extra: unknown): string {
    this.#ignoredOptions.check(method, extra)
    return encodeKey(key)
  }

  /** A range borrows the snapshot's objects, so it gets no `release`. */
  protected frozenObjects(): RangeSource {
    const objects = this.objects()
    return { cursor: (...args) => objects.cursor(...args) }
  }
}
