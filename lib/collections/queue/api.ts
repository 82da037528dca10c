/// <reference lib="esnext.disposable" preserve="true" />
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { Transaction } from '../../api/transaction.js'

/**
 * The options of `queue`. They are not saved, so each worker follows those of its own process.
 *
 * @example
 * const hooks = await queue(db, 'hooks', { attempts: 20, backoff: [1_000, 60_000, 3_600_000] })
 */
export interface QueueOptions<Body = unknown, Input = Body> {
  /** Any Standard Schema. It runs when a job is added, and its output is the job's body. */
  schema?: StandardSchemaV1<Input, Body> | undefined
  /** How often a job is started before it counts as failed. The default is 5. */
  attempts?: number | undefined
  /**
   * The milliseconds to wait after each attempt that throws. The last one repeats. The default is a
   * second, ten seconds, a minute and ten minutes.
   */
  backoff?: readonly number[] | undefined
  /** For how many milliseconds a worker that has died or stalled keeps its jobs. The default is 30,000. */
  lease?: number | undefined
}

/**
 * The options of `add`.
 *
 * @example
 * await receipts.add({ order: 17 }, { delay: 86_400_000, id: 'order:17' })
 */
export interface AddOptions {
  /** The job is not due until this many milliseconds from the call. */
  delay?: number | undefined
  /** If a job with this id is in the queue, even a failed one, nothing is added. */
  id?: string | undefined
}

/**
 * The options of `work`.
 *
 * @example
 * const worker = receipts.work(notify, { concurrency: 4 })
 */
export interface WorkOptions {
  /** How many jobs this worker runs at once. The default is 1. */
  concurrency?: number | undefined
}

/**
 * A job, as its handler sees it.
 *
 * @example
 * receipts.work(({ body, attempt }) => show(`Order ${body.order}, attempt ${attempt}`))
 */
export interface Job<Body = unknown> {
  /** The same in every attempt, so it can serve as an idempotency key. */
  readonly id: string
  /** A fresh copy of what was added. */
  readonly body: Body
  /** The number of this attempt, from 1. */
  readonly attempt: number
}

/**
 * A job that has used up its attempts. If its body cannot be decoded, reading `body` throws.
 *
 * @example
 * for (const { id, error } of receipts.failed()) show(`${id} failed: ${error}`)
 */
export interface FailedJob<Body = unknown> extends Job<Body> {
  /** The first 2,000 characters of the last attempt's error message, and of its causes'. */
  readonly error: string
  /** When the job was given up. */
  readonly failedAt: Date
}

/**
 * Runs one attempt of a job. To return finishes the job, and to throw fails the attempt. `signal`
 * fires if the job is cancelled, its lease is lost or the store closes, and the result is then ignored.
 *
 * @example
 * const pings = await queue<string>(db, 'pings')
 * pings.work((job, { signal }) => fetch(job.body, { signal }))
 */
export type JobHandler<Body = unknown> = (
  job: Job<Body>,
  context: { readonly signal: AbortSignal },
) => unknown

/**
 * How many jobs are in each state. A finished job is deleted, and is not counted.
 *
 * @example
 * if (receipts.counts().failed > 0) notify('Some receipts were not sent')
 */
export interface JobCounts {
  /** Jobs that are due, and that no worker holds. */
  waiting: number
  /** Jobs whose `delay` or `backoff` has not passed. */
  delayed: number
  /** Jobs on which a worker has a lease. */
  running: number
  /** Jobs that have used up their attempts. */
  failed: number
}

/**
 * Runs a queue's jobs, and keeps its process alive, until it or its store is closed.
 *
 * @example
 * const worker = receipts.work(notify)
 * process.once('SIGTERM', () => void worker.close())
 */
export interface Worker extends AsyncDisposable {
  /** Takes no more jobs, and resolves once the running ones have ended and their results are saved. */
  close(): Promise<void>
}

/**
 * A queue within one transaction.
 *
 * @example
 * await db.transaction((tx) => receipts.in(tx).add({ order: 17 }))
 */
export interface QueueInTransaction<Input = unknown> {
  /** Adds a job, which exists only if the transaction commits. Resolves with the job's id. */
  add(body: Input, options?: AddOptions): Promise<string>
  /** Deletes a job in any state, if the transaction commits. Resolves with `false` if no job has the id. */
  cancel(id: string): Promise<boolean>
}

/**
 * Jobs that are kept in a store. Each runs at least once, after its commit is durable, oldest due first.
 *
 * @example
 * const id = await receipts.add({ order: 17 }, { delay: 60_000 })
 * await receipts.cancel(id)
 */
export interface Queue<Body = unknown, Input = Body> {
  /** The name that the queue was opened with. */
  readonly name: string
  /** Adds a job in a transaction of its own, and resolves with the job's id. */
  add(body: Input, options?: AddOptions): Promise<string>
  /** Returns the queue within a transaction of the same store. */
  in<V>(tx: Transaction<V>): QueueInTransaction<Input>
  /** Starts a worker. A queue can have any number of them, in any process of a shared store. */
  work(handler: JobHandler<Body>, options?: WorkOptions): Worker
  /** Counts the jobs in each state, without decoding any. */
  counts(): JobCounts
  /** Lists the failed jobs, or the first `limit` of them, in the order in which they failed. */
  failed(options?: { limit?: number | undefined }): FailedJob<Body>[]
  /** Queues a failed job again, with all of its attempts. Resolves with `false` if no failed job has the id. */
  retry(id: string): Promise<boolean>
  /** Deletes a job in any state. A running one's `signal` fires. Resolves with `false` if no job has the id. */
  cancel(id: string): Promise<boolean>
}
