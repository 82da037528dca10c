import { checker } from '../../api/check-options.js'
import { missingMethod } from '../../base/guards.js'
import type { NatsOptions } from './api.js'

const MAX_PREFIX_LENGTH = 128
const METHODS = ['publish', 'subscribe', 'rtt', 'isClosed', 'isDraining']

export const checkNatsOptions = checker<NatsOptions>('nats', {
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

/** What was given instead is not shown: it may be a URL or options with a password. */
export function checkConnection(connection: unknown): void {
  const missing = missingMethod(connection, METHODS)
  if (missing === undefined) return
  throw new TypeError(
    `The connection of nats has no method ${missing}. ` +
      'Give it what `await connect()` of @nats-io/transport-node returns',
  )
}
