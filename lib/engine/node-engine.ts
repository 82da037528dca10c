import type { Clock } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import type { Warn } from '../base/warnings.js'
import type { ConcurrencyControl } from '../concurrency/concurrency-control.js'
import type { HybridClock } from '../concurrency/hybrid-clock.js'
import type { CommitQueue } from '../recovery/commit-queue.js'
import type { Entry, Metadata, PreparedTransaction } from '../recovery/entry.js'
import type { Copy, RecoveryContext, RecoveryManager } from '../recovery/recovery-manager.js'
import { queueOf, type TransactionContext } from '../transaction/context.js'
import type { LocalTransactions } from '../transaction/transaction-manager.js'
import { BackupDestination } from './backup-destination.js'
import { withCopyOf } from './copy.js'

/** A federation node, as its engine sees it. */
export interface AttachedNode {
  /** Closes the node. The engine's own `close` waits for this, so it must not reject. */
  close(): Promise<void>
}

/** The files of a store that is open for writing. */
interface WritableFiles {
  readonly context: RecoveryContext
  readonly mirror: string | undefined
  readonly recovery: RecoveryManager
}

/**
 * All that a federation node may use of its store: local transactions, durable metadata, control
 * over when commits are synced, and copies for a backup. `Engine.attachNode` makes it.
 */
export class NodeEngine {
  readonly clock: Clock
  /** Passes a warning to the user's `onWarning`. Never throws. */
  readonly warn: Warn
  /** The source of transactions' priorities and timestamps, which nodes keep roughly in step. */
  readonly hybridClock: HybridClock
  /** What nodes need to know of each other's concurrency control, and its waits-for graph. */
  readonly control: Pick<ConcurrencyControl, 'name' | 'waitsFor' | 'holdsReadsUntilDecision'>
  /** Starts, prepares and decides local transactions. */
  readonly transactions: LocalTransactions
  /** Frees the engine for another node. Nothing here may be used afterwards. */
  readonly detach: () => void
  readonly #files: WritableFiles
  readonly #queue: CommitQueue

  constructor(
    files: WritableFiles,
    shared: TransactionContext,
    transactions: LocalTransactions,
    detach: () => void,
  ) {
    this.clock = shared.clock
    this.warn = shared.warn
    this.hybridClock = shared.hybridClock
    this.control = shared.control
    this.transactions = transactions
    this.detach = detach
    this.#files = files
    this.#queue = queueOf(shared)
  }

  /** The store's random id. A backup or a salvaged store has an id of its own. */
  get storeId(): Buffer {
    return this.#files.recovery.storeId
  }

  /** The transactions whose prepare record has been saved, and whose decision has not, by id. */
  get inDoubt(): ReadonlyMap<string, PreparedTransaction> {
    return this.#files.recovery.inDoubt
  }

  /** The metadata records that have been saved, which leaves out any still in the commit queue. */
  get metadata(): Metadata {
    return this.#files.recovery.metadata
  }

  /**
   * Saves a metadata record, and resolves once it is synced, under either durability. With no
   * `text` it erases the record. An erasure is not synced, so a crash may bring the record back.
   */
  saveMetadata(id: string, text: string | undefined): Promise<void> {
    return this.#queue.submit({ kind: 'metadata', id, text })
  }

  /** Saves and syncs a transaction's entry and a metadata record: both of them, or neither. */
  saveWithMetadata(entry: Entry, id: string, text: string): Promise<void> {
    return this.#queue.submit(entry, { kind: 'metadata', id, text })
  }

  /**
   * Starts to save the queued entries without waiting a turn of the event loop for others to join
   * them. The caller must let the loop turn between such calls, as sending a message does.
   */
  flushNow(): void {
    this.#queue.flushNow()
  }

  /** Resolves once every entry queued so far has been saved or has failed. Never rejects. */
  drain(): Promise<void> {
    return this.#queue.drain().catch(ignore)
  }

  /** Syncs every entry that has been saved. Under `'relaxed'`, saving alone does not sync. */
  sync(): Promise<void> {
    return this.#files.recovery.flush()
  }

  /** Throws `PACT_IO` if an earlier commit's outcome is unknown, since reads may then be stale. */
  checkCertain(): void {
    this.#queue.checkCertain()
  }

  /** Makes the visible commits durable, before other nodes rely on what was read from them. */
  syncReads(): Promise<void> {
    return this.#queue.syncReads()
  }

  /** Takes a snapshot of the whole store and calls `write` with it, both in this tick. */
  withSnapshotCopy(write: (copy: Copy) => Promise<void>): Promise<void> {
    return withCopyOf(this.#files.context, this.#files.recovery, write)
  }

  /** Checks that a copy of this store may be written to `location`, and changes nothing. */
  backupDestination(location: string): Promise<BackupDestination> {
    const { context, mirror, recovery } = this.#files
    return BackupDestination.check({ context, mirror, method: recovery.method }, location)
  }
}
