import type { TransactionOptions } from '../api/options.js'
import { MAX_SUBTRANSACTION_DEPTH } from '../base/limits.js'
import { Deferred, rejected, type Settler } from '../base/promises.js'
import type { RunningCall, RunningCalls } from '../base/running-calls.js'
import type { Wait } from '../concurrency/concurrency-control.js'
import { codeOf, PactError } from '../errors.js'
import type { TransactionContext } from './context.js'
import { watchDeadline, type Deadline } from './deadline.js'
import { isTimeout, readLostCommit, rejectWithCallers, withLabel } from './failures.js'
import type { Attempt, AttemptSource, AttemptStart, ForwardedEnding } from './local-transaction.js'
import { failWrite } from './missing-await.js'
import type { StartGate } from './start-gate.js'
import { Trace } from './trace.js'
import { Transaction } from './transaction.js'
import { awaitWork } from './unlocked-reads.js'

// One call of `transaction()`, which runs its work until an attempt commits or fails for good.
//
// Each attempt goes through these steps: wait at the start gate, call the work, end, validate,
// commit, and wait for the disk. An attempt that loses a conflict at any step is followed by another.
//
// - Every attempt has the priority of the first, so the transaction cannot lose for ever.
// - The caller learns nothing, result or error, until all that the attempt read is durable.
// - A timeout, a signal or a closing store can cancel the call until its commit is queued.
//
// The steps are callbacks rather than one async function, so that a step with nothing to wait for
// costs no promise.

/** Where a retry loop runs: at the top level of a store, or within a parent transaction. */
export interface RetryScope {
  readonly context: TransactionContext
  readonly parent: Transaction | undefined
  /** Only top-level transactions pass a gate. */
  readonly gate: StartGate | undefined
  /** Holds the loop until it settles: the store's running calls, or the parent's subtasks. */
  readonly running: Pick<RunningCalls, 'add' | 'remove'>
}

/** A user's options, and a way for the code that passes them on to cancel the call. */
export interface CallOptions extends TransactionOptions {
  /** Is given the call before its first attempt. */
  readonly caller?: { start(call: RunningCall): void }
  /** The first attempt waits for this. */
  readonly after?: Wait
  /** Makes a forwarded first attempt read a snapshot, and so hold no lock, even if it has no retry. */
  readonly mayLose?: boolean | undefined
}

/** A transaction's function. */
export type AttemptWork<Tx, T> = (tx: Tx) => T | PromiseLike<T>

/** Checks a user's arguments, and returns the work and the options of a subtransaction. */
export type SubtransactionPlan<Tx, T> = () => [AttemptWork<Tx, T>, TransactionOptions]

/** Drives the attempts of one transaction or subtransaction, whose function is given a `Tx`. */
export class RetryLoop<Tx, T> implements RunningCall {
  setIndex = -1
  readonly #scope: RetryScope
  readonly #source: AttemptSource<Tx>
  readonly #work: AttemptWork<Tx, T>
  readonly #outcome: Settler<T>
  readonly #priority: number
  readonly #label: string | undefined
  readonly #trace: Trace | undefined
  #retriesLeft: number
  #deadline: Deadline | undefined
  #firstStart: AttemptStart | undefined
  /** The latest attempt, and its local transaction. */
  #attempt: Attempt<Tx> | undefined
  #tx: Transaction | undefined
  /** True once the outcome is fixed, which can be before the caller's promise settles. */
  #isOver = false

  private constructor(
    scope: RetryScope,
    source: AttemptSource<Tx>,
    work: AttemptWork<Tx, T>,
    options: TransactionOptions,
  ) {
    const { context, parent } = scope
    this.#scope = scope
    this.#source = source
    this.#work = work
    this.#outcome = parent === undefined ? new Deferred() : parent.subtasks.newOutcome()
    this.#priority = context.hybridClock.next()
    this.#retriesLeft = options.retries ?? Infinity
    this.#label = nestedLabel(parent?.label, options.label)
    this.#trace = parent ? undefined : Trace.start(context, options.label)
  }

  /** Resolves with the result of the attempt that commits. The first may run before this returns. */
  static start<Tx, T>(
    scope: RetryScope,
    source: AttemptSource<Tx>,
    work: AttemptWork<Tx, T>,
    options: CallOptions,
    firstStart?: AttemptStart,
  ): Promise<T> {
    const loop = new RetryLoop(scope, source, work, options)
    loop.#firstStart = firstStart
    source.onStart?.(loop)
    scope.running.add(loop)
    loop.#deadline = watchDeadline(
      scope.context.clock,
      options,
      () => loop.#tx?.isolation,
      (reason) => loop.cancel(reason),
    )
    options.caller?.start(loop)
    // A child sees what its parent wrote before it, even if that is still waiting for a lock.
    const { after } = options
    loop.#attemptAfter(
      scope.parent?.backlog ?? (after ? loop.#enterGateAfter(after) : loop.#enterGate()),
    )
    return loop.#outcome.promise
  }

  /** Tells the start gate when the attempt is only letting the event loop turn. */
  get pause(): Promise<void> | undefined {
    return this.#tx?.objects.pause
  }

  /** Fails without waiting for the work, which may never end. A queued commit cannot be stopped. */
  cancel(reason: unknown): void {
    const tx = this.#tx
    const error = withLabel(reason, this.#label)
    tx?.forwarded?.cancel(error)
    if (tx?.state === 'prepared' || (tx?.state === 'committed' && tx.hasWrites)) return
    tx?.fail(error)
    this.#fail(error)
  }

  #enterGate(): Wait {
    const admitted = this.#source.admit?.()
    return admitted === undefined ? this.#scope.gate?.enter(this) : this.#enterGateAfter(admitted)
  }

  #enterGateAfter(admitted: Promise<void>): Promise<void> {
    return admitted.then(() => this.#scope.gate?.enter(this))
  }

  #attemptAfter(wait: Wait): void {
    if (wait === undefined) this.#attemptNow()
    else void wait.then(() => this.#attemptNow())
  }

  #attemptNow(): void {
    if (this.#isOver) {
      this.#scope.gate?.leave(this)
      return
    }
    const start = this.#tx?.nextAttemptStart ?? this.#firstStart
    const attempt = (this.#attempt = this.#source.newAttempt(this.#priority, start))
    const tx = (this.#tx = Transaction.from(attempt.local))
    tx.driver = 'function'
    tx.label = this.#label
    this.#trace?.onAttempt(tx)
    const isRetry = tx.parent === undefined && tx.failedAttempts > 0
    const wait = isRetry ? tx.isolation.beforeRetry() : undefined
    if (wait === undefined) this.#startWork(attempt, tx)
    else void wait.then(() => this.#startWork(attempt, tx))
  }

  #startWork(attempt: Attempt<Tx>, tx: Transaction): void {
    void awaitWork(
      () => this.#callWork(attempt, tx),
      (result) => {
        const ending = attempt.end('work returned')
        if (ending === undefined) this.#commit(attempt, tx, result)
        else void ending.then(() => this.#commit(attempt, tx, result))
      },
      (error: unknown) => {
        tx.isEnding = true
        tx.fail(error)
        // An abort also ends the attempt's branches in participants, and those can only report that
        // they have finished. The caller is told why the attempt was aborted instead.
        this.#afterAbort(attempt, tx, codeOf(error) === 'PACT_FINISHED' ? tx.reason : error)
      },
    )
  }

  #callWork(attempt: Attempt<Tx>, tx: Transaction): T | PromiseLike<T> {
    const { unlockedReads } = tx.context
    const { isStartingWork } = unlockedReads
    unlockedReads.isStartingWork = true
    try {
      tx.checkActive()
      return attempt.callWork(this.#work)
    } catch (error) {
      return rejected(error)
    } finally {
      unlockedReads.isStartingWork = isStartingWork
    }
  }

  #commit(attempt: Attempt<Tx>, tx: Transaction, result: T): void {
    this.#deadline?.check()
    const wait = tx.validate('commit')
    if (wait !== undefined) return void wait.then(() => this.#commit(attempt, tx, result))
    let saved
    try {
      saved = attempt.commit()
    } catch (error) {
      this.#afterAbort(attempt, tx, withLabel(error, this.#label))
      return
    }
    this.#scope.gate?.leave(this)
    const succeed = (): void => {
      if (tx.parent === undefined) tx.context.counts.commits++
      if (!this.#markOver()) return
      this.#leaveScope('committed')
      this.#outcome.resolve(result)
    }
    if (saved === undefined) return succeed()
    this.#trace?.onDiskWait(saved)
    saved.then(succeed, (error: unknown) => {
      tx.context.counts.aborts++
      // With no writes of its own, the attempt was waiting for a commit that it had read from.
      if (tx.forwarded !== undefined) this.#afterRefusal(tx.forwarded, error)
      else if (tx.hasWrites) this.#fail(withLabel(error, this.#label))
      else this.#retry(readLostCommit())
    })
  }

  #afterAbort(attempt: Attempt<Tx>, tx: Transaction, error: unknown): void {
    this.#scope.gate?.leave(this)
    if (tx.isConflict) {
      this.#retry(tx.reason)
      return
    }
    // An error can reveal what the work read, so it too waits until that is durable.
    const unsaved = attempt.unsavedReads()
    if (unsaved === undefined) return this.#fail(error)
    this.#trace?.onDiskWait(unsaved)
    unsaved.then(
      () => this.#fail(error),
      (refusal: unknown) => {
        if (tx.forwarded === undefined) this.#retry(readLostCommit())
        else this.#afterRefusal(tx.forwarded, refusal)
      },
    )
  }

  /** The owner in another process has refused the attempt's commit, or its reads. */
  #afterRefusal({ verdict }: ForwardedEnding, error: unknown): void {
    if (verdict === 'final') this.#fail(withLabel(error, this.#label))
    else this.#retry(error)
  }

  #retry(conflict: unknown): void {
    if (this.#isOver) return
    if (this.#tx?.forwarded?.verdict === 'interrupted' || this.#retriesLeft-- > 0) {
      this.#scope.context.counts.retries++
      this.#attemptAfter(this.#enterGate())
      return
    }
    if (codeOf(conflict) === 'PACT_TIMEOUT') return this.#fail(conflict)
    const message = 'The transaction met a conflict and has no retries left. It did not commit.'
    const error = new PactError('PACT_CONFLICT', message, { cause: conflict })
    this.#fail(withLabel(error, this.#label))
  }

  #fail(error: unknown): void {
    if (!this.#markOver()) return
    const reject = (): void => {
      this.#leaveScope('failed')
      // A parent must learn of its child's failure in this tick, so its timeout gets no callers.
      if (this.#scope.parent || !isTimeout(error)) this.#outcome.reject(error)
      else this.#outcome.resolve(rejectWithCallers(error))
    }
    // The parent goes on only after the rollback, which would otherwise undo its next work too.
    const rollback = this.#attempt?.externalRollback
    if (rollback === undefined) reject()
    else void rollback.then(reject)
  }

  /** Returns false if the outcome was fixed already. */
  #markOver(): boolean {
    if (this.#isOver) return false
    this.#isOver = true
    this.#deadline?.cancel()
    return true
  }

  #leaveScope(outcome: 'committed' | 'failed'): void {
    this.#trace?.end(outcome)
    this.#source.onSettle?.(this)
    this.#scope.running.remove(this)
  }
}

/** The scope of a transaction's subtransactions. */
export function within(parent: Transaction): RetryScope {
  return { context: parent.context, parent, gate: undefined, running: parent.subtasks }
}

/** Starts a subtransaction that a user asked for. If `plan` throws, the subtransaction fails. */
export function startSubtransaction<Tx, T>(
  parent: Transaction,
  source: AttemptSource<Tx>,
  plan: SubtransactionPlan<Tx, T>,
): Promise<T> {
  try {
    parent.checkUsable('write')
    const [work, options] = plan()
    checkRoomToNest(parent)
    return RetryLoop.start(within(parent), source, work, options)
  } catch (error) {
    if (parent.isEnding) return failWrite(parent, error)
    const outcome = parent.subtasks.newOutcome<T>()
    outcome.reject(withLabel(error, parent.label))
    return outcome.promise
  }
}

/** Throws `PACT_LIMIT` if a child of `parent` would be nested too deeply. */
export function checkRoomToNest(parent: Transaction): void {
  if (parent.nesting < MAX_SUBTRANSACTION_DEPTH) return
  const message = 'Subtransactions are nested past the limit of 256. Check for endless recursion.'
  throw new PactError('PACT_LIMIT', message)
}

function nestedLabel(outer: string | undefined, own: string | undefined): string | undefined {
  return outer === undefined || own === undefined ? (outer ?? own) : `${outer} > ${own}`
}
