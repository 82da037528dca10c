import { yieldTurn } from '../../base/clock.js'
import { KiB, MiB } from '../../base/limits.js'
import { Deferred } from '../../base/promises.js'
import { FrameReader } from '../files/frame-reader.js'
import { allocateFrame, FRAME_HEADER } from '../files/frame.js'
import type { TempFile } from '../files/temp-file.js'
import type { Contents, RecoveryContext } from '../recovery-manager.js'
import { LogBuilder, type CurrentLog } from './log-builder.js'

/** Commits are held up while at most about this much is copied. */
const LAST_STRETCH = 256 * KiB

/** The log may grow by this much, and by its share of what has been written, before it waits. */
const HEAD_START = 4 * MiB

/** What the store held when its log had reached `position`. */
export interface CheckpointSnapshot extends Contents {
  readonly position: number
  /** How many bytes commits may add for each that the checkpoint writes. */
  readonly commitShare: number
}

/** Builds the next log while commits go on into the current one. */
export class Checkpoint {
  readonly #context: RecoveryContext
  readonly #log: CurrentLog
  readonly #snapshot: CheckpointSnapshot
  #builder: LogBuilder | undefined
  /** How far the current log has been copiedTo over. */
  #copiedTo: number
  #advanced = new Deferred()
  #hasEnded = false

  constructor(context: RecoveryContext, log: CurrentLog, snapshot: CheckpointSnapshot) {
    this.#context = context
    this.#log = log
    this.#snapshot = snapshot
    this.#copiedTo = snapshot.position
  }

  /** Does all that can be done beside commits. */
  async build(): Promise<LogBuilder> {
    const { storeId, generation } = this.#log.header
    const like = this.#log.writer.path
    const builder = await LogBuilder.create(this.#context, storeId, generation + 1, like)
    this.#builder = builder
    await builder.writeContents(this.#snapshot, this.#advance)
    await builder.sync()
    while (this.#log.writer.end - this.#copiedTo > LAST_STRETCH) await this.#copyNewEntries(builder)
    return builder
  }

  /** No commit may be saved while this runs. */
  async finish(builder: LogBuilder, lastCheck: () => void): Promise<CurrentLog> {
    await this.#copyNewEntries(builder)
    return builder.install(lastCheck)
  }

  /** Resolves with the file that is to be discarded, if one was made. */
  async giveUp(): Promise<TempFile | undefined> {
    return this.#builder?.giveUp()
  }

  /** Holds back commits that outrun the checkpoint, so that it ends, and within bounded space. */
  async pace(): Promise<void> {
    while (!this.#hasEnded && this.#areCommitsAhead()) await this.#advanced.promise
  }

  end(): void {
    this.#hasEnded = true
    this.#advance()
  }

  #areCommitsAhead(): boolean {
    const sinceSnapshot = this.#log.writer.end - this.#snapshot.position
    return sinceSnapshot > HEAD_START + this.#snapshot.commitShare * (this.#builder?.length ?? 0)
  }

  readonly #advance = (): void => {
    this.#advanced.resolve()
    this.#advanced = new Deferred()
  }

  /** Frames are salted for their place, so their entries are framed anew, many to a frame. */
  async #copyNewEntries(builder: LogBuilder): Promise<void> {
    const { end } = this.#log.writer
    const reader = new FrameReader(this.#log.writer, end)
    while (this.#copiedTo < end) {
      const parts = [allocateFrame(0)]
      const stop = Math.min(this.#copiedTo + LAST_STRETCH, end)
      while (this.#copiedTo < stop) {
        const { bytes } = await reader.frame(this.#copiedTo)
        parts.push(Buffer.from(bytes.subarray(FRAME_HEADER)))
        this.#copiedTo += bytes.length
      }
      await builder.append(Buffer.concat(parts))
      this.#advance()
      if (this.#copiedTo < end) await yieldTurn(this.#context.clock)
    }
  }
}
