import { IndexedSet } from '../base/indexed-set.js'
import { handled, ignore, rejected, type Settler } from '../base/promises.js'
import type { RunningCall } from '../base/running-calls.js'
import type { PactError } from '../errors.js'
import type { TransactionContext } from './context.js'
import { leftRunning, unnoticedFailure, withLabel } from './failures.js'
import type { EndCause, LocalTransaction } from './local-transaction.js'
import type { OrderedOperations } from './ordered-operations.js'

// The checks that keep a forgotten `await` from committing half of a transaction.
//
// JavaScript cannot say whether code that holds a transaction's handle is still running, so each
// check catches one symptom:
//
// 1. The work returns while a subtask (a subtransaction, an async `update`, a participant's `begin`)
//    is running. The commit is refused: `Subtasks`.
// 2. A subtask failed, and nobody looked at its promise. The commit is refused: `WatchedPromise`.
// 3. The work returns while a function that it called is between two operations. The commit waits
//    out a grace period of a few microtasks, and a write in that time aborts the transaction:
//    `finishOperations` and `checkUseAfterEnd`.
// 4. A write comes later still, after the commit. It is refused, and if nobody looks at the refusal
//    the store warns: `failWrite`.
//
// A `put` or `delete` that is not awaited is no mistake. The commit waits for it, and if it fails
// the transaction aborts. `federation/tree/missing-await.ts` has the check for SQL statements.

/** Enough microtasks for a loop of operations, a call or two deep, to reach its next operation. */
const GRACE_MICROTASKS = 4
/** A read restarts the grace period, at most this many times. */
const GRACE_ROUNDS = 16

const RESOLVED = Promise.resolve()

/** What the checks need of a transaction. */
interface CheckedTransaction extends LocalTransaction {
  readonly context: TransactionContext
  readonly objects: OrderedOperations
  isInGracePeriod: boolean
  finishedError(): Error
}

/** The subtasks of one transaction, which must not commit while one runs or has failed unseen. */
export class Subtasks {
  readonly #running = new IndexedSet<RunningCall>()
  /** The subtasks that failed before anybody had looked at their promises. */
  #failures: { promise: WatchedPromise<unknown>; error: unknown }[] = []

  get isAnyRunning(): boolean {
    return this.#running.size > 0
  }

  add(subtask: RunningCall): void {
    this.#running.add(subtask)
  }

  remove(subtask: RunningCall): void {
    this.#running.delete(subtask)
  }

  /** Counts a subtask as running, until the returned function is called. */
  begin(cancel: RunningCall['cancel'] = ignore): () => void {
    const subtask = { setIndex: -1, cancel }
    this.add(subtask)
    return () => this.remove(subtask)
  }

  cancelAll(reason: unknown): void {
    for (const subtask of this.#running) subtask.cancel(reason)
  }

  /**
   * Makes the promise that a subtask gives to the user. The subtask must settle it in the same tick
   * in which it stops counting as running, or a commit could fall between the two.
   */
  newOutcome<T>(): Settler<T> {
    return watched<T>((promise, error) => {
      if (!promise.isAwaited) this.#failures.push({ promise, error })
    })
  }

  /** Why the transaction must not commit now, if there is a reason. */
  objectionToCommit(): PactError | undefined {
    if (this.isAnyRunning) return leftRunning()
    this.#failures = this.#failures.filter(({ promise }) => !promise.isAwaited)
    return this.#failures.length > 0 ? unnoticedFailure(this.#failures[0].error) : undefined
  }
}

/**
 * Returns what an ending transaction must await before it commits: its unfinished operations, and
 * the grace period if its work has returned. A caller's own `commit()` gets no grace period. That of
 * a branch that is handed over lasts until the coordinator ends the branch, by a second call.
 */
export function finishOperations(
  tx: CheckedTransaction,
  cause: EndCause,
): Promise<void> | undefined {
  tx.isInGracePeriod = cause === 'handed over'
  if (tx.isInGracePeriod) return tx.backlog
  const isIdle = !tx.hasWrites && tx.backlog === undefined
  // A forgotten function that has only read so far may be about to write.
  if (isIdle && (cause !== 'work returned' || !tx.objects.root.hasOperated)) return undefined
  tx.isInGracePeriod = cause === 'work returned'
  return waitUntilQuiet(tx)
}

/** Ends the grace period once a few microtasks pass with no operation, and awaits the backlog. */
async function waitUntilQuiet(tx: CheckedTransaction): Promise<void> {
  const { root } = tx.objects
  // `seen` is the count of operations at the start of a round, or -1 to force another round.
  for (let round = 0, seen = -1; tx.isInGracePeriod && seen !== root.count; round++) {
    seen = root.count
    if (root.pause !== undefined) await root.pause
    if (tx.backlog !== undefined) {
      await tx.backlog
      seen = -1
    }
    for (let i = 0; i < GRACE_MICROTASKS; i++) await RESOLVED
    // An operation that waits, or goes to another node, is not counted, but a write may follow it.
    if (tx.backlog !== undefined) seen = -1
    if (round === GRACE_ROUNDS) break
  }
  tx.isInGracePeriod = false
  while (tx.backlog !== undefined) await tx.backlog
}

/** Lets a read in the grace period pass, and throws for any other use of an ending transaction. */
export function checkUseAfterEnd(tx: CheckedTransaction, purpose: 'read' | 'write'): void {
  if (tx.isInGracePeriod && tx.state === 'active') {
    if (purpose === 'read') return
    tx.fail(leftRunning())
  }
  throw tx.finishedError()
}

/**
 * Returns the rejected promise for a write that could not start. Nobody may be awaiting that, so the
 * transaction is aborted too. If it is too late to abort, and nobody looks, the store warns.
 */
export function failWrite(tx: CheckedTransaction, thrown: unknown): Promise<never> {
  const error = withLabel(thrown, tx.label)
  if (!tx.isEnding) {
    tx.fail(error)
    return handled(rejected(error))
  }
  const failure = watched<never>((promise) => {
    tx.context.clock.nextTurn(() => {
      if (promise.isAwaited || tx.state === 'aborted') return
      const message = `A write came after the end of ${tx.describe()}, and was not stored.`
      tx.context.warn('PACT_LATE_WRITE', message, error)
    })
  })
  failure.reject(error)
  return failure.promise
}

/**
 * A promise that records whether anybody has looked at it, in place of being reported as an
 * unhandled rejection. This works because `await` calls `then` on a subclass of `Promise`.
 */
class WatchedPromise<T> extends Promise<T> {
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

/** Makes a `WatchedPromise`. `onReject` is called in the tick in which the promise is rejected. */
function watched<T>(onReject: (promise: WatchedPromise<T>, error: unknown) => void): Settler<T> {
  let resolve: Settler<T>['resolve'] = ignore
  let reject: Settler<T>['reject'] = ignore
  const promise = new WatchedPromise<T>((...settlers) => ([resolve, reject] = settlers))
  return {
    promise,
    resolve,
    reject(error) {
      // The base class's `then` marks the promise as handled without setting `isAwaited`.
      void Promise.prototype.then.call(promise, undefined, ignore)
      reject(error)
      onReject(promise, error)
    },
  }
}
