import type { BeginOptions, OpenOptions, TransactionOptions } from '../api/options.js'
import type { Stats } from '../api/stats.js'
import type { InDoubt, ManualTransaction, OpenTransaction, Work } from '../api/transaction.js'
import type { Clock } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import type { Warn } from '../base/warnings.js'
import {
  DEFAULT_LOCK_TIMEOUT,
  describeInDoubt,
  ForwardedTransactions,
  HybridClock,
  OrderedBatchWriter,
  readOnly,
  statsOf,
  ValueCodec,
  type BatchWriter,
  type BulkWrite,
  type CloseOptions,
  type CommitListener,
  type CurrentObjects,
  type Engine,
  type Follower,
  type KeptCommits,
  type Key,
  type Outcome,
  type TimedPosition,
  type Version,
} from '../engine/index.js'
import { PactError } from '../errors.js'
import { Client } from './client.js'
import type { Link } from './link.js'
import { CLIENT_ID, type Request } from './messages.js'

// The engine of a process that does not own its store. It reads from a follower, and sends its
// writes to the owner over a link. While it has no link, reads go on and other calls wait.

/** What an attached engine is made from. */
export interface AttachOptions {
  /** The directory names the store in diagnostic events. */
  readonly context: { readonly directory: string }
  /** The engine becomes the follower's listener, and closes it in the end. */
  readonly follower: Follower
  /** Random, and used by no other engine. It must match `CLIENT_ID`. */
  readonly clientId: string
  /** The id of this process, by which the owner's lists and messages name it. */
  readonly process?: number | undefined
  /** With `readOnly` the engine is a live view, which needs no link. */
  readonly options: Pick<OpenOptions, 'lockTimeout' | 'deadlock' | 'readOnly'>
  /** Told whether any call awaits the owner, so that the process can be kept alive meanwhile. */
  readonly onBusy?: (isBusy: boolean) => void
}

/** An engine over a follower and a link. `Engine` describes the members that it declares. */
export class AttachedEngine implements Engine {
  readonly clock: Clock
  readonly warn: Warn
  readonly codec: ValueCodec
  readonly isReadOnly: boolean
  readonly lockTimeout: number
  readonly #follower: Follower
  readonly #client: Client
  readonly #transactions: ForwardedTransactions
  #listener: CommitListener | undefined
  #batchWriter: OrderedBatchWriter | undefined
  #isWatching = false
  /** True while the owner has been asked to say when it has moved on. */
  #isWatchPending = false
  #closing: Promise<void> | undefined
  #isClosed = false

  constructor({ context, follower, clientId, process, options, onBusy }: AttachOptions) {
    if (!CLIENT_ID.test(clientId)) throw new TypeError(`The clientId must match ${CLIENT_ID}`)
    const { clock, warn, shapes } = follower
    const hybridClock = new HybridClock(clock)
    this.clock = clock
    this.warn = warn
    this.codec = new ValueCodec(shapes)
    this.isReadOnly = options.readOnly === true
    this.#follower = follower
    this.lockTimeout = options.lockTimeout ?? DEFAULT_LOCK_TIMEOUT
    this.#client = new Client({ id: clientId, process, follower, hybridClock, onBusy })
    this.#transactions = new ForwardedTransactions({
      directory: context.directory,
      clock,
      warn,
      codec: this.codec,
      follower,
      owner: this.isReadOnly ? undefined : this.#client,
      hybridClock,
      idPrefix: clientId,
      lockTimeout: this.lockTimeout,
      deadlock: options.deadlock,
    })
    shapes.onRefused = (shape) => this.#client.propose(shape)
    follower.listen({
      onVisible: (batch) => {
        this.#listener?.onVisible(batch)
        this.#client.onFollowerMoved()
      },
      onLost: (error) => this.#listener?.onUnknownOutcome(error),
      onGap: () => {
        this.#listener?.onGap()
        this.#client.onFollowerMoved()
      },
    })
  }

  get isIdle(): boolean {
    return this.#transactions.manager.isIdle
  }

  get objects(): CurrentObjects {
    return this.#fresh().objects
  }

  get position(): TimedPosition {
    return this.#fresh().position
  }

  get history(): KeptCommits | undefined {
    return this.#follower.history
  }

  /**
   * Goes on over a new link to the owner. Resolves when that link has closed, with the cause if the
   * owner sent something malformed.
   */
  connect(link: Link): Promise<unknown> {
    if (this.#isClosed) {
      link.close()
      return Promise.resolve()
    }
    const closed = this.#client.connect(link)
    this.#watchOwner()
    return closed
  }

  /**
   * Fails the calls that await an owner, and new ones until the next `connect`. A commit that may
   * have reached an owner gets `PACT_OUTCOME_UNKNOWN`, and the others get `error`.
   */
  abandon(error: Error): void {
    this.#client.abandon(error)
  }

  /** While true, the owner says when it has moved on, so that the listener hears of commits at once. */
  setWatching(isWatching: boolean): void {
    this.#isWatching = isWatching
    this.#watchOwner()
  }

  /** Resolves once each earlier write is saved, has failed, or has its place in the queue for a lock. */
  drain(): Promise<void> {
    const drain = (): Promise<void> => this.#maintain('drain')
    // A `clear` makes several commits, and later batches wait here behind it.
    return this.#batchWriter?.whenSubmitted().then(drain) ?? drain()
  }

  /** The transactions that are open at the owner, oldest first. Each has the id of its `process` too. */
  async listAllTransactions(): Promise<OpenTransaction[]> {
    const { transactions = [] } = await this.#client.call({ kind: 'list' })
    return transactions.map(({ waitingFor, ...open }) => ({
      ...open,
      ...(waitingFor && { waitingFor }),
    }))
  }

  noteUnlockedRead(key: Key): void {
    const { active, unlockedReads } = this.#transactions.context
    if (active.size > 0) unlockedReads.onRead(key)
  }

  listen(listener: CommitListener): void {
    this.#listener = listener
  }

  write(key: Key, version: Version): Promise<void> {
    return this.#transactions.write(key, version)
  }

  writeBulk(write: BulkWrite): Promise<number> {
    return this.#transactions.writeBulk(write)
  }

  transaction<V, T>(work: Work<V, T>, options: TransactionOptions): Promise<T> {
    return this.#transactions.run(work, options)
  }

  begin<V>(options: BeginOptions & { id?: string }): ManualTransaction<V> {
    if (options.id !== undefined) throw notForFederations('participant')
    return this.#transactions.begin(options)
  }

  decide(id: string, outcome: Outcome): Promise<boolean> {
    if (this.isReadOnly) return Promise.reject(readOnly())
    // An id with a lone surrogate cannot be in doubt, and would arrive as another id.
    if (!id.isWellFormed()) return Promise.resolve(false)
    return this.#transactions.decide(id, outcome, async () => {
      const { wasInDoubt } = await this.#client.call({ kind: 'decide', preparedAs: id, outcome })
      return wasInDoubt === true
    })
  }

  openBatchWriter(): BatchWriter {
    const transactions = this.#transactions
    return (this.#batchWriter ??= new OrderedBatchWriter(
      this.isReadOnly
        ? undefined
        : {
            objects: () => this.objects,
            drain: () =>
              this.#client.call({ kind: 'maintain', task: 'drain' }).then(ignore, ignore),
            submit: (intentions, mustSync) =>
              transactions.writeBatch(this.#client, intentions, mustSync),
          },
    ))
  }

  attachNode(): never {
    throw notForFederations('node')
  }

  sync(): Promise<void> {
    return this.#follower.sync()
  }

  flush(): Promise<void> {
    return this.isReadOnly ? this.sync() : this.#maintain('flush')
  }

  checkpoint(): Promise<void> {
    return this.#maintain('checkpoint')
  }

  compact(): Promise<void> {
    return this.#maintain('compact')
  }

  /** The copy is written by this process, with its own rights. */
  backup(directory: string): Promise<void> {
    const earlierWrites = this.isReadOnly ? Promise.resolve() : this.drain()
    const backedUp = earlierWrites.then(() => this.#fresh().backup(directory))
    return this.#transactions.manager.track(backedUp)
  }

  listTransactions(): OpenTransaction[] {
    return this.#transactions.listOpen()
  }

  listInDoubt(): InDoubt[] {
    return describeInDoubt(this.#fresh().inDoubt)
  }

  stats(): Omit<Stats, 'snapshots'> {
    const { context, deadlocks } = this.#transactions
    const stats = statsOf(this.#fresh(), context, deadlocks)
    const history = this.#follower.history?.stats()
    return { ...stats, ...(history && { history }) }
  }

  close(options?: CloseOptions): Promise<void> {
    return (this.#closing ??= this.#close(options))
  }

  /** Running calls are cancelled after `lockTimeout`. An owner that stays silent as long again is left. */
  async #close(options?: CloseOptions): Promise<void> {
    const closed = new PactError('PACT_CLOSED', 'The store was closed before its owner answered.')
    const cancelTimer = this.clock.after(2 * this.lockTimeout, () => this.abandon(closed))
    if (this.#batchWriter !== undefined) await this.#batchWriter.whenSubmitted()
    await this.#transactions.manager.close(this.lockTimeout)
    cancelTimer()
    this.#isClosed = true
    this.#client.close(closed)
    await this.#follower.close(options)
  }

  #fresh(): Follower {
    if (!this.#isClosed) this.#follower.refresh()
    return this.#follower
  }

  /** Has the owner run a task, after the writes that were made here before this call. */
  #maintain(task: Extract<Request, { kind: 'maintain' }>['task']): Promise<void> {
    if (this.isReadOnly) return Promise.reject(readOnly())
    const { manager } = this.#transactions
    const done = manager.drain().then(() => this.#client.call({ kind: 'maintain', task }))
    return manager.track(done.then(ignore))
  }

  /** Only one such request is pending at a time, so a client that is stopped costs the owner nothing. */
  #watchOwner(): void {
    if (!this.#isWatching || this.#isWatchPending || this.#isClosed) return
    this.#isWatchPending = true
    const onAnswer = ({ failure }: { failure?: unknown }): void => {
      this.#isWatchPending = false
      if (failure === undefined) this.#watchOwner()
    }
    this.#client.send({ kind: 'watch', position: this.#follower.position.number }, { onAnswer })
  }
}

/** The error for a shared store that is given to a federation. */
export function notForFederations(role: 'node' | 'participant'): TypeError {
  return new TypeError(`A shared store cannot be a federation's ${role}. Open it without shared.`)
}
