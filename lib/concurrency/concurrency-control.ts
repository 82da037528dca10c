import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { PactError } from '../errors.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { ReadSet } from '../recovery/entry.js'

// Concurrency control keeps transactions serializable. This file is the interface between a
// transaction and the scheme that the store was opened with: locking, optimistic validation or
// timestamp ordering.
//
// Each attempt of a transaction or subtransaction gets an `Isolation`. The attempt asks it before
// every read, write and scan, and releases it when the attempt ends. The scheme may make the
// attempt wait, and may abort any attempt through its `LockOwner`.

/** One store's scheme of concurrency control. */
export interface ConcurrencyControl {
  /**
   * The options that chose the scheme, as a user writes them. Nodes work together only if their
   * names agree.
   */
  readonly name: string
  /**
   * True if a voter that has only read must prepare too, whenever another voter may have written.
   */
  readonly holdsReadsUntilDecision: boolean
  /** True if the scheme checks for conflicts at the end, and false if it locks as it goes. */
  readonly needsValidation: boolean
  /** The number of deadlocks that have been broken so far. */
  readonly deadlocks: number
  readonly waitsFor: WaitsForGraph
  /** Begins one attempt of a top-level transaction. */
  begin(owner: LockOwner, retryState: RetryState): Isolation
  /** Takes again the locks of a prepared transaction that recovery found in doubt. */
  restore(owner: LockOwner, reads: ReadSet, writes: Iterable<Key>): Isolation
}

/** What an attempt of a top-level transaction knows as it begins. */
export interface RetryState {
  /** The number of earlier attempts of the same transaction, all of which were aborted. */
  readonly failedAttempts: number
  /** The hints that the previous attempt left. */
  readonly hints?: RetryHints | undefined
  /** The timestamp to use: the one from another store, or a lone write's from its last attempt. */
  readonly timestamp?: number | undefined
  /** True if the transaction may span several stores. */
  readonly isDistributed?: boolean
  /**
   * True for a `db.put` or `db.delete`. Such a transaction holds nothing while it waits, so it may
   * wait for anyone without a deadlock, and calls that are not awaited keep their order.
   */
  readonly isLoneWrite?: boolean
  /**
   * True if the transaction runs in another process, where its subtransactions take turns. They
   * must not block each other here too, or a deadlock could span both lock tables unseen.
   */
  readonly isHosted?: boolean
}

/** What an aborted attempt tells the next one, so that the same deadlock does not happen again. */
export interface RetryHints {
  /**
   * The keys that earlier attempts wrote. The next attempt write-locks each as soon as it reads it.
   */
  readonly likelyWrites: Set<Key>
  /**
   * A key that no object has, which the next attempt write-locks before it scans. It is set when an
   * attempt wrote into a range that it had scanned, so that transactions which do that take turns.
   */
  readonly scanLockKey: Key | undefined
}

/** Who waits for whom on one store. A federation follows these edges from node to node. */
export interface WaitsForGraph {
  /** Each listener is called soon after an edge may have been added. */
  readonly listeners: Set<() => void>
  /** The edges that start at one transaction or at any of its descendants. */
  edgesWithin(isolation: Isolation): WaitEdge[]
  /**
   * A subset of the edges, with at least one to every transaction for which an older one waits. The
   * whole graph can have an edge for each pair of waiter and holder, which is too many to list.
   */
  leadingEdges(): WaitEdge[]
  readonly search: DeadlockSearchMode
}

/**
 * When to search for deadlocks between top-level transactions. A policy that prevents them within
 * one store still needs a last resort, because a cycle can pass through another store.
 */
export type DeadlockSearchMode = 'at once' | 'as a last resort' | 'never'

/** One wait in the waits-for graph. It is valid until a lock is next taken or released. */
export interface WaitEdge {
  /** Identifies the wait: it is the same object for as long as the request waits. */
  readonly wait: object
  readonly waiter: LockOwner
  /** The transaction that must end first: the holder of a lock, or an ancestor. */
  readonly awaited: LockOwner
  /** Breaks a deadlock here, by aborting the smallest part of `awaited` that frees the lock. */
  breakUp(): void
}

/** A transaction or subtransaction, as a scheme sees it. */
export interface LockOwner {
  /**
   * A lower number is an older transaction. All attempts of one transaction have the same priority.
   */
  readonly priority: number
  /**
   * The name of the node that began the transaction, which breaks ties between equal priorities.
   */
  readonly origin: string
  /** True once the transaction is prepared. No scheme may abort it after that. */
  readonly isPrepared: boolean
  /** The id that `db.transactions()` shows. */
  readonly publicId: string
  /** The node that decides the transaction, if a federation has prepared it. */
  readonly coordinator?: string | undefined
  /** Names the transaction in an error message. */
  describe(): string
  /** What will end the transaction, so that a timeout can say what the holder is doing. */
  readonly driver?: TransactionDriver
  /** True once the transaction's function has returned, or its caller has asked it to commit. */
  readonly isEnding?: boolean
  /**
   * Aborts the transaction and its descendants, and releases their locks before it returns. By
   * default, the transaction is run again only if the reason is a `PACT_CONFLICT`.
   */
  abort(reason: PactError, mayRetry?: boolean): void
}

/**
 * A transaction is ended by the return of its function, by its caller's `commit()`, or by a
 * message.
 */
export type TransactionDriver = 'function' | 'caller' | 'another node'

/** A key that is the same for all attempts of one top-level transaction, at every node. */
export function retryKeyOf({ priority, origin }: Pick<LockOwner, 'priority' | 'origin'>): string {
  return `${priority} ${origin}`
}

/** An `'update'` is a read that takes the write lock, because a write will follow. */
export type Access = 'read' | 'write' | 'update'

/**
 * A `'vote'` is validated more strictly, because other voters may release their reads before the
 * decision.
 */
export type ValidationPurpose = 'commit' | 'vote'

/**
 * The answer to a request for access. `undefined` means that the access may happen in this tick. A
 * promise resolves when it is worth asking again, or when the transaction has been aborted. It
 * never rejects.
 */
export type Wait = Promise<void> | undefined

/** A key that a transaction waits for, and the top-level transaction that holds it. */
export interface LockWait {
  readonly key: Key
  readonly holder: Pick<LockOwner, 'publicId' | 'describe'> & { readonly isPrepared?: boolean }
}

/** The scheme's state for one attempt. The attempt asks for one access at a time. */
export interface Isolation {
  readonly hints: RetryHints | undefined
  /** The attempt's timestamp, under timestamp ordering. It must be the same in every store. */
  readonly timestamp: number | undefined
  /** True if the attempt's reads here may disagree with what it has read in another store. */
  readonly mayHaveInconsistentReads: boolean
  /** How long a top-level attempt, or any of its subtransactions, has waited for locks. */
  readonly lockWaitMs: number
  /** One of the waits of this attempt or its subtransactions, if there are any. */
  waitingFor(): LockWait | undefined
  /** True if this attempt or an ancestor has read or written the key, or scanned over it. */
  hasUsed(key: Key): boolean
  /** Called once before the function of a top-level transaction is run again. */
  beforeRetry(): Wait
  access(key: Key, access: Access): Wait
  /**
   * Present where each request costs a round trip: asks for many keys in one. The caller awaits the
   * result once, and must still call `access` for each key.
   */
  askAhead?(keys: readonly Key[], access: Access): Wait
  /** Asks to read a range. The keys that are absent from the range are protected too. */
  scan(range: KeyRange): Wait
  beginChild(owner: LockOwner): Isolation
  /**
   * Before a subtransaction is released, its parent inherits all of its locks, or its read locks.
   */
  passToParent(locks: 'all' | 'reads'): void
  /**
   * Called before a top-level commit or prepare, to turn soft locks into hard ones. Locking has no
   * soft locks, and so leaves this out.
   */
  validate?(purpose: ValidationPurpose): Wait
  /** Called in the tick in which a top-level transaction's writes become visible to others. */
  publish?(writes: IntentionsList): void
  /**
   * Drops the locks, once the attempt has aborted or its writes are where others will find them.
   */
  release(): void
  /** The read set, which a prepare record must hold. */
  reads(): ReadSet
  /** True if the read set is not empty. */
  hasReads(): boolean
}
