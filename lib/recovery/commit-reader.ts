import { KiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import { forEachVersion } from '../codec/version.js'
import { closeQuietly } from '../disk/files.js'
import { corrupt, parsing } from '../errors.js'
import type { PositionEntry, ShapesEntry } from './entry.js'
import { entriesIn, type StoredCommitEntry, type StoredVersions } from './files/entry-codec.js'
import { damagedFileHeader, readDataFileHeader } from './files/file-header.js'
import { dataPath } from './files/file-names.js'
import { FrameReader, type Frame } from './files/frame-reader.js'
import { damagedFrame, FrameKind, type FramedFile } from './files/frame.js'
import { framedFile } from './files/framed-file.js'
import { readLogHeader } from './log/log-header.js'
import type { TimedPosition, Timeline } from './position.js'
import type { DurableState, FilePosition, RecoveryContext } from './recovery-manager.js'
import { FRAMES_START } from './shadow/root.js'

// Reads commits forwards, each with its position: from the entries of a log, or from the journal
// frames of a version store. It has its own file handle, so it can follow a writer.
//
// The caller says where the file's last whole commit ends. Below that offset every frame is valid
// and never changes, and every journal has its root. So a bad frame there is damage, and a frame's
// header can be found from any offset by searching.
//
// A file may lack a commit: it may begin later, a log may have merged a batch, or a version store
// may have written no journal. The reader then stops, and never skips a number.
//
// A copy of an encrypted store has the same file keys, so its frames are authentic here too, and
// recovery does not read every frame. So the reader checks that each frame follows the one before,
// and takes a commit of another branch for one that is lacking.

/** Commits are handed over in groups, from about this many bytes of frames. */
const GROUP_SIZE = 256 * KiB
/** The search for a commit first steps back this far from the end, and then four times as far. */
const FIRST_STEP = 64 * KiB

/** A commit as it was read. Its bytes never change. */
export interface StoredCommit extends StoredCommitEntry {
  readonly position: TimedPosition
}

/** Reads the commits after a number. Each call goes on where the last one ended. */
export class CommitReader {
  #number: number
  readonly #onShapes: (entry: ShapesEntry) => void
  /** The generation of the data file that was read last. */
  #generation: number | undefined
  /** The offset of the next frame, or 0 until the reader has found its place in the file. */
  #offset = 0
  /** The writes of the undecided transactions that the reader has passed, by id. */
  readonly #prepared = new Map<string, StoredVersions>()
  /** True if the reader began at the file's first entry, and so has passed every prepare record. */
  #isFromStart = false
  #isAtGap = false
  /** The run of the frame before `#offset`, if the reader has passed that frame. */
  #run: number | undefined
  /** The branch of the store whose data file is read. */
  #timeline: Timeline | undefined
  /** True in a version store, whose frames of pages are passed over. */
  #hasPages = false

  /** `onShapes` hears of the shapes in each frame that is read, and may throw at malformed ones. */
  constructor(after: number, onShapes: (entry: ShapesEntry) => void = ignore) {
    this.#number = after
    this.#onShapes = onShapes
  }

  /** The number of the last commit that was read. */
  get number(): number {
    return this.#number
  }

  /** True if the last call stopped because the file has later commits, but not the next one. */
  get isAtGap(): boolean {
    return this.#isAtGap
  }

  /** Reads from a store's data file, up to an end that a commit of the store has had. */
  async *read(
    context: RecoveryContext,
    { method, storeId, timeline }: Pick<DurableState, 'method' | 'storeId' | 'timeline'>,
    { generation, end }: FilePosition,
  ): AsyncGenerator<StoredCommit[]> {
    const path = dataPath(context.directory, method, generation)
    const file = await context.disk.open(path, 'read')
    try {
      const logHeader = method === 'log' ? await readLogHeader(file, path) : undefined
      const header = logHeader ?? (await readDataFileHeader(file, path, method))
      if (header === undefined) throw damagedFileHeader(path)
      if (header.generation !== generation || !header.storeId.equals(storeId)) {
        throw corrupt(path, 0, 'it does not belong with its name, or with this store')
      }
      const source = framedFile(context, file, path, header, method)
      if (generation !== this.#generation) this.#offset = 0
      this.#generation = generation
      this.#timeline = timeline
      this.#hasPages = method === 'shadow'
      yield* this.readFrames(source, logHeader?.checkpointEnd ?? FRAMES_START, end)
    } finally {
      await closeQuietly(file)
    }
  }

  /**
   * Reads from the frames between two offsets, of the same file at each call. At damage, it gives
   * the commits before it, and then throws.
   */
  async *readFrames(
    source: FramedFile,
    start: number,
    end: number,
  ): AsyncGenerator<StoredCommit[]> {
    if (this.#offset === 0) {
      this.#moveTo(await findPlace(source, start, end, this.#number + 1), start)
    }
    this.#isAtGap = false
    const frames = new FrameReader(source, end)
    for (let goesOn = true; goesOn;) {
      const commits: StoredCommit[] = []
      try {
        goesOn = await this.#gather(frames, start, end, commits)
      } catch (error) {
        if (commits.length > 0) yield commits
        throw error
      }
      if (commits.length > 0) yield commits
    }
  }

  #moveTo(offset: number, start: number): void {
    this.#offset = offset
    this.#isFromStart = offset === start
    this.#run = undefined
    this.#prepared.clear()
  }

  /** Adds one group of commits to `commits`, and resolves with whether more may follow. */
  async #gather(frames: FrameReader, start: number, end: number, commits: StoredCommit[]) {
    for (let size = 0; this.#offset < end;) {
      if (size >= GROUP_SIZE) return true
      // Every frame of a log has entries, so its header need not be read apart.
      const frame = await (this.#hasPages
        ? frameAt(frames, this.#offset)
        : frames.frame(this.#offset))
      const { header, bytes: entries, previousRun } = frame
      if (this.#run !== undefined && previousRun !== undefined && previousRun !== this.#run)
        throw corrupt(frames.path, this.#offset, 'a frame does not follow the one before it')
      // The frame is copied, because the frame reader reuses its buffer.
      const take = () => entries && this.#takeBatches(Buffer.from(entries), commits)
      const lack = parsing(frames.path, this.#offset, take)
      this.#isAtGap = lack === 'commit'
      if (this.#isAtGap) break
      this.#offset += header.length
      this.#run = header.run
      if (lack === 'prepare record') this.#moveTo(start, start)
      size += entries?.length ?? 0
    }
    return false
  }

  /**
   * Adds the new commits of one frame to `commits`. If it stops early, it says what is lacking. A
   * batch counts only once it is whole, or a merged one would pass for its first commit.
   */
  #takeBatches(frame: Buffer, commits: StoredCommit[]): 'commit' | 'prepare record' | undefined {
    let batch: PositionEntry | undefined
    /** How many commits of the batch are still to come. A batch that is not new counts as done. */
    let left = 0
    const taken: StoredCommit[] = []
    for (const { entry } of entriesIn(frame)) {
      let writes: StoredVersions | undefined
      if (entry.kind === 'commit') {
        writes = entry
      } else if (entry.kind === 'position') {
        if (left > 0 || firstNumberOf(entry) > this.#number + 1) return 'commit'
        batch = entry
        left = entry.position.number > this.#number ? entry.count : 0
        if (left > 0 && this.#timeline?.includes(entry.position) === false) return 'commit'
      } else if (entry.kind === 'prepare') {
        const bytes = Buffer.from(frame.subarray(entry.start, entry.end))
        this.#prepared.set(entry.id, { bytes, start: 0, end: bytes.length })
      } else if (entry.kind === 'decide') {
        if (entry.outcome === 'committed' && left > 0) {
          writes = this.#prepared.get(entry.id)
          if (writes === undefined && !this.#isFromStart) return 'prepare record'
          if (writes === undefined) throw new Error('a prepared entry is missing')
        }
        this.#prepared.delete(entry.id)
      } else if (entry.kind === 'shapes') {
        this.#onShapes(entry)
      }
      if (batch === undefined || left === 0) continue
      if (writes === undefined || writes.start === writes.end) continue

      const { epoch, number: last, time } = batch.position
      const number = last - --left
      if (number <= this.#number) continue
      const { bytes, start, end } = writes
      forEachVersion(bytes, start, end, ignore)
      taken.push({ kind: 'commit', position: { epoch, number, time }, bytes, start, end })
      if (left > 0) continue
      for (const commit of taken) commits.push(commit)
      taken.length = 0
      this.#number = number
    }
    return left > 0 ? 'commit' : undefined
  }
}

/**
 * Finds a frame at or before the one with the commit `number`. The cost grows with that commit's
 * distance from the end, and not with the size of the file.
 */
async function findPlace(source: FramedFile, start: number, end: number, number: number) {
  for (let step = FIRST_STEP; end - step > start; step *= 4) {
    const frames = new FrameReader(source, end)
    let offset = (await frames.findHeader(end - step))?.position ?? end
    while (offset < end) {
      const { header, bytes: entries } = await frameAt(frames, offset)
      const batch = entries && parsing(source.path, offset, () => firstBatchIn(entries))
      if (batch !== undefined && firstNumberOf(batch) <= number) return offset
      offset = batch === undefined ? offset + header.length : end
    }
  }
  return start
}

/** Reads a frame if it holds entries. Of a version store's pages it reads only the header. */
async function frameAt(
  frames: FrameReader,
  offset: number,
): Promise<Partial<Frame> & Pick<Frame, 'header'>> {
  const found = await frames.findHeader(offset)
  if (found?.position !== offset) throw damagedFrame(frames.path, offset)
  const { kind } = found.header
  const hasEntries = kind === FrameKind.entries || kind === FrameKind.journal
  return hasEntries ? frames.frame(offset) : found
}

/** Returns the first position entry of a frame, if it has one. */
export function firstBatchIn(frame: Buffer): PositionEntry | undefined {
  for (const { entry } of entriesIn(frame)) if (entry.kind === 'position') return entry
  return undefined
}

function firstNumberOf({ position, count }: PositionEntry): number {
  return position.number - count + 1
}
