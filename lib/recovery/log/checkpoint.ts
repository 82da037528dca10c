import { yieldTurn } from '../../base/clock.js'
import { KiB, MiB } from '../../base/limits.js'
import { Deferred } from '../../base/promises.js'
import { FrameReader } from '../files/frame-reader.js'
import { allocateFrame, FRAME_HEADER } from '../files/frame.js'
import type { TempFile } from '../files/temp-file.js'
import type { Contents, RecoveryContext } from '../recovery-manager.js'
import { FutureLog, type CurrentLog } from './future-log.js'

/** Commits are held up while at most about this much is copied. */
const LAST_STRETCH = 256 * KiB

/** The log may grow by this much, and by its share of what has been written, before it waits. */
const HEAD_START = 4 * MiB

/** What the store held when its log had reached `position`. */
export interface Mark extends Contents {
  readonly position: number
  /** How many bytes commits may add for each that the checkpoint writes. */
  readonly commitShare: number
}

/** Builds the next log while commits go on into the current one. */
export class Checkpoint {
  readonly #context: RecoveryContext
  readonly #log: CurrentLog
  readonly #mark: Mark
  #future: FutureLog | undefined
  /** How far the current log has been carried over. */
  #carried: number
  #advanced = new Deferred()
  #hasEnded = false

  constructor(context: RecoveryContext, log: CurrentLog, mark: Mark) {
    this.#context = context
    this.#log = log
    this.#mark = mark
    this.#carried = mark.position
  }

  /** Does all that can be done beside commits. */
  async build(): Promise<FutureLog> {
    const { storeId, generation } = this.#log.header
    const like = this.#log.writer.path
    const future = await FutureLog.create(this.#context, storeId, generation + 1, like)
    this.#future = future
    await future.writeContents(this.#mark, this.#advance)
    await future.sync()
    while (this.#log.writer.end - this.#carried > LAST_STRETCH) await this.#carryOver(future)
    return future
  }

  /** No commit may be saved while this runs. */
  async finish(future: FutureLog, lastCheck: () => void): Promise<CurrentLog> {
    await this.#carryOver(future)
    return future.install(lastCheck)
  }

  /** Resolves with the file that is to be discarded, if one was made. */
  async giveUp(): Promise<TempFile | undefined> {
    return this.#future?.giveUp()
  }

  /** Holds back commits that outrun the checkpoint, so that it ends, and within bounded space. */
  async pace(): Promise<void> {
    while (!this.#hasEnded && this.#isOutrun()) await this.#advanced.promise
  }

  end(): void {
    this.#hasEnded = true
    this.#advance()
  }

  #isOutrun(): boolean {
    const sinceMark = this.#log.writer.end - this.#mark.position
    return sinceMark > HEAD_START + this.#mark.commitShare * (this.#future?.length ?? 0)
  }

  readonly #advance = (): void => {
    this.#advanced.resolve()
    this.#advanced = new Deferred()
  }

  /** Frames are salted for their place, so their entries are framed anew, many to a frame. */
  async #carryOver(future: FutureLog): Promise<void> {
    const { end } = this.#log.writer
    const reader = new FrameReader(this.#log.writer, end)
    while (this.#carried < end) {
      const parts = [allocateFrame(0)]
      const stop = Math.min(this.#carried + LAST_STRETCH, end)
      while (this.#carried < stop) {
        const { bytes } = await reader.frame(this.#carried)
        parts.push(Buffer.from(bytes.subarray(FRAME_HEADER)))
        this.#carried += bytes.length
      }
      await future.append(Buffer.concat(parts))
      this.#advance()
      if (this.#carried < end) await yieldTurn(this.#context.clock)
    }
  }
}
