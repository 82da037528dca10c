import type { RecoveryStats } from '../../api/stats.js'
import { ignore, Mutex } from '../../base/promises.js'
import type { Shape, ShapeTable } from '../../codec/shapes.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { messageOf, PactError } from '../../errors.js'
import type { CurrentObjects } from '../../objects/objects.js'
import type { Tip } from '../files/frame.js'
import type { Bookkeeping, Metadata, PreparedTransaction, Settings } from '../entry.js'
import type { Timeline } from '../position.js'
import type {
  Batch,
  CloseOptions,
  DiskStats,
  FilePosition,
  Publisher,
  RecoveryContext,
  RecoveryManager,
} from '../recovery-manager.js'
import { Compaction } from './compaction.js'
import type { RecoveredShadow } from './recover-shadow.js'
import type { RootWriter } from './root-writer.js'
import { ShadowWriter } from './shadow-writer.js'

/**
 * The recovery manager of `recovery: 'shadow'`, which keeps the objects on disk, in a version
 * store. It lets commits and compaction take turns at the `ShadowWriter`, and owns the directory's
 * lock.
 */
export class ShadowManager implements RecoveryManager {
  readonly method = 'shadow'
  readonly storeId: Buffer
  readonly inDoubt: ReadonlyMap<string, PreparedTransaction>
  readonly metadata: Metadata
  readonly shapes: ShapeTable
  readonly timeline: Timeline
  readonly #bookkeeping: Bookkeeping
  readonly #lock: DirectoryLock
  readonly #publisher: Publisher | undefined
  readonly #writer: ShadowWriter
  readonly #writerMutex = new Mutex()
  readonly #compaction: Compaction
  readonly #report: RecoveryStats
  /**
   * Where the newest file ended, if the store was opened after a clean close. If it still ends
   * there, the seal is up to date.
   */
  readonly #sealedTip: Tip | undefined

  constructor(
    context: RecoveryContext,
    lock: DirectoryLock,
    recovered: RecoveredShadow,
    writer: RootWriter,
    report: RecoveryStats,
  ) {
    this.storeId = recovered.storeId
    this.#bookkeeping = recovered.statuses.bookkeeping
    this.inDoubt = this.#bookkeeping.inDoubt
    this.metadata = this.#bookkeeping.metadata
    this.shapes = this.#bookkeeping.shapes
    this.timeline = this.#bookkeeping.timeline
    this.#lock = lock
    this.#publisher = context.publisher
    this.#writer = new ShadowWriter(context, lock, recovered, writer)
    this.#compaction = new Compaction(context, this.#writer, this.#writerMutex)
    this.#report = report
    this.#sealedTip = report.clean ? writer.tip : undefined
  }

  get isWritable(): boolean {
    return this.#writer.appender.isWritable
  }

  get lock(): DirectoryLock {
    return this.#lock
  }

  get filePosition(): FilePosition {
    return this.#writer.shownAt
  }

  get savedShapes(): readonly Shape[] {
    return this.#bookkeeping.savedShapes
  }

  get settings(): Settings {
    return this.#bookkeeping.settings
  }

  get objects(): CurrentObjects {
    return this.#writer.objects
  }

  stats(): DiskStats {
    const { files, appender } = this.#writer
    return {
      diskBytes: files.bytes + appender.preallocation.length,
      syncs: appender.syncs,
      checkpoints: this.#compaction.completed,
      recovery: this.#report,
    }
  }

  async save(batch: Batch): Promise<void> {
    const committed = this.#writerMutex.runExclusive(async () => {
      if (this.#writer.isFileFull) await this.#writer.startNextFile().catch(throwAsNotCommitted)
      return this.#writer.commit(batch, (bytes) => this.#compaction.takeHeadStart(bytes))
    })
    const written = await committed.catch(async (error: unknown) => {
      // The disk may be full, so give back what space can be had at once.
      await this.#compaction.removeEmptyFiles()
      await this.#writer.superseded.removeAll()
      throw error
    })
    await this.#compaction.keepPaceWith(written)
  }

  flush(): Promise<void> {
    return this.#writer.appender.flush()
  }

  async checkpoint(): Promise<void> {
    await this.#compaction.compactAll()
    await this.#writer.superseded.removeAll()
  }

  async upgrade(): Promise<void> {
    if (this.#isFormat1) await this.#writer.startNextFile()
  }

  startMaintenance(keepCommits: () => Promise<void>): Promise<void> {
    this.#writer.keepCommits = keepCommits
    this.#compaction.startIfDue()
    return Promise.resolve()
  }

  async close(options?: CloseOptions): Promise<void> {
    await this.#compaction.stop()
    await this.#writer.superseded.removeAll()
    try {
      await this.flush()
      // Every commit is durable by now. If the seal is not written, the next open merely reports a
      // crash.
      await this.#seal().catch(ignore)
    } finally {
      await this.#writer.files.close(options)
      await this.#publisher?.close()
      await this.#lock.release()
    }
  }

  get #isFormat1(): boolean {
    return this.#writer.root.position === undefined
  }

  /** Marks the store as cleanly closed, if both root slots can be made durable first. */
  async #seal(): Promise<void> {
    const { appender } = this.#writer
    const { writer } = appender
    await appender.removeStrayFile().catch(ignore)
    // After a failed upgrade, a new seal would keep the previous version of pactdb out.
    if (!appender.maySeal() || this.#isFormat1) return
    // If a root switch failed earlier, the first sync repeats it, and a second sync makes that slot
    // durable.
    for (let syncs = 0; syncs < 2 && !writer.isSettled; syncs++) await appender.sync()
    const isOutdated = writer.tip !== this.#sealedTip
    if (!isOutdated || !writer.isSettled || !appender.isWritable) return
    await appender.preallocation.remove().catch(ignore)
    await this.#writer.seal(true)
  }
}

/**
 * Rethrows a failure from before a commit's first write. Earlier commits may be in doubt, but this
 * one certainly failed.
 */
function throwAsNotCommitted(cause: unknown): never {
  if (!(cause instanceof PactError) || cause.code !== 'PACT_OUTCOME_UNKNOWN') throw cause
  throw new PactError('PACT_IO', `The transaction did not commit. ${messageOf(cause)}`, { cause })
}
