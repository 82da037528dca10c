import type { RecoveryStats } from '../../api/stats.js'
import { KiB } from '../../base/limits.js'
import { ignore, Mutex } from '../../base/promises.js'
import type { Shape, ShapeTable } from '../../codec/shapes.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { ioError, quote } from '../../errors.js'
import type { CurrentObjects } from '../../objects/objects.js'
import type { Entry, Metadata, PreparedTransaction, SavedEntry, Settings } from '../entry.js'
import { Appender, SMALL_FRAME } from '../files/appender.js'
import { encodeEntries } from '../files/entry-codec.js'
import { FORMAT_VERSION } from '../files/file-header.js'
import type { FrameWriter } from '../files/frame-writer.js'
import { FrameKind, frameRecycler } from '../files/frame.js'
import { writeSeal } from '../files/seal.js'
import { SupersededFiles } from '../follow/superseded-files.js'
import { MaintenanceScheduler } from '../maintenance-scheduler.js'
import { Sequencer, type Timeline } from '../position.js'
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
import { publicationOf, sealOf, type CurrentLog } from './log-builder.js'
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
  readonly #superseded: SupersededFiles
  readonly #state: LogState
  readonly #report: RecoveryStats
  readonly #scheduler: MaintenanceScheduler
  readonly #logMutex = new Mutex()
  readonly #allocateFrame = frameRecycler()
  readonly #sequencer: Sequencer
  #keepCommits = (): Promise<void> => Promise.resolve()
  #log: CurrentLog
  /** Where the last batch that reads see ends. The log is longer while a batch waits for its sync. */
  #shownEnd: number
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
    this.#superseded = new SupersededFiles(context, this.#appender)
    this.#sequencer = new Sequencer(context.clock)
    this.#log = log
    this.#shownEnd = log.writer.end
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
        if (hasSucceeded || this.#appender.isWritable) this.#reclaimSpace()
      },
    })
  }

  get storeId(): Buffer {
    return this.#log.header.storeId
  }

  get isWritable(): boolean {
    return this.#appender.isWritable
  }

  get lock(): DirectoryLock {
    return this.#lock
  }

  get filePosition(): FilePosition {
    return { generation: this.#log.header.generation, end: this.#shownEnd }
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

  get savedShapes(): readonly Shape[] {
    return this.#state.bookkeeping.savedShapes
  }

  get timeline(): Timeline {
    return this.#state.bookkeeping.timeline
  }

  get settings(): Settings {
    return this.#state.bookkeeping.settings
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

  async checkpoint(): Promise<void> {
    await this.#scheduler.request()
    await this.#superseded.removeAll()
  }

  async upgrade(): Promise<void> {
    if (this.#log.header.format < FORMAT_VERSION) await this.#replaceLog()
  }

  async startMaintenance(keepCommits: () => Promise<void>): Promise<void> {
    this.#keepCommits = keepCommits
    // A log is overdue if its checkpoints never got to finish.
    if (isCheckpointOverdue(this.#sizes())) await this.#scheduler.runAutomatic()
    this.#reclaimSpace()
  }

  /** Waits for a running checkpoint, or a program that never runs for long would finish none. */
  async close(): Promise<void> {
    await this.#scheduler.drain()
    await this.#superseded.removeAll()
    try {
      await this.#appender.flush()
      await this.#appender.removeStrayFile().catch(ignore)
      // After a failed upgrade, a new seal would keep the previous version of pactdb out.
      const isUpgraded = this.#log.header.format === FORMAT_VERSION
      if (this.#appender.maySeal() && !this.#isSealed && isUpgraded) {
        await this.#appender.preallocation.remove().catch(ignore)
        await this.#writeSeal(true)
      }
    } finally {
      await closeQuietly(this.#log.writer.file)
      await this.#context.publisher?.close()
      await this.#lock.release()
    }
  }

  async #append(batch: Batch): Promise<void> {
    const { bookkeeping } = this.#state
    const shapes = bookkeeping.unsavedShapes()
    const position = bookkeeping.positionFor(batch.entries, this.#sequencer)
    // History and followers need the borders between commits, which merging would erase.
    const isShared = this.#context.publisher !== undefined
    const mayMerge = !isShared && this.settings.history === undefined
    let entries: readonly SavedEntry[] = mayMerge ? mergeCommits(batch) : batch.entries
    if (position !== undefined) entries = [position, ...entries]
    if (shapes !== undefined) entries = [shapes, ...entries]
    const frame = encodeEntries(entries, this.#allocateFrame)
    this.#isSealed = false
    // A large write or a checkpoint can make even a fast disk's sync slow.
    const mayBlock =
      frame.length <= SMALL_FRAME && this.#checkpoint === undefined && !batch.isLoopBusy
    await this.#appender.append(frame, FrameKind.entries, batch.mustSync ? 'now' : 'soon', mayBlock)
    if (isShared) await this.#appender.publish(publicationOf(this.#log))
    this.#shownEnd = this.#log.writer.end
    if (shapes !== undefined) bookkeeping.apply(shapes)
    if (position !== undefined) bookkeeping.apply(position)
    try {
      this.#state.apply(batch)
    } catch (error) {
      throw this.#appender.halt(error)
    }
    batch.onShown?.()
  }

  /** Starts a checkpoint in the background, if the log takes far more space than the data. */
  #reclaimSpace(): void {
    if (isWasteful(this.#sizes())) this.#scheduler.startIfDue()
  }

  #sizes(): LogSizes {
    const { header, writer } = this.#log
    const { liveBytes, objects } = this.#state
    return {
      length: writer.end,
      initialLength: header.initialLength,
      liveBytes,
      objects: objects.size + objects.secondSpaceSize,
    }
  }

  /** Runs one checkpoint. Commits go on, except while it takes its snapshot and switches logs. */
  async #replaceLog(): Promise<void> {
    const { header, writer } = this.#log
    this.#liveBytesAtCheckpoint = this.#state.liveBytes
    const checkpoint = await this.#logMutex.runExclusive(async () => {
      await this.#appender.removeStrayFile()
      return this.#beginCheckpoint()
    })
    try {
      const builder = await this.#abandonOnFailure(checkpoint, () => checkpoint.build())
      // The new log has every commit since the snapshot, so commits need not pause for this.
      await this.#keepCommits()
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
      const old = { generation: header.generation, path: writer.path, size: writer.end }
      const hasHistory = this.settings.history !== undefined
      await this.#superseded.add([old], this.#log.header.generation, hasHistory)
    } finally {
      checkpoint.end()
      this.#checkpoint = undefined
    }
  }

  #beginCheckpoint(): Checkpoint {
    this.#appender.checkFiles()
    return (this.#checkpoint = new Checkpoint(this.#context, this.#log, {
      offset: this.#log.writer.end,
      settings: this.settings,
      commitShare: shareForCommits(this.#sizes()),
      ...contentsOf(this.objects.snapshot(), this),
      // Shapes that are not yet saved reach the new log with the entries that will save them.
      shapes: this.savedShapes,
    }))
  }

  async #switchTo(log: CurrentLog): Promise<void> {
    this.#isSealed = false
    const old = this.#log
    this.#log = log
    this.#shownEnd = log.writer.end
    await this.#appender.switchTo(log.writer)
    await closeQuietly(old.writer.file)
    if (this.#context.publisher !== undefined) await this.#appender.publish(publicationOf(log))
    // The mutex is still held, since nothing else limits the new log's growth until this round ends.
    await this.#writeSeal(false)
  }

  #writeSeal(isClosed: boolean): Promise<void> {
    return writeSeal(this.#context, sealOf(this.#log, this.savedShapes, isClosed))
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
function mergeCommits({ entries, versions }: Batch): readonly Entry[] {
  let bytes = 0
  for (const entry of entries) {
    if (entry.kind !== 'commit') return entries
    bytes += entry.intentions.bytes
  }
  const isWorthMerging = bytes - versions.bytes >= MIN_MERGE_SAVING
  return isWorthMerging ? [{ kind: 'commit', intentions: versions }] : entries
}
