import { describeKey, type Key } from '../codec/keys.js'
import type { LockWait } from '../concurrency/concurrency-control.js'
import { describeLock } from '../concurrency/locking/lock-messages.js'
import { isPactError, messageOf, PactError, quote } from '../errors.js'

const LABELLED = new WeakSet<PactError>()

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
  LABELLED.add(copy)
  return copy
}

export function finished(preparedAs?: string): PactError {
  const message =
    preparedAs === undefined
      ? 'The transaction has ended, so this did nothing. Await each use of it before it ends.'
      : `The transaction was prepared as ${quote(preparedAs)}, so this did nothing. ` +
        "Only its coordinator, or the store's commitPrepared or abortPrepared, decides it."
  return new PactError('PACT_FINISHED', message)
}

export function readOnly(): PactError {
  return new PactError('PACT_READ_ONLY', 'The store was opened with readOnly: true.')
}

export function aborted(why: string, cause?: unknown): PactError {
  const message = `The transaction was aborted, because ${why}.`
  return new PactError('PACT_ABORTED', message, cause === undefined ? {} : { cause })
}

export function leftRunning(): PactError {
  return aborted(
    'it ended while a subtransaction, an update or other code that uses it was still running. Look for a missing await',
  )
}

export function notItsToEnd(): TypeError {
  return new TypeError('A branch from use() is ended by its transaction alone')
}

export function unnoticedFailure(cause: unknown): PactError {
  return aborted(`a part of it failed and was not awaited: ${messageOf(cause)}`, cause)
}

export function updatedToNothing(key: Key): PactError {
  const message = `The update of ${describeKey(key)} returned undefined. It must return the new value.`
  return new PactError('PACT_INVALID_VALUE', message)
}

export function overtookUpdate(key: Key): PactError {
  return aborted(`it wrote ${describeKey(key)} while an update of that key was being awaited`)
}

export function timedOut(timeout: number, wait?: LockWait): PactError {
  const passed = `The transaction passed its timeout of ${timeout} ms, and did not commit.`
  if (wait === undefined) return new PactError('PACT_TIMEOUT', passed)
  const cause = `It was waiting for ${describeLock(wait.key)}, which is held by ${wait.holder.describe()}.`
  return new PactError('PACT_TIMEOUT', `${passed} ${cause}`)
}

export function readLostCommit(): PactError {
  return new PactError(
    'PACT_CONFLICT',
    'The transaction read from a commit that then failed to reach the disk. Run it again.',
  )
}

export function tooLarge(what: string): PactError {
  return new PactError(
    'PACT_LIMIT',
    `The transaction's ${what} pass the limit of 1 GiB. Split it into several.`,
  )
}
