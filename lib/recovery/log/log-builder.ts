import { yieldTurn, type Clock } from '../../base/clock.js'
import { KiB, MiB } from '../../base/limits.js'
import { handled, ignore } from '../../base/promises.js'
import type { Shape } from '../../codec/shapes.js'
import { VersionGatherer, versionSize } from '../../codec/version.js'
import { writeFully } from '../../disk/files.js'
import type { Cursor } from '../../objects/objects.js'
import { ReadAhead } from '../../objects/read-ahead.js'
import type { Settings } from '../entry.js'
import { encodeEntries } from '../files/entry-codec.js'
import { FileGuard } from '../files/file-guard.js'
import { FILE_HEADER_SIZE, newIdentity, type FileIdentity } from '../files/file-header.js'
import { dataPath, temporaryPath } from '../files/file-names.js'
import { FrameWriter } from '../files/frame-writer.js'
import {
  allocateFrame,
  firstTip,
  FRAME_END,
  FRAME_HEADER,
  FrameKind,
  frameLength,
} from '../files/frame.js'
import { framedFile } from '../files/framed-file.js'
import { spareCopyOf, type Seal } from '../files/seal.js'
import { TempFile } from '../files/temp-file.js'
import { kindOfLog } from '../history-files.js'
import {
  bookkeepingEntries,
  type Contents,
  type Publication,
  type RecoveryContext,
} from '../recovery-manager.js'
import { encodeLogHeader, type LogHeader } from './log-header.js'

/**
 * The usual size of a checkpoint's frame. Copying it takes about a millisecond, between turns of
 * the event loop.
 */
const SLICE = 512 * KiB
/** Damage loses a whole frame, so no frame is more than this share of the file before it. */
const LARGEST_SHARE = 1 / 16
const MIN_SLICE = 4 * KiB
/**
 * The file is synced as it grows, because one large sync at the end would hold up those of commits.
 */
const SYNC_EVERY = 8 * MiB

/** The file that is the store's log, ready to be appended to. */
export interface CurrentLog {
  readonly header: LogHeader
  readonly writer: FrameWriter
}

/** Returns the seal for a log. All of the log must be synced, and must hold each of the shapes. */
export function sealOf(log: CurrentLog, shapes: readonly Shape[], isClosed: boolean): Seal {
  const spareShapes = spareCopyOf(shapes, log.writer.cipher)
  return { ...log.header, method: 'log', length: log.writer.end, isClosed, spareShapes }
}

/** Returns the publication of all that a log holds. */
export function publicationOf({ header, writer }: CurrentLog): Publication {
  const { storeId, generation } = header
  const { end, synced } = writer
  return { storeId, method: 'log', generation, end, isSynced: synced >= end }
}

/**
 * Writes a new log under a temporary name, for a checkpoint, a copy or a new store. Call
 * `writeContents`, `append` any later entries, and then `install` or `giveUp`. The file's header is
 * written last, when its counts are known.
 */
export class LogBuilder {
  readonly #clock: Clock
  readonly #temp: TempFile
  readonly #writer: FrameWriter
  /**
   * Checks that no other program changes this file, since the old log is removed once it is
   * installed.
   */
  readonly #guard: FileGuard
  readonly #identity: FileIdentity
  #objectCount = 0
  #checkpointEnd = FILE_HEADER_SIZE
  /** The newest sync, which runs beside further writes. If it fails, so does the next. */
  #syncing = Promise.resolve()
  #lengthAtSync = 0

  private constructor(context: RecoveryContext, temp: TempFile, identity: FileIdentity) {
    this.#clock = context.clock
    this.#temp = temp
    this.#identity = identity
    const source = framedFile(context, temp.file, temp.path, identity, kindOfLog(temp.path))
    this.#writer = new FrameWriter(source, context.clock, firstTip(FILE_HEADER_SIZE))
    this.#guard = new FileGuard(context.clock, this.#writer, temporaryPath(temp.path))
  }

  /**
   * Creates the file, with the owner and mode of the file `like`, or as private as the directory
   * `like`.
   */
  static async create(
    context: RecoveryContext,
    storeId: Buffer,
    generation: number,
    like: string | undefined,
    path = dataPath(context.directory, 'log', generation),
  ) {
    const temp = await TempFile.create(context, path, like)
    return new LogBuilder(context, temp, newIdentity(context, storeId, generation))
  }

  get length(): number {
    return this.#writer.end
  }

  /**
   * Writes the objects, in key order so that recovery need not sort them, and then the rest as
   * entries. Only a checkpoint passes `settings`.
   */
  async writeContents(
    contents: Contents,
    afterSlice: () => void,
    settings?: Settings,
  ): Promise<void> {
    const { objects, shapes } = contents
    for (const frame of this.#slices(new ReadAhead(objects))) {
      const slicesBefore = Math.floor(this.length / SLICE)
      await this.append(frame, FrameKind.checkpoint)
      afterSlice()
      // The first frames are small, and the disk takes those without a turn of the event loop.
      const isTurnDue = frame.length < SLICE && this.length >= (slicesBefore + 1) * SLICE
      if (isTurnDue) await yieldTurn(this.#clock)
    }
    this.#checkpointEnd = this.length
    if (shapes.length > 0) await this.append(encodeEntries([{ kind: 'shapes', first: 0, shapes }]))
    if (settings?.history !== undefined)
      await this.append(encodeEntries([{ kind: 'settings', settings }]))
    for (const entries of bookkeepingEntries(contents)) await this.append(encodeEntries(entries))
  }

  async append(frame: Buffer, kind: number = FrameKind.entries): Promise<void> {
    this.#guard.check(false)
    this.#guard.noteFrame(await this.#writer.append(frame, kind))
    if (this.length - this.#lengthAtSync >= SYNC_EVERY) await this.#beginSync()
  }

  async sync(): Promise<void> {
    await this.#beginSync()
    await this.#syncing
  }

  /**
   * Makes this file the store's log. `lastCheck` may still refuse, just before the file is renamed.
   */
  async install(lastCheck?: () => void): Promise<CurrentLog> {
    const header = {
      ...this.#identity,
      objectCount: this.#objectCount,
      checkpointEnd: this.#checkpointEnd,
      initialLength: this.length,
    }
    await writeFully(this.#writer.file, encodeLogHeader(header), 0)
    await this.sync()
    lastCheck?.()
    this.#guard.check(true)
    await this.#temp.install()
    return { header, writer: this.#writer }
  }

  /** Ends all work on the file, and hands it over to be discarded. */
  async giveUp(): Promise<TempFile> {
    await this.#syncing.catch(ignore)
    return this.#temp
  }

  async #beginSync(): Promise<void> {
    await this.#syncing
    this.#lengthAtSync = this.length
    this.#syncing = handled(this.#writer.sync())
  }

  /** Packs the objects into frames. Each frame is valid only until the next is asked for. */
  *#slices(cursor: Cursor): Generator<Buffer> {
    let version = cursor.next()
    let frame: Buffer = Buffer.alloc(0)
    while (version !== undefined) {
      const least = versionSize(version.bytes, version.at)
      if (frameLength(least) > frame.length) frame = allocateFrame(Math.max(least, SLICE))
      const slice = Math.min(Math.max(LARGEST_SHARE * this.length, MIN_SLICE), SLICE)
      const body = new VersionGatherer(frame, FRAME_HEADER)
      for (; version !== undefined && body.end < slice; version = cursor.next()) {
        if (body.end + versionSize(version.bytes, version.at) + FRAME_END > frame.length) break
        body.add(version)
        this.#objectCount++
      }
      yield frame.subarray(0, body.finish() + FRAME_END)
    }
  }
}
