import { theKey, type Key } from '../codec/keys.js'
import type { LockWait } from '../concurrency/concurrency-control.js'
import { describeLock } from '../concurrency/locking/lock-messages.js'
import { isPactError, messageOf, PactError, quote } from '../errors.js'

// The errors that transactions fail with, and the helpers that add a label or a stack to one.

/** The errors that `withLabel` has made, which must not get a second label, and their originals. */
const LABELLED = new WeakMap<PactError, PactError>()

/**
 * Names a transaction in one of the engine's errors about it. The result is a copy, because one
 * error may be shared by many transactions, as that of a failed sync is.
 */
export function withLabel<E>(error: E, label: string | undefined): E | PactError {
  if (label === undefined || !isPactError(error) || LABELLED.has(error)) return error
  const message = `${error.message} The transaction's label is ${quote(label)}.`
  const options = 'cause' in error ? { cause: error.cause } : {}
  const copy = Object.assign(new PactError(error.code, message, options), error)
  copy.stack = error.stack?.replace(error.message, () => message)
  LABELLED.set(copy, error)
  return copy
}

/** Undoes `withLabel`, for an error that goes to a process which adds the label itself. */
export function withoutLabel(error: PactError): PactError {
  return LABELLED.get(error) ?? error
}

/** A transaction was to be prepared under an id that another has. */
export function alreadyInDoubt(id: string): PactError {
  const message = `The id ${quote(id)} is already in doubt. Decide that one, or use another id.`
  return new PactError('PACT_CONFLICT', message)
}

/** A transaction was used after its end. */
export function finished(preparedAs?: string): PactError {
  const message =
    preparedAs === undefined
      ? 'The transaction has ended, so this did nothing. Await each use of it before it ends.'
      : `The transaction was prepared as ${quote(preparedAs)}, so this did nothing. ` +
        "Only its coordinator, or the store's commitPrepared or abortPrepared, decides it."
  return new PactError('PACT_FINISHED', message)
}

/** A read-only store was asked to write. */
export function readOnly(): PactError {
  return new PactError('PACT_READ_ONLY', 'The store was opened with readOnly: true.')
}

/** A transaction was aborted. `why` completes the sentence "..., because". */
export function aborted(why: string, cause?: unknown): PactError {
  const message = `The transaction was aborted, because ${why.replace(/\.$/, '')}.`
  return new PactError('PACT_ABORTED', message, cause === undefined ? {} : { cause })
}

/** A transaction ended while code that uses it was still running. */
export function leftRunning(): PactError {
  return aborted(
    'it ended while a subtransaction, an update or other code that uses it was still running. Look for a missing await',
  )
}

/** A user tried to commit or prepare a branch that belongs to a distributed transaction. */
export function notItsToEnd(): TypeError {
  return new TypeError(
    'A branch from use() is ended by its transaction alone. Do not call its commit() or prepare().',
  )
}

/** A subtask failed, and the work never looked at its promise. */
export function unnoticedFailure(cause: unknown): PactError {
  return aborted(`a part of it failed and was not awaited: ${messageOf(cause)}`, cause)
}

/** The `change` of an update returned `undefined`. */
export function updatedToNothing(key: Key): PactError {
  const message = `The update of ${theKey(key)} returned undefined. It must return the new value.`
  return new PactError('PACT_INVALID_VALUE', message)
}

/** A transaction wrote a key while its own async update of that key was running. */
export function overtookUpdate(key: Key): PactError {
  return aborted(`it wrote ${theKey(key)} while an update of it was being awaited`)
}

/** A transaction passed its `timeout`. `wait` is the lock that it was waiting for, if any. */
export function timedOut(timeout: number, wait?: LockWait): PactError {
  const passed = `The transaction passed its timeout of ${timeout} ms, and did not commit.`
  if (wait === undefined) return new PactError('PACT_TIMEOUT', passed)
  const cause = `It was waiting for ${describeLock(wait.key)}, which is held by ${wait.holder.describe()}.`
  return new PactError('PACT_TIMEOUT', `${passed} ${cause}`)
}

/** A transaction read from a queued commit, and that commit was never saved. */
export function readLostCommit(): PactError {
  return new PactError(
    'PACT_CONFLICT',
    'The transaction read from a commit that then failed to reach the disk. Run it again.',
  )
}

/** A transaction's writes or locked keys would not fit in one entry. */
export function tooLarge(what: string): PactError {
  return new PactError(
    'PACT_LIMIT',
    `The transaction's ${what} pass the limit of 1 GiB. Split it into several.`,
  )
}

/**
 * Adds the user's code to the stack of a timeout, whose error is made in a timer and so shows none.
 * The frames added are the functions that await the calling async function. V8 finds them only
 * while each promise on the way has a single listener. Unlike a stack taken at every call, this
 * costs nothing until a timeout happens.
 */
export function addAwaitingCallers(error: unknown): void {
  if (!isTimeout(error)) return
  const known = String(error.stack)
  const callers = String(new Error().stack)
    .split('\n')
    .filter((line) => /^\s+at async .*:\d+/.test(line) && !known.includes(line))
  Reflect.set(error, 'stack', [known, ...callers].join('\n'))
}

/** True for a `PACT_TIMEOUT`. */
export function isTimeout(error: unknown): error is Error {
  return isPactError(error) && error.code === 'PACT_TIMEOUT'
}

/**
 * Rejects with a timeout and its callers. The delay lets the caller chain its promise to this one.
 */
export async function rejectWithCallers(error: Error): Promise<never> {
  await Promise.resolve().then()
  addAwaitingCallers(error)
  throw error
}

/** The error for a transaction that its store's `close` has aborted. */
export function closedBeforeCommit(): PactError {
  return new PactError('PACT_CLOSED', 'The store was closed before the transaction could commit.')
}

/** The error for a transaction of a shared store's owner that has halted, and is stepping down. */
export function handedOn(code: 'PACT_CONFLICT' | 'PACT_IO', cause: PactError): PactError {
  const message =
    'This process had to stop writing, so the store was handed on while the transaction was ' +
    'running. It did not commit. Run it again.'
  return new PactError(code, message, { cause })
}
