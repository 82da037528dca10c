import type { Key as UserKey } from '../api/options.js'
import type { Change, WatchOptions } from '../api/watch.js'
import { MAX_WATCH_BACKLOG } from '../base/limits.js'
import { Deferred, ignore, Turns } from '../base/promises.js'
import { contains, encodeRange, type KeyRange } from '../codec/key-range.js'
import { decodeKey, type Key, type KeyEncoding } from '../codec/keys.js'
import type { ValueCodec } from '../codec/value-codec.js'
import { gatherVersions } from '../codec/version-gatherer.js'
import {
  compareVersions,
  forEachVersion,
  isDeletion,
  keyOf,
  versionSize,
  type Version,
} from '../codec/version.js'
import { PactError } from '../errors.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { ChangeFeed, Subscriber } from './change-feed.js'

/** About what a queued change costs beside its version. */
const OVERHEAD = 128

interface Queued {
  readonly versions: Version[]
  readonly bytes: number
  readonly batchNumber: number
  next: Queued | undefined
}

/** One call of `watch`: the commits to its range, queued until its consumer asks for them. */
export class Watcher<V, K extends UserKey>
  implements Subscriber, AsyncIterableIterator<Change<V, K>[]>
{
  readonly #feed: ChangeFeed
  readonly #codec: ValueCodec
  readonly #range: KeyRange
  readonly #keyEncoding: KeyEncoding
  readonly #signal: AbortSignal | undefined
  readonly #reads = new Turns()
  #first: Queued | undefined
  #last: Queued | undefined
  #backlog = 0
  #arrival: Deferred | undefined
  #onStop: () => void = ignore
  /** Once `ended`, it still hands out what is queued, and then its error. */
  #state: 'open' | 'ended' | 'stopped' = 'open'
  #error: PactError | undefined

  constructor(feed: ChangeFeed, codec: ValueCodec, options: WatchOptions) {
    this.#feed = feed
    this.#codec = codec
    this.#range = encodeRange(options)
    this.#keyEncoding = options.keyEncoding ?? 'utf8'
    this.#signal = options.signal
    this.#signal?.addEventListener('abort', this.#stop)
    feed.subscribe(this)
    if (this.#signal?.aborted) this.#stop()
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  next(): Promise<IteratorResult<Change<V, K>[], undefined>> {
    return this.#reads.take(async () => {
      try {
        const value = await this.#nextChanges()
        return value === undefined ? await this.return() : { done: false, value }
      } catch (error) {
        // To go on would leave a gap.
        this.#stop()
        throw error
      }
    })
  }

  return(): Promise<IteratorReturnResult<undefined>> {
    this.#stop()
    return Promise.resolve({ done: true, value: undefined })
  }

  receive(commits: readonly IntentionsList[], batchNumber: number): void {
    // Judged before the batch, so that one who keeps up gets a commit of any size.
    const isFull = this.#backlog > MAX_WATCH_BACKLOG
    try {
      for (const commit of commits) {
        const versions = within(this.#range, commit)
        if (versions.length === 0) continue
        if (isFull) return this.end(fellBehind())
        this.#enqueue({
          versions: compacted(versions),
          bytes: sizeOf(versions),
          batchNumber,
          next: undefined,
        })
      }
    } catch (cause) {
      // Memory ran out.
      this.end(fellBehind({ cause }))
    }
  }

  end(error?: PactError): void {
    this.#feed.unsubscribe(this)
    this.#state = 'ended'
    this.#error = error
    this.#arrival?.resolve()
  }

  readonly #stop = (): void => {
    this.end()
    this.#state = 'stopped'
    this.#first = this.#last = undefined
    this.#onStop()
    this.#signal?.removeEventListener('abort', this.#stop)
  }

  #enqueue(commit: Queued): void {
    if (this.#last === undefined) this.#first = commit
    else this.#last.next = commit
    this.#last = commit
    this.#backlog += commit.bytes + OVERHEAD * commit.versions.length
    this.#arrival?.resolve()
  }

  async #nextChanges(): Promise<Change<V, K>[] | undefined> {
    if (this.#first === undefined && this.#state === 'open') {
      await (this.#arrival = new Deferred()).promise
    }
    const commit = this.#first
    if (commit === undefined) {
      if (this.#error !== undefined) throw this.#error
      return undefined
    }
    this.#first = commit.next
    if (this.#first === undefined) this.#last = undefined
    this.#backlog -= commit.bytes + OVERHEAD * commit.versions.length
    await this.#unlessStopped(this.#feed.sync(commit.batchNumber))
    return this.#state === 'stopped' ? undefined : this.#decode(commit.versions)
  }

  #unlessStopped(wait: Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#onStop = resolve
      wait.then(resolve, reject)
    })
  }

  #decode(versions: Version[]): Change<V, K>[] {
    versions.sort((a, b) => compareVersions(a.bytes, a.at, b.bytes, b.at))
    return versions.map((version) => ({
      key: decodeKey(keyOf(version.bytes, version.at), this.#keyEncoding) as K,
      value: isDeletion(version.bytes, version.at) ? undefined : (this.#codec.decode(version) as V),
    }))
  }
}

function within(range: KeyRange, commit: Iterable<[Key, Version]>): Version[] {
  const versions: Version[] = []
  for (const [key, version] of commit) if (contains(range, key)) versions.push(version)
  return versions
}

function sizeOf(versions: Version[]): number {
  return versions.reduce((sum, { bytes, at }) => sum + versionSize(bytes, at), 0)
}

/** A small version would keep its whole slab in memory, so those are copied. */
function compacted(versions: Version[]): Version[] {
  const isLarge = ({ bytes, at }: Version): boolean => versionSize(bytes, at) === bytes.length
  const small = versions.filter((version) => !isLarge(version))
  const copy = Buffer.allocUnsafeSlow(sizeOf(small))
  gatherVersions(small, copy, 0)
  const kept = versions.filter(isLarge)
  forEachVersion(copy, 0, copy.length, (bytes, at) => kept.push({ bytes, at }))
  return kept
}

function fellBehind(options?: { cause: unknown }): PactError {
  const message =
    'The watcher fell more than the limit of 64 MiB behind, and gets no later commit. ' +
    'Take a snapshot and call watch() again in the same tick, and catch up from the snapshot.'
  return new PactError('PACT_LIMIT', message, options)
}
