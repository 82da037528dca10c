import type { Edge } from '../deadlock.js'
import type { Request } from '../lock-graph.js'
import { Encounters, mayCloseCycle, type DeadlockPolicy } from './deadlock-policy.js'

/** A holder that outlasts so many tries is in no deadlock with them, or it would have gone on. */
const MOST_TIMEOUTS_AT_ONE_HOLDER = 8

/** A wait of `lockTimeout` is taken for a deadlock, and the waiter is run again. */
export class Timeouts implements DeadlockPolicy {
  readonly detects = false
  readonly #timeouts = new Encounters()

  /** The older waits twice as long. So it tends to win, and two nodes do not both give up. */
  onOverdue(request: Request, edge: Edge, times: number): 'wait' | 'retry' | 'fail' {
    const { locker } = request
    // The relative may itself be waiting out a deadlock. If it is not, no other try would help.
    if (edge.awaited.root === locker.root)
      return times < MOST_TIMEOUTS_AT_ONE_HOLDER ? 'wait' : 'fail'
    const isOlder = mayCloseCycle(request, edge.awaited) && locker.isOlderThan(edge.awaited)
    if (isOlder && times === 1) return 'wait'
    const count = this.#timeouts.update(locker, edge.awaited, (before = 0) => before + 1)
    return count < MOST_TIMEOUTS_AT_ONE_HOLDER ? 'retry' : 'fail'
  }
}
