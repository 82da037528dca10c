import { isPactError } from '../errors.js'

/**
 * A timeout's error is made in a timer, so its stack shows none of the user's code. This adds the
 * functions that await the async function which calls it. V8 finds them only while each promise on
 * the way has a single listener. Unlike a stack taken at every call, it costs nothing until then.
 */
export function addAwaitingCallers(error: unknown): void {
  if (!isTimeout(error)) return
  const known = String(error.stack)
  const callers = String(new Error().stack)
    .split('\n')
    .filter((line) => /^\s+at async .*:\d+/.test(line) && !known.includes(line))
  Reflect.set(error, 'stack', [known, ...callers].join('\n'))
}

export function isTimeout(error: unknown): error is Error {
  return isPactError(error) && error.code === 'PACT_TIMEOUT'
}

/** Rejects with the error, once the caller has had the time to make another promise follow this. */
export async function rejectWithCallers(error: Error): Promise<never> {
  await Promise.resolve().then()
  addAwaitingCallers(error)
  throw error
}
