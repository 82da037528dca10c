import { sleep, type Clock } from '../../../base/clock.js'
import { PactError } from '../../../errors.js'
import type { RetryHints, Wait } from '../../concurrency-control.js'
import { obstacles, type Edge } from '../deadlock.js'
import { learnFromLoss } from '../hints.js'
import type { KeyLock, Locker, RangeRequest, Request } from '../lock-graph.js'
import { describeTarget, lockTimeoutError } from '../lock-messages.js'
import type { LockTable } from '../lock-table.js'
import type { Waiting } from '../wait-queues.js'
import { Encounters, mayCloseCycle, type DeadlockPolicy, type Grantor } from './deadlock-policy.js'

/** In milliseconds. */
const LONGEST_BACKOFF = 1024

/**
 * The older waits for the younger, and the younger dies. Its next try queues for the same lock
 * before its work starts. It may wait for anyone then, since it holds nothing on any node.
 */
export class WaitDie implements DeadlockPolicy {
  readonly search = 'as a last resort'
  readonly #clock: Clock
  readonly #timeout: number
  /** The request at which a try died, by the hints that it left. */
  readonly #fatal = new WeakMap<RetryHints, Request>()
  /** The waiting requests that may have to die, by queue. */
  readonly #mortal = new WeakMap<KeyLock | RangeRequest, Set<Request>>()
  readonly #firstDeaths = new Encounters()

  constructor(clock: Clock, lockTimeout: number) {
    this.#clock = clock
    this.#timeout = lockTimeout
  }

  onWait(request: Request): void {
    if (!request.locker.takesLocks || request.locker.isLoneWrite) return
    const queue = queueOf(request)
    this.#mortal.set(queue, (this.#mortal.get(queue) ?? new Set<Request>()).add(request))
  }

  onWaitEnd(request: Request): void {
    this.#mortal.get(queueOf(request))?.delete(request)
  }

  prevent(table: LockTable, { locks, scans }: Waiting): boolean {
    let hasKilled = false
    for (const queue of [...locks, ...scans]) {
      for (const request of this.#mortal.get(queue) ?? []) {
        const edge = edgeToOlder(table, request)
        if (edge === undefined) continue
        this.#kill(request, edge)
        hasKilled = true
      }
    }
    return hasKilled
  }

  beforeRetry(root: Locker, losses: number, locks: Grantor): Wait {
    const { hints } = root
    const fatal = hints && this.#fatal.get(hints)
    // It has died in another store, whose queue it cannot join.
    if (hints === undefined || fatal === undefined) return sleep(this.#clock, this.#backoff(losses))
    this.#fatal.delete(hints)
    // The table may have swept the lock out meanwhile.
    const lock = fatal.kind === 'key' && { lock: locks.table.lockOf(fatal.lock.key) }
    const again = { ...fatal, ...lock, locker: root }
    const wait = locks.request(again)
    this.#mortal.get(queueOf(again))?.delete(again)
    return wait
  }

  /** Tries that keep dying at one holder are one long wait for it, and as limited. */
  #kill(request: Request, edge: Edge): void {
    const { root } = request.locker
    const now = this.#clock.now()
    const since = this.#firstDeaths.update(root, edge.awaited, (first = now) => first)
    if (now - since > this.#timeout) {
      request.locker.contender.abort(lockTimeoutError(request, edge, this.#timeout))
      return
    }
    learnFromLoss(root)
    if (root.hints !== undefined) this.#fatal.set(root.hints, request)
    root.contender.abort(died(request))
  }

  #backoff(losses: number): number {
    const share = 0.5 + this.#clock.randomBytes(1)[0] / 512
    return share * Math.min(2 ** losses, LONGEST_BACKOFF)
  }
}

/** A request for a range waits in no lock's queue, and so stands for itself. */
function queueOf(request: Request): KeyLock | RangeRequest {
  return request.kind === 'key' ? request.lock : request
}

/** A place in a queue behind another family's request is a wait for that one, which is older. */
function edgeToOlder(table: LockTable, request: Request): Edge | undefined {
  for (const edge of obstacles(table, request)) {
    if (mayCloseCycle(request, edge.awaited) && edge.awaited.isOlderThan(request.locker))
      return edge
    const senior = edge.blocked.locker
    if (mayCloseCycle(request, senior)) return { ...edge, awaited: senior.root }
  }
  return undefined
}

function died(request: Request): PactError {
  const message = `The transaction was aborted, because an older one holds ${describeTarget(request)}. Run it again.`
  return new PactError('PACT_CONFLICT', message)
}
