import type { Clock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { writeFully } from '../../disk/files.js'
import type { Appender } from '../files/appender.js'
import { checkInPlace } from '../files/file-guard.js'
import { newIdentity } from '../files/file-header.js'
import { dataPath, temporaryPath } from '../files/file-names.js'
import { FrameWriter } from '../files/frame-writer.js'
import { firstTip, FRAME_END, FrameKind, type FramedFile } from '../files/frame.js'
import { framedFile } from '../files/framed-file.js'
import { TempFile } from '../files/temp-file.js'
import type { Publication, RecoveryContext } from '../recovery-manager.js'
import {
  encodeFileStart,
  encodeSlot,
  FRAMES_START,
  readRoot,
  ROOT_SIZE,
  RootSlots,
  type CommitPoint,
  type Root,
} from './root.js'

/**
 * Appends frames to the newest file of a version store. After each sync, it switches the root slots
 * to the last root that the sync made durable. The slot itself becomes durable with the next sync,
 * so a commit costs only one. Until then, recovery finds the commit by scanning beyond the other
 * slot.
 */
export class RootWriter extends FrameWriter {
  readonly #slots: RootSlots
  /** The last commit that was written, synced or not. */
  #point: CommitPoint
  /** False from the write of a slot until the next sync. */
  #isSlotSynced = true

  /** The file must be synced up to `point`, and so must its slots. */
  constructor(source: FramedFile, clock: Clock, point: CommitPoint, slots: RootSlots) {
    super(source, clock, point.tip)
    this.#point = point
    this.#slots = slots
  }

  /** The root of the last commit that was written, synced or not. */
  get root(): Root {
    return this.#point.root
  }

  /** The last commit that was written, synced or not. */
  get point(): CommitPoint {
    return this.#point
  }

  /** Returns the publication of a commit in this file, which has that generation. */
  publicationOf(point: CommitPoint, storeId: Buffer, generation: number): Publication {
    const { end } = point.tip
    const slot = encodeSlot(point, this)
    return { storeId, method: 'shadow', generation, end, isSynced: this.synced >= end, slot }
  }

  /** True if both slots are intact and synced, and the newer one has the last root. */
  get isSettled(): boolean {
    return this.#isSlotSynced && !this.#slots.isBehind(this.#point)
  }

  override async append(frame: Buffer, kind: number, journal?: Buffer): Promise<Buffer> {
    const written = await super.append(frame, kind, journal)
    if (kind === FrameKind.pagesAndRoot)
      this.#point = { root: readRoot(frame, frame.length - FRAME_END - ROOT_SIZE), tip: this.tip }
    return written
  }

  override async sync(mayBlock = false, confirm?: () => void): Promise<void> {
    const covered = this.#point
    await super.sync(mayBlock, confirm)
    this.#isSlotSynced = true
    await this.switchTo(covered)
  }

  /**
   * Points the slots at a synced commit. A failure is ignored because it loses nothing: the switch
   * is made again after the next sync, or by recovery.
   */
  async switchTo(synced: CommitPoint): Promise<void> {
    if (!this.#slots.isBehind(synced)) return
    this.#isSlotSynced = false
    await this.#slots.switchTo(synced).catch(ignore)
  }
}

/**
 * Creates a version file under a temporary name, syncs it, and gives it its real name. Both of its
 * slots get `root`, which must be the last root of the file before it.
 *
 * The file gets the owner and the mode of `like`. `previous` is the appender of the file before, if
 * there is one.
 */
export async function createVersionFile(
  context: RecoveryContext,
  { storeId, generation, root }: { storeId: Buffer; generation: number; root: Root },
  like: string | undefined,
  previous?: Appender<RootWriter>,
): Promise<RootWriter> {
  const path = dataPath(context.directory, 'shadow', generation)
  const identity = newIdentity(context, storeId, generation)
  const point = { root, tip: firstTip(FRAMES_START) }
  const temp = await TempFile.create(context, path, like)
  const source = framedFile(context, temp.file, path, identity, 'shadow')
  try {
    await writeFully(temp.file, encodeFileStart(identity, source, [point, point]), 0)
    await temp.file.sync()
    previous?.checkFiles()
    checkInPlace({ file: temp.file, path: temporaryPath(path) }, FRAMES_START)
    await temp.install()
  } catch (error) {
    await (previous === undefined ? temp.discard() : previous.discard(temp, error))
    throw error
  }
  return new RootWriter(source, context.clock, point, new RootSlots(source, [point, point]))
}
