import { ALL_KEYS } from '../../codec/key-range.js'
import { VersionGatherer, versionSize } from '../../codec/version.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import { ABSENT, Arena } from '../../objects/arena.js'
import { HashIndex } from '../../objects/hash-index.js'
import { hashOfVersion } from '../../objects/key-hash.js'
import { sortByKey } from '../../objects/sort-by-key.js'
import { newIdentity } from '../files/file-header.js'
import { FrameWriter } from '../files/frame-writer.js'
import { firstTip, FRAME_END, FRAME_HEADER, FrameKind, frameRecycler } from '../files/frame.js'
import { framedFile } from '../files/framed-file.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { FileRun, mergeRuns, type SortedRun } from './sorted-runs.js'

// Sorts the versions of a log's entries, or of history's commits, in bounded memory. They gather in
// a buffer that keeps the newest version of each key. A full buffer is sorted, and spilled to a
// scratch file as a run. The last buffer stays in memory, so a short log needs no scratch file.
//
// Scratch space is only a means to save memory. If there is none, as on a full disk, the runs stay
// in memory instead.

/** About how many runs are merged at once. It decides the size of a spilled page. */
const FAN_IN = 512
/** About what the buffer needs for each version, beside its bytes, to index and to sort it. */
const BYTES_PER_VERSION = 64

/** What a sort may use. */
export interface SortSpace {
  /** The size in bytes of the buffer, and of the pages that a merge holds. */
  readonly memory: number
  /** Encrypts the scratch files of a plain store. Those of any other get the store's own key. */
  readonly keyring?: RecoveryContext['keyring']
  /** Makes an empty scratch file, which is gone once it is closed. */
  createFile(): Promise<{ file: DiskFile; path: string }>
}

/** One sort: `add` versions, `spillIfFull` between blocks, `finish`, read the runs, and `close`. */
export class ExternalSort {
  /** The total size of the versions in the runs. A key counts once in each run that has it. */
  bytes = 0
  /** How many versions the runs hold. */
  count = 0
  readonly #context: RecoveryContext
  readonly #space: SortSpace
  readonly #isNewestFirst: boolean
  readonly #allocateFrame = frameRecycler()
  #buffer = new SortBuffer()
  /** The runs that have left the buffer, newest first. */
  #runs: SortedRun[] = []
  /** The open scratch files. */
  #files: DiskFile[] = []
  /** Appends to the newest scratch file. */
  #writer: FrameWriter | undefined
  /** False once a scratch file could not be written. Nothing is spilled after that. */
  #hasSpace = true

  /** `order` is that in which the versions will be added. */
  constructor(
    context: RecoveryContext,
    space: SortSpace,
    order: 'newest first' | 'oldest first' = 'newest first',
  ) {
    this.#isNewestFirst = order === 'newest first'
    this.#context = { ...context, keyring: context.keyring ?? space.keyring }
    this.#space = space
  }

  /** Adds the next version. Its block must never change. */
  add(block: Buffer, at: number): void {
    const buffer = this.#buffer
    const { count, bytes } = buffer
    if (this.#isNewestFirst) buffer.addOlder(block, at)
    else buffer.addNewer(block, at)
    this.bytes += buffer.bytes - bytes
    this.count += buffer.count - count
  }

  /** Writes the buffer to a scratch file as a run, if it has reached its size. */
  async spillIfFull(): Promise<void> {
    if (!this.#hasSpace || this.#buffer.memory < this.#space.memory) return
    const run = this.#takeBuffer()
    this.#runs = this.#withLast((await this.#spill([run])) ?? run)
  }

  /** Resolves with runs, newest first, that can be merged in one pass. */
  async finish(): Promise<SortedRun[]> {
    while (this.#hasSpace && this.#groups().length > 1) await this.#mergeGroups()
    return this.#withLast(this.#takeBuffer())
  }

  /** Closes the scratch files. The runs cannot be read after this. */
  async close(): Promise<void> {
    await Promise.all(this.#files.splice(0).map(closeQuietly))
  }

  /** Returns the runs, newest first, with the one whose versions were added last. */
  #withLast(run: SortedRun): SortedRun[] {
    return this.#isNewestFirst ? [...this.#runs, run] : [run, ...this.#runs]
  }

  #takeBuffer(): SortedRun {
    const run = this.#buffer.sort()
    this.#buffer = new SortBuffer()
    return run
  }

  /** Divides the runs into groups of neighbours whose pages fit in memory, or else into pairs. */
  #groups(): SortedRun[][] {
    const groups: SortedRun[][] = []
    let memory = 0
    for (const run of this.#runs) {
      const group = groups.at(-1)
      memory += run.largestPage
      if (group !== undefined && (group.length < 2 || memory <= this.#space.memory)) {
        group.push(run)
      } else {
        groups.push([run])
        memory = run.largestPage
      }
    }
    return groups
  }

  /** Merges each group into one run in a new file, and then frees the space of the old runs. */
  async #mergeGroups(): Promise<void> {
    const oldFiles = this.#files.length
    this.#writer = undefined
    const merged: SortedRun[] = []
    for (const group of this.#groups()) {
      const run = await this.#spill(group)
      if (run === undefined) return
      merged.push(run)
    }
    this.#runs = merged
    await Promise.all(this.#files.splice(0, oldFiles).map(closeQuietly))
  }

  /**
   * Merges runs into one on disk, or resolves with `undefined` if the scratch file cannot be
   * written.
   */
  async #spill(runs: readonly SortedRun[]): Promise<SortedRun | undefined> {
    try {
      return await this.#write(runs, (this.#writer ??= await this.#createWriter()))
    } catch (error) {
      // Only the system's own errors are about the scratch file. A failed read is a PactError.
      if (error instanceof PactError || codeOf(error) === '') throw error
      this.#hasSpace = false
      const message =
        `The log is sorted in memory, because a scratch file could not be written: ` +
        `${messageOf(error)}. If memory runs out, set TMPDIR to a directory with room for the log.`
      this.#context.warn('PACT_MEMORY_LOW', message, error)
      return undefined
    }
  }

  async #createWriter(): Promise<FrameWriter> {
    const { clock } = this.#context
    const { file, path } = await this.#space.createFile()
    this.#files.push(file)
    // A scratch file has no header, and so needs no store id.
    const identity = newIdentity(this.#context, Buffer.alloc(0), 0)
    return new FrameWriter(
      framedFile(this.#context, file, path, identity, 'scratch'),
      clock,
      firstTip(0),
    )
  }

  async #write(runs: readonly SortedRun[], writer: FrameWriter): Promise<SortedRun> {
    const pageSize = Math.ceil(this.#space.memory / FAN_IN)
    const written = new FileRun(writer, writer.end, damagedScratch)
    const versions = mergeRuns(runs, ALL_KEYS, false)
    for (let version = versions.head; version !== undefined;) {
      const room = this.#allocateFrame(Math.max(versionSize(version.bytes, version.at), pageSize))
      const body = new VersionGatherer(room, FRAME_HEADER)
      for (; version !== undefined; version = versions.head) {
        if (body.end + versionSize(version.bytes, version.at) + FRAME_END > room.length) break
        body.add(version)
        versions.advance()
      }
      const frame = room.subarray(0, body.finish() + FRAME_END)
      written.addFrame((await writer.append(frame, FrameKind.checkpoint)).length)
    }
    return written
  }
}

/** The error for a bad scratch file. The store is sound, so its owner is not told to restore it. */
function damagedScratch(path: string): PactError {
  const message =
    `The scratch file ${quote(path)} did not read back as it was written. Check that disk's ` +
    'health, or set TMPDIR to a directory on another.'
  return new PactError('PACT_IO', message)
}

/** Holds the newest version of each key. A buffer is filled by one of its two methods only. */
class SortBuffer {
  /** About how many bytes the buffer keeps in memory. */
  memory = 0
  readonly #arena = new Arena()
  readonly #index = new HashIndex(this.#arena)
  /** The block of the last version that was added. */
  #block: Buffer | undefined
  /** The number of that block in the arena. */
  #segment = 0

  get count(): number {
    return this.#arena.count
  }

  get bytes(): number {
    return this.#arena.liveBytes
  }

  /** Keeps a version where it lies in its block, unless the buffer has its key. */
  addOlder(block: Buffer, at: number): void {
    const hash = hashOfVersion(block, at)
    if (this.#index.find(hash, block, at) !== ABSENT) return
    if (block !== this.#block) {
      this.#block = block
      this.#segment = this.#arena.adopt(block)
      this.memory += block.length
    }
    this.#index.add(hash, this.#arena.add(this.#segment, at))
    this.memory += BYTES_PER_VERSION
  }

  /** Copies a version in, in place of any with its key. */
  addNewer(block: Buffer, at: number): void {
    const arena = this.#arena
    const hash = hashOfVersion(block, at)
    const id = this.#index.find(hash, block, at)
    const copy = arena.copyIn(block, at, versionSize(block, at))
    if (id === ABSENT) this.#index.add(hash, arena.add(copy.segment, copy.at))
    else arena.replace(id, copy.segment, copy.at)
    this.memory = arena.liveBytes + arena.deadBytes + BYTES_PER_VERSION * arena.count
  }

  /** Gives a run of at most one page, which is in memory already. */
  sort(): SortedRun {
    const arena = this.#arena
    const ids = new Int32Array(arena.count).map((_, id) => id)
    sortByKey(arena, ids)
    const page = { length: ids.length, version: (index: number) => arena.version(ids[index]) }
    return { pageCount: Math.min(ids.length, 1), largestPage: 0, page: () => page }
  }
}
