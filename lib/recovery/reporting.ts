import type { Channel } from '../api/channels.js'
import type { CheckpointEvent, SyncEvent } from '../api/diagnostics.js'
import { MiB } from '../base/limits.js'
import type { RecoveryContext } from './recovery-manager.js'

/** Starts to time some work, if anybody listens. The result publishes how the work ended. */
export function startEvent(
  channel: Channel<SyncEvent> | Channel<CheckpointEvent>,
  { clock, directory }: RecoveryContext,
): ((ok: boolean) => void) | undefined {
  if (!channel.hasSubscribers) return undefined
  const start = clock.now()
  return (ok) => channel.publish({ store: directory, durationMs: clock.now() - start, ok })
}

const STEP = 4 * MiB

/** Passes on a count of bytes each time it has risen by a step. Its caller reports the end. */
export function progressInSteps(context: RecoveryContext, task: string, total: number, start = 0) {
  let reported = start
  return (done: number): void => {
    if (done - reported >= STEP && done < total) context.progress(task, (reported = done), total)
  }
}
