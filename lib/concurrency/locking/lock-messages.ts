import { END } from '../../codec/key-range.js'
import { describeKey } from '../../codec/keys.js'
import { PactError } from '../../errors.js'
import type { Edge } from './deadlock.js'
import type { Request } from './lock-graph.js'

export function deadlockError(): PactError {
  return new PactError(
    'PACT_CONFLICT',
    'The transaction was the youngest in a deadlock, and was aborted. Run it again.',
  )
}

export function lockTimeoutError({ blocked, awaited }: Edge, timeout: number): PactError {
  return new PactError(
    'PACT_TIMEOUT',
    `Waited ${timeout} ms (lockTimeout) for ${describe(blocked)}, held by ` +
      `${awaited.contender.describe()}, and did not commit. A likely cause is awaiting db.put, ` +
      'db.delete or db.transaction inside a transaction that holds the key: use its own tx there. ' +
      'Otherwise end that transaction sooner, or raise lockTimeout.',
  )
}

function describe(request: Request): string {
  if (request.kind === 'key') return `the key ${describeKey(request.lock.key)}`
  const { from, to } = request.range
  return `a key from ${describeKey(from)} to ${to === END ? 'the end' : describeKey(to)}`
}
