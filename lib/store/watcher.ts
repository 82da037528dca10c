// One call of `watch`. The change feed pushes commits into the watcher's backlog, and the consumer
// pulls them out, each once it is synced. A watcher never skips a commit: if it cannot keep one or
// hand one out, it ends with an error.
//
// States: `open` takes commits. `ended` takes no more, but still hands out its backlog, and then
// its error if it has one. `stopped`, by `return()`, a signal or an error, hands out nothing.
import type { Key as UserKey } from '../api/options.js'
import type { Change, WatchOptions } from '../api/watch.js'
import type { Cancel } from '../base/clock.js'
import { Deque } from '../base/deque.js'
import { KiB, MAX_WATCH_BACKLOG } from '../base/limits.js'
import { Deferred, ignore, Mutex } from '../base/promises.js'
import { onAbort } from '../base/signals.js'
import {
  compareVersions,
  decodeKey,
  encodeRange,
  forEachVersion,
  gatherVersions,
  isDeletion,
  keyOf,
  versionSize,
  type KeyEncoding,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import type { ChangeFeed, CommitSource, Subscriber } from './change-feed.js'

/** The iterator that `watch` returns. */
export class Watcher<V, K extends UserKey>
  implements Subscriber, AsyncIterableIterator<Change<V, K>[]>
{
  readonly #feed: ChangeFeed
  readonly #keyEncoding: KeyEncoding
  /** Makes overlapping calls of `next` take their commits in order. */
  readonly #mutex = new Mutex()
  #backlog = new Backlog()
  #state: 'open' | 'ended' | 'stopped' = 'open'
  /** What `next` throws once the backlog of an ended watcher is empty. */
  #error: PactError | undefined
  /** Wakes a `next` that is waiting for a commit. */
  #arrival: Deferred | undefined
  /** Wakes a `next` that is waiting for a sync. */
  #onStop: () => void = ignore
  #removeAbortListener: Cancel = ignore

  constructor(feed: ChangeFeed, options: WatchOptions) {
    this.#feed = feed
    this.#keyEncoding = options.keyEncoding ?? 'utf8'
    feed.subscribe(this, encodeRange(options))
    const { signal } = options
    if (signal?.aborted) this.#stop()
    else if (signal !== undefined) this.#removeAbortListener = onAbort(signal, this.#stop)
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  next(): Promise<IteratorResult<Change<V, K>[], undefined>> {
    return this.#mutex.runExclusive(async () => {
      try {
        const value = await this.#nextChanges()
        return value === undefined ? await this.return() : { done: false, value }
      } catch (error) {
        // The failed commit has left the backlog, so going on would leave a gap.
        this.#stop()
        throw error
      }
    })
  }

  return(): Promise<IteratorReturnResult<undefined>> {
    this.#stop()
    return Promise.resolve({ done: true, value: undefined })
  }

  receive(commits: readonly Version[][], batchNumber: number, source: CommitSource): void {
    // The limit is checked before the batch is added, so a consumer that keeps up can get a commit
    // of any size.
    if (this.#backlog.size > MAX_WATCH_BACKLOG) return this.end(fellBehind())
    try {
      for (const versions of commits) this.#backlog.push({ versions, batchNumber, source })
      this.#arrival?.resolve()
    } catch (cause) {
      // Only a lack of memory makes `push` throw.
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
    this.#backlog = new Backlog()
    this.#onStop()
    this.#removeAbortListener()
  }

  /** Resolves with the next commit's changes, or with `undefined` if no commit follows. */
  async #nextChanges(): Promise<Change<V, K>[] | undefined> {
    if (this.#backlog.size === 0 && this.#state === 'open') {
      await (this.#arrival = new Deferred()).promise
    }
    const commit = this.#backlog.shift()
    if (commit === undefined) {
      if (this.#error !== undefined) throw this.#error
      return undefined
    }
    await this.#unlessStopped(commit.source.sync(commit.batchNumber))
    return this.#state === 'stopped' ? undefined : this.#decode(commit)
  }

  /** Settles as `wait` does, or resolves early if the watcher is stopped. */
  #unlessStopped(wait: Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#onStop = resolve
      wait.then(resolve, reject)
    })
  }

  #decode({ versions, source: { codec } }: WatchedCommit): Change<V, K>[] {
    versions.sort((a, b) => compareVersions(a.bytes, a.at, b.bytes, b.at))
    return versions.map((version) => ({
      key: decodeKey(keyOf(version.bytes, version.at), this.#keyEncoding) as K,
      value: isDeletion(version.bytes, version.at) ? undefined : (codec.decode(version) as V),
    }))
  }
}

function fellBehind(options?: { cause: unknown }): PactError {
  const message =
    'The watcher fell more than the limit of 64 MiB behind, and gets no later commit. ' +
    'Take a snapshot and call watch() again in the same tick, and catch up from the snapshot.'
  return new PactError('PACT_LIMIT', message, options)
}

/** What each change counts towards the backlog's size, in addition to its bytes. */
const BYTES_PER_CHANGE = 128
const LARGEST_CHUNK = 64 * KiB

// Each commit in a backlog is one record in a chunk:
//
//     f64 batch number | u32 count of large versions | u32 size of small versions | small versions
const LARGE_COUNT_AT = 8
const SMALL_SIZE_AT = 12
const RECORD_HEADER = 16

/** A buffer of consecutive records, all from one source. */
interface Chunk {
  readonly bytes: Buffer
  readonly source: CommitSource
  /** The records from `start` to `end` have not yet been taken. */
  start: number
  end: number
}

/** A commit's changes within one watcher's range. */
interface WatchedCommit {
  readonly versions: Version[]
  readonly batchNumber: number
  readonly source: CommitSource
}

/**
 * The commits that a watcher has not yet handed out, oldest first. They are packed into buffers
 * outside the V8 heap, since an object for each would take several times the size that is counted.
 * A small version is copied, because it shares its buffer with others, and would keep them all in
 * memory. A large version has a buffer of its own, so the backlog only refers to it.
 */
class Backlog {
  readonly #chunks = new Deque<Chunk>()
  /** The large versions of all the records, in the records' order. */
  readonly #large = new Deque<Version>()
  #size = 0

  /** The number of bytes that count towards the watcher's limit. */
  get size(): number {
    return this.#size
  }

  push({ versions, batchNumber, source }: WatchedCommit): void {
    const small = versions.filter((version) => !isLarge(version))
    const smallSize = sizeOf(small)
    const chunk = this.#chunkWithRoom(RECORD_HEADER + smallSize, source)
    chunk.bytes.writeDoubleLE(batchNumber, chunk.end)
    chunk.bytes.writeUInt32LE(versions.length - small.length, chunk.end + LARGE_COUNT_AT)
    chunk.bytes.writeUInt32LE(smallSize, chunk.end + SMALL_SIZE_AT)
    chunk.end = gatherVersions(small, chunk.bytes, chunk.end + RECORD_HEADER)
    for (const version of versions) if (isLarge(version)) this.#large.push(version)
    this.#size += countedSize(versions)
  }

  /** Removes and returns the oldest commit. Its versions are in no particular order. */
  shift(): WatchedCommit | undefined {
    if (this.#chunks.length === 0) return undefined
    const chunk = this.#chunks.at(0)
    const { bytes, start, source } = chunk
    const versions: Version[] = []
    for (let left = bytes.readUInt32LE(start + LARGE_COUNT_AT); left > 0; left--) {
      versions.push(this.#large.at(0))
      this.#large.remove(this.#large.at(0))
    }
    const smallStart = start + RECORD_HEADER
    chunk.start = smallStart + bytes.readUInt32LE(start + SMALL_SIZE_AT)
    forEachVersion(bytes, smallStart, chunk.start, (_, at) => versions.push({ bytes, at }))
    if (chunk.start === chunk.end) this.#chunks.remove(chunk)
    this.#size -= countedSize(versions)
    return { versions, batchNumber: bytes.readDoubleLE(start), source }
  }

  /** Chunks grow with the backlog, so a watcher that keeps up holds next to nothing. */
  #chunkWithRoom(room: number, source: CommitSource): Chunk {
    const last = this.#chunks.length === 0 ? undefined : this.#chunks.at(this.#chunks.length - 1)
    if (last?.source === source && last.end + room <= last.bytes.length) return last
    const grown = Math.min(2 * (last?.bytes.length ?? 0), LARGEST_CHUNK)
    // The length is a multiple of this record's, so that a run of equal records wastes no space.
    const length = room * Math.max(Math.floor(grown / room), 1)
    const chunk = { bytes: Buffer.allocUnsafeSlow(length), source, start: 0, end: 0 }
    this.#chunks.push(chunk)
    return chunk
  }
}

/** True if the version has its buffer to itself. */
function isLarge({ bytes, at }: Version): boolean {
  return versionSize(bytes, at) === bytes.length
}

function sizeOf(versions: Version[]): number {
  return versions.reduce((sum, { bytes, at }) => sum + versionSize(bytes, at), 0)
}

function countedSize(versions: Version[]): number {
  return sizeOf(versions) + BYTES_PER_CHANGE * versions.length
}
