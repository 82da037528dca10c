import type { Pool } from 'pg'
import { systemClock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { Host, Stall } from '../../federation/tree/enlistment-host.js'
import type { Connection } from './connection.js'
import { poolExhausted } from './failures.js'
import { PoolQueue } from './pool-queue.js'

/** In milliseconds: until a wait counts as a stall, and until an idle branch first probes. */
const CALM = { stall: 100, probe: 25 }
/** Deadlocks come in crowds, so for a while after one they are looked for sooner. */
const ALERT = { stall: 5, probe: 5 }
const ALERT_MS = 1000
const MOST_BETWEEN_PROBES_MS = 250

export interface Limits {
  /** How long one try waits, if it may be in a deadlock that no probe finds. */
  readonly patience: number
  readonly longestWait: number
}

/** Hands out the pool's connections, and tells nodes which branches wait and which lie idle. */
export class Occupancy {
  readonly #queue: PoolQueue
  readonly #timers = new WeakMap<Host, NodeJS.Timeout>()
  /** Those whose transactions were found to have another connection while they wait. */
  readonly #holdingElsewhere = new WeakSet<Host>()
  #alertUntil = 0

  constructor(pool: Pool) {
    this.#queue = new PoolQueue(pool)
  }

  /** `undefined` if the transaction must give way, since two pools may be in a deadlock. */
  async acquire(
    host: Host | undefined,
    { patience, longestWait }: Limits,
    signal: AbortSignal,
  ): Promise<Connection | undefined> {
    const ticket = this.#queue.enter(host?.root.priority ?? Infinity)
    this.noteStall(host)
    try {
      for (let left = longestWait, interval = patience; left > 0;) {
        const { served } = this.#queue
        const delay = Math.min(interval, left)
        const hasCome = await settlesWithin(systemClock, ticket.connection, delay, signal)
        if (hasCome) return await ticket.connection
        // A long queue that moves is no fault.
        const hasMoved = this.#queue.served > served
        left = hasMoved ? longestWait : left - delay
        const mayBeDeadlocked = host !== undefined && this.#holdingElsewhere.has(host)
        // If all of a long queue looked this often, that would cost the square of its length.
        const canRest = hasMoved && !mayBeDeadlocked
        interval = canRest ? Math.max(patience, Math.min(4 * interval, longestWait / 4)) : patience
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

  /** For a wait by choice, which had better end once another branch's transaction needs it to. */
  async whileYielding(
    host: Host | undefined,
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

  /** A statement that outlasts its `lock_timeout` is slow, and not stalled. */
  noteStall(host: Host | undefined, lockTimeout?: number): void {
    if (host === undefined) return
    const onMet: Stall['onMet'] = (holder) => {
      if (holder === 'itself') this.#holdingElsewhere.add(host)
      // An alert takes more slow statements for stalls, and so must not prolong itself.
      else if (this.#delays === CALM) this.#alertUntil = performance.now() + ALERT_MS
      return true
    }
    this.#after(host, this.#delays.stall, () => {
      if (lockTimeout !== undefined) this.#after(host, lockTimeout, () => this.forget(host))
      host.stall = { onMet }
    })
  }

  noteIdle(host: Host | undefined, delay: number = this.#delays.probe): void {
    if (host === undefined) return
    this.#after(host, delay, () => {
      this.noteIdle(host, Math.min(1.5 * delay, MOST_BETWEEN_PROBES_MS))
      host.probe()
    })
  }

  forget(host: Host | undefined): void {
    if (host === undefined) return
    clearTimeout(this.#timers.get(host))
    host.stall = undefined
  }

  get #delays(): typeof CALM {
    return performance.now() < this.#alertUntil ? ALERT : CALM
  }

  #after(host: Host, delay: number, action: () => void): void {
    this.forget(host)
    this.#timers.set(host, setTimeout(action, delay).unref())
  }
}
