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
// - An attached process sends a claim as one request, so a worker that stalls there holds no lock.
// - A failure of the store is warned of and tried again. It never rejects unseen.
import { show } from '../../api/check-options.js'
import { backoffDelay } from '../../base/backoff.js'
import { yieldTurn, type Cancel, type Clock } from '../../base/clock.js'
import { Deferred, ignore } from '../../base/promises.js'
import { Pacer, type Key, type Steps } from '../../engine/index.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'
import type { Job, JobHandler, Worker } from './api.js'
import { Batcher, type JobUpdate } from './batcher.js'
import { MAX_BATCH, type Claimed, type JobRecord, type Jobs } from './jobs.js'
import { Lease, takenAway } from './lease.js'

/** Timers do not follow a wall clock that steps, so a worker that awaits a due time looks at it this often. */
const CLOCK_CHECK_MS = 60_000
/** The period of an idle worker's timer, which only keeps the process alive. */
const KEEP_ALIVE_MS = 86_400_000
/** A rival that takes a job is heard of through the feed. One that then aborts is not. */
const RECHECK_MS = 50
/** The most jobs that a worker asks for before it looks at the head of the queue again. */
const MAX_TRIED = 4 * MAX_BATCH
const FIRST_PAUSE_MS = 50
const LONGEST_PAUSE_MS = 1000
const WARNING_INTERVAL_MS = 60_000
/** A failure's text follows this many causes, and names this many errors of an `AggregateError`. */
const CAUSES_SHOWN = 4

/** One attempt of a job in this worker. */
interface Run extends Claimed {
  /** The key of the job's record. */
  readonly key: Key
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
  readonly #pacer: Pacer
  /** Fires when the worker begins to close, and stops a claim that waits for a lock. */
  readonly #closing = new AbortController()
  readonly #closed: Promise<void>
  readonly #forgetStore: Cancel
  #freeSlots: number
  /** The runs that hold a lease or have a result to save, by the key of their job's record. */
  readonly #runs = new Map<Key, Run>()
  /** The number of runs that have started and not ended, lost ones included. */
  #unfinished = 0
  /** The keys in `#runs` whose records have been written since they were last read. */
  readonly #changed = new Set<Key>()
  /** The job that is having its last chance here, and until when it keeps others from theirs. */
  #lastChance: { job: JobRecord; until: number } | undefined
  /** Ends the loop's next sleep. It is `undefined` once that has been asked for. */
  #wakeUp: Deferred | undefined
  #cancelAlarm: Cancel = ignore
  #unsubscribe: Cancel | undefined
  #isStoreClosed = false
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
    this.#pacer = new Pacer(this.#clock)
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
    while (!this.#isClosing || this.#unfinished > 0) {
      // Whatever else happens in this turn joins the same batch.
      await yieldTurn(this.#clock)
      const wakeUp = (this.#wakeUp = new Deferred())
      try {
        await this.#step()
        if (!this.#isClosing || this.#unfinished > 0) await wakeUp.promise
      } catch (error) {
        if (!this.#isClosing) await this.#pauseAfter(error)
        else if (this.#unfinished > 0) await wakeUp.promise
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
    const nextDue = this.#freeSlots > 0 ? this.#jobs.nextDueAfter(now) : Infinity
    this.#setAlarm(nextDue)
    const tried = new Set<string>()
    while (this.#hasJobToClaim(now, tried)) {
      // Results are committed before the claims that take their slots, and share their sync.
      this.#batcher.flush()
      const claim = await this.#tryToClaim(now, tried)
      if (claim?.claimed.length) return this.#startAll(claim)
    }
    if (tried.size > 0) this.#setAlarm(Math.min(nextDue, now + RECHECK_MS))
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

  #candidates(now: number, limit: number, tried: Set<string>): JobRecord[] {
    return this.#jobs.due(now, limit, (job) => !tried.has(job.id) && this.#mayClaim(job))
  }

  #hasJobToClaim(now: number, tried: Set<string>): boolean {
    const mayTry = this.#freeSlots > 0 && tried.size < MAX_TRIED
    return mayTry && this.#candidates(now, 1, tried).length > 0
  }

  /**
   * Resolves with `undefined` if the claim loses a conflict. Plain reads show the winner's claim only
   * after its sync, so to retry would be to fight for the same jobs, and the caller tries the next ones.
   */
  async #tryToClaim(now: number, tried: Set<string>): Promise<Claim | undefined> {
    const options = { retries: 0, mayLose: true, signal: this.#closing.signal }
    try {
      return await this.#jobs.transaction((steps) => this.#claim(steps, now, tried), options)
    } catch (error) {
      if (codeOf(error) === 'PACT_CONFLICT') return undefined
      throw error
    }
  }

  /**
   * Claims due jobs for the free slots, and adds each job that it asks for to `tried`. Where it sees
   * that another worker has been quicker, the same transaction goes on to the next job.
   */
  async #claim(steps: Steps, now: number, tried: Set<string>): Promise<Claim> {
    const since = this.#clock.now()
    const wanted = Math.min(this.#freeSlots, MAX_BATCH)
    const claimed: Claimed[] = []
    let hasLastChance = false
    while (claimed.length < wanted && tried.size < MAX_TRIED) {
      const candidates = this.#candidates(now, wanted + tried.size, tried)
      if (candidates.length === 0) break
      for (const job of candidates) {
        if (claimed.length === wanted) break
        tried.add(job.id)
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

  /**
   * Starts the handlers once their claim is synced. Handlers that compute are let out a few in each
   * turn of the event loop, or together they could stall it past leases that none of them outlasts.
   */
  async #startAll({ since, claimed }: Claim): Promise<void> {
    const { feed, engine } = this.#jobs.access
    await feed.source.sync(engine.position)
    this.#pauses = 0
    const runs = claimed.map((each) => this.#hold(each, since))
    for (const run of runs) {
      const pause = this.#pacer.pause()
      if (pause !== undefined) await pause
      this.#start(run)
    }
  }

  #hold(claimed: Claimed, since: number): Run {
    const { job, isLastChance } = claimed
    const { lease: length } = this.#jobs.policy
    const key = this.#jobs.keyOf(job.id)
    const lease = new Lease({
      clock: this.#clock,
      length,
      since,
      renew: () => this.#save((step) => this.#jobs.renew(step, job)),
      pauseAfter: (error) => this.#pauseAfter(error),
      onLost: () => this.#forget(run),
    })
    const run: Run = { ...claimed, key, lease }
    this.#runs.get(key)?.lease.lose(takenAway())
    this.#runs.set(key, run)
    if (isLastChance) this.#lastChance = { job, until: since + length }
    if (this.#isStoreClosed) lease.lose(storeClosed())
    return run
  }

  #forget(run: Run): void {
    if (this.#runs.get(run.key) === run) this.#runs.delete(run.key)
    if (this.#lastChance?.job === run.job) this.#lastChance = undefined
    this.#wake()
  }

  #start(run: Run): void {
    if (this.#wasTakenAway(run.job)) return run.lease.lose(takenAway())
    run.lease.loseIfOver()
    this.#unfinished++
    void this.#run(run).then(() => {
      this.#unfinished--
      this.#forget(run)
    })
  }

  /** Runs the handler, and saves its result. Never rejects. */
  async #run({ job, readBody, lease }: Run): Promise<void> {
    const handler = this.#handler
    let failure: string | undefined
    this.#freeSlots--
    try {
      const given: Job = { id: job.id, body: readBody(), attempt: job.attempt }
      await handler(given, lease.context)
    } catch (error) {
      failure = describeFailure(error)
    }
    this.#freeSlots++
    this.#wake()
    if (lease.release()) await this.#saveResult(job, failure)
  }

  /** Tries until the result is saved or the worker closes. The job then runs again after its lease. */
  async #saveResult(job: JobRecord, failure: string | undefined): Promise<void> {
    const result: JobUpdate = (step) =>
      failure === undefined ? this.#jobs.finish(step, job) : this.#jobs.fail(step, job, failure)
    for (let isLastTry = false; !isLastTry && !this.#isStoreClosed;) {
      isLastTry = this.#isClosing
      try {
        await this.#save(result)
        return
      } catch (error) {
        // A store at its `memoryLimit` has room for the failure, but not for its message.
        if (failure && codeOf(error) === 'PACT_LIMIT') return this.#saveResult(job, '')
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

/** Words what a handler threw, with its causes, since a message such as "fetch failed" says little. */
function describeFailure(thrown: unknown, depth = 0): string {
  if (typeof thrown !== 'object' || thrown === null) return messageOf(thrown)
  try {
    const { name, message, errors, cause } = thrown as Record<string, unknown>
    const own = messageOf(typeof message === 'string' ? message || name || '' : show(thrown))
    const inner = Array.isArray(errors) ? (errors as unknown[]).slice(0, CAUSES_SHOWN) : []
    if (cause !== undefined) inner.push(cause)
    const causes = depth < CAUSES_SHOWN ? inner.map((it) => describeFailure(it, depth + 1)) : []
    const unsaid = causes.filter((text) => !own.includes(text))
    return unsaid.length === 0 ? own : `${own}: ${unsaid.join('; ')}`
  } catch {
    return messageOf(thrown)
  }
}

function storeClosed(): PactError {
  const message =
    "The store was closed, so this run's result is ignored, and the job runs again after its lease. " +
    'To let running jobs end, close the worker before the store.'
  return new PactError('PACT_CLOSED', message)
}
