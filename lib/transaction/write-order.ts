import { ignore } from '../base/promises.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { Wait } from '../concurrency/concurrency-control.js'
import { RangeIndex, type IndexedRange } from '../objects/range-index.js'
import { KeyMap } from '../objects/sorted-keys.js'
import type { Entries, LocalTransaction } from './local-transaction.js'

// Keeps a store's `putMany` and `deleteRange` in the order of the calls, with each other and with
// `put` and `delete`, when they are not awaited.
//
// A lone write needs no help: it queues for its one lock at once. A bulk write may pause, wait for
// one key before it has asked for the next, or be retried, and a later call could then overtake it.
// So it is pending until it has settled, and a later write of any of its keys starts only then.
//
// - A write of other keys never waits.
// - The promise that is listed for a key or a range resolves after those of all earlier writes there.

/** What a store's `putMany` or `deleteRange` does. It is encoded, so that a retry can use it again. */
export type BulkWrite = Entries<Version> | { readonly range: KeyRange }

/** Performs a bulk write in a transaction. A deletion resolves with the number of objects deleted. */
export function performBulkWrite(tx: LocalTransaction, write: BulkWrite): Promise<number> {
  const { bulk } = tx.objects
  if ('range' in write) return bulk.deleteRange(write.range)
  return bulk.writeAll(write).then(() => write.keys.length)
}

/** The pending writes of one engine. No promise that it hands out rejects. */
export class WriteOrder {
  readonly #pending = new Set<Promise<void>>()
  readonly #keys = new KeyMap<Promise<void>>()
  readonly #ranges = new RangeIndex<Promise<void>>()
  /** The entry in `#ranges` of each write that still has one. */
  readonly #entries = new Map<Promise<void>, IndexedRange<Promise<void>>>()
  /** The newest write's keys are listed only once another write comes, which a loader's never does. */
  #unlisted: { readonly keys: readonly Key[]; readonly done: Promise<void> } | undefined

  /** Resolves once the writes that are pending now have settled. */
  drain(): Wait {
    return afterAll(this.#pending)
  }

  /** Returns what a lone write must wait for. It has to start as soon as that resolves. */
  admitLoneWrite(key: Key): Wait {
    if (this.#pending.size === 0) return undefined
    const earlier = this.#writesOfKeys([key])
    // The next write of the key waits one step longer, and so starts after this one.
    if (earlier !== undefined) this.#addKeys([key], earlier.then(ignore))
    return earlier
  }

  /** Calls `start` at once, with what the write must wait for, and returns its result. */
  run<T>(write: BulkWrite, start: (earlier: Wait) => Promise<T>): Promise<T> {
    const isRange = 'range' in write
    const earlier = isRange ? this.#takeWritesIn(write.range) : this.#writesOfKeys(write.keys)
    const result = start(earlier)
    const done = result.then(ignore, () => earlier)
    if (isRange) this.#addRange(write.range, done)
    else this.#addKeys(write.keys, done)
    return result
  }

  #addKeys(keys: readonly Key[], done: Promise<void>): void {
    this.#unlisted = { keys, done }
    this.#untilDone(done, () => {
      if (this.#unlisted?.done === done) this.#unlisted = undefined
      else for (const key of keys) if (this.#keys.get(key) === done) this.#keys.delete(key)
    })
  }

  #addRange(range: KeyRange, done: Promise<void>): void {
    this.#entries.set(done, this.#ranges.add(range, done))
    this.#untilDone(done, () => this.#removeRange(done))
  }

  #removeRange(done: Promise<void>): void {
    const entry = this.#entries.get(done)
    if (entry !== undefined) this.#ranges.delete(entry)
    this.#entries.delete(done)
  }

  #untilDone(done: Promise<void>, forget: () => void): void {
    this.#pending.add(done)
    void done.then(() => {
      this.#pending.delete(done)
      forget()
    })
  }

  #writesOfKeys(keys: readonly Key[]): Wait {
    if (this.#pending.size === 0) return undefined
    this.#listKeys()
    const earlier = new Set<Promise<void>>()
    for (const key of keys) {
      const done = this.#keys.get(key)
      if (done !== undefined) earlier.add(done)
      if (this.#ranges.size > 0)
        for (const other of this.#ranges.containing(key)) earlier.add(other)
    }
    return afterAll(earlier)
  }

  /** What lies wholly within the range is struck off, because the range is listed in its place. */
  #takeWritesIn(range: KeyRange): Wait {
    this.#listKeys()
    const earlier = new Set<Promise<void>>()
    for (const key of this.#keys.keysWithin(range)) {
      const done = this.#keys.get(key)
      if (done !== undefined) earlier.add(done)
      this.#keys.delete(key)
    }
    for (const { from, to, value: done } of this.#ranges.overlapping(range)) {
      earlier.add(done)
      if (range.from <= from && to <= range.to) this.#removeRange(done)
    }
    return afterAll(earlier)
  }

  #listKeys(): void {
    if (this.#unlisted === undefined) return
    const { keys, done } = this.#unlisted
    for (const key of keys) this.#keys.set(key, done)
    this.#unlisted = undefined
  }
}

function afterAll(promises: ReadonlySet<Promise<void>>): Wait {
  return promises.size === 0 ? undefined : Promise.all(promises).then(ignore)
}
