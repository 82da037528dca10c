import type { RecoveryMethod } from './options.js'

/** What every event on `node:diagnostics_channel` has. No event carries a key or a value. */
export interface StoreEvent {
  /** The store's directory, as an absolute path. */
  readonly store: string
  /** How long the work took, in milliseconds. */
  readonly durationMs: number
}

/** On `'pactdb:transaction'`, when a top-level transaction has ended, after all of its attempts. */
export interface TransactionEvent extends StoreEvent {
  /** The `label` option, if it was given. */
  readonly label: string | undefined
  /** `'failed'` covers every rejection and abort, `PACT_OUTCOME_UNKNOWN` included. */
  readonly outcome: 'committed' | 'prepared' | 'failed'
  /** The number of attempts: how often the transaction's function was started. */
  readonly tries: number
  /** The time spent waiting for other transactions, over all attempts. */
  readonly lockWaitMs: number
  /** The time spent waiting for its commit, or for commits that it read from, to be saved. */
  readonly diskWaitMs: number
}

/** On `'pactdb:sync'`, when a sync of commits has ended. */
export interface SyncEvent extends StoreEvent {
  /** False if the sync failed. */
  readonly ok: boolean
}

/** On `'pactdb:checkpoint'`, when a checkpoint or a compaction has ended. */
export interface CheckpointEvent extends StoreEvent {
  /** False if the checkpoint failed or was given up. */
  readonly ok: boolean
}

/** On `'pactdb:recovery'`, when a store has been opened, for writing or for reading. */
export interface RecoveryEvent extends StoreEvent {
  /** The store's recovery method. */
  readonly recovery: RecoveryMethod
  /** The number of objects in the store. */
  readonly objects: number
}
