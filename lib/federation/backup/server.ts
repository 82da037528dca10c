import { Deferred, handled, Mutex } from '../../base/promises.js'
import { notWritten, type BackupDestination, type Reservation } from '../../engine/index.js'
import type { PactError } from '../../errors.js'
import type { Coordinator } from '../commit/coordinator.js'
import { nodeClosed } from '../failures.js'
import type { Reply, Request } from '../messages/protocol.js'
import type { NodeContext } from '../node-context.js'
import type { CommitGate, CommitHold } from './commit-gate.js'
import { discarded, leaseExpired, staysInDoubt, unknownSession } from './failures.js'
import {
  DONE,
  pollingPauses,
  packFailure,
  PENDING,
  type Failed,
  type Progress,
  type BackupStep,
} from './messages.js'

/**
 * The longest that a node holds commits, however often its lease is renewed. Draining may take one
 * timeout, and then fails first, with the more helpful error. After two, nodes that have voted on a
 * held commit turn to their arbiter, which aborts it.
 */
const MAX_TIMEOUTS_HELD = 1.5
/**
 * How long a session outlives its last message, so it can still say why it failed, or remove its
 * copy.
 */
const TIMEOUTS_REMEMBERED = 4

/** What a backup needs of the node that it copies. */
export interface BackupContext {
  readonly context: NodeContext
  readonly gate: CommitGate
  readonly coordinator: Pick<Coordinator, 'eraseDone'>
  /** Lets one backup at a time have the node, from its reservation until its snapshot. */
  readonly mutex: Mutex
}

/** Answers the requests of backups' initiators, of which this node may itself be one. */
export class BackupServer {
  readonly #node: BackupContext
  /**
   * The open backups, by session id. No id is used twice, even after a restart, so a late message
   * cannot reach the wrong backup.
   */
  readonly #sessions = new Map<string, NodeBackup>()
  #isClosed = false

  constructor(node: Omit<BackupContext, 'mutex'>) {
    this.#node = { ...node, mutex: new Mutex() }
  }

  /**
   * Opens a session. Nothing on disk changes yet, so a late repeat of the request is harmless: it
   * makes a session whose id nobody uses.
   */
  async open({ directory }: Request<'openBackup'>): Promise<Reply<'openBackup'>> {
    const { context } = this.#node
    try {
      const destination = await context.engine.backupDestination(directory)
      await this.#awaitCurrentCommits()
      if (this.#isClosed) throw nodeClosed()
      const { diskId: disk, realPath } = destination
      const sessionId = context.identity.newId()
      this.#sessions.set(sessionId, new NodeBackup(this.#node, destination))
      return {
        outcome: 'opened',
        stamp: sessionId,
        disk,
        realPath,
        timeout: context.ticker.timeout,
      }
    } catch (error) {
      return packFailure(notWritten(directory, error))
    }
  }

  /** Starts a step if it has not been started, and reports its progress at once. */
  step({ stamp: sessionId, step }: Request<'stepBackup'>): Reply<'stepBackup'> {
    return this.#sessions.get(sessionId)?.step(step) ?? packFailure(unknownSession())
  }

  tick(): void {
    for (const [sessionId, backup] of this.#sessions) {
      backup.tick()
      if (backup.mayBeForgotten) this.#sessions.delete(sessionId)
    }
  }

  /** Stops every backup, and returns the promises of the disk work that is still running. */
  close(): Promise<void>[] {
    this.#isClosed = true
    return [...this.#sessions.values()].flatMap((backup) => {
      backup.stop(nodeClosed())
      return backup.work ?? []
    })
  }

  /**
   * Waits for the commits that are under way. A transaction that is stuck in doubt thus fails the
   * backup here, before any other commit has been held for it.
   */
  async #awaitCurrentCommits(): Promise<void> {
    const { context, gate } = this.#node
    const deadline = context.ticker.ticks + context.ticker.ticksPerTimeout
    const pause = pollingPauses(context.engine.clock, context.ticker)
    for (const id of gate.underWay) {
      while (gate.isUnderWay(id) && !this.#isClosed) {
        if (context.ticker.ticks > deadline) throw staysInDoubt(id)
        await pause()
      }
    }
  }
}

/**
 * One node's part in one backup. `#run` does the work in order (reserve, copy, keep), and waits
 * before each step until the initiator has asked for it. The backup only moves forward, so a
 * repeated request takes no effect twice. Once it has been stopped, every step but `discard` fails.
 */
class NodeBackup {
  readonly destination: BackupDestination
  readonly #node: BackupContext
  /** The steps that have finished. `renew` has nothing to do, and so is always done. */
  readonly #done = new Set<BackupStep['kind']>(['renew'])
  /** Each resolves when the initiator first asks for that step. */
  readonly #requested = { copy: new Deferred(), keep: new Deferred() }
  /** Resolved to let the next backup have the node. */
  readonly #mutexReleased = new Deferred()
  /** Rejects when the backup is stopped, which ends any wait in `#run`. */
  readonly #stopped = new Deferred<never>()
  #failure: PactError | undefined
  /** Resolves when all the disk work that has been started is over. It never rejects. */
  #work: Promise<void> | undefined
  #hold: CommitHold | undefined
  /** The answer to `discard`, once that has been asked for. */
  #discardResult: Progress | Failed | undefined
  /** The tick of the initiator's last message, from which the lease runs. */
  #heardAt: number
  /** The tick at which the hold began, or `Infinity` while no commits are held. */
  #heldAt = Infinity
  /** True while no disk work is running or queued. */
  #isIdle = true

  constructor(node: BackupContext, destination: BackupDestination) {
    this.#node = node
    this.destination = destination
    this.#heardAt = node.context.ticker.ticks
    void handled(this.#stopped.promise)
  }

  get mayBeForgotten(): boolean {
    return this.#isIdle && this.#timeoutsSince(this.#heardAt) > TIMEOUTS_REMEMBERED
  }

  get work(): Promise<void> | undefined {
    return this.#work
  }

  step(step: BackupStep): Progress | Failed {
    this.#heardAt = this.#node.context.ticker.ticks
    if (step.kind === 'discard') return (this.#discardResult ??= this.#discard())
    if (this.#failure !== undefined) return packFailure(this.#failure)
    if (step.kind === 'hold') return this.#holdCommits().takeRound(step.round, step.admit)
    if (step.kind === 'reserve' && this.#work === undefined) this.#enqueue(() => this.#run())
    if (step.kind === 'copy' || step.kind === 'keep') this.#requested[step.kind].resolve()
    return this.#done.has(step.kind) ? DONE : PENDING
  }

  tick(): void {
    const held = this.#timeoutsSince(this.#heldAt)
    const stuck = held > 1 ? this.#hold?.awaited[0] : undefined
    if (stuck !== undefined) this.stop(staysInDoubt(stuck))
    if (held > MAX_TIMEOUTS_HELD || this.#timeoutsSince(this.#heardAt) > 1)
      this.stop(leaseExpired())
  }

  /** Fails the backup. Held commits go on at once, and a copy that has not been kept is removed. */
  stop(reason: PactError): void {
    this.#failure ??= reason
    this.#stopped.reject(reason)
    this.#releaseHold()
  }

  /** Runs a task after all earlier disk work. */
  #enqueue(task: () => Promise<void>): void {
    this.#isIdle = false
    const work = (this.#work ?? Promise.resolve()).then(task).then(() => {
      this.#isIdle = this.#work === work
    })
    this.#work = work
  }

  async #run(): Promise<void> {
    try {
      await this.#unlessStopped(this.#acquireMutex())
      await this.destination.reserve(async (reservation) => {
        this.#done.add('reserve')
        await this.#unlessStopped(this.#requested.copy.promise)
        await this.#copy(reservation)
        this.#done.add('copy')
        await this.#unlessStopped(this.#requested.keep.promise)
        await reservation.keep()
      })
      this.#done.add('keep')
    } catch (error) {
      this.stop(notWritten(this.destination.realPath, error))
    }
    this.#mutexReleased.resolve()
  }

  #acquireMutex(): Promise<void> {
    return new Promise((resolve) => {
      void this.#node.mutex.runExclusive(() => {
        resolve()
        return this.#mutexReleased.promise
      })
    })
  }

  #holdCommits(): CommitHold {
    const { gate, context } = this.#node
    if (!this.#done.has('reserve')) throw new Error('a hold before its reservation')
    if (this.#hold === undefined) this.#heldAt = context.ticker.ticks
    return (this.#hold ??= gate.hold())
  }

  async #copy(reservation: Reservation): Promise<void> {
    const { context, coordinator } = this.#node
    // Finished commit records are erased first, or a restored store would send their decisions
    // again, perhaps to nodes that no longer exist.
    coordinator.eraseDone()
    await context.engine.drain()
    // The snapshot is taken synchronously after this check, so the hold has lasted until then.
    this.#checkRunning()
    await context.engine.withSnapshotCopy((copy) => {
      this.#releaseHold()
      this.#mutexReleased.resolve()
      const next = () => {
        this.#checkRunning()
        return copy.objects.next()
      }
      return reservation.write({ ...copy, objects: { next } })
    })
  }

  #discard(): Progress {
    this.stop(discarded())
    const failed = (error: unknown) => packFailure(notWritten(this.destination.realPath, error))
    this.#enqueue(async () => {
      this.#discardResult = await this.destination.clear().then(() => DONE, failed)
    })
    return PENDING
  }

  #releaseHold(): void {
    this.#heldAt = Infinity
    this.#node.gate.release(this.#hold)
  }

  #unlessStopped(wait: Promise<void>): Promise<void> {
    return Promise.race([this.#stopped.promise, wait])
  }

  #checkRunning(): void {
    if (this.#failure !== undefined) throw this.#failure
  }

  #timeoutsSince(tick: number): number {
    const { ticks, ticksPerTimeout } = this.#node.context.ticker
    return (ticks - tick) / ticksPerTimeout
  }
}
