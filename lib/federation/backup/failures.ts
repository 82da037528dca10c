import { PactError, quote } from '../../errors.js'
import { isSilence } from '../failures.js'

// A node's own failures speak of "it". The initiator puts the node's name before them.

export function staysInDoubt(family: string): PactError {
  const message =
    `The transaction ${quote(family)} stays in doubt or unfinished there. ` +
    'Try again once all of its nodes can talk, and it has ended.'
  return new PactError('PACT_TIMEOUT', message)
}

export function lapsed(): PactError {
  const message =
    'It gave up waiting for the next step, and let its commits go on. ' +
    'Check that all the nodes can be reached in time, and try again.'
  return new PactError('PACT_TIMEOUT', message)
}

export function forgotten(): PactError {
  const message = 'It has been restarted, or was cut off for too long. Try again.'
  return new PactError('PACT_UNREACHABLE', message)
}

export function discarded(): PactError {
  return new PactError('PACT_ABORTED', 'It was told to give the backup up.')
}

/** A transport's refusal is passed on. A silence is told anew, as its error is of a transaction. */
export function unreachable(timeout: number, cause: PactError): PactError {
  const why = cause.cause instanceof Error ? ` (${cause.cause.message})` : ''
  const message = isSilence(cause)
    ? `It did not answer within ${timeout} ms${why}. Check its name, and that it is running.`
    : `It cannot be reached. ${cause.message}`
  return new PactError('PACT_UNREACHABLE', message, { cause })
}

export function failedAt(node: string, cause: PactError): PactError {
  const message = `The backup failed at the node ${quote(node)}. ${cause.message}`
  return new PactError(cause.code, message, { cause })
}

export function withLeftovers(failure: PactError, places: readonly string[]): PactError {
  const message =
    `${failure.message} A copy, whole or not, may be left in ${places.join(' and in ')}. ` +
    'Do not restore it: remove it before you use the directory again.'
  return new PactError(failure.code, message, { cause: failure.cause })
}
