import { codeOf, messageOf } from '../../errors.js'

// What the errors of pg and of the server mean for a branch.

/** What another try may get past. */
export interface Setback {
  /**
   * - `wait`: a wait was cut short.
   * - `overwritten`: a transaction has committed a change to its row.
   * - `outrun`: a transaction has committed first, or is only prepared.
   * - `clash`: any other, which is over at once.
   */
  readonly kind: 'wait' | 'overwritten' | 'outrun' | 'clash'
  readonly why: string
  readonly cause?: unknown
}

/** The server's routines that find a row changed since the snapshot. */
const FINDS_ROW_CHANGED = /^(Exec[A-Z]|GetTupleForTrigger$|heapam_tuple_lock$)/

/** The server is closing the connection, or pg's query_timeout has left a statement running. */
export function isFatal(error: unknown): boolean {
  return /^(57P|25P0[34])/.test(codeOf(error)) || messageOf(error) === 'Query read timeout'
}

export function setbackIn(cause: unknown): Setback | undefined {
  const code = codeOf(cause)
  // Messages are translated. This tells a lock_timeout from NOWAIT, and slots from memory.
  const { routine } = Object(cause) as { routine?: unknown }
  if (code === '40001' || code === '40P01') {
    const why = `PostgreSQL could not serialize it (${messageOf(cause)})`
    if (FINDS_ROW_CHANGED.test(String(routine))) return { kind: 'overwritten', why, cause }
    return { kind: String(routine).includes('CheckForSerializ') ? 'outrun' : 'clash', why, cause }
  }
  if (code === '53200' && routine === 'MarkAsPreparing') {
    const why = "all of PostgreSQL's max_prepared_transactions were in use, so raise that setting"
    return { kind: 'outrun', why, cause }
  }
  if (code !== '55P03' || routine !== 'ProcessInterrupts') return undefined
  return { kind: 'wait', why: 'it waited for a lock in PostgreSQL', cause }
}
