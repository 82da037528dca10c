import { MiB } from '../../base/limits.js'

// Decides when a log is checkpointed, and how fast commits may go meanwhile. The aim is to bound
// both the disk space and the time of a restart by a multiple of the live data.

/** The log and its successor together take at most this many times the live data, plus `SLACK`. */
const MAX_SPACE = 3
/**
 * A log may grow to this many times the live data. The rest of `MAX_SPACE` is for its successor.
 */
const MAX_WASTE = 1.8
/**
 * A log may grow to this many times its first length, since recovery takes longer over a version in
 * an entry than over one in the checkpoint, whatever its size.
 */
const MAX_GROWTH = 1.5

/**
 * Any log may grow by this many bytes, so that a small store is not rewritten every few commits.
 */
const SLACK = 4 * MiB
/**
 * The bound on restart time lets a log grow by this many versions of the average size, if that is
 * more than `SLACK`. So few versions take little time to recover, however large they are.
 */
const SLACK_VERSIONS = 65_536

/** The figures that the policy goes by. All but `objects` are in bytes. */
export interface LogSizes {
  readonly length: number
  /** The length of the file when it became the log. */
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
  return length > Math.min(MAX_WASTE * liveBytes + SLACK, MAX_GROWTH * initialLength + slack)
}

/**
 * True for a log that is twice as long as is due. That happens only if its checkpoints never
 * finish, as when each process soon exits or dies.
 */
export function isCheckpointOverdue(sizes: LogSizes): boolean {
  return isCheckpointDue({ ...sizes, length: sizes.length / 2 })
}

/**
 * Returns how many bytes commits may add for each byte that a checkpoint writes, if it begins now.
 * Their bytes go to both files, so they get half of the space that is left.
 */
export function shareForCommits({ length, liveBytes }: LogSizes): number {
  const waste = Math.min(Math.max((length - SLACK) / (liveBytes + 1), MAX_GROWTH), MAX_WASTE)
  return (MAX_SPACE - 1 - waste) / 2
}

/** True if the log takes more space than its live data allows. */
export function isWasteful({ length, liveBytes }: LogSizes): boolean {
  return length > MAX_WASTE * liveBytes + SLACK
}

/** A checkpoint that failed is tried again once the log has grown, or it would need much less room. */
export function isRetryDue(now: LogSizes, failed: LogSizes): boolean {
  const hasGrown = now.length >= failed.length + Math.max(failed.length / 8, SLACK)
  return hasGrown || now.liveBytes < failed.liveBytes / 2
}
