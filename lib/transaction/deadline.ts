import type { BeginOptions } from '../api/options.js'
import type { Cancel, Clock } from '../base/clock.js'
import { onAbort } from '../base/signals.js'
import type { Isolation } from '../concurrency/concurrency-control.js'
import type { PactError } from '../errors.js'
import { aborted, timedOut } from './failures.js'

export interface Deadline {
  /**
   * Work that keeps the event loop busy also keeps the timer from firing, so a commit asks first.
   */
  check(): void
  cancel: Cancel
}

/** Calls `onPassed` when the timeout or the signal ends the transaction: perhaps at once. */
export function watchDeadline(
  clock: Clock,
  { timeout = Infinity, signal }: BeginOptions,
  isolation: () => Isolation | undefined,
  onPassed: (reason: PactError) => void,
): Deadline | undefined {
  if (timeout === Infinity && signal === undefined) return undefined
  const onSignal = (): void => onPassed(aborted('its signal fired', signal?.reason))
  if (signal?.aborted) {
    onSignal()
    return undefined
  }
  const end = clock.now() + timeout
  const onTimeout = (): void => onPassed(timedOut(timeout, isolation()?.waitingFor()))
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
