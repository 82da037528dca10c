import type { RunningCall } from '../base/running-calls.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { TypeTable } from '../codec/user-types.js'
import type { ValueCodec } from '../codec/value-codec.js'
import type { Version } from '../codec/version.js'
import type {
  Isolation,
  LockOwner,
  RetryState,
  ValidationPurpose,
  Wait,
  WaitEdge,
  WaitsForGraph,
} from '../concurrency/concurrency-control.js'
import type { PactError } from '../errors.js'
import type { Entry } from '../recovery/entry.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { ActiveTransaction } from './context.js'
import type { Failure } from './forwarding.js'
import type { SharedVersions } from './tentative-versions.js'

// The interfaces through which code above the engine builds on a transaction of one store.
//
// A distributed transaction holds a `LocalTransaction` and calls down into it. The engine calls
// back up in two ways. The local transaction reports its own changes of state to its
// `TransactionHooks`, because concurrency control can abort it at any moment. The retry loop drives
// an `Attempt`, which may wrap the local transaction's end and commit in steps of its own.

/** A transaction leaves `'active'` once, and its state never changes again. */
export type TransactionState = 'active' | 'committed' | 'prepared' | 'aborted'

/**
 * Why a transaction stops taking operations. `'handed over'` is for a store that is a federation's
 * participant: the work has returned, but the coordinator will prepare or commit the branch later.
 */
export type EndCause = 'work returned' | 'caller asked' | 'handed over'

/** What an attempt inherits from the previous attempt, or from its coordinator. */
export interface AttemptStart extends RetryState {
  /** When the first attempt began, by the store's clock. */
  readonly startedAt?: number | undefined
  /** Present if another process owns the store, and so has the last word on this attempt. */
  readonly forwarded?: ForwardedEnding
  /** Present at the owner, for an attempt whose work runs in another process. */
  readonly hostedFor?: HostedOrigin | undefined
}

/** Where a hosted attempt comes from. */
export interface HostedOrigin {
  readonly client: { readonly id: string; readonly process: number | undefined }
  readonly serial: number
}

/** The top-level transaction of a forwarded attempt. */
export interface ForwardedRoot extends ActiveTransaction {
  readonly rootSerial: number
}

/** Stands in for concurrency control and the commit queue, for one forwarded top-level attempt. */
export interface ForwardedEnding {
  /** The committed versions that the attempt reads. */
  readonly view: SharedVersions
  /** Set once the owner has aborted the attempt, or one of the promises below has rejected. */
  readonly verdict: Failure['verdict'] | undefined
  begin(tx: ForwardedRoot): Isolation
  /** Sends the commit. The owner may still refuse it, even if it writes nothing. */
  commit(intentions: IntentionsList): Promise<void> | undefined
  prepare(id: string, intentions: IntentionsList): Promise<void> | undefined
  /** After an abort: resolves if what the attempt has read is valid and saved. */
  confirmReads(): Promise<void> | undefined
  /** Stops a commit that is waiting for a lock at the owner. It then rejects with `reason`. */
  cancel(reason: unknown): void
}

/** Saves a commit's entry in place of the commit queue, and resolves once it is durable. */
export type SaveCommit = (entry: Entry) => Promise<void>

/** One attempt of a transaction or subtransaction in one store. `Transaction` implements it. */
export interface LocalTransaction extends LockOwner {
  /** Unique to this attempt, across restarts too. */
  readonly id: string
  readonly parent: LocalTransaction | undefined
  /** The number of ancestors. */
  readonly depth: number
  /** The user's `label`. A subtransaction has its parent's, followed by any of its own. */
  readonly label: string | undefined
  readonly hooks: TransactionHooks | undefined
  /** True if `other` is this transaction or one of its descendants. */
  encloses(other: LocalTransaction | undefined): boolean

  // State

  readonly state: TransactionState
  /** True once `end` has been called or the work has thrown. The handle then refuses operations. */
  readonly isEnding: boolean
  /** Why the transaction aborted, if it has. */
  readonly reason: unknown
  /** True if the transaction was aborted to settle a conflict, so that a retry may succeed. */
  readonly isConflict: boolean
  /** Fires when the transaction is aborted. */
  readonly signal: AbortSignal
  /** How many attempts of the same work were aborted before this one. */
  readonly failedAttempts: number
  /** What the next attempt of the same work starts with. */
  readonly nextAttemptStart: AttemptStart
  /** Throws `reason` if the transaction has aborted. */
  checkActive(): void
  /** Throws unless a user may start an operation of this kind now. */
  checkUsable(purpose: 'read' | 'write'): void

  // Operations

  readonly objects: LocalObjects
  /** Resolves once the operations under way have ended, here or elsewhere. Never rejects. */
  readonly backlog: Promise<void> | undefined
  /** True if the transaction has written here, or may have written elsewhere. */
  readonly hasWrites: boolean
  /** True if the transaction holds any read in this store. */
  readonly hasReads: boolean
  /** True while a subtransaction, an async `update` or another subtask is running. */
  readonly hasRunningSubtasks: boolean
  /** Makes a commit fail as a missing `await`, until the returned function is called. */
  beginSubtask(): () => void

  // Concurrency control

  /** The timestamp, if the scheme gives one. A transaction needs the same in every store. */
  readonly timestamp: number | undefined
  /** True if the scheme checks for conflicts at the end, and false if it locks as it goes. */
  readonly needsValidation: boolean
  /** True if the reads may not be of one state. An error from the work then calls for a retry. */
  readonly mayHaveInconsistentReads: boolean
  /** The waits-for graph of the transaction's store. */
  readonly waitsFor: WaitsForGraph
  /** The edges of that graph that start at this transaction or at a descendant. */
  waitEdges(): WaitEdge[]

  // Ending

  /** Stops new operations. Await the result, if there is one, before a commit or a prepare. */
  end(cause: EndCause): Promise<void> | undefined
  /** Call after `end`. It may abort the transaction. If it returns a wait, await and ask again. */
  validate(purpose: ValidationPurpose): Wait
  /** True if this transaction must write a prepare record, and so cannot vote "read-only". */
  mustPrepare(mayOthersWrite: boolean): boolean
  /**
   * Commits in this tick, or throws if the transaction has aborted. The result resolves once the
   * commit is durable, and with it all that the transaction has read.
   */
  commit(save?: SaveCommit): Promise<void> | undefined
  /** Settles with the last queued commit that the transaction read from, unless that is saved. */
  unsavedReads(): Promise<void> | undefined
  /** Aborts the transaction and its descendants. Does nothing unless it is active. */
  fail(reason: unknown): void
  /** Like `fail`, but as the loser of a conflict: its parent keeps no locks, and it is retried. */
  giveWay(reason: PactError): void
}

/** Ties a local transaction to the distributed transaction that holds it. No method may throw. */
export interface TransactionHooks {
  /** The id of the distributed transaction, which the local one uses as its own. */
  readonly id: string
  /** The name of the node that decides the outcome. */
  readonly coordinator: string
  /** The depth that counts against the limit on nesting. */
  readonly nesting: number
  /** True if the transaction may have written outside this store. */
  readonly hasExternalWrites: boolean
  /** True if what it read outside this store may no longer agree with its other reads. */
  readonly hasStaleExternalReads: boolean
  /** Resolves once no operation is under way outside this store. Never rejects. */
  readonly externalBacklog: Promise<void> | undefined
  /** Called as an abort begins, while the state is still active. The hook may itself abort. */
  beforeAbort(reason: unknown): void
  /** Exactly one of these three is called, in the tick in which the state changes. */
  afterAbort(reason: unknown): void
  afterCommit(): void
  afterPrepare(): void
  /** Follows `afterAbort` if the abort came through `LockOwner.abort`, as a deadlock's does. */
  afterPreemption?(): void
}

/** One run of a transaction's function, as the retry loop drives it. The function is given a `Tx`. */
export interface Attempt<Tx> extends Pick<LocalTransaction, 'end' | 'unsavedReads'> {
  readonly local: LocalTransaction
  /** After an abort: resolves once the work outside this store is undone too. Never rejects. */
  readonly externalRollback?: Promise<void> | undefined
  /** Calls the transaction's function, in this tick. */
  callWork<T>(work: (tx: Tx) => T): T
  /** Like `LocalTransaction.commit`. It follows every `end`, even if the attempt has aborted. */
  commit(): Promise<void> | undefined
}

/** Makes the attempts for one retry loop, and may follow that loop from its start to its end. */
export interface AttemptSource<Tx> {
  /** Every attempt gets the same priority. `start` is `undefined` for the first. */
  newAttempt(priority: number, start: AttemptStart | undefined): Attempt<Tx>
  /** Called before each attempt of a top-level transaction, which waits for the result. */
  admit?(): Wait
  /** Called once, before the first attempt. */
  onStart?(call: RunningCall): void
  /** Called once, just before the caller's promise settles. */
  onSettle?(call: RunningCall): void
}

/**
 * One transaction's operations on the objects of one store, which may be another node's. They take
 * effect in the order of their calls, awaited or not. `Stored` is a value in its encoded form.
 */
export interface ObjectAccess<Stored> {
  /** Copies a value. Throws if the value cannot be stored. */
  encode(key: Key, value: unknown): Stored
  /** Returns a fresh copy of the value, or `undefined` for an absent object. */
  readonly decode: (stored: Stored | undefined) => unknown
  /** Reads an object, and calls `use` in the tick in which the object arrives. */
  read<T>(key: Key, forUpdate: boolean, use: (stored: Stored | undefined) => T): Promise<T>
  has(key: Key): Promise<boolean>
  /** If a write or a delete rejects, the transaction has been aborted. */
  write(key: Key, stored: Stored): Promise<void>
  delete(key: Key): Promise<void>
  scan(range: KeyRange, reverse: boolean): RangeCursor<Stored>
  readonly bulk: BulkAccess<Stored>

  // The three steps from which `update.ts` builds an update.

  /** Reads for update. No other operation of the transaction runs until `use` has returned. */
  readForUpdate<T>(key: Key, use: (stored: Stored | undefined) => T): Promise<T>
  /** For `use` to call: writes the key ahead of any operations that are waiting. */
  writeBack(key: Key, stored: Stored): Promise<void> | undefined
  /** Returns a test of whether the transaction has overwritten the key since it read `stored`. */
  watch(key: Key, stored: Stored | undefined): (current: Stored | undefined) => boolean
}

/** The operations of an `ObjectAccess` on many keys. Each keeps its place in the same order. */
export interface BulkAccess<Stored> {
  /** The number of bytes that an encoded value adds to the transaction. */
  readonly sizeOf: (stored: Stored) => number
  /** Counts the objects of a range, and protects all of it as a scan does. */
  count(range: KeyRange): Promise<number>
  /** Like `scan`, but only the key of each entry may be used. */
  scanKeys(range: KeyRange, reverse: boolean): RangeCursor<unknown>
  /** Resolves with what `use` makes of each object, in the order of the keys. */
  readAll<T>(
    keys: readonly Key[],
    forUpdate: boolean,
    use: (stored: Stored | undefined) => T,
  ): Promise<T[]>
  /** If this or `deleteRange` rejects, the transaction has been aborted. */
  writeAll(entries: Entries<Stored>): Promise<void>
  /** Resolves with the number of objects that it has deleted. */
  deleteRange(range: KeyRange): Promise<number>
}

/** Encoded keys, and at the same indexes their encoded values. */
export interface Entries<Stored> {
  readonly keys: readonly Key[]
  readonly values: readonly Stored[]
}

/** One pass through a range of keys. */
export interface RangeCursor<Stored> {
  /** The next entry, or `undefined` at the end. The caller will take at most `wanted` more. */
  next(wanted: number): Promise<readonly [Key, Stored] | undefined>
  close?(): void
}

/** A pass through a range of this store. */
export interface LocalCursor extends RangeCursor<Version> {
  /** Which of the transaction's scans this is. It is set by the first `next`. */
  readonly number: number | undefined
}

/** A transaction's operations on its own store. */
export interface LocalObjects extends ObjectAccess<Version> {
  /** The codec behind `encode` and `decode`. */
  readonly codec: ValueCodec
  /** Gives a new transaction, and so its descendants, the types of the open that began it. */
  useTypes(types: TypeTable): void
  /** Given the `number` of an earlier cursor, the new cursor continues that scan. */
  scan(range: KeyRange, reverse: boolean, number?: number): LocalCursor
  /** Takes the write lock on a key, and calls `act` in the tick in which the lock is granted. */
  withLock<T>(key: Key, act: () => T): Promise<T>
}
