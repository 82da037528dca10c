import type { OpenOptions } from '../api/options.js'
import type { Clock } from '../base/clock.js'
import type { ConcurrencyControl } from './concurrency-control.js'
import type { HybridClock } from './hybrid-clock.js'
import { Timeouts, WaitDie, woundWait, type DeadlockPolicy } from './locking/deadlock-policies.js'
import { LockManager } from './locking/lock-manager.js'
import { Locking } from './locking/locking.js'
import { Optimistic } from './optimistic.js'
import { TimestampOrdering } from './timestamp-ordering.js'

const DETECTION: DeadlockPolicy = { search: 'at once' }

/** Builds the scheme and the deadlock policy that the options name. */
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
