import type { EncryptionOptions, OpenOptions, Progress } from './options.js'
import type { WatchOptions } from './watch.js'

/** The options of `changes`. A key must meet every bound that is given. */
export interface ChangesOptions extends WatchOptions {
  /**
   * The position of the last commit that the consumer already has. With `undefined` or `null`, the
   * feed starts now. Any other value that is no position, an empty string too, is a `TypeError`.
   */
  after?: string | null | undefined
}

/**
 * One commit, as `changes` gives it.
 *
 * @example
 * for await (const { position, time, changes } of db.changes()) show([position, time, changes])
 */
export interface Commit<V = unknown, K = string> {
  /** Names the state of the store just after this commit. Pass it as `after` to resume there. */
  position: string
  /** When the commit was made. It is never earlier than the time of the commit before. */
  time: Date
  /**
   * The commit's changes within the bounds, in key order. There is at least one. Each is a `Change`,
   * except that a collection's keys may be of other types.
   */
  changes: { key: K; value: V | undefined }[]
}

/**
 * The iterator that `changes` returns.
 *
 * @example
 * await using feed = db.changes({ prefix: 'order:' })
 * for await (const { changes } of feed) notify({ changes, resumeAfter: feed.position })
 */
export interface ChangeIterator<V = unknown, K = string>
  extends AsyncIterableIterator<Commit<V, K>>, AsyncDisposable {
  /**
   * Where to resume. Every commit within the bounds up to this position has been handed out, and
   * none after it. It also moves past commits outside the bounds, and stays readable once the
   * feed has ended.
   */
  readonly position: string
  /** Ends the feed, and any `next()` that is waiting. Resolves once its files are closed. */
  return(): Promise<IteratorReturnResult<undefined>>
}

/** The options of `restore`. */
export interface RestoreOptions {
  /** A position, or a time, which means the last commit at or before it. By default, the latest. */
  to?: string | Date | undefined
  /** The keys of an encrypted store. The new store is encrypted with `key`. */
  encryption?: EncryptionOptions | undefined
  /** Called as the history is read and the new store is written. */
  onProgress?: ((progress: Progress) => void) | undefined
  /** Receives warnings. By default they go to `process.emitWarning`. */
  onWarning?: OpenOptions['onWarning']
}

/** The last commit that a restored store holds. */
export interface RestoreResult {
  /** The `position` of the new store. */
  position: string
  /** When that commit was made. */
  time: Date
  /** The number of collections and queues in the new store, if it has any. */
  collections?: number
}
