// A queue's jobs as they are stored, and each change of a job's state.
//
// A queue is a collection in which a job is two records: its body, which never changes, and a small
// `JobRecord`, which has the one entry in the index on state and due time.
//
//     add ─▶ waiting ─┐           ┌─▶ deleted     the handler returned
//     add ─▶ delayed ─┴▶ running ─┼─▶ delayed     it threw, and attempts are left
//                         ▲    │  └─▶ failed ─▶ waiting, by `retry`
//                         └────┘ the lease ran out, and attempts are left
//
// - A run is known by its job's `serial` and `attempt`, and changes the job only while both match.
//   So each change is safe to repeat, and a run that has lost its lease changes nothing.
// - Jobs are found by plain reads, and each is read again in the transaction that changes it. No
//   range is locked, and there is no counter, so producers share no key that is written.
// - A producer that finds an id taken locks only the body, and so holds up no claim or renewal.
// - Only an error's message makes a job grow, so a store at its `memoryLimit` can be drained.
import type { Cancel, Clock } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import {
  encodeTuple,
  keyOf,
  makeDeletion,
  type CallOptions,
  type Key,
  type KeyRange,
  type Objects,
  type Step,
  type Steps,
  type ValueCodec,
  type Version,
} from '../../engine/index.js'
import { PactError, quote } from '../../errors.js'
import {
  defineCollection,
  defineIndex,
  withIndex,
  type Definition,
} from '../../indexing/definition.js'
import { Layout, type Bounds, type IndexLayout } from '../../indexing/layout.js'
import type { StoreAccess } from '../../store/access.js'
import type { Subscriber } from '../../store/change-feed.js'
import { SavedLayout } from '../records.js'
import type { FailedJob, JobCounts } from './api.js'

/** The most jobs that one transaction of a worker changes. */
export const MAX_BATCH = 256
const MAX_ERROR_LENGTH = 2000
const [STATE_PART, BODY_PART] = [encodeTuple(['state']), encodeTuple(['body'])]

/** A `'waiting'` job is due whatever the clock says, so a clock that steps back cannot delay it. */
type JobState = 'waiting' | 'delayed' | 'running' | 'failed'

/** All that is stored of a job but its body. */
export interface JobRecord {
  readonly id: string
  readonly part: 'state'
  readonly state: JobState
  /** In ms from 1970: when it is due, when its lease ends, or when it failed. */
  readonly due: number
  /** Orders jobs that are due together, and tells this job from an earlier one with its id. */
  readonly serial: string
  /** The number of attempts that have been started. */
  readonly attempt: number
  /** Why the last attempt failed, until the next one starts. It is `null` if the lease ran out. */
  readonly error: string | null
}

/** A queue's options, with their defaults. */
export interface Policy {
  readonly attempts: number
  readonly backoff: readonly number[]
  readonly lease: number
}

/** A job that a transaction has leased. */
export interface Claimed {
  readonly job: JobRecord
  readonly isLastChance: boolean
  /** Decodes the body, and throws if that is not possible. */
  readonly readBody: () => unknown
}

/** Hears of the commits that change a queue. Its methods must not throw. */
export interface JobListener {
  /** Called for each record that was written or deleted. */
  onWrite(key: Key): void
  /** Called when any record may have changed. */
  onGap(): void
  /** Called when no more will be heard. */
  onEnd(): void
}

/** Checks a queue's name, and defines the collection that holds its jobs. */
export function defineQueue(name: string): Definition {
  const collection = defineCollection(name, { key: ['id', 'part'], isQueue: true })
  return withIndex(collection, defineIndex('due', { on: ['state', 'due', 'serial'] }, 'readable'))
}

/** The jobs of one queue. A method that takes a `Step` is part of a transaction, and the others are plain reads. */
export class Jobs {
  readonly name: string
  readonly access: StoreAccess
  readonly policy: Policy
  readonly #clock: Clock
  readonly #layout: Layout
  readonly #index: IndexLayout
  readonly #saved: SavedLayout

  constructor(access: StoreAccess, definition: Definition, policy: Policy) {
    this.name = definition.name
    this.access = access
    this.policy = policy
    this.#clock = access.engine.clock
    this.#layout = new Layout(definition)
    this.#index = this.#layout.indexes[0]
    this.#saved = new SavedLayout(definition.name)
  }

  /** The key of a job's `JobRecord`. */
  keyOf(id: string): Key {
    return this.#layout.records.prefix + encodeTuple([id]) + STATE_PART
  }

  /**
   * Returns up to `limit` due jobs that `accepts` takes, oldest first. Those whose lease has run out
   * keep their place at the head, since they were the oldest when they were claimed.
   */
  due(now: number, limit: number, accepts: (job: JobRecord) => boolean): JobRecord[] {
    const objects = this.#objects()
    const find = (bounds: Bounds): JobRecord[] => this.#find(objects, bounds, limit, accepts)
    const fresh = [...find({ prefix: ['waiting'] }), ...find(upTo('delayed', now))]
    fresh.sort((a, b) => a.due - b.due || (a.serial < b.serial ? -1 : 1))
    return [...find(upTo('running', now)), ...fresh].slice(0, limit)
  }

  /** The first time after `now` at which a delay or a lease ends, or `Infinity`. */
  nextDueAfter(now: number): number {
    const objects = this.#objects()
    const next = (state: JobState): number =>
      this.#find(objects, { prefix: [state], gt: [state, now] }, 1).at(0)?.due ?? Infinity
    return Math.min(next('delayed'), next('running'))
  }

  /** True if the job is still in the attempt that `job` describes. */
  isLeased(job: JobRecord): boolean {
    return isSameAttempt(this.#decode(this.access.objects().get(this.keyOf(job.id))), job)
  }

  /** True for a due job whose last attempt follows one that its worker did not survive. */
  isLastChance({ state, attempt }: JobRecord): boolean {
    return state === 'running' && attempt === this.policy.attempts - 1
  }

  counts(): JobCounts {
    return countJobs(this.#objects(), this.#index, this.#clock.date())
  }

  failed(limit: number): FailedJob[] {
    const objects = this.#objects()
    const { codec } = this.access.engine
    return this.#find(objects, { prefix: ['failed'] }, limit).map((record) => {
      const { id, attempt, due } = record
      const error = record.error ?? LEASE_RAN_OUT
      const job = { id, body: undefined as unknown, attempt, error, failedAt: new Date(due) }
      try {
        job.body = this.#bodyIn(objects.get(this.#bodyKeyOf(id)), codec, id)
      } catch (cause) {
        // One body that cannot be decoded must not hide the other jobs, nor its own id.
        const get = (): never => {
          throw cause
        }
        Object.defineProperty(job, 'body', { get })
      }
      return job
    })
  }

  /** Encodes a body, which copies it. */
  encodeBody(codec: ValueCodec, id: string, body: unknown): Version {
    return codec.encode(this.#bodyKeyOf(id), { id, part: 'body', body })
  }

  /** Adds a job, unless its id is taken. */
  add(step: Step, job: JobRecord, body: Version): void {
    this.#checkSaved(step)
    const bodyKey = keyOf(body.bytes, body.at)
    const key = this.keyOf(job.id)
    // No other job can have this one's serial as its id.
    if (job.id !== job.serial && this.#isTaken(step, key, bodyKey)) return
    step.write(bodyKey, body)
    this.#replace(step, key, undefined, job)
  }

  /** Starts the next attempt of a job that was found due. A job with none left is failed instead. */
  claim(step: Step, found: JobRecord, now: number): Claimed | undefined {
    const key = this.keyOf(found.id)
    const old = this.#getForUpdate(step, key)
    if (!isSameAttempt(old, found) || (old.state !== 'waiting' && old.due > now)) return undefined
    if (old.state === 'running' && old.attempt >= this.policy.attempts) {
      this.#replace(step, key, old, { ...old, state: 'failed', due: now, error: null })
      return undefined
    }
    const due = this.#dateAfter(this.policy.lease)
    const job = { ...old, state: 'running', due, attempt: old.attempt + 1, error: '' } as const
    this.#replace(step, key, old, job)
    const { codec } = step
    const body = step.get(this.#bodyKeyOf(job.id))
    const readBody = (): unknown => this.#bodyIn(body, codec, job.id)
    return { job, isLastChance: this.isLastChance(old), readBody }
  }

  /** Extends a run's lease. Like `finish` and `fail`, it returns `false` if the run has lost its job. */
  renew(step: Step, run: JobRecord): boolean {
    return this.#updateRun(step, run, { ...run, due: this.#dateAfter(this.policy.lease) })
  }

  finish(step: Step, run: JobRecord): boolean {
    return this.#updateRun(step, run, undefined)
  }

  fail(step: Step, run: JobRecord, message: string): boolean {
    const { attempts, backoff } = this.policy
    const isFinal = run.attempt >= attempts
    return this.#updateRun(step, run, {
      ...run,
      state: isFinal ? 'failed' : 'delayed',
      due: this.#dateAfter(isFinal ? 0 : backoff[Math.min(run.attempt, backoff.length) - 1]),
      error: message.slice(0, MAX_ERROR_LENGTH).toWellFormed(),
    })
  }

  /** Puts a new job in the place of the failed one with its id, and keeps the body. */
  retry(step: Step, job: JobRecord): boolean {
    const key = this.keyOf(job.id)
    const old = this.#getForUpdate(step, key)
    if (old?.state !== 'failed') return false
    this.#replace(step, key, old, job)
    return true
  }

  cancel(step: Step, id: string): boolean {
    const key = this.keyOf(id)
    const old = this.#getForUpdate(step, key)
    if (old === undefined) return false
    this.#remove(step, key, old)
    return true
  }

  /** Runs a transaction that is labelled with the queue's name. */
  transaction<T>(work: (steps: Steps) => Promise<T>, options?: CallOptions): Promise<T> {
    return this.access.transaction(work, { label: `queue ${this.name}`, ...options })
  }

  /** Tells a listener of every later commit to the queue, from any process. Throws if that is not possible. */
  subscribe(listener: JobListener): Cancel {
    const { feed, engine } = this.access
    const range: KeyRange = this.#layout.records.range()
    let stopAwaiting: Cancel = ignore
    let refusal: PactError | undefined
    let isSubscribed = false
    const subscriber: Subscriber = {
      pause: () => feed.stopListening(subscriber),
      resume: () => {
        feed.listen(subscriber, range)
        listener.onGap()
      },
      receive: (commits) => {
        for (const { versions } of commits)
          for (const { bytes, at } of versions) listener.onWrite(keyOf(bytes, at))
      },
      end: (error) => {
        refusal = error
        unsubscribe()
        // A refusal is thrown instead. A listener that woke for it would ask again at once.
        if (isSubscribed) listener.onEnd()
      },
    }
    const unsubscribe = (): void => {
      feed.unsubscribe(subscriber)
      stopAwaiting()
      stopAwaiting = ignore
    }
    feed.subscribe(subscriber)
    if (refusal !== undefined) throw refusal
    isSubscribed = true
    stopAwaiting = engine.sharing?.awaitCommits() ?? ignore
    return unsubscribe
  }

  /**
   * A salvage can leave one of a job's records without the other. So a body is believed unless plain
   * reads, which lock nothing, find it alone. A body that they do not find yet has just been added.
   */
  #isTaken(step: Step, key: Key, bodyKey: Key): boolean {
    if (step.get(bodyKey) !== undefined) {
      const objects = this.access.objects()
      if (objects.has(key) || !objects.has(bodyKey)) return true
    }
    return step.get(key) !== undefined
  }

  #bodyKeyOf(id: string): Key {
    return this.#layout.records.prefix + encodeTuple([id]) + BODY_PART
  }

  #dateAfter(delay: number): number {
    return this.#clock.date() + Math.ceil(delay)
  }

  #objects(): Objects {
    const objects = this.access.objects()
    this.#checkSaved(objects)
    return objects
  }

  #checkSaved(reader: Step | Objects): void {
    const saved = this.#saved.find(reader)?.definition
    if (saved?.isQueue === true && saved.state === 'live') return
    const message = `The queue ${quote(this.name)} has been dropped. Call queue() to make it again.`
    throw new PactError('PACT_FORMAT', message)
  }

  #find(
    objects: Objects,
    bounds: Bounds,
    limit: number,
    accepts?: (job: JobRecord) => boolean,
  ): JobRecord[] {
    const entries = objects.cursor(this.#index.entries.range(bounds), false)
    const found: JobRecord[] = []
    while (found.length < limit) {
      const entry = entries.next()
      if (entry === undefined) break
      const job = this.#decode(objects.get(this.#index.recordKeyOf(entry)))
      if (job !== undefined && (accepts?.(job) ?? true)) found.push(job)
    }
    return found
  }

  #decode(version: Version | undefined, codec = this.access.engine.codec): JobRecord | undefined {
    return codec.decodeIfAny(version) as JobRecord | undefined
  }

  #bodyIn(version: Version | undefined, codec: ValueCodec, id: string): unknown {
    if (version !== undefined) return (codec.decode(version) as { body: unknown }).body
    const message = `The job ${quote(id)} of ${quote(this.name)} has lost its body. Cancel it, and add it again.`
    throw new PactError('PACT_CORRUPT', message)
  }

  #getForUpdate(step: Step, key: Key): JobRecord | undefined {
    this.#checkSaved(step)
    return this.#decode(step.getForUpdate(key), step.codec)
  }

  #updateRun(step: Step, run: JobRecord, next: JobRecord | undefined): boolean {
    const key = this.keyOf(run.id)
    const old = this.#getForUpdate(step, key)
    if (!isSameAttempt(old, run)) return false
    if (next === undefined) this.#remove(step, key, old)
    else this.#replace(step, key, old, next)
    return true
  }

  /** A body has no entry in the index, so it is deleted unread, however large or damaged it is. */
  #remove(step: Step, key: Key, old: JobRecord): void {
    const bodyKey = this.#bodyKeyOf(old.id)
    step.write(bodyKey, makeDeletion(bodyKey))
    this.#replace(step, key, old, undefined)
  }

  #replace(step: Step, key: Key, old: JobRecord | undefined, next: JobRecord | undefined): void {
    const index = this.#index
    step.write(key, next === undefined ? makeDeletion(key) : step.codec.encode(key, next))
    for (const entry of index.entriesOf(old, key)) step.write(entry.key, makeDeletion(entry.key))
    for (const entry of index.entriesOf(next, key))
      step.write(entry.key, index.versionOf(entry, key))
  }
}

const LEASE_RAN_OUT =
  'The lease of the last attempt ran out. Its process died or stalled, or its store was closed.'

/** Counts the jobs in a queue's index by their state at a time. */
export function countJobs(objects: Objects, index: IndexLayout, now: number): JobCounts {
  const count = (bounds: Bounds): number => objects.count(index.entries.range(bounds))
  const overdue = count(upTo('delayed', now)) + count(upTo('running', now))
  return {
    waiting: count({ prefix: ['waiting'] }) + overdue,
    delayed: count({ prefix: ['delayed'], gt: ['delayed', now] }),
    running: count({ prefix: ['running'], gt: ['running', now] }),
    failed: count({ prefix: ['failed'] }),
  }
}

/** The bounds of the jobs in a state whose time has come. */
function upTo(state: JobState, now: number): Bounds {
  return { prefix: [state], lte: [state, now] }
}

function isSameAttempt(saved: JobRecord | undefined, job: JobRecord): saved is JobRecord {
  return saved?.serial === job.serial && saved.attempt === job.attempt && saved.state === job.state
}
