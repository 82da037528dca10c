import {
  committedBy,
  RangeIndex,
  type Commit,
  type Engine,
  type IndexedRange,
  type KeyRange,
  type VisibleBatch,
} from '../engine/index.js'
import type { PactError } from '../errors.js'
import { CommitSource } from './commit-source.js'

/** A watcher, as the feed sees it. Its methods must not throw. */
export interface Subscriber {
  /** Says that the source's position is about to pass commits that the subscriber will not receive. */
  pause(): void
  /** Says that commits follow from the source's position on: on subscribing, and after a pause. */
  resume(): void
  /**
   * Takes those commits of one batch that touch the subscriber's range, each with its versions in
   * that range. During this call the source's position is still the one before the batch.
   */
  receive(commits: readonly Commit[]): void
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
  readonly source: CommitSource
  /** Set once a commit may have been missed. New subscribers then end at once with this error. */
  #failure: PactError | undefined

  constructor(engine: Engine) {
    this.source = new CommitSource(engine)
    engine.listen({
      onVisible: (batch) => {
        if (this.#index.size > 0) this.#publish(batch)
        this.source.advance(batch.mustSync)
      },
      onGap: () => this.#skip(),
      onUnknownOutcome: (error) => this.end(error),
    })
  }

  /** Adds a subscriber, which receives commits only while it also listens. */
  subscribe(subscriber: Subscriber): void {
    if (this.#failure !== undefined) return subscriber.end(this.#failure)
    this.#subscribers.set(subscriber, undefined)
    subscriber.resume()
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

  /** Moves past commits that the engine has not reported. Subscribers look for them in history. */
  #skip(): void {
    // The engine's state is certain again, whatever became of a commit with an unknown outcome.
    this.#failure = undefined
    for (const subscriber of this.#subscribers.keys()) subscriber.pause()
    this.source.skip()
    for (const subscriber of this.#subscribers.keys()) subscriber.resume()
  }

  #publish({ entries, mustSync }: VisibleBatch): void {
    const { source } = this
    const lists = entries.map(committedBy).filter((list) => list !== undefined)
    const { epoch, number: last, time } = source.engine.position
    const matches = new Map<Subscriber, Commit[]>()
    let number = last - lists.length
    for (const list of lists) {
      const position = { epoch, number: ++number, time }
      for (const version of list.values()) {
        for (const subscriber of this.#index.containing(version.key)) {
          let commits = matches.get(subscriber)
          if (commits === undefined) matches.set(subscriber, (commits = []))
          const commit = commits.at(-1)
          if (commit?.position === position) commit.versions.push(version)
          else commits.push({ position, versions: [version] })
        }
      }
    }
    for (const [subscriber, commits] of matches) subscriber.receive(commits)
    if (!mustSync) source.syncLater()
  }
}
