import { IndexedSet, type Indexed } from '../base/indexed-set.js'
import { ignore, type Settler } from '../base/promises.js'
import type { PactError } from '../errors.js'
import { leftRunning, unnoticedFailure } from './failures.js'
import { watched, type WatchedPromise } from './watched-promise.js'

/** A call that has not settled: a `transaction()` over all of its tries, or an async `update`. */
export interface Part extends Indexed {
  cancel(reason: unknown): void
}

/** The subtransactions and updates of one transaction, which must not commit without them. */
export class Parts {
  readonly running = new IndexedSet<Part>()
  #failures: { promise: WatchedPromise<unknown>; error: unknown }[] = []

  /** Counts a part as running, until the function that this returns is called. */
  enter(cancel: Part['cancel'] = ignore): () => void {
    const part = { setIndex: -1, cancel }
    this.running.add(part)
    return () => void this.running.delete(part)
  }

  /** A part must leave `running` and settle this in one step, so that no commit falls between. */
  newOutcome<T>(): Settler<T> {
    return watched<T>((promise, error) => {
      if (!promise.isAwaited) this.#failures.push({ promise, error })
    })
  }

  /** A transaction may go on after a part has failed, but only if its work has taken notice. */
  objectionToCommit(): PactError | undefined {
    if (this.running.size > 0) return leftRunning()
    this.#failures = this.#failures.filter(({ promise }) => !promise.isAwaited)
    return this.#failures.length > 0 ? unnoticedFailure(this.#failures[0].error) : undefined
  }
}
