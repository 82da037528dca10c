import { checkpointChannel } from '../api/channels.js'
import { ignore, Mutex } from '../base/promises.js'
import { messageOf } from '../errors.js'
import type { RecoveryContext } from './recovery-manager.js'
import { startEvent } from './reporting.js'

// Decides when a store's files are rewritten: by a checkpoint of the log, or by compaction of the
// version store. One such piece of work is a *round*. A round is *requested* by `checkpoint()`, or
// is *automatic*, because the files have grown.
//
// - Rounds run one at a time, in the order in which they were queued.
// - Requests share a round that has not begun. They never share one that has, since that might
//   miss what was committed just before the request.
// - An automatic round is queued only while no round is running and no automatic one is waiting.
//   So commits that are made during a round start none, and the task must look again after it.
// - A failed automatic round is a warning, since nobody awaits it. After a failure, the task may put
//   off automatic rounds until its retry condition holds, or until a requested round succeeds.

/** The work and the policy that a recovery method gives to the scheduler. */
export interface MaintenanceTask {
  /** Rewrites all of the files. It rejects with an error that is worded for the user. */
  readonly runFull: () => Promise<void>
  /** Rewrites only as much as is due. If a method has no such thing, automatic rounds are full. */
  readonly runPartial?: () => Promise<void>
  /** True if the files have grown enough for an automatic round. */
  readonly isDue: () => boolean
  /** Called as a round fails. Automatic rounds wait for the test that it returns, if any, to pass. */
  readonly retryCondition: (wasAutomatic: boolean) => (() => boolean) | undefined
  /** Called when a round has ended. It may start the next. */
  readonly afterRound: (hasSucceeded: boolean) => void
}

/** Runs the rounds of one store. */
export class MaintenanceScheduler {
  readonly #context: RecoveryContext
  readonly #task: MaintenanceTask
  readonly #mutex = new Mutex()
  /** The full round that is waiting to begin. */
  #waitingFull: Promise<void> | undefined
  /** The automatic round that is waiting to begin. It may be the same as the full one. */
  #waitingAutomatic: Promise<void> | undefined
  #isRunning = false
  /** The task's retry condition after a failure. A round that succeeds clears it. */
  #mayRetry: (() => boolean) | undefined
  #completed = 0

  constructor(context: RecoveryContext, task: MaintenanceTask) {
    this.#context = context
    this.#task = task
  }

  /** How many rounds have succeeded. */
  get completed(): number {
    return this.#completed
  }

  get isRunning(): boolean {
    return this.#isRunning
  }

  /** True while an earlier failure keeps automatic rounds from starting. */
  get isPutOff(): boolean {
    return this.#mayRetry?.() === false
  }

  /** Asks for a full round that begins after this call, and settles with that round's outcome. */
  request(): Promise<void> {
    return (this.#waitingFull ??= this.#enqueue(this.#task.runFull))
  }

  /** Starts an automatic round if one is due. Returns whether a round is running, or about to. */
  startIfDue(): boolean {
    if (this.#isBusy) return true
    if (this.isPutOff || !this.#task.isDue()) return false
    void this.runAutomatic()
    return true
  }

  /** Runs an automatic round, due or not. It never rejects. */
  runAutomatic(): Promise<void> {
    const { runPartial } = this.#task
    this.#waitingAutomatic = runPartial === undefined ? this.request() : this.#enqueue(runPartial)
    return this.#waitingAutomatic.catch(ignore)
  }

  /** Waits for all rounds to end, including any that an ending round starts. */
  async drain(): Promise<void> {
    do await this.#mutex.runExclusive(ignore)
    while (this.#isBusy)
  }

  get #isBusy(): boolean {
    return this.#isRunning || this.#waitingAutomatic !== undefined
  }

  #enqueue(work: () => Promise<void>): Promise<void> {
    const round: Promise<void> = this.#mutex.runExclusive(() => {
      const isAutomatic = round === this.#waitingAutomatic
      if (isAutomatic) this.#waitingAutomatic = undefined
      if (round === this.#waitingFull) this.#waitingFull = undefined
      return this.#run(work, isAutomatic)
    })
    return round
  }

  async #run(work: () => Promise<void>, isAutomatic: boolean): Promise<void> {
    this.#isRunning = true
    const publish = startEvent(checkpointChannel, this.#context)
    let hasSucceeded = false
    try {
      await work()
      hasSucceeded = true
      this.#completed++
      this.#mayRetry = undefined
      publish?.(true)
    } catch (error) {
      this.#mayRetry = this.#task.retryCondition(isAutomatic) ?? this.#mayRetry
      publish?.(false)
      if (isAutomatic) this.#context.warn('PACT_CHECKPOINT_FAILED', messageOf(error), error)
      throw error
    } finally {
      this.#isRunning = false
      this.#task.afterRound(hasSucceeded)
    }
  }
}
