// Keeps the writes on a collection itself in the order of their calls, for each key.
//
// Each of them is a transaction that reads, so it may lose a conflict and be run again after a later
// one has committed. So a write starts its transaction at once, which makes `close` wait for it, but
// touches nothing until the earlier writes of its keys are over.
//
// - A write is over once its commit is queued, so that a hot key's writes still share a sync. If
//   another process owns the store, or it has written nothing, it is over once it has settled.
// - An async schema decides the key. Until it has, later writes cannot know if they must wait, so
//   they all do.
// - If a write times out, so do those that wait for it. Otherwise each would begin its own wait for
//   the lock only then, and the last would fail after as many timeouts as there are writes.
//
// `transaction/write-order.ts` orders the store's bulk writes. Their keys are known at the call and
// they run no user's code, so each simply starts once the earlier ones have settled.
import type { Clock } from '../base/clock.js'
import { HighChurnMap } from '../base/high-churn-map.js'
import { Deferred, isPromiseLike } from '../base/promises.js'
import { contains, type Key, type KeyRange, type StepBody } from '../engine/index.js'
import { codeOf, messageOf, PactError } from '../errors.js'

/** What a write changes. It is `undefined` if its schema has refused it. */
export type Target = Key | KeyRange | undefined

/** The writes on one collection that are not yet over. */
export class WriteOrder {
  readonly #lastOfKey = new HighChurnMap<Key, OrderedWrite>()
  readonly #ranges = new Map<OrderedWrite, KeyRange>()
  /** Resolves once the target of every write so far is known. It is `undefined` if they all are. */
  #targetsKnown: Promise<void> | undefined

  /** Puts a write behind the earlier ones of its keys. A promise of a target must not reject. */
  add(target: Target | PromiseLike<Target>): OrderedWrite {
    const write = new OrderedWrite()
    if (this.#targetsKnown === undefined && !isPromiseLike(target)) {
      const earlier = this.#register(write, target)
      if (earlier.length > 0) write.follow(earlier)
      return write
    }
    const earlier = Promise.all([target, this.#targetsKnown]).then(([known]) =>
      this.#register(write, known),
    )
    const known = (this.#targetsKnown = earlier.then(() => {
      if (this.#targetsKnown === known) this.#targetsKnown = undefined
    }))
    write.follow(earlier)
    return write
  }

  /** Returns the earlier writes that this one must follow. */
  #register(write: OrderedWrite, target: Target): OrderedWrite[] {
    const earlier: OrderedWrite[] = []
    if (typeof target === 'string') {
      const last = this.#lastOfKey.get(target)
      if (last !== undefined) earlier.push(last)
      for (const [other, range] of this.#ranges) if (contains(range, target)) earlier.push(other)
      this.#lastOfKey.set(target, write)
      write.onOver = () => this.#lastOfKey.get(target) === write && this.#lastOfKey.delete(target)
    } else if (target !== undefined) {
      for (const [key, last] of this.#lastOfKey) if (contains(target, key)) earlier.push(last)
      for (const [other, { from, to }] of this.#ranges) {
        if (from < target.to && target.from < to) earlier.push(other)
        // To follow this write is to follow that one too.
        if (target.from <= from && to <= target.to && from < to) this.#ranges.delete(other)
      }
      this.#ranges.set(write, target)
      write.onOver = () => this.#ranges.delete(write)
    }
    return earlier
  }
}

/** One write's place in the order. */
export class OrderedWrite {
  onOver: (() => void) | undefined
  /** Resolves once the earlier writes are over, and is `undefined` from then on. */
  #wait: Promise<void> | undefined
  /** Set if this write or an earlier one has waited too long. The later ones then fail with it. */
  #timeout: PactError | undefined
  /** Tells the later writes to go on, or with an error to fail. It is made for the first of them. */
  #over: Deferred<PactError | undefined> | undefined
  #isOver = false

  /** Makes this write wait for others. */
  follow(earlier: OrderedWrite[] | Promise<OrderedWrite[]>): void {
    this.#wait = (async () => {
      for (const other of await earlier) {
        if (other.#isOver) continue
        const timeout = await (other.#over ??= new Deferred()).promise
        this.#timeout ??= timeout
      }
      this.#wait = undefined
    })()
  }

  /** Returns a body that waits for the earlier writes, and then runs `body`. */
  inTurn<T>(body: StepBody<T>): StepBody<T> {
    return (step) => {
      step.waitFor(this.#wait)
      if (this.#timeout !== undefined) throw this.#timeout
      return body(step)
    }
  }

  /**
   * Fails the later writes if an async `change` takes longer than a wait for its lock may. It may be
   * awaiting one of them, and the lock table cannot see that.
   */
  limit(changing: PromiseLike<unknown>, clock: Clock, lockTimeout: number): void {
    const cancel = clock.after(lockTimeout, () => this.#finish(waitedTooLong(lockTimeout)))
    changing.then(cancel, cancel)
  }

  /** Ends this write when its transaction settles, and gives that outcome. */
  endWith<T>(transaction: Promise<T>): Promise<T> {
    return transaction.then(
      (result) => {
        this.end()
        return result
      },
      (error: unknown) => {
        if (codeOf(error) === 'PACT_TIMEOUT') this.#timeout ??= earlierTimedOut(error)
        this.end()
        throw error
      },
    )
  }

  /** Lets the later writes go on, though not before the earlier ones are over. Safe to repeat. */
  readonly end = (): void => {
    if (this.#wait === undefined) this.#finish(this.#timeout)
    else void this.#wait.then(this.end)
  }

  #finish(timeout: PactError | undefined): void {
    if (this.#isOver) return
    this.#isOver = true
    this.onOver?.()
    this.#over?.resolve(timeout)
  }
}

function earlierTimedOut(cause: unknown): PactError {
  const message = `The write did not commit, because an earlier one that it had to follow timed out: ${messageOf(cause)}`
  return new PactError('PACT_TIMEOUT', message, { cause })
}

function waitedTooLong(lockTimeout: number): PactError {
  return new PactError(
    'PACT_TIMEOUT',
    `The write did not commit, because an earlier update of its record has awaited its change for ` +
      `the lockTimeout of ${lockTimeout} ms. A change must not await a write of the same record.`,
  )
}
