import { diagnosed, type Diagnosis } from '../errors.js'

/** The stable codes of a {@link PactWarning}. */
export type PactWarningCode =
  /** The newest file ended in a torn write, which was dropped, or by a reader ignored. */
  | 'PACT_TAIL_TRIMMED'
  /** One copy was damaged, behind or lost, and was repaired from the other. */
  | 'PACT_MIRROR_REPAIRED'
  /** One copy is damaged, and was not repaired. */
  | 'PACT_MIRROR_DAMAGED'
  /** A root slot is damaged. No data is lost, and a writer mends it. */
  | 'PACT_ROOT_DAMAGED'
  /** The seal could not be read. No data is lost. */
  | 'PACT_SEAL_DAMAGED'
  /** The seal could not be written. No data is lost. */
  | 'PACT_SEAL_FAILED'
  /** An automatic checkpoint or compaction failed, and is tried again later. */
  | 'PACT_CHECKPOINT_FAILED'
  /** Expired records could not be deleted, and are tried again later. No read shows them. */
  | 'PACT_SWEEP_FAILED'
  /** A queue's worker could not use the store, and keeps trying. No job is lost. */
  | 'PACT_QUEUE_FAILED'
  /** A sync that no call was waiting for failed, or `close()` found the files changed. Writing has stopped. */
  | 'PACT_SYNC_FAILED'
  /** A write that nobody awaited came after its commit, and was not stored. */
  | 'PACT_LATE_WRITE'
  /** `PactLevel` was pointed at a LevelDB directory, which must be imported. */
  | 'PACT_LEVELDB_FOUND'
  /** `KeyvPact` could not open its store or its collection, and tries again at each call. */
  | 'PACT_OPEN_FAILED'
  /** A transaction that is prepared here cannot learn its decision for now. */
  | 'PACT_IN_DOUBT'
  /** A decision cannot be delivered for now. */
  | 'PACT_UNDELIVERED'
  /** etcd keeps failing a node, or has lost its record of it. */
  | 'PACT_DECISIONS_FAILED'
  /** A connection or a frame from outside was turned away. */
  | 'PACT_PEER_REFUSED'
  /** The file system lacks a kind of sync, so a power loss may undo more than it otherwise could. */
  | 'PACT_WEAK_DURABILITY'
  /** A call was given an option that it does not have. The call went on without it. */
  | 'PACT_OPTION_IGNORED'
  /** A transaction wrote a key that it had read from the store, and not through the transaction. */
  | 'PACT_UNLOCKED_READ'
  /** A collection was given a key or a bound of a type that its keys do not have. */
  | 'PACT_KEY_TYPE'
  /** A record was written with an expiry that looks like seconds or a duration, and so is gone. */
  | 'PACT_EXPIRY_UNIT'
  /** A collection's schema changes its own output, so each update changes a stored field again. */
  | 'PACT_SCHEMA_UNSTABLE'
  /** A `'log'` store is nearing the memory that the process may use. */
  | 'PACT_MEMORY_LOW'
  /** A backup was written inside the store's own directory, and would be lost with it. */
  | 'PACT_BACKUP_INSIDE'
  /** A shared store could not read what its owner has written. Reads fail, and it tries again. */
  | 'PACT_FOLLOW_FAILED'
  /** History could not be written, and is tried again later. Commits go on. */
  | 'PACT_HISTORY_FAILED'
  /** A stretch of commits could not be kept. History goes on from a new base copy. */
  | 'PACT_HISTORY_LOST'
  /** `open` named another history directory than the one that the store remembered. */
  | 'PACT_HISTORY_MOVED'
  /** `restore` was asked for a time after the last commit in a history directory. */
  | 'PACT_HISTORY_ENDS_EARLY'
  /** The key was rotated without the store's mirror, which keeps the old key. */
  | 'PACT_MIRROR_NOT_ROTATED'

/** Something that an operator should know of, though no call failed because of it. */
export interface PactWarning extends Error {
  /** Stable, unlike the message. */
  readonly code: PactWarningCode
}

export type Warn = (
  code: PactWarningCode,
  message: string,
  cause?: unknown,
  diagnosis?: Diagnosis,
) => void

export function makeWarning(
  code: PactWarningCode,
  message: string,
  cause: unknown,
  diagnosis?: Diagnosis,
): PactWarning {
  const warning = new Error(message, cause === undefined ? {} : { cause })
  return diagnosed(Object.assign(warning, { name: 'PactWarning', code }), diagnosis)
}
