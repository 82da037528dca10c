import type { InDoubt } from '../../api/transaction.js'
import { systemClock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { Connection, Row } from './connection.js'
import type { Errands } from './errands.js'
import { onStandby } from './failures.js'
import { finish, type Verb } from './finish.js'
import { START_TIME, type Origin } from './history.js'

/** A decision that takes longer may never come, and must not hold up others meanwhile. */
const DECISION_MS = 2000

/** At least so many of the latest commits are remembered, and at most twice as many. */
const COMMITS_KEPT = 8192

const LISTING = `
  SELECT pg_is_in_recovery()::text AS standby, ${START_TIME},
    gid, transaction::text AS xid, extract(epoch FROM prepared)::text AS since
  FROM (SELECT) AS always LEFT JOIN pg_prepared_xacts ON database = current_database()
  ORDER BY prepared`

/** One whose decision is expected at any moment. */
interface Fresh {
  connection: Connection | undefined
  readonly decided: Deferred
  readonly onCommit: () => void
}

/** The database's prepared transactions, and what this process knows of those that it prepared. */
export class Prepared {
  readonly #errands: Errands
  /** Those that this process prepared, and has not finished. */
  readonly #origins = new Map<string, Origin>()
  /** Those that it committed last, in two generations, which costs less than deleting each. */
  #commits = { newer: new Map<string, Origin>(), older: new Map<string, Origin>() }
  readonly #fresh = new Map<string, Fresh>()
  /** Commits that were asked for, and have not been seen through. */
  readonly #owed = new Set<string>()
  /** A repeat joins the try that is under way, which would otherwise make it "busy". */
  readonly #deciding = new Map<string, Promise<boolean>>()

  constructor(errands: Errands) {
    this.#errands = errands
  }

  /** Takes over the connection, so that the decision need not queue for one. */
  add(id: string, origin: Origin, connection: Connection, onCommit: () => void): void {
    const fresh: Fresh = { connection, decided: new Deferred(), onCommit }
    this.#origins.set(id, origin)
    this.#fresh.set(id, fresh)
    void settlesWithin(systemClock, fresh.decided.promise, DECISION_MS).then(() => {
      if (this.#fresh.get(id) === fresh) this.#fresh.delete(id)
      fresh.connection?.release()
      fresh.decided.resolve()
    })
  }

  /** A store may already show what is still only prepared here. A new snapshot should not lag. */
  async catchUp(signal: AbortSignal): Promise<void> {
    const waits = [
      ...Array.from(this.#fresh.values(), ({ decided }) => decided.promise),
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
    const { rows } = await this.#errands.run((connection) => connection.command(LISTING))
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
    const [fresh, origin] = [this.#fresh.get(id), this.#origins.get(id)]
    const kept = fresh?.connection
    if (fresh !== undefined) fresh.connection = undefined
    if (verb === 'COMMIT') {
      this.#owed.add(id)
      fresh?.onCommit()
    }
    const task = (connection: Connection): Promise<boolean> =>
      // If the server has answered, trying again before each snapshot would not help.
      finish(connection, id, verb, origin).finally(() => connection.isOpen && this.#owed.delete(id))
    try {
      const wasPrepared = await this.#errands.run(task, kept)
      this.#origins.delete(id)
      if (verb === 'COMMIT' && origin !== undefined) this.#rememberCommit(id, origin)
      return wasPrepared
    } finally {
      fresh?.decided.resolve()
    }
  }
}
