import { checker } from '../../api/check-options.js'
import { missingMethod } from '../../base/plain-objects.js'
import type { Transport } from '../../network/transport.js'
import type { NatsClient, NatsOptions } from './api.js'
import { NatsLink } from './link.js'

export type { NatsOptions } from './api.js'

const MAX_PREFIX_LENGTH = 128
const METHODS = ['publish', 'subscribe', 'rtt', 'isClosed', 'isDraining']

const checkNatsOptions = checker<NatsOptions>('nats', {
  prefix: {
    expected:
      'words of letters, digits, _ and -, joined by dots, ' +
      `and at most ${MAX_PREFIX_LENGTH} characters`,
    accepts: (value) =>
      typeof value === 'string' &&
      value.length <= MAX_PREFIX_LENGTH &&
      /^[\w-]+(\.[\w-]+)*$/.test(value),
  },
})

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

/** The error does not show the wrong value, which may be a URL or options with a password. */
function checkConnection(connection: unknown): void {
  const missing = missingMethod(connection, METHODS)
  if (missing === undefined) return
  throw new TypeError(
    `The connection of nats has no method ${missing}. ` +
      'Give it what `await connect()` of @nats-io/transport-node returns',
  )
}
