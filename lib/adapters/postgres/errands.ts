import type { Pool } from 'pg'
import { systemClock } from '../../base/clock.js'
import { Mutex } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { Connection } from './connection.js'
import { connectAside, forgo, lease } from './pool.js'

const POOL_PATIENCE_MS = 200
const CONNECT_PATIENCE_MS = 10_000

type Task<T> = (connection: Connection) => Promise<T>

/**
 * Finds a connection for a decision or a listing. All of the pool's may be waiting for the rows of
 * the very transaction that is to be decided, so one more is opened if need be, and never two.
 */
export class Errands {
  readonly #pool: Pool
  readonly #aside = new Mutex()

  constructor(pool: Pool) {
    this.#pool = pool
  }

  async run<T>(task: Task<T>, atHand?: Connection): Promise<T> {
    if (atHand?.isOpen) return runOn(atHand, task)
    const leased = lease(this.#pool)
    const hasCome = await settlesWithin(systemClock, leased, POOL_PATIENCE_MS)
    if (hasCome) return runOn(await leased, task)
    return this.#aside
      .runExclusive(() => this.#runOnEither(leased, task))
      .finally(() => forgo(leased))
  }

  async #runOnEither<T>(leased: Promise<Connection>, task: Task<T>): Promise<T> {
    if (await settlesWithin(systemClock, leased, 0)) return task(await leased)
    const { connection, ready } = connectAside(this.#pool)
    try {
      const first = Promise.any([leased, ready]).catch(() => ready)
      const hasCome = await settlesWithin(systemClock, first, CONNECT_PATIENCE_MS)
      if (hasCome) return await task(await first)
      throw new Error(`PostgreSQL gave no connection within ${CONNECT_PATIENCE_MS} ms`)
    } finally {
      connection.release()
    }
  }
}

function runOn<T>(connection: Connection, task: Task<T>): Promise<T> {
  return task(connection).finally(() => connection.release())
}
