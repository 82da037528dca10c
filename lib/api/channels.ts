import { channel } from 'node:diagnostics_channel'
import type { CheckpointEvent, RecoveryEvent, SyncEvent, TransactionEvent } from './diagnostics.js'

/** A publisher builds its event, and reads the clock for it, only while there are subscribers. */
export interface Channel<Event> {
  readonly hasSubscribers: boolean
  publish(event: Event): void
}

export const transactionChannel: Channel<TransactionEvent> = channel('pactdb:transaction')
export const syncChannel: Channel<SyncEvent> = channel('pactdb:sync')
export const checkpointChannel: Channel<CheckpointEvent> = channel('pactdb:checkpoint')
export const recoveryChannel: Channel<RecoveryEvent> = channel('pactdb:recovery')
