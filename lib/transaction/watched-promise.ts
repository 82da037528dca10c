import { ignore, type Settler } from '../base/promises.js'

/**
 * A promise that is never an unhandled rejection, and knows instead whether anybody has looked at
 * it. `await` calls `then` on a subclass, as it does not on a plain promise.
 */
export class WatchedPromise<T> extends Promise<T> {
  isAwaited = false

  static override get [Symbol.species](): PromiseConstructor {
    return Promise
  }

  override then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isAwaited = true
    return super.then(onValue, onError)
  }
}

/** `onReject` is called in the very step that rejects it. */
export function watched<T>(
  onReject: (promise: WatchedPromise<T>, error: unknown) => void,
): Settler<T> {
  let resolve: Settler<T>['resolve'] = ignore
  let reject: Settler<T>['reject'] = ignore
  const promise = new WatchedPromise<T>((...settlers) => ([resolve, reject] = settlers))
  return {
    promise,
    resolve,
    reject(error) {
      void Promise.prototype.then.call(promise, undefined, ignore)
      reject(error)
      onReject(promise, error)
    },
  }
}
