import type { Key as UserKey } from '../api/options.js'
import type { Change, WatchOptions } from '../api/watch.js'
import type { Cancel } from '../base/clock.js'
import { MAX_WATCH_BACKLOG } from '../base/limits.js'
import { Deferred, ignore, Mutex } from '../base/promises.js'
import { onAbort } from '../base/signals.js'
import {
  compareVersions,
  decodeKey,
  encodeRange,
  isDeletion,
  keyOf,
  type KeyEncoding,
  type ValueCodec,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import type { ChangeFeed, Subscriber } from './change-feed.js'
import { WatchBacklog } from './watch-backlog.js'

/** One call of `watch`: the commits to its range, queued until its consumer asks for them. */
export class Watcher<V, K extends UserKey>
  implements Subscriber, AsyncIterableIterator<Change<V, K>[]>
{
  readonly #feed: ChangeFeed
  readonly #codec: ValueCodec
  readonly #keyEncoding: KeyEncoding
  readonly #reads = new Mutex()
  #backlog = new WatchBacklog()
  #stopListening: Cancel = ignore
  #arrival: Deferred | undefined
  #onStop: () => void = ignore
  /** Once `ended`, it still hands out what is queued, and then its error. */
  #state: 'open' | 'ended' | 'stopped' = 'open'
  #error: PactError | undefined

  constructor(feed: ChangeFeed, codec: ValueCodec, options: WatchOptions) {
    this.#feed = feed
    this.#codec = codec
    this.#keyEncoding = options.keyEncoding ?? 'utf8'
    feed.subscribe(this, encodeRange(options))
    const { signal } = options
    if (signal?.aborted) this.#stop()
    else if (signal !== undefined) this.#stopListening = onAbort(signal, this.#stop)
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  next(): Promise<IteratorResult<Change<V, K>[], undefined>> {
    return this.#reads.runExclusive(async () => {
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

  receive(commits: readonly Version[][], batchNumber: number): void {
    // The limit is judged before the batch, so a consumer that keeps up gets a commit of any size.
    if (this.#backlog.size > MAX_WATCH_BACKLOG) return this.end(fellBehind())
    try {
      for (const versions of commits) this.#backlog.push({ versions, batchNumber })
      this.#arrival?.resolve()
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
    this.#backlog = new WatchBacklog()
    this.#onStop()
    this.#stopListening()
  }

  async #nextChanges(): Promise<Change<V, K>[] | undefined> {
    if (this.#backlog.size === 0 && this.#state === 'open') {
      await (this.#arrival = new Deferred()).promise
    }
    const commit = this.#backlog.shift()
    if (commit === undefined) {
      if (this.#error !== undefined) throw this.#error
      return undefined
    }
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

function fellBehind(options?: { cause: unknown }): PactError {
  const message =
    'The watcher fell more than the limit of 64 MiB behind, and gets no later commit. ' +
    'Take a snapshot and call watch() again in the same tick, and catch up from the snapshot.'
  return new PactError('PACT_LIMIT', message, options)
}
