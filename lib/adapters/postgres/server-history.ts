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
const TIMELINE = `
  (pg_control_system()).system_identifier::text AS cluster,
  left(pg_walfile_name(pg_current_wal_insert_lsn()), 8) AS timeline`
/**
 * `inherited_lsn` is the end of the WAL that this run of the server did not write itself: what its
 * recovery replayed, or else the checkpoint of the last shutdown, until a later one replaces that.
 * `received_lsn` is null unless it has been a standby in this run.
 */
const LAST_RECOVERY = `
  coalesce(pg_last_wal_replay_lsn(), (
    SELECT checkpoint_lsn FROM pg_control_checkpoint()
    WHERE checkpoint_time <= pg_postmaster_start_time()
  ))::text AS inherited_lsn,
  pg_last_wal_receive_lsn()::text AS received_lsn`

/** A branch of one cluster's history. A server stays on one from its promotion until it stops. */
interface Timeline {
  readonly cluster: string
  readonly number: number
}

/** Where, and under which xid, this process prepared a transaction. */
export interface Origin {
  readonly xid: string
  /** Identifies one run of one server. */
  readonly startedAt: string
  /** The end of the WAL after the transaction's last write, if the server tells. */
  readonly wal: { readonly timeline: Timeline; readonly lsn: string } | undefined
  /** `'unanswered'` if a decision may have been carried out, `'missing'` once a server lacked it. */
  decision: 'unsent' | 'unanswered' | 'missing'
}

/** Knows which server a pool leads to, so that each `PREPARE` need not ask again. */
export class ServerHistory {
  /**
   * The server as it was last seen. `timeline` is `undefined` if the WAL functions fail, as they do
   * on some hosted services.
   */
  #server: { readonly startedAt: string; readonly timeline: Timeline | undefined } | undefined

  /** Must be called outside a transaction, which a refusal would abort. */
  async probe(connection: Connection): Promise<void> {
    if (this.#server !== undefined) return
    const { rows } = await connection
      .command(`SELECT ${START_TIME}, ${TIMELINE}, ${LAST_RECOVERY}`)
      .catch(() => connection.command(`SELECT ${START_TIME}`))
    this.#server = { startedAt: String(rows[0].started_at), timeline: timelineIn(rows[0]) }
  }

  /** The statement to run just before `PREPARE TRANSACTION`. Its row is for `originIn`. */
  get originQuery(): string {
    const lsn = this.#server?.timeline ? ', pg_current_wal_insert_lsn()::text AS lsn' : ''
    return `SELECT txid_current()::text AS xid, ${START_TIME}${lsn}`
  }

  originIn({ xid, started_at: startedAt, lsn }: Partial<Row>): Origin {
    // After a restart or a fail-over, the next branch probes again.
    if (this.#server?.startedAt !== startedAt) this.#server = undefined
    const timeline = this.#server?.timeline
    const wal = timeline && lsn ? { timeline, lsn } : undefined
    return { xid: String(xid), startedAt: String(startedAt), wal, decision: 'unsent' }
  }
}

/**
 * True if the transaction is known to have committed. The server's word does not count if the xid
 * may be another transaction's.
 */
export async function isKnownCommitted(connection: Connection, origin: Origin): Promise<boolean> {
  // Behind a pooler, only the columns of one statement are sure to come from one server.
  const columns = [`txid_status(${literal(origin.xid)}) AS status`, START_TIME]
  if (origin.wal !== undefined) columns.push(TIMELINE, LAST_RECOVERY)
  try {
    const { rows } = await connection.command(`SELECT ${columns.join(', ')}`)
    return rows[0].status === 'committed' && sharesHistory(origin, rows[0])
  } catch (error) {
    if (codeOf(error) === FUTURE_XID) return false
    throw error
  }
}

/** True if the server that gave `row` has the WAL that was written at `origin`. */
function sharesHistory(origin: Origin, row: Row): boolean {
  if (row.started_at === origin.startedAt) return true
  const now = timelineIn(row)
  if (origin.wal === undefined || now?.cluster !== origin.wal.timeline.cluster) return false
  if (parseLsn(row.inherited_lsn ?? '0/0') <= parseLsn(origin.wal.lsn)) return false
  const then = origin.wal.timeline
  // A standby that was promoted in this run has replayed the timeline before its own.
  if (row.received_lsn !== null) return now.number === then.number + 1
  // The server has been restarted. A restored copy that was written to and then restarted
  // looks the same, so this counts only if our own decision explains why the transaction is gone.
  return now.number === then.number && origin.decision === 'unanswered'
}

function timelineIn({ cluster, timeline }: Partial<Row>): Timeline | undefined {
  return cluster && timeline ? { cluster, number: Number.parseInt(timeline, 16) } : undefined
}

/** PostgreSQL writes a position in the WAL as two halves of 32 bits, in hex. */
function parseLsn(text: string): bigint {
  const [high, low] = text.split('/').map((half) => BigInt(`0x${half}`))
  return (high << 32n) + low
}
