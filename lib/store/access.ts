// What collections and queues may use of a store and of its snapshots. They reach it through
// symbols that every copy of the module shares, since a bundler may give a program several copies.
import { show } from '../api/check-options.js'
import type { Transaction } from '../api/transaction.js'
import type { Cancel } from '../base/clock.js'
import { rejected } from '../base/promises.js'
import {
  Steps,
  type CallOptions,
  type CurrentObjects,
  type Engine,
  type Objects,
  type ValueCodec,
} from '../engine/index.js'
import type { ChangeFeed } from './change-feed.js'

/** The key under which a store gives its `StoreAccess`. */
export const STORE = Symbol.for('pactdb.store.1')
/** The key under which a snapshot gives its `SnapshotAccess`. */
export const SNAPSHOT = Symbol.for('pactdb.snapshot.1')

/** Both key spaces of a snapshot. */
export interface SnapshotAccess {
  readonly codec: ValueCodec
  /** The wall-clock time at which the snapshot was taken. */
  readonly date: number
  /** Throws `PACT_CLOSED` once the snapshot or its store is closed. */
  objects(): Objects
}

/** Returns the inside of a store that a user has passed, or throws a `TypeError`. */
export function accessOf(store: unknown): StoreAccess {
  const access = (store as { [STORE]?: StoreAccess } | null | undefined)?.[STORE]
  if (access !== undefined) return access
  throw new TypeError(`The store must be one that open() resolved with, not ${show(store)}`)
}

/** Both key spaces of one open store. A store has one of these, so it can be the key of a `WeakMap`. */
export class StoreAccess {
  readonly engine: Engine
  /** Takes subscribers on ranges of either key space. */
  readonly feed: ChangeFeed
  /** Throws `PACT_CLOSED` once `close` has been called. */
  readonly checkOpen: () => void
  /** The committed objects as they are now. Throws `PACT_CLOSED` once they cannot be read. */
  readonly objects: () => CurrentObjects
  readonly #closeListeners = new Set<() => void>()

  constructor(engine: Engine, feed: ChangeFeed, store: Pick<StoreAccess, 'checkOpen' | 'objects'>) {
    this.engine = engine
    this.feed = feed
    this.checkOpen = store.checkOpen
    this.objects = store.objects
  }

  /** As the store's `transaction`. The work is given the steps, and the handle that users would get. */
  transaction<T>(
    work: (steps: Steps, handle: Transaction) => T | PromiseLike<T>,
    options: CallOptions = {},
  ): Promise<T> {
    try {
      this.checkOpen()
      return this.engine.transaction((tx) => work(this.stepsOf(tx), tx), options)
    } catch (error) {
      return rejected(error)
    }
  }

  /** The steps of a user's transaction. Throws a `TypeError` unless it is one of this store. */
  stepsOf(handle: unknown): Steps {
    const steps = Steps.of(handle)
    if (steps !== undefined && this.#owns(steps.codec)) return steps
    throw new TypeError(
      `in() takes a transaction of the collection's own store, not ${steps ? 'one of another store' : show(handle)}`,
    )
  }

  /** The inside of a user's snapshot. Throws a `TypeError` unless it is one of this store. */
  snapshotOf(snapshot: unknown): SnapshotAccess {
    const access = (snapshot as { [SNAPSHOT]?: SnapshotAccess } | null | undefined)?.[SNAPSHOT]
    if (access !== undefined && this.#owns(access.codec)) return access
    throw new TypeError(
      `at() takes a snapshot of the collection's own store, not ${access ? 'one of another store' : show(snapshot)}`,
    )
  }

  /** Calls `listener` as the store begins to close, when it takes no more writes. It must not throw. */
  onClose(listener: () => void): Cancel {
    this.checkOpen()
    this.#closeListeners.add(listener)
    return () => this.#closeListeners.delete(listener)
  }

  /** For the store to call from `close`. */
  noteClosing(): void {
    const listeners = [...this.#closeListeners]
    this.#closeListeners.clear()
    for (const listener of listeners) listener()
  }

  #owns(codec: ValueCodec): boolean {
    return this.engine.sharing?.hasHadCodec(codec) ?? codec.shapes === this.engine.codec.shapes
  }
}
