// One call of `changes` or `watch`. The consumer pulls commits from two places, in this order: the
// gap, which is read from history, and the backlog, into which the change feed pushes new commits.
// A watcher starts to listen in the tick in which it fixes the end of its gap, so the two meet
// exactly, and it catches up however busy the writers are.
//
// States:
//
// - `live` takes new commits into its backlog.
// - `behind` had a full backlog, and takes no more. Once it has handed that out, it is `live`
//   again, with a gap for what it has missed.
// - `ended` takes no more, but still hands out its backlog, and then its error if it has one.
// - `stopped`, by `return()`, a signal or an error, hands out nothing.
//
// Invariants:
//
// - A watcher never skips a commit: if it cannot keep one or hand one out, it ends with an error.
// - A commit is handed out only once it is synced.
// - `position` never goes back, and passes only commits that are synced, and that were handed out
//   or lie outside the range.
import type { ChangeIterator, ChangesOptions, Commit } from '../api/history.js'
import type { Key as UserKey } from '../api/options.js'
import type { Change, WatchOptions } from '../api/watch.js'
import type { Cancel } from '../base/clock.js'
import { MAX_CHANGES_BACKLOG, MAX_WATCH_BACKLOG } from '../base/limits.js'
import { Deferred, ignore, Mutex } from '../base/promises.js'
import { onAbort } from '../base/signals.js'
import {
  compareVersions,
  contains,
  decodeKey,
  encodeRange,
  formatPosition,
  isDeletion,
  isSamePosition,
  keyOf,
  parsePosition,
  type Commit as WatchedCommit,
  type Key,
  type KeyRange,
  type Position,
  type ValueCodec,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { Backlog } from './backlog.js'
import type { ChangeFeed, Subscriber } from './change-feed.js'
import type { CommitSource } from './commit-source.js'
import { Gap, refusalOf } from './gap.js'

/** Returns the iterator of `changes`. The options have been checked. */
export function followChanges<V, K extends UserKey>(
  feed: ChangeFeed,
  options: ChangesOptions,
): ChangeIterator<V, K> {
  const keyEncoding = options.keyEncoding ?? 'utf8'
  return followRange(feed, encodeRange(options), options, (key) => decodeKey(key, keyEncoding) as K)
}

/** Like `followChanges`, for a range of either key space, whose keys `decode` makes a user's. */
export function followRange<V, K>(
  feed: ChangeFeed,
  range: KeyRange,
  options: Pick<ChangesOptions, 'after' | 'signal'>,
  decode: (key: Key) => K,
): ChangeIterator<V, K> {
  return new Watcher(feed, range, options, MAX_CHANGES_BACKLOG, (commit) => ({
    position: formatPosition(commit.position),
    time: new Date(commit.position.time),
    changes: decodeChanges<V, K>(commit, feed.source.engine.codec, decode),
  }))
}

/**
 * Returns the iterator of `watch`. Its consumer has no position to resume from, so it keeps the
 * large backlog even with history. A backlog can still be read after the store has closed.
 */
export function watchChanges<V, K extends UserKey>(
  feed: ChangeFeed,
  options: WatchOptions,
): AsyncIterableIterator<Change<V, K>[]> {
  const keyEncoding = options.keyEncoding ?? 'utf8'
  const decode = (key: Key): K => decodeKey(key, keyEncoding) as K
  return new Watcher(feed, encodeRange(options), options, MAX_WATCH_BACKLOG, (commit) =>
    decodeChanges<V, K>(commit, feed.source.engine.codec, decode),
  )
}

/** Iterates over the commits in a range, each as the `Item` that `present` makes of it. */
class Watcher<Item> implements Subscriber, AsyncIterableIterator<Item> {
  readonly #feed: ChangeFeed
  readonly #range: KeyRange
  /** How large the backlog may grow if the rest can be read from history later. */
  readonly #backlogWithHistory: number
  readonly #present: (commit: WatchedCommit) => Item
  /** Makes overlapping calls of `next` take their commits in order. */
  readonly #mutex = new Mutex()
  #state: 'live' | 'behind' | 'ended' | 'stopped' = 'behind'
  readonly #source: CommitSource
  #gap: Gap | undefined
  #backlog = new Backlog()
  /** The commit that has left the gap or the backlog, and has not yet been handed out. */
  #current: WatchedCommit | undefined
  /** Where the backlog ends, unless the watcher is live. Then it ends at the source's position. */
  #backlogEnd: Position
  /** Brought up to date only on demand, so that commits outside the range cost nothing. */
  #position: Position
  /** What `next` throws once the backlog of an ended watcher is empty. */
  #error: PactError | undefined
  /** Wakes a `next` that is waiting for a commit. */
  #arrival: Deferred | undefined
  /** Wakes a `next` that is waiting for the disk. */
  #onStop: () => void = ignore
  #removeAbortListener: Cancel = ignore
  /** Resolves once the files of the last gap are closed. */
  #released: Promise<void> | undefined

  constructor(
    feed: ChangeFeed,
    range: KeyRange,
    { after, signal }: Pick<ChangesOptions, 'after' | 'signal'>,
    backlogWithHistory: number,
    present: (commit: WatchedCommit) => Item,
  ) {
    this.#feed = feed
    this.#range = range
    this.#backlogWithHistory = backlogWithHistory
    this.#present = present
    this.#source = feed.source
    // Asking a shared engine for its position makes it publish what other processes have committed.
    const { position } = feed.source.engine
    this.#position = this.#backlogEnd = parsePosition(after ?? '') ?? position
    feed.subscribe(this)
    if (signal?.aborted) this.#stop()
    else if (signal !== undefined) this.#removeAbortListener = onAbort(signal, this.#stop)
  }

  get position(): string {
    this.#updatePosition()
    return formatPosition(this.#position)
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  next(): Promise<IteratorResult<Item, undefined>> {
    return this.#mutex.runExclusive(async () => {
      try {
        while (this.#current === undefined && this.#state !== 'stopped') await this.#step()
        const commit = this.#current
        if (commit !== undefined) await this.#unlessStopped(this.#source.sync(commit.position))
        if (commit === undefined || this.#state === 'stopped')
          return { done: true, value: undefined }
        const value = this.#present(commit)
        this.#position = commit.position
        this.#current = undefined
        return { done: false, value }
      } catch (error) {
        // Going on would leave out the commit that failed.
        await this.return()
        throw error
      }
    })
  }

  async return(): Promise<IteratorReturnResult<undefined>> {
    this.#stop()
    await this.#released
    return { done: true, value: undefined }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return()
  }

  pause(): void {
    this.#stopListening()
  }

  resume(): void {
    const source = this.#source
    const refusal = refusalOf(this.#backlogEnd, source)
    if (refusal !== undefined) return this.end(refusal)
    // A new gap would come after the commits that are waiting, so it must wait until they are gone.
    if (this.#isDrained || isSamePosition(this.#backlogEnd, source.position)) this.#listen()
    this.#arrival?.resolve()
  }

  receive(commits: readonly WatchedCommit[]): void {
    this.#updatePosition()
    // The limit is checked before the batch is added, so a consumer that keeps up can get a commit
    // of any size.
    if (this.#source.engine.history === undefined) {
      if (this.#backlog.size > MAX_WATCH_BACKLOG) return this.end(fellBehind())
    } else if (this.#backlog.size > this.#backlogWithHistory) {
      return this.#stopListening()
    }
    try {
      for (const commit of commits) this.#backlog.push(commit)
      this.#arrival?.resolve()
    } catch (cause) {
      // Only a lack of memory makes `push` throw.
      this.end(fellBehind({ cause }))
    }
  }

  end(error?: PactError): void {
    this.#stopListening()
    const isComplete =
      this.#gap === undefined && isSamePosition(this.#backlogEnd, this.#source.position)
    // The backlog lies beyond the gap, so it cannot be handed out without it.
    if (this.#gap !== undefined) this.#dropCommits()
    this.#feed.unsubscribe(this)
    this.#state = 'ended'
    this.#error = error ?? (isComplete ? undefined : closedEarly())
    this.#arrival?.resolve()
  }

  readonly #stop = (): void => {
    this.#updatePosition()
    this.#feed.unsubscribe(this)
    this.#state = 'stopped'
    this.#dropCommits()
    this.#current = undefined
    this.#arrival?.resolve()
    this.#onStop()
    this.#removeAbortListener()
  }

  /** True if every commit in the range up to the backlog's end has been handed out. */
  get #isDrained(): boolean {
    return this.#current === undefined && this.#gap === undefined && this.#backlog.size === 0
  }

  #updatePosition(): void {
    if (!this.#isDrained) return
    const end = this.#state === 'live' ? this.#source.position : this.#backlogEnd
    const synced = this.#source.syncedUpTo(end)
    if (synced.number > this.#position.number) this.#position = synced
  }

  /** Does the next thing towards a `#current` commit, or stops the watcher at its end. */
  async #step(): Promise<void> {
    const gap = this.#gap
    const canRead = !this.#source.isClosing
    if (gap !== undefined && canRead) {
      await this.#unlessStopped(this.#readGap(gap))
    } else if (gap === undefined && this.#backlog.size > 0) {
      this.#current = this.#backlog.shift()
    } else if (this.#state === 'behind' && canRead) {
      this.#listen()
    } else if (this.#state === 'ended' || (this.#source.isFrozen && canRead)) {
      if (this.#error !== undefined) throw this.#error
      await this.return()
    } else {
      const stopWaiting = this.#source.engine.sharing?.awaitCommits()
      await (this.#arrival = new Deferred()).promise
      stopWaiting?.()
    }
  }

  async #readGap(gap: Gap): Promise<void> {
    const commit = await gap.next()
    if (commit === undefined || gap !== this.#gap) return
    const { position } = commit
    this.#source.noteSynced(position)
    const versions = commit.versions.filter(({ bytes, at }) =>
      contains(this.#range, keyOf(bytes, at)),
    )
    if (versions.length > 0) this.#current = { position, versions }
    else this.#position = position
    if (gap.isFilled) this.#closeGap()
  }

  /** Takes new commits from now on, and leaves those that were missed to a gap. */
  #listen(): void {
    this.#updatePosition()
    const { position } = this.#source
    if (!isSamePosition(this.#backlogEnd, position))
      this.#gap = new Gap(this.#source, this.#backlogEnd, position)
    this.#state = 'live'
    this.#feed.listen(this, this.#range)
  }

  #stopListening(): void {
    if (this.#state !== 'live') return
    this.#state = 'behind'
    this.#backlogEnd = this.#source.position
    this.#feed.stopListening(this)
  }

  #closeGap(): void {
    this.#released = this.#gap?.release() ?? this.#released
    this.#gap = undefined
  }

  /** Lets go of the gap and the backlog, whose commits the position must then never pass. */
  #dropCommits(): void {
    this.#closeGap()
    this.#backlog = new Backlog()
    this.#backlogEnd = this.#position
  }

  /** Settles as `wait` does, or resolves early if the watcher is stopped. */
  #unlessStopped(wait: Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#onStop = resolve
      wait.then(resolve, reject)
    })
  }
}

function decodeChanges<V, K>(
  { versions }: WatchedCommit,
  codec: ValueCodec,
  decode: (key: Key) => K,
): Commit<V, K>['changes'] {
  versions.sort((a, b) => compareVersions(a.bytes, a.at, b.bytes, b.at))
  return versions.map((version) => ({
    key: decode(keyOf(version.bytes, version.at)),
    value: isDeletion(version.bytes, version.at) ? undefined : (codec.decode(version) as V),
  }))
}

function fellBehind(options?: { cause: unknown }): PactError {
  const message =
    'The watcher fell more than the limit of 64 MiB behind, and gets no later commit. ' +
    'Take a snapshot and start a new watcher in the same tick, and catch up from the snapshot. ' +
    'On a store with history, a watcher catches up by itself.'
  return new PactError('PACT_LIMIT', message, options)
}

function closedEarly(): PactError {
  const message =
    'The store closed before the watcher had caught up. Open the store again, and call changes() ' +
    'with the last position as after.'
  return new PactError('PACT_CLOSED', message)
}
