import type { RecoveryMethod } from './options.js'

/** What every event on `node:diagnostics_channel` has. No event carries a key or a value. */
export interface StoreEvent {
  /** The store's directory, as an absolute path. */
  readonly store: string
  /** How long the work took, in milliseconds. */
  readonly durationMs: number
}

/** On `'pactdb:transaction'`, when a top-level transaction has ended, after all of its tries. */
export interface TransactionEvent extends StoreEvent {
  /** The `label` option, if it was given. */
  readonly label: string | undefined
  /** `'failed'` covers every rejection and abort, `PACT_OUTCOME_UNKNOWN` included. */
  readonly outcome: 'committed' | 'prepared' | 'failed'
  /** How often its work was started. */
  readonly tries: number
  /** The time that it waited for other transactions, over all tries. */
  readonly lockWaitMs: number
  /** The time that it waited for its commit, or for those that it read, to be saved. */
  readonly diskWaitMs: number
}

/** On `'pactdb:sync'`, when a sync of commits has ended. */
export interface SyncEvent extends StoreEvent {
  /** False if the sync failed. */
  readonly ok: boolean
}

/** On `'pactdb:checkpoint'`, when a checkpoint or a compaction has ended. */
export interface CheckpointEvent extends StoreEvent {
  /** False if it failed or was given up. */
  readonly ok: boolean
}

/** On `'pactdb:recovery'`, when a store has been opened, for writing or for reading. */
export interface RecoveryEvent extends StoreEvent {
  /** The store's recovery method. */
  readonly recovery: RecoveryMethod
  /** How many objects it holds. */
  readonly objects: number
}
