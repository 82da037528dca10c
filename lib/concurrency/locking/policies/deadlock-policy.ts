import { retryKeyOf, type DeadlockSearchMode, type Wait } from '../../concurrency-control.js'
import type { Edge } from '../deadlock.js'
import type { Locker, Request } from '../lock-graph.js'
import type { LockTable } from '../lock-table.js'
import type { Waiting } from '../wait-queues.js'

/**
 * How deadlocks between top-level transactions are dealt with. Those between the subtransactions of
 * one are always detected.
 */
export interface DeadlockPolicy {
  readonly search: DeadlockSearchMode
  /** Told of each request as it begins to wait. */
  onWait?(request: Request): void
  /** Told of each request as it stops waiting, whether or not it was granted. */
  onWaitEnd?(request: Request): void
  /** Ends those of the waits that it does not allow. Returns whether it has aborted any transaction. */
  prevent?(table: LockTable, waiting: Waiting): boolean
  /** A request has now waited for one transaction for this many times `lockTimeout`. */
  onOverdue?(request: Request, edge: Edge, times: number): 'wait' | 'retry' | 'fail'
  /** What a try after the first waits for, before its work starts. */
  beforeRetry?(root: Locker, losses: number, locks: Grantor): Wait
}

export interface Grantor {
  readonly table: LockTable
  request(request: Request): Wait
}

/** What each holder has cost each transaction that met it, over all of that one's tries. */
export class Encounters {
  readonly #byHolder = new WeakMap<Locker, Map<string, number>>()

  update(waiter: Locker, holder: Locker, change: (before: number | undefined) => number): number {
    const key = retryKeyOf(waiter.root.contender)
    const known = this.#byHolder.get(holder) ?? new Map<string, number>()
    const value = change(known.get(key))
    this.#byHolder.set(holder, known.set(key, value))
    return value
  }
}

/** A prepared transaction waits for nothing, and one that takes no locks for no later one. */
export function mayCloseCycle({ locker }: Request, awaited: Locker): boolean {
  if (awaited.root === locker.root || awaited.contender.isPrepared) return false
  return locker.takesLocks && awaited.takesLocks
}
