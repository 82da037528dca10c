import { constants } from 'node:os'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { ignore } from '../base/promises.js'
import { forShell } from './advice.js'
import { flush, note } from './output.js'

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/**
 * Lets `work` tidy up after a signal, and say how far it got. The process then dies of that signal,
 * since only so does a shell know to stop the rest of a script.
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
  await hearSignals()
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
  // For where the signal does not kill, as in the first process of a container.
  process.exit(128 + constants.signals[received])
}

/** Runs the handlers of the signals that have come. Only two turns are sure to enclose a poll. */
export async function hearSignals(): Promise<void> {
  await nextTurn()
  await nextTurn()
}

/** For a wait that may never end, as on a pipe. `Promise.race` would keep every result alive. */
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
