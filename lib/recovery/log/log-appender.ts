import type { Cancel } from '../../base/clock.js'
import { Turns } from '../../base/promises.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { ioError, messageOf, PactError, quote } from '../../errors.js'
import type { RecoveryContext } from '../recovery-manager.js'
import type { CurrentLog } from './future-log.js'

/** Leaves most of the promised second for the sync itself. */
const RELAXED_SYNC_DELAY = 200

/**
 * Writes and syncs the current log, and decides what each failure means:
 *
 * - A write fails, and what it left is durably cut off: nothing committed, and writing goes on.
 * - That cut fails, or a sync does: the outcome is unknown, and the store halts until reopened.
 */
export class LogAppender {
  syncs = 0
  #log: CurrentLog
  readonly #context: RecoveryContext
  readonly #lock: DirectoryLock
  /** Of two syncs at once, only one would be told of a failure. */
  readonly #syncTurns = new Turns()
  #haltedBy: unknown
  #isHalted = false
  /** How much of the log holds commits that were acknowledged without a sync. */
  #unsyncedCommitsEnd = 0
  #cancelLateSync: Cancel | undefined

  constructor(context: RecoveryContext, lock: DirectoryLock, log: CurrentLog) {
    this.#context = context
    this.#lock = lock
    this.#log = log
  }

  get log(): CurrentLog {
    return this.#log
  }

  get isWritable(): boolean {
    const lost = this.#isHalted ? undefined : this.#lock.lost()
    if (lost !== undefined) this.halt(lost)
    return !this.#isHalted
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
  async append(frame: Buffer, mustSync: boolean, mayBlock: boolean): Promise<void> {
    this.checkWritable()
    const { writer } = this.#log
    try {
      await writer.append(frame)
    } catch (error) {
      await this.#syncTurns.take(() => this.#syncOrHalt(() => writer.rollBack(frame)))
      throw ioError(`The transaction did not commit. Writing ${quote(writer.path)} failed`, error)
    }
    if (mustSync) await this.#syncTurns.take(() => this.#syncOrHalt(() => writer.sync(mayBlock)))
    else this.#syncLater()
    // The lock may have been lost meanwhile, or a sync of earlier commits have failed.
    if (!this.isWritable) throw this.halt(this.#haltedBy)
  }

  /** Makes every acknowledged commit durable. */
  async flush(): Promise<void> {
    this.#cancelLateSync?.()
    this.#cancelLateSync = undefined
    const { writer } = this.#log
    const end = this.#unsyncedCommitsEnd
    // Asked in its turn, or on a slow disk syncs would queue up faster than they end.
    const isDone = (): boolean => writer !== this.#log.writer || writer.synced >= end
    await this.#syncTurns.take(() => (isDone() ? undefined : this.#syncOrHalt(() => writer.sync())))
  }

  /** The new log holds, synced, all that the old one did. */
  async switchTo(log: CurrentLog): Promise<void> {
    const old = this.#log.writer
    this.#log = log
    this.#unsyncedCommitsEnd = 0
    // A sync of the old file may be under way.
    await this.#syncTurns.take(() => undefined)
    await closeQuietly(old.file)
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
    this.#unsyncedCommitsEnd = this.#log.writer.end
    this.#cancelLateSync ??= this.#context.clock.after(RELAXED_SYNC_DELAY, () => {
      this.flush().catch((error: unknown) => {
        this.#context.warn('PACT_SYNC_FAILED', messageOf(error), error)
      })
    })
  }
}
