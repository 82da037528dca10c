import { isPactError, messageOf, PactError, quote } from '../errors.js'
import { aborted } from '../engine/index.js'

// The errors that several parts of the federation raise.

const silences = new WeakSet<PactError>()

/** Names a transaction in a warning. Only the coordinator knows the label, until it restarts. */
export function nameOf(id: string, label: string | undefined): string {
  return label === undefined ? quote(id) : `${quote(id)} (${quote(label)})`
}

/** A peer has answered nothing for a whole timeout. `cause` is the transport's last complaint. */
export function silent(node: string, timeout: number, cause: Error | undefined): PactError {
  const why = cause === undefined ? '' : ` (${messageOf(cause)})`
  const message =
    `The node ${quote(node)} did not answer within ${timeout} ms${why}, so the transaction or ` +
    'subtransaction that needed it did not commit. Check that it is running and can be reached.'
  const error = new PactError('PACT_UNREACHABLE', message, cause === undefined ? {} : { cause })
  silences.add(error)
  return error
}

/**
 * True if `silent` made the error. The code cannot tell, since a transport's refusal has the same.
 */
export function isSilence(error: PactError): boolean {
  return silences.has(error)
}

/** A node has dropped the locks and tentative versions that it held for a transaction. */
export function lostWork(node: string): PactError {
  const message =
    `The node ${quote(node)} no longer has the transaction's work: it was closed or restarted, ` +
    "or its timeout passed while one of the transaction's nodes was silent or blocked. That work " +
    'did not commit. Run it again.'
  return new PactError('PACT_UNREACHABLE', message)
}

/** Two nodes' stores use different schemes of concurrency control. */
export function otherScheme(
  node: string,
  scheme: string,
  peer: string,
  peerScheme: string,
): PactError {
  const message =
    `The store of the node ${quote(node)} was opened with ${scheme.slice(0, 100)}, and that of ` +
    `${quote(peer)} with ${peerScheme}. Nodes share transactions only if these options agree.`
  return new PactError('PACT_FORMAT', message)
}

/** Why a remote branch is aborted when its home, the node that runs the transaction, is silent. */
export function abandoned(home: string, cause: unknown): PactError {
  const message = `The transaction was aborted, because the node ${quote(home)} that it works for does not answer.`
  return new PactError('PACT_UNREACHABLE', message, { cause })
}

/** Why an orphan ends: the transaction that it worked for has ended elsewhere. */
export function orphaned(): PactError {
  return aborted('the transaction that it was a part of has ended')
}

/** A transaction was the victim of a conflict, and may be retried. */
export function gaveWay(): PactError {
  const message = 'The transaction gave way in a conflict, and was aborted. Run it again.'
  return new PactError('PACT_CONFLICT', message)
}

/** A node or a participant failed to prepare. `voter` is a phrase such as `the node "y"`. */
export function votedNo(voter: string, cause: unknown): PactError {
  return aborted(`${voter} could not prepare it: ${messageOf(cause).replace(/\.$/, '')}`, cause)
}

/** The node has been closed, or is closing. */
export function nodeClosed(): PactError {
  return new PactError('PACT_CLOSED', 'The node is closed. Call federate again.')
}

/** True for an error after which the transaction may be retried. */
export function isConflict(error: unknown): error is PactError {
  return isPactError(error) && error.code === 'PACT_CONFLICT'
}
