import { ignore } from '../base/promises.js'
import type { Shape } from '../codec/shapes.js'
import type { DiskFile } from '../disk/disk.js'
import { closeQuietly, writeFully } from '../disk/files.js'
import { corrupt, parsing, PactError } from '../errors.js'
import { CommitReader, firstBatchIn, type StoredCommit } from '../recovery/commit-reader.js'
import type { ShapesEntry } from '../recovery/entry.js'
import { entriesIn } from '../recovery/files/entry-codec.js'
import { FILE_HEADER_SIZE, newIdentity } from '../recovery/files/file-header.js'
import { FrameReader, type Frame } from '../recovery/files/frame-reader.js'
import { findVerifiedEnd } from '../recovery/files/frame-scanner.js'
import { FrameWriter } from '../recovery/files/frame-writer.js'
import {
  allocateFrame,
  firstTip,
  FRAME_HEADER,
  tipAfter,
  type FramedFile,
} from '../recovery/files/frame.js'
import { framedFile, hasCurrentKey } from '../recovery/files/framed-file.js'
import type { Tail } from '../recovery/files/tail.js'
import { replaceFile } from '../recovery/files/temp-file.js'
import { generationOf, historyPath, type HistoryName } from '../recovery/history-files.js'
import { LogBuilder } from '../recovery/log/log-builder.js'
import { encodeLogHeader, readLogHeader, type LogHeader } from '../recovery/log/log-header.js'
import { isSamePosition, type Position, type TimedPosition } from '../recovery/position.js'
import type { Contents, RecoveryContext } from '../recovery/recovery-manager.js'
import type { StretchFiles } from './directory.js'

// Reads and makes history's two kinds of file. Both are logs under other names:
//
//     base copy:  file header | checkpoint frames … | shapes | timeline
//     segment:    file header | timeline | entry frames …
//
// Either timeline ends in the position whose number is in the file's name. A segment gets its name
// only with its first commits, so none is empty.

/** A history file, and the store that it must be of, if that is known. */
export interface HistoryFile extends HistoryName {
  readonly storeId: Buffer | undefined
}

/** A history file whose header has been checked. The caller closes `source.file`. */
export interface OpenHistoryFile {
  readonly header: LogHeader
  readonly source: FramedFile
}

/** Names one file of a stretch. */
export function fileOf(
  { id, storeId }: Pick<StretchFiles, 'id' | 'storeId'>,
  kind: HistoryName['kind'],
  number: number,
): HistoryFile {
  return { stretch: id, storeId, kind, number }
}

/** Opens a file, and checks that its header fits its name, its store and the keys. */
export async function openHistoryFile(
  context: RecoveryContext,
  name: HistoryFile,
  mode: 'read' | 'write' = 'read',
): Promise<OpenHistoryFile> {
  const path = historyPath(context.directory, name)
  const file = await context.disk.open(path, mode)
  try {
    const header = await readLogHeader(file, path)
    const belongs =
      header.format > 1 &&
      header.generation === generationOf(name) &&
      name.storeId?.equals(header.storeId) !== false
    if (!belongs) throw corrupt(path, 0, 'it does not belong with its name, or with this store')
    return { header, source: framedFile(context, file, path, header, 'history') }
  } catch (error) {
    await closeQuietly(file)
    throw error
  }
}

/** Opens a file for reading, calls `read` with it, and closes it. */
export async function withHistoryFile<T>(
  context: RecoveryContext,
  name: HistoryFile,
  read: (opened: OpenHistoryFile) => Promise<T>,
): Promise<T> {
  const opened = await openHistoryFile(context, name)
  return read(opened).finally(() => closeQuietly(opened.source.file))
}

/** What the first entries of a file say. */
export interface Head {
  /** The position of a base copy, or the one that a segment's first commit follows. */
  readonly position: TimedPosition
  /** The time of a segment's first commit. */
  readonly firstTime: number | undefined
}

/** Reads a file's entries up to its first commit. */
export async function readHead(
  { header, source }: OpenHistoryFile,
  { number }: HistoryName,
): Promise<Head> {
  const frames = new FrameReader(source, Math.min(header.initialLength, await source.file.size()))
  let position: TimedPosition | undefined
  let firstTime: number | undefined
  for (
    let offset = header.checkpointEnd;
    offset < header.initialLength && firstTime === undefined;
  ) {
    const frame = await frames.frame(offset)
    parsing(source.path, offset, () => {
      if (position !== undefined) firstTime ??= firstBatchIn(frame.bytes)?.position.time
      else
        for (const { entry } of entriesIn(frame.bytes)) {
          if (entry.kind === 'timeline') position = entry.epochEnds.at(-1)
        }
    })
    offset += frame.header.length
  }
  if (position?.number === number) return { position, firstTime }
  throw corrupt(source.path, header.checkpointEnd, 'its timeline does not fit its name')
}

/** Finds where the valid frames of a segment end. Damage is returned, so that they can still be read. */
export async function findTail({
  header,
  source,
}: OpenHistoryFile): Promise<Tail & { readonly damage?: PactError }> {
  const frames = new FrameReader(source, await source.file.size())
  let tip = firstTip(header.checkpointEnd)
  const onFrame = (frame: Frame): void => void (tip = tipAfter(frame.position, frame.header))
  // A torn tail is not counted, because it loses nothing: the store has those commits.
  const tail = { source, tornBytes: 0 }
  try {
    return { ...tail, ...(await findVerifiedEnd(frames, tip, header.initialLength, onFrame)) }
  } catch (damage) {
    if (!(damage instanceof PactError) || damage.code !== 'PACT_CORRUPT') throw damage
    return { ...tail, tip, attested: tip.end, damage }
  }
}

/** Hears of the shapes that the commits which follow may use. */
export type OnShapes = (entry: ShapesEntry) => void

/**
 * Gives the commits of a stretch after a position, up to the stretch's end. The position must not
 * be before the stretch. It throws `PACT_CORRUPT` when it comes to a commit that is missing.
 */
export async function* readStretch(
  context: RecoveryContext,
  stretch: StretchFiles,
  after: Position,
  onShapes?: OnShapes,
): AsyncGenerator<StoredCommit[]> {
  const { segments, base = 0, sealedNumber } = stretch
  const missing = (): PactError => {
    const path = historyPath(context.directory, fileOf(stretch, 'commits', reached.number))
    return corrupt(
      path,
      0,
      `the commits after number ${reached.number} are missing from the history`,
    )
  }
  let reached = after
  const first = segments.findLastIndex((number) => number <= after.number)
  for (const number of segments.slice(Math.max(first, 0))) {
    if (number > reached.number) throw missing()
    const segment = fileOf(stretch, 'commits', number)
    const notFollowing = reached === after ? otherBranch : missing
    for await (const commits of readSegment(context, segment, reached, notFollowing, onShapes)) {
      reached = commits[commits.length - 1].position
      yield commits
    }
  }
  if (Math.max(reached.number, base) < sealedNumber) throw missing()
}

/** Gives the commits of a segment after a position, once it has seen that position there. */
async function* readSegment(
  context: RecoveryContext,
  name: HistoryFile,
  after: Position,
  notFollowing: () => PactError,
  onShapes: OnShapes | undefined,
): AsyncGenerator<StoredCommit[]> {
  const opened = await openHistoryFile(context, name)
  const { header, source } = opened
  try {
    let seen = name.number === after.number ? (await readHead(opened, name)).position : undefined
    const reader = new CommitReader(Math.max(after.number - 1, name.number), onShapes)
    const { tip, damage } = await findTail(opened)
    for await (const commits of reader.readFrames(source, header.checkpointEnd, tip.end)) {
      seen ??= commits.splice(0, 1)[0].position
      if (!isSamePosition(seen, after)) throw notFollowing()
      if (commits.length > 0) yield commits
    }
    if (damage !== undefined) throw damage
    if (reader.isAtGap) throw corrupt(source.path, header.checkpointEnd, 'a commit is missing')
  } finally {
    await closeQuietly(source.file)
  }
}

function otherBranch(): PactError {
  const message = 'The position belongs to another store, or to another branch of this one.'
  return new PactError('PACT_HISTORY_GONE', message)
}

/** Returns what a history file holds: objects with their shapes and timeline, and nothing else. */
export function historyContents(
  objects: Contents['objects'],
  shapes: readonly Shape[],
  epochEnds: readonly TimedPosition[],
): Contents {
  return { objects, shapes, epochEnds, inDoubt: [], metadata: new Map() }
}

/**
 * Makes a file durably under its real name, with the owner and the mode of the file `like`. `fill`
 * writes its frames. The caller closes the writer's file.
 */
export async function createHistoryFile(
  context: RecoveryContext,
  name: HistoryName & { readonly storeId: Buffer },
  like: string,
  fill: (builder: LogBuilder) => Promise<void>,
): Promise<FrameWriter> {
  const path = historyPath(context.directory, name)
  const builder = await LogBuilder.create(context, name.storeId, generationOf(name), like, path)
  try {
    await fill(builder)
    return (await builder.install()).writer
  } catch (error) {
    const discarded = await (await builder.giveUp()).discard()
    // A name whose sync has failed must not be built on. It does no harm if a crash brings it back.
    if (discarded !== 'gone') await context.disk.remove(path).catch(ignore)
    throw error
  }
}

/** Replaces a file with a copy under the current key, unless it has that key already. */
export async function reencrypt(context: RecoveryContext, name: HistoryFile): Promise<void> {
  await withHistoryFile(context, name, async (opened) => {
    const { header, source } = opened
    if (hasCurrentKey(context, header)) return
    const { tip, damage } = await findTail(opened)
    if (damage !== undefined) throw damage
    const copy = async (file: DiskFile): Promise<void> => {
      const identity = newIdentity(context, header.storeId, header.generation)
      const target = framedFile(context, file, source.path, identity, 'history')
      const writer = new FrameWriter(target, context.clock, firstTip(FILE_HEADER_SIZE))
      const frames = new FrameReader(source, tip.end)
      // Each frame keeps its length, so the offsets in the file's header stay true.
      while (writer.end < tip.end) {
        const old = await frames.frame(writer.end)
        const frame = allocateFrame(old.bytes.length - FRAME_HEADER)
        old.bytes.copy(frame)
        await writer.append(frame, old.header.kind)
        context.progress('history', writer.end, tip.end)
      }
      await writeFully(file, encodeLogHeader({ ...header, ...identity, initialLength: tip.end }), 0)
      // Windows cannot replace a file that is open.
      await closeQuietly(source.file)
    }
    await replaceFile(context, source.path, source.path, copy)
  })
}
