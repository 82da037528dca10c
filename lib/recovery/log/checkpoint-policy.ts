import { MiB } from '../../base/limits.js'

/** A small store is not rewritten for every few commits. */
const SLACK = 4 * MiB
const GROWTH = 1.5

/**
 * A log is rewritten once it has outgrown either the size that it began with, which bounds the time
 * that recovery takes, or the live data, which bounds wasted space. Either way the cost of
 * checkpoints stays in proportion to what was written.
 */
export function isCheckpointDue(length: number, initialLength: number, liveBytes: number): boolean {
  return length > GROWTH * Math.min(initialLength, liveBytes) + SLACK
}

/**
 * A log gets this long only if its checkpoints never finish, as when each run soon exits or dies.
 */
export function isCheckpointOverdue(
  length: number,
  initialLength: number,
  liveBytes: number,
): boolean {
  return isCheckpointDue(length / 2, initialLength, liveBytes)
}

/** How long the log must be before a checkpoint that failed is tried again. */
export function lengthForRetry(length: number): number {
  return length + Math.max(length / 8, SLACK)
}
