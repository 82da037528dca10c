import type { Clock } from './clock.js'

/**
 * Resolves with true if the promise settles, either way, within `delay` ms. It leaves no timer
 * behind, and rejects only with the signal's reason. Await the promise afterwards for its outcome.
 */
export async function settlesWithin(
  clock: Clock,
  promise: Promise<unknown>,
  delay: number,
  signal?: AbortSignal,
): Promise<boolean> {
  signal?.throwIfAborted()
  const hasSettled = await new Promise<boolean>((resolve) => {
    const end = (result: boolean) => (): void => {
      cancel()
      signal?.removeEventListener('abort', giveUp)
      resolve(result)
    }
    const giveUp = end(false)
    const cancel = clock.after(delay, giveUp)
    signal?.addEventListener('abort', giveUp)
    promise.then(end(true), end(true))
  })
  signal?.throwIfAborted()
  return hasSettled
}
