import type { RecoveryMethod } from '../../api/options.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, withFile } from '../../disk/files.js'
import {
  damagedFileHeader,
  FILE_HEADER_SIZE,
  parseDataFileHeader,
  readStart,
  type FileIdentity,
} from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader, type Frame, type FrameSource } from '../files/frame-reader.js'
import { FRAME_HEADER, type FramedFile } from '../files/frame.js'
import { framedFile } from '../files/framed-file.js'
import { missingFile } from '../files/locate.js'
import { isPreallocatedFrom, sizeWithoutPreallocation } from '../files/preallocation.js'
import { FRAMES_START } from '../shadow/root.js'
import type { CopyComparison } from './compare-copies.js'
import type { MirrorSide } from './side.js'

// Compares the two copies of one data file frame by frame, and works out what each must be given.
//
// A `FilePair` is read as if it were one file, in which each frame comes from a copy where it
// passes its checksums. Reading notes which frames each copy lacks, and `repairs` turns those notes
// into steps. A frame that fails its tag counts as lacking, so an altered copy is repaired and never
// spreads. Nothing here writes.

/** The bytes of a file from `start` up to, but not including, `end`. */
export interface ByteRange {
  readonly start: number
  end: number
}

/** What one copy of a file needs in order to match the other. */
export interface FileRepair {
  readonly side: MirrorSide
  readonly path: string
  /** The path of the other copy. */
  readonly source: string
  /** True if this side does not have the file at all. */
  readonly isMissing: boolean
  /** The bytes to copy from `source`, in order. */
  readonly ranges: readonly ByteRange[]
  /** The file header and any root slots to write, or `undefined` if the copy has them already. */
  readonly start: Buffer | undefined
  /** Where the file's frames must end. */
  readonly length: number
  /** True if the copy must be truncated to `length`. */
  readonly mustTruncate: boolean
  /** True if the preallocated space that is to be cut off has an unreadable sector. */
  readonly hasUnreadablePreallocation: boolean
}

/** One side's copy of a data file, open for reading. */
export interface FileCopy extends FramedFile {
  readonly side: MirrorSide
  readonly reader: FrameReader
  /** The frames that this copy lacks and the other has, in order. Reading the pair fills this in. */
  readonly missing: ByteRange[]
  /** True if the copy's file header is intact and has the right generation. */
  readonly hasHeader: boolean
  /** The bytes before the first frame, with zeros for what cannot be read. */
  readonly start: Buffer
}

/** The one or two copies of a data file, open for comparing. */
export class FilePair {
  readonly identity: FileIdentity
  readonly copies: readonly FileCopy[]
  /** Reads the frames of both copies as one file. */
  readonly reader: FrameSource
  readonly #comparison: CopyComparison
  readonly #method: RecoveryMethod
  /** A copy that has an unreadable sector beyond `from`, where it seems to have only filler. */
  #unreadablePreallocation: { side: MirrorSide; from: number; error: unknown } | undefined

  private constructor(
    comparison: CopyComparison,
    method: RecoveryMethod,
    id: FileIdentity,
    copies: FileCopy[],
  ) {
    this.identity = id
    this.copies = copies
    this.reader = new MergingFrameReader(copies, comparison)
    this.#comparison = comparison
    this.#method = method
  }

  /** Opens the copies of the data file of one generation, calls `work`, and closes them. */
  static async compare<T>(
    comparison: CopyComparison,
    method: RecoveryMethod,
    generation: number,
    work: (pair: FilePair) => Promise<T>,
  ): Promise<T> {
    const pathIn = ({ context }: MirrorSide) => dataPath(context.directory, method, generation)
    const holders = comparison.sides.filter(({ generations }) => generations.includes(generation))
    if (holders.length === 0) throw missingFile(pathIn(comparison.sides[0]))
    const starts: Buffer[] = []
    for (const side of holders) {
      const length = method === 'log' ? FILE_HEADER_SIZE : FRAMES_START
      starts.push(await withFile(side.forgiving, pathIn(side), (file) => readStart(file, length)))
    }
    const headers = holders.map((side, i) => {
      const header = parseDataFileHeader(starts[i], pathIn(side), method)
      return header?.generation === generation ? header : undefined
    })
    const identity = headers.find((header) => header !== undefined)
    if (identity === undefined) throw damagedFileHeader(pathIn(holders[0]))
    if (headers.some((header) => header && header.salt !== identity.salt))
      throw comparison.diverged()

    const files: DiskFile[] = []
    try {
      const copies: FileCopy[] = []
      for (const [i, side] of holders.entries()) {
        const path = pathIn(side)
        const file = await side.context.disk.open(path, 'read')
        files.push(file)
        const source = framedFile(side.context, file, path, identity, method)
        const reader = new FrameReader(source, await source.file.size())
        const hasHeader = headers[i] !== undefined
        copies.push({ ...source, side, reader, hasHeader, start: starts[i], missing: [] })
      }
      return await work(new FilePair(comparison, method, identity, copies))
    } finally {
      await Promise.all(files.map(closeQuietly))
    }
  }

  /**
   * Makes each copy's reader stop where its preallocated space begins, because a live writer may be
   * filling that space during the read.
   *
   * If the end of a copy cannot be read, the other copy's length is taken for it, but only if
   * filler begins there in this copy too. The other copy may be stale.
   */
  async excludePreallocation(knownSynced: number): Promise<void> {
    const sizes: (number | undefined)[] = []
    let error: unknown
    for (const { file } of this.copies) {
      sizes.push(
        await sizeWithoutPreallocation(file, knownSynced).catch(
          (cause: unknown) => void (error = cause),
        ),
      )
    }
    for (const [i, { file, reader, side }] of this.copies.entries()) {
      const [own, other] = [sizes[i], sizes.at(1 - i)]
      if (own !== undefined) reader.size = own
      else if (other !== undefined && (await isPreallocatedFrom(file, other))) {
        reader.size = other
        this.#unreadablePreallocation = { side, from: other, error }
      }
    }
  }

  /**
   * Compares frames up to `end`, or up to one that neither copy has. Resolves with where it
   * stopped.
   */
  async scrub(start: number, end: number): Promise<number> {
    let position = start
    while (position < end) {
      const frame = await this.reader.tryFrame(position)
      if (frame === undefined) break
      position += frame.header.length
    }
    return position
  }

  /**
   * The steps that make both copies begin with `start` and have all frames up to `length`. `role`
   * says whether this is the file that was being written.
   */
  repairs(start: Buffer, length: number, role: 'newest' | 'finished'): FileRepair[] {
    // Filler is certain only if it begins where a commit ends. Elsewhere it may be a user's bytes
    // that look like filler.
    if (this.#unreadablePreallocation && this.#unreadablePreallocation.from !== length)
      throw this.#unreadablePreallocation.error
    const { sides } = this.#comparison
    const [path, mirrorPath] = sides.map(({ context }) =>
      dataPath(context.directory, this.#method, this.identity.generation),
    )
    const repairs: FileRepair[] = []
    for (const side of sides) {
      const copy = this.copies.find((other) => other.side === side)
      const size = copy?.reader.size ?? 0
      const present = Math.min(Math.max(size, start.length), length)
      const ranges = (copy?.missing ?? [])
        .map((range) => ({ start: range.start, end: Math.min(range.end, present) }))
        .concat({ start: present, end: length })
        .filter((range) => range.start < range.end)
      // The first side keeps a torn tail, so that recovery finds it and reports it.
      const isLeftToRecovery = role === 'newest' && side === sides[0]
      const hasUnreadablePreallocation = side === this.#unreadablePreallocation?.side
      const repair = {
        side,
        ...(side === sides[0] ? { path, source: mirrorPath } : { path: mirrorPath, source: path }),
        isMissing: copy === undefined,
        ranges,
        start: size >= start.length && copy?.start.equals(start) ? undefined : start,
        length,
        mustTruncate: (size > length && !isLeftToRecovery) || hasUnreadablePreallocation,
        hasUnreadablePreallocation,
      }
      if (repair.ranges.length > 0 || repair.start || repair.mustTruncate) repairs.push(repair)
    }
    return repairs
  }
}

/**
 * Reads each frame from whichever copy has it intact, and notes in the other copy that it is
 * missing.
 */
class MergingFrameReader implements FrameSource {
  readonly #copies: readonly FileCopy[]
  readonly #comparison: CopyComparison

  constructor(copies: readonly FileCopy[], comparison: CopyComparison) {
    this.#copies = copies
    this.#comparison = comparison
  }

  get path(): string {
    return this.#copies[0].reader.path
  }

  get size(): number {
    return Math.max(...this.#copies.map(({ reader }) => reader.size))
  }

  async tryFrame(position: number): Promise<Frame | undefined> {
    const errors: unknown[] = []
    const frames: (Frame | undefined)[] = []
    for (const { reader } of this.#copies) {
      frames.push(
        await reader.tryFrame(position).catch((error: unknown) => void errors.push(error)),
      )
    }
    const [first, second] = [frames[0], frames.at(1)]
    const isConflict = first !== undefined && second !== undefined && !isSame(first, second)
    const chosen = isConflict ? frames[await this.#settleConflict()] : (first ?? second)
    if (chosen === undefined) {
      // This is not known to be the end: a copy that could not be read may go on.
      if (errors.length > 0) throw errors[0]
      return undefined
    }
    frames.forEach((frame, i) => {
      if (frame !== undefined && (!isConflict || frame === chosen)) return
      const { missing } = this.#copies[i]
      const [last, end] = [missing.at(-1), position + chosen.header.length]
      if (last?.end === position) last.end = end
      else missing.push({ start: position, end })
    })
    return chosen
  }

  async attestsBeyond(position: number): Promise<boolean> {
    for (const { reader } of this.#copies) if (await reader.attestsBeyond(position)) return true
    return false
  }

  /**
   * Picks the copy to believe if the two have different intact frames in one place. They have not
   * diverged, so the follower's frame is of a commit that was rolled back.
   */
  async #settleConflict(): Promise<number> {
    return this.#comparison.sides.indexOf(await this.#comparison.leader())
  }
}

/** Comparing the frame headers is enough, since each has the checksum of its body. */
function isSame(a: Frame, b: Frame): boolean {
  return a.bytes.compare(b.bytes, 0, FRAME_HEADER, 0, FRAME_HEADER) === 0
}
