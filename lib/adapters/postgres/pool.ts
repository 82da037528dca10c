import type { Client, Pool, PoolOptions } from 'pg'
import { systemClock } from '../../base/clock.js'
import { ignore, Mutex } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import { messageOf } from '../../errors.js'
import { Connection } from './connection.js'

/**
 * The error that `connectionTimeoutMillis` gives in the pool's queue. A slow server gives another.
 */
const ONLY_BUSY = 'timeout exceeded when trying to connect'

/** Every pool has this, though its types do not say so. It spares us an import of `pg`. */
interface Internals {
  readonly Client: { new (options: PoolOptions): Client; Query?: new (text: string) => object }
}

export function checkPool(pool: unknown): void {
  const { connect, Client } = Object(pool) as Partial<Pool & Internals>
  if (typeof connect !== 'function' || typeof Client !== 'function') {
    throw new TypeError('postgres takes a Pool of the package pg')
  }
  // Without `queryMode`, a text may hold several statements, and a COMMIT could hide among them.
  if (Client.Query === undefined || !('queryMode' in new Client.Query(''))) {
    throw new TypeError('postgres needs pg 8.12 or later')
  }
}

/** Waits for one of the pool's connections, for however long the pool is busy. */
export async function lease(pool: Pool): Promise<Connection> {
  for (;;) {
    try {
      const client = await pool.connect()
      return new Connection(client, (mustDestroy) => client.release(mustDestroy))
    } catch (error) {
      if (messageOf(error) !== ONLY_BUSY) throw error
    }
  }
}

/** A request cannot be withdrawn from the pool, so its connection is given back when it comes. */
export function releaseWhenLeased(leased: Promise<Connection>): void {
  leased.then((connection) => connection.release(), ignore)
}

/**
 * Opens a connection with the pool's settings, which the pool does not count. It can be released
 * before it is ready.
 */
function connectOutsidePool(pool: Pool): {
  connection: Connection
  ready: Promise<Connection>
} {
  const client = new (pool as Pool & Internals).Client(pool.options)
  const connection = new Connection(client, () => void client.on('error', ignore).end())
  return { connection, ready: client.connect().then(() => connection) }
}

const POOL_TIMEOUT_MS = 200
const CONNECT_TIMEOUT_MS = 10_000

type Task<T> = (connection: Connection) => Promise<T>

/**
 * Finds a connection for a decision or a listing. All of the pool's connections may be waiting for
 * the rows of the very transaction that is to be decided. So if none comes soon, one more is opened
 * outside the pool, and never two.
 */
export class ControlConnection {
  readonly #pool: Pool
  readonly #outsidePool = new Mutex()

  constructor(pool: Pool) {
    this.#pool = pool
  }

  async run<T>(task: Task<T>, held?: Connection): Promise<T> {
    if (held?.isOpen) return runOn(held, task)
    const leased = lease(this.#pool)
    const hasCome = await settlesWithin(systemClock, leased, POOL_TIMEOUT_MS)
    if (hasCome) return runOn(await leased, task)
    return this.#outsidePool
      .runExclusive(() => this.#runOnEither(leased, task))
      .finally(() => releaseWhenLeased(leased))
  }

  async #runOnEither<T>(leased: Promise<Connection>, task: Task<T>): Promise<T> {
    if (await settlesWithin(systemClock, leased, 0)) return task(await leased)
    const { connection, ready } = connectOutsidePool(this.#pool)
    try {
      const first = Promise.any([leased, ready]).catch(() => ready)
      const hasCome = await settlesWithin(systemClock, first, CONNECT_TIMEOUT_MS)
      if (hasCome) return await task(await first)
      throw new Error(`PostgreSQL gave no connection within ${CONNECT_TIMEOUT_MS} ms`)
    } finally {
      connection.release()
    }
  }
}

function runOn<T>(connection: Connection, task: Task<T>): Promise<T> {
  return task(connection).finally(() => connection.release())
}
