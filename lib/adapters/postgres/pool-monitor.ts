import type { Pool } from 'pg'
import { systemClock } from '../../base/clock.js'
import { Deferred, handled } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { BranchHost, Stall } from '../../federation/tree/branch-host.js'
import type { Connection } from './connection.js'
import { poolExhausted, unreachable } from './errors.js'
import { lease, releaseWhenLeased } from './pool.js'

/**
 * The milliseconds until a wait counts as a stall, and until an idle branch sends its first probe.
 */
const USUAL_DELAYS = { stall: 100, probe: 25 }
/** Deadlocks come in crowds, so for a while after one they are looked for sooner. */
const ALERT_DELAYS = { stall: 5, probe: 5 }
/** How long `ALERT_DELAYS` stay in force. */
const ALERT_MS = 1000
const MAX_BETWEEN_PROBES_MS = 250

export interface Limits {
  /** How long one attempt waits, if it may be in a deadlock that no probe can find. */
  readonly lockTimeout: number
  readonly longestWait: number
}

/**
 * Hands out the pool's connections, and helps the node find deadlocks that pass through PostgreSQL.
 *
 * The node cannot see who holds a row or a connection there. So this class marks a branch that has
 * waited for a while as stalled, and has each idle branch, which may be the holder, send probes
 * along its transaction's waits. A probe that meets a stalled branch is taken for a deadlock.
 */
export class PoolMonitor {
  readonly #queue: PoolQueue
  readonly #timers = new WeakMap<BranchHost, NodeJS.Timeout>()
  /** The waiting branches whose transactions were found to hold another connection. */
  readonly #holdingElsewhere = new WeakSet<BranchHost>()
  #alertUntil = 0

  constructor(pool: Pool) {
    this.#queue = new PoolQueue(pool)
  }

  /**
   * Waits for a connection. Resolves with `undefined` if the transaction must abort, because two
   * pools may be in a deadlock.
   */
  async acquire(
    host: BranchHost | undefined,
    { lockTimeout, longestWait }: Limits,
    signal: AbortSignal,
  ): Promise<Connection | undefined> {
    const ticket = this.#queue.enter(host?.priority ?? Infinity)
    this.noteStall(host)
    try {
      for (let left = longestWait, interval = lockTimeout; left > 0;) {
        const { served } = this.#queue
        const delay = Math.min(interval, left)
        const hasCome = await settlesWithin(systemClock, ticket.connection, delay, signal)
        if (hasCome) return await ticket.connection
        // A long queue that moves is no fault.
        const hasMoved = this.#queue.served > served
        left = hasMoved ? longestWait : left - delay
        const mayBeDeadlocked = host !== undefined && this.#holdingElsewhere.has(host)
        // If every waiter in a long queue woke this often, the cost would be quadratic.
        const canRest = hasMoved && !mayBeDeadlocked
        interval = canRest
          ? Math.max(lockTimeout, Math.min(4 * interval, longestWait / 4))
          : lockTimeout
        if (hasMoved || !mayBeDeadlocked) continue
        ticket.withdraw()
        return undefined
      }
      throw poolExhausted(longestWait)
    } catch (error) {
      ticket.withdraw()
      throw error
    } finally {
      this.forget(host)
    }
  }

  /**
   * Runs a voluntary wait, such as a backoff, and tells it to end once another branch's transaction
   * waits for this one.
   */
  async whileYielding(
    host: BranchHost | undefined,
    wait: (needed: Promise<void>) => Promise<void>,
  ): Promise<void> {
    const needed = new Deferred()
    const onMet: Stall['onMet'] = (holder) => {
      if (holder === 'another') needed.resolve()
      return false
    }
    if (host !== undefined) host.stall = { onMet }
    await wait(needed.promise).finally(() => this.forget(host))
  }

  /**
   * Marks a branch as stalled if its wait goes on. A statement that outlasts its `lock_timeout` is
   * only slow, and loses the mark.
   */
  noteStall(host: BranchHost | undefined, lockTimeout?: number): void {
    if (host === undefined) return
    const onMet: Stall['onMet'] = (holder) => {
      if (holder === 'itself') this.#holdingElsewhere.add(host)
      // An alert takes more slow statements for stalls, and so must not prolong itself.
      else if (this.#delays === USUAL_DELAYS) this.#alertUntil = performance.now() + ALERT_MS
      return true
    }
    this.#after(host, this.#delays.stall, () => {
      if (lockTimeout !== undefined) this.#after(host, lockTimeout, () => this.forget(host))
      host.stall = { onMet }
    })
  }

  /** Has a branch that is running no statement send probes, ever more rarely. */
  noteIdle(host: BranchHost | undefined, delay: number = this.#delays.probe): void {
    if (host === undefined) return
    this.#after(host, delay, () => {
      this.noteIdle(host, Math.min(1.5 * delay, MAX_BETWEEN_PROBES_MS))
      host.probe()
    })
  }

  forget(host: BranchHost | undefined): void {
    if (host === undefined) return
    clearTimeout(this.#timers.get(host))
    host.stall = undefined
  }

  get #delays(): typeof USUAL_DELAYS {
    return performance.now() < this.#alertUntil ? ALERT_DELAYS : USUAL_DELAYS
  }

  #after(host: BranchHost, delay: number, action: () => void): void {
    this.forget(host)
    this.#timers.set(host, setTimeout(action, delay).unref())
  }
}

const ENDING_CHECK_MS = 25

interface Ticket {
  readonly connection: Promise<Connection>
  /** Leaves the queue. If the connection has come meanwhile, it is given back. */
  withdraw(): void
}

interface Waiter {
  readonly priority: number
  readonly grant: Deferred<Connection>
}

/** Gives each connection to the oldest transaction that waits, so that a retry keeps its place. */
class PoolQueue {
  /** How many connections the pool has given. A waiter tells from this that the queue moves. */
  served = 0
  readonly #pool: Pool
  /** The waiters, oldest transaction first. */
  readonly #waiters: Waiter[] = []
  /**
   * The number of requests that the pool has not yet answered. There are never fewer than waiters.
   */
  #requests = 0
  #watch: NodeJS.Timeout | undefined

  constructor(pool: Pool) {
    this.#pool = pool
  }

  enter(priority: number): Ticket {
    const waiters = this.#waiters
    const waiter = { priority, grant: new Deferred<Connection>() }
    waiters.splice(waiters.findLastIndex((other) => other.priority <= priority) + 1, 0, waiter)
    if (this.#requests < waiters.length) void this.#request()
    this.#watch ??= setInterval(() => this.#checkForEnding(), ENDING_CHECK_MS).unref()
    const connection = handled(waiter.grant.promise)
    const withdraw = (): void => {
      const place = waiters.indexOf(waiter)
      if (place < 0) releaseWhenLeased(connection)
      else waiters.splice(place, 1)
    }
    return { connection, withdraw }
  }

  /** A pool that is ended has no event for it, and never answers the requests in its queue. */
  #checkForEnding(): void {
    if (this.#pool.ending) {
      const error = unreachable(new Error('the pool has been ended'))
      for (const { grant } of this.#waiters.splice(0)) grant.reject(error)
    }
    if (this.#waiters.length > 0) return
    clearInterval(this.#watch)
    this.#watch = undefined
  }

  async #request(): Promise<void> {
    this.#requests++
    let connection
    try {
      connection = await lease(this.#pool)
    } catch (error) {
      const isNeeded = --this.#requests < this.#waiters.length
      if (isNeeded) this.#waiters.pop()?.grant.reject(unreachable(error))
      return
    }
    this.#requests--
    this.served++
    const oldest = this.#waiters.shift()
    if (oldest === undefined) connection.release()
    else oldest.grant.resolve(connection)
  }
}
