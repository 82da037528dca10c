import { KiB } from '../../base/limits.js'
import type { Entry } from '../entry.js'
import type { Batch } from '../recovery-manager.js'

/** Saving less is not worth a log that no longer shows each transaction. */
const LEAST_SAVING = 64 * KiB

/**
 * A frame counts whole or not at all, so no recovery can need a version that a later commit in it
 * overwrites. If those are large, the batch's local commits are logged as one, without them.
 */
export function entriesToLog({ entries, versions }: Batch): readonly Entry[] {
  let bytes = 0
  for (const entry of entries) {
    if (entry.kind !== 'commit') return entries
    bytes += entry.intentions.bytes
  }
  return bytes - versions.bytes < LEAST_SAVING
    ? entries
    : [{ kind: 'commit', intentions: versions }]
}
