// @ts-check
import { join } from 'node:path'
import { importEngine } from '../builds.js'

/**
 * What a workload says of itself, beside its time.
 * @typedef {object} Findings
 * @property {string} outcome
 * @property {number} [peakBytes] The peak resident memory of the process that did the work.
 * @property {number} [diskBytes] What was left on disk.
 */

/**
 * Prepares some work of the given size, passes it to `trial.time`, and throws if its result is wrong.
 * @typedef {(trial: Trial, size: number) => Promise<Findings | void>} Workload
 */

/** No workload here is meant to end in a timeout, however slow the build. */
const LOCK_TIMEOUT_MS = 3_600_000

/** One run of a workload: the build under test, an empty directory, and the time that it took. */
export class Trial {
  milliseconds = 0
  /** @type {import('pactdb').Store[]} */
  #stores = []
  #directory
  #options

  /**
   * @param {string} dist
   * @param {string} directory
   * @param {import('pactdb').OpenOptions} [options] For every store that the workload opens.
   */
  constructor(dist, directory, options) {
    this.dist = dist
    this.#directory = directory
    this.#options = options
  }

  /** @param {string} name */
  path(name) {
    return join(this.#directory, name)
  }

  /**
   * @param {string} [name]
   * @param {import('pactdb').OpenOptions} [options]
   */
  async open(name = 'store', options = {}) {
    const { open } = await importEngine(this.dist)
    const all = { lockTimeout: LOCK_TIMEOUT_MS, ...this.#options, ...options }
    const db = await open(this.path(name), all)
    this.#stores.push(db)
    return db
  }

  /**
   * @template T
   * @param {() => Promise<T>} work
   */
  async time(work) {
    const start = performance.now()
    const result = await work()
    this.milliseconds += performance.now() - start
    return result
  }

  async close() {
    for (const db of this.#stores.splice(0)) await db.close()
  }
}

/**
 * A prefix that belongs to one number alone. Prefixes sort as their numbers do.
 * @param {number} number
 */
export function prefixOf(number) {
  return `${String(number).padStart(9, '0')}:`
}

/** @param {number} count */
export function numbersBelow(count) {
  return Array.from({ length: count }, (_, i) => i)
}

/**
 * Calls `change` for each number below `count`, in transactions of a thousand.
 * @param {import('pactdb').Store} db
 * @param {number} count
 * @param {(tx: import('pactdb').Transaction, number: number) => Promise<void>} change
 */
export async function inBatches(db, count, change) {
  for (let first = 0; first < count; first += 1000) {
    await db.transaction(async (tx) => {
      for (let i = first; i < Math.min(first + 1000, count); i++) await change(tx, i)
    })
  }
}
