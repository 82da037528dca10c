import type { Transport } from '../transport.js'
import type { TcpOptions } from './api.js'
import { TcpLink } from './link.js'
import { checkTcpOptions } from './options.js'

/**
 * Connects nodes over TLS. They prove themselves with a shared `secret`, or with certificates
 * (`tls`). A peer is dialled when it is first needed, and again whenever the connection is lost.
 *
 * Wrong options are a `TypeError` at once. `federate` rejects with `PACT_LOCKED` if the address is
 * in use, and with `PACT_UNREACHABLE` if it cannot be listened on for another reason.
 *
 * @example
 * const peers = { x: '10.0.0.1:7001', y: '10.0.0.2:7001' }
 * const transport = tcp({ listen: peers.x, peers, secret: process.env.PACT_SECRET })
 * const x = await federate(db, { name: 'x', transport })
 */
export function tcp(options: TcpOptions): Transport {
  const settings = checkTcpOptions(options)
  return { join: (member) => TcpLink.open(member, settings) }
}
