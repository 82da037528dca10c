// One call of `work`: a loop that claims jobs while it has free slots, and a run for each job.
//
// A run starts its handler once its claim is synced, holds a `Lease` while the handler runs, and
// then saves the result. The loop sleeps until the queue changes, a slot is freed or a job falls due.
//
// A worker is working, closing (it claims nothing, and its runs go on) or closed. When its store
// closes, it loses all of its leases and closes too.
//
// - At most `concurrency` handlers run at once. One that has lost its lease keeps its slot until it ends.
// - Every job whose claim is synced is started, unless it has been cancelled, since its attempt is spent.
// - A worker never claims a job that it is running, or whose result it has yet to save.
// - A failure of the store is warned of and tried again. It never rejects unseen.
import { backoffDelay, withJitter } from '../../base/backoff.js'
import { yieldTurn, type Cancel, type Clock } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import type { Key, Steps } from '../../engine/index.js'
import { messageOf, PactError, quote } from '../../errors.js'
import type { Job, JobHandler, Worker } from './api.js'
import { Batcher, type JobUpdate } from './batcher.js'
import { MAX_BATCH, type Claimed, type JobRecord, type Jobs } from './jobs.js'
import { Lease, takenAway } from './lease.js'

/** Timers do not follow a wall clock that steps, so a worker that awaits a due time looks at it this often. */
const CLOCK_CHECK_MS = 60_000
/** The period of an idle worker's timer, which only keeps the process alive. */
const KEEP_ALIVE_MS = 86_400_000
const LOSSES_BEFORE_SKIPPING = 4
const FIRST_PAUSE_MS = 50
const LONGEST_PAUSE_MS = 1000
const WARNING_INTERVAL_MS = 60_000

/** One attempt of a job in this worker. */
interface Run {
  readonly job: JobRecord
  readonly lease: Lease
}

/** The jobs that one transaction has leased, and when it did so on the monotonic clock. */
interface Claim {
  readonly since: number
  readonly claimed: Claimed[]
}

/** Implements `Worker`. */
export class QueueWorker implements Worker {
  readonly #jobs: Jobs
  readonly #clock: Clock
  readonly #handler: JobHandler
  readonly #batcher: Batcher
  /** Fires when the worker begins to close, and stops a claim that waits for a lock. */
  readonly #closing = new AbortController()
  readonly #closed: Promise<void>
  readonly #forgetStore: Cancel
  #freeSlots: number
  /** The runs that hold a lease or have a result to save, by the key of their job's record. */
  readonly #runs = new Map<Key, Run>()
  /** Every run that has not ended, lost ones included. */
  readonly #unfinished = new Set<Promise<void>>()
  /** The keys in `#runs` whose records have been written since they were last read. */
  readonly #changed = new Set<Key>()
  /** The job that is having its last chance here, and until when it keeps others from theirs. */
  #lastChance: { job: JobRecord; until: number } | undefined
  /** Ends the loop's next sleep. It is `undefined` once that has been asked for. */
  #wakeUp: Deferred | undefined
  #cancelAlarm: Cancel = ignore
  #unsubscribe: Cancel | undefined
  #isStoreClosed = false
  /** The number of claims in a row that have lost a conflict. */
  #lostClaims = 0
  /** The number of pauses since the worker last saved anything. */
  #pauses = 0
  #warnedAt = -Infinity
  #pause: { ended: Deferred; cancel: Cancel } | undefined

  constructor(jobs: Jobs, handler: JobHandler, concurrency: number) {
    this.#jobs = jobs
    this.#clock = jobs.access.engine.clock
    this.#handler = handler
    this.#freeSlots = concurrency
    this.#batcher = new Batcher(jobs, this.#clock, this.#longestWait)
    this.#forgetStore = jobs.access.onClose(() => this.#onStoreClosed())
    this.#closed = this.#loop()
  }

  close(): Promise<void> {
    this.#closing.abort()
    this.#endPause()
    this.#wake()
    return this.#closed
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }

  get #isClosing(): boolean {
    return this.#closing.signal.aborted
  }

  /** The longest pause or wait in a batch. A renewal still has time for several. */
  get #longestWait(): number {
    return Math.min(LONGEST_PAUSE_MS, this.#jobs.policy.lease / 6)
  }

  /** Handlers start from here, so they have the async context of `work`, and never a producer's. */
  async #loop(): Promise<void> {
    while (!this.#isClosing || this.#unfinished.size > 0) {
      // Whatever else happens in this turn joins the same batch.
      await yieldTurn(this.#clock)
      const wakeUp = (this.#wakeUp = new Deferred())
      try {
        await this.#step()
        if (!this.#isClosing || this.#unfinished.size > 0) await wakeUp.promise
      } catch (error) {
        if (!this.#isClosing) await this.#pauseAfter(error)
        else if (this.#unfinished.size > 0) await wakeUp.promise
      }
    }
    this.#cancelAlarm()
    this.#unsubscribe?.()
    this.#forgetStore()
    this.#endPause()
  }

  #wake(): void {
    this.#wakeUp?.resolve()
    this.#wakeUp = undefined
  }

  async #step(): Promise<void> {
    if (this.#isStoreClosed) return
    this.#unsubscribe ??= this.#subscribe()
    this.#checkLeases()
    if (this.#isClosing) return
    const now = this.#clock.date()
    const hasRoom = this.#freeSlots > 0
    this.#setAlarm(hasRoom ? this.#jobs.nextDueAfter(now) : Infinity)
    if (!hasRoom || this.#jobs.due(now, 1, (job) => this.#mayClaim(job)).length === 0) {
      this.#lostClaims = 0
      return
    }
    // Results are committed before the claims that take their slots, and share their sync.
    this.#batcher.flush()
    const won = await this.#tryToClaim(now)
    if (won === undefined) return
    const { since, claimed } = won
    const { feed, engine } = this.#jobs.access
    if (claimed.length > 0) await feed.source.sync(engine.position)
    this.#pauses = 0
    for (const each of claimed) if (!this.#wasTakenAway(each.job)) this.#start(each, since)
  }

  #subscribe(): Cancel {
    return this.#jobs.subscribe({
      onWrite: (key) => {
        if (this.#runs.has(key)) this.#changed.add(key)
        this.#wake()
      },
      onGap: () => {
        for (const key of this.#runs.keys()) this.#changed.add(key)
        this.#wake()
      },
      onEnd: () => {
        this.#unsubscribe = undefined
        this.#wake()
      },
    })
  }

  #onStoreClosed(): void {
    this.#isStoreClosed = true
    for (const { lease } of this.#runs.values()) lease.lose(storeClosed())
    this.#cancelAlarm()
    this.#unsubscribe?.()
    void this.close()
  }

  /** Tells runs at once that their jobs were cancelled or taken, and not only at their next renewal. */
  #checkLeases(): void {
    for (const key of this.#changed) {
      const run = this.#runs.get(key)
      if (run?.lease.isHeld() && this.#wasTakenAway(run.job)) run.lease.lose(takenAway())
      this.#changed.delete(key)
    }
  }

  #wasTakenAway(job: JobRecord): boolean {
    try {
      return !this.#jobs.isLeased(job)
    } catch {
      // The run goes on. Its next renewal meets the same failure, and reports it.
      return false
    }
  }

  #setAlarm(due: number): void {
    const clock = this.#clock
    const delay = due === Infinity ? KEEP_ALIVE_MS : Math.min(due - clock.date(), CLOCK_CHECK_MS)
    this.#cancelAlarm()
    this.#cancelAlarm = clock.after(Math.max(delay, 0), () => {
      if (clock.date() >= due) this.#wake()
      else this.#setAlarm(due)
    })
  }

  /**
   * A job that kills its process also spends the attempts of the jobs beside it, which then all fall
   * due together. So such jobs get their last attempts one at a time, and only the guilty one fails.
   */
  #mayClaim(job: JobRecord): boolean {
    if (job.state === 'running' && this.#runs.has(this.#jobs.keyOf(job.id))) return false
    const until = this.#lastChance?.until ?? -Infinity
    return !this.#jobs.isLastChance(job) || this.#clock.now() >= until
  }

  /**
   * The retry of a claim that has lost a conflict does nothing, and the worker looks again instead. In
   * an attached process a retry asks the owner for each lock, where a first try needs one round trip.
   */
  async #tryToClaim(now: number): Promise<Claim | undefined> {
    let tries = 0
    const claim = await this.#jobs.transaction(
      async (steps) => (++tries === 1 ? this.#claim(steps, now) : undefined),
      { signal: this.#closing.signal },
    )
    this.#lostClaims = claim === undefined ? this.#lostClaims + 1 : 0
    if (claim === undefined) this.#wake()
    return claim
  }

  /**
   * Claims due jobs for the free slots. They are found by plain reads, which lock nothing. Where
   * another worker has been quicker, the same transaction goes on to the jobs after those.
   *
   * A worker that keeps losing has rivals who take the oldest jobs as fast as it can find them. It
   * leaves a random number of jobs to them, or it might never get one.
   */
  async #claim(steps: Steps, now: number): Promise<Claim> {
    const since = this.#clock.now()
    const wanted = Math.min(this.#freeSlots, MAX_BATCH)
    const claimed: Claimed[] = []
    const seen = new Set<string>()
    const isNew = (job: JobRecord): boolean => !seen.has(job.id) && this.#mayClaim(job)
    if (this.#lostClaims >= LOSSES_BEFORE_SKIPPING) {
      const left = withJitter(Math.min(this.#lostClaims * wanted, 2 * MAX_BATCH), this.#clock)
      const oldest = this.#jobs.due(now, Math.floor(left) + wanted, isNew)
      for (const { id } of oldest.slice(0, -wanted)) seen.add(id)
    }
    let hasLastChance = false
    while (claimed.length < wanted && seen.size < 4 * MAX_BATCH) {
      const candidates = this.#jobs.due(now, wanted + seen.size, isNew)
      if (candidates.length === 0) break
      for (const job of candidates) {
        if (claimed.length === wanted) break
        seen.add(job.id)
        const isLastChance = this.#jobs.isLastChance(job)
        if (isLastChance && hasLastChance) continue
        const won = await steps.write(() => (step) => this.#jobs.claim(step, job, now))
        if (won === undefined) continue
        claimed.push(won)
        hasLastChance ||= isLastChance
      }
    }
    // A store that is closing would take no result, so the attempts are not spent.
    this.#jobs.access.checkOpen()
    return { since, claimed }
  }

  #start(claimed: Claimed, since: number): void {
    const { job, isLastChance } = claimed
    const { lease: length } = this.#jobs.policy
    const lease = new Lease({
      clock: this.#clock,
      length,
      since,
      renew: () => this.#save((step) => this.#jobs.renew(step, job)),
      pauseAfter: (error) => this.#pauseAfter(error),
      onLost: () => forget(),
    })
    const key = this.#jobs.keyOf(job.id)
    const run = { job, lease }
    const forget = (): void => {
      if (this.#runs.get(key) === run) this.#runs.delete(key)
      if (this.#lastChance?.job === job) this.#lastChance = undefined
      this.#wake()
    }
    this.#runs.get(key)?.lease.lose(takenAway())
    this.#runs.set(key, run)
    if (isLastChance) this.#lastChance = { job, until: since + length }
    if (this.#isStoreClosed) lease.lose(storeClosed())
    const ended = this.#run(claimed, lease).then(() => {
      this.#unfinished.delete(ended)
      forget()
    })
    this.#unfinished.add(ended)
  }

  /** Runs the handler, and saves its result. Never rejects. */
  async #run({ job, readBody }: Claimed, lease: Lease): Promise<void> {
    const handler = this.#handler
    let result: JobUpdate = (step) => this.#jobs.finish(step, job)
    this.#freeSlots--
    try {
      const given: Job = { id: job.id, body: readBody(), attempt: job.attempt }
      await handler(given, lease.context)
    } catch (error) {
      const message = messageOf(error)
      result = (step) => this.#jobs.fail(step, job, message)
    }
    this.#freeSlots++
    this.#wake()
    if (lease.release()) await this.#saveResult(result)
  }

  /** Tries until the result is saved or the worker closes. The job then runs again after its lease. */
  async #saveResult(result: JobUpdate): Promise<void> {
    for (let isLastTry = false; !isLastTry && !this.#isStoreClosed;) {
      isLastTry = this.#isClosing
      try {
        await this.#save(result)
        return
      } catch (error) {
        const paused = this.#pauseAfter(error)
        if (!this.#isClosing) await paused
      }
    }
  }

  async #save(update: JobUpdate): Promise<boolean> {
    const result = await this.#batcher.save(update)
    this.#pauses = 0
    return result
  }

  /** Waits after a failure of the store. All who fail meanwhile share the pause. */
  #pauseAfter(error: unknown): Promise<void> {
    if (this.#isStoreClosed) return Promise.resolve()
    if (this.#pause === undefined) {
      this.#warnOf(error)
      const delay = backoffDelay(this.#pauses++, FIRST_PAUSE_MS, this.#longestWait)
      const cancel = this.#clock.after(delay, () => this.#endPause())
      this.#pause = { ended: new Deferred(), cancel }
    }
    return this.#pause.ended.promise
  }

  #endPause(): void {
    this.#pause?.cancel()
    this.#pause?.ended.resolve()
    this.#pause = undefined
  }

  #warnOf(error: unknown): void {
    if (this.#clock.now() < this.#warnedAt + WARNING_INTERVAL_MS) return
    this.#warnedAt = this.#clock.now()
    const message =
      `A worker of the queue ${quote(this.#jobs.name)} cannot use the store, and keeps trying until ` +
      `it is closed. No job is lost, but some may run again. The cause: ${messageOf(error)}`
    this.#jobs.access.engine.warn('PACT_QUEUE_FAILED', message, error)
  }
}

function storeClosed(): PactError {
  const message =
    "The store was closed, so this run's result is ignored, and the job runs again after its lease. " +
    'To let running jobs end, close the worker before the store.'
  return new PactError('PACT_CLOSED', message)
}
