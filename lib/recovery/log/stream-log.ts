import { ignore } from '../../base/promises.js'
import type { KeyRange } from '../../codec/key-range.js'
import { copyVersion, isDeletion, versionSize } from '../../codec/version.js'
import type { DiskFile } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import type { Cursor } from '../../objects/objects.js'
import { Bookkeeping } from '../entry.js'
import { entriesIn } from '../files/entry-codec.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { FrameReader } from '../files/frame-reader.js'
import type { Located } from '../files/locate.js'
import { leaveTail } from '../files/tail.js'
import type { DurableState, RecoveryContext } from '../recovery-manager.js'
import { ExternalSort, type SortSpace } from './external-sort.js'
import { findLogEnd, scanLog, type Loader, type VerifiedLog } from './scan-log.js'
import { FileRun, mergeRuns, type SortedRun } from './sorted-runs.js'

// Reads a log without loading it. Recovery's own scans check all of the file first, and their
// versions go to an external sort. The objects are then a merge of its runs with the checkpoint,
// which is sorted already, and is read again where it lies.

/** The sort can spill only between blocks, so a block is a small share of its memory. */
const BLOCKS_PER_RUN = 64
/** A version is copied out of a page that is more than this many times its size. */
const MAX_PINNED = 16

/** A store as of one moment, whose objects can only be read in key order. */
export interface StoreStream extends Pick<
  DurableState,
  'method' | 'inDoubt' | 'metadata' | 'shapes' | 'timeline' | 'settings' | 'close'
> {
  /** An upper bound on the number of users' objects. The exact number is known only after a walk. */
  readonly mostObjects: number
  /** An upper bound on the total size of the objects. */
  readonly mostBytes: number
  cursor(range: KeyRange, reverse: boolean): Cursor
}

/**
 * Opens a log as a stream. The file stays open, so a live writer's checkpoint cannot take it away.
 */
export async function streamLog(
  context: RecoveryContext,
  located: Located,
  space: SortSpace,
): Promise<StoreStream> {
  const file = await context.disk.open(located.path, 'read')
  const sort = new ExternalSort(context, space)
  const close = () => sort.close().then(() => closeQuietly(file))
  try {
    const log = await findLogEnd(context, located, file, space.memory / BLOCKS_PER_RUN)
    const checkpoint = new FileRun(log.tail.source, FILE_HEADER_SIZE)
    const bookkeeping = new Bookkeeping()
    let metadataRecords = 0
    await scanLog(context, log, loaderFor(sort, checkpoint), bookkeeping, {
      onMetadata: () => metadataRecords++,
      afterBlock: () => sort.spillIfFull(),
    })
    if (metadataRecords > 0) await replayMetadata(log, bookkeeping)
    await leaveTail(context, log.tail)
    const runs = [...(await sort.finish()), checkpoint]
    return {
      method: 'log',
      inDoubt: bookkeeping.inDoubt,
      metadata: bookkeeping.metadata,
      shapes: bookkeeping.shapes,
      timeline: bookkeeping.timeline,
      settings: bookkeeping.settings,
      mostObjects: log.header.objectCount + sort.count,
      mostBytes: log.header.checkpointEnd + sort.bytes,
      cursor: (range, reverse) => objectsIn(runs, range, reverse),
      close,
    }
  } catch (error) {
    await close()
    throw error
  }
}

/** A log that has been checked, and whose objects have not been kept. */
export interface SkimmedLog extends VerifiedLog {
  /** All but the metadata. */
  readonly bookkeeping: Bookkeeping
  /** Can be read for as long as the file is open. */
  readonly checkpoint: FileRun
}

/** Checks all of a log as recovery does, and passes over the versions of its entries. */
export async function skimLog(
  context: RecoveryContext,
  located: Located,
  file: DiskFile,
): Promise<SkimmedLog> {
  const log = await findLogEnd(context, located, file)
  const checkpoint = new FileRun(log.tail.source, FILE_HEADER_SIZE)
  const bookkeeping = new Bookkeeping()
  const listener = { onMetadata: ignore, afterBlock: ignore }
  await scanLog(context, log, loaderFor({ add: ignore }, checkpoint), bookkeeping, listener)
  return { ...log, bookkeeping, checkpoint }
}

/** Sends the entries' versions to the sort, and notes only where the checkpoint's frames lie. */
function loaderFor(sort: Pick<ExternalSort, 'add'>, checkpoint: FileRun): Loader {
  let block: Buffer = Buffer.alloc(0)
  return {
    beginBlock: (bytes) => void (block = bytes),
    offer: (at) => sort.add(block, at),
    beginCheckpoint: ignore,
    offerAll: () => checkpoint.addFrame(block.length),
  }
}

/**
 * A node writes and erases a metadata record for each transaction that it coordinates. Reading
 * backwards would have to remember every erasure, but reading forwards holds only what exists.
 */
async function replayMetadata({ header, tail }: VerifiedLog, bookkeeping: Bookkeeping) {
  const reader = new FrameReader(tail.source, tail.tip.end)
  for (let position = header.checkpointEnd; position < tail.tip.end;) {
    const frame = await reader.frame(position)
    for (const { entry } of entriesIn(frame.bytes))
      if (entry.kind === 'metadata') bookkeeping.apply(entry)
    position += frame.header.length
  }
}

/** Gives the objects of a merge of runs, which come newest first. */
export function objectsIn(runs: readonly SortedRun[], range: KeyRange, reverse: boolean): Cursor {
  const versions = mergeRuns(runs, range, reverse)
  return {
    next() {
      for (let version = versions.head; version !== undefined; version = versions.head) {
        versions.advance()
        const { bytes, at } = version
        if (isDeletion(bytes, at)) continue
        // The caller may gather many versions, and each would keep a whole page in memory.
        return bytes.length > MAX_PINNED * versionSize(bytes, at) ? copyVersion(bytes, at) : version
      }
      return undefined
    },
  }
}
