import type { Edge } from '../deadlock.js'
import type { Request } from '../lock-graph.js'
import { Encounters, mayCloseCycle, type DeadlockPolicy } from './deadlock-policy.js'

/** A holder that outlasts so many tries is in no deadlock with them, or it would have gone on. */
const MOST_TIMEOUTS_AT_ONE_HOLDER = 8

/** A wait of `lockTimeout` is taken for a deadlock, and the waiter is run again. */
export class Timeouts implements DeadlockPolicy {
  readonly search = 'never'
  readonly #timeouts = new Encounters()

  /** The older waits twice as long. So it tends to win, and two nodes do not both give up. */
  onOverdue(request: Request, { awaited }: Edge, times: number): 'wait' | 'retry' | 'fail' {
    const { locker } = request
    const isOlder = mayCloseCycle(request, awaited) && locker.isOlderThan(awaited)
    if (isOlder && times === 1) return 'wait'
    // One that is itself waiting will be dealt with in its turn.
    const cost = awaited.requestsWithin?.size ? 0 : 1
    const count = this.#timeouts.update(locker, awaited, (before = 0) => before + cost)
    if (count >= MOST_TIMEOUTS_AT_ONE_HOLDER) return 'fail'
    // A deadlock among relatives would have been detected.
    return awaited.root === locker.root ? 'wait' : 'retry'
  }
}
