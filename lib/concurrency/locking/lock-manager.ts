import type { Cancel, Clock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import type { Key } from '../../codec/keys.js'
import type {
  Access,
  Isolation,
  DeadlockSearchMode,
  Wait,
  WaitEdge,
  WaitsForGraph,
} from '../concurrency-control.js'
import {
  DeadlockSearch,
  foremostRequests,
  obstacles,
  requestsOfAwaited,
  victimOf,
  type Edge,
} from './deadlock.js'
import { learnFromLoss } from './hints.js'
import { Locker, type KeyLock, type Request } from './lock-graph.js'
import { deadlockError, lockTimeoutError } from './lock-messages.js'
import { LockTable } from './lock-table.js'
import type { DeadlockPolicy } from './policies/deadlock-policy.js'
import { SoleLocker } from './sole-locker.js'
import type { Waiting } from './wait-queues.js'

interface Waiter {
  readonly wake: Deferred
  cancelTimeout: Cancel
}

/**
 * Grants locks, and looks after the requests that must wait. A freed key goes at once to the front
 * of its queue. All else that a change can lead to, deadlocks included, is left to one review of
 * the requests that it has affected, in the event loop's next turn.
 */
export class LockManager implements WaitsForGraph {
  deadlocks = 0
  readonly listeners = new Set<() => void>()
  readonly table = new LockTable()
  readonly sole = new SoleLocker(this.table)
  readonly policy: DeadlockPolicy
  readonly #clock: Clock
  readonly #timeout: number
  readonly #waiters = new Map<Request, Waiter>()
  /**
   * The roots of families that may pass others in a queue, and in which a subtransaction has ended
   * since the last review. A request that it blocked may be free, wherever it stands in its queue.
   */
  readonly #familiesToReview = new Set<Locker>()
  #isReviewDue = false

  constructor(clock: Clock, timeout: number, policy: DeadlockPolicy) {
    this.#clock = clock
    this.#timeout = timeout
    this.policy = policy
  }

  get search(): DeadlockSearchMode {
    return this.policy.search
  }

  lockKey(locker: Locker, key: Key, access: Access): Wait {
    const lock = this.table.lockOf(key)
    if (!lock.isPrivateTo(locker) || this.table.hasRanges) {
      return this.request({ kind: 'key', locker, lock, access })
    }
    this.table.grantKey(lock, locker, access)
    return undefined
  }

  request(request: Request): Wait {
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

  release(locker: Locker): void {
    const { request, keys, root } = locker
    if (!locker.hasEnded) {
      this.sole.onEnd(locker)
      if (locker.parent !== undefined) root.openDescendants--
    }
    if (request !== undefined) this.#wake(request)
    if (locker.ranges !== undefined) this.table.revokeRanges(locker)
    locker.keys = []
    locker.hasEnded = true
    for (const lock of keys) {
      this.table.revokeKey(lock, locker)
      this.#serve(lock)
    }
    if (request?.kind === 'key') this.#serve(request.lock)
    this.table.noteFreed(keys.length + 1)
    this.#reviewSoon()
    if (this.#isReviewDue && locker.mayPass && root.requestsWithin?.size)
      this.#familiesToReview.add(root)
  }

  edgesWithin(isolation: Isolation): WaitEdge[] {
    return this.#edgesOf([...((isolation instanceof Locker && isolation.requestsWithin) || [])])
  }

  foremostEdges(): WaitEdge[] {
    return this.#edgesOf(foremostRequests(this.table, this.table.waiting.all()))
  }

  #edgesOf(requests: Request[]): WaitEdge[] {
    return requests.flatMap((request) =>
      Array.from(obstacles(this.table, request), (edge) => ({
        wait: request,
        waiter: request.locker.contender,
        awaited: edge.awaited.contender,
        breakUp: () => {
          this.#breakUp(edge)
          this.#grantWhatIsFree(this.table.waiting.affected())
        },
      })),
    )
  }

  #serve(lock: KeyLock): void {
    while (lock.queue.length > 0 && this.table.isGrantable(lock.queue.at(0))) {
      this.#grantWaiting(lock.queue.at(0))
    }
  }

  #grantWaiting(request: Request): void {
    this.table.grant(request)
    this.#wake(request)
  }

  #wake(request: Request): void {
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
    this.#clock.nextTurn(() => this.#review())
  }

  /** What the review itself changes is reviewed in the next turn. */
  #review(): void {
    const { table } = this
    const affected = table.waiting.affected()
    table.waiting.forgetChanges()
    this.#isReviewDue = false
    this.#grantWhatIsFree(affected)
    this.#grantWithinFamilies(affected)
    // What a victim held is handed on before its next try can take it back.
    if (this.policy.prevent?.(table, affected)) this.#grantWhatIsFree(table.waiting.affected())
    if (this.#breakDeadlocks(affected)) this.#grantWhatIsFree(table.waiting.affected())
    if (this.#waiters.size > 0) for (const listener of this.listeners) listener()
  }

  #grantWhatIsFree(waiting: Waiting): void {
    for (const lock of waiting.locks) this.#serve(lock)
    this.#grantEachIfFree([...waiting.scans, ...requestsOfAwaited(this.table, waiting)])
  }

  #grantWithinFamilies({ locks }: Waiting): void {
    if (this.#familiesToReview.size === 0) return
    const queued = [...locks].flatMap(({ queue }) => [...queue])
    this.#grantEachIfFree(queued.filter(({ locker }) => this.#familiesToReview.has(locker.root)))
    this.#familiesToReview.clear()
  }

  #grantEachIfFree(requests: Iterable<Request>): void {
    for (const request of requests) {
      if (this.#waiters.has(request) && this.table.isGrantable(request)) this.#grantWaiting(request)
    }
  }

  #breakDeadlocks(waiting: Waiting): boolean {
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

  #breakUp(edge: Edge): void {
    const victim = victimOf(this.table, edge)
    this.deadlocks++
    learnFromLoss(victim)
    victim.contender.abort(deadlockError())
  }

  /** The limit is on waiting for one transaction. A long queue that keeps moving is no fault. */
  #startTimeout(request: Request, times = 1): Cancel {
    const [first] = obstacles(this.table, request) as Iterable<Edge | undefined>
    return this.#clock.after(this.#timeout, () => {
      const edge = [...obstacles(this.table, request)].find(
        ({ awaited }) => awaited === first?.awaited,
      )
      if (edge !== undefined && this.#timeOut(request, edge, times)) return
      const waiter = this.#waiters.get(request)
      if (waiter !== undefined)
        waiter.cancelTimeout = this.#startTimeout(request, edge ? times + 1 : 1)
    })
  }

  /** Returns false if the policy lets it wait on. */
  #timeOut(request: Request, edge: Edge, times: number): boolean {
    const { root, contender } = request.locker
    const verdict = this.policy.onOverdue?.(request, edge, times)
    if (verdict === 'wait') return false
    const error = lockTimeoutError(request, edge, times * this.#timeout)
    if (verdict === 'retry') {
      learnFromLoss(root)
      root.contender.abort(error, true)
    } else {
      contender.abort(error)
    }
    return true
  }
}
