import type { Clock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { FrameWriter } from '../files/frame-writer.js'
import { FrameKind, type FramedFile } from '../files/frame.js'
import type { Head, RootSlots } from './root-slots.js'
import { rootAtEndOf, type Root } from './root.js'

/**
 * Appends to the newest file of a version store, and follows each sync with the switch to the root
 * that it made durable. The next sync takes the slot along, so a commit costs one.
 */
export class RootWriter extends FrameWriter {
  readonly #slots: RootSlots
  #head: Head
  #isSlotSynced = true

  /** The file must be synced up to `head`, slots included. */
  constructor(source: FramedFile, clock: Clock, head: Head, slots: RootSlots) {
    super(source, clock, head.tip)
    this.#head = head
    this.#slots = slots
  }

  /** The last that was written, synced or not. */
  get root(): Root {
    return this.#head.root
  }

  /** Whether both slots are whole on the disk, and the newer has the last root. */
  get isSettled(): boolean {
    return this.#isSlotSynced && !this.#slots.isBehind(this.#head)
  }

  override async append(frame: Buffer, kind: number): Promise<void> {
    await super.append(frame, kind)
    if (kind === FrameKind.pagesAndRoot) this.#head = { root: rootAtEndOf(frame), tip: this.tip }
  }

  override async sync(mayBlock = false, confirm?: () => void): Promise<void> {
    const covered = this.#head
    await super.sync(mayBlock, confirm)
    this.#isSlotSynced = true
    await this.switchTo(covered)
  }

  /** A switch that fails loses nothing. Recovery makes it, if the next sync does not. */
  async switchTo(synced: Head): Promise<void> {
    if (!this.#slots.isBehind(synced)) return
    this.#isSlotSynced = false
    await this.#slots.switchTo(synced).catch(ignore)
  }
}
