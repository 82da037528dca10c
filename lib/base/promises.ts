export function ignore(): void {
  // This does nothing. It marks an outcome that is reported in another way.
}

/** A promise together with the means to settle it. */
export interface Settler<T> {
  readonly promise: Promise<T>
  readonly resolve: (value: T | PromiseLike<T>) => void
  readonly reject: (reason: unknown) => void
}

/** A promise that is settled from outside, like the result of `Promise.withResolvers`. */
export class Deferred<T = void> implements Settler<T> {
  resolve!: (value: T | PromiseLike<T>) => void
  reject!: (reason: unknown) => void
  readonly promise = new Promise<T>((resolve, reject) => {
    this.resolve = resolve
    this.reject = reject
  })
}

/** Keeps a promise from being reported as an unhandled rejection. Awaiting it still throws. */
export function handled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore)
  return promise
}

/**
 * Returns a promise that rejects with whatever was thrown, which in users' code need not be an
 * `Error`.
 */
export function rejected(reason: unknown): Promise<never> {
  const failure = new Deferred<never>()
  failure.reject(reason)
  return failure.promise
}

/**
 * Waits for both promises. Returns `undefined` if there is neither, so that the caller need not
 * wait at all.
 */
export function afterBoth(
  first: Promise<void> | undefined,
  second: Promise<void> | undefined,
): Promise<void> | undefined {
  return first && second ? first.then(() => second) : (first ?? second)
}

/** Runs tasks one at a time, in the order in which they were given. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve()

  runExclusive<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.#last.then(task)
    this.#last = result.then(ignore, ignore)
    return result
  }
}

export function isPromiseLike<V>(value: V | PromiseLike<V>): value is PromiseLike<V> {
  return typeof (value as Partial<PromiseLike<V>> | null | undefined)?.then === 'function'
}

/** Like `Promise.all`, but nothing is still under way when it rejects. */
export async function allEnded<T>(promises: Promise<T>[]): Promise<T[]> {
  if (promises.length === 1) return [await promises[0]]
  await Promise.allSettled(promises)
  return Promise.all(promises)
}
