import { yieldTurn } from '../../base/clock.js'
import { Deferred, ignore, type Mutex } from '../../base/promises.js'
import { freeBytesBeside } from '../../disk/files.js'
import { ioError, messageOf, PactError, quote } from '../../errors.js'
import { MaintenanceScheduler } from '../maintenance-scheduler.js'
import { sizesOf, type RecoveryContext } from '../recovery-manager.js'
import { FRAMES_START } from './root.js'
import type { ShadowWriter } from './shadow-writer.js'

/** Compaction starts when the files are this many times as large as the objects' versions. */
const GROWTH = 2.4
/** It starts sooner if emptying the largest file would otherwise take them past this many. */
const MOST_SPACE = 3
/** Long keys make the map itself large. Compaction is not worth it below this many times that. */
const LEAST_GROWTH = 1.4
/**
 * While it runs, this many bytes are moved for each that commits write. So commits add at most a
 * quarter of what is in use before it has been through all the files.
 */
const PACE = 4
/**
 * This share of the files is emptied together. A greater one needs more room meanwhile, and a
 * smaller one writes more branches for each leaf that it moves.
 */
const SHARE = 1 / 8
/** A head start moves this many for each byte of a commit, in about the time of its sync. */
const EARLY_PACE = 1 / 2

/**
 * Empties the oldest files, by moving what is still in use to the newest. Each slice is a commit
 * like any other, so no work is lost by stopping. One that is written during another commit's sync
 * is to recovery as a later commit that was never synced.
 */
export class Compaction {
  readonly #context: RecoveryContext
  readonly #writer: ShadowWriter
  readonly #writerTurns: Mutex
  readonly #slack: number
  readonly #scheduler: MaintenanceScheduler
  /** Whether a commit has been made since the last round began. */
  #hasNewCommits = false
  /** Until the next round has succeeded. It must not put that round off. */
  #hasHeadStartFailed = false
  /** What must be moved before the last commit is acknowledged. */
  #owed = 0
  #advanced = new Deferred()
  /** What may still be moved, once the store is closing. */
  #allowance = Infinity

  constructor(context: RecoveryContext, writer: ShadowWriter, writerTurns: Mutex) {
    this.#context = context
    this.#writer = writer
    this.#writerTurns = writerTurns
    this.#slack = sizesOf(context).file
    this.#scheduler = new MaintenanceScheduler(context, {
      runFull: () => this.#round(() => this.#emptyAllFiles()),
      runPartial: () => this.#round(() => this.#emptyFilesWhileDue()),
      isDue: () => this.#isDue(),
      retryCondition: () => this.#retryCondition(),
      afterRound: (hasSucceeded) => this.#afterRound(hasSucceeded),
    })
  }

  /** How many rounds have succeeded. */
  get completed(): number {
    return this.#scheduler.completed
  }

  /** Leaves none of the present files. */
  compactAll(): Promise<void> {
    return this.#scheduler.request()
  }

  /** Returns whether a round is now running, or about to. */
  startIfDue(): boolean {
    return this.#scheduler.startIfDue()
  }

  /** A commit pays before it is acknowledged, so even a program that exits after each keeps up. */
  async keepPaceWith(commitBytes: number): Promise<void> {
    this.#hasNewCommits = true
    if (!this.startIfDue()) return
    this.#owed += PACE * commitBytes
    while (this.#owed > 0) await this.#advanced.promise
  }

  /**
   * Begins on the files that are next to be emptied, in time that a commit would spend waiting for
   * its sync. It runs in that commit's turn, and never fails it.
   */
  async takeHeadStart(commitBytes: number): Promise<void> {
    const writer = this.#writer
    if (this.#scheduler.isRunning || this.#hasHeadStartFailed || this.#scheduler.isPutOff) return
    if (!writer.appender.isWritable || this.#room() > SHARE * writer.files.bytes) return
    const last = this.#endOfOldestShare()
    if (last < writer.oldestNeeded || last === writer.files.newest.generation) return
    try {
      await writer.moveUnsynced(last + 1, EARLY_PACE * commitBytes)
    } catch (error) {
      this.#hasHeadStartFailed = true
      const failure = this.#failure(error)
      this.#context.warn('PACT_CHECKPOINT_FAILED', messageOf(failure), failure)
    }
  }

  /** Files that a head start has emptied wait for the next round, unless their room is wanted now. */
  async removeEmptyFiles(): Promise<void> {
    const writer = this.#writer
    if (writer.oldestNeeded <= writer.files.current[0].generation) return
    await this.#writerTurns.runExclusive(() => writer.removeEmptyFiles()).catch(ignore)
  }

  /** A small store is left compact. A large one goes on in its next run. */
  async stop(): Promise<void> {
    this.#allowance = 4 * this.#slack
    await this.#scheduler.drain()
    await this.removeEmptyFiles()
  }

  #isShortOfRoom(): boolean {
    const { files, root } = this.#writer
    return freeBytesBeside(files.newest) < (1 + 1 / PACE) * root.usedBytes + this.#slack
  }

  #isDue(): boolean {
    return this.#room() < 0
  }

  /** By how many bytes the files may grow before compaction is due. */
  #room(): number {
    const { files, root } = this.#writer
    // A large commit makes a large file, none of which is freed until all of it has been moved.
    const largest = Math.max(...files.current.map(({ size }) => size - this.#slack))
    const needed = (1 + 1 / PACE) * Math.min(largest, root.usedBytes)
    const wanted = Math.min(GROWTH * root.liveBytes, MOST_SPACE * root.liveBytes - needed)
    const allowed = Math.max(wanted, LEAST_GROWTH * root.usedBytes) + this.#slack
    return allowed - (files.bytes - files.current.length * FRAMES_START)
  }

  /** After a failure, no round starts until the files have grown or the live data has shrunk. */
  #retryCondition(): () => boolean {
    const writer = this.#writer
    const fileBytes = writer.files.bytes + Math.max(writer.files.bytes / 8, this.#slack)
    const usedBytes = writer.root.usedBytes / 2
    return () => writer.files.bytes >= fileBytes || writer.root.usedBytes < usedBytes
  }

  #endOfOldestShare(): number {
    const { current, bytes } = this.#writer.files
    let taken = current[0].size
    const last = current.slice(1).findIndex(({ size }) => (taken += size) > SHARE * bytes)
    return current[Math.max(last, 0)].generation
  }

  async #emptyAllFiles(): Promise<void> {
    const { files } = this.#writer
    const { generation: last } = files.newest
    // Moving everything at once frees nothing until the end, and could use up the disk for good.
    while (files.current[0].generation < last && this.#allowance > 0 && this.#isShortOfRoom()) {
      await this.#emptyFilesThrough(Math.min(this.#endOfOldestShare(), last - 1))
    }
    await this.#emptyFilesThrough(last)
  }

  async #emptyFilesWhileDue(): Promise<void> {
    const { files } = this.#writer
    // Moving makes garbage of its own, so a round does not go on into its own files.
    const { generation: last } = files.newest
    while (files.current[0].generation <= last && this.#allowance > 0 && this.#isDue()) {
      await this.#emptyFilesThrough(this.#endOfOldestShare())
    }
  }

  async #round(work: () => Promise<void>): Promise<void> {
    this.#hasNewCommits = false
    try {
      await work()
    } catch (error) {
      throw this.#failure(error)
    }
  }

  #afterRound(hasSucceeded: boolean): void {
    this.#advance(0)
    if (!hasSucceeded) return
    this.#hasHeadStartFailed = false
    // A round leaves its own files alone, and commits may have made garbage of them meanwhile.
    if (this.#allowance > 0 && this.#hasNewCommits) this.startIfDue()
  }

  #failure(error: unknown): PactError {
    const { appender } = this.#writer
    const effect = appender.isWritable ? 'with no loss' : 'and writes must wait for a reopen'
    const message = `Compacting ${quote(this.#context.directory)} failed, ${effect}`
    return ioError(message, this.#causeOf(error))
  }

  /** The appender speaks of commits, but what was only being moved is there either way. */
  #causeOf(error: unknown): unknown {
    if (!(error instanceof PactError)) return error
    const isMoot =
      error.code === 'PACT_OUTCOME_UNKNOWN' && !this.#writer.appender.hasUnsyncedCommits
    return isMoot || error.code === 'PACT_IO' ? (error.cause ?? error) : error
  }

  async #emptyFilesThrough(last: number): Promise<void> {
    const writer = this.#writer
    const step = async (): Promise<number> => {
      const mustLeaveFile = writer.files.newest.generation === last || writer.isFileFull
      if (mustLeaveFile) await writer.startNextFile()
      return writer.oldestNeeded <= last ? writer.move(last + 1) : 0
    }
    while (writer.oldestNeeded <= last && this.#allowance > 0) {
      const moved = await this.#writerTurns.runExclusive(step)
      this.#allowance -= moved
      this.#advance(this.#owed - moved)
      await yieldTurn(this.#context.clock)
    }
    await this.#writerTurns.runExclusive(() => writer.removeEmptyFiles())
  }

  #advance(owed: number): void {
    this.#owed = owed
    this.#advanced.resolve()
    this.#advanced = new Deferred()
  }
}
