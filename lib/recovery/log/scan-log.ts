// Reading a log takes two steps, neither of which writes. `findLogEnd` walks forwards through the
// entries, and tells a torn tail from damage. `scanLog` then offers every committed version to a
// loader, newest first. What is kept of those versions, and where, is up to the loader.
import { KiB } from '../../base/limits.js'
import type { DiskFile } from '../../disk/disk.js'
import { parsing } from '../../errors.js'
import type { ObjectLoader } from '../../objects/object-loader.js'
import type { Bookkeeping, MetadataRecord } from '../entry.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { FrameReader, type Frame } from '../files/frame-reader.js'
import { findVerifiedEnd } from '../files/frame-scanner.js'
import { firstTip } from '../files/frame.js'
import { checkBelongs, sealedLength, type Located } from '../files/locate.js'
import { sizeWithoutPreallocation } from '../files/preallocation.js'
import type { Tail } from '../files/tail.js'
import type { RecoveryContext } from '../recovery-manager.js'
import { progressInSteps } from '../reporting.js'
import { BackwardScan } from './backward-scan.js'
import { framesIn, readBlocks, type Block, type Span, type Spans } from './blocks.js'
import { CheckpointScan } from './checkpoint-scan.js'
import { readLogHeader, type LogHeader } from './log-header.js'

/** Entries are read back in pieces of about this size. */
const SPAN_SIZE = 512 * KiB

/** A log whose end is known. */
export interface VerifiedLog {
  readonly header: LogHeader
  readonly tail: Tail
  /** The size of the file without its reserve. */
  readonly size: number
  /** The entries, oldest first, in spans of whole frames. */
  readonly entrySpans: readonly Span[]
}

export type Loader = Pick<ObjectLoader, 'beginBlock' | 'offer' | 'beginCheckpoint' | 'offerAll'>

export interface ScanListener {
  /** Memos come newest first, erasures included. */
  readonly onMetadata: (memo: MetadataRecord) => void
  /** Awaited after each block, with how many bytes of the log are still to be read. */
  readonly afterBlock: (bytesLeft: number) => Promise<void> | void
}

/** A scan throws at whatever is malformed, and `finish` at whatever is missing. */
interface Scan {
  read(block: Block): void
  finish(): void
}

export async function findLogEnd(
  context: RecoveryContext,
  located: Located,
  file: DiskFile,
  spanSize = SPAN_SIZE,
): Promise<VerifiedLog> {
  const { path } = located
  const header = await readLogHeader(file, path)
  checkBelongs(located, header)
  const source = { file, path, salt: header.salt }
  const knownSynced = Math.max(header.initialLength, sealedLength(located))
  const reader = new FrameReader(source, await sizeWithoutPreallocation(file, knownSynced))
  const progress = progressInSteps(context, 'recovery', bytesToRead(header, reader.size))

  const entrySpans: { start: number; end: number }[] = []
  const addToSpans = ({ position, bytes }: Frame): void => {
    const span = entrySpans.at(-1)
    if (span !== undefined && position - span.start < spanSize) span.end += bytes.length
    else entrySpans.push({ start: position, end: position + bytes.length })
    progress(position + bytes.length - header.checkpointEnd)
  }
  const start = firstTip(header.checkpointEnd)
  const verified = await findVerifiedEnd(reader, start, knownSynced, addToSpans)
  const tornBytes = Math.max(reader.size - verified.tip.end, 0)
  return { header, tail: { ...verified, source, tornBytes }, size: reader.size, entrySpans }
}

/**
 * Offers the versions of the entries, newest first, and then those of the checkpoint.
 * It fills the context's shapes, and resolves with the transactions in doubt.
 */
export async function scanLog(
  context: RecoveryContext,
  { header, tail, size, entrySpans }: VerifiedLog,
  loader: Loader,
  bookkeeping: Bookkeeping,
  { onMetadata, afterBlock }: ScanListener,
): Promise<void> {
  const { source } = tail
  const total = bytesToRead(header, size)
  let bytesRead = total - size
  const progress = progressInSteps(context, 'recovery', total, bytesRead)

  const run = async (scan: Scan, spans: Spans): Promise<void> => {
    for await (const block of readBlocks(source, spans)) {
      loader.beginBlock(block.bytes)
      parsing(source.path, block.start, () => scan.read(block))
      progress((bytesRead += block.bytes.length))
      await afterBlock(total - bytesRead)
    }
    parsing(source.path, header.checkpointEnd, () => scan.finish())
  }

  const entries = new BackwardScan(bookkeeping, loader, onMetadata, tail.tip.previous)
  await run(entries, entrySpans.toReversed())
  loader.beginCheckpoint()
  const checkpoint = framesIn(source, FILE_HEADER_SIZE, header.checkpointEnd)
  await run(new CheckpointScan(loader, header.objectCount), checkpoint)
  context.progress('recovery', total, total)
}

/** The entries are read twice, and the checkpoint once. */
function bytesToRead({ checkpointEnd }: LogHeader, size: number): number {
  return size + Math.max(size - checkpointEnd, 0)
}
