import type { TLSSocket } from 'node:tls'
import { quote } from '../../errors.js'
import { speaksFor } from './certificate-names.js'
import type { Hello } from './control-frames.js'
import type { LocalNode } from './local-node.js'
import { Refusal } from './refusal.js'

/** Throws a `Refusal` unless the other end has the secret, or a certificate that is trusted. */
export function checkTrust({ credentials }: LocalNode, socket: TLSSocket): void {
  const problem = credentials.distrust(socket)
  if (problem !== undefined) throw denied(`${problem}. ${credentials.advice}`)
}

/** Throws a `Refusal` unless each end is the node that the other takes it for. */
export function checkHello(
  { member, peers, credentials }: LocalNode,
  socket: TLSSocket,
  { from, to }: Hello,
  dialled: string | undefined,
): void {
  if (to !== member.name) throw wrongNode(to, member.name)
  if (dialled !== undefined && from !== dialled) throw wrongNode(dialled, from)
  const address = peers.get(from)
  if (address === undefined) {
    throw denied(`${quote(from)} is not among the peers of ${quote(to)}. Add it to them`)
  }
  if (credentials.kind === 'secret') return
  if (speaksFor(socket.getPeerCertificate(), from, address.host)) return
  throw denied(
    `the certificate of ${quote(from)} does not name it. ` +
      "Give it one with the node's name as a DNS name or as the common name",
  )
}

function wrongNode(expected: string, found: string): Refusal {
  return denied(
    `the node ${quote(expected)} was expected, but it is ${quote(found)}. ` +
      'Check the names and addresses in peers',
  )
}

function denied(reason: string): Refusal {
  return new Refusal('denied', reason)
}
