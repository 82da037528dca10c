import type { RecoveryStats } from '../../api/stats.js'
import { KiB } from '../../base/limits.js'
import { ignore, Mutex } from '../../base/promises.js'
import type { ShapeTable } from '../../codec/shapes.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { ioError, quote } from '../../errors.js'
import type { CurrentObjects } from '../../objects/objects.js'
import type { Entry, Metadata, PreparedTransaction } from '../entry.js'
import { Appender, SMALL_FRAME } from '../files/appender.js'
import { encodeEntries } from '../files/entry-codec.js'
import { removeLeftovers } from '../files/file-names.js'
import type { FrameWriter } from '../files/frame-writer.js'
import { FrameKind, frameRecycler } from '../files/frame.js'
import { writeSeal } from '../files/seal.js'
import { MaintenanceScheduler } from '../maintenance-scheduler.js'
import {
  contentsOf,
  type Batch,
  type DiskStats,
  type FilePosition,
  type RecoveryContext,
  type RecoveryManager,
} from '../recovery-manager.js'
import {
  isCheckpointDue,
  isCheckpointOverdue,
  isRetryDue,
  isWasteful,
  shareForCommits,
  type LogSizes,
} from './checkpoint-policy.js'
import { Checkpoint } from './checkpoint.js'
import { sealOf, type CurrentLog } from './log-builder.js'
import type { LogState } from './log-state.js'

// The recovery manager of the 'log' method: all objects are in memory, and each batch of entries is
// appended to one file as one frame. A checkpoint replaces that file with a shorter one.
//
// Appending a batch and switching logs both hold the log mutex. Whenever the mutex is free, the
// state in memory is exactly what the current log says, so a checkpoint can take its snapshot then.

/** Commits are merged only to save this much, since the log then no longer shows each of them. */
const MIN_MERGE_SAVING = 64 * KiB

/** Saves batches to the log of an open store, and checkpoints that log. It owns the lock. */
export class LogManager implements RecoveryManager {
  readonly method = 'log'
  readonly #context: RecoveryContext
  readonly #lock: DirectoryLock
  readonly #appender: Appender<FrameWriter>
  readonly #state: LogState
  readonly #report: RecoveryStats
  readonly #scheduler: MaintenanceScheduler
  readonly #logMutex = new Mutex()
  readonly #allocateFrame = frameRecycler()
  #log: CurrentLog
  /** True while the seal on disk says that the store was closed with the log as it is. */
  #isSealed: boolean
  /** The checkpoint that has taken its snapshot and has not yet ended. */
  #checkpoint: Checkpoint | undefined
  /** The size of the live data when the latest checkpoint began. */
  #liveBytesAtCheckpoint = 0

  constructor(
    context: RecoveryContext,
    lock: DirectoryLock,
    log: CurrentLog,
    state: LogState,
    report: RecoveryStats,
  ) {
    this.#context = context
    this.#lock = lock
    this.#appender = new Appender(context, lock, log.writer)
    this.#log = log
    this.#state = state
    this.#report = report
    this.#isSealed = report.clean
    this.#scheduler = new MaintenanceScheduler(context, {
      runFull: () => this.#replaceLog(),
      isDue: () => isCheckpointDue(this.#sizes()),
      retryCondition: (wasAutomatic) => {
        // A failed request puts nothing off, so that the first automatic failure is warned of.
        if (!wasAutomatic) return undefined
        const failed = { ...this.#sizes(), liveBytes: this.#liveBytesAtCheckpoint }
        return () => isRetryDue(this.#sizes(), failed)
      },
      // Much may have been deleted while the checkpoint ran, and no further commit may come.
      afterRound: (hasSucceeded) => {
        if (hasSucceeded || this.#appender.isWritable) this.reclaimSpace()
      },
    })
  }

  get storeId(): Buffer {
    return this.#log.header.storeId
  }

  get position(): FilePosition {
    return { generation: this.#log.header.generation, end: this.#log.writer.end }
  }

  get objects(): CurrentObjects {
    return this.#state.objects
  }

  get inDoubt(): ReadonlyMap<string, PreparedTransaction> {
    return this.#state.bookkeeping.inDoubt
  }

  get metadata(): Metadata {
    return this.#state.bookkeeping.metadata
  }

  get shapes(): ShapeTable {
    return this.#state.bookkeeping.shapes
  }

  stats(): DiskStats {
    return {
      diskBytes: this.#log.writer.end + this.#appender.preallocation.length,
      syncs: this.#appender.syncs,
      checkpoints: this.#scheduler.completed,
      recovery: this.#report,
    }
  }

  async save(batch: Batch): Promise<void> {
    if (this.#checkpoint !== undefined) await this.#checkpoint.pace()
    await this.#logMutex.runExclusive(() => this.#append(batch))
    this.#scheduler.startIfDue()
  }

  flush(): Promise<void> {
    return this.#appender.flush()
  }

  checkpoint(): Promise<void> {
    return this.#scheduler.request()
  }

  reclaimSpace(): void {
    if (isWasteful(this.#sizes())) this.#scheduler.startIfDue()
  }

  /** Shortens a log whose checkpoints never got to finish. Await it before the store is in use. */
  async checkpointIfOverdue(): Promise<void> {
    if (isCheckpointOverdue(this.#sizes())) await this.#scheduler.runAutomatic()
  }

  /** Waits for a running checkpoint, or a program that never runs for long would finish none. */
  async close(): Promise<void> {
    await this.#scheduler.drain()
    try {
      await this.#appender.flush()
      await this.#appender.removeStrayFile().catch(ignore)
      if (this.#appender.maySeal() && !this.#isSealed) {
        await this.#appender.preallocation.remove().catch(ignore)
        await this.#writeSeal(true)
      }
    } finally {
      await closeQuietly(this.#log.writer.file)
      await this.#lock.release()
    }
  }

  async #append(batch: Batch): Promise<void> {
    const { bookkeeping } = this.#state
    const shapes = bookkeeping.unsavedShapes()
    const entries = entriesToLog(batch)
    const frame = encodeEntries(shapes ? [shapes, ...entries] : entries, this.#allocateFrame)
    this.#isSealed = false
    // A large write or a checkpoint can make even a fast disk's sync slow.
    const mayBlock =
      frame.length <= SMALL_FRAME && this.#checkpoint === undefined && !batch.isLoopBusy
    await this.#appender.append(frame, FrameKind.entries, batch.mustSync ? 'now' : 'soon', mayBlock)
    if (shapes !== undefined) bookkeeping.apply(shapes)
    try {
      this.#state.apply(batch)
    } catch (error) {
      throw this.#appender.halt(error)
    }
    batch.onShown?.()
  }

  #sizes(): LogSizes {
    const { header, writer } = this.#log
    const { liveBytes, objects } = this.#state
    return {
      length: writer.end,
      initialLength: header.initialLength,
      liveBytes,
      objects: objects.size,
    }
  }

  /** Runs one checkpoint. Commits go on, except while it takes its snapshot and switches logs. */
  async #replaceLog(): Promise<void> {
    const { disk, directory } = this.#context
    this.#liveBytesAtCheckpoint = this.#state.liveBytes
    const checkpoint = await this.#logMutex.runExclusive(async () => {
      await this.#appender.removeStrayFile()
      return this.#beginCheckpoint()
    })
    try {
      const builder = await this.#abandonOnFailure(checkpoint, () => checkpoint.build())
      await this.#logMutex.runExclusive(async () => {
        // A failure is handled under the mutex, or a commit could go to a log that has been replaced.
        const log = await this.#abandonOnFailure(checkpoint, async () => {
          // Until the new log's name is durable, a crash may leave the old log in charge.
          await this.#appender.flush()
          this.#appender.checkWritable()
          return checkpoint.finish(builder, () => this.#appender.checkFiles())
        })
        await this.#switchTo(log)
      })
      checkpoint.end()
      // If the old log cannot be removed, the next checkpoint or open tries again.
      await removeLeftovers(disk, directory, this.#log.header.generation).catch(ignore)
    } finally {
      checkpoint.end()
      this.#checkpoint = undefined
    }
  }

  #beginCheckpoint(): Checkpoint {
    this.#appender.checkFiles()
    return (this.#checkpoint = new Checkpoint(this.#context, this.#log, {
      position: this.#log.writer.end,
      commitShare: shareForCommits(this.#sizes()),
      ...contentsOf(this.objects.snapshot(), this),
      // Shapes that are not yet saved reach the new log with the entries that will save them.
      shapes: this.#state.bookkeeping.savedShapes,
    }))
  }

  async #switchTo(log: CurrentLog): Promise<void> {
    this.#isSealed = false
    const old = this.#log
    this.#log = log
    await this.#appender.switchTo(log.writer)
    await closeQuietly(old.writer.file)
    // The mutex is still held, since nothing else limits the new log's growth until this round ends.
    await this.#writeSeal(false)
  }

  #writeSeal(isClosed: boolean): Promise<void> {
    const { savedShapes } = this.#state.bookkeeping
    return writeSeal(this.#context, sealOf(this.#log, savedShapes, isClosed))
  }

  async #abandonOnFailure<T>(checkpoint: Checkpoint, step: () => Promise<T>): Promise<T> {
    try {
      return await step()
    } catch (error) {
      const file = await checkpoint.giveUp()
      if (file !== undefined) await this.#appender.discard(file, error)
      const effect = this.#appender.isWritable
        ? 'with no loss'
        : 'and writes must wait for a reopen'
      throw ioError(`A checkpoint of ${quote(this.#context.directory)} failed, ${effect}`, error)
    }
  }
}

/**
 * A frame counts whole or not at all, so no recovery can need a version that a later commit in the
 * same frame overwrites. If such versions are large, the commits are logged as one, without them.
 */
function entriesToLog({ entries, versions }: Batch): readonly Entry[] {
  let bytes = 0
  for (const entry of entries) {
    if (entry.kind !== 'commit') return entries
    bytes += entry.intentions.bytes
  }
  const isWorthMerging = bytes - versions.bytes >= MIN_MERGE_SAVING
  return isWorthMerging ? [{ kind: 'commit', intentions: versions }] : entries
}
