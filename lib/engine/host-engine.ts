import { ignore } from '../base/promises.js'
import type { Shape } from '../codec/shapes.js'
import type { PactError } from '../errors.js'
import type { CommitQueue } from '../recovery/commit-queue.js'
import type { Outcome } from '../recovery/entry.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import type { Batch, RecoveryManager } from '../recovery/recovery-manager.js'
import { queueOf, type TransactionContext } from '../transaction/context.js'
import { newBatchHeader } from '../transaction/forwarded-transactions.js'
import type { AttemptHeader } from '../transaction/forwarding.js'
import {
  BatchLine,
  HostedTransaction,
  type HostedClient,
  type HostedRequest,
  type HostingScope,
} from '../transaction/hosted-transaction.js'
import type { SaveCommit } from '../transaction/local-transaction.js'
import type { PreparedTransactions } from '../transaction/prepared-transactions.js'
import { RecentWrites } from '../transaction/recent-writes.js'
import type { BatchTarget } from './batch-writer.js'
import { CommitTokens, type Token } from './commit-tokens.js'

/** All that a host may use of its store, to run the transactions of other processes. */
export class HostEngine {
  readonly tokens: CommitTokens
  /** True if the store's scheme validates at the end, which may have to wait. */
  readonly needsValidation: boolean
  /** Called in the tick in which a batch becomes visible. It must not throw. */
  onMoved: () => void = ignore
  readonly #context: TransactionContext
  readonly #recovery: RecoveryManager
  readonly #queue: CommitQueue
  readonly #scope: HostingScope
  /** The owner's own batches. */
  readonly #batches = new BatchLine()
  /** The request of the batch whose turn it is. */
  #currentBatch: HostedRequest | undefined
  #refusalOfBatches: PactError | undefined
  #savedShapeCount = 0

  constructor(
    context: TransactionContext,
    recovery: RecoveryManager,
    prepared: PreparedTransactions,
  ) {
    this.needsValidation = context.control.needsValidation
    this.#context = context
    this.#recovery = recovery
    this.#queue = queueOf(context)
    this.tokens = new CommitTokens(recovery, this.#queue, context.codec)
    this.#scope = {
      context,
      prepared,
      recentWrites: new RecentWrites(this.#queue, recovery),
      position: () => this.position,
      hasUnsavedShapes: () => this.#hasUnsavedShapes(),
    }
  }

  /** The number of the last visible commit. */
  get position(): number {
    return this.#recovery.timeline.position.number
  }

  /** The latest priority that the owner has given or seen. A client's next ones must be younger. */
  get time(): number {
    return this.#context.hybridClock.last
  }

  /** False if a commit may be on disk without being visible, and its token with it. */
  get isCertain(): boolean {
    return this.#queue.isCertain
  }

  /** False once the store has halted. */
  get isWritable(): boolean {
    return this.#recovery.isWritable
  }

  /** Where the owner's batch writer commits. Its batches take locks, as those of clients do. */
  get batchTarget(): BatchTarget {
    return {
      objects: () => this.#recovery.objects,
      drain: async () => {
        await this.#batches.last
        await this.drain()
      },
      submit: (intentions, mustSync) => this.#writeBatch(intentions, mustSync),
    }
  }

  /** Fails each of the owner's own batches that is not yet queued for the disk, and all later ones. */
  refuseBatches(reason: PactError): void {
    this.#refusalOfBatches = reason
    this.#currentBatch?.waiter?.fail(reason)
  }

  /** Fails each transaction, of any process, that waits for a lock of a prepared one. */
  failWaitersForPrepared(reason: PactError): void {
    for (const tx of [...this.#context.active])
      if (tx.isolation.waitingFor()?.holder.isPrepared === true) tx.fail(reason)
  }

  /** Begins the owner's side of a client's attempt. */
  begin(client: HostedClient, header: AttemptHeader, isLoneWrite = false): HostedTransaction {
    return new HostedTransaction(this.#scope, client, header, isLoneWrite)
  }

  /** Returns the way to save a commit with its token, which counts against none of the commit's limits. */
  saveWith(client: string, token: Token | undefined, mustSync = false): SaveCommit {
    return (entry) => {
      if (token && entry.kind === 'commit') this.tokens.addTo(entry.intentions, client, token)
      return mustSync ? this.#queue.submitSynced(entry) : this.#queue.submit(entry)
    }
  }

  /** Ends a prepared transaction, and saves the token with the decision. */
  decide(id: string, outcome: Outcome, client: string, token: Token): Promise<boolean> {
    return this.#scope.prepared.decide(id, outcome, this.tokens.recordOf(client, token))
  }

  /** Adds a shape that keeps coming at a client, if it is one that the owner would add. */
  addShape(shape: Shape): void {
    this.#context.codec.shapes.accept(shape)
  }

  /** Resolves once every entry queued so far has been saved or has failed. Never rejects. */
  drain(): Promise<void> {
    return this.#queue.drain().catch(ignore)
  }

  /** For the engine to call, in the tick in which a batch becomes visible. */
  onShown({ versions }: Batch): void {
    this.#scope.recentWrites.add(this.position, versions)
    this.onMoved()
  }

  #hasUnsavedShapes(): boolean {
    const { length } = this.#context.codec.shapes.all
    if (this.#savedShapeCount < length) this.#savedShapeCount = this.#recovery.savedShapes.length
    return this.#savedShapeCount < length
  }

  #writeBatch(intentions: IntentionsList, mustSync: boolean): Promise<void> {
    const batch = { attempt: newBatchHeader(this.#context), writes: intentions.values() }
    const request = { isCancelled: false, waiter: undefined, onWait: ignore }
    return this.#batches.add((onQueued) => {
      if (this.#refusalOfBatches !== undefined) return Promise.reject(this.#refusalOfBatches)
      this.#currentBatch = request
      const hosted = new HostedTransaction(this.#scope, undefined, batch.attempt)
      return hosted.write(batch, request, this.saveWith('', undefined, mustSync), () => {
        this.#currentBatch = undefined
        onQueued()
      })
    })
  }
}
