import { ignore } from '../base/promises.js'

/**
 * A promise that is never an unhandled rejection, and knows instead whether anybody has looked at
 * it. `await` calls `then` on a subclass, as it does not on a plain promise.
 */
export class WatchedPromise<T> extends Promise<T> {
  isAwaited = false

  static override get [Symbol.species](): PromiseConstructor {
    return Promise
  }

  static of<T>(source: Promise<T>): WatchedPromise<T> {
    const watched = new WatchedPromise<T>((resolve, reject) => {
      source.then(resolve, reject)
    })
    void Promise.prototype.then.call(watched, undefined, ignore)
    return watched
  }

  override then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isAwaited = true
    return super.then(onValue, onError)
  }
}
