import { END, TURN } from '../../codec/key-range.js'
import { describeKey } from '../../codec/keys.js'
import { PactError, quote } from '../../errors.js'
import type { Edge } from './deadlock.js'
import type { Locker, Request } from './lock-graph.js'

export function deadlockError(): PactError {
  return new PactError(
    'PACT_CONFLICT',
    'The transaction was the youngest in a deadlock, and was aborted. Run it again.',
  )
}

export function lockTimeoutError({ blocked, awaited }: Edge, timeout: number): PactError {
  return new PactError(
    'PACT_TIMEOUT',
    `Gave up, without committing, after waiting ${timeout} ms (lockTimeout) for ${describeTarget(blocked)}. ` +
      `It is held by ${awaited.contender.describe()}. ${advice(blocked.locker, awaited)}`,
  )
}

function advice(waiter: Locker, awaited: Locker): string {
  const { isPrepared, coordinator } = awaited.contender
  if (coordinator !== undefined) return `That ends once the node ${quote(coordinator)} is reached.`
  if (isPrepared) return 'End that with commitPrepared or abortPrepared.'
  const cause = waiter.encloses(awaited)
    ? "using a parent's handle inside its subtransaction: use the subtransaction's own"
    : 'awaiting db.put, db.delete or db.transaction inside a transaction that holds the key ' +
      '(use its tx there), or a begin() that was never ended'
  return `A likely cause is ${cause}. Otherwise end that one sooner, or raise lockTimeout.`
}

export function describeTarget(request: Request): string {
  if (request.kind === 'key') {
    const { key } = request.lock
    if (key >= TURN) return `the participant ${quote(key.slice(key.indexOf(' ') + 1))}`
    return key < END ? `the key ${describeKey(key)}` : `the range from ${describeKey(key.slice(1))}`
  }
  const { from, to } = request.range
  return `a key from ${describeKey(from)} to ${to === END ? 'the end' : describeKey(to)}`
}
