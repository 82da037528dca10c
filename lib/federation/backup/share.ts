import { Deferred, handled, type Mutex } from '../../base/promises.js'
import { notWritten, type BackupDestination, type Reservation } from '../../engine/index.js'
import type { PactError } from '../../errors.js'
import type { Coordinator } from '../commit/coordinator.js'
import type { NodeContext } from '../node-context.js'
import type { CommitGate } from './commit-gate.js'
import { discarded, lapsed, staysInDoubt } from './failures.js'
import type { Hold } from './hold.js'
import { DONE, packFailure, PENDING, type Failed, type Progress, type Step } from './messages.js'

/**
 * However often its lease is renewed. A drain may take one, so that its cause is told first. After
 * two, those that have voted on a held commit turn to their arbiter, which aborts it.
 */
const MOST_TIMEOUTS_HELD = 1.5
/** For so long after its last message, it can still say why it failed, or remove its copy. */
const TIMEOUTS_REMEMBERED = 4

/** What a share needs of its node. */
export interface NodeParts {
  readonly context: NodeContext
  readonly gate: CommitGate
  readonly coordinator: Pick<Coordinator, 'eraseDone'>
  /** One backup at a time has the node, from its reservation to its snapshot. */
  readonly turns: Mutex
}

/** One node's part in one backup. It only moves forward, so no step can take effect twice. */
export class Share {
  readonly destination: BackupDestination
  readonly #parts: NodeParts
  readonly #done = new Set<Step['kind']>(['renew'])
  readonly #orders = { copy: new Deferred(), keep: new Deferred() }
  readonly #turnOver = new Deferred()
  readonly #stopped = new Deferred<never>()
  #failure: PactError | undefined
  /** All that it has started on the disk. It never rejects. */
  #work: Promise<void> | undefined
  #hold: Hold | undefined
  #discarding: Progress | Failed | undefined
  #heardAt: number
  #heldAt = Infinity
  #isIdle = true

  constructor(parts: NodeParts, destination: BackupDestination) {
    this.#parts = parts
    this.destination = destination
    this.#heardAt = parts.context.ticker.ticks
    void handled(this.#stopped.promise)
  }

  get mayBeForgotten(): boolean {
    return this.#isIdle && this.#timeoutsSince(this.#heardAt) > TIMEOUTS_REMEMBERED
  }

  get work(): Promise<void> | undefined {
    return this.#work
  }

  take(step: Step): Progress | Failed {
    this.#heardAt = this.#parts.context.ticker.ticks
    if (step.kind === 'discard') return (this.#discarding ??= this.#discard())
    if (this.#failure !== undefined) return packFailure(this.#failure)
    if (step.kind === 'hold') return this.#holdCommits().takeRound(step.round, step.admit)
    if (step.kind === 'reserve' && this.#work === undefined) this.#start(() => this.#run())
    if (step.kind === 'copy' || step.kind === 'keep') this.#orders[step.kind].resolve()
    return this.#done.has(step.kind) ? DONE : PENDING
  }

  tick(): void {
    const held = this.#timeoutsSince(this.#heldAt)
    const stuck = held > 1 ? this.#hold?.awaited[0] : undefined
    if (stuck !== undefined) this.stop(staysInDoubt(stuck))
    if (held > MOST_TIMEOUTS_HELD || this.#timeoutsSince(this.#heardAt) > 1) this.stop(lapsed())
  }

  /** Commits go on at once. A copy that has not been kept is removed. */
  stop(reason: PactError): void {
    this.#failure ??= reason
    this.#stopped.reject(reason)
    this.#release()
  }

  #start(task: () => Promise<void>): void {
    this.#isIdle = false
    const work = (this.#work ?? Promise.resolve()).then(task).then(() => {
      this.#isIdle = this.#work === work
    })
    this.#work = work
  }

  async #run(): Promise<void> {
    try {
      await this.#unlessStopped(this.#takeTurn())
      await this.destination.reserve(async (reservation) => {
        this.#done.add('reserve')
        await this.#unlessStopped(this.#orders.copy.promise)
        await this.#copy(reservation)
        this.#done.add('copy')
        await this.#unlessStopped(this.#orders.keep.promise)
        await reservation.keep()
      })
      this.#done.add('keep')
    } catch (error) {
      this.stop(notWritten(this.destination.realPath, error))
    }
    this.#turnOver.resolve()
  }

  #takeTurn(): Promise<void> {
    return new Promise((resolve) => {
      void this.#parts.turns.runExclusive(() => {
        resolve()
        return this.#turnOver.promise
      })
    })
  }

  #holdCommits(): Hold {
    const { gate, context } = this.#parts
    if (!this.#done.has('reserve')) throw new Error('a hold before its reservation')
    if (this.#hold === undefined) this.#heldAt = context.ticker.ticks
    return (this.#hold ??= gate.hold())
  }

  async #copy(reservation: Reservation): Promise<void> {
    const { context, coordinator } = this.#parts
    // A restored store would send these again, perhaps to nodes that are no more.
    coordinator.eraseDone()
    await context.engine.drain()
    // The snapshot is taken in this tick, so the hold has lasted until it.
    this.#checkRunning()
    await context.engine.withSnapshotCopy((copy) => {
      this.#release()
      this.#turnOver.resolve()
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
    this.#start(async () => {
      this.#discarding = await this.destination.clear().then(() => DONE, failed)
    })
    return PENDING
  }

  #release(): void {
    this.#heldAt = Infinity
    this.#parts.gate.release(this.#hold)
  }

  #unlessStopped(wait: Promise<void>): Promise<void> {
    return Promise.race([this.#stopped.promise, wait])
  }

  #checkRunning(): void {
    if (this.#failure !== undefined) throw this.#failure
  }

  #timeoutsSince(tick: number): number {
    const { ticks, ticksPerTimeout } = this.#parts.context.ticker
    return (ticks - tick) / ticksPerTimeout
  }
}
