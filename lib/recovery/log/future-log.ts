import { KiB, MiB } from '../../base/limits.js'
import { ignore } from '../../base/promises.js'
import { copyBytes } from '../../codec/bytes.js'
import { ALL_KEYS } from '../../codec/key-range.js'
import { versionSize } from '../../codec/version.js'
import { closeQuietly, renamePatiently, writeFully } from '../../disk/files.js'
import type { Objects } from '../../objects/objects.js'
import { FrameWriter } from '../frame-writer.js'
import { allocateFrame, FRAME_HEADER } from '../frame.js'
import type { Contents, RecoveryContext } from '../recovery-manager.js'
import { STAMP_SIZE } from '../stamp.js'
import { encodeEntries } from './log-entries.js'
import { encodeLogHeader, type LogHeader } from './log-header.js'
import { logPath, partialPath, temporaryPath } from './log-names.js'

/** About a millisecond's copying, after which the write lets the event loop turn. */
const SLICE = 512 * KiB
/** One great sync at the end would hold up the commits' own. */
const SYNC_EVERY = 16 * MiB

/** The file that is the store's log, ready to be appended to. */
export interface CurrentLog {
  readonly header: LogHeader
  readonly writer: FrameWriter
}

/** A log file in the making. Recovery ignores it until `install` gives it its name. */
export class FutureLog {
  readonly #context: RecoveryContext
  readonly #writer: FrameWriter
  readonly #path: string
  readonly #pathMeanwhile: string
  #header: LogHeader
  #mayBeInstalled = false

  private constructor(context: RecoveryContext, writer: FrameWriter, header: LogHeader) {
    this.#context = context
    this.#writer = writer
    this.#header = header
    this.#pathMeanwhile = writer.path
    this.#path = logPath(context.directory, header.generation)
  }

  /** `copyOf` is the directory of the store that this is a backup of. */
  static async create(
    context: RecoveryContext,
    storeId: Buffer,
    generation: number,
    copyOf?: string,
  ) {
    const nameMeanwhile = copyOf === undefined ? temporaryPath : partialPath
    const path = nameMeanwhile(logPath(context.directory, generation))
    const like = generation > 1 ? logPath(context.directory, generation - 1) : copyOf
    const file = await context.disk.open(path, 'create', like)
    const salt = context.clock.randomBytes(4).readUInt32LE()
    const writer = new FrameWriter({ file, path, salt }, context.clock, STAMP_SIZE, 0)
    const empty = { objectCount: 0, checkpointEnd: STAMP_SIZE, initialLength: STAMP_SIZE }
    return new FutureLog(context, writer, { storeId, salt, generation, ...empty })
  }

  get length(): number {
    return this.#writer.end
  }

  /** The objects go in key order, so that recovery need not sort them. */
  async writeContents(
    { objects, shapes, inDoubt }: Contents,
    afterSlice: () => void,
  ): Promise<void> {
    for (const frame of slices(objects)) {
      await this.append(frame)
      afterSlice()
    }
    this.#writer.startSection()
    this.#header = { ...this.#header, objectCount: objects.size, checkpointEnd: this.length }
    if (shapes.length > 0) await this.append(encodeEntries([{ kind: 'shapes', first: 0, shapes }]))
    for (const prepared of inDoubt)
      await this.append(encodeEntries([{ kind: 'prepare', prepared }]))
  }

  async append(frame: Buffer): Promise<void> {
    await this.#writer.append(frame)
    if (this.length - this.#writer.synced >= SYNC_EVERY) await this.sync()
  }

  sync(): Promise<void> {
    return this.#writer.sync()
  }

  /** The file is durable before it has its name, and its name before anything relies on it. */
  async install(): Promise<CurrentLog> {
    const header = { ...this.#header, initialLength: this.length }
    await writeFully(this.#writer.file, encodeLogHeader(header), 0)
    await this.sync()
    this.#mayBeInstalled = true
    await renamePatiently(this.#context, this.#writer.path, this.#path)
    this.#writer.path = this.#path
    await this.#context.disk.syncDirectory(this.#context.directory)
    return { header, writer: this.#writer }
  }

  /** Resolves with whether it is certain that no recovery will take this file for the log. */
  async discard(): Promise<boolean> {
    const { disk, directory } = this.#context
    await closeQuietly(this.#writer.file)
    await disk.remove(this.#pathMeanwhile).catch(ignore)
    if (!this.#mayBeInstalled) return true
    // The directory's sync failed, and a second try would prove nothing.
    if (this.#writer.path === this.#path) return false
    // A rename that reports failure may have happened all the same.
    try {
      await disk.remove(this.#path)
      await disk.syncDirectory(directory)
      return true
    } catch {
      return false
    }
  }
}

/** Each frame is valid only until the next is asked for. */
function* slices(objects: Objects): Generator<Buffer> {
  const cursor = objects.cursor(ALL_KEYS, false)
  let version = cursor.next()
  let frame: Buffer = Buffer.alloc(0)
  while (version !== undefined) {
    const least = versionSize(version.bytes, version.at)
    if (FRAME_HEADER + least > frame.length) frame = allocateFrame(Math.max(least, SLICE))
    let end = FRAME_HEADER
    for (; version !== undefined && end < SLICE; version = cursor.next()) {
      const size = versionSize(version.bytes, version.at)
      if (end + size > frame.length) break
      copyBytes(version.bytes, version.at, size, frame, end)
      end += size
    }
    yield frame.subarray(0, end)
  }
}
