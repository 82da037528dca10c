// Finds out what became of a prepared transaction that the server no longer lists.
//
// `txid_status` answers for a transaction id (xid), but a server that never received our transaction
// gives that xid to another one. That happens on a promoted standby, after a restore, and on another
// cluster at the same address. So its answer counts only if the server can be shown to have the
// write-ahead log (WAL) in which we prepared.

import { codeOf } from '../../errors.js'
import type { Connection, Row } from './connection.js'
import { literal } from './statement.js'

const FUTURE_XID = '22023'

export const START_TIME = 'extract(epoch FROM pg_postmaster_start_time())::text AS started_at'
const WAL_POSITION = `
  (pg_control_system()).system_identifier::text AS cluster,
  left(pg_walfile_name(pg_current_wal_insert_lsn()), 8) AS timeline,
  (pg_current_wal_insert_lsn() - '0/0')::text AS lsn`
/** Both keep their last value once recovery has ended, and are null if there was none. */
const LAST_RECOVERY = `
  (pg_last_wal_replay_lsn() - '0/0')::text AS replayed_lsn,
  pg_last_wal_receive_lsn()::text AS received_lsn`

interface WalPosition {
  readonly cluster: string
  readonly timeline: number
  readonly lsn: bigint
}

/** Where, and under which xid, this process prepared a transaction. */
export interface Origin {
  readonly xid: string
  /** Identifies one run of one server. */
  readonly startedAt: string
  /** The end of the WAL after the transaction's last write, if the server tells. */
  readonly wal: WalPosition | undefined
  /** `'unanswered'` if a decision may have been carried out, `'missing'` once a server lacked it. */
  decision: 'unsent' | 'unanswered' | 'missing'
}

/** Reads the history of the server behind one pool. */
export class ServerHistory {
  /** Some hosted services forbid or lack the WAL functions, and that must not fail a `PREPARE`. */
  #canReadWal: boolean | undefined

  /** Must be called outside a transaction, which a refusal would abort. */
  async probe(connection: Connection): Promise<void> {
    this.#canReadWal ??= await connection.command(`SELECT ${WAL_POSITION}, ${LAST_RECOVERY}`).then(
      () => true,
      () => (connection.isOpen ? false : undefined),
    )
  }

  /** The statement to run just before `PREPARE TRANSACTION`. Its row is for `originIn`. */
  get originQuery(): string {
    const position = this.#canReadWal ? `, ${WAL_POSITION}` : ''
    return `SELECT txid_current()::text AS xid, ${START_TIME}${position}`
  }
}

export function originIn(row: Row): Origin {
  const [xid, startedAt] = [String(row.xid), String(row.started_at)]
  return { xid, startedAt, wal: walPositionIn(row), decision: 'unsent' }
}

/** False also if the server says so of an xid that may be another transaction's. */
export async function isKnownCommitted(connection: Connection, origin: Origin): Promise<boolean> {
  // Behind a pooler, only the columns of one statement are sure to come from one server.
  const columns = [`txid_status(${literal(origin.xid)}) AS status`, START_TIME]
  if (origin.wal !== undefined) columns.push(WAL_POSITION, LAST_RECOVERY)
  try {
    const { rows } = await connection.command(`SELECT ${columns.join(', ')}`)
    return rows[0].status === 'committed' && sharesHistory(origin, rows[0])
  } catch (error) {
    if (codeOf(error) === FUTURE_XID) return false
    throw error
  }
}

/** Whether the server that gave `row` has the WAL that was written at `origin`. */
function sharesHistory(origin: Origin, row: Row): boolean {
  if (row.started_at === origin.startedAt) return true
  const [then, now] = [origin.wal, walPositionIn(row)]
  if (then === undefined || now?.cluster !== then.cluster) return false
  if (BigInt(row.replayed_lsn ?? 0) <= then.lsn) return false
  // A standby that was promoted in this run has replayed the timeline before its own.
  if (row.received_lsn !== null) return now.timeline === then.timeline + 1
  // The server has recovered from a crash. A restored copy that was written to and then crashed
  // looks the same, so this counts only if our own decision explains why the transaction is gone.
  return now.timeline === then.timeline && origin.decision === 'unanswered'
}

function walPositionIn({ cluster, timeline, lsn }: Partial<Row>): WalPosition | undefined {
  if (!cluster || !timeline || !lsn) return undefined
  return { cluster, timeline: Number.parseInt(timeline, 16), lsn: BigInt(lsn) }
}
