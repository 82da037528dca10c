import type { RecoveryMethod } from '../api/options.js'
import type { RecoveryStats } from '../api/stats.js'
import { DEFAULT_SIZES, type Sizes } from '../base/sizes.js'
import type { Warn } from '../base/warnings.js'
import { ALL_KEYS } from '../codec/key-range.js'
import type { Shape, ShapeTable } from '../codec/shapes.js'
import type { DirectoryLock, Environment } from '../disk/disk.js'
import type { OpenFile } from '../disk/files.js'
import type { PactError } from '../errors.js'
import type { CurrentObjects, Cursor, Objects } from '../objects/objects.js'
import type { Entry, Metadata, PreparedTransaction, Settings } from './entry.js'
import type { Keyring } from './files/keyring.js'
import type { IntentionsList } from './intentions-list.js'
import type { TimedPosition, Timeline } from './position.js'

// The interface that both recovery methods implement: `'log'` in log/, and `'shadow'` in shadow/. A
// recovery manager is the part of a store that makes commits durable, and finds them after a crash.

/** Entries that are saved together: all of them, or none. */
export interface Batch {
  readonly entries: readonly Entry[]
  /** The last version of each object that the entries commit. */
  readonly versions: IntentionsList
  /** If false, it is enough that the batch outlives the process, and is synced within a second. */
  readonly mustSync: boolean
  /** True if the event loop has other work, and must not be blocked even for a fast sync. */
  readonly isLoopBusy?: boolean
  /** Called in the tick in which reads begin to see the batch. */
  readonly onShown?: () => void
}

/** What a store's files hold, for reading. */
export interface DurableState {
  readonly method: RecoveryMethod
  readonly objects: CurrentObjects
  /** The transactions that are prepared and not yet decided, by id. */
  readonly inDoubt: ReadonlyMap<string, PreparedTransaction>
  readonly metadata: Metadata
  /**
   * The table that the values refer to. A writer's codec adds to it, and `save` saves what is new.
   */
  readonly shapes: ShapeTable
  /** Has the position of `objects`, and changes in the same tick as they do. */
  readonly timeline: Timeline
  readonly settings: Settings
  readonly storeId: Buffer
  /** Where the commit that `objects` shows ends. */
  readonly filePosition: FilePosition
  stats(): DiskStats
  /** Checks the parts of the files that neither recovery nor a read of every object would read. */
  checkFiles?(onDamage: (error: PactError) => void): Promise<void>
  close(options?: CloseOptions): Promise<void>
}

/** How a store's files are closed. */
export interface CloseOptions {
  /**
   * If given, the snapshots that exist stay readable until they are released. Any files that stay
   * open for them are in this set until then, so that the caller can close them sooner.
   */
  readonly keepForSnapshots?: Set<KeptFiles>
}

/** Files of a closed store that are still open for its snapshots. */
export interface KeptFiles {
  /** Closes the files, after which the snapshots must not be read. Never rejects. */
  close(): Promise<void>
}

/** All that a store holds, as of one moment. The cursor can be read only once. */
export interface Contents {
  /** The objects, in key order. */
  readonly objects: Cursor
  readonly inDoubt: readonly PreparedTransaction[]
  readonly metadata: Metadata
  readonly shapes: readonly Shape[]
  /** The timeline, whose last position is that of the objects. */
  readonly epochEnds: readonly TimedPosition[]
}

/** Contents on their way into a new store. */
export interface Copy extends Contents {
  /** The directory of the original store. The copy gets permissions that are no wider. */
  readonly directory: string
  onProgress(bytesCopied: number): void
}

/** Captures a store's contents. `snapshot` must have been taken of its objects in the same tick. */
export function contentsOf(
  snapshot: Objects,
  { inDoubt, metadata, shapes, timeline }: DurableState,
): Contents {
  return {
    objects: snapshot.cursor(ALL_KEYS, false),
    inDoubt: [...inDoubt.values()],
    metadata: new Map(metadata),
    shapes: [...shapes.all],
    epochEnds: timeline.epochEnds,
  }
}

/**
 * Gives the entries that would write the in-doubt transactions, the metadata and the timeline again,
 * a frame at a time. The timeline comes last, so a file that has it has all the others too.
 */
export function* bookkeepingEntries({
  inDoubt,
  metadata,
  epochEnds,
}: Omit<Contents, 'objects'>): Generator<Entry[]> {
  for (const prepared of inDoubt) yield [{ kind: 'prepare', prepared }]
  if (metadata.size > 0) yield [...metadata].map(([id, text]) => ({ kind: 'metadata', id, text }))
  yield [{ kind: 'timeline', epochEnds }]
}

/** How far a store has been written: its newest file, and the end of the last commit in that. */
export interface FilePosition {
  readonly generation: number
  readonly end: number
}

/** How far followers may read a store. All up to there is whole, and will not be taken back. */
export interface Publication extends FilePosition {
  readonly storeId: Buffer
  readonly method: RecoveryMethod
  /** True if all up to there is known to be synced. */
  readonly isSynced: boolean
  /** Under `'shadow'`, the root, encoded as in a root slot of the newest file. */
  readonly slot?: Buffer
}

/** Tells the followers of a shared store how far they may read. See follow/publication.ts. */
export interface Publisher {
  /** The files that it writes, which must keep their names. */
  readonly files: readonly OpenFile[]
  /** Calls must not overlap. After a failure, followers see either this publication or the last. */
  publish(publication: Publication): Promise<void>
  /** Never rejects. */
  close(): Promise<void>
}

/**
 * Makes transactions durable. What it shows changes only when a batch is saved, and all at once.
 */
export interface RecoveryManager extends DurableState {
  /** The shapes that the files hold, which may not all be synced. */
  readonly savedShapes: readonly Shape[]
  /** False once a failure has stopped all writing, until the store is opened again. */
  readonly isWritable: boolean
  /** Tells whether the store's directories are still this writer's. */
  readonly lock: Pick<DirectoryLock, 'lost' | 'isInPlace'>
  /** Starts the next data file if the newest is of an older format. Await it before any `save`. */
  upgrade(): Promise<void>
  /**
   * Lets checkpoints or compaction begin, and runs one first if it is overdue. Await it before the
   * store is in use.
   *
   * `keepCommits` is awaited before a newer data file takes over, and must not reject. The commits
   * that were saved before that call can no longer be read from the newest file afterwards.
   */
  startMaintenance(keepCommits: () => Promise<void>): Promise<void>
  /**
   * Saves a batch. Calls must not overlap. A failure with `PACT_OUTCOME_UNKNOWN` means that the
   * batch may yet be found after a reopen, and any other failure means that it will not.
   */
  save(batch: Batch): Promise<void>
  /** Syncs all that has been saved. */
  flush(): Promise<void>
  /** Rewrites the files without their garbage: a checkpoint of the log, or a full compaction. */
  checkpoint(): Promise<void>
}

/** What a recovery method is given to open a store with. */
export interface RecoveryContext extends Environment {
  readonly directory: string
  /** The keys of an encrypted store. A plain store has none. */
  readonly keyring?: Keyring | undefined
  /** Present for the owner of a shared store. Its manager closes it. */
  readonly publisher?: Publisher | undefined
  readonly warn: Warn
  /** Reports how far a long task has come, to the user's `onProgress`. */
  readonly progress: (task: string, done: number, total: number) => void
}

/** Returns the sizes of files, pages and caches, which a simulation may shrink. */
export function sizesOf({ sizes }: Environment): Sizes {
  return sizes ?? DEFAULT_SIZES
}

/** The recovery manager's part of a store's `stats()`. */
export interface DiskStats {
  readonly diskBytes: number
  readonly syncs: number
  readonly checkpoints: number
  readonly recovery: RecoveryStats
}
