import { codeOf, messageOf, quote } from '../../errors.js'
import { isName } from '../names.js'
import { PROTOCOL_VERSION } from '../wire-limits.js'
import type { Credentials } from './credentials.js'

// The handshake that follows TLS, and the ways in which it fails. The dialler sends a hello, and
// the listener answers with its own. An end that turns the other away sends a refusal with its
// reason, so that both operators learn why. Both bodies are JSON.

/**
 * The kinds of refusal, as they travel:
 *
 * - `version`: the two ends speak different versions of the protocol.
 * - `denied`: the other end is not authenticated, is the wrong node, or sent something malformed.
 * - `taken`: a node with the same name and another store is already connected.
 * - `late`: the handshake took too long. A busy machine can cause that, so only this kind may pass
 *   by itself.
 */
type RefusalKind = 'version' | 'denied' | 'taken' | 'late'

/** Why a connection is turned away. The message makes sense at either end, and has no full stop. */
export class Refusal extends Error {
  readonly kind: RefusalKind

  constructor(kind: RefusalKind, reason: string, options?: ErrorOptions) {
    super(reason, options)
    this.kind = kind
  }
}

/** The refusal of bytes that no pactdb node would send. */
export function malformed(what: string): Refusal {
  return new Refusal('denied', `${what}. Check that both ends are pactdb nodes`)
}

/** The refusal of a second node with the name of one that is connected. */
export function nameTaken(name: string): Refusal {
  const reason = `another node named ${quote(name)} is connected, with another store. Close one of them`
  return new Refusal('taken', reason)
}

/** The refusal of a connection whose handshake did not finish in time. */
export function handshakeTimedOut(handshakeTimeout: number): Refusal {
  return new Refusal('late', `TLS and the hello were not finished within ${handshakeTimeout} ms`)
}

/** Returns the refusal that a TLS error stands for, or `undefined` for an error of the network. */
export function tlsRefusal(cause: Error, { advice }: Credentials): Refusal | undefined {
  if (!/^(ERR_O?SSL_|EPROTO$)/.test(codeOf(cause))) return undefined
  const problem = 'reason' in cause ? String(cause.reason) : messageOf(cause)
  const reason = `the TLS handshake failed (${problem}). ${advice}, and check the address`
  return new Refusal('denied', reason, { cause })
}

/** The first frame that each end sends. */
export interface Hello {
  readonly from: string
  /** The name that the sender expects the other end to have. */
  readonly to: string
  /** The id of the sender's store. */
  readonly store: string
}

/**
 * A reason is cut to this length, so that it fits a control frame even at three bytes a character.
 */
const MAX_REASON_CHARACTERS = 300

export function encodeHello(hello: Hello): Buffer {
  return Buffer.from(JSON.stringify({ version: PROTOCOL_VERSION, ...hello }))
}

/**
 * Parses a hello, or throws a `Refusal`. The version is checked first, since another version may
 * have other fields.
 */
export function decodeHello(body: Buffer): Hello {
  const { version, from, to, store } = fieldsOf(body)
  if (typeof version === 'number' && version !== PROTOCOL_VERSION) {
    throw new Refusal(
      'version',
      `one node speaks protocol version ${version}, and the other ${PROTOCOL_VERSION}. ` +
        'Run the same release of pactdb on both',
    )
  }
  if (version === PROTOCOL_VERSION && isName(from) && isName(to) && isName(store))
    return { from, to, store }
  throw malformed('the hello is malformed')
}

export function encodeRefusal({ kind, message }: Refusal): Buffer {
  return Buffer.from(JSON.stringify({ kind, reason: message.slice(0, MAX_REASON_CHARACTERS) }))
}

/** Parses the other end's refusal. An unknown kind counts as `denied`. */
export function decodeRefusal(body: Buffer): Refusal {
  const { kind, reason } = fieldsOf(body)
  // `quote` would escape the reason's double quotes, so they become single ones, which read better.
  const said = typeof reason === 'string' ? quote(reason.replaceAll('"', "'")) : 'nothing legible'
  const knownKind = kind === 'version' || kind === 'late' || kind === 'taken' ? kind : 'denied'
  return new Refusal(knownKind, `the other end said ${said}`)
}

function fieldsOf(body: Buffer): Partial<Record<string, unknown>> {
  try {
    const parsed: unknown = JSON.parse(body.toString())
    return typeof parsed === 'object' ? { ...parsed } : {}
  } catch {
    return {}
  }
}
