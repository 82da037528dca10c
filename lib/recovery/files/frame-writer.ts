import type { Clock } from '../../base/clock.js'
import type { DiskFile } from '../../disk/disk.js'
import { readFully, writeFully } from '../../disk/files.js'
import {
  allocateFrame,
  encryptFrame,
  endsCommit,
  FRAME_CIPHER_OVERHEAD,
  FRAME_END,
  FRAME_HEADER,
  FrameKind,
  FrameLayout,
  frameRecycler,
  writeFrameHeader,
  tipAfter,
  type FramedFile,
  type FrameHeader,
  type Tip,
} from './frame.js'
import type { FileCipher } from './keyring.js'

/**
 * Appends frames to a file, and keeps the facts that each frame's header must state. One append and
 * one sync may be under way at a time. At all times, `synced` <= the end of the last commit <=
 * `end`.
 */
export class FrameWriter implements FramedFile {
  readonly file: DiskFile
  readonly path: string
  readonly salt: number
  readonly cipher: FileCipher | undefined
  readonly #clock: Clock
  readonly #allocateEncrypted = frameRecycler()
  #tip: Tip
  /**
   * The end of the last whole commit. Later frames are of an unfinished one, and may be taken back.
   */
  #commitTip: Tip
  #synced: number
  /** The `run` of the next frame's header. It is drawn anew whenever the file has been cut back. */
  #run: number
  /** The frame that is being written, or whose write has failed. */
  #unfinished: Buffer | undefined

  /** The file must be synced up to `tip`. */
  constructor({ file, path, salt, cipher }: FramedFile, clock: Clock, tip: Tip) {
    this.file = file
    this.path = path
    this.salt = salt
    this.cipher = cipher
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

  /** All commits below this offset are durable. */
  get synced(): number {
    return this.#synced
  }

  /** True between the frames of a commit that takes several, as in a version store. */
  get isInMidCommit(): boolean {
    return this.#tip !== this.#commitTip
  }

  /**
   * Fills in the frame's header and writes it. After a failure, `rollBack` must succeed first.
   *
   * Resolves with the frame as it is in the file, which is valid until the next call. In an
   * encrypted file that is a longer copy, and the caller's frame is left as it was.
   *
   * A `journal` frame goes before the frame, in the same write, and is part of the result.
   */
  async append(plain: Buffer, kind: number, journal?: Buffer): Promise<Buffer> {
    const start = this.end
    let first: Buffer | undefined
    if (journal !== undefined) {
      const header = this.#headerFor(journal, FrameKind.journal)
      first = this.#fill(journal, header, allocateFrame)
      this.#tip = tipAfter(start, header)
    }
    const header = this.#headerFor(plain, kind)
    const frame = this.#fill(plain, header, this.#allocateEncrypted)
    const written = first === undefined ? frame : Buffer.concat([first, frame])
    this.#unfinished = frame
    await writeFully(this.file, written, start)
    this.#unfinished = undefined
    this.#tip = tipAfter(this.end, header)
    if (endsCommit(kind)) this.#commitTip = this.#tip
    return written
  }

  /** Returns how long a frame will be in this file. */
  storedLength(plain: Buffer): number {
    return plain.length + (this.cipher ? FRAME_CIPHER_OVERHEAD : 0)
  }

  /**
   * Syncs the file. After a failure it must never be called again, because the kernel may have
   * dropped the pages. If `confirm` throws, the sync does not count.
   */
  async sync(mayBlock = false, confirm?: () => void): Promise<void> {
    const covered = this.#commitTip.end
    await this.file.sync(mayBlock)
    confirm?.()
    this.#synced = covered
  }

  /** Durably removes an unfinished commit, and whatever a failed append left. */
  async rollBack(): Promise<void> {
    if (this.#unfinished !== undefined) await this.#eraseHeader(this.#unfinished)
    this.#unfinished = undefined
    this.#tip = this.#commitTip
    await this.file.truncate(this.end)
    await this.sync()
    this.#run = this.#newRun()
  }

  /**
   * Zeroes the header of a failed frame that landed whole, because a crash can bring back a freed
   * block. A frame that landed in part is left alone, since a full disk would refuse this write
   * too.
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

  #headerFor(plain: Buffer, kind: number): FrameHeader {
    return {
      kind,
      layout: this.cipher ? FrameLayout.encrypted : FrameLayout.plain,
      length: this.storedLength(plain),
      previous: this.#tip.previous,
      run: this.#run,
      synced: this.#synced,
    }
  }

  /** Returns the next frame as it will be in the file. Only encryption needs a new buffer. */
  #fill(plain: Buffer, header: FrameHeader, allocate: typeof allocateFrame): Buffer {
    const { cipher } = this
    const frame = cipher ? allocate(header.length - FRAME_HEADER - FRAME_END) : plain
    if (cipher) encryptFrame(cipher, plain, frame, this.#tip, header)
    writeFrameHeader(frame, this.salt, this.end, header)
    return frame
  }

  #newRun(): number {
    return this.#clock.randomBytes(4).readUInt32LE()
  }
}

/** Compares both ends of a frame with the file, whose size proves nothing if it is preallocated. */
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
