import { closeQuietly } from '../../disk/files.js'
import { corrupt, parsing } from '../../errors.js'
import type { CurrentObjects } from '../../objects/objects.js'
import type { Bookkeeping } from '../entry.js'
import { entriesIn } from '../files/entry-codec.js'
import { FILE_HEADER_SIZE } from '../files/file-header.js'
import { firstTip, type Tip } from '../files/frame.js'
import { FrameWalk, openDataFile, type FollowedFile } from '../files/frames-now.js'
import type { FollowedState, OnBatch, Steps } from '../follow/followed-state.js'
import { isSamePosition, Timeline } from '../position.js'
import type { Publication, RecoveryContext } from '../recovery-manager.js'
import { progressInSteps } from '../reporting.js'
import { addToRanges, readBlockNow, type GrowingRange } from './blocks.js'
import { parseLogHeader } from './log-header.js'
import type { FollowedCopy, LogState } from './log-state.js'
import { asLoadFailure, LogLoad, memoryChecker } from './open-log.js'
import { BLOCK_SIZE, LogScan } from './scan-log.js'

// Follows a log. The follower loads its own copy of the objects with the scan that recovery uses,
// and then applies each new frame as the owner did.
//
// It crosses a checkpoint without loading anything. The old log stays readable through its
// descriptor, and ends in the very state that the new log had when it took over. It crosses
// several in the same way, if the owner has kept the logs in between.

/** Loads a log up to a publication. */
export function* followLog(context: RecoveryContext, to: Publication): Steps<FollowedState> {
  const source = openDataFile(context, to)
  try {
    const header = parseLogHeader(source.header, source.path)
    const entries = new FrameWalk(source, firstTip(header.checkpointEnd), to.end)
    const entryRanges = yield* rangesOf(entries, BLOCK_SIZE)
    const objects = new FrameWalk(source, firstTip(FILE_HEADER_SIZE), header.checkpointEnd)
    const checkpointRanges = yield* rangesOf(objects, 0)

    const { tip } = entries
    const load = new LogLoad(header, tip.end)
    const scan = new LogScan(context, { header, source, tip }, load)
    const progress = progressInSteps(context, 'recovery', tip.end)
    const checkMemory = memoryChecker(context, tip.end)
    let bytesRead = 0
    for (const ranges of [entryRanges.reverse(), checkpointRanges]) {
      for (const range of ranges) {
        scan.read(readBlockNow(source, range))
        progress((bytesRead += range.end - range.start))
        checkMemory(tip.end - bytesRead)
        yield
      }
      scan.endPart()
    }
    context.progress('recovery', tip.end, tip.end)
    return new FollowedLog(context, source, tip, load.finish())
  } catch (error) {
    void closeQuietly(source.file)
    throw asLoadFailure(context, error)
  }
}

/** Divides the frames of a walk into ranges of about `size` bytes, and of at least one frame. */
function* rangesOf(walk: FrameWalk, size: number): Steps<GrowingRange[]> {
  const ranges: GrowingRange[] = []
  for (let header = walk.next(); header !== undefined; header = walk.next()) {
    const count = ranges.length
    addToRanges(ranges, walk.tip.end - header.length, header.length, size)
    if (ranges.length > count) yield
  }
  walk.checkEnded()
  return ranges
}

class FollowedLog implements FollowedState {
  source: FollowedFile
  tip: Tip
  readonly report
  readonly #context: RecoveryContext
  readonly #state: LogState

  constructor(
    context: RecoveryContext,
    source: FollowedFile,
    tip: Tip,
    { state, report }: ReturnType<LogLoad['finish']>,
  ) {
    this.#context = context
    this.source = source
    this.tip = tip
    this.#state = state
    this.report = report
  }

  get objects(): CurrentObjects {
    return this.#state.objects
  }

  get bookkeeping(): Bookkeeping {
    return this.#state.bookkeeping
  }

  get diskBytes(): number {
    return this.tip.end
  }

  advance(to: Publication, onBatch: OnBatch): void {
    while (to.generation > this.source.identity.generation) {
      this.#applyUpTo(this.source.file.sizeNow(), onBatch)
      this.#switchToNext(to)
    }
    if (to.generation !== this.source.identity.generation) throw new Error('a log is missing')
    this.#applyUpTo(to.end, onBatch).checkEnded()
  }

  copy(): FollowedCopy {
    const { storeId, generation } = this.source.identity
    return { storeId, generation, tip: this.tip, state: this.#state.copy() }
  }

  close(): Promise<void> {
    return closeQuietly(this.source.file)
  }

  /** Moves on to the next log, past the entries that its checkpoint has copied from this one. */
  #switchToNext(to: Publication): void {
    const generation = this.source.identity.generation + 1
    const next = openDataFile(this.#context, { ...to, generation })
    let unneeded = next
    try {
      const { checkpointEnd, initialLength } = parseLogHeader(next.header, next.path)
      const walk = new FrameWalk(next, firstTip(checkpointEnd), initialLength)
      const timeline = new Timeline()
      for (let header = walk.next(); header !== undefined; header = walk.next()) {
        for (const { entry } of entriesIn(walk.open(header))) {
          if (entry.kind === 'position') timeline.add(entry.position)
          if (entry.kind === 'timeline') for (const end of entry.epochEnds) timeline.add(end)
        }
      }
      walk.checkEnded()
      if (!isSamePosition(timeline.position, this.bookkeeping.timeline.position))
        throw corrupt(next.path, checkpointEnd, 'it does not follow the log before it')
      unneeded = this.source
      this.source = next
      this.tip = walk.tip
    } finally {
      void closeQuietly(unneeded.file)
    }
  }

  #applyUpTo(end: number, onBatch: OnBatch): FrameWalk {
    const walk = new FrameWalk(this.source, this.tip, end)
    for (let header = walk.next(); header !== undefined; header = walk.next()) {
      const frame = walk.open(header)
      const { position, commits } = parsing(this.source.path, this.tip.end, () =>
        this.#state.replay(frame),
      )
      this.tip = walk.tip
      if (position !== undefined) onBatch(position, commits)
    }
    return walk
  }
}
