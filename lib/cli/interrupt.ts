// Lets a long command stop cleanly at Ctrl-C or another signal.
import { constants } from 'node:os'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { ignore } from '../base/promises.js'
import { forShell } from './advice.js'
import { flush, note } from './output.js'

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/**
 * Runs `work` with an `AbortSignal` that a signal aborts, so that `work` can tidy up and say how
 * far it got. The process then kills itself with the same signal, because only then does a shell
 * stop the rest of a script.
 */
export async function interruptibly(work: (signal: AbortSignal) => Promise<void>): Promise<void> {
  const controller = new AbortController()
  let received: NodeJS.Signals | undefined
  const onSignal = (name: NodeJS.Signals): void => {
    received ??= name
    controller.abort(new Error(`Stopped by ${name}.`))
  }
  for (const name of SIGNALS) process.on(name, onSignal)
  const [outcome] = await Promise.allSettled([work(controller.signal)])
  await runSignalHandlers()
  for (const name of SIGNALS) process.off(name, onSignal)
  if (received === undefined) {
    if (outcome.status === 'rejected') throw outcome.reason
    return
  }
  await flush().catch(ignore)
  note(
    outcome.status === 'rejected'
      ? `pactdb: ${forShell(outcome.reason)}`
      : `pactdb: ${received} came too late to stop the command, which has done its work.`,
  )
  await new Promise((resolve) => process.stderr.write('', resolve))
  process.kill(process.pid, received)
  // The signal does not kill the first process of a container, so that one exits instead.
  process.exit(128 + constants.signals[received])
}

/**
 * Waits until the handlers of all signals received so far have run. Node delivers signals in the
 * event loop's poll phase, and it takes two turns to be sure that one has passed.
 */
export async function runSignalHandlers(): Promise<void> {
  await nextTurn()
  await nextTurn()
}

/**
 * Waits for something that may never end, such as a read of a pipe, unless `signal` aborts first.
 * `Promise.race` with one long-lived promise would keep every result in memory.
 */
export function unlessAborted<T>(signal: AbortSignal, wait: () => Promise<T>): Promise<T> {
  signal.throwIfAborted()
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(signal.reason as Error)
    signal.addEventListener('abort', onAbort)
    void wait()
      .then(resolve, reject)
      .finally(() => signal.removeEventListener('abort', onAbort))
  })
}
