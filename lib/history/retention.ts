import { KiB, MiB } from '../base/limits.js'
import type { HistorySettings } from '../recovery/entry.js'
import type { TimedPosition } from '../recovery/position.js'
import { sizesIn, type Segment, type Stretch } from './catalog.js'

// Decides what history drops, and when. To drop even one segment, the whole base copy must be
// written again. So history may grow by a *slack* beyond its age, and is cut to that much below its
// size, and each rewrite pays for a quarter of what is kept.

/** The slack, as a share of either limit. */
const SLACK = 1 / 4
/** Even under a tiny `maxAge`, a segment may span this many milliseconds. */
const LEAST_SPAN = 250
const SEGMENTS_PER_LIMIT = 16
const SMALLEST_SEGMENT = KiB
/** Whoever looks for a commit checks all of its segment, so segments stay small while they are few. */
const USUAL_SEGMENT = 16 * MiB
const SEGMENTS_PER_HISTORY = 64
/** Each file costs syncs to make and to remove, so retention that is behind gets fewer, larger ones. */
const SEGMENTS_PER_EXCESS = 4
/** Each lost stretch is followed by a base copy, which `maxBytes` does not count. */
const MAX_BASES = 3

/** What is to be dropped. */
export interface Plan {
  /** The stretches that go whole. */
  readonly expired: readonly Stretch[]
  /** Other stretches, each with the position up to which its segments go. */
  readonly cuts: readonly { readonly stretch: Stretch; readonly through: TimedPosition }[]
}

/** Returns the size at which a segment is full. */
export function segmentSize(stretches: readonly Stretch[], { maxBytes }: HistorySettings): number {
  const usual = Math.min(maxBytes / SEGMENTS_PER_LIMIT, USUAL_SEGMENT)
  const { bytes } = sizesIn(stretches)
  const forExcess = (bytes - maxBytes) / SEGMENTS_PER_EXCESS
  return Math.max(usual, bytes / SEGMENTS_PER_HISTORY, forExcess, SMALLEST_SEGMENT)
}

/** Returns how much later than a segment's first commit its last may be. */
export function segmentSpan({ maxAge }: HistorySettings): number {
  return Math.max(SLACK * maxAge, LEAST_SPAN)
}

/** Returns the time at which age alone next makes something due, which may be `Infinity`. */
export function nextDueTime(stretches: readonly Stretch[], settings: HistorySettings): number {
  return stretches.reduce(
    (time, _, i) => Math.min(time, expiryOf(stretches, i, settings)),
    firstDueTime(stretches, settings),
  )
}

/** Returns what is due at the time `now`, or `undefined` if nothing is. */
export function planRetention(
  stretches: readonly Stretch[],
  settings: HistorySettings,
  now: number,
): Plan | undefined {
  const dropped = new Set(segmentsToDrop(stretches, settings, now))
  const lastCut = stretches.findLastIndex(({ segments }) =>
    segments.some((one) => dropped.has(one)),
  )
  const expired = stretches.filter((_, i) => {
    const newerBases = basesAfter(stretches, i)
    if (newerBases === 0) return false
    return i < lastCut || newerBases >= MAX_BASES || expiryOf(stretches, i, settings) <= now
  })
  const cuts = stretches.flatMap((stretch) => {
    const through = stretch.segments.findLast((one) => dropped.has(one) && one.end)?.end
    return through === undefined || expired.includes(stretch) ? [] : { stretch, through }
  })
  return expired.length + cuts.length > 0 ? { expired, cuts } : undefined
}

/** Once either limit is passed, both are applied, so that the next rewrite is as far off as can be. */
function segmentsToDrop(
  stretches: readonly Stretch[],
  settings: HistorySettings,
  now: number,
): Segment[] {
  const { maxAge, maxBytes } = settings
  let { bytes } = sizesIn(stretches)
  if (bytes <= maxBytes && firstDueTime(stretches, settings) > now) return []
  const segments = stretches.flatMap((stretch) => stretch.segments)
  const tooOld =
    segments.findLastIndex(({ end }) => end !== undefined && end.time + maxAge <= now) + 1
  let count = 0
  while (count < tooOld || bytes > (1 - SLACK) * maxBytes) bytes -= segments[count++].bytes
  return segments.slice(0, count)
}

/** A segment is due once its first commit has used up the slack, and its last has expired. */
function firstDueTime(stretches: readonly Stretch[], { maxAge }: HistorySettings): number {
  let due = Infinity
  for (const { firstTime, end } of stretches.flatMap(({ segments }) => segments)) {
    if (end === undefined) continue
    due = Math.min(due, Math.max((firstTime ?? 0) + (1 + SLACK) * maxAge, end.time + maxAge))
  }
  return due
}

/** A stretch's last state was the store's until the next began, so it is kept for `maxAge` from then. */
function expiryOf(
  stretches: readonly Stretch[],
  index: number,
  { maxAge }: HistorySettings,
): number {
  if (basesAfter(stretches, index) === 0) return Infinity
  const starts = stretches
    .slice(index + 1)
    .map(({ base, segments }) => (segments.at(0) ?? base)?.start)
  const next = starts.find((start) => start !== undefined)
  return Math.max(next?.time ?? Infinity, stretches[index].end?.time ?? 0) + maxAge
}

function basesAfter(stretches: readonly Stretch[], index: number): number {
  return stretches.slice(index + 1).filter(({ base }) => base?.start !== undefined).length
}
