import {
  committedBy,
  RangeIndex,
  type Entry,
  type IndexedRange,
  type KeyRange,
  type Version,
  type VisibleBatch,
} from '../engine/index.js'
import type { PactError } from '../errors.js'

export interface Subscriber {
  /** For each commit of one batch that touches its range, the versions there. It must not throw. */
  receive(commits: readonly Version[][], batchNumber: number): void
  /** No commit follows. */
  end(error?: PactError): void
}

/**
 * Tells subscribers of each commit in the tick in which plain reads begin to see it. They are
 * indexed by range, so a commit costs nothing for those whose ranges it does not touch.
 */
export class ChangeFeed {
  readonly #flush: () => Promise<void>
  readonly #subscribers = new Map<Subscriber, IndexedRange<Subscriber>>()
  readonly #index = new RangeIndex<Subscriber>()
  #shown = 0
  #synced = 0
  #failure: PactError | undefined

  constructor(flush: () => Promise<void>) {
    this.#flush = flush
  }

  subscribe(subscriber: Subscriber, range: KeyRange): void {
    if (this.#failure !== undefined) subscriber.end(this.#failure)
    else this.#subscribers.set(subscriber, this.#index.add(range, subscriber))
  }

  unsubscribe(subscriber: Subscriber): void {
    const entry = this.#subscribers.get(subscriber)
    if (entry !== undefined) this.#index.delete(entry)
    this.#subscribers.delete(subscriber)
  }

  publish({ entries, mustSync }: VisibleBatch): void {
    this.#shown++
    if (mustSync) this.#synced = this.#shown
    if (this.#subscribers.size === 0) return
    const shares = new Map<Subscriber, { lastEntry: Entry; commits: Version[][] }>()
    for (const entry of entries) {
      for (const version of committedBy(entry)?.values() ?? []) {
        for (const subscriber of this.#index.containing(version.key)) {
          const share = shares.get(subscriber)
          if (share === undefined) {
            shares.set(subscriber, { lastEntry: entry, commits: [[version]] })
          } else if (share.lastEntry === entry) {
            share.commits[share.commits.length - 1].push(version)
          } else {
            share.lastEntry = entry
            share.commits.push([version])
          }
        }
      }
    }
    for (const [subscriber, { commits }] of shares) subscriber.receive(commits, this.#shown)
  }

  /** A relaxed commit is shown before it is synced, but what a subscriber does cannot be undone. */
  async sync(batchNumber: number): Promise<void> {
    if (batchNumber <= this.#synced) return
    const shown = this.#shown
    await this.#flush()
    this.#synced = Math.max(this.#synced, shown)
  }

  /** With a failure, if a commit may have taken effect that was not published. */
  end(failure?: PactError): void {
    this.#failure ??= failure
    for (const subscriber of this.#subscribers.keys()) subscriber.end(failure)
  }
}
