// The one place where a store's parts are wired together.
//
// Every write takes the same path: it joins the `CommitQueue`, whose memory guard may refuse it,
// the `RecoveryManager` saves it in a batch, and then it becomes visible. Transactions reach the
// queue after they have taken their locks. A `BatchWriter` and a node's metadata need no locks, and
// go straight to the queue. A read-only engine has neither a queue nor a recovery manager.
import type { BeginOptions, OpenOptions, TransactionOptions } from '../api/options.js'
import type { OpenHandles, Stats } from '../api/stats.js'
import type { InDoubt, ManualTransaction, OpenTransaction, Work } from '../api/transaction.js'
import type { Cancel, Clock } from '../base/clock.js'
import type { Warn } from '../base/warnings.js'
import type { Key } from '../codec/keys.js'
import { NO_TYPES, type TypeTable } from '../codec/user-types.js'
import { ValueCodec } from '../codec/value-codec.js'
import type { Version } from '../codec/version.js'
import { HybridClock } from '../concurrency/hybrid-clock.js'
import { controlFor } from '../concurrency/schemes.js'
import type { DirectoryLock, Environment } from '../disk/disk.js'
import { PactError, quote } from '../errors.js'
import { rethrowWithHistory } from '../history/damage.js'
import {
  checkBeforeCreating,
  openHistory,
  readHistory,
  removeUnusedHistory,
  type History,
} from '../history/history.js'
import type { CurrentObjects } from '../objects/objects.js'
import { CommitQueue, type QueueListener } from '../recovery/commit-queue.js'
import type { Outcome } from '../recovery/entry.js'
import type { FollowedCopy } from '../recovery/log/log-state.js'
import { guardMemory } from '../recovery/memory-guard.js'
import { openForReading, openForWriting } from '../recovery/open-directory.js'
import type { TimedPosition } from '../recovery/position.js'
import type {
  CloseOptions,
  DurableState,
  RecoveryContext,
  RecoveryManager,
} from '../recovery/recovery-manager.js'
import { liveBytesOf } from '../recovery/saved-tokens.js'
import {
  abortReadersOfLostCommits,
  newContext,
  type TransactionContext,
} from '../transaction/context.js'
import { handedOn, readOnly } from '../transaction/failures.js'
import { Handle } from '../transaction/handle.js'
import { TransactionManager } from '../transaction/transaction-manager.js'
import type { BulkWrite } from '../transaction/write-order.js'
import { OrderedBatchWriter, unlockedTarget } from './batch-writer.js'
import { backUp } from './copy.js'
import type { BatchWriter, CommitListener, Engine } from './engine.js'
import { HostEngine } from './host-engine.js'
import { historyRequestOf, mirrorOf, realPathOf } from './locations.js'
import { NodeEngine, type AttachedNode } from './node-engine.js'
import { contextFor } from './recovery-context.js'
import { hasHadMirror } from './store-directory.js'

/** The default of the option `lockTimeout`. */
export const DEFAULT_LOCK_TIMEOUT = 10_000

/** How often an engine with `onHalt` checks that its directories are still its own, in ms. */
const LOCK_CHECK_INTERVAL = 250

/** The options of `openEngine`. */
export interface EngineOptions extends Omit<OpenOptions, 'types'> {
  /** What the option `types` has been turned into. */
  readonly typeTable?: TypeTable | undefined
  /** True for the owner of a shared store, whose commits `openFollower` can then follow. */
  readonly publishes?: boolean
  /** The lock of the store's directory, if the caller has already won it. */
  readonly held?: DirectoryLock
  /** Called when a write has failed or the lock is lost, and the engine will refuse all writes. */
  readonly onHalt?: (error: PactError) => void
}

/** What an engine knows of its store because it has opened the files itself. */
export type LocalState = Pick<DurableState, 'method' | 'settings' | 'timeline'>

/**
 * Recovers the store at `location`, or creates it. The caller has checked `options`. A process that
 * has been following the store passes a copy of that state, so that it need not be loaded again.
 */
export async function openEngine(
  environment: Environment,
  location: string | URL,
  options: EngineOptions,
  followed?: FollowedCopy,
): Promise<Engine & LocalState> {
  const { recovery: method, create: mayCreate = true, publishes, wait, held } = options
  const context = contextFor(environment, location, options)
  const mirror = await mirrorOf(context, options)
  const request = await historyRequestOf(context, mirror, options)
  if (mayCreate && !options.readOnly) await checkBeforeCreating({ context, mirror }, request)
  const rethrow = (error: unknown) => rethrowWithHistory(context, error)
  const recovery = options.readOnly
    ? undefined
    : await openForWriting(context, {
        method,
        mirror,
        mayCreate,
        publishes,
        wait,
        held,
        followed,
      }).catch(rethrow)
  const durable = recovery ?? (await openForReading(context, { method, mirror }).catch(rethrow))
  const owners = () =>
    Promise.all(
      [context.directory, mirror ?? []].flat().map((path) => realPathOf(context.disk, path)),
    )
  let history: History | undefined
  try {
    history = await (recovery
      ? openHistory({ context, mirror }, recovery, request, owners)
      : readHistory({ context, mirror }, durable))
    await recovery?.startMaintenance(() => history?.keepCommits() ?? Promise.resolve())
    const codec = new ValueCodec(durable.shapes).withTypes(options.typeTable ?? NO_TYPES)
    return new LocalEngine({ context, mirror, codec, durable, recovery, history }, options)
  } catch (error) {
    await history?.close()
    await durable.close()
    throw error
  }
}

/** A store's files after recovery. */
interface OpenFiles {
  readonly context: RecoveryContext
  readonly mirror: string | undefined
  readonly codec: ValueCodec
  readonly durable: DurableState
  /** The same object as `durable`, or `undefined` if the store is read-only. */
  readonly recovery: RecoveryManager | undefined
  readonly history: History | undefined
}

type WritePath = 'transactions' | 'batch writer'

/** The engine of a process that has opened the files itself. `Engine` describes each method. */
class LocalEngine implements Engine, LocalState {
  readonly clock: Clock
  readonly warn: Warn
  readonly codec: ValueCodec
  readonly isReadOnly: boolean
  /** Also how long `close` lets running transactions go on before it cancels them. */
  readonly lockTimeout: number
  readonly history: History | undefined
  readonly #files: OpenFiles
  /** The state that all transactions share, the commit queue included. */
  readonly #shared: TransactionContext & { readonly durable: DurableState }
  readonly #transactions: TransactionManager
  readonly #stopLockChecks: Cancel | undefined
  #listener: CommitListener | undefined
  #node: AttachedNode | undefined
  #host: HostEngine | undefined
  #batchWriter: OrderedBatchWriter | undefined
  /** How this engine is written to, which its first writer decides. */
  #writePath: WritePath | undefined
  #closing: Promise<void> | undefined
  /** Measured before the files close, because under `'shadow'` that reads pages. */
  #finalLiveBytes: number | undefined

  constructor(files: OpenFiles, options: EngineOptions) {
    const { context, codec, durable, recovery } = files
    const { directory, clock, warn } = context
    this.clock = clock
    this.warn = warn
    this.codec = codec
    this.isReadOnly = recovery === undefined
    this.history = files.history
    this.#files = files
    this.lockTimeout = options.lockTimeout ?? DEFAULT_LOCK_TIMEOUT

    const listener: QueueListener = {
      onShown: (batch) => {
        this.history?.noteCommit()
        this.#host?.onShown(batch)
        this.#listener?.onVisible(batch)
      },
      onFailure: (error) => {
        abortReadersOfLostCommits(this.#shared)
        if (error.code === 'PACT_OUTCOME_UNKNOWN') this.#listener?.onUnknownOutcome(error)
        if (options.onHalt && recovery?.isWritable === false) options.onHalt(error)
      },
    }
    const isStrict = options.durability !== 'relaxed'
    const memory = guardMemory(context, durable, options.memoryLimit)
    const hybridClock = new HybridClock(clock)
    this.#shared = newContext({
      directory,
      clock,
      warn,
      codec,
      durable,
      control: controlFor(options, this.lockTimeout, clock, hybridClock),
      queue: recovery && new CommitQueue(recovery, clock, isStrict, listener, memory),
      isReadOnly: this.isReadOnly,
      idPrefix: clock.randomBytes(12).toString('hex'),
      hybridClock,
    })
    this.#transactions = new TransactionManager(this.#shared)
    if (recovery && options.onHalt)
      this.#stopLockChecks = checkLock(clock, recovery, options.onHalt)
  }

  /** Lets a host run other processes' transactions on an engine. */
  static startHosting(engine: Engine): HostEngine {
    if (!(engine instanceof LocalEngine)) throw new TypeError('Only a local engine can have a host')
    const { recovery } = engine.#files
    if (recovery === undefined) throw readOnly()
    engine.#useOnly('transactions')
    return (engine.#host ??= new HostEngine(
      engine.#shared,
      recovery,
      engine.#transactions.prepared,
    ))
  }

  get method(): LocalState['method'] {
    return this.#files.durable.method
  }

  get settings(): LocalState['settings'] {
    return this.#files.durable.settings
  }

  get timeline(): LocalState['timeline'] {
    return this.#files.durable.timeline
  }

  get isIdle(): boolean {
    return this.#transactions.isIdle
  }

  get objects(): CurrentObjects {
    return this.#shared.durable.objects
  }

  get position(): TimedPosition {
    return this.#shared.durable.timeline.position
  }

  noteUnlockedRead(key: Key): void {
    const { active, unlockedReads } = this.#shared
    if (active.size > 0) unlockedReads.onRead(key)
  }

  listen(listener: CommitListener): void {
    this.#listener = listener
  }

  write(key: Key, version: Version): Promise<void> {
    this.#useOnly('transactions')
    return this.#transactions.write(key, version)
  }

  writeBulk(write: BulkWrite): Promise<number> {
    this.#useOnly('transactions')
    return this.#transactions.writeBulk(write)
  }

  transaction<V, T>(work: Work<V, T>, options: TransactionOptions): Promise<T> {
    this.#useOnly('transactions')
    return this.#transactions.run((tx) => work(new Handle(tx)), options)
  }

  begin<V>(options: BeginOptions): ManualTransaction<V> {
    this.#useOnly('transactions')
    return this.#transactions.begin(options)
  }

  decide(id: string, outcome: Outcome): Promise<boolean> {
    return this.#transactions.track(this.#transactions.prepared.decide(id, outcome))
  }

  openBatchWriter(): BatchWriter {
    if (this.#host) return (this.#batchWriter ??= new OrderedBatchWriter(this.#host.batchTarget))
    const { directory, durable, queue } = this.#shared
    if (queue !== undefined && durable.inDoubt.size > 0) {
      const message =
        `${quote(directory)} has prepared transactions that await a decision. Let their ` +
        'coordinator decide them first, or see pactdb in-doubt and pactdb resolve.'
      throw new PactError('PACT_CONFLICT', message)
    }
    this.#useOnly('batch writer')
    return (this.#batchWriter ??= new OrderedBatchWriter(queue && unlockedTarget(durable, queue)))
  }

  attachNode(node: AttachedNode): NodeEngine {
    const { context, mirror, recovery } = this.#files
    if (recovery === undefined) throw readOnly()
    if (this.#node !== undefined) {
      throw new PactError('PACT_LOCKED', 'The store is already a node. Close that node first.')
    }
    this.#useOnly('transactions')
    this.#node = node
    const detach = (): void => void (this.#node = undefined)
    return new NodeEngine({ context, mirror, recovery }, this.#shared, this.#transactions, detach)
  }

  async sync(): Promise<void> {
    return this.#files.recovery?.flush()
  }

  flush(): Promise<void> {
    return this.#afterQueuedWrites(async () => {
      await this.#files.recovery?.flush()
      await this.history?.flush()
    })
  }

  checkpoint(): Promise<void> {
    if (this.isReadOnly) return Promise.reject(readOnly())
    return this.#afterQueuedWrites(() => this.compact())
  }

  async compact(): Promise<void> {
    const { recovery } = this.#files
    if (recovery === undefined) throw readOnly()
    await recovery.checkpoint()
    await this.history?.endRotation()
    await removeUnusedHistory(this.#files, recovery)
    await warnIfMirrorNotRotated(this.#files)
  }

  backup(directory: string): Promise<void> {
    const { context, durable } = this.#files
    return this.#afterQueuedWrites(() => backUp(context, durable, directory))
  }

  listTransactions(): OpenTransaction[] {
    return this.#transactions.listOpen()
  }

  listInDoubt(): InDoubt[] {
    return describeInDoubt(this.#files.durable.inDoubt)
  }

  stats(): Omit<Stats, 'snapshots'> {
    const { deadlocks } = this.#shared.control
    const stats = statsOf(this.#files.durable, this.#shared, deadlocks, this.#finalLiveBytes)
    return { ...stats, ...(this.history && { history: this.history.stats() }) }
  }

  close(options?: CloseOptions, haltedBy?: PactError): Promise<void> {
    return (this.#closing ??= this.#close(options, haltedBy))
  }

  async #close(options?: CloseOptions, haltedBy?: PactError): Promise<void> {
    this.#stopLockChecks?.()
    if (haltedBy) this.#host?.refuseBatches(handedOn('PACT_IO', haltedBy))
    await Promise.all([
      this.#node?.close(),
      this.#batchWriter?.drain(),
      this.#transactions.close(haltedBy ? 0 : this.lockTimeout, haltedBy),
    ])
    // No call waits for a host's records of tokens, and a write must not overlap the seal.
    await this.#host?.drain()
    if (this.history !== undefined) await this.history.close()
    this.#finalLiveBytes = liveBytesOf(this.objects)
    await this.#files.durable.close(options)
  }

  /** A batch writer takes no locks, so beside it no transaction would be isolated. */
  #useOnly(path: WritePath): void {
    if ((this.#writePath ??= path) === path) return
    throw new Error('An engine cannot have both a batch writer and transactions')
  }

  /** Runs a task once earlier writes have been saved, and makes `close` wait for the task. */
  #afterQueuedWrites(task: () => Promise<void> | undefined): Promise<void> {
    return this.#transactions.track(this.#transactions.drain().then(task))
  }
}

/** Only a write checks the lock, so an idle engine would never notice that its directory has gone. */
function checkLock(
  clock: Clock,
  recovery: RecoveryManager,
  onHalt: (error: PactError) => void,
): Cancel {
  const stop = clock.every(LOCK_CHECK_INTERVAL, () => {
    const lost = recovery.lock.isInPlace?.() === false ? recovery.lock.lost(true) : undefined
    if (lost === undefined || recovery.isWritable) return
    stop()
    onHalt(lost)
  })
  return stop
}

async function warnIfMirrorNotRotated({ context, mirror }: OpenFiles): Promise<void> {
  const { directory, keyring } = context
  if (mirror !== undefined || keyring?.hasPreviousKeys !== true) return
  if (!(await hasHadMirror(context, directory))) return
  const message =
    `${quote(directory)} has had a mirror, which was not opened with it and so keeps its old key. ` +
    'If the mirror still exists, keep that key, and checkpoint again with both copies and both keys.'
  context.warn('PACT_MIRROR_NOT_ROTATED', message)
}

/** Gives a host the use of an engine from `openEngine`. From then on its batch writer takes locks. */
export function startHosting(engine: Engine): HostEngine {
  return LocalEngine.startHosting(engine)
}

/** Lists prepared transactions as users see them. */
export function describeInDoubt(inDoubt: DurableState['inDoubt']): InDoubt[] {
  return [...inDoubt.values()].map(({ id, since, participant }) => ({
    id,
    since: new Date(since),
    ...(participant && { coordinator: participant.coordinator }),
  }))
}

/** The statistics that every engine has. */
export function statsOf(
  durable: Pick<DurableState, 'objects' | 'stats'>,
  { counts, active, clock }: Pick<TransactionContext, 'counts' | 'active' | 'clock'>,
  deadlocks: number,
  liveBytes = liveBytesOf(durable.objects),
): Omit<Stats, 'snapshots'> {
  const { recovery, ...disk } = durable.stats()
  return {
    objects: durable.objects.size,
    liveBytes,
    ...disk,
    commits: counts.commits,
    aborts: counts.aborts,
    retries: counts.retries,
    deadlocks,
    recovery: { ...recovery },
    transactions: countOpen(active, clock),
  }
}

/** Counts open transactions or snapshots for `stats()`, and finds the age of the oldest. */
export function countOpen(
  handles: Iterable<{ readonly startedAt: number }> & { readonly size: number },
  clock: Clock,
): OpenHandles {
  const now = clock.now()
  let oldestMs = 0
  for (const { startedAt } of handles) oldestMs = Math.max(oldestMs, now - startedAt)
  return { open: handles.size, oldestMs }
}
