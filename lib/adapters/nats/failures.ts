import { messageOf, PactError, quote } from '../../errors.js'
import type { Subjects } from './subjects.js'

/** The error of a node that has lost its name, or its claim to it, to another node. */
export function nameTaken(name: string, { prefix }: Subjects): PactError {
  const message =
    `Another node is named ${quote(name)} under the NATS prefix ${quote(prefix)}, and keeps the ` +
    'name, so this one cannot reach any. Close the other and federate again, or use another name.'
  return new PactError('PACT_LOCKED', message)
}

/** The error of a node whose user's NATS connection has closed for good. */
export function connectionClosed(): PactError {
  const message =
    'The NATS connection is closed or draining, so no other node can be reached. The client ' +
    'closes it after 10 failed reconnects, unless it is made with maxReconnectAttempts: -1. ' +
    'Close the node, and federate again with a new connection.'
  return new PactError('PACT_UNREACHABLE', message)
}

/** The error of a node that may not subscribe, or whose own messages do not come back to it. */
export function notPermitted({ incoming, outgoing }: Subjects, cause?: Error): PactError {
  const why = cause === undefined ? '' : ` (${messageOf(cause)})`
  const message =
    `The NATS server does not pass this node's messages${why}. Its user must be allowed to ` +
    `subscribe to ${incoming} and to publish to ${outgoing}, on a connection without noEcho.`
  return new PactError('PACT_UNREACHABLE', message, cause === undefined ? {} : { cause })
}
