import type { Channel } from '../api/channels.js'
import type { CheckpointEvent, SyncEvent } from '../api/diagnostics.js'
import { MiB } from '../base/limits.js'
import type { RecoveryContext } from './recovery-manager.js'

/**
 * Starts to time some work, if the channel has a subscriber. Call the result when the work ends.
 */
export function startEvent(
  channel: Channel<SyncEvent> | Channel<CheckpointEvent>,
  { clock, directory }: RecoveryContext,
): ((ok: boolean) => void) | undefined {
  if (!channel.hasSubscribers) return undefined
  const start = clock.now()
  return (ok) => channel.publish({ store: directory, durationMs: clock.now() - start, ok })
}

const PROGRESS_STEP = 4 * MiB

/**
 * Returns a function that takes a count of bytes, and reports it as progress each time that it has
 * risen by a step. The caller must report the end itself.
 */
export function progressInSteps(context: RecoveryContext, task: string, total: number, start = 0) {
  let reported = start
  return (done: number): void => {
    if (done - reported >= PROGRESS_STEP && done < total)
      context.progress(task, (reported = done), total)
  }
}
