// The `Queue` that users hold. It checks their arguments, and names new jobs.
import { checker, checkFunction, checkId, type Rule } from '../../api/check-options.js'
import type { Store } from '../../api/store.js'
import type { Transaction } from '../../api/transaction.js'
import type { Clock } from '../../base/clock.js'
import { MAX_CONCURRENCY, MAX_JOB_ID_BYTES } from '../../base/limits.js'
import { isPromiseLike } from '../../base/promises.js'
import {
  HybridClock,
  readOnly,
  type StepBody,
  type Steps,
  type ValueCodec,
  type Version,
} from '../../engine/index.js'
import { PactError, quote } from '../../errors.js'
import { checkName } from '../../indexing/definition.js'
import { accessOf, type StoreAccess } from '../../store/access.js'
import { openCollection } from '../open.js'
import { awaited, SCHEMA, validate } from '../schema.js'
import { refuseTransaction } from '../stray-transaction.js'
import { WriteOrder } from '../write-order.js'
import type {
  AddOptions,
  FailedJob,
  JobCounts,
  JobHandler,
  Queue,
  QueueInTransaction,
  QueueOptions,
  Worker,
  WorkOptions,
} from './api.js'
import { defineQueue, Jobs, type JobRecord } from './jobs.js'
import { QueueWorker } from './worker.js'

const DEFAULTS = { attempts: 5, backoff: [1000, 10_000, 60_000, 600_000], lease: 30_000 }

function isDuration(value: unknown): value is number {
  return typeof value === 'number' && value >= 0 && value <= Number.MAX_SAFE_INTEGER
}

function wholeNumber(least: number, most = Infinity): Rule {
  return {
    expected: `a whole number, ${most === Infinity ? `${least} or more` : `from ${least} to ${most}`}`,
    accepts: (value) =>
      typeof value === 'number' && value >= least && value <= most && Math.floor(value) === value,
  }
}

const checkQueueOptions = checker<QueueOptions>('queue', {
  schema: SCHEMA,
  attempts: wholeNumber(1),
  backoff: {
    expected: 'an array of one or more finite numbers of milliseconds, each 0 or more',
    accepts: (value) =>
      Array.isArray(value) && value.length > 0 && Array.from(value).every(isDuration),
  },
  lease: {
    expected: 'a finite number of milliseconds, 1 or more',
    accepts: (value) => isDuration(value) && value >= 1,
  },
})

const checkAddOptions = checker<AddOptions>('add', {
  delay: { expected: 'a finite number of milliseconds, 0 or more', accepts: isDuration },
  id: { expected: 'a string', accepts: (value) => typeof value === 'string' },
})

const checkWorkOptions = checker<WorkOptions>('work', {
  concurrency: wholeNumber(1, MAX_CONCURRENCY),
})

const checkFailedOptions = checker<{ limit?: number }>('failed', { limit: wholeNumber(0) })

/**
 * Opens the queue of this name in a store, and makes it if there is none. A job that is added in a
 * transaction exists only if that commits, and then runs at least once, whenever the process dies.
 *
 * @example
 * const receipts = await queue<{ order: number }>(db, 'receipts')
 * await db.transaction((tx) => receipts.in(tx).add({ order: 17 }))
 * await using worker = receipts.work((job) => notify(job.body), { concurrency: 4 })
 */
export async function queue<Body = unknown, Input = Body>(
  store: Store,
  name: string,
  options?: QueueOptions<Body, Input>,
): Promise<Queue<Body, Input>> {
  const access = accessOf(store)
  const definition = defineQueue(checkName(name, 'name of a queue'))
  const {
    schema,
    attempts = DEFAULTS.attempts,
    backoff = DEFAULTS.backoff,
    lease = DEFAULTS.lease,
  } = checkQueueOptions(options)
  const jobs = new Jobs(access, definition, { attempts, backoff: [...backoff], lease })
  await openCollection(access, definition)
  return new StoreQueue(jobs, schema) as Queue<Body, Input>
}

/** Implements `Queue`, whose declaration describes each method. */
class StoreQueue implements Queue {
  readonly name: string
  readonly #jobs: Jobs
  readonly #schema: QueueOptions['schema']
  readonly #serials: Serials
  readonly #order = new WriteOrder()

  constructor(jobs: Jobs, schema: QueueOptions['schema']) {
    this.name = jobs.name
    this.#jobs = jobs
    this.#schema = schema
    this.#serials = Serials.of(jobs.access)
  }

  /** The body is checked and copied once, at the call, however often the transaction is tried. */
  async add(body: unknown, options?: AddOptions, ...extra: unknown[]): Promise<string> {
    const { access } = this.#jobs
    this.#checkWritable()
    refuseTransaction([options, ...extra])
    const checked = checkAddOptions(options)
    return this.#write(checked.id, this.#planAdd(access.engine.codec, body, checked))
  }

  in<V>(tx: Transaction<V>): QueueInTransaction {
    const steps = this.#jobs.access.stepsOf(tx)
    return {
      add: (body, options, ...extra: unknown[]) =>
        steps.write(() => {
          refuseTransaction([options, ...extra])
          return this.#planAdd(steps.codec, body, checkAddOptions(options))
        }),
      cancel: (id, ...extra: unknown[]) =>
        steps.write(() => {
          refuseTransaction(extra)
          checkJobId(id)
          return (step) => this.#jobs.cancel(step, id)
        }),
    }
  }

  work(handler: JobHandler, options?: WorkOptions, ...extra: unknown[]): Worker {
    refuseTransaction([options, ...extra])
    checkFunction(handler, 'handler')
    const { concurrency = 1 } = checkWorkOptions(options)
    this.#checkWritable()
    return new QueueWorker(this.#jobs, handler, concurrency)
  }

  counts(...extra: unknown[]): JobCounts {
    refuseTransaction(extra)
    return this.#jobs.counts()
  }

  failed(options?: { limit?: number | undefined }, ...extra: unknown[]): FailedJob[] {
    refuseTransaction([options, ...extra])
    return this.#jobs.failed(checkFailedOptions(options).limit ?? Infinity)
  }

  async retry(id: string, ...extra: unknown[]): Promise<boolean> {
    refuseTransaction(extra)
    const job = this.#newJob(checkJobId(id), 0)
    return this.#write(id, (step) => this.#jobs.retry(step, job))
  }

  async cancel(id: string, ...extra: unknown[]): Promise<boolean> {
    refuseTransaction(extra)
    return this.#write(checkJobId(id), (step) => this.#jobs.cancel(step, id))
  }

  /** Runs a body in a transaction of its own, after the earlier calls that name the same id. */
  #write<T>(id: string | undefined, body: StepBody<T>): Promise<T> {
    if (id === undefined) return this.#jobs.transaction((steps) => steps.write(() => body))
    const write = this.#order.add(this.#jobs.keyOf(id))
    const work = (steps: Steps): Promise<T> => {
      steps.onQueued(write.end)
      return steps.write(() => write.inTurn(body))
    }
    return write.endWith(this.#jobs.transaction(work))
  }

  #checkWritable(): void {
    this.#jobs.access.checkOpen()
    if (this.#jobs.access.engine.isReadOnly) throw readOnly()
  }

  /** The job gets its place in the order here, before any wait for a schema or a lock. */
  #planAdd(codec: ValueCodec, body: unknown, { id, delay = 0 }: AddOptions): StepBody<string> {
    const job = this.#newJob(id === undefined ? id : checkJobId(id), delay)
    const encode = (valid: unknown): Version => this.#jobs.encodeBody(codec, job.id, valid)
    const schema = this.#schema
    const valid = schema === undefined ? body : validate(schema, codec, body, quote(this.name))
    // Only a schema's promise is awaited. A body that is a promise is refused, like any such value.
    const isAsync = schema !== undefined && isPromiseLike(valid)
    const encoded = awaited(isAsync ? valid.then(encode) : encode(valid))
    return (step) => {
      this.#jobs.add(step, job, encoded(step))
      return job.id
    }
  }

  #newJob(id: string | undefined, delay: number): JobRecord {
    const { serial, date } = this.#serials.next()
    const state = delay > 0 ? 'delayed' : 'waiting'
    const due = delay > 0 ? this.#jobs.access.engine.clock.date() + Math.ceil(delay) : date
    return { id: id ?? serial, part: 'state', state, due, serial, attempt: 0, error: '' }
  }
}

function checkJobId(id: unknown): string {
  checkId(id)
  if (!id.isWellFormed()) {
    const message = `The id ${quote(id)} has a lone surrogate, and so cannot be a key. Use another.`
    throw new PactError('PACT_INVALID_KEY', message)
  }
  if (Buffer.byteLength(id) <= MAX_JOB_ID_BYTES) return id
  const message = `The id of a job is longer than the limit of ${MAX_JOB_ID_BYTES} bytes. Use a shorter one.`
  throw new PactError('PACT_LIMIT', message)
}

/**
 * Makes strings that sort in the order of their making, even if the clock steps back. A random
 * suffix keeps those of other processes apart, so no counter has to be stored.
 */
class Serials {
  static readonly #ofStore = new WeakMap<StoreAccess, Serials>()
  readonly #ticks: HybridClock
  readonly #suffix: string

  private constructor(clock: Clock) {
    this.#ticks = new HybridClock(clock)
    this.#suffix = clock.randomBytes(6).toString('hex')
  }

  static of(access: StoreAccess): Serials {
    const serials = Serials.#ofStore.get(access) ?? new Serials(access.engine.clock)
    Serials.#ofStore.set(access, serials)
    return serials
  }

  /** Returns a serial, and its time in ms from 1970, which never decreases. */
  next(): { serial: string; date: number } {
    this.#ticks.catchUp()
    const microseconds = this.#ticks.next()
    const serial = `${microseconds.toString(36).padStart(11, '0')}-${this.#suffix}`
    return { serial, date: Math.floor(microseconds / 1000) }
  }
}
