import type { OpenOptions } from '../api/options.js'
import type { Clock } from '../base/clock.js'
import type { ConcurrencyControl } from './concurrency-control.js'
import type { HybridClock } from './hybrid-clock.js'
import { LockManager } from './locking/lock-manager.js'
import { Locking } from './locking/locking.js'
import { Timeouts } from './locking/policies/timeouts.js'
import { WaitDie } from './locking/policies/wait-die.js'
import { woundWait } from './locking/policies/wound-wait.js'
import type { DeadlockPolicy } from './locking/policies/deadlock-policy.js'
import { Optimistic } from './optimistic.js'
import { TimestampOrdering } from './timestamp/timestamp-ordering.js'

const DETECTION: DeadlockPolicy = { search: 'at once' }

/** The one place where the options' names become behaviour. */
export function controlFor(
  { concurrency = 'locking', deadlock = 'detect' }: OpenOptions,
  lockTimeout: number,
  clock: Clock,
  hybridClock: HybridClock,
): ConcurrencyControl {
  const policies = {
    detect: () => DETECTION,
    'wound-wait': () => woundWait,
    'wait-die': () => new WaitDie(clock, lockTimeout),
    timeout: () => new Timeouts(),
  }
  const manager = new LockManager(clock, lockTimeout, policies[deadlock]())
  const name = `concurrency: '${concurrency}', deadlock: '${deadlock}'`
  const schemes = {
    locking: () => new Locking(name, manager),
    optimistic: () => new Optimistic(name, manager),
    timestamp: () => new TimestampOrdering(name, manager, hybridClock),
  }
  return schemes[concurrency]()
}
