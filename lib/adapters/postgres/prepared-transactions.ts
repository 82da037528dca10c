import type { InDoubt } from '../../api/transaction.js'
import { systemClock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import { codeOf } from '../../errors.js'
import type { Connection, Row } from './connection.js'
import { committedByOther, onStandby, vanished } from './errors.js'
import type { ControlConnection } from './pool.js'
import { isKnownCommitted, START_TIME, type Origin } from './server-history.js'
import { literal } from './statement.js'

/** A decision that takes longer may never come, and must not hold up others meanwhile. */
const DECISION_MS = 2000

/** At least this many of the latest commits are remembered, and at most twice as many. */
const COMMITS_KEPT = 8192

const LISTING = `
  SELECT pg_is_in_recovery()::text AS standby, ${START_TIME},
    gid, transaction::text AS xid, extract(epoch FROM prepared)::text AS since
  FROM (SELECT) AS always LEFT JOIN pg_prepared_xacts ON database = current_database()
  ORDER BY prepared`

/** A transaction that was just prepared, and keeps its connection for the decision. */
interface AwaitingDecision {
  connection: Connection | undefined
  readonly decided: Deferred
  readonly onCommit: () => void
}

/**
 * Lists and decides the database's prepared transactions. It remembers where this process prepared
 * each one, so that a transaction which a fail-over has lost is never taken for committed.
 */
export class PreparedTransactions {
  readonly #control: ControlConnection
  /** The transactions that this process prepared, and has not finished. */
  readonly #origins = new Map<string, Origin>()
  /**
   * The transactions that this process committed last. Two generations cost less than deleting
   * each.
   */
  #commits = { newer: new Map<string, Origin>(), older: new Map<string, Origin>() }
  readonly #awaiting = new Map<string, AwaitingDecision>()
  /** The ids of commits that were asked for, and that the server has not yet answered. */
  readonly #owed = new Set<string>()
  /**
   * A repeated decision joins the one under way, because the server would refuse a second as
   * "busy".
   */
  readonly #deciding = new Map<string, Promise<boolean>>()

  constructor(control: ControlConnection) {
    this.#control = control
  }

  /** Takes over the connection, so that the decision need not queue for one. */
  add(id: string, origin: Origin, connection: Connection, onCommit: () => void): void {
    const awaiting: AwaitingDecision = { connection, decided: new Deferred(), onCommit }
    this.#origins.set(id, origin)
    this.#awaiting.set(id, awaiting)
    void settlesWithin(systemClock, awaiting.decided.promise, DECISION_MS).then(() => {
      if (this.#awaiting.get(id) === awaiting) this.#awaiting.delete(id)
      awaiting.connection?.release()
      awaiting.decided.resolve()
    })
  }

  /**
   * Waits for the decisions that are due. A store may already show a commit that is still only
   * prepared here, and a new snapshot should not lag behind it.
   */
  async catchUp(signal: AbortSignal): Promise<void> {
    const waits = [
      ...Array.from(this.#awaiting.values(), ({ decided }) => decided.promise),
      ...Array.from(this.#owed, (id) => this.decide(id, 'COMMIT')),
    ]
    if (waits.length === 0) return
    await settlesWithin(systemClock, Promise.allSettled(waits), DECISION_MS, signal)
  }

  decide(id: string, verb: Verb): Promise<boolean> {
    const key = `${verb} ${id}`
    const deciding =
      this.#deciding.get(key) ?? this.#decide(id, verb).finally(() => this.#deciding.delete(key))
    this.#deciding.set(key, deciding)
    return deciding
  }

  async list(): Promise<InDoubt[]> {
    const { rows } = await this.#control.run((connection) => connection.command(LISTING))
    if (rows[0].standby === 'true') throw onStandby()
    const inDoubt: InDoubt[] = []
    for (const row of rows) {
      if (row.gid === null) continue
      if (this.#hasLostCommit(row.gid, row)) await this.decide(row.gid, 'COMMIT')
      else inDoubt.push({ id: row.gid, since: new Date(Number(row.since) * 1000) })
    }
    return inDoubt
  }

  /**
   * True if this process committed the listed transaction, and a standby or a backup that lacks the
   * commit has brought it back. Its coordinator has forgotten it by now, and would have it aborted.
   */
  #hasLostCommit(id: string, listed: Row): boolean {
    const origin = this.#commits.newer.get(id) ?? this.#commits.older.get(id)
    if (origin === undefined || listed.started_at === origin.startedAt) return false
    // The listing has only the low 32 bits of an xid.
    return listed.xid === String(BigInt.asUintN(32, BigInt(origin.xid)))
  }

  #rememberCommit(id: string, origin: Origin): void {
    const { newer } = this.#commits
    newer.set(id, origin)
    if (newer.size === COMMITS_KEPT) this.#commits = { newer: new Map(), older: newer }
  }

  async #decide(id: string, verb: Verb): Promise<boolean> {
    const [awaiting, origin] = [this.#awaiting.get(id), this.#origins.get(id)]
    const kept = awaiting?.connection
    if (awaiting !== undefined) awaiting.connection = undefined
    if (verb === 'COMMIT') {
      this.#owed.add(id)
      awaiting?.onCommit()
    }
    const task = (connection: Connection): Promise<boolean> =>
      // If the server has answered, trying again before each snapshot would not help.
      finish(connection, id, verb, origin).finally(() => connection.isOpen && this.#owed.delete(id))
    try {
      const wasPrepared = await this.#control.run(task, kept)
      this.#origins.delete(id)
      if (verb === 'COMMIT' && origin !== undefined) this.#rememberCommit(id, origin)
      return wasPrepared
    } finally {
      awaiting?.decided.resolve()
    }
  }
}

const NO_SUCH_ID = '42704'
const NOT_THE_OWNER = '42501'

export type Verb = 'COMMIT' | 'ROLLBACK'

/**
 * Sends a decision. Resolves with false only if a primary has no such id. An id that is busy, in
 * another database or on a standby gives an error instead. If `origin` is given, a transaction that
 * is gone must also be known to have ended as `verb` says.
 */
async function finish(
  connection: Connection,
  id: string,
  verb: Verb,
  origin: Origin | undefined,
): Promise<boolean> {
  try {
    await sendDecision(connection, id, verb)
    return true
  } catch (error) {
    if (!connection.isOpen && origin?.decision === 'unsent') origin.decision = 'unanswered'
    if (codeOf(error) !== NO_SUCH_ID) throw error
  }
  if (origin === undefined) return false
  const hasCommitted = await isKnownCommitted(connection, origin)
  if (hasCommitted === (verb === 'COMMIT')) return false
  origin.decision = 'missing'
  throw hasCommitted ? committedByOther(id) : vanished(id)
}

async function sendDecision(connection: Connection, id: string, verb: Verb): Promise<void> {
  const decision = `${verb} PREPARED ${literal(id)}`
  try {
    await connection.command(decision)
  } catch (error) {
    if (codeOf(error) !== NOT_THE_OWNER) throw error
    await runAsOwner(connection, id, decision)
  }
}

/**
 * Only the role that prepared a transaction may finish it, and not that role's members. A decision
 * cannot run in a transaction block, so `SET LOCAL` is of no use here. The pipeline keeps a pooler
 * from lending the backend to another client before the role is restored.
 */
async function runAsOwner(connection: Connection, id: string, decision: string): Promise<void> {
  const { rows } = await connection.command(`
    SELECT owner::text, current_setting('role') AS role
    FROM (SELECT) AS always LEFT JOIN pg_prepared_xacts ON gid = ${literal(id)}`)
  const role = String(rows[0].role)
  const setRole = (name: string): string => `SET role = ${literal(name)}`
  // If it has ended meanwhile, it has no owner, and the decision says so.
  const texts = [setRole(rows[0].owner ?? role), decision, setRole(role)]
  const [switchError, decisionError, restoreError] = await connection.pipeline(texts)
  if (restoreError !== undefined) connection.mustDestroy = true
  if (decisionError !== undefined) throw switchError ?? decisionError
}
