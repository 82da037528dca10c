import { isPactError, messageOf, PactError, quote } from '../errors.js'
import { aborted } from '../engine/index.js'

const silences = new WeakSet<PactError>()

/** For a warning. Only the coordinator knows the label, and only until it restarts. */
export function nameOf(family: string, label: string | undefined): string {
  return label === undefined ? quote(family) : `${quote(family)} (${quote(label)})`
}

export function silent(node: string, timeout: number, cause: Error | undefined): PactError {
  const why = cause === undefined ? '' : ` (${messageOf(cause)})`
  const message =
    `The node ${quote(node)} did not answer within ${timeout} ms${why}, so the transaction or ` +
    'subtransaction that needed it did not commit. Check that it is running and can be reached.'
  const error = new PactError('PACT_UNREACHABLE', message, cause === undefined ? {} : { cause })
  silences.add(error)
  return error
}

/** Whether `silent` made it. A transport's refusal has the same code. */
export function isSilence(error: PactError): boolean {
  return silences.has(error)
}

export function lostWork(node: string): PactError {
  const message =
    `The node ${quote(node)} no longer has the transaction's work: it was closed or restarted, ` +
    "or its timeout passed while one of the transaction's nodes was silent or blocked. That work " +
    'did not commit. Run it again.'
  return new PactError('PACT_UNREACHABLE', message)
}

export function otherScheme(one: string, its: string, other: string, others: string): PactError {
  const message =
    `The store of the node ${quote(one)} was opened with ${its.slice(0, 100)}, and that of ` +
    `${quote(other)} with ${others}. Nodes share transactions only if these options agree.`
  return new PactError('PACT_FORMAT', message)
}

export function abandoned(home: string, cause: unknown): PactError {
  const message = `The transaction was aborted, because the node ${quote(home)} that it works for does not answer.`
  return new PactError('PACT_UNREACHABLE', message, { cause })
}

/** Why an orphan ends: the transaction that it worked for has ended elsewhere. */
export function orphaned(): PactError {
  return aborted('the transaction that it was a part of has ended')
}

export function gaveWay(): PactError {
  const message = 'The transaction gave way in a conflict, and was aborted. Run it again.'
  return new PactError('PACT_CONFLICT', message)
}

export function votedNo(voter: string, cause: unknown): PactError {
  return aborted(`${voter} could not prepare it: ${messageOf(cause).replace(/\.$/, '')}`, cause)
}

export function nodeClosed(): PactError {
  return new PactError('PACT_CLOSED', 'The node is closed. Call federate again.')
}

export function isConflict(error: unknown): error is PactError {
  return isPactError(error) && error.code === 'PACT_CONFLICT'
}
