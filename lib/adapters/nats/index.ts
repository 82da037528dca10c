import type { Transport } from '../../network/transport.js'
import type { NatsClient, NatsOptions } from './api.js'
import { NatsLink } from './link.js'
import { checkConnection, checkNatsOptions } from './options.js'

export type { NatsOptions } from './api.js'

/**
 * Connects nodes through a NATS connection, which stays yours to close. Several nodes may share it.
 *
 * Wrong arguments are a `TypeError` at once. `federate` rejects with `PACT_LOCKED` if another node
 * has the name, and with `PACT_UNREACHABLE` if the connection is closed or lacks a permission.
 *
 * @example
 * const connection = await connect({ servers: '10.0.0.9:4222', maxReconnectAttempts: -1 })
 * const x = await federate(db, { name: 'x', transport: nats(connection, { prefix: 'shop' }) })
 */
export function nats(connection: NatsClient, options?: NatsOptions): Transport {
  checkConnection(connection)
  const { prefix = 'pactdb' } = checkNatsOptions(options)
  return { join: (member) => NatsLink.open(member, connection, prefix) }
}
