import { PactError, quote } from '../../errors.js'
import { isSilence } from '../failures.js'

// The errors of a backup. An error that a node reports about itself calls the node "it", because
// the initiator puts the node's name before the message with `failedAt`.

/** A commit that the backup must wait for has not ended within a timeout. */
export function staysInDoubt(id: string): PactError {
  const message =
    `The transaction ${quote(id)} stays in doubt or unfinished there. ` +
    'Try again once all of its nodes can talk, and it has ended.'
  return new PactError('PACT_TIMEOUT', message)
}

/** The node did not hear from the initiator for a timeout, or has held commits for too long. */
export function leaseExpired(): PactError {
  const message =
    'It gave up waiting for the next step, and let its commits go on. ' +
    'Check that all the nodes can be reached in time, and try again.'
  return new PactError('PACT_TIMEOUT', message)
}

/** The node does not know the session id that a step bears. */
export function unknownSession(): PactError {
  const message = 'It has been restarted, or was cut off for too long. Try again.'
  return new PactError('PACT_UNREACHABLE', message)
}

/** The initiator has told the node to discard its copy. */
export function discarded(): PactError {
  return new PactError('PACT_ABORTED', 'It was told to give the backup up.')
}

/**
 * The initiator could not reach a node. A transport's refusal keeps its words. A timeout is
 * reworded, because its own message speaks of a transaction.
 */
export function unreachable(timeout: number, cause: PactError): PactError {
  const why = cause.cause instanceof Error ? ` (${cause.cause.message})` : ''
  const message = isSilence(cause)
    ? `It did not answer within ${timeout} ms${why}. Check its name, and that it is running.`
    : `It cannot be reached. ${cause.message}`
  return new PactError('PACT_UNREACHABLE', message, { cause })
}

/** Names the node at which a backup failed. */
export function failedAt(node: string, cause: PactError): PactError {
  const message = `The backup failed at the node ${quote(node)}. ${cause.message}`
  return new PactError(cause.code, message, { cause })
}

/** Adds to a failure the directories where a copy may not have been removed. */
export function withLeftovers(failure: PactError, places: readonly string[]): PactError {
  const message =
    `${failure.message} A copy, whole or not, may be left in ${places.join(' and in ')}. ` +
    'Do not restore it: remove it before you use the directory again.'
  return new PactError(failure.code, message, { cause: failure.cause })
}
