// The interface between the layers that store data and the layers that users call. `Store`,
// `PactLevel` and a federation node all stand on one `Engine`, which `openEngine` makes.
//
// Nothing in `Engine` assumes that this process owns the files. An engine that follows another
// process's commits, and forwards its transactions there, can implement it too.
import type { BeginOptions } from '../api/options.js'
import type { Stats } from '../api/stats.js'
import type { InDoubt, ManualTransaction, OpenTransaction, Work } from '../api/transaction.js'
import type { Cancel, Clock } from '../base/clock.js'
import type { Warn } from '../base/warnings.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { ValueCodec } from '../codec/value-codec.js'
import type { Version } from '../codec/version.js'
import type { PactError } from '../errors.js'
import type { KeptCommits } from '../history/kept-commits.js'
import type { CurrentObjects, Objects } from '../objects/objects.js'
import type { Outcome } from '../recovery/entry.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { Position, TimedPosition } from '../recovery/position.js'
import type { Batch, CloseOptions } from '../recovery/recovery-manager.js'
import type { CallOptions } from '../transaction/retry-loop.js'
import type { BulkWrite } from '../transaction/write-order.js'
import type { AttachedNode, NodeEngine } from './node-engine.js'

/**
 * An open store, in terms of encoded keys and versions. The caller checks users' arguments, and
 * starts nothing new once it has called `close`.
 */
export interface Engine {
  readonly clock: Clock
  /** Passes a warning to the user's `onWarning`. Never throws. */
  readonly warn: Warn
  /** Encodes and decodes this engine's versions. Another engine's codec may misread them. */
  readonly codec: ValueCodec
  /** True if the engine refuses every write. Unless it is shared, it shows one moment of the store. */
  readonly isReadOnly: boolean
  /** The longest wait for another transaction, in milliseconds. */
  readonly lockTimeout: number
  /** True if no transaction or other call is running that `close` would wait for. */
  readonly isIdle: boolean
  /** Present if other processes may commit, so that even a read-only engine moves on. */
  readonly sharing?: Sharing

  // Reading

  /** The committed objects. A commit appears here once it is saved, and all at once. */
  readonly objects: CurrentObjects
  /** The position of the last commit that `objects` shows. */
  readonly position: TimedPosition
  /** The past commits, if the store has history. */
  readonly history: KeptCommits | undefined
  /** Records a read outside any transaction, so that a lost update can be warned of. */
  noteUnlockedRead(key: Key): void
  /** Sets the one listener that hears of commits. Call it before the first write. */
  listen(listener: CommitListener): void

  // Writing

  /** Commits one version, as a transaction of its own. */
  write(key: Key, version: Version): Promise<void>
  /**
   * Commits many versions, or deletes a range, as one transaction that keeps its order with `write`.
   * Resolves with the number of keys.
   */
  writeBulk(write: BulkWrite): Promise<number>
  /** Runs `work` as a transaction, and again after each conflict, until it commits or fails. */
  transaction<V, T>(work: Work<V, T>, options: CallOptions): Promise<T>
  /** Starts a transaction that its caller commits, prepares or aborts. */
  begin<V>(options: BeginOptions): ManualTransaction<V>
  /** Ends a prepared transaction. Resolves with `false` if the id is not in doubt. */
  decide(id: string, outcome: Outcome): Promise<boolean>
  /**
   * Returns the fast path for writes that read nothing. It takes no locks, so an engine is used
   * either through this or through transactions and nodes, and whichever comes second throws. This
   * also throws `PACT_CONFLICT` if prepared transactions hold locks. None of that holds for a shared
   * store, whose batches take locks at its owner.
   */
  openBatchWriter(): BatchWriter
  /** Lets a federation node use this engine. Throws `PACT_LOCKED` if another already does. */
  attachNode(node: AttachedNode): NodeEngine

  // Maintenance. `flush`, `checkpoint` and `backup` include earlier writes that were not awaited.

  /** Syncs the commits that are already visible. This may also be called after `close`. */
  sync(): Promise<void>
  /** Waits for queued commits to be saved, syncs them, and brings history up to date. */
  flush(): Promise<void>
  /** Rewrites the files without the versions that have been replaced. */
  checkpoint(): Promise<void>
  /** Like `checkpoint`, but waits for no queued write, and `close` may cut it short. */
  compact(): Promise<void>
  /** Writes a new store with the current contents. `directory` is an absolute path. */
  backup(directory: string): Promise<void>

  // Introspection

  /** The running top-level transactions, oldest first. */
  listTransactions(): OpenTransaction[]
  /** The prepared transactions that await a decision. */
  listInDoubt(): InDoubt[]
  /** All of the public statistics but those of snapshots, which the caller counts. */
  stats(): Omit<Stats, 'snapshots'>

  /**
   * Closes an attached node, waits for running calls, syncs, and releases the directory. The
   * directory is released even if this rejects. A repeated call settles as the first does.
   *
   * An owner that hands its store on passes its failure as `haltedBy`. Running transactions are
   * then aborted at once, since they cannot commit, and may be waiting for what only the next owner can do.
   */
  close(options?: CloseOptions, haltedBy?: PactError): Promise<void>
}

/** What an engine has in addition if it is shared with other processes. */
export interface Sharing {
  readonly role: 'owner' | 'attached'
  /** Has others' commits reported promptly, and keeps the process alive, until it is cancelled. */
  awaitCommits(): Cancel
  /** True for a codec of this store. Each role that the thread has had has shapes of its own. */
  hasHadCodec(codec: ValueCodec): boolean
  /** True for a relaxed commit that was visible here, and that a later owner's recovery lacked. */
  hasLost(position: Position): boolean
  /** Asks the owner for the transactions that hold or await its locks, of every process. */
  listAllTransactions(): Promise<TransactionOfProcess[]>
}

/** An open transaction of a shared store, and the id of the process that runs it. */
export type TransactionOfProcess = OpenTransaction & { readonly process?: number | undefined }

/** Writes that read nothing. They take effect in the order of the calls. */
export interface BatchWriter {
  /** Commits all of the writes or none. With `mustSync` they are synced even under `'relaxed'`. */
  write(intentions: IntentionsList, mustSync: boolean): Promise<void>
  /** Deletes a range. It takes several commits, so it is not atomic, but can be of any size. */
  clear(options: ClearOptions): Promise<void>
}

/** Which keys `BatchWriter.clear` deletes. */
export interface ClearOptions {
  readonly range: KeyRange
  /** True to start from the end of the range. This matters only with a limit. */
  readonly reverse: boolean
  readonly limit: number
  /** Where to find the keys. By default they are those that the earlier writes leave. */
  readonly snapshot: Objects | undefined
  /** True to sync the deletions even under `'relaxed'`. */
  readonly mustSync: boolean
}

/** Commits that became visible together. If `mustSync` is true, they have been synced. */
export type VisibleBatch = Pick<Batch, 'entries' | 'mustSync'>

/** Hears of an engine's commits, in their order. Its methods must not throw. */
export interface CommitListener {
  /** Called in the tick in which `objects` begins to show the batch, and `position` is that of its last commit. */
  onVisible(batch: VisibleBatch): void
  /**
   * Called in the tick in which `position` has moved by commits that cannot be reported, as when a
   * follower finds their files gone. Only history may have them. Batches go on from there.
   */
  onGap(): void
  /**
   * Called when a commit may be on disk without having been reported, as after a failed sync, or when
   * the directory holds another store. Only a gap takes that back.
   */
  onUnknownOutcome(error: PactError): void
}
