import type { Clock } from '../base/clock.js'
import { IndexedSet, type Indexed } from '../base/indexed-set.js'
import type { Warn } from '../base/warnings.js'
import type { ValueCodec } from '../codec/value-codec.js'
import type {
  ConcurrencyControl,
  Isolation,
  LockOwner,
} from '../concurrency/concurrency-control.js'
import type { HybridClock } from '../concurrency/hybrid-clock.js'
import type { CommitQueue } from '../recovery/commit-queue.js'
import type { DurableState } from '../recovery/recovery-manager.js'
import { readLostCommit, readOnly } from './failures.js'
import { IgnoredOptions } from './ignored-options.js'
import { Pacer } from './pacer.js'
import type { TentativeVersions } from './tentative-versions.js'
import { UnlockedReads } from './unlocked-reads.js'

/** What the store's lists and statistics need of a transaction. */
export interface ActiveTransaction extends LockOwner, Indexed {
  readonly label: string | undefined
  readonly failedAttempts: number
  readonly isolation: Isolation
  readonly startedAt: number
  readonly isEnding: boolean
  readonly versions: TentativeVersions
  /** Unlike `abort`, this leads to no retry. */
  fail(reason: unknown): void
}

/** What all the transactions of one store share. */
export interface TransactionContext {
  /** The store's directory, which names the store in diagnostic events. */
  readonly directory: string
  readonly clock: Clock
  readonly pacer: Pacer
  readonly warn: Warn
  readonly codec: ValueCodec
  readonly control: ConcurrencyControl
  /** The commits that have been saved. */
  readonly durable: Pick<DurableState, 'objects' | 'inDoubt'>
  /** The commits on their way to the disk. Only the process that writes the files has a queue. */
  readonly queue: CommitQueue | undefined
  readonly isReadOnly: boolean
  /**
   * The start of each local transaction's id. It is random for each opening of the store, so that
   * ids never repeat.
   */
  readonly idPrefix: string
  /** Top-level transactions that have begun, and have not committed, prepared or aborted. */
  readonly active: IndexedSet<ActiveTransaction>
  /** The source of priorities and timestamps. */
  readonly hybridClock: HybridClock
  /** Totals since the store was opened. `begun` and `retries` count subtransactions too. */
  readonly counts: { begun: number; commits: number; aborts: number; retries: number }
  readonly unlockedReads: UnlockedReads
  readonly ignoredOptions: IgnoredOptions
}

/** What differs between one store's context and another's. */
export type ContextParts = Omit<
  TransactionContext,
  'pacer' | 'active' | 'counts' | 'unlockedReads' | 'ignoredOptions'
>

/** Makes the context of a store that has had no transaction. */
export function newContext<Parts extends ContextParts>(parts: Parts): Parts & TransactionContext {
  const counts = { begun: 0, commits: 0, aborts: 0, retries: 0 }
  return {
    ...parts,
    pacer: new Pacer(parts.clock),
    active: new IndexedSet<ActiveTransaction>(),
    counts,
    unlockedReads: new UnlockedReads(parts.warn, counts),
    ignoredOptions: new IgnoredOptions(parts.warn),
  }
}

/** Returns the commit queue, or throws `PACT_READ_ONLY`. */
export function queueOf({ queue }: TransactionContext): CommitQueue {
  if (queue === undefined) throw readOnly()
  return queue
}

/**
 * Aborts each transaction that read from a queued commit which then failed. Such a transaction has
 * seen versions that never became real, and must not go on to see the true state beside them.
 */
export function abortReadersOfLostCommits({ active }: TransactionContext): void {
  for (const tx of active)
    if (tx.versions.dependency?.state === 'failed') tx.abort(readLostCommit())
}
