import type { Channel } from '../api/channels.js'
import type { CheckpointEvent, SyncEvent } from '../api/diagnostics.js'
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
