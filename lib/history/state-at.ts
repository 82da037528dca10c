import { yieldTurn } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import { ALL_KEYS } from '../codec/key-range.js'
import { ShapeTable, type Shape } from '../codec/shapes.js'
import { forEachVersion } from '../codec/version.js'
import { closeQuietly } from '../disk/files.js'
import { corrupt } from '../errors.js'
import type { StoredCommit } from '../recovery/commit-reader.js'
import { shapesOutOfSequence, type ShapesEntry } from '../recovery/entry.js'
import { scratchPath } from '../recovery/history-files.js'
import { ExternalSort, type SortSpace } from '../recovery/log/external-sort.js'
import { objectsIn, skimLog, type SkimmedLog } from '../recovery/log/stream-log.js'
import type { Position, TimedPosition } from '../recovery/position.js'
import type { Contents, RecoveryContext } from '../recovery/recovery-manager.js'
import {
  historyContents,
  openHistoryFile,
  type HistoryFile,
  type OnShapes,
  type OpenHistoryFile,
} from './files.js'

// The state of a store at a past position, in bounded memory. The commits after a base copy go
// through the external sort, which keeps the last version of each key, and its runs are then merged
// with the base copy. `restore` writes the result as a new store, and retention as the next base copy.

/** How a past state is to be made. */
export interface Replay {
  readonly base: HistoryFile
  /** Gives the commits after the base copy's position, and tells of their shapes. */
  readonly commitsAfter: (position: Position, onShapes: OnShapes) => AsyncIterable<StoredCommit[]>
  /** No commit after this number is applied. */
  readonly lastNumber: number
  /** No commit after this time is applied. */
  readonly lastTime: number
  /** The highest number that the commits are expected to reach, for progress. */
  readonly expectedNumber: number
  readonly space: SortSpace
}

/** A past state, whose objects can be read once, until it is closed. */
export interface PastState {
  readonly contents: Contents
  readonly position: TimedPosition
  /** True if the replay stopped at `lastNumber` or `lastTime`, and false if the commits ran out. */
  readonly isAtLimit: boolean
  /** About the total size of the objects. */
  readonly bytes: number
  close(): Promise<void>
}

/** Applies commits to a base copy. All that it reads has been checked when it resolves. */
export async function stateAt(context: RecoveryContext, replay: Replay): Promise<PastState> {
  const opened = await openHistoryFile(context, replay.base)
  const sort = new ExternalSort(context, replay.space, 'oldest first')
  const close = () => sort.close().then(() => closeQuietly(opened.source.file))
  try {
    const { bookkeeping, checkpoint, header } = await checkBase(context, replay.base, opened)
    const { timeline } = bookkeeping
    const shapes = [...bookkeeping.shapes.all]
    const first = timeline.position.number
    const total = Math.max(replay.expectedNumber - first, 1)
    const addVersion = (bytes: Buffer, at: number): void => sort.add(bytes, at)
    /** Returns true at the limit. */
    const apply = (commits: readonly StoredCommit[]): boolean => {
      for (const { position, bytes, start, end } of commits) {
        if (position.time > replay.lastTime) return true
        forEachVersion(bytes, start, end, addVersion)
        timeline.add(position)
        if (position.number === replay.lastNumber) return true
      }
      return false
    }

    let isAtLimit = first >= replay.lastNumber
    const onShapes = (entry: ShapesEntry): void => takeShapes(shapes, entry)
    for await (const commits of isAtLimit ? [] : replay.commitsAfter(timeline.position, onShapes)) {
      isAtLimit = apply(commits)
      if (isAtLimit) break
      await sort.spillIfFull()
      context.progress('replay', Math.min(timeline.position.number - first, total - 1), total)
      await yieldTurn(context.clock)
    }
    const runs = [...(await sort.finish()), checkpoint]
    context.progress('replay', total, total)
    const contents = historyContents(objectsIn(runs, ALL_KEYS, false), shapes, timeline.epochEnds)
    const bytes = header.checkpointEnd + sort.bytes
    return { contents, position: timeline.position, isAtLimit, bytes, close }
  } catch (error) {
    await close()
    throw error
  }
}

/** Checks all of a base copy, as recovery checks a log. */
export async function checkBase(
  context: RecoveryContext,
  { number }: HistoryFile,
  { header, source }: OpenHistoryFile,
): Promise<SkimmedLog> {
  const { generation } = header
  const { file, path } = source
  const located = {
    method: 'log',
    path,
    generation,
    generations: [generation],
    seal: undefined,
  } as const
  const log = await skimLog(context, located, file)
  if (log.bookkeeping.timeline.position.number === number) return log
  throw corrupt(path, header.checkpointEnd, 'its timeline does not fit its name')
}

/** Puts an entry's shapes in their places, and throws if they are malformed or some are skipped. */
export function takeShapes(known: Shape[], { first, shapes }: ShapesEntry): void {
  if (!Number.isInteger(first) || first < 0 || first > known.length) throw shapesOutOfSequence()
  const table = new ShapeTable()
  for (const shape of shapes) table.add(shape)
  known.splice(first, shapes.length, ...shapes)
}

/**
 * Lets a sort spill into the context's directory, in files as private as `like`. A file loses its
 * name at once, so that even a kill leaves nothing behind.
 */
export function sortSpaceIn(
  { disk, clock, directory }: RecoveryContext,
  like: string,
  memory: number,
): SortSpace {
  return {
    memory,
    async createFile() {
      const path = scratchPath(directory, clock.randomBytes(6).toString('hex'))
      const file = await disk.open(path, 'create', like)
      await disk.remove(path).catch(ignore)
      return { file, path }
    },
  }
}
