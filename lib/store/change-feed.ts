// Hands a store's commits to its watchers. The feed belongs to the store and not to an engine, so a
// watcher goes on when the engine is swapped. Each commit therefore travels with its
// `CommitSource`, since only the engine that made a commit can decode it and sync it.
import {
  committedBy,
  RangeIndex,
  type Engine,
  type IndexedRange,
  type KeyRange,
  type VisibleBatch,
} from '../engine/index.js'
import type { PactError } from '../errors.js'
import { CommitSource, type WatchedCommit } from './commit-source.js'

/** A watcher, as the feed sees it. Its methods must not throw. */
export interface Subscriber {
  /** Says where commits come from: once on subscribing, and again for each new engine. */
  follow(source: CommitSource): void
  /**
   * Takes those commits of one batch that touch the subscriber's range, each with its versions in
   * that range. During this call the source's position is still the one before the batch.
   */
  receive(commits: readonly WatchedCommit[]): void
  /** Says that the commits after the source's position will not be received. `follow` comes next. */
  fallBehind(): void
  /** Says that no commit follows. There is an error if a commit may have been missed. */
  end(error?: PactError): void
}

/**
 * Tells subscribers of each commit in the tick in which plain reads begin to see it. Subscribers
 * are indexed by range, so a commit costs nothing for those whose ranges it does not touch.
 */
export class ChangeFeed {
  /** Every subscriber, with its entry in the index while it is listening. */
  readonly #subscribers = new Map<Subscriber, IndexedRange<Subscriber> | undefined>()
  readonly #index = new RangeIndex<Subscriber>()
  #source: CommitSource
  /** Set once a commit may have been missed. New subscribers then end at once with this error. */
  #failure: PactError | undefined

  constructor(engine: Engine) {
    this.#source = this.#listenTo(engine)
  }

  /** The source of the current engine. */
  get source(): CommitSource {
    return this.#source
  }

  /** Publishes another engine's commits from now on. The previous engine must have closed. */
  follow(engine: Engine): void {
    this.#source = this.#listenTo(engine)
    // The new engine's recovery has settled any commit whose outcome was unknown.
    this.#failure = undefined
    for (const subscriber of this.#subscribers.keys()) subscriber.follow(this.#source)
  }

  /** Adds a subscriber, which receives commits only while it also listens. */
  subscribe(subscriber: Subscriber): void {
    if (this.#failure !== undefined) return subscriber.end(this.#failure)
    this.#subscribers.set(subscriber, undefined)
    subscriber.follow(this.#source)
  }

  unsubscribe(subscriber: Subscriber): void {
    this.stopListening(subscriber)
    this.#subscribers.delete(subscriber)
  }

  /** Sends a subscriber the commits in a range that come after the source's position. */
  listen(subscriber: Subscriber, range: KeyRange): void {
    this.#subscribers.set(subscriber, this.#index.add(range, subscriber))
  }

  stopListening(subscriber: Subscriber): void {
    const entry = this.#subscribers.get(subscriber)
    if (entry === undefined) return
    this.#index.delete(entry)
    this.#subscribers.set(subscriber, undefined)
  }

  /** Ends every subscriber. Pass a failure if a commit may have taken effect unpublished. */
  end(failure?: PactError): void {
    this.#failure ??= failure
    for (const subscriber of this.#subscribers.keys()) subscriber.end(failure)
  }

  #listenTo(engine: Engine): CommitSource {
    const source = new CommitSource(engine)
    engine.listen({
      onVisible: (batch) => {
        if (this.#index.size > 0) this.#publish(batch, source)
        source.advance(batch.mustSync)
      },
      onGap: () => {
        for (const subscriber of this.#subscribers.keys()) subscriber.fallBehind()
        source.advance(false)
        source.syncLater()
        for (const subscriber of this.#subscribers.keys()) subscriber.follow(source)
      },
      onUnknownOutcome: (error) => this.end(error),
    })
    return source
  }

  #publish({ entries, mustSync }: VisibleBatch, source: CommitSource): void {
    const lists = entries.map(committedBy).filter((list) => list !== undefined)
    const { epoch, number: last, time } = source.engine.position
    const matches = new Map<Subscriber, WatchedCommit[]>()
    let number = last - lists.length
    for (const list of lists) {
      const position = { epoch, number: ++number, time }
      for (const version of list.values()) {
        for (const subscriber of this.#index.containing(version.key)) {
          let commits = matches.get(subscriber)
          if (commits === undefined) matches.set(subscriber, (commits = []))
          const commit = commits.at(-1)
          if (commit?.position === position) commit.versions.push(version)
          else commits.push({ position, versions: [version], source })
        }
      }
    }
    for (const [subscriber, commits] of matches) subscriber.receive(commits)
    if (!mustSync) source.syncLater()
  }
}
