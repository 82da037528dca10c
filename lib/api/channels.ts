import { channel } from 'node:diagnostics_channel'
import type { CheckpointEvent, RecoveryEvent, SyncEvent, TransactionEvent } from './diagnostics.js'

// The channels of `node:diagnostics_channel` that pactdb publishes on. `diagnostics.ts` describes
// their events.

/**
 * A typed channel. Check `hasSubscribers` before building an event, or reading the clock for one.
 */
export interface Channel<Event> {
  readonly hasSubscribers: boolean
  publish(event: Event): void
}

export const transactionChannel: Channel<TransactionEvent> = channel('pactdb:transaction')
export const syncChannel: Channel<SyncEvent> = channel('pactdb:sync')
export const checkpointChannel: Channel<CheckpointEvent> = channel('pactdb:checkpoint')
export const recoveryChannel: Channel<RecoveryEvent> = channel('pactdb:recovery')
