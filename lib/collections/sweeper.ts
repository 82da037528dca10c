// Deletes expired records. No read shows them, so the sweeper only frees their space and tells watchers.
//
// It finds what is due by a plain read of the expiry index, which locks nothing and costs one seek
// if nothing is. Each batch then reads its records again in a transaction, and keeps any that have
// been extended. So the sweepers of several processes need not know of each other.
//
// - It never keeps the process alive for longer than one batch, and it stops when the store closes.
// - A record that it cannot delete, such as one that a prepared transaction holds, is passed over
//   until the next sweep. Failures are tried again, and only a run of them is warned of.
import { Deferred, ignore } from '../base/promises.js'
import {
  keyOf,
  successor,
  type Cursor,
  type Key,
  type Objects,
  type Step,
  type Version,
} from '../engine/index.js'
import { messageOf, quote } from '../errors.js'
import { Layout, type IndexLayout } from '../indexing/layout.js'
import type { StoreAccess } from '../store/access.js'
import { BATCH_OBJECTS, runBatch } from './batches.js'
import { definitionIn } from './catalog.js'
import { hasExpired, removeRecord } from './records.js'

const SWEEP_INTERVAL_MS = 1000
/** A batch holds its records' locks while it waits for another, so it does not wait for long. */
const BATCH_TIMEOUT_MS = 1000
const FAILURES_TO_WARN_AT = 3

const sweepers = new WeakMap<StoreAccess, Sweeper>()

/** Has a collection's expired records deleted, until it is dropped or the store closes. */
export function startSweeping(store: StoreAccess, collection: string): void {
  const sweeper = sweepers.get(store) ?? new Sweeper(store)
  sweepers.set(store, sweeper)
  sweeper.add(collection)
}

/** An entry of the expiry index that is due, and its record's key. */
interface Due {
  readonly entry: Key
  readonly record: Key
}

/** Sweeps the collections of one store, one after another. */
class Sweeper {
  readonly #store: StoreAccess
  /** For each collection, the failures since its last sweep that had none. */
  readonly #failures = new Map<string, number>()
  readonly #closing = new AbortController()
  /** Ends the current rest. */
  #wake = ignore

  constructor(store: StoreAccess) {
    this.#store = store
    store.onClose(() => {
      this.#closing.abort()
      this.#wake()
    })
    void this.#run()
  }

  /** Sweeps at once, since a script may end before the first rest does. */
  add(collection: string): void {
    if (this.#failures.has(collection)) return
    this.#failures.set(collection, 0)
    this.#wake()
  }

  /** Resolves when the store closes, and never rejects. */
  async #run(): Promise<void> {
    while (await this.#rest(SWEEP_INTERVAL_MS)) {
      for (const [collection, failures] of this.#failures) {
        await this.#sweep(collection).catch((error: unknown) =>
          this.#noteFailure(collection, error),
        )
        if (this.#failures.get(collection) === failures) this.#failures.set(collection, 0)
      }
    }
  }

  /** Deletes what is due as it begins. What comes due meanwhile is left, so that every sweep ends. */
  async #sweep(collection: string): Promise<void> {
    const store = this.#store
    const index = expiringLayout(store.objects(), collection)?.expiry
    if (index === undefined) return void this.#failures.delete(collection)
    let rest = index.entries.range({ lte: store.engine.clock.date() })
    const passedOver = new Set<Key>()
    do {
      const due = findDue(store.objects().cursor(rest, false), index, passedOver)
      if (due.length === 0) return
      const last = await this.#deleteBatch(collection, due, passedOver)
      if (last !== undefined) rest = { from: successor(last.entry), to: rest.to }
    } while (await this.#rest(1))
  }

  /**
   * Deletes as many of `due` as fit in a batch, and resolves with the last. If one of them makes the
   * batch fail, it adds that one to `passedOver` instead.
   */
  async #deleteBatch(
    collection: string,
    due: Due[],
    passedOver: Set<Key>,
  ): Promise<Due | undefined> {
    const { signal } = this.#closing
    const options = { label: `sweep ${collection}`, timeout: BATCH_TIMEOUT_MS, signal }
    let underWay: Due | undefined
    try {
      return await runBatch(this.#store, options, async (batch) => {
        underWay = undefined
        const layout = await batch.steps.read((step) => expiringLayout(step, collection))
        if (layout === undefined) return due.at(-1)
        for (const item of due) {
          underWay = item
          const version = await batch.write((step) => removeIfExpired(step, layout, item.record))
          underWay = undefined
          if (!batch.add(version)) return item
        }
        return due.at(-1)
      })
    } catch (error) {
      if (underWay === undefined) throw error
      passedOver.add(underWay.entry)
      this.#noteFailure(collection, error)
      return undefined
    }
  }

  /** Waits without keeping the process alive. Resolves with false once the store is closing. */
  async #rest(delay: number): Promise<boolean> {
    const { signal } = this.#closing
    if (!signal.aborted) {
      const { promise, resolve } = new Deferred()
      const cancel = this.#store.engine.clock.every(delay, resolve)
      this.#wake = resolve
      await promise
      cancel()
    }
    return !signal.aborted
  }

  #noteFailure(collection: string, error: unknown): void {
    if (this.#closing.signal.aborted) return
    const failures = (this.#failures.get(collection) ?? 0) + 1
    this.#failures.set(collection, failures)
    if (failures !== FAILURES_TO_WARN_AT) return
    const message =
      `Expired records of ${quote(collection)} could not be deleted. No read shows them, and ` +
      `the sweeper keeps trying. The last try said: ${messageOf(error)}`
    this.#store.engine.warn('PACT_SWEEP_FAILED', message, error)
  }
}

/** A collection's layout, unless it has been dropped or has no `expires`. */
function expiringLayout(reader: Pick<Objects, 'get'>, collection: string): Layout | undefined {
  const definition = definitionIn(reader, collection)
  const isExpiring = definition?.state === 'live' && definition.expires !== undefined
  return isExpiring ? new Layout(definition) : undefined
}

function findDue(entries: Cursor, index: IndexLayout, passedOver: Set<Key>): Due[] {
  const due: Due[] = []
  for (let version; due.length < BATCH_OBJECTS && (version = entries.next());) {
    const entry = keyOf(version.bytes, version.at)
    if (!passedOver.has(entry)) due.push({ entry, record: index.recordKeyOf(version) })
  }
  return due
}

/** Returns the version that it has read, whether or not that had expired. */
function removeIfExpired(step: Step, layout: Layout, key: Key): Version | undefined {
  const version = step.getForUpdate(key)
  if (version && hasExpired(step, layout, step.codec.opaque.decode(version))) {
    removeRecord(step, layout, key)
  }
  return version
}
