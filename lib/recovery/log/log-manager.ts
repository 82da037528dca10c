import { checkpointChannel } from '../../api/channels.js'
import type { RecoveryStats } from '../../api/stats.js'
import { ignore, Mutex } from '../../base/promises.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { ioError, messageOf, quote } from '../../errors.js'
import type { CurrentObjects } from '../../objects/objects.js'
import type { Metadata, PreparedTransaction } from '../entry.js'
import { Appender, SMALL_FRAME } from '../files/appender.js'
import { encodeEntries } from '../files/entry-codec.js'
import { removeLeftovers } from '../files/file-names.js'
import type { FrameWriter } from '../files/frame-writer.js'
import { FrameKind, frameRecycler } from '../files/frame.js'
import { writeSeal, type Seal } from '../files/seal.js'
import {
  contentsOf,
  type Batch,
  type DiskStats,
  type FilePosition,
  type RecoveryContext,
  type RecoveryManager,
} from '../recovery-manager.js'
import { startEvent } from '../reporting.js'
import {
  isCheckpointDue,
  isCheckpointOverdue,
  isRetryDue,
  isWasteful,
  shareForCommits,
  type LogSizes,
} from './checkpoint-policy.js'
import { Checkpoint } from './checkpoint.js'
import { sealOf, type CurrentLog } from './future-log.js'
import type { LogState } from './log-state.js'
import { entriesToLog } from './merge-commits.js'

/** The recovery manager that keeps all objects in memory, and an append-only log on disk. */
export class LogManager implements RecoveryManager {
  readonly method = 'log'
  readonly #context: RecoveryContext
  readonly #lock: DirectoryLock
  readonly #appender: Appender<FrameWriter>
  readonly #state: LogState
  readonly #report: RecoveryStats
  /** Between turns, the state is exactly what the log says. */
  readonly #logTurns = new Mutex()
  readonly #allocateFrame = frameRecycler()
  #log: CurrentLog
  #savedShapes: number
  #isSealed: boolean

  readonly #checkpointTurns = new Mutex()
  #running: Checkpoint | undefined
  /** A checkpoint that has not begun, which any further request can share. */
  #requested: Promise<void> | undefined
  #isAutomaticPending = false
  /** The sizes at which the last automatic checkpoint failed, until one succeeds. */
  #failedAt: LogSizes | undefined
  #checkpoints = 0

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
    this.#savedShapes = context.shapes.all.length
    this.#isSealed = report.clean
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
    return this.#state.inDoubt
  }

  get metadata(): Metadata {
    return this.#state.metadata
  }

  stats(): DiskStats {
    return {
      diskBytes: this.#log.writer.end + this.#appender.preallocation.length,
      syncs: this.#appender.syncs,
      checkpoints: this.#checkpoints,
      recovery: this.#report,
    }
  }

  async save(batch: Batch): Promise<void> {
    if (this.#running !== undefined) await this.#running.pace()
    await this.#logTurns.runExclusive(() => this.#append(batch))
    this.#checkpointIfDue()
  }

  flush(): Promise<void> {
    return this.#appender.flush()
  }

  checkpoint(): Promise<void> {
    return (this.#requested ??= this.#checkpointTurns.runExclusive(async () => {
      this.#requested = undefined
      const publish = startEvent(checkpointChannel, this.#context)
      await this.#replaceLog().catch((error: unknown) => {
        publish?.(false)
        throw error
      })
      publish?.(true)
      // What was deleted meanwhile is still in the new log, and no further commit may come.
      this.#isAutomaticPending = false
      this.reclaimSpace()
    }))
  }

  reclaimSpace(): void {
    if (isWasteful(this.#sizes())) this.#checkpointIfDue()
  }

  /** To be awaited before the store is handed out. */
  async checkpointIfOverdue(): Promise<void> {
    if (isCheckpointOverdue(this.#sizes())) await this.#checkpointUnasked()
  }

  /** A checkpoint is seen through, or a program that never runs for long would never finish one. */
  async close(): Promise<void> {
    // One that ends may start another.
    do await this.#checkpointTurns.runExclusive(ignore)
    while (this.#isAutomaticPending)
    try {
      await this.#appender.flush()
      await this.#appender.removeStrayFile().catch(ignore)
      if (this.#appender.maySeal() && !this.#isSealed) {
        await this.#appender.preallocation.remove().catch(ignore)
        await writeSeal(this.#context, this.#seal(true))
      }
    } finally {
      await closeQuietly(this.#log.writer.file)
      await this.#lock.release()
    }
  }

  async #append(batch: Batch): Promise<void> {
    const first = this.#savedShapes
    const shapes = this.#context.shapes.all.slice(first)
    const entries = entriesToLog(batch)
    const frame = encodeEntries(
      shapes.length === 0 ? entries : [{ kind: 'shapes', first, shapes }, ...entries],
      this.#allocateFrame,
    )
    this.#isSealed = false
    await this.#write(frame, batch)
    this.#savedShapes += shapes.length
    try {
      this.#state.apply(batch)
    } catch (error) {
      throw this.#appender.halt(error)
    }
    batch.onShown?.()
  }

  #write(frame: Buffer, { mustSync, isLoopBusy }: Batch): Promise<void> {
    // A large write or a checkpoint can make even a fast disk's sync slow.
    const mayBlock = frame.length <= SMALL_FRAME && this.#running === undefined && !isLoopBusy
    return this.#appender.append(frame, FrameKind.entries, mustSync ? 'now' : 'soon', mayBlock)
  }

  #checkpointIfDue(): void {
    if (this.#isAutomaticPending || this.#running) return
    const sizes = this.#sizes()
    const isPutOff = this.#failedAt !== undefined && !isRetryDue(sizes, this.#failedAt)
    if (!isPutOff && isCheckpointDue(sizes)) void this.#checkpointUnasked()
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

  async #checkpointUnasked(): Promise<void> {
    this.#isAutomaticPending = true
    const { liveBytes } = this.#sizes()
    try {
      await this.checkpoint()
    } catch (error) {
      this.#isAutomaticPending = false
      this.#failedAt = { ...this.#sizes(), liveBytes }
      this.#context.warn('PACT_CHECKPOINT_FAILED', messageOf(error), error)
      // Much may have been deleted while it ran.
      if (this.#appender.isWritable) this.reclaimSpace()
    }
  }

  async #replaceLog(): Promise<void> {
    const { disk, directory } = this.#context
    const checkpoint = await this.#logTurns.runExclusive(async () => {
      await this.#appender.removeStrayFile()
      return this.#setMark()
    })
    try {
      const future = await this.#orAbandon(checkpoint, () => checkpoint.build())
      await this.#logTurns.runExclusive(async () => {
        // Still within the turn, for no commit may go to a log that is perhaps no longer current.
        const log = await this.#orAbandon(checkpoint, async () => {
          // Until the new log's name is durable, a crash may leave the old one in charge.
          await this.#appender.flush()
          this.#appender.checkWritable()
          return checkpoint.finish(future, () => this.#appender.checkFiles())
        })
        this.#isSealed = false
        const old = this.#log
        this.#log = log
        await this.#appender.switchTo(log.writer)
        await closeQuietly(old.writer.file)
        // Within the turn, since nothing holds back commits from here until the next checkpoint.
        await writeSeal(this.#context, this.#seal(false))
      })
      this.#checkpoints++
      this.#failedAt = undefined
      checkpoint.end()
      // The next checkpoint or open tries again.
      await removeLeftovers(disk, directory, this.#log.header.generation).catch(ignore)
    } finally {
      checkpoint.end()
      this.#running = undefined
    }
  }

  #seal(isClosed: boolean): Seal {
    return sealOf(this.#log, this.#context.shapes.all.slice(0, this.#savedShapes), isClosed)
  }

  #setMark(): Checkpoint {
    this.#appender.checkFiles()
    return (this.#running = new Checkpoint(this.#context, this.#log, {
      position: this.#log.writer.end,
      share: shareForCommits(this.#sizes()),
      ...contentsOf(
        this.objects.snapshot(),
        this,
        this.#context.shapes.all.slice(0, this.#savedShapes),
      ),
    }))
  }

  async #orAbandon<T>(checkpoint: Checkpoint, step: () => Promise<T>): Promise<T> {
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
