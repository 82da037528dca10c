import type { Cancel } from '../../base/clock.js'
import { KiB } from '../../base/limits.js'
import { Turns } from '../../base/promises.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { ioError, messageOf, PactError, quote } from '../../errors.js'
import { sizesOf, type RecoveryContext } from '../recovery-manager.js'
import type { FrameWriter } from './frame-writer.js'
import { Reserve } from './reserve.js'

/** The sync of no more than this may block the event loop. */
export const SMALL_FRAME = 64 * KiB

/** Leaves most of the promised second for the sync itself. */
const RELAXED_SYNC_DELAY = 200

/** `'whenever'` is for a frame whose loss would lose no commit. */
export type WhenToSync = 'now' | 'soon' | 'whenever'

/**
 * Writes and syncs the newest data file, and decides what each failure means:
 *
 * - A write fails, and what it left is durably cut off: nothing committed, and writing goes on.
 * - That cut fails, or a sync does: the outcome is unknown, and the store halts until reopened.
 */
export class Appender<Writer extends FrameWriter> {
  syncs = 0
  #writer: Writer
  #reserve: Reserve
  readonly #context: RecoveryContext
  readonly #lock: DirectoryLock
  /** Of two syncs at once, only one would be told of a failure. */
  readonly #syncTurns = new Turns()
  #haltedBy: unknown
  #isHalted = false
  /** How much of the file holds commits that were acknowledged without a sync. */
  #unsyncedCommitsEnd = 0
  #cancelLateSync: Cancel | undefined

  constructor(context: RecoveryContext, lock: DirectoryLock, writer: Writer) {
    this.#context = context
    this.#lock = lock
    this.#writer = writer
    this.#reserve = new Reserve(writer, sizesOf(this.#context).reserve)
  }

  get writer(): Writer {
    return this.#writer
  }

  get reserve(): Reserve {
    return this.#reserve
  }

  get isWritable(): boolean {
    const lost = this.#isHalted ? undefined : this.#lock.lost()
    if (lost !== undefined) this.halt(lost)
    return !this.#isHalted
  }

  get hasUnsyncedCommits(): boolean {
    return this.#writer.synced < this.#unsyncedCommitsEnd
  }

  checkWritable(): void {
    if (this.isWritable) return
    const cause = this.#haltedBy
    if (cause instanceof PactError && cause.code === 'PACT_LOCKED') throw cause
    const message =
      `Nothing was written, because the store has stopped writing after a failure ` +
      `(${messageOf(cause)}). Mend the cause, then close the store and open it again.`
    throw new PactError('PACT_IO', message, { cause })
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

  /** One at a time. */
  async append(frame: Buffer, kind: number, sync: WhenToSync, mayBlock: boolean): Promise<void> {
    this.checkWritable()
    const writer = this.#writer
    const extending = sync === 'now' ? this.#reserve.prepareFor(frame.length) : undefined
    if (extending !== undefined) await extending.then(() => this.checkWritable())
    try {
      await writer.append(frame, kind)
    } catch (error) {
      await this.rollBack(frame)
      throw ioError(`The transaction did not commit. Writing ${quote(writer.path)} failed`, error)
    }
    if (writer.isInMidCommit) return
    if (sync === 'now')
      await this.#syncTurns.take(() => this.#syncOrHalt(() => writer.sync(mayBlock)))
    else if (sync === 'soon') this.#syncLater()
    // The lock may have been lost meanwhile, or a sync of earlier commits have failed.
    if (!this.isWritable) throw this.halt(this.#haltedBy)
  }

  sync(): Promise<void> {
    return this.#syncTurns.take(() => this.#syncOrHalt(() => this.#writer.sync()))
  }

  /** Takes back a commit that is partly written. */
  rollBack(failedFrame?: Buffer): Promise<void> {
    this.#reserve.forget()
    return this.#syncTurns.take(() => this.#syncOrHalt(() => this.#writer.rollBack(failedFrame)))
  }

  /** Makes every acknowledged commit durable. */
  async flush(): Promise<void> {
    this.#cancelLateSync?.()
    this.#cancelLateSync = undefined
    const writer = this.#writer
    const end = this.#unsyncedCommitsEnd
    // Asked in its turn, or on a slow disk syncs would queue up faster than they end.
    const isDone = (): boolean => writer !== this.#writer || writer.synced >= end
    await this.#syncTurns.take(() => (isDone() ? undefined : this.#syncOrHalt(() => writer.sync())))
  }

  /** The old file must be synced. Once this resolves, it is no longer in use here. */
  async switchTo(writer: Writer): Promise<void> {
    this.#writer = writer
    this.#reserve = new Reserve(writer, sizesOf(this.#context).reserve)
    this.#unsyncedCommitsEnd = 0
    // A sync of the old file may be under way.
    await this.#syncTurns.take(() => undefined)
  }

  /** Only in a turn of its own. */
  async #syncOrHalt(sync: () => Promise<void>): Promise<void> {
    if (this.#isHalted) throw this.halt(this.#haltedBy)
    try {
      await sync()
    } catch (error) {
      throw this.halt(error)
    }
    this.syncs++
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
