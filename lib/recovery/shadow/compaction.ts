import { yieldTurn } from '../../base/clock.js'
import { Deferred, ignore, type Mutex } from '../../base/promises.js'
import { freeBytesBeside } from '../../disk/files.js'
import { ioError, messageOf, PactError, quote } from '../../errors.js'
import { MaintenanceScheduler } from '../maintenance-scheduler.js'
import { sizesOf, type RecoveryContext } from '../recovery-manager.js'
import { FRAMES_START } from './root.js'
import type { ShadowWriter } from './shadow-writer.js'

// Compaction gives back the space of old versions. It moves the pages that are still in use from
// the oldest files to the newest, and removes the files that this empties.
//
// Work is done in rounds, which the `MaintenanceScheduler` starts. A round moves one slice at a
// time, and lets commits in between. Each slice is a commit that changes no object, so a crash or a
// close loses no work, and recovery needs no case for it.
//
// Two things keep the files bounded under steady writes:
//
// - Debt. During a round, each commit adds to the bytes that compaction must move, and is not
//   acknowledged until they are moved or the round has ended.
// - The head start. Shortly before a round is due, pages are moved while a large commit waits for
//   its sync. To recovery, such a slice is a later commit that was never synced.

/**
 * A round is due when the files are this many times as large as the objects' versions
 * (`liveBytes`).
 */
const TARGET_GROWTH = 2.4
/**
 * A round is due sooner if emptying the largest file would otherwise take the files past this
 * multiple.
 */
const MAX_GROWTH = 3
/**
 * No round is due until the files are this many times as large as the pages in use (`usedBytes`),
 * which long keys can make much larger than the versions.
 */
const MIN_GROWTH = 1.4
/**
 * During a round, this many bytes are moved for each byte that commits write. So commits add at
 * most a quarter of what is in use before the round has been through all the files.
 */
const PACE = 4
/**
 * This share of the files is emptied together. A larger share needs more free space meanwhile, and
 * a smaller one writes more branches for each leaf that it moves.
 */
const EMPTIED_SHARE = 1 / 8
/**
 * A head start moves this many bytes for each byte of its commit, which takes about as long as the
 * sync.
 */
const HEAD_START_PACE = 1 / 2

/** The compaction of one open version store. */
export class Compaction {
  readonly #context: RecoveryContext
  readonly #writer: ShadowWriter
  /** Shared with commits, since the writer takes one call at a time. */
  readonly #writerMutex: Mutex
  /** The garbage that a store of any size may have, in bytes. */
  readonly #slack: number
  readonly #scheduler: MaintenanceScheduler
  /** True if a commit has been made since the last round began. */
  #hasNewCommits = false
  /**
   * True from a failed head start until a round succeeds. No head start is taken meanwhile, but the
   * round is not delayed.
   */
  #hasHeadStartFailed = false
  /** The bytes that must be moved before the last commit is acknowledged. */
  #debt = 0
  /** Resolved and replaced by `#setDebt`, to wake the commit that waits. */
  #debtChanged = new Deferred()
  /** The bytes that may still be moved. There is no limit until the store is closing. */
  #closingBudget = Infinity

  constructor(context: RecoveryContext, writer: ShadowWriter, writerMutex: Mutex) {
    this.#context = context
    this.#writer = writer
    this.#writerMutex = writerMutex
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

  /** Runs a round that empties every file that the store has when the round begins. */
  compactAll(): Promise<void> {
    return this.#scheduler.request()
  }

  /** Starts a round if one is due. Returns true if a round is running, or about to. */
  startIfDue(): boolean {
    return this.#scheduler.startIfDue()
  }

  /**
   * Waits until compaction has made up for a commit. The commit is acknowledged only after this, so
   * that even a program that exits after each commit keeps its files bounded.
   */
  async keepPaceWith(commitBytes: number): Promise<void> {
    this.#hasNewCommits = true
    if (!this.startIfDue()) return
    this.#debt += PACE * commitBytes
    while (this.#debt > 0) await this.#debtChanged.promise
  }

  /**
   * Moves some pages out of the files that are next to be emptied, while a commit waits for its
   * sync. That commit holds the mutex. A failure here is a warning, and never fails the commit.
   */
  async takeHeadStart(commitBytes: number): Promise<void> {
    const writer = this.#writer
    if (this.#scheduler.isRunning || this.#hasHeadStartFailed || this.#scheduler.isPutOff) return
    if (!writer.appender.isWritable || this.#headroom() > EMPTIED_SHARE * writer.files.bytes) return
    const last = this.#endOfOldestShare()
    if (last < writer.oldestNeeded || last === writer.files.newest.generation) return
    try {
      await writer.moveUnsynced(last + 1, HEAD_START_PACE * commitBytes)
    } catch (error) {
      this.#hasHeadStartFailed = true
      const failure = this.#failure(error)
      this.#context.warn('PACT_CHECKPOINT_FAILED', messageOf(failure), failure)
    }
  }

  /**
   * Removes the files that a head start has emptied, which would otherwise wait for the next round.
   */
  async removeEmptyFiles(): Promise<void> {
    const writer = this.#writer
    if (writer.oldestNeeded <= writer.files.current[0].generation) return
    await this.#writerMutex.runExclusive(() => writer.removeEmptyFiles()).catch(ignore)
  }

  /**
   * Lets running rounds move a little more, and waits for them. That is enough to leave a small
   * store compact. A large one goes on after its next open.
   */
  async stop(): Promise<void> {
    this.#closingBudget = 4 * this.#slack
    await this.#scheduler.drain()
    await this.removeEmptyFiles()
  }

  /**
   * True if the disk has no room for one more copy of the pages in use, and the commits made
   * meanwhile.
   */
  #isDiskNearlyFull(): boolean {
    const { files, root } = this.#writer
    return freeBytesBeside(files.newest) < (1 + 1 / PACE) * root.usedBytes + this.#slack
  }

  #isDue(): boolean {
    return this.#headroom() < 0
  }

  /**
   * By how many bytes the files may grow before a round is due. The result is negative once one is.
   *
   * The files may reach `TARGET_GROWTH`, or less if the room needed to empty the largest file would
   * take them past `MAX_GROWTH`. They may always reach `MIN_GROWTH`, and the slack comes on top.
   */
  #headroom(): number {
    const { files, root } = this.#writer
    // A large commit makes a large file, none of which is freed until all of it has been moved.
    // Emptying it takes room for a copy of its pages in use, and for the commits made meanwhile.
    const largest = Math.max(...files.current.map(({ size }) => size - this.#slack))
    const roomToEmpty = (1 + 1 / PACE) * Math.min(largest, root.usedBytes)
    const target = Math.min(
      TARGET_GROWTH * root.liveBytes,
      MAX_GROWTH * root.liveBytes - roomToEmpty,
    )
    const allowed = Math.max(target, MIN_GROWTH * root.usedBytes) + this.#slack
    return allowed - (files.bytes - files.current.length * FRAMES_START)
  }

  /**
   * After a failure, no automatic round starts until the files have grown or the pages in use have
   * halved.
   */
  #retryCondition(): () => boolean {
    const writer = this.#writer
    const fileBytes = writer.files.bytes + Math.max(writer.files.bytes / 8, this.#slack)
    const usedBytes = writer.root.usedBytes / 2
    return () => writer.files.bytes >= fileBytes || writer.root.usedBytes < usedBytes
  }

  /**
   * Takes files from the oldest on, as many as fit in `EMPTIED_SHARE` but at least one, and returns
   * the generation of the last.
   */
  #endOfOldestShare(): number {
    const { current, bytes } = this.#writer.files
    let taken = current[0].size
    const last = current.slice(1).findIndex(({ size }) => (taken += size) > EMPTIED_SHARE * bytes)
    return current[Math.max(last, 0)].generation
  }

  async #emptyAllFiles(): Promise<void> {
    const { files } = this.#writer
    const { generation: last } = files.newest
    // Moving everything at once frees nothing until the end, and could fill the disk for good.
    while (
      files.current[0].generation < last &&
      this.#closingBudget > 0 &&
      this.#isDiskNearlyFull()
    ) {
      await this.#emptyFilesThrough(Math.min(this.#endOfOldestShare(), last - 1))
    }
    await this.#emptyFilesThrough(last)
    // A caller who rotates a key takes success to mean that the old key can be destroyed.
    if (files.current.some(({ cipher }) => cipher?.hasCurrentKey === false)) {
      const message =
        `${quote(this.#context.directory)} was closed before all of it was under the new key. ` +
        'Keep the previous key, open the store with both, and compact it again.'
      throw new PactError('PACT_CLOSED', message)
    }
  }

  async #emptyFilesWhileDue(): Promise<void> {
    const { files } = this.#writer
    // Moving makes garbage of its own, so a round leaves alone the files that are made during it.
    const { generation: last } = files.newest
    while (files.current[0].generation <= last && this.#closingBudget > 0 && this.#isDue()) {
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
    this.#setDebt(0)
    if (!hasSucceeded) return
    this.#hasHeadStartFailed = false
    // Commits may have made enough garbage in the round's own files for another round to be due.
    if (this.#closingBudget > 0 && this.#hasNewCommits) this.startIfDue()
  }

  #failure(error: unknown): PactError {
    const { appender } = this.#writer
    const effect = appender.isWritable ? 'with no loss' : 'and writes must wait for a reopen'
    const message = `Compacting ${quote(this.#context.directory)} failed, ${effect}`
    return ioError(message, this.#causeOf(error))
  }

  /**
   * Unwraps an error of the appender, whose message speaks of a commit. Moved pages are safe
   * whether or not the move was saved, so that message is kept only if a real commit is in doubt.
   */
  #causeOf(error: unknown): unknown {
    if (!(error instanceof PactError)) return error
    const onlyMovesAreInDoubt =
      error.code === 'PACT_OUTCOME_UNKNOWN' && !this.#writer.appender.hasUnsyncedCommits
    return onlyMovesAreInDoubt || error.code === 'PACT_IO' ? (error.cause ?? error) : error
  }

  /** Empties and removes the files up to and including the generation `last`. */
  async #emptyFilesThrough(last: number): Promise<void> {
    const writer = this.#writer
    const step = async (): Promise<number> => {
      const mustLeaveFile = writer.files.newest.generation === last || writer.isFileFull
      if (mustLeaveFile) await writer.startNextFile()
      return writer.oldestNeeded <= last ? writer.move(last + 1) : 0
    }
    while (writer.oldestNeeded <= last && this.#closingBudget > 0) {
      const moved = await this.#writerMutex.runExclusive(step)
      this.#closingBudget -= moved
      this.#setDebt(this.#debt - moved)
      await yieldTurn(this.#context.clock)
    }
    await this.#writerMutex.runExclusive(() => writer.removeEmptyFiles())
  }

  #setDebt(debt: number): void {
    this.#debt = debt
    this.#debtChanged.resolve()
    this.#debtChanged = new Deferred()
  }
}
