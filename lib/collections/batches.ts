// Work that is too long for one transaction: a build, a drop, a migration or a sweep. It is cut into
// batches, each an ordinary transaction, and begins and ends with a change of the definition.
//
// - All that the work must remember is in the store, and each batch reads it again. So any number of
//   processes can do the same work at once, any of them may die, and a batch may be run again.
// - A batch is bounded by count, bytes and time, but always takes one object, however large.
// - The event loop turns between two batches, because each waits for its commit to be saved.
import type { TransactionOptions } from '../api/options.js'
import { backoffDelay, withJitter } from '../base/backoff.js'
import { sleep, type Clock } from '../base/clock.js'
import { MiB } from '../base/limits.js'
import {
  keyOf,
  successor,
  versionSize,
  type Key,
  type KeyRange,
  type Step,
  type Steps,
  type Version,
} from '../engine/index.js'
import { codeOf, messageOf, PactError, quote } from '../errors.js'
import { rangeOf } from '../indexing/keys.js'
import { isRefusal } from '../indexing/layout.js'
import { progressVersion, readProgress } from '../indexing/progress.js'
import type { StoreAccess } from '../store/access.js'

/** The most objects that a batch goes through. Their commit has to fit in one turn of the event loop. */
export const BATCH_OBJECTS = 1000
const BATCH_BYTES = MiB
const BATCH_MS = 10

/** One attempt at one batch. */
export class Batch {
  readonly steps: Steps
  readonly #clock: Clock
  readonly #endsAt: number
  #objects = 0
  #bytes = 0

  constructor(steps: Steps, clock: Clock) {
    this.steps = steps
    this.#clock = clock
    this.#endsAt = clock.now() + BATCH_MS
  }

  /** Counts an object that has been dealt with, and returns true if the batch has room for another. */
  add(version: Version | undefined): boolean {
    this.#objects++
    if (version !== undefined) this.#bytes += versionSize(version.bytes, version.at)
    return (
      this.#objects < BATCH_OBJECTS && this.#bytes < BATCH_BYTES && this.#clock.now() < this.#endsAt
    )
  }

  /**
   * Visits the objects of a range in order. Returns the last key if the batch became full, and
   * `undefined` if the range ended.
   */
  async scan(range: KeyRange, visit: Visit): Promise<Key | undefined> {
    const step = this.steps.newStep()
    const cursor = step.cursor(range, false)
    const next = (): Version | undefined => cursor.next()
    for (;;) {
      const version = await this.steps.read(next, step)
      if (version === undefined) return undefined
      const key = keyOf(version.bytes, version.at)
      await visit(key, version)
      if (!this.add(version)) return key
    }
  }

  /**
   * Visits a collection's records from where the progress under `progressKey` says, and saves how
   * far it came. Returns true once there are no more. The lock on that key makes rivals take turns.
   */
  async resume(collection: string, progressKey: Key, visit: Visit): Promise<boolean> {
    const saved = await this.steps.read((step) => step.getForUpdate(progressKey))
    const progress = saved && readProgress(saved)
    if (progress?.done === true) return true
    const { from, to } = rangeOf('record', collection)
    const after = await this.scan({ from: progress ? successor(progress.after) : from, to }, visit)
    const reached = after === undefined ? { done: true as const } : { done: false as const, after }
    await this.write((step) => step.write(progressKey, progressVersion(progressKey, reached)))
    return reached.done
  }

  /** Runs one step that writes. */
  write<T>(body: (step: Step) => T): Promise<T> {
    return this.steps.write(() => body)
  }
}

type Visit = (key: Key, version: Version) => unknown

/** Runs one batch as a transaction. */
export function runBatch<T>(
  store: StoreAccess,
  options: TransactionOptions,
  work: (batch: Batch) => Promise<T>,
): Promise<T> {
  return store.transaction((steps) => work(new Batch(steps, store.engine.clock)), options)
}

/** Runs batches until one returns true. `label` names them in `transactions()` and in errors. */
export async function runBatches(
  store: StoreAccess,
  label: string,
  work: (batch: Batch) => Promise<boolean>,
): Promise<void> {
  for (let isDone = false; !isDone;) isDone = await runBatch(store, { label }, work)
}

/** True if a record cannot be stored or indexed as it is, so that another try would fail too. */
export function isMisfit(error: unknown): error is PactError {
  return isRefusal(error) || codeOf(error) === 'PACT_CONSTRAINT'
}

const FIRST_TRY_MS = 50
const LONGEST_TRY_MS = 2000

/**
 * Runs a step that writes a collection's definition. Every transaction that uses the collection has
 * read the definition, so this waits for the older ones, and new ones queue behind it. To spare those
 * the wait for a slow or prepared transaction, it steps back after a short time and tries again. The
 * tries grow longer, or transactions that overlap without a gap would keep it out for ever.
 */
export async function changeDefinition<T>(
  store: StoreAccess,
  collection: string,
  body: (step: Step) => T,
): Promise<T> {
  const { clock, lockTimeout } = store.engine
  const label = `change the definition of ${collection}`
  const givesUpAt = clock.now() + lockTimeout
  for (let tries = 0; ; tries++) {
    const span = backoffDelay(tries, FIRST_TRY_MS, LONGEST_TRY_MS)
    const timeout = span < lockTimeout ? span : undefined
    try {
      return await store.transaction((steps) => steps.write(() => body), { label, timeout })
    } catch (error) {
      if (codeOf(error) !== 'PACT_TIMEOUT') throw error
      if (clock.now() >= givesUpAt) throw stayedInUse(collection, error)
    }
    await sleep(clock, withJitter(span, clock))
  }
}

function stayedInUse(collection: string, cause: unknown): PactError {
  return new PactError(
    'PACT_TIMEOUT',
    `The definition of ${quote(collection)} could not be changed within lockTimeout. Each ` +
      'transaction that has used the collection must end first, so do not make this call inside ' +
      `one. It is safe to make the call again. The last try said: ${messageOf(cause)}`,
    { cause },
  )
}
