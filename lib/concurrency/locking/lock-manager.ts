import type { Cancel, Clock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import type { Key } from '../../codec/keys.js'
import type {
  Access,
  DeadlockSearchMode,
  Isolation,
  Wait,
  WaitEdge,
  WaitsForGraph,
} from '../concurrency-control.js'
import {
  DeadlockSearch,
  leadingRequests,
  requestsOfAwaited,
  victimOf,
  waitEdgesOf,
  type LockEdge,
} from './deadlock-detection.js'
import type { DeadlockPolicy } from './deadlock-policies.js'
import { DeferredLocks } from './deferred-locks.js'
import { Locker, type KeyLock, type LockRequest } from './lock-graph.js'
import { deadlockError, lockTimeoutError } from './lock-messages.js'
import { LockTable } from './lock-table.js'
import { recordRetryHints } from './retry-hints.js'
import type { WaitingRequests } from './wait-queues.js'

/** The means to wake a waiting request, and to stop its timer. */
interface Waiter {
  readonly wake: Deferred
  cancelTimeout: Cancel
}

/**
 * Grants locks, and looks after the requests that must wait. A request waits until it is granted,
 * until its transaction is aborted, or until it has waited `lockTimeout` for one holder.
 *
 * A key that is released goes at once to the front of its queue. Everything else that a change can
 * lead to, such as a scan that is now free or a new deadlock, is left to a review. One review runs
 * in the event loop's next turn, or sooner if `reviewsAtOnce`, and looks only at the requests that
 * the changes have affected.
 */
export class LockManager implements WaitsForGraph {
  deadlocks = 0
  /**
   * True once the store has hosted a transaction. Its own then pile up behind locks that are held
   * for a round trip, and deadlock as they wake together. A turn for each review would cost a sync
   * for each deadlock, so reviews run as soon as the microtasks have.
   */
  reviewsAtOnce = false
  readonly listeners = new Set<() => void>()
  readonly table = new LockTable()
  readonly deferred = new DeferredLocks(this.table)
  readonly policy: DeadlockPolicy
  readonly #clock: Clock
  readonly #timeout: number
  readonly #waiters = new Map<LockRequest, Waiter>()
  /**
   * The roots of trees that may pass others in a queue, and in which a subtransaction has ended
   * since the last review. A request that the subtransaction blocked may be free, wherever it
   * stands in its queue.
   */
  readonly #treesToReview = new Set<Locker>()
  #isReviewDue = false

  constructor(clock: Clock, timeout: number, policy: DeadlockPolicy) {
    this.#clock = clock
    this.#timeout = timeout
    this.policy = policy
  }

  get search(): DeadlockSearchMode {
    return this.policy.search
  }

  /** Locks a key. The usual case, in which nobody else uses the key, allocates no request. */
  lockKey(locker: Locker, key: Key, access: Access): Wait {
    const lock = this.table.lockOf(key)
    if (!lock.isPrivateTo(locker) || this.table.hasRanges) {
      return this.request({ kind: 'key', locker, lock, access })
    }
    this.table.grantKey(lock, locker, access)
    return undefined
  }

  request(request: LockRequest): Wait {
    if (this.table.isGrantable(request)) {
      this.table.grant(request)
      this.#reviewSoon()
      return undefined
    }
    const waiter = { wake: new Deferred(), cancelTimeout: this.#startTimeout(request) }
    this.table.waiting.enqueue(request)
    this.#waiters.set(request, waiter)
    const { root } = request.locker
    if (root.requestsWithin?.size === 1) root.waitingSince = this.#clock.now()
    this.policy.onWait?.(request)
    this.#reviewSoon()
    return waiter.wake.promise
  }

  /** Drops all of a locker's locks and its waiting request, and hands the keys on. */
  release(locker: Locker): void {
    const { request, keys, root } = locker
    if (!locker.hasEnded) {
      this.deferred.onEnd(locker)
      if (locker.parent !== undefined) root.openDescendants--
    }
    if (request !== undefined) this.#wake(request)
    if (locker.ranges !== undefined) this.table.revokeRanges(locker)
    locker.keys = []
    locker.hasEnded = true
    for (const lock of keys) {
      this.table.revokeKey(lock, locker)
      this.#grantFromQueue(lock)
    }
    if (request?.kind === 'key') this.#grantFromQueue(request.lock)
    this.table.noteFreed(keys.length + 1)
    this.#reviewSoon()
    if (this.#isReviewDue && locker.mayPassInQueue && root.requestsWithin?.size)
      this.#treesToReview.add(root)
  }

  edgesWithin(isolation: Isolation): WaitEdge[] {
    return this.#edgesOf([...((isolation instanceof Locker && isolation.requestsWithin) || [])])
  }

  leadingEdges(): WaitEdge[] {
    return this.#edgesOf(leadingRequests(this.table, this.table.waiting.all()))
  }

  #edgesOf(requests: LockRequest[]): WaitEdge[] {
    return requests.flatMap((request) =>
      Array.from(waitEdgesOf(this.table, request), (edge) => ({
        wait: request,
        waiter: request.locker.owner,
        awaited: edge.awaited.owner,
        breakUp: () => {
          this.#breakUp(edge)
          this.#grantWhatIsFree(this.table.waiting.affected())
        },
      })),
    )
  }

  #grantFromQueue(lock: KeyLock): void {
    while (lock.queue.length > 0 && this.table.isGrantable(lock.queue.at(0))) {
      this.#grantWaiting(lock.queue.at(0))
    }
  }

  #grantWaiting(request: LockRequest): void {
    this.table.grant(request)
    this.#wake(request)
  }

  #wake(request: LockRequest): void {
    const waiter = this.#waiters.get(request)
    this.#waiters.delete(request)
    this.table.waiting.dequeue(request)
    this.policy.onWaitEnd?.(request)
    const { root } = request.locker
    if (root.requestsWithin?.size === 0) root.lockWaitMs += this.#clock.now() - root.waitingSince
    waiter?.cancelTimeout()
    waiter?.wake.resolve()
    this.#reviewSoon()
  }

  #reviewSoon(): void {
    if (this.#isReviewDue || !this.table.waiting.hasChanges) return
    this.#isReviewDue = true
    if (this.reviewsAtOnce) this.#clock.afterMicrotasks(() => this.#review())
    else this.#clock.nextTurn(() => this.#review())
  }

  /** What the review itself changes is left to the next review. */
  #review(): void {
    const { table } = this
    const affected = table.waiting.affected()
    table.waiting.forgetChanges()
    this.#isReviewDue = false
    this.#grantWhatIsFree(affected)
    this.#grantWithinTrees(affected)
    // A victim's locks are handed on now, before its next attempt can take them back.
    if (this.policy.prevent?.(table, affected)) this.#grantWhatIsFree(table.waiting.affected())
    if (this.#breakDeadlocks(affected)) this.#grantWhatIsFree(table.waiting.affected())
    if (this.#waiters.size > 0) for (const listener of this.listeners) listener()
  }

  #grantWhatIsFree(waiting: WaitingRequests): void {
    for (const lock of waiting.locks) this.#grantFromQueue(lock)
    this.#grantEachIfFree([...waiting.scans, ...requestsOfAwaited(this.table, waiting)])
  }

  #grantWithinTrees({ locks }: WaitingRequests): void {
    if (this.#treesToReview.size === 0) return
    const queued = [...locks].flatMap(({ queue }) => [...queue])
    this.#grantEachIfFree(queued.filter(({ locker }) => this.#treesToReview.has(locker.root)))
    this.#treesToReview.clear()
  }

  #grantEachIfFree(requests: Iterable<LockRequest>): void {
    for (const request of requests) {
      if (this.#waiters.has(request) && this.table.isGrantable(request)) this.#grantWaiting(request)
    }
  }

  #breakDeadlocks(waiting: WaitingRequests): boolean {
    const before = this.deadlocks
    const search = new DeadlockSearch(this.table, this.search === 'at once')
    for (const request of requestsOfAwaited(this.table, waiting)) {
      while (this.#waiters.has(request)) {
        const edge = search.findEdgeToBreak(request)
        if (edge === undefined) break
        this.#breakUp(edge)
      }
    }
    return this.deadlocks > before
  }

  #breakUp(edge: LockEdge): void {
    const victim = victimOf(this.table, edge)
    this.deadlocks++
    recordRetryHints(victim)
    victim.owner.abort(deadlockError())
  }

  /**
   * The timeout counts the wait for one holder, because a long queue that keeps moving is no fault.
   * `times` is the number of the timeout that is starting for that holder.
   */
  #startTimeout(request: LockRequest, times = 1): Cancel {
    const [first] = waitEdgesOf(this.table, request) as Iterable<LockEdge | undefined>
    return this.#clock.after(this.#timeout, () => {
      const edge = [...waitEdgesOf(this.table, request)].find(
        ({ awaited }) => awaited === first?.awaited,
      )
      if (edge !== undefined && this.#timeOut(request, edge, times)) return
      const waiter = this.#waiters.get(request)
      if (waiter !== undefined)
        waiter.cancelTimeout = this.#startTimeout(request, edge ? times + 1 : 1)
    })
  }

  /** Aborts an overdue waiter. Returns false if the policy lets it go on waiting. */
  #timeOut(request: LockRequest, edge: LockEdge, times: number): boolean {
    const { root, owner } = request.locker
    const verdict = this.policy.onOverdue?.(request, edge, times)
    if (verdict === 'wait') return false
    const error = lockTimeoutError(request, edge, times * this.#timeout)
    if (verdict === 'retry') {
      recordRetryHints(root)
      root.owner.abort(error, true)
    } else {
      owner.abort(error)
    }
    return true
  }
}
