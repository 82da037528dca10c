import type { BeginOptions, OpenOptions } from '../api/options.js'
import type { ManualTransaction, OpenTransaction, Work } from '../api/transaction.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { Wait } from '../concurrency/concurrency-control.js'
import type { HybridClock } from '../concurrency/hybrid-clock.js'
import { controlFor } from '../concurrency/schemes.js'
import type { Outcome } from '../recovery/entry.js'
import type { IntentionsList } from '../recovery/intentions-list.js'
import { newContext, type ContextParts, type TransactionContext } from './context.js'
import { alreadyInDoubt } from './failures.js'
import { ForwardedAttempt, type ForwardingMode, type ForwardingScope } from './forwarded-attempt.js'
import { SnapshotPool, type FollowedObjects } from './forwarded-view.js'
import type { AttemptHeader, RemoteOwner } from './forwarding.js'
import { Handle } from './handle.js'
import type { AttemptSource, AttemptStart } from './local-transaction.js'
import { ManualHandle, type ManualScope } from './manual-handle.js'
import { RetryGroup, type GroupScope } from './retry-group.js'
import type { AttemptWork, CallOptions } from './retry-loop.js'
import { TransactionManager } from './transaction-manager.js'
import { Transaction } from './transaction.js'
import { performBulkWrite, type BulkWrite } from './write-order.js'

/** What the transactions of an attached engine are made from. */
export interface ForwardingParts extends Pick<
  ContextParts,
  'directory' | 'clock' | 'warn' | 'codec'
> {
  readonly follower: FollowedObjects & TransactionContext['durable']
  /** `undefined` for a read-only view. */
  readonly owner: RemoteOwner | undefined
  readonly hybridClock: HybridClock
  /** The client's id, with which the id of each of its transactions begins. */
  readonly idPrefix: string
  readonly lockTimeout: number
  /** The owner's policy. Within one tree, it decides only what a long wait for a sibling means. */
  readonly deadlock: OpenOptions['deadlock']
}

/**
 * Starts the transactions of a store that another process owns, and chooses the mode of each
 * attempt. Only a first attempt that may lose reads a snapshot, and only a second joins a group.
 * So no transaction loses more than twice before it competes for locks with its first priority.
 */
export class ForwardedTransactions {
  /** Waits for, lists and closes these transactions, as it does local ones. */
  readonly manager: Pick<TransactionManager, 'isIdle' | 'track' | 'drain' | 'close'>
  readonly context: Pick<TransactionContext, 'clock' | 'counts' | 'active' | 'unlockedReads'>
  readonly #manager: TransactionManager
  readonly #context: TransactionContext
  readonly #scope: ForwardingScope
  readonly #manualScope: ManualScope
  /** `undefined` for a read-only view, whose attempts never lose. */
  readonly #groupScope: GroupScope | undefined
  #newestGroup: RetryGroup | undefined
  /** Counts the callbacks of the event loop in which an attempt has begun or ended. */
  #callbacks = 0
  #isInCallback = false
  readonly #loneWrites: AttemptSource<Transaction> = {
    newAttempt: (priority, start) => this.#newAttempt('lone write', priority, start),
  }

  constructor({ follower, owner, lockTimeout, deadlock, ...parts }: ForwardingParts) {
    const { clock, hybridClock } = parts
    const policy = deadlock === 'timeout' ? { deadlock } : {}
    const newLockTable = () => controlFor(policy, lockTimeout, clock, hybridClock)
    this.context = this.#context = newContext({
      ...parts,
      durable: follower,
      control: newLockTable(),
      queue: undefined,
      isReadOnly: owner === undefined,
    })
    const manager = (this.manager = this.#manager = new TransactionManager(this.#context))
    this.#scope = {
      owner,
      snapshots: new SnapshotPool(follower),
      waitingCommits: new Set(),
      deadlocks: 0,
      now: () => clock.now(),
      callback: () => this.#currentCallback(),
      newLockTable,
    }
    this.#groupScope = owner && {
      owner,
      snapshots: this.#scope.snapshots,
      clock,
      nextSerial: () => ++this.#context.counts.begun,
    }
    this.#manualScope = {
      track: (ending, cancel) => manager.track(ending, cancel),
      prepared: {
        inOrder: (id, call) => manager.prepared.inOrder(id, call),
        checkFree(id) {
          follower.refresh()
          if (follower.inDoubt.has(id)) throw alreadyInDoubt(id)
        },
        prepare: (tx, id) => this.#prepare(tx, id),
      },
    }
  }

  /** The number of deadlocks whose victim was a transaction or subtransaction of this engine. */
  get deadlocks(): number {
    return this.#scope.deadlocks
  }

  run<V, T>(work: Work<V, T>, options: CallOptions): Promise<T> {
    return this.#run((tx) => work(new Handle(tx)), options)
  }

  writeBulk(write: BulkWrite): Promise<number> {
    const work = (tx: Transaction): Promise<number> => performBulkWrite(tx, write)
    return this.#manager.writeOrder.run(write, (after) => this.#run(work, { after }))
  }

  #run<T>(work: AttemptWork<Transaction, T>, options: CallOptions): Promise<T> {
    let last: ForwardedAttempt | undefined
    let group: RetryGroup | undefined
    // A group may cost a try, which a limit on retries is not meant to be spent on.
    const groupScope = (options.retries ?? Infinity) === Infinity ? this.#groupScope : undefined
    const admit = (): Wait =>
      groupScope && last?.joinGroup(() => (group = this.#groupWithRoom(groupScope)))
    const newAttempt = (priority: number, start: AttemptStart | undefined): Transaction => {
      const mayLose = last === undefined && (options.mayLose ?? options.retries !== 0)
      const locks = group?.isFree === true ? group : this.#lockingMode
      group = undefined
      last = new ForwardedAttempt(this.#scope, mayLose ? 'snapshot' : locks, last)
      const withAttempt = { failedAttempts: 0, ...start, forwarded: last }
      return new Transaction(this.#context, undefined, priority, withAttempt)
    }
    this.#context.hybridClock.catchUp()
    return this.#manager.runTopLevel({ newAttempt, admit }, work, options)
  }

  /** A lone write passes the same gate as transactions, so that it is sent in the order of the calls. */
  write(key: Key, version: Version): Promise<void> {
    this.#context.hybridClock.catchUp()
    const after = this.#manager.writeOrder.admitLoneWrite(key)
    return this.#manager.runTopLevel(this.#loneWrites, (tx) => tx.objects.write(key, version), {
      after,
    })
  }

  begin<V>(options: BeginOptions): ManualTransaction<V> {
    this.#context.hybridClock.catchUp()
    return new ManualHandle<V>(this.#newAttempt(this.#lockingMode), this.#manualScope, options)
  }

  /** Commits writes that read nothing, after every earlier batch. */
  writeBatch(owner: RemoteOwner, intentions: IntentionsList, mustSync: boolean): Promise<void> {
    this.#context.hybridClock.catchUp()
    const attempt = newBatchHeader(this.#context)
    const saved = new Promise<void>((resolve, reject) => {
      owner.send(
        { kind: 'write', attempt, writes: intentions.values(), isBatch: true, mustSync },
        { onAnswer: ({ failure }) => (failure ? reject(failure.error) : resolve()) },
      )
    })
    return this.#manager.track(saved)
  }

  /** Calls `send` after the earlier calls for this id, and counts the outcome if that resolves with true. */
  decide(id: string, outcome: Outcome, send: () => Promise<boolean>): Promise<boolean> {
    const decided = this.#manager.prepared.inOrder(id, async () => {
      const wasInDoubt = await send()
      if (wasInDoubt) this.#context.counts[outcome === 'committed' ? 'commits' : 'aborts']++
      return wasInDoubt
    })
    return this.#manager.track(decided)
  }

  /** The top-level transactions of this engine that are running or waiting to commit, oldest first. */
  listOpen(): OpenTransaction[] {
    return this.#manager.listOpen(this.#scope.waitingCommits)
  }

  /** A read-only view has nobody to ask for locks, and needs none. */
  get #lockingMode(): ForwardingMode {
    return this.#scope.owner === undefined ? 'snapshot' : 'locks'
  }

  #groupWithRoom(scope: GroupScope): RetryGroup {
    if (this.#newestGroup?.hasRoom !== true)
      this.#newestGroup = new RetryGroup(scope, this.#newestGroup)
    return this.#newestGroup
  }

  #currentCallback(): number {
    if (this.#isInCallback) return this.#callbacks
    this.#isInCallback = true
    this.#context.clock.afterMicrotasks(() => (this.#isInCallback = false))
    return ++this.#callbacks
  }

  #newAttempt(mode: ForwardingMode, priority?: number, start?: AttemptStart): Transaction {
    const forwarded = new ForwardedAttempt(this.#scope, mode)
    const withAttempt = { failedAttempts: 0, ...start, forwarded }
    return new Transaction(this.#context, undefined, priority, withAttempt)
  }

  async #prepare(tx: Transaction, id: string): Promise<void> {
    tx.markPrepared(id)
    const saved = tx.forwarded?.prepare(id, tx.versions.intentions)
    tx.isolation.release()
    try {
      await saved
    } catch (error) {
      this.#context.counts.aborts++
      throw error
    }
  }
}

/** Begins a batch of writes, which has no transaction of its own until it reaches the owner. */
export function newBatchHeader({ counts, hybridClock }: TransactionContext): AttemptHeader {
  const [serial, priority] = [++counts.begun, hybridClock.next()]
  return { serial, priority, failedAttempts: 0, ageMs: 0, label: undefined, driver: 'function' }
}
