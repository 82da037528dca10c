import { codeOf, messageOf, quote } from '../../errors.js'
import type { Credentials } from './credentials.js'

/** Only `'late'` may pass by itself, since a busy machine can cause it. */
export type RefusalKind = 'version' | 'denied' | 'taken' | 'late'

/** Why a connection is turned away. The message makes sense at either end, and has no full stop. */
export class Refusal extends Error {
  readonly kind: RefusalKind

  constructor(kind: RefusalKind, reason: string, options?: ErrorOptions) {
    super(reason, options)
    this.kind = kind
  }
}

export function malformed(what: string): Refusal {
  return new Refusal('denied', `${what}. Check that both ends are pactdb nodes`)
}

export function taken(name: string): Refusal {
  const reason = `another node named ${quote(name)} is connected, with another store. Close one of them`
  return new Refusal('taken', reason)
}

export function late(patience: number): Refusal {
  return new Refusal('late', `TLS and the hello were not finished within ${patience} ms`)
}

/** The refusal that an error during the handshake stands for, unless the network caused it. */
export function tlsRefusal(cause: Error, { advice }: Credentials): Refusal | undefined {
  if (!/^(ERR_O?SSL_|EPROTO$)/.test(codeOf(cause))) return undefined
  const problem = 'reason' in cause ? String(cause.reason) : messageOf(cause)
  const reason = `the TLS handshake failed (${problem}). ${advice}, and check the address`
  return new Refusal('denied', reason, { cause })
}
