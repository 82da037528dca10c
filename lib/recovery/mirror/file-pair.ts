import type { RecoveryMethod } from '../../api/options.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly, readFully } from '../../disk/files.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader } from '../files/frame-reader.js'
import type { FramedFile } from '../files/framed-file.js'
import { missingFile } from '../files/locate.js'
import { damagedStamp, readDataStamp, type Identity } from '../files/stamp.js'
import type { Kinship } from './kinship.js'
import type { Replica } from './replica.js'
import { TwinReader, type Span, type Twin } from './twin-reader.js'

/** What one copy of a file needs, to be like the other. */
export interface FileRepair {
  readonly replica: Replica
  readonly path: string
  /** The other copy. */
  readonly source: string
  /** It is missing, and is to be copied up to this length. */
  readonly isMissing: boolean
  readonly spans: readonly Span[]
  /** What it must begin with, if it does not. */
  readonly start: Buffer | undefined
  readonly length: number
  /** It is longer than that, and must not be. */
  readonly mustCut: boolean
}

export interface FileCopy extends Twin, FramedFile {
  readonly hasStamp: boolean
}

/** The one or two copies of a data file, open for comparing. */
export class FilePair {
  readonly identity: Identity
  readonly copies: readonly FileCopy[]
  readonly reader: TwinReader
  readonly #kinship: Kinship
  readonly #method: RecoveryMethod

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
    const files: DiskFile[] = []
    try {
      const stamps: (Identity | undefined)[] = []
      for (const replica of holders) {
        const file = await replica.context.disk.open(pathIn(replica), 'read')
        files.push(file)
        stamps.push(await readDataStamp(file, pathIn(replica), method))
      }
      const identity = stamps.find((stamp) => stamp?.generation === generation)
      if (identity === undefined) throw damagedStamp(pathIn(holders[0]))
      const copies: FileCopy[] = []
      for (const [i, replica] of holders.entries()) {
        const hasStamp = stamps[i]?.generation === generation
        if (hasStamp && stamps[i]?.salt !== identity.salt) throw kinship.diverged()
        const source = { file: files[i], path: pathIn(replica), salt: identity.salt }
        const reader = new FrameReader(source, await source.file.size())
        copies.push({ ...source, replica, reader, hasStamp, lacks: [] })
      }
      return await work(new FilePair(kinship, method, identity, copies))
    } finally {
      await Promise.all(files.map(closeQuietly))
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

  /** For both copies to begin with `start` and to reach `length`. `mayCut` one that is longer. */
  async repairs(
    start: Buffer,
    length: number,
    mayCut: (replica: Replica) => boolean,
  ): Promise<FileRepair[]> {
    const { pair } = this.#kinship
    const [path, twinPath] = pair.map(({ context }) =>
      dataPath(context.directory, this.#method, this.identity.generation),
    )
    const repairs: FileRepair[] = []
    for (const replica of pair) {
      const copy = this.copies.find((other) => other.replica === replica)
      const size = copy?.reader.size ?? 0
      const spans = (copy?.lacks ?? []).filter((span) => span.start < length)
      const covered = Math.max(size, start.length, spans.at(-1)?.end ?? 0)
      if (covered < length) spans.push({ start: covered, end: length })
      const repair = {
        replica,
        ...(replica === pair[0] ? { path, source: twinPath } : { path: twinPath, source: path }),
        isMissing: copy === undefined,
        spans: spans.map((span) => ({ start: span.start, end: Math.min(span.end, length) })),
        start: copy !== undefined && (await beginsWith(copy.file, start)) ? undefined : start,
        length,
        mustCut: size > length && mayCut(replica),
      }
      if (repair.spans.length > 0 || repair.start || repair.mustCut) repairs.push(repair)
    }
    return repairs
  }
}

async function beginsWith(file: DiskFile, start: Buffer): Promise<boolean> {
  const bytes = Buffer.alloc(start.length)
  return (await readFully(file, bytes, 0)) === start.length && bytes.equals(start)
}
