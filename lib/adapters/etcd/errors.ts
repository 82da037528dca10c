import { PactError, quote } from '../../errors.js'
import type { KeyValue } from './transactions.js'

/** An endpoint's failure that a retry will not mend, such as a wrong password. */
export class PermanentError extends Error {}

export function unreachable(message: string, cause?: unknown): PactError {
  return new PactError('PACT_UNREACHABLE', message, cause === undefined ? {} : { cause })
}

export function closed(): PactError {
  return unreachable('The connection to etcd has been closed.')
}

export function foreignKey({ key }: KeyValue): PactError {
  return unreachable(
    `The key ${quote(key)} in etcd was not written by this version of pactdb. ` +
      'Give pactdb a prefix that nothing else writes under.',
  )
}
