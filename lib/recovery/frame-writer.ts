import type { Clock } from '../base/clock.js'
import type { DiskFile } from '../disk/disk.js'
import { writeFully } from '../disk/files.js'
import { FRAME_HEADER, stampFrame } from './frame.js'
import type { FramedFile } from './framed-file.js'

/** Appends frames to a file. One append and one sync may be under way at a time. */
export class FrameWriter implements FramedFile {
  readonly file: DiskFile
  readonly salt: number
  path: string
  readonly #clock: Clock
  #end: number
  #synced: number
  #previous: number
  #run: number

  /** The file must be synced up to `end`, where a frame of the length `previous` ends. */
  constructor({ file, path, salt }: FramedFile, clock: Clock, end: number, previous: number) {
    this.file = file
    this.path = path
    this.salt = salt
    this.#clock = clock
    this.#end = this.#synced = end
    this.#previous = previous
    this.#run = this.#newRun()
  }

  get end(): number {
    return this.#end
  }

  get synced(): number {
    return this.#synced
  }

  /** After a failure, nothing may be appended until `rollBack` has succeeded. */
  async append(frame: Buffer): Promise<void> {
    const header = { previous: this.#previous, run: this.#run, synced: this.#synced }
    stampFrame(frame, this.salt, this.#end, header)
    await writeFully(this.file, frame, this.#end)
    this.#end += frame.length
    this.#previous = frame.length
  }

  /** The next frame will point back to no other. */
  startSection(): void {
    this.#previous = 0
  }

  /** After a failure it must never be called again: the kernel may have dropped the pages. */
  async sync(mayBlock = false): Promise<void> {
    const covered = this.#end
    await this.file.sync(mayBlock)
    this.#synced = covered
  }

  /** Durably removes whatever the failed append of a frame left. */
  async rollBack(frame: Buffer): Promise<void> {
    // A crash can bring back a freed block, so a frame that landed whole is spoilt first.
    if ((await this.file.size()) >= this.#end + frame.length) {
      await writeFully(this.file, Buffer.alloc(FRAME_HEADER), this.#end)
      await this.sync()
    }
    await this.file.truncate(this.#end)
    await this.sync()
    this.#run = this.#newRun()
  }

  #newRun(): number {
    return this.#clock.randomBytes(4).readUInt32LE()
  }
}
