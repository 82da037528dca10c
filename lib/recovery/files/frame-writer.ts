import type { Clock } from '../../base/clock.js'
import type { DiskFile } from '../../disk/disk.js'
import { readFully, writeFully } from '../../disk/files.js'
import {
  FRAME_HEADER,
  FrameKind,
  writeFrameHeader,
  tipAfter,
  type FramedFile,
  type Tip,
} from './frame.js'

/** Appends frames to a file. One append and one sync may be under way at a time. */
export class FrameWriter implements FramedFile {
  readonly file: DiskFile
  readonly path: string
  readonly salt: number
  readonly #clock: Clock
  #tip: Tip
  /** Frames beyond this are part of a commit that is still being written, and may be taken back. */
  #commitTip: Tip
  #synced: number
  #run: number

  /** The file must be synced up to `tip`. */
  constructor({ file, path, salt }: FramedFile, clock: Clock, tip: Tip) {
    this.file = file
    this.path = path
    this.salt = salt
    this.#clock = clock
    this.#tip = this.#commitTip = tip
    this.#synced = tip.end
    this.#run = this.#newRun()
  }

  get tip(): Tip {
    return this.#tip
  }

  get end(): number {
    return this.#tip.end
  }

  get synced(): number {
    return this.#synced
  }

  get isInMidCommit(): boolean {
    return this.#tip !== this.#commitTip
  }

  /** After a failure, nothing may be appended until `rollBack` has succeeded. */
  async append(frame: Buffer, kind: number): Promise<void> {
    const { end, previous } = this.#tip
    const header = { kind, length: frame.length, previous, run: this.#run, synced: this.#synced }
    writeFrameHeader(frame, this.salt, end, header)
    await writeFully(this.file, frame, end)
    this.#tip = tipAfter(end, header)
    if (kind !== FrameKind.pages) this.#commitTip = this.#tip
  }

  /**
   * After a failure it must never be called again: the kernel may have dropped the pages. If
   * `confirm` throws, the sync does not count.
   */
  async sync(mayBlock = false, confirm?: () => void): Promise<void> {
    const covered = this.#commitTip.end
    await this.file.sync(mayBlock)
    confirm?.()
    this.#synced = covered
  }

  /** Durably removes an unfinished commit, and whatever the append of its `failed` frame left. */
  async rollBack(failed?: Buffer): Promise<void> {
    if (failed !== undefined) await this.#eraseHeader(failed)
    this.#tip = this.#commitTip
    await this.file.truncate(this.end)
    await this.sync()
    this.#run = this.#newRun()
  }

  /**
   * A crash can bring back a freed block, so a frame that landed whole loses its header. Any other
   * is left alone, since a full disk would refuse that write too.
   */
  async #eraseHeader(frame: Buffer): Promise<void> {
    let hasErased = false
    for (const copy of this.file.copies ?? [this.file]) {
      if (!(await mayHaveLanded(copy, frame, this.end))) continue
      await writeFully(copy, Buffer.alloc(FRAME_HEADER), this.end)
      hasErased = true
    }
    if (hasErased) await this.sync()
  }

  #newRun(): number {
    return this.#clock.randomBytes(4).readUInt32LE()
  }
}

/** The file's size does not tell, since it may have a reserve. Its two ends do. */
async function mayHaveLanded(file: DiskFile, frame: Buffer, position: number): Promise<boolean> {
  const hasPart = async (start: number, length: number): Promise<boolean> => {
    const found = Buffer.alloc(length)
    const read = await readFully(file, found, position + start)
    return read === length && found.equals(frame.subarray(start, start + length))
  }
  try {
    return (await hasPart(0, FRAME_HEADER)) && (await hasPart(frame.length - 1, 1))
  } catch {
    return true
  }
}
