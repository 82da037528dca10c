import { aborted } from '../../engine/index.js'
import { codeOf, messageOf, PactError, quote } from '../../errors.js'

export function mustRetry({ why, cause }: Conflict): PactError {
  const message = `The transaction was aborted, because ${why}. Run it again.`
  return new PactError('PACT_CONFLICT', message, { cause })
}

export function heldUpTooLong({ why, cause }: Conflict, limit: number): PactError {
  const message =
    `The transaction was held up for ${limit} ms, and did not commit: ${why}. ` +
    'Look in pg_stat_activity and pg_prepared_xacts for a transaction that does not end, ' +
    "or for two branches of this one that stand in each other's way."
  return new PactError('PACT_TIMEOUT', message, { cause })
}

export function poolExhausted(limit: number): PactError {
  const message =
    `The pool gave no connection to PostgreSQL within ${limit} ms. ` +
    'Look for clients that are not released, or raise its max.'
  return new PactError('PACT_TIMEOUT', message)
}

export function unreachable(cause: unknown): PactError {
  const message =
    `The connection to PostgreSQL failed (${messageOf(cause) || codeOf(cause)}), so the ` +
    'transaction or subtransaction that needed it did not commit.'
  return new PactError('PACT_UNREACHABLE', message, { cause })
}

export function cannotPrepare(): PactError {
  const message =
    "PostgreSQL's max_prepared_transactions is 0, so it cannot take part in a transaction. Run " +
    '"ALTER SYSTEM SET max_prepared_transactions = 100", or as many as max_connections, and ' +
    'restart the server.'
  return new PactError('PACT_LIMIT', message)
}

export function statementFailed(cause: unknown): PactError {
  const what = `a statement for PostgreSQL failed (${messageOf(cause)})`
  return aborted(`${what}. To go on after a failure, run the statement in a subtransaction`, cause)
}

export function outOfTurn(): PactError {
  return aborted(
    'it used its branch of PostgreSQL while a subtransaction held a part of it. Each ' +
      'subtransaction must call use itself, and its parent must wait for it',
  )
}

export function cannotUndo(cause: unknown): PactError {
  return aborted(
    "a subtransaction failed, and a statement that went through its ancestor's branch of " +
      'PostgreSQL meanwhile cannot be undone with it. Each subtransaction must call use itself',
    cause,
  )
}

export function keepsConflicting(cause: unknown): PactError {
  return aborted(
    'in try after try a subtransaction met a conflict, and a statement that went through its ' +
      "ancestor's branch of PostgreSQL meanwhile may have been its own. Await the " +
      'subtransactions before the statement, or give it a subtransaction of its own',
    cause,
  )
}

export function secondPart(): TypeError {
  return new TypeError(
    'A branch of PostgreSQL has one part at a time. End the part that is open, or nest in it',
  )
}

export function vanished(id: string): PactError {
  const message =
    `PostgreSQL prepared ${quote(id)}, but no longer has it, and cannot show that it committed. ` +
    'It may have been rolled back by hand, or lost in a fail-over or a restore. Bring back the ' +
    'server that has it, or check and repair the rows and restart this process.'
  return new PactError('PACT_OUTCOME_UNKNOWN', message)
}

export function committedByOther(id: string): PactError {
  const message =
    `PostgreSQL was to roll back ${quote(id)}, but somebody else has committed it. ` +
    'Repair the rows, and restart this process.'
  return new PactError('PACT_OUTCOME_UNKNOWN', message)
}

export function onStandby(): PactError {
  const message = 'The pool leads to a standby of PostgreSQL. Point it at the primary.'
  return new PactError('PACT_UNREACHABLE', message)
}

// What the errors of pg and of the server mean for a branch.

/** A failure of a branch that another attempt may get past. */
export interface Conflict {
  /**
   * The kinds are:
   *
   * - `wait`: a wait for a lock or a connection timed out.
   * - `overwritten`: another transaction committed a change to a row that this one needs.
   * - `serialization`: another transaction committed first, or is prepared and may yet do so. A
   *   lack of slots for prepared transactions counts too, since it also lasts until those end.
   * - `other`: any other conflict, which is over at once.
   */
  readonly kind: 'wait' | 'overwritten' | 'serialization' | 'other'
  readonly why: string
  readonly cause?: unknown
}

/** The server's routines that find a row changed since the snapshot. */
const FINDS_ROW_CHANGED = /^(Exec[A-Z]|GetTupleForTrigger$|heapam_tuple_lock$)/

/**
 * True if the server is closing the connection, or if pg's `query_timeout` has left a statement
 * running.
 */
export function isFatal(error: unknown): boolean {
  return /^(57P|25P0[34])/.test(codeOf(error)) || messageOf(error) === 'Query read timeout'
}

export function conflictIn(cause: unknown): Conflict | undefined {
  const code = codeOf(cause)
  // The server's messages are translated, so the routine's name is what tells a `lock_timeout` from
  // NOWAIT, and a lack of slots from a lack of memory.
  const { routine } = Object(cause) as { routine?: unknown }
  if (code === '40001' || code === '40P01') {
    const why = `PostgreSQL could not serialize it (${messageOf(cause)})`
    if (FINDS_ROW_CHANGED.test(String(routine))) return { kind: 'overwritten', why, cause }
    return {
      kind: String(routine).includes('CheckForSerializ') ? 'serialization' : 'other',
      why,
      cause,
    }
  }
  if (code === '53200' && routine === 'MarkAsPreparing') {
    const why = "all of PostgreSQL's max_prepared_transactions were in use, so raise that setting"
    return { kind: 'serialization', why, cause }
  }
  if (code !== '55P03' || routine !== 'ProcessInterrupts') return undefined
  return { kind: 'wait', why: 'it waited for a lock in PostgreSQL', cause }
}
