import type { BeginOptions } from '../api/options.js'
import type { Stats } from '../api/stats.js'
import type { InDoubt, ManualTransaction, OpenTransaction, Work } from '../api/transaction.js'
import type { Cancel, Clock } from '../base/clock.js'
import { IndexedSet } from '../base/indexed-set.js'
import { ignore } from '../base/promises.js'
import { RunningCalls, type RunningCall } from '../base/running-calls.js'
import type { Warn } from '../base/warnings.js'
import {
  closedBeforeCommit,
  Handle,
  type BatchWriter,
  type BulkWrite,
  type CommitListener,
  type CurrentObjects,
  type Engine,
  type KeptCommits,
  type Key,
  type LocalTransaction,
  type Outcome,
  type Position,
  type Sharing,
  type TimedPosition,
  type TransactionOfProcess,
  type TypeTable,
  type ValueCodec,
  type Version,
  type CallOptions,
} from '../engine/index.js'
import { notForFederations } from '../remote/attached-engine.js'
import { statsIfReadable, type SharedEngine } from './shared-engine.js'

/** The ended transactions from `begin()` are dropped whenever the list has grown by this many. */
const BEGUN_SLACK = 16

/** A call that a handle's `close` waits for. */
class Call implements RunningCall {
  setIndex = -1
  #reason: unknown
  #started: Pick<RunningCall, 'cancel'> | undefined

  /** Takes the engine's own call, which a change of role may have delayed. */
  start(started: Pick<RunningCall, 'cancel'>): void {
    this.#started = started
    if (this.#reason !== undefined) started.cancel(this.#reason)
  }

  cancel(reason: unknown): void {
    this.#reason = reason
    this.#started?.cancel(reason)
  }
}

/**
 * The engine of one shared open. It passes each call to the thread's `SharedEngine`, and keeps track
 * of its own calls, so that it can close while other opens go on. `Engine` describes each method.
 */
export class EngineHandle implements Engine, Sharing {
  readonly clock: Clock
  readonly warn: Warn
  readonly isReadOnly: boolean
  readonly lockTimeout: number
  readonly #shared: SharedEngine
  /** This open's types. Other opens of the engine may have other classes under the same names. */
  readonly #types: TypeTable | undefined
  /** Gives up this open's use of the shared engine, which closes with its last user. */
  readonly #release: () => Promise<void>
  readonly #running: RunningCalls
  /** The transactions from `begin()`, some of which have ended. */
  #begun: LocalTransaction[] = []
  #begunLimit = BEGUN_SLACK
  #listener: CommitListener | undefined
  #closing: Promise<void> | undefined
  /** What this open showed when it let go of the shared engine, and whether that was synced. */
  #last: LastState | undefined

  constructor(
    shared: SharedEngine,
    warn: Warn,
    types: TypeTable | undefined,
    release: () => Promise<void>,
  ) {
    const { clock, isReadOnly } = shared.role.engine
    this.clock = clock
    this.warn = warn
    this.isReadOnly = isReadOnly
    this.#shared = shared
    this.#types = types
    this.#release = release
    this.lockTimeout = shared.lockTimeout
    this.#running = new RunningCalls(clock, new IndexedSet())
    shared.noteOpened()
  }

  get sharing(): Sharing {
    return this
  }

  get role(): 'owner' | 'attached' {
    return this.#shared.role.name
  }

  get codec(): ValueCodec {
    const { codec } = this.#engine
    return this.#types === undefined ? codec : codec.withTypes(this.#types)
  }

  get isIdle(): boolean {
    return this.#running.isIdle
  }

  get objects(): CurrentObjects {
    this.#shared.checkFresh()
    return this.#engine.objects
  }

  get position(): TimedPosition {
    return this.#last?.position ?? this.#shared.position
  }

  get history(): KeptCommits | undefined {
    return this.#engine.history && this.#shared
  }

  awaitCommits(): Cancel {
    return this.#shared.awaitCommits()
  }

  hasHadCodec(codec: ValueCodec): boolean {
    return this.#shared.shapeTables.has(codec.shapes)
  }

  hasLost(position: Position): boolean {
    const { role } = this.#shared
    const { timeline } = role.name === 'attached' ? role.follower : role.engine
    return timeline.includes(position) === false
  }

  noteUnlockedRead(key: Key): void {
    this.#engine.noteUnlockedRead(key)
  }

  listen(listener: CommitListener): void {
    this.#shared.listeners.add((this.#listener = listener))
  }

  write(key: Key, version: Version): Promise<void> {
    return this.#inOrder((engine) => engine.write(key, version))
  }

  writeBulk(write: BulkWrite): Promise<number> {
    return this.#inOrder((engine) => engine.writeBulk(write))
  }

  transaction<V, T>(work: Work<V, T>, options: CallOptions): Promise<T> {
    const { label, timeout, signal, retries, mayLose } = options
    this.#shared.checkFresh()
    const call = new Call()
    const own = { label, timeout, signal, retries, mayLose, caller: call }
    const typed: Work<V, T> = this.#types === undefined ? work : (tx) => work(this.#giveTypes(tx))
    return this.#inOrder((engine) => engine.transaction(typed, own), call)
  }

  begin<V>(options: BeginOptions & { id?: string }): ManualTransaction<V> {
    if (options.id !== undefined) throw notForFederations('participant')
    this.#shared.checkFresh()
    const handle = this.#giveTypes(this.#engine.begin<V>(options))
    if (this.#begun.length >= this.#begunLimit) {
      this.#begun = this.#begun.filter(({ state }) => state === 'active')
      this.#begunLimit = 2 * this.#begun.length + BEGUN_SLACK
    }
    const tx = Handle.transactionOf(handle)
    if (tx !== undefined) this.#begun.push(tx)
    return handle
  }

  /** A decision does not wait its turn, because earlier writes may be waiting for it. */
  decide(id: string, outcome: Outcome): Promise<boolean> {
    return this.#track(() => this.#engine.decide(id, outcome))
  }

  openBatchWriter(): BatchWriter {
    this.#engine.openBatchWriter()
    return {
      write: (...args) => this.#inOrder((engine) => engine.openBatchWriter().write(...args)),
      clear: (options) => this.#inOrder((engine) => engine.openBatchWriter().clear(options)),
    }
  }

  attachNode(): never {
    throw notForFederations('node')
  }

  sync(): Promise<void> {
    return this.#last?.synced ?? this.#engine.sync()
  }

  flush(): Promise<void> {
    return this.#inOrder((engine) => engine.flush())
  }

  checkpoint(): Promise<void> {
    return this.#inOrder((engine) => engine.checkpoint())
  }

  compact(): Promise<void> {
    return this.#engine.compact()
  }

  backup(directory: string): Promise<void> {
    return this.#inOrder((engine) => engine.backup(directory))
  }

  listTransactions(): OpenTransaction[] {
    return this.#shared.listTransactions()
  }

  listAllTransactions(): Promise<TransactionOfProcess[]> {
    const { role } = this.#shared
    if (role.name === 'attached') return this.#track(() => role.engine.listAllTransactions())
    const all = role.host.listTransactions()
    return Promise.resolve(
      all.map(({ waitingFor, ...open }) => ({ ...open, ...(waitingFor && { waitingFor }) })),
    )
  }

  listInDoubt(): InDoubt[] {
    return this.#engine.listInDoubt()
  }

  stats(): Omit<Stats, 'snapshots'> {
    return this.#last?.stats ? structuredClone(this.#last.stats) : this.#shared.stats()
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  /** What `close` returned, once it has been called. */
  get closing(): Promise<void> | undefined {
    return this.#closing
  }

  get #engine(): Engine {
    return this.#shared.role.engine
  }

  async #close(): Promise<void> {
    this.#shared.noteClosing()
    // Transactions from `begin()` abort first, since a running call may be waiting for their locks.
    for (const tx of this.#begun) if (!tx.isEnding) tx.fail(closedBeforeCommit())
    await this.#running.drain(this.lockTimeout, (overdue) => {
      for (const call of overdue) call.cancel(closedBeforeCommit())
    })
    try {
      const stats = statsIfReadable(this.#shared)
      const position = this.#shared.shownPosition
      this.#last = { stats, position, synced: this.#engine.sync() }
      if (this.#listener) this.#shared.listeners.delete(this.#listener)
      await this.#last.synced
    } finally {
      await this.#release()
    }
  }

  #giveTypes<Tx extends object>(handle: Tx): Tx {
    if (this.#types !== undefined) Handle.transactionOf(handle)?.objects.useTypes(this.#types)
    return handle
  }

  #inOrder<T>(start: (engine: Engine) => Promise<T>, call?: Call): Promise<T> {
    return this.#track(() => this.#shared.inOrder(start), call)
  }

  #track<T>(start: () => Promise<T>, call = new Call()): Promise<T> {
    // Without a timeout, nothing else keeps an owner alive while it waits for another process's lock.
    const release = this.lockTimeout === Infinity ? this.#shared.keepAlive.hold() : ignore
    const end = (): void => {
      this.#running.remove(call)
      release()
    }
    const fail = (error: unknown): never => {
      end()
      throw error
    }
    this.#running.add(call)
    try {
      return start().then((result) => {
        end()
        return result
      }, fail)
    } catch (error) {
      return fail(error)
    }
  }
}

interface LastState {
  readonly stats: Omit<Stats, 'snapshots'> | undefined
  readonly position: TimedPosition
  readonly synced: Promise<void>
}
