import { syncChannel } from '../../api/channels.js'
import type { Cancel } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { Mutex } from '../../base/promises.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { diagnosed, ioError, messageOf, PactError, quote } from '../../errors.js'
import { sizesOf, type Publication, type RecoveryContext } from '../recovery-manager.js'
import { startEvent } from '../reporting.js'
import { FileChanged, FileGuard, type OlderFile, type OtherFiles } from './file-guard.js'
import type { FrameWriter } from './frame-writer.js'
import { Preallocation } from './preallocation.js'
import type { TempFile } from './temp-file.js'

/** The sync of a frame up to this size is short enough that it may block the event loop. */
export const SMALL_FRAME = 64 * KiB

/**
 * Relaxed commits are synced after this many ms, which leaves most of the promised second for the
 * sync.
 */
const RELAXED_SYNC_DELAY = 200

/**
 * Checking the files takes nearly as long as a relaxed commit, so those within this many ms share a
 * check.
 */
const RELAXED_CHECK_INTERVAL = 1

/**
 * When a frame is synced: `'now'` before the append resolves, `'soon'` by a timer, and `'whenever'`
 * with some later sync, which suits a frame whose loss would lose no commit.
 */
export type WhenToSync = 'now' | 'soon' | 'whenever'

/**
 * Writes and syncs the newest data file, for both recovery methods. It is writable until it
 * *halts*, and then refuses every write until the store is reopened. It decides what each failure
 * means:
 *
 * - If a write fails, what it left is durably cut off. Nothing has committed, and writing goes on.
 * - If that cut fails, or a sync does, the outcome is unknown, and the appender halts. A failed
 *   sync is never retried, because the kernel may have dropped the pages and would report success.
 * - If another program has changed the files, the appender halts and touches them no more. A commit
 *   that was not yet written has failed, and the outcome of one that was is unknown.
 * - If a shared store cannot publish, the appender halts, since its followers would read stale data.
 * - If a new data file was given up but may still have its name, nothing is written until that file
 *   is removed, because the next open would take it for the newest.
 */
export class Appender<Writer extends FrameWriter> {
  /** How many syncs have succeeded. */
  syncs = 0
  #writer: Writer
  #preallocation: Preallocation
  #guard: FileGuard
  readonly #otherFiles: OtherFiles
  /** A file that the next open might take for the newest, though it has been given up. */
  #strayFile: TempFile | undefined
  readonly #context: RecoveryContext
  readonly #lock: DirectoryLock
  /** Syncs run one at a time, because the kernel would report a failure to only one of two. */
  readonly #syncMutex = new Mutex()
  /** The first failure that halted the appender. */
  #haltedBy: unknown
  #isHalted = false
  /** How much of the file holds commits that were acknowledged without a sync. */
  #unsyncedCommitsEnd = 0
  #cancelLateSync: Cancel | undefined

  constructor(
    context: RecoveryContext,
    lock: DirectoryLock,
    writer: Writer,
    olderFiles: () => readonly OlderFile[] = () => [],
  ) {
    this.#context = context
    this.#otherFiles = { lock, olderFiles, published: context.publisher?.files }
    this.#guard = new FileGuard(context.clock, writer, writer.path, this.#otherFiles)
    this.#lock = lock
    this.#writer = writer
    this.#preallocation = new Preallocation(writer, sizesOf(this.#context).preallocation)
  }

  get writer(): Writer {
    return this.#writer
  }

  get preallocation(): Preallocation {
    return this.#preallocation
  }

  /** False once halted. Asking also halts the appender if the directory's lock has been lost. */
  get isWritable(): boolean {
    const lost = this.#isHalted ? undefined : this.#lock.lost()
    if (lost !== undefined) this.halt(lost)
    return !this.#isHalted
  }

  /** True if some commit has been acknowledged and is not yet durable. */
  get hasUnsyncedCommits(): boolean {
    return this.#writer.synced < this.#unsyncedCommitsEnd
  }

  /** Throws if the appender has halted, with an error that says that nothing was written. */
  checkWritable(): void {
    if (this.isWritable) return
    const cause = this.#haltedBy
    if (cause instanceof PactError && cause.code === 'PACT_LOCKED') throw cause
    const isChanged = cause instanceof FileChanged
    const state = isChanged
      ? `Nothing was written, because ${cause.message}. Its files may now lack earlier commits`
      : `Nothing was written, because the store has stopped writing after a failure (${messageOf(cause)})`
    const rescue = isChanged ? ', which backup() can still try to save' : ''
    const first = isChanged ? 'Keep other programs out of the directory' : 'Mend the cause'
    const message = `${state}${rescue}. ${first}, then close the store and open it again.`
    const error = new PactError('PACT_IO', message, { cause })
    throw diagnosed(error, { problem: `${state}. ${first},`, remedy: 'reopen' })
  }

  /**
   * Like `checkWritable`, but it also checks every file. Call it before a file is made or removed.
   */
  checkFiles(): void {
    this.#checkBeforeWrite(true)
  }

  /** False if another program has changed the files. Halting is left to the next write. */
  readonly areFilesOurs = (): boolean => {
    try {
      this.#guard.check(true)
      return true
    } catch (error) {
      return !(error instanceof FileChanged)
    }
  }

  /**
   * True if the files may be trimmed and sealed at close. If only this check finds that another
   * program has changed them, it warns, since no commit is left to report that.
   */
  maySeal(): boolean {
    if (!this.isWritable) return false
    try {
      this.checkFiles()
      return true
    } catch (error) {
      if (this.#haltedBy instanceof FileChanged) {
        const message = `${this.#haltedBy.message}, so the store may lack commits when it is next opened.`
        this.#context.warn('PACT_SYNC_FAILED', message, error)
      }
      return false
    }
  }

  /**
   * Gives up a file that was to be the next data file. It never rejects, but may halt the appender.
   */
  async discard(temp: TempFile, cause: unknown): Promise<void> {
    const result = await temp.discard()
    if (result === 'unknowable') this.halt(cause)
    this.#strayFile = result === 'try again' ? temp : undefined
    this.#guard.expectsNewerFile = this.#strayFile !== undefined
  }

  /**
   * Tries again to remove a file that was given up, and rejects if that may still have its name.
   */
  async removeStrayFile(): Promise<void> {
    const stray = this.#strayFile
    if (stray === undefined) return
    this.checkWritable()
    await this.discard(stray, stray.failure)
    this.checkWritable()
    if (this.#strayFile === undefined) return
    const what = `Nothing was written, because the unfinished ${quote(stray.path)} could not be removed`
    throw ioError(what, stray.failure)
  }

  /** Refuses all further writes, and returns the error for those that were under way. */
  halt(cause: unknown): PactError {
    if (!this.#isHalted) this.#haltedBy = cause
    this.#isHalted = true
    const message =
      `The last commits to ${quote(this.#context.directory)} may or may not be on disk ` +
      `(${messageOf(cause)}). Close the store and open it again: each will be there whole or not at all.`
    return new PactError('PACT_OUTCOME_UNKNOWN', message, { cause })
  }

  /**
   * Appends a frame. Calls must not overlap. With `mayBlock`, the sync may run on this thread,
   * which is faster for a small frame. A `journal` frame goes before it, in the same write.
   */
  async append(
    frame: Buffer,
    kind: number,
    sync: WhenToSync,
    mayBlock: boolean,
    journal?: Buffer,
  ): Promise<void> {
    if (this.#strayFile !== undefined) await this.removeStrayFile()
    if (sync === 'soon' && this.#guard.age < RELAXED_CHECK_INTERVAL) this.checkWritable()
    else this.#checkBeforeWrite(false)
    const writer = this.#writer
    const length = frame.length + (journal?.length ?? 0)
    const extending = sync === 'now' ? this.#preallocation.prepareFor(length) : undefined
    if (extending !== undefined) await extending.then(() => this.#checkBeforeWrite(false))
    let written: Buffer
    try {
      written = await writer.append(frame, kind, journal)
    } catch (error) {
      await this.rollBack()
      throw ioError(`The transaction did not commit. Writing ${quote(writer.path)} failed`, error)
    }
    this.#guard.noteFrame(written)
    if (writer.isInMidCommit) return
    if (sync === 'now') {
      const syncFrame = () => writer.sync(mayBlock, this.#confirmSync)
      await this.#syncMutex.runExclusive(() => this.#syncOrHalt(syncFrame))
    } else if (sync === 'soon') this.#syncLater()
    // The lock may have been lost meanwhile, or a sync of earlier commits have failed.
    if (!this.isWritable) throw this.halt(this.#haltedBy)
  }

  /** Tells the followers of a shared store how far they may read. */
  async publish(publication: Publication): Promise<void> {
    try {
      await this.#context.publisher?.publish(publication)
    } catch (error) {
      throw this.halt(error)
    }
  }

  /** Syncs the file, whether or not any commit is waiting for that. */
  sync(): Promise<void> {
    return this.#syncMutex.runExclusive(() => this.#syncOrHalt(this.#checkAndSync))
  }

  /**
   * Durably takes back a commit that is partly written, and the frame whose write failed, if any.
   */
  rollBack(): Promise<void> {
    this.#preallocation.forget()
    const rollBack = async (): Promise<void> => {
      this.#throwIfChanged()
      await this.#writer.rollBack().finally(() => this.#guard.noteRollBack())
    }
    return this.#syncMutex.runExclusive(() => this.#syncOrHalt(rollBack))
  }

  /** Makes every acknowledged commit durable. */
  async flush(): Promise<void> {
    this.#cancelLateSync?.()
    this.#cancelLateSync = undefined
    const writer = this.#writer
    const end = this.#unsyncedCommitsEnd
    // This is asked under the mutex, or on a slow disk syncs would queue up faster than they end.
    const isDone = (): boolean => writer !== this.#writer || writer.synced >= end
    await this.#syncMutex.runExclusive(() =>
      isDone() ? undefined : this.#syncOrHalt(this.#checkAndSync),
    )
  }

  /**
   * Moves on to a new data file. The old one must be synced, and may be closed once this resolves.
   */
  async switchTo(writer: Writer): Promise<void> {
    this.#writer = writer
    this.#guard = new FileGuard(this.#context.clock, writer, writer.path, this.#otherFiles)
    this.#preallocation = new Preallocation(writer, sizesOf(this.#context).preallocation)
    this.#unsyncedCommitsEnd = 0
    // A sync of the old file may be under way.
    await this.#syncMutex.runExclusive(() => undefined)
  }

  /** Checks before writing, because a write would damage a file that was restored over this one. */
  #checkBeforeWrite(isFull: boolean): void {
    this.checkWritable()
    try {
      this.#guard.check(isFull)
    } catch (error) {
      if (!(error instanceof FileChanged)) {
        throw ioError(
          `Nothing was written, because ${quote(this.#writer.path)} could not be checked`,
          error,
        )
      }
      // If the lock or the whole directory has gone, that is the better explanation.
      this.halt(this.#lock.lost(true) ?? error)
      this.checkWritable()
    }
  }

  /**
   * Checks after writing. If the check itself fails, that is no reason to doubt what was written.
   */
  #throwIfChanged(): void {
    try {
      this.#guard.check(false)
    } catch (error) {
      if (error instanceof FileChanged) throw error
    }
  }

  /**
   * Checks the files again after a sync, unless it was instant. No other code of this process runs
   * between the check before a write and the end of an instant sync. So a change in that time is
   * like one just after the commit, and the next check reports it.
   */
  readonly #confirmSync = (): void => {
    if (this.#writer.file.wasSyncInstant !== true) this.#throwIfChanged()
  }

  readonly #checkAndSync = (): Promise<void> => {
    this.#throwIfChanged()
    return this.#writer.sync(false, this.#confirmSync)
  }

  /** The caller must hold the sync mutex. */
  async #syncOrHalt(sync: () => Promise<void>): Promise<void> {
    if (this.#isHalted) throw this.halt(this.#haltedBy)
    const publish = startEvent(syncChannel, this.#context)
    try {
      await sync()
    } catch (error) {
      publish?.(false)
      throw this.halt(error)
    }
    this.syncs++
    publish?.(true)
  }

  /** The timer keeps the process alive, so that a natural exit leaves nothing unsynced. */
  #syncLater(): void {
    this.#unsyncedCommitsEnd = this.#writer.end
    this.#cancelLateSync ??= this.#context.clock.after(RELAXED_SYNC_DELAY, () => {
      this.flush().catch((error: unknown) => {
        this.#context.warn('PACT_SYNC_FAILED', messageOf(error), error)
      })
    })
  }
}
