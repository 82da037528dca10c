import type { Clock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { writeFully } from '../../disk/files.js'
import type { Appender } from '../files/appender.js'
import { checkInPlace } from '../files/file-guard.js'
import { newIdentity } from '../files/file-header.js'
import { dataPath, temporaryPath } from '../files/file-names.js'
import { FrameWriter } from '../files/frame-writer.js'
import { firstTip, FrameKind, type FramedFile } from '../files/frame.js'
import { TempFile } from '../files/temp-file.js'
import type { RecoveryContext } from '../recovery-manager.js'
import {
  encodeFileStart,
  FRAMES_START,
  rootAtEndOf,
  RootSlots,
  type CommitPoint,
  type Root,
} from './root.js'

/**
 * Appends to the newest file of a version store, and follows each sync with the switch to the root
 * that it made durable. The next sync takes the slot along, so a commit costs one.
 */
export class RootWriter extends FrameWriter {
  readonly #slots: RootSlots
  #head: CommitPoint
  #isSlotSynced = true

  /** The file must be synced up to `head`, slots included. */
  constructor(source: FramedFile, clock: Clock, head: CommitPoint, slots: RootSlots) {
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
  async switchTo(synced: CommitPoint): Promise<void> {
    if (!this.#slots.isBehind(synced)) return
    this.#isSlotSynced = false
    await this.#slots.switchTo(synced).catch(ignore)
  }
}

/** Its root is that with which the file before it ended. `previous` writes that file, if any. */
export async function createVersionFile(
  context: RecoveryContext,
  { storeId, generation, root }: { storeId: Buffer; generation: number; root: Root },
  like: string | undefined,
  previous?: Appender<RootWriter>,
): Promise<RootWriter> {
  const path = dataPath(context.directory, 'shadow', generation)
  const identity = newIdentity(context.clock, storeId, generation)
  const head = { root, tip: firstTip(FRAMES_START) }
  const future = await TempFile.create(context, path, like)
  try {
    await writeFully(future.file, encodeFileStart(identity, [head, head]), 0)
    await future.file.sync()
    previous?.checkFiles()
    checkInPlace({ file: future.file, path: temporaryPath(path) }, FRAMES_START)
    await future.install()
  } catch (error) {
    await (previous === undefined ? future.discard() : previous.discard(future, error))
    throw error
  }
  const source = { file: future.file, path, salt: identity.salt }
  return new RootWriter(source, context.clock, head, new RootSlots(source, [head, head]))
}
