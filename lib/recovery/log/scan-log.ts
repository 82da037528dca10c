import { KiB } from '../../base/limits.js'
import {
  compareVersions,
  SECOND_SPACE_BIT,
  VERSION_HEADER,
  type Version,
} from '../../codec/version.js'
import type { DiskFile } from '../../disk/disk.js'
import { corrupt, parsing } from '../../errors.js'
import type { ObjectLoader } from '../../objects/object-loader.js'
import type { Bookkeeping, MetadataRecord } from '../entry.js'
import { FILE_HEADER_SIZE, positionOfFormat1 } from '../files/file-header.js'
import { FrameReader, type Frame } from '../files/frame-reader.js'
import { findVerifiedEnd } from '../files/frame-scanner.js'
import {
  endOfBody,
  firstTip,
  FRAME_HEADER,
  FrameKind,
  type FramedFile,
  type Tip,
} from '../files/frame.js'
import { framedFile } from '../files/framed-file.js'
import { checkBelongs, sealedLength, type Located } from '../files/locate.js'
import { sizeWithoutPreallocation } from '../files/preallocation.js'
import type { Tail } from '../files/tail.js'
import { kindOfLog } from '../history-files.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { progressInSteps } from '../reporting.js'
import { BackwardScan } from './backward-scan.js'
import {
  addToRanges,
  framesIn,
  readBlocks,
  type Block,
  type FrameRange,
  type GrowingRange,
} from './blocks.js'
import { readLogHeader, type LogHeader } from './log-header.js'

// Reading a log takes two steps, neither of which writes. `findLogEnd` walks forwards through the
// entries, and tells a torn tail from damage. `scanLog` then offers every committed version to a
// loader, newest first. What is kept of those versions, and where, is up to the loader.

/** Entries are read back in blocks of about this size. */
export const BLOCK_SIZE = 512 * KiB

/** A log whose end is known. */
export interface VerifiedLog {
  readonly header: LogHeader
  readonly tail: Tail
  /** The size of the file without its preallocated filler. */
  readonly size: number
  /** Where the entries lie, oldest first, in ranges of whole frames. */
  readonly entryRanges: readonly FrameRange[]
}

/** Receives the committed versions. The first that it is offered of a key is the newest. */
export type Loader = Pick<ObjectLoader, 'beginBlock' | 'offer' | 'beginCheckpoint' | 'offerAll'>

/** Receives what a scan does not keep itself. */
export interface ScanListener {
  /** Called with each metadata record, newest first, erasures included. */
  readonly onMetadata: (record: MetadataRecord) => void
  /** Awaited after each block, with how many bytes of the log are still to be read. */
  readonly afterBlock: (bytesLeft: number) => Promise<void> | void
}

/**
 * Reads one part of a log. `read` throws at whatever is malformed, and `finish` at what is missing.
 */
interface BlockScan {
  read(block: Block): void
  finish(): void
}

/** Checks the header and every frame of entries. It rejects with `PACT_CORRUPT` for damage. */
export async function findLogEnd(
  context: RecoveryContext,
  located: Located,
  file: DiskFile,
  blockSize = BLOCK_SIZE,
): Promise<VerifiedLog> {
  const { path } = located
  const header = await readLogHeader(file, path)
  checkBelongs(located, header)
  const source = framedFile(context, file, path, header, kindOfLog(path))
  const knownSynced = Math.max(header.initialLength, sealedLength(located))
  const reader = new FrameReader(source, await sizeWithoutPreallocation(file, knownSynced))
  const progress = progressInSteps(context, 'recovery', bytesToRead(header, reader.size))

  const entryRanges: GrowingRange[] = []
  const onFrame = ({ position, header: { length } }: Frame): void => {
    addToRanges(entryRanges, position, length, blockSize)
    progress(position + length - header.checkpointEnd)
  }
  const start = firstTip(header.checkpointEnd)
  const verified = await findVerifiedEnd(reader, start, knownSynced, onFrame)
  const tornBytes = Math.max(reader.size - verified.tip.end, 0)
  return { header, tail: { ...verified, source, tornBytes }, size: reader.size, entryRanges }
}

/**
 * Offers the versions of the entries, newest first, and then those of the checkpoint. All else but
 * the metadata goes into `bookkeeping`, which must be empty.
 */
export async function scanLog(
  context: RecoveryContext,
  { header, tail, size, entryRanges }: VerifiedLog,
  loader: Loader,
  bookkeeping: Bookkeeping,
  { onMetadata, afterBlock }: ScanListener,
): Promise<void> {
  const { source } = tail
  const total = bytesToRead(header, size)
  let bytesRead = total - size
  const progress = progressInSteps(context, 'recovery', total, bytesRead)

  const { tip } = tail
  const scan = new LogScan(context, { header, source, tip }, { loader, bookkeeping, onMetadata })
  const checkpoint = framesIn(source, FILE_HEADER_SIZE, header.checkpointEnd)
  for (const ranges of [entryRanges.toReversed(), checkpoint]) {
    for await (const block of readBlocks(source, ranges)) {
      scan.read(block)
      progress((bytesRead += block.bytes.length))
      await afterBlock(total - bytesRead)
    }
    scan.endPart()
  }
  context.progress('recovery', total, total)
}

/** Takes the place of `scanLog` for a caller who has the objects. It checks the checkpoint's frames. */
export async function checkCheckpoint(
  context: RecoveryContext,
  { header, tail: { source }, size }: VerifiedLog,
): Promise<void> {
  const ranges = framesIn(source, FILE_HEADER_SIZE, header.checkpointEnd)
  for await (const block of readBlocks(source, ranges))
    block.checkFrame(0, block.bytes.length, FrameKind.checkpoint)
  const total = bytesToRead(header, size)
  context.progress('recovery', total, total)
}

/** A log, and where its entries end. */
interface ScannedLog {
  readonly header: LogHeader
  readonly source: FramedFile
  readonly tip: Tip
}

/** Where a scan puts what it finds. */
export interface ScanTarget extends Pick<ScanListener, 'onMetadata'> {
  readonly loader: Loader
  readonly bookkeeping: Bookkeeping
}

/**
 * The work of `scanLog` without its reading. It is given the blocks of two parts, each followed by
 * `endPart`: the entries, newest first, and then the checkpoint, a frame at a time.
 */
export class LogScan {
  readonly #context: RecoveryContext
  readonly #log: ScannedLog
  readonly #target: ScanTarget
  #part: BlockScan

  constructor(context: RecoveryContext, log: ScannedLog, target: ScanTarget) {
    this.#context = context
    this.#log = log
    this.#target = target
    const { bookkeeping, loader, onMetadata } = target
    this.#part = new BackwardScan(bookkeeping, loader, onMetadata, log.tip.previous)
  }

  read(block: Block): void {
    this.#target.loader.beginBlock(block.bytes)
    parsing(this.#log.source.path, block.start, () => this.#part.read(block))
  }

  endPart(): void {
    const { header, source, tip } = this.#log
    parsing(source.path, header.checkpointEnd, () => this.#part.finish())
    if (this.#part instanceof CheckpointScan) return
    const { loader, bookkeeping } = this.#target
    if (header.format === 1)
      bookkeeping.timeline.add(positionOfFormat1(this.#context.clock, header, tip))
    if (bookkeeping.timeline.isEmpty)
      throw corrupt(source.path, header.checkpointEnd, 'its timeline is missing')
    loader.beginCheckpoint()
    this.#part = new CheckpointScan(loader, header.objectCount)
  }
}

/** The entries are read twice, and the checkpoint once. */
function bytesToRead({ checkpointEnd }: LogHeader, size: number): number {
  return size + Math.max(size - checkpointEnd, 0)
}

/** Reads a checkpoint, one frame to a block, and checks the key order that the loader relies on. */
class CheckpointScan {
  readonly #loader: Pick<ObjectLoader, 'offerAll'>
  /** How many objects are still to come. */
  #left: number
  /** The last version of the block before. */
  #last: Version | undefined
  #offsets = new Int32Array(0)

  constructor(loader: Pick<ObjectLoader, 'offerAll'>, objectCount: number) {
    this.#loader = loader
    this.#left = objectCount
  }

  read(block: Block): void {
    const header = block.checkFrame(0, block.bytes.length, FrameKind.checkpoint)
    const bytes = block.bytes.subarray(0, endOfBody(header))
    const most = Math.min(Math.ceil(bytes.length / (VERSION_HEADER + 1)), this.#left)
    if (most > this.#offsets.length) this.#offsets = new Int32Array(Math.min(2 * most, this.#left))
    const offsets = this.#offsets.subarray(0, listVersions(bytes, this.#offsets))
    const last = this.#last
    const follows = !last || compareVersions(last.bytes, last.at, bytes, FRAME_HEADER) < 0
    if (!follows || (this.#left -= offsets.length) < 0) throw outOfPlace()
    this.#last = { bytes, at: offsets[offsets.length - 1] }
    this.#loader.offerAll(offsets)
  }

  finish(): void {
    if (this.#left > 0) throw new Error('an object is missing from the checkpoint')
  }
}

/**
 * Writes the offset of each version of a frame into `offsets`, checks their order, and returns how
 * many there are. Most of a restart is spent here, so keys are compared four bytes at a time.
 */
function listVersions(frame: Buffer, offsets: Int32Array): number {
  const { buffer, byteOffset, length: end } = frame
  const words = new DataView(buffer, byteOffset, end)
  let count = 0
  for (let at = FRAME_HEADER, lastAt = 0, lastStoredLength = 0; at < end;) {
    if (at + VERSION_HEADER > end) throw misfit()
    const storedLength = words.getUint16(at, true)
    const keyLength = storedLength & ~SECOND_SPACE_BIT
    const valueLength = words.getUint32(at + 2, true)
    const next = at + VERSION_HEADER + keyLength + valueLength
    if (next > end) throw misfit()

    // The bytes give the order only within one key space.
    const isSameSpace = (storedLength ^ lastStoredLength) < SECOND_SPACE_BIT
    const shared = Math.min(storedLength, lastStoredLength) & ~SECOND_SPACE_BIT
    const sharedEnd = isSameSpace ? VERSION_HEADER + shared : 0
    let order = 0
    for (let i = VERSION_HEADER; order === 0 && i + 4 <= sharedEnd; i += 4) {
      order = words.getUint32(lastAt + i) - words.getUint32(at + i)
    }
    if (order === 0) order = count === 0 ? -1 : compareVersions(frame, lastAt, frame, at)
    if (order >= 0 || valueLength === 0 || count === offsets.length) throw outOfPlace()

    offsets[count++] = lastAt = at
    lastStoredLength = storedLength
    at = next
  }
  return count
}

function misfit(): Error {
  return new Error('a version does not fit its frame')
}

function outOfPlace(): Error {
  return new Error('an object is out of place in the checkpoint')
}
