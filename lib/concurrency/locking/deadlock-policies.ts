import { backoffDelay, withJitter } from '../../base/backoff.js'
import { sleep, type Clock } from '../../base/clock.js'
import { PactError } from '../../errors.js'
import {
  retryKeyOf,
  type DeadlockSearchMode,
  type RetryHints,
  type Wait,
} from '../concurrency-control.js'
import { leadingRequests, victimOf, waitEdgesOf, type LockEdge } from './deadlock-detection.js'
import type { KeyLock, Locker, LockRequest, RangeRequest } from './lock-graph.js'
import { describeTarget, lockTimeoutError } from './lock-messages.js'
import type { LockTable } from './lock-table.js'
import { recordRetryHints } from './retry-hints.js'
import type { WaitingRequests } from './wait-queues.js'

/**
 * How a store deals with deadlocks between top-level transactions: the `deadlock` option. The
 * default detects them and needs none of the hooks. Wound-wait and wait-die prevent them, by
 * allowing waits in only one direction of age, and the timeout policy takes a long wait for a
 * deadlock. Deadlocks between the subtransactions of one tree are always detected.
 */
export interface DeadlockPolicy {
  readonly search: DeadlockSearchMode
  /** Called as a request begins to wait. */
  onWait?(request: LockRequest): void
  /** Called as a request stops waiting, whether or not it was granted. */
  onWaitEnd?(request: LockRequest): void
  /** Ends the waits that the policy does not allow. Returns true if it aborted any transaction. */
  prevent?(table: LockTable, waiting: WaitingRequests): boolean
  /** Called when a request has waited for one transaction for `times` times `lockTimeout`. */
  onOverdue?(request: LockRequest, edge: LockEdge, times: number): 'wait' | 'retry' | 'fail'
  /** Lets the policy delay a retry, before the transaction's function is run again. */
  beforeRetry?(root: Locker, failedAttempts: number, locks: LockRequester): Wait
}

/** The part of the lock manager through which a policy requests a lock. */
export interface LockRequester {
  readonly table: LockTable
  request(request: LockRequest): Wait
}

/**
 * Keeps a number for each pair of a holder and a waiter, over all of the waiter's attempts. The
 * numbers go when the holder is collected.
 */
class ConflictHistory {
  readonly #byHolder = new WeakMap<Locker, Map<string, number>>()

  update(waiter: Locker, holder: Locker, change: (before: number | undefined) => number): number {
    const key = retryKeyOf(waiter.root.owner)
    const known = this.#byHolder.get(holder) ?? new Map<string, number>()
    const value = change(known.get(key))
    this.#byHolder.set(holder, known.set(key, value))
    return value
  }
}

/**
 * True if this wait could be part of a deadlock between trees. A prepared transaction waits for
 * nothing, and one with soft locks never waits for a later one.
 */
function mayCloseCycle({ locker }: LockRequest, awaited: Locker): boolean {
  if (awaited.root === locker.root || awaited.owner.isPrepared) return false
  return locker.takesOrdinaryLocks && awaited.takesOrdinaryLocks
}

/** The error of a transaction that wound-wait or wait-die has aborted in favour of an older one. */
function lostToOlder(verb: 'needed' | 'holds', request: LockRequest): PactError {
  const message = `The transaction was aborted, because an older one ${verb} ${describeTarget(request)}. Run it again.`
  return new PactError('PACT_CONFLICT', message)
}

/**
 * Wound-wait: a younger transaction waits for an older one, and an older one aborts as much of a
 * younger one as is in its way.
 */
export const woundWait: DeadlockPolicy = {
  search: 'as a last resort',

  prevent(table, waiting) {
    let hasWounded = false
    for (const request of leadingRequests(table, waiting)) {
      if (request.locker.request !== request) continue
      for (const edge of [...waitEdgesOf(table, request)]) {
        if (edge.holder.hasEnded || !mayCloseCycle(request, edge.awaited)) continue
        if (!request.locker.isOlderThan(edge.awaited)) continue
        const victim = victimOf(table, edge)
        recordRetryHints(victim, request)
        victim.owner.abort(lostToOlder('needed', request))
        hasWounded = true
      }
    }
    return hasWounded
  },
}

/** The longest pause before a retry, in milliseconds. */
const LONGEST_BACKOFF = 1024

/**
 * Wait-die: an older transaction waits for a younger one, and a younger one is aborted. The next
 * attempt queues for the same lock before its function runs. It may wait for anyone at that point,
 * because it holds nothing on any node.
 */
export class WaitDie implements DeadlockPolicy {
  readonly search = 'as a last resort'
  readonly #clock: Clock
  readonly #timeout: number
  /** The request at which an attempt was aborted, found by the hints that the attempt left. */
  readonly #diedAt = new WeakMap<RetryHints, LockRequest>()
  /** For each queue, the waiting requests that the policy may still abort. */
  readonly #mayDie = new WeakMap<KeyLock | RangeRequest, Set<LockRequest>>()
  readonly #firstDeaths = new ConflictHistory()

  constructor(clock: Clock, lockTimeout: number) {
    this.#clock = clock
    this.#timeout = lockTimeout
  }

  onWait(request: LockRequest): void {
    if (!request.locker.takesOrdinaryLocks || request.locker.isLoneWrite) return
    const queue = queueOf(request)
    this.#mayDie.set(queue, (this.#mayDie.get(queue) ?? new Set<LockRequest>()).add(request))
  }

  onWaitEnd(request: LockRequest): void {
    this.#mayDie.get(queueOf(request))?.delete(request)
  }

  prevent(table: LockTable, { locks, scans }: WaitingRequests): boolean {
    let hasKilled = false
    for (const queue of [...locks, ...scans]) {
      for (const request of this.#mayDie.get(queue) ?? []) {
        const edge = edgeToOlder(table, request)
        if (edge === undefined) continue
        this.#kill(request, edge)
        hasKilled = true
      }
    }
    return hasKilled
  }

  beforeRetry(root: Locker, failedAttempts: number, locks: LockRequester): Wait {
    const { hints } = root
    const diedAt = hints && this.#diedAt.get(hints)
    // The attempt was aborted in another store, whose queue it cannot join from here.
    if (hints === undefined || diedAt === undefined)
      return sleep(this.#clock, this.#backoff(failedAttempts))
    this.#diedAt.delete(hints)
    // The table may have swept the lock out meanwhile.
    const lock = diedAt.kind === 'key' && { lock: locks.table.lockOf(diedAt.lock.key) }
    const again = { ...diedAt, ...lock, locker: root }
    const wait = locks.request(again)
    this.#mayDie.get(queueOf(again))?.delete(again)
    return wait
  }

  /**
   * Attempts that keep dying at one holder amount to one long wait, so `lockTimeout` limits them
   * too.
   */
  #kill(request: LockRequest, edge: LockEdge): void {
    const { root } = request.locker
    const now = this.#clock.now()
    const since = this.#firstDeaths.update(root, edge.awaited, (first = now) => first)
    if (now - since > this.#timeout) {
      request.locker.owner.abort(lockTimeoutError(request, edge, this.#timeout))
      return
    }
    recordRetryHints(root)
    if (root.hints !== undefined) this.#diedAt.set(root.hints, request)
    root.owner.abort(lostToOlder('holds', request))
  }

  #backoff(failedAttempts: number): number {
    return withJitter(backoffDelay(failedAttempts, 1, LONGEST_BACKOFF), this.#clock)
  }
}

/** A request for a range waits in no lock's queue, and so stands for itself. */
function queueOf(request: LockRequest): KeyLock | RangeRequest {
  return request.kind === 'key' ? request.lock : request
}

/**
 * Finds a wait for an older transaction. Standing in a queue behind another tree's request is such
 * a wait.
 */
function edgeToOlder(table: LockTable, request: LockRequest): LockEdge | undefined {
  for (const edge of waitEdgesOf(table, request)) {
    if (mayCloseCycle(request, edge.awaited) && edge.awaited.isOlderThan(request.locker))
      return edge
    const ahead = edge.blocked.locker
    if (mayCloseCycle(request, ahead)) return { ...edge, awaited: ahead.root }
  }
  return undefined
}

/**
 * A holder that outlasts this many attempts is in no deadlock with them, or it would have gone on.
 */
const MAX_TIMEOUTS_AT_ONE_HOLDER = 8

/**
 * The timeout policy: a wait of `lockTimeout` is taken for a deadlock, and the waiter is run again.
 */
export class Timeouts implements DeadlockPolicy {
  readonly search = 'never'
  readonly #timeouts = new ConflictHistory()

  /**
   * The older transaction waits twice as long. So it tends to win, and two nodes do not both give
   * up.
   */
  onOverdue(request: LockRequest, { awaited }: LockEdge, times: number): 'wait' | 'retry' | 'fail' {
    const { locker } = request
    const isOlder = mayCloseCycle(request, awaited) && locker.isOlderThan(awaited)
    if (isOlder && times === 1) return 'wait'
    // A holder that is waiting itself will meet its own timeout, so this wait does not count
    // against the waiter.
    const cost = awaited.requestsWithin?.size ? 0 : 1
    const count = this.#timeouts.update(locker, awaited, (before = 0) => before + cost)
    if (count >= MAX_TIMEOUTS_AT_ONE_HOLDER) return 'fail'
    // A deadlock within one tree would have been detected.
    return awaited.root === locker.root ? 'wait' : 'retry'
  }
}
