import type { Clock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import type { StepBody, Steps } from '../../engine/index.js'
import { MAX_BATCH, type Jobs } from './jobs.js'

/** A change to one job, which says whether it took effect. It must be safe to repeat. */
export type JobUpdate = StepBody<boolean>

interface PendingUpdate {
  readonly update: JobUpdate
  readonly outcome: Deferred<boolean>
}

/**
 * Saves the updates of one turn of the event loop in one transaction. If that fails, or waits too
 * long for a lock, each is tried again alone, so that one job cannot hold up the others.
 */
export class Batcher {
  readonly #jobs: Pick<Jobs, 'transaction'>
  readonly #clock: Clock
  readonly #timeout: number
  #pending: PendingUpdate[] = []

  constructor(jobs: Pick<Jobs, 'transaction'>, clock: Clock, timeout: number) {
    this.#jobs = jobs
    this.#clock = clock
    this.#timeout = timeout
  }

  /** Resolves with the update's result once it has committed. */
  save(update: JobUpdate): Promise<boolean> {
    const outcome = new Deferred<boolean>()
    const count = this.#pending.push({ update, outcome })
    if (count === 1) this.#clock.nextTurn(() => this.flush())
    else if (count === MAX_BATCH) this.flush()
    return outcome.promise
  }

  /** Starts the transaction of the pending updates at once. */
  flush(): void {
    const batch = this.#pending
    this.#pending = []
    if (batch.length > 1) void this.#saveTogether(batch)
    else this.#saveApart(batch)
  }

  async #saveTogether(batch: PendingUpdate[]): Promise<void> {
    const updateAll = async (steps: Steps): Promise<boolean[]> => {
      const results = []
      for (const { update } of batch) results.push(await steps.write(() => update))
      return results
    }
    try {
      const results = await this.#jobs.transaction(updateAll, { timeout: this.#timeout })
      for (const [i, { outcome }] of batch.entries()) outcome.resolve(results[i])
    } catch {
      this.#saveApart(batch)
    }
  }

  #saveApart(batch: PendingUpdate[]): void {
    for (const { update, outcome } of batch)
      outcome.resolve(this.#jobs.transaction((steps) => steps.write(() => update)))
  }
}
