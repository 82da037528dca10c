import type { RecoveryStats } from '../../api/stats.js'
import { MiB } from '../../base/limits.js'
import type { DirectoryLock, DiskFile } from '../../disk/disk.js'
import { closeQuietly } from '../../disk/files.js'
import { isExhaustion, PactError, parsing, quote } from '../../errors.js'
import { ObjectLoader } from '../../objects/object-loader.js'
import { Bookkeeping, type MetadataRecord } from '../entry.js'
import { FORMAT_VERSION, STORE_ID_BYTES } from '../files/file-header.js'
import { removeLeftovers } from '../files/file-names.js'
import { FrameWriter } from '../files/frame-writer.js'
import { FrameWalk, hasTip } from '../files/frames-now.js'
import { isClean, type Located } from '../files/locate.js'
import { writeSeal } from '../files/seal.js'
import { leaveTail, settleTail, type Tail } from '../files/tail.js'
import { firstPosition, type TimedPosition } from '../position.js'
import type {
  Contents,
  Copy,
  DurableState,
  RecoveryContext,
  RecoveryManager,
} from '../recovery-manager.js'
import { LogBuilder, publicationOf, sealOf, type CurrentLog } from './log-builder.js'
import type { LogHeader } from './log-header.js'
import { LogManager } from './log-manager.js'
import { LogState, type FollowedCopy } from './log-state.js'
import {
  checkCheckpoint,
  findLogEnd,
  scanLog,
  type ScanTarget,
  type VerifiedLog,
} from './scan-log.js'

// Creates a log, or recovers one into memory. Recovery itself only reads (see scan-log.ts). A
// writer then settles the tail, which changes nothing that recovery used, so a crash at any point
// here leaves a log that recovers to the same state.
//
// A process that takes over a shared store already has most of the log in memory. Its recovery checks
// every frame like any other, and then applies only those that its follower had not reached.

/** Makes a new store: a log whose checkpoint is empty, or holds the contents of another store. */
export async function createLog(context: RecoveryContext, copy?: Copy): Promise<void> {
  const storeId = context.clock.randomBytes(STORE_ID_BYTES)
  const builder = await LogBuilder.create(context, storeId, 1, copy?.directory)
  const fill = async (): Promise<CurrentLog> => {
    const contents = copy ?? emptyContents(firstPosition(context.clock))
    await builder.writeContents(contents, () => copy?.onProgress(builder.length))
    return builder.install()
  }
  const log = await fill().catch(async (error: unknown) => {
    await (await builder.giveUp()).discard()
    throw error
  })
  await closeQuietly(log.writer.file)
  await writeSeal(context, sealOf(log, copy?.shapes ?? [], true))
}

function emptyContents(position: TimedPosition): Contents {
  const objects = { next: () => undefined }
  return { objects, inDoubt: [], metadata: new Map(), shapes: [], epochEnds: [position] }
}

/** Recovers the log for writing. On success the manager owns the lock. */
export async function openLog(
  context: RecoveryContext,
  located: Located,
  lock: DirectoryLock,
  followed?: FollowedCopy,
): Promise<RecoveryManager> {
  const { disk, clock } = context
  const start = clock.now()
  const file = await disk.open(located.path, 'write')
  try {
    const { header, tail, state, report } = await recoverLog(context, located, file, followed)
    await settleTail(context, tail, report.clean)
    const writer = new FrameWriter(tail.source, clock, tail.tip)
    // A log of an older format is published once it has been upgraded.
    if (header.format === FORMAT_VERSION)
      await context.publisher?.publish(publicationOf({ header, writer }))
    await removeLeftovers(context, located.generation)
    const recovery = { durationMs: clock.now() - start, ...report }
    return new LogManager(context, lock, { header, writer }, state, recovery)
  } catch (error) {
    await closeQuietly(file)
    throw error
  }
}

/** Recovers the log for reading. All of it is then in memory, so the file is closed at once. */
export async function readLog(context: RecoveryContext, located: Located): Promise<DurableState> {
  const start = context.clock.now()
  const file = await context.disk.open(located.path, 'read')
  try {
    const { header, tail, state, report } = await recoverLog(context, located, file)
    const bytesTrimmed = await leaveTail(context, tail)
    const diskBytes = await file.size()
    const recovery = { durationMs: context.clock.now() - start, ...report, bytesTrimmed }
    const { inDoubt, metadata, shapes, timeline, settings } = state.bookkeeping
    return {
      method: 'log',
      objects: state.objects,
      inDoubt,
      metadata,
      shapes,
      timeline,
      settings,
      storeId: header.storeId,
      filePosition: { generation: header.generation, end: tail.tip.end },
      stats: () => ({ diskBytes, syncs: 0, checkpoints: 0, recovery }),
      close: () => Promise.resolve(),
    }
  } finally {
    await closeQuietly(file)
  }
}

/** The process's memory is checked each time that this much of the log has been loaded. */
const BYTES_PER_CHECK = 4 * MiB
/**
 * Loading stops when only this much memory is left, which V8 needs to collect garbage and report.
 */
const MIN_ROOM = 16 * MiB

const ADVICE =
  "A 'log' store is loaded whole. Give the process more memory, or use pactdb " +
  "convert to copy it to a 'shadow' store, which keeps them on disk."

interface RecoveredLog {
  readonly header: LogHeader
  readonly tail: Tail
  readonly state: LogState
  readonly report: Omit<RecoveryStats, 'durationMs'>
}

/** Reads the store into memory, and writes nothing. */
async function recoverLog(
  context: RecoveryContext,
  located: Located,
  file: DiskFile,
  followed?: FollowedCopy,
): Promise<RecoveredLog> {
  try {
    const log = await findLogEnd(context, located, file)
    const { header, tail } = log
    const { state, report } = await (followed !== undefined && isPartOf(log, followed)
      ? resume(context, log, followed)
      : restore(context, log))
    const clean = isClean(located, log.size)
    const inDoubt = state.bookkeeping.inDoubt.size
    return {
      header,
      tail,
      state,
      report: { clean, ...report, bytesTrimmed: tail.tornBytes, inDoubt },
    }
  } catch (cause) {
    throw asLoadFailure(context, cause)
  }
}

/** Turns a lack of memory into `PACT_LIMIT`, and returns any other failure as it is. */
export function asLoadFailure(context: RecoveryContext, cause: unknown): unknown {
  return cause instanceof PactError || !isExhaustion(cause) ? cause : tooLarge(context, { cause })
}

type LoadedLog = ReturnType<LogLoad['finish']>

/**
 * Restores each object once: from its newest committed version in the log, or else from the
 * checkpoint. Only memory changes, which makes recovery idempotent.
 */
async function restore(context: RecoveryContext, log: VerifiedLog): Promise<LoadedLog> {
  const load = new LogLoad(log.header, log.tail.tip.end)
  await scanLog(context, log, load.loader, load.bookkeeping, {
    onMetadata: load.onMetadata,
    afterBlock: memoryChecker(context, log.size),
  })
  return load.finish()
}

/** False if the follower was in another file, or has shown frames that this one no longer has. */
function isPartOf({ header, tail }: VerifiedLog, { storeId, generation, tip }: FollowedCopy) {
  const isSameLog = header.storeId.equals(storeId) && header.generation === generation
  return isSameLog && tip.end <= tail.tip.end && hasTip(tail.source, tip)
}

/** Brings a follower's state to the end of the log. */
async function resume(
  context: RecoveryContext,
  log: VerifiedLog,
  { state, tip }: FollowedCopy,
): Promise<LoadedLog> {
  // The state does not need the checkpoint, but the next restart does, to find any later commit.
  await checkCheckpoint(context, log)
  const { source, tip: last } = log.tail
  const walk = new FrameWalk(source, tip, last.end)
  for (let header = walk.next(); header !== undefined; header = walk.next()) {
    const frame = walk.open(header)
    parsing(source.path, walk.tip.end - header.length, () => state.replay(frame))
  }
  walk.checkEnded()
  return { state, report: { objectsFromLog: 0, objectsFromCheckpoint: 0, versionsSkipped: 0 } }
}

/** Gathers what the scan of a log finds into a state in memory. */
export class LogLoad implements ScanTarget {
  readonly loader: ObjectLoader
  readonly bookkeeping = new Bookkeeping()
  readonly #metadataIds = new Set<string>()

  /** The log's entries end at `end`. */
  constructor({ checkpointEnd, objectCount }: LogHeader, end: number) {
    const logShare = Math.min((end - checkpointEnd) / checkpointEnd, 1)
    this.loader = new ObjectLoader(objectCount, logShare * objectCount)
  }

  /** The records come newest first, so only the first of each id counts. */
  readonly onMetadata = (record: MetadataRecord): void => {
    if (!this.#metadataIds.has(record.id)) this.bookkeeping.apply(record)
    this.#metadataIds.add(record.id)
  }

  finish() {
    const { objects, fromLog } = this.loader.finish()
    const report = {
      objectsFromLog: fromLog,
      objectsFromCheckpoint: objects.size - fromLog,
      versionsSkipped: this.loader.superseded,
    }
    return { state: new LogState(objects, this.bookkeeping), report }
  }
}

/**
 * Returns a function that checks the process's memory while a log of `size` bytes is loaded. V8
 * aborts if it has no room to collect garbage, so the load must stop short of a hard limit. Past
 * any other limit the system may swap, or may kill the process without a word, so there the load
 * goes on after a warning.
 */
export function memoryChecker(context: RecoveryContext, size: number): (bytesLeft: number) => void {
  let nextCheck = size - BYTES_PER_CHECK
  let hasWarned = false
  return (bytesLeft) => {
    if (bytesLeft > nextCheck) return
    nextCheck = bytesLeft - BYTES_PER_CHECK
    const use = context.memoryUse?.()
    if (use === undefined) return
    const room = use.limit - use.used
    if (use.isHard && room < MIN_ROOM) throw tooLarge(context)
    if (use.isHard || hasWarned || room > Math.min(bytesLeft, use.limit / 4)) return
    hasWarned = true
    const message =
      `${quote(context.directory)} may not fit in memory: ${Math.ceil(bytesLeft / MiB)} MiB of ` +
      `its log are still to be read, and the process is near its limit. ${ADVICE}`
    context.warn('PACT_MEMORY_LOW', message)
  }
}

function tooLarge({ directory }: RecoveryContext, options?: { cause: unknown }): PactError {
  const message = `${quote(directory)} does not fit in memory. Nothing was changed. ${ADVICE}`
  return new PactError('PACT_LIMIT', message, options)
}
