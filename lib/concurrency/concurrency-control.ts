import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { PactError } from '../errors.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { ReadSet } from '../recovery/entry.js'

/** Keeps transactions serializable, by making them wait or by aborting them. */
export interface ConcurrencyControl {
  /** The options that chose it, as a user writes them. Nodes work together only if theirs agree. */
  readonly name: string
  /** If so, a voter that has only read must prepare too, in case another has written. */
  readonly holdsReadsUntilDecision: boolean
  /** Deadlocks found so far. */
  readonly deadlocks: number
  readonly waitsFor: WaitsForGraph
  begin(contender: LockOwner, standing: RetryState): Isolation
  /** Protects a transaction that recovery found in doubt, as it was before the restart. */
  restore(contender: LockOwner, reads: ReadSet, writes: Iterable<Key>): Isolation
}

/** What a try of a top-level transaction starts with. */
export interface RetryState {
  /** How many tries of the same work have been aborted. */
  readonly failedAttempts: number
  /** Those of the last try. */
  readonly hints?: RetryHints | undefined
  /** If another store has given it one. */
  readonly timestamp?: number | undefined
  /** Whether it is known to be one that may span stores. */
  readonly isDistributed?: boolean
  /**
   * It is one write, and reads nothing. So it can wait for anyone and need never lose, and writes
   * that are not awaited keep the order of their calls.
   */
  readonly isLoneWrite?: boolean
}

/** What a top-level transaction's conflicts have taught, for its next try. */
export interface RetryHints {
  /** Keys that aborted tries wrote. Reading them takes the write lock at once. */
  readonly likelyWrites: Set<Key>
  /** A lock to take before scanning, since an aborted try wrote into its own scan. */
  readonly scanTurn: Key | undefined
}

/** Who waits for whom on one store. A federation follows these edges from node to node. */
export interface WaitsForGraph {
  /** Called soon after an edge may have been added. */
  readonly listeners: Set<() => void>
  /** Those of one transaction and its descendants. */
  edgesWithin(isolation: Isolation): WaitEdge[]
  /** One at least to each that an older one waits for. All would be waiters times holders. */
  foremostEdges(): WaitEdge[]
  readonly search: DeadlockSearchMode
}

/**
 * When deadlocks between families are to be sought. Those that a policy prevents in one store can
 * still pass through another.
 */
export type DeadlockSearchMode = 'at once' | 'as a last resort' | 'never'

/** Valid until the next change. */
export interface WaitEdge {
  /** The same object for as long as one request waits. */
  readonly wait: object
  readonly waiter: LockOwner
  /** The transaction that must end first: the holder of a lock, or an ancestor. */
  readonly awaited: LockOwner
  /** Aborts as little of `awaited` as frees the lock, as the victim of a deadlock. */
  breakUp(): void
}

/** A transaction or subtransaction, as a scheme sees it. */
export interface LockOwner {
  /** The lower, the older. Every try of the same work has the same. */
  readonly priority: number
  /** Settles a tie between the priorities of different nodes. */
  readonly origin: string
  /** If so, only the decision can end it. */
  readonly isPrepared: boolean
  /** The id that users know it by. */
  readonly publicId: string
  /** Of one that a federation has prepared: the node that decides. */
  readonly coordinator?: string | undefined
  /** For messages. */
  describe(): string
  /** What ends it: the return of its function, its caller's `commit()`, or a message. */
  readonly driver?: TransactionDriver
  /** True once its function has returned, or its caller has asked it to commit. */
  readonly isEnding?: boolean
  /** Ends it and its descendants before returning. By default only `PACT_CONFLICT` is retried. */
  abort(reason: PactError, mayRetry?: boolean): void
}

export type TransactionDriver = 'function' | 'caller' | 'another node'

/** The same for each try of one top-level transaction, at every node. */
export function retryKeyOf({ priority, origin }: Pick<LockOwner, 'priority' | 'origin'>): string {
  return `${priority} ${origin}`
}

/** `'update'` is a read by one that means to write. */
export type Access = 'read' | 'write' | 'update'

/** A `'vote'` is one in a transaction whose other voters may leave before the decision. */
export type ValidationPurpose = 'commit' | 'vote'

/**
 * Nothing, if the access may happen now, in this very tick. Otherwise a promise that resolves when
 * it is worth asking again, or when the transaction has been aborted. It never rejects.
 */
export type Wait = Promise<void> | undefined

export interface LockWait {
  readonly key: Key
  readonly holder: LockOwner
}

/** One transaction's share of a scheme. It asks for one access at a time. */
export interface Isolation {
  readonly hints: RetryHints | undefined
  /** If the scheme has given it one. It must have the same in every store. */
  readonly timestamp: number | undefined
  /** Whether what it has read here may not agree with what it has read elsewhere. */
  readonly mayHaveInconsistentReads: boolean
  /** For a top-level try: how long it, or any of its subtransactions, has waited for others. */
  readonly lockWaitMs: number
  /** One key that it or a subtransaction waits for, with the top-level transaction that holds it. */
  waitingFor(): LockWait | undefined
  /** True if it or an ancestor has read or written the key, or scanned over it. */
  hasUsed(key: Key): boolean
  /** For a top-level try that is not the first. It is asked once, before the work starts. */
  beforeRetry(): Wait
  access(key: Key, access: Access): Wait
  /** Reads a range, with all the keys that are absent from it. */
  scan(range: KeyRange): Wait
  beginChild(contender: LockOwner): Isolation
  /**
   * Before its release, a subtransaction leaves its parent all its claims, or those of its reads.
   */
  passToParent(claims: 'all' | 'reads'): void
  /** Before a top-level commit or prepare. It makes its claims locks, so locking has no need. */
  validate?(purpose: ValidationPurpose): Wait
  /** In the very tick in which a top-level transaction's writes are shown to others. */
  publish?(writes: IntentionsList): void
  /** The transaction has aborted, or its versions are where others will find them. */
  release(): void
  reads(): ReadSet
  /** Whether `reads` would give anything. */
  hasReads(): boolean
}
