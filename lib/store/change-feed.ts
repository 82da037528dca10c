// Hands a store's commits to its watchers. The feed belongs to the store and not to an engine, so a
// watcher goes on when the engine is swapped. Each commit therefore travels with its
// `CommitSource`, since only the engine that made a commit can decode it and sync it.
import {
  committedBy,
  RangeIndex,
  type Engine,
  type Entry,
  type IndexedRange,
  type KeyRange,
  type ValueCodec,
  type Version,
  type VisibleBatch,
} from '../engine/index.js'
import type { PactError } from '../errors.js'

/** A watcher, as the feed sees it. */
export interface Subscriber {
  /**
   * Takes those commits of one batch that touch the subscriber's range, each as the list of its
   * versions in that range. It must not throw.
   */
  receive(commits: readonly Version[][], batchNumber: number, source: CommitSource): void
  /** Says that no commit follows. There is an error if a commit may have been missed. */
  end(error?: PactError): void
}

/** One engine's batches, numbered from 1 as they become visible, and how many are synced. */
export class CommitSource {
  readonly #engine: Engine
  #lastVisible = 0
  #lastSynced = 0

  constructor(engine: Engine) {
    this.#engine = engine
  }

  get codec(): ValueCodec {
    return this.#engine.codec
  }

  /** Counts a batch that has just become visible, and returns its number. */
  countBatch(isSynced: boolean): number {
    this.#lastVisible++
    if (isSynced) this.#lastSynced = this.#lastVisible
    return this.#lastVisible
  }

  /**
   * Resolves once the batch is synced. Under `'relaxed'` a commit is visible before that, but a
   * watcher must wait, because a power loss cannot undo what its consumer has done.
   */
  async sync(batchNumber: number): Promise<void> {
    if (batchNumber <= this.#lastSynced) return
    const visible = this.#lastVisible
    await this.#engine.sync()
    this.#lastSynced = Math.max(this.#lastSynced, visible)
  }
}

/**
 * Tells subscribers of each commit in the tick in which plain reads begin to see it. Subscribers
 * are indexed by range, so a commit costs nothing for those whose ranges it does not touch.
 */
export class ChangeFeed {
  readonly #subscribers = new Map<Subscriber, IndexedRange<Subscriber>>()
  readonly #index = new RangeIndex<Subscriber>()
  /** Set once a commit may have been missed. New subscribers then end at once with this error. */
  #failure: PactError | undefined

  /** Publishes an engine's commits from now on. The previous engine must have closed. */
  follow(engine: Engine): void {
    const source = new CommitSource(engine)
    // The new engine's recovery has settled any commit whose outcome was unknown.
    this.#failure = undefined
    engine.listen({
      onVisible: (batch) => this.#publish(batch, source),
      onUnknownOutcome: (error) => this.end(error),
    })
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

  /** Ends every subscriber. Pass a failure if a commit may have taken effect unpublished. */
  end(failure?: PactError): void {
    this.#failure ??= failure
    for (const subscriber of this.#subscribers.keys()) subscriber.end(failure)
  }

  #publish({ entries, mustSync }: VisibleBatch, source: CommitSource): void {
    const batchNumber = source.countBatch(mustSync)
    if (this.#subscribers.size === 0) return
    const matches = new Map<Subscriber, { lastEntry: Entry; commits: Version[][] }>()
    for (const entry of entries) {
      for (const version of committedBy(entry)?.values() ?? []) {
        for (const subscriber of this.#index.containing(version.key)) {
          const match = matches.get(subscriber)
          if (match === undefined) {
            matches.set(subscriber, { lastEntry: entry, commits: [[version]] })
          } else if (match.lastEntry === entry) {
            match.commits[match.commits.length - 1].push(version)
          } else {
            match.lastEntry = entry
            match.commits.push([version])
          }
        }
      }
    }
    for (const [subscriber, { commits }] of matches)
      subscriber.receive(commits, batchNumber, source)
  }
}
