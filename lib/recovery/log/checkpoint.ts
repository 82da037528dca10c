import { yieldTurn } from '../../base/clock.js'
import { KiB, MiB } from '../../base/limits.js'
import { Deferred } from '../../base/promises.js'
import type { Settings } from '../entry.js'
import { codeOf, quote } from '../../errors.js'
import { FrameReader } from '../files/frame-reader.js'
import { FRAME_END, FRAME_HEADER } from '../files/frame.js'
import type { TempFile } from '../files/temp-file.js'
import type { Contents, RecoveryContext } from '../recovery-manager.js'
import { LogBuilder, type CurrentLog } from './log-builder.js'

// A checkpoint builds the next log while commits go on into the current one:
//
// - `build` writes a snapshot to a temporary file, and copies the entries that were logged since,
//   until few are left.
// - `finish` copies the last entries while commits are held up, and gives the file its name.
//
// The current log is in charge until the new one is whole, synced and renamed. So a checkpoint can
// be given up, or cut short by a crash, at any point with no loss.

/** Commits are held up while at most about this much is copied. */
const LAST_STRETCH = 256 * KiB

/**
 * Commits may add this much, plus their share of what the checkpoint has written, before they wait.
 */
const HEAD_START = 4 * MiB

/** What the store held when its log ended at `offset`. */
interface CheckpointSnapshot extends Contents {
  readonly offset: number
  readonly settings: Settings
  /** How many bytes commits may add for each that the checkpoint writes. */
  readonly commitShare: number
}

/** One checkpoint, from its snapshot until it ends. */
export class Checkpoint {
  readonly #context: RecoveryContext
  readonly #log: CurrentLog
  readonly #snapshot: CheckpointSnapshot
  #builder: LogBuilder | undefined
  /** The new log has all of the current one up to this offset. */
  #copiedTo: number
  /** Resolves when the checkpoint makes progress or ends, which wakes the commits that wait. */
  #advanced = new Deferred()
  #hasEnded = false

  constructor(context: RecoveryContext, log: CurrentLog, snapshot: CheckpointSnapshot) {
    this.#context = context
    this.#log = log
    this.#snapshot = snapshot
    this.#copiedTo = snapshot.offset
  }

  /** Does all that can be done while commits go on. */
  async build(): Promise<LogBuilder> {
    const { storeId, generation } = this.#log.header
    const like = this.#log.writer.path
    const builder = await LogBuilder.create(this.#context, storeId, generation + 1, like)
    this.#builder = builder
    await builder.writeContents(this.#snapshot, this.#advance, this.#snapshot.settings)
    await builder.sync()
    while (this.#log.writer.end - this.#copiedTo > LAST_STRETCH) await this.#copyNewEntries(builder)
    return builder
  }

  /**
   * Completes the new log. No commit may be saved meanwhile. `lastCheck` may still refuse, by
   * throwing.
   */
  async finish(builder: LogBuilder, lastCheck: () => void): Promise<CurrentLog> {
    await this.#copyNewEntries(builder)
    return builder.install(lastCheck)
  }

  /** Stops work, and resolves with the file that is to be discarded, if one was made. */
  async giveUp(): Promise<TempFile | undefined> {
    return this.#builder?.giveUp()
  }

  /**
   * Holds back a commit if commits are outrunning the checkpoint, which must end in bounded space.
   */
  async pace(): Promise<void> {
    while (!this.#hasEnded && this.#areCommitsAhead()) await this.#advanced.promise
  }

  /** Lets commits go on at full speed, whether the checkpoint succeeded or failed. */
  end(): void {
    this.#hasEnded = true
    this.#advance()
  }

  #areCommitsAhead(): boolean {
    const sinceSnapshot = this.#log.writer.end - this.#snapshot.offset
    return sinceSnapshot > HEAD_START + this.#snapshot.commitShare * (this.#builder?.length ?? 0)
  }

  readonly #advance = (): void => {
    this.#advanced.resolve()
    this.#advanced = new Deferred()
  }

  /**
   * Copies entries into new frames, many to a frame, since a frame is valid only where it was
   * written.
   */
  async #copyNewEntries(builder: LogBuilder): Promise<void> {
    const { end } = this.#log.writer
    const reader = new FrameReader(this.#log.writer, end)
    while (this.#copiedTo < end) {
      const parts = [Buffer.alloc(FRAME_HEADER)]
      const stop = Math.min(this.#copiedTo + LAST_STRETCH, end)
      while (this.#copiedTo < stop) {
        const { header, bytes } = await reader.frame(this.#copiedTo).catch(this.#onUnreadable)
        parts.push(Buffer.from(bytes.subarray(FRAME_HEADER)))
        this.#copiedTo += header.length
      }
      await builder.append(Buffer.concat([...parts, Buffer.alloc(FRAME_END)]))
      this.#advance()
      if (this.#copiedTo < end) await yieldTurn(this.#context.clock)
    }
  }

  /** A sync that fails may drop unsynced frames from the page cache, and that is no damage. */
  readonly #onUnreadable = (error: unknown): never => {
    const { path, synced } = this.#log.writer
    if (codeOf(error) !== 'PACT_CORRUPT' || this.#copiedTo < synced) throw error
    throw new Error(`${quote(path)} has lost commits that were not yet synced`, { cause: error })
  }
}
