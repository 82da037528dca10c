import type { BeginOptions } from '../api/options.js'
import type { Cancel, Clock } from '../base/clock.js'
import { onAbort } from '../base/signals.js'
import type { Isolation } from '../concurrency/concurrency-control.js'
import type { PactError } from '../errors.js'
import { aborted, timedOut } from './failures.js'

/** The `timeout` and the `signal` of one transaction. */
export interface Deadline {
  /** Expires the deadline if its time is up. A commit calls this, as busy work delays the timer. */
  check(): void
  /** Stops the timer, and stops listening to the signal. */
  cancel: Cancel
}

/**
 * Calls `onExpired` when the timeout passes or the signal fires, which may be before this returns.
 * `isolation` gives the current attempt's locks, so that a timeout can say what it was waiting for.
 */
export function watchDeadline(
  clock: Clock,
  { timeout = Infinity, signal }: BeginOptions,
  isolation: () => Isolation | undefined,
  onExpired: (reason: PactError) => void,
): Deadline | undefined {
  if (timeout === Infinity && signal === undefined) return undefined
  const onSignal = (): void => onExpired(aborted('its signal fired', signal?.reason))
  if (signal?.aborted) {
    onSignal()
    return undefined
  }
  const end = clock.now() + timeout
  const onTimeout = (): void => onExpired(timedOut(timeout, isolation()?.waitingFor()))
  const cancelTimer = clock.after(timeout, onTimeout)
  const cancelListener = signal && onAbort(signal, onSignal)
  return {
    check() {
      if (clock.now() > end) onTimeout()
    },
    cancel() {
      cancelTimer()
      cancelListener?.()
    },
  }
}
