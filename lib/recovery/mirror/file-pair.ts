import type { RecoveryMethod } from '../../api/options.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, withFile } from '../../disk/files.js'
import type { PactError } from '../../errors.js'
import {
  damagedFileHeader,
  FILE_HEADER_SIZE,
  parseDataFileHeader,
  readStart,
  type Identity,
} from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader } from '../files/frame-reader.js'
import type { FramedFile } from '../files/frame.js'
import { missingFile } from '../files/locate.js'
import { isPreallocatedFrom, sizeWithoutPreallocation } from '../files/preallocation.js'
import { FRAMES_START } from '../shadow/root.js'
import type { Kinship } from './kinship.js'
import type { Replica } from './replica.js'
import { TwinReader, type Span, type Twin } from './twin-reader.js'

/** What one copy of a file needs, to be like the other. */
export interface FileRepair {
  readonly replica: Replica
  readonly path: string
  /** The other copy. */
  readonly source: string
  readonly isMissing: boolean
  /** What is to be copied from `source`, in order. */
  readonly spans: readonly Span[]
  /** What it must begin with, if it does not. */
  readonly start: Buffer | undefined
  readonly length: number
  /** It must be truncated to `length`. */
  readonly mustCut: boolean
  /** Some of what is to be cut cannot be read. */
  readonly hasBadReserve: boolean
}

export interface Plan {
  readonly repairs: readonly FileRepair[]
  /** Frames of a version store that neither copy has whole. They may well be garbage. */
  readonly beyondRepair: readonly PactError[]
}

export interface FileCopy extends Twin, FramedFile {
  readonly hasStamp: boolean
  /** All that comes before the frames, with zeros for what cannot be read. */
  readonly start: Buffer
}

/** The one or two copies of a data file, open for comparing. */
export class FilePair {
  readonly identity: Identity
  readonly copies: readonly FileCopy[]
  readonly reader: TwinReader
  readonly #kinship: Kinship
  readonly #method: RecoveryMethod
  /** A copy that cannot be read somewhere beyond `from`, where it seems to have only filler. */
  #badReserve: { replica: Replica; from: number; error: unknown } | undefined

  private constructor(kinship: Kinship, method: RecoveryMethod, id: Identity, copies: FileCopy[]) {
    this.identity = id
    this.copies = copies
    this.reader = new TwinReader(copies, kinship)
    this.#kinship = kinship
    this.#method = method
  }

  static async compare<T>(
    kinship: Kinship,
    method: RecoveryMethod,
    generation: number,
    work: (pair: FilePair) => Promise<T>,
  ): Promise<T> {
    const pathIn = ({ context }: Replica) => dataPath(context.directory, method, generation)
    const holders = kinship.pair.filter(({ generations }) => generations.includes(generation))
    if (holders.length === 0) throw missingFile(pathIn(kinship.pair[0]))
    const starts: Buffer[] = []
    for (const replica of holders) {
      const length = method === 'log' ? FILE_HEADER_SIZE : FRAMES_START
      starts.push(
        await withFile(replica.forgiving, pathIn(replica), (file) => readStart(file, length)),
      )
    }
    const stamps = holders.map((replica, i) => {
      const stamp = parseDataFileHeader(starts[i], pathIn(replica), method)
      return stamp?.generation === generation ? stamp : undefined
    })
    const identity = stamps.find((stamp) => stamp !== undefined)
    if (identity === undefined) throw damagedFileHeader(pathIn(holders[0]))
    if (stamps.some((stamp) => stamp && stamp.salt !== identity.salt)) throw kinship.diverged()

    const files: DiskFile[] = []
    try {
      const copies: FileCopy[] = []
      for (const [i, replica] of holders.entries()) {
        const path = pathIn(replica)
        const source = {
          file: await replica.context.disk.open(path, 'read'),
          path,
          salt: identity.salt,
        }
        files.push(source.file)
        const reader = new FrameReader(source, await source.file.size())
        const hasStamp = stamps[i] !== undefined
        copies.push({ ...source, replica, reader, hasStamp, start: starts[i], lacks: [] })
      }
      return await work(new FilePair(kinship, method, identity, copies))
    } finally {
      await Promise.all(files.map(closeQuietly))
    }
  }

  /**
   * A live writer fills a reserve under a reader's eyes, so no frame is looked for there. A copy
   * whose end cannot be read must show that its frames stop where the other's do: that may be stale.
   */
  async leaveOutReserves(knownSynced: number): Promise<void> {
    const sizes: (number | undefined)[] = []
    let error: unknown
    for (const { file } of this.copies) {
      sizes.push(
        await sizeWithoutPreallocation(file, knownSynced).catch(
          (cause: unknown) => void (error = cause),
        ),
      )
    }
    for (const [i, { file, reader, replica }] of this.copies.entries()) {
      const [own, other] = [sizes[i], sizes.at(1 - i)]
      if (own !== undefined) reader.size = own
      else if (other !== undefined && (await isPreallocatedFrom(file, other))) {
        reader.size = other
        this.#badReserve = { replica, from: other, error }
      }
    }
  }

  /** Compares frames until `end`, or one that neither copy has, and resolves with where it got. */
  async scrub(start: number, end: number): Promise<number> {
    let position = start
    while (position < end) {
      const frame = await this.reader.tryFrame(position)
      if (frame === undefined) break
      position += frame.bytes.length
    }
    return position
  }

  /** For both copies to begin with `start` and to reach `length`. */
  repairs(start: Buffer, length: number, role: 'newest' | 'finished'): FileRepair[] {
    // Only the end of a commit shows that it is filler, and not a user's bytes that look like it.
    if (this.#badReserve && this.#badReserve.from !== length) throw this.#badReserve.error
    const { pair } = this.#kinship
    const [path, twinPath] = pair.map(({ context }) =>
      dataPath(context.directory, this.#method, this.identity.generation),
    )
    const repairs: FileRepair[] = []
    for (const replica of pair) {
      const copy = this.copies.find((other) => other.replica === replica)
      const size = copy?.reader.size ?? 0
      const present = Math.min(Math.max(size, start.length), length)
      const spans = (copy?.lacks ?? [])
        .map((span) => ({ start: span.start, end: Math.min(span.end, present) }))
        .concat({ start: present, end: length })
        .filter((span) => span.start < span.end)
      // Recovery reports the first copy's torn tail.
      const isLeftToRecovery = role === 'newest' && replica === pair[0]
      const hasBadReserve = replica === this.#badReserve?.replica
      const repair = {
        replica,
        ...(replica === pair[0] ? { path, source: twinPath } : { path: twinPath, source: path }),
        isMissing: copy === undefined,
        spans,
        start: size >= start.length && copy?.start.equals(start) ? undefined : start,
        length,
        mustCut: (size > length && !isLeftToRecovery) || hasBadReserve,
        hasBadReserve,
      }
      if (repair.spans.length > 0 || repair.start || repair.mustCut) repairs.push(repair)
    }
    return repairs
  }
}
