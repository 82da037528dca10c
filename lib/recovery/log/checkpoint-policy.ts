import { MiB } from '../../base/limits.js'

/** The log and its successor together are at most this many times the live data, but for slack. */
const MOST_SPACE = 3
/** A log may be this many times the live data. The rest of that space is for its checkpoint. */
const MOST_WASTE = 1.8
/** Recovery takes longer over a version in the log than in the checkpoint, whatever its size. */
const MOST_GROWTH = 1.5

/** A small store is not rewritten for every few commits. */
const SLACK = 4 * MiB
const SLACK_VERSIONS = 65_536

export interface LogSizes {
  readonly length: number
  /** What the log began with. */
  readonly initialLength: number
  /** About how long a new log would be. */
  readonly liveBytes: number
  readonly objects: number
}

/**
 * A log is rewritten once it has outgrown either the live data, which bounds wasted space, or the
 * size that it began with, which bounds the time that recovery takes. Either way the cost of
 * checkpoints stays in proportion to what was written.
 */
export function isCheckpointDue({ length, initialLength, liveBytes, objects }: LogSizes): boolean {
  const slack = Math.max(SLACK, (SLACK_VERSIONS * liveBytes) / (objects + 1))
  return length > Math.min(MOST_WASTE * liveBytes + SLACK, MOST_GROWTH * initialLength + slack)
}

/**
 * A log gets this long only if its checkpoints never finish, as when each run soon exits or dies.
 */
export function isCheckpointOverdue(sizes: LogSizes): boolean {
  return isCheckpointDue({ ...sizes, length: sizes.length / 2 })
}

/**
 * How many bytes commits may add for each that a checkpoint writes, if it begins now. Theirs go to
 * both files, so they get half of the space that is left.
 */
export function shareForCommits({ length, liveBytes }: LogSizes): number {
  const waste = Math.min(Math.max((length - SLACK) / (liveBytes + 1), MOST_GROWTH), MOST_WASTE)
  return (MOST_SPACE - 1 - waste) / 2
}

/** Whether the log takes more space than its live data may. */
export function isWasteful({ length, liveBytes }: LogSizes): boolean {
  return length > MOST_WASTE * liveBytes + SLACK
}

/** A checkpoint that failed is tried again once the log has grown, or it would need much less room. */
export function isRetryDue(now: LogSizes, failed: LogSizes): boolean {
  const hasGrown = now.length >= failed.length + Math.max(failed.length / 8, SLACK)
  return hasGrown || now.liveBytes < failed.liveBytes / 2
}
