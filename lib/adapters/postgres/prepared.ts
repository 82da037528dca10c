import type { InDoubt } from '../../api/transaction.js'
import { systemClock } from '../../base/clock.js'
import { Deferred } from '../../base/promises.js'
import { settlesWithin } from '../../base/timed-wait.js'
import type { Connection } from './connection.js'
import type { Errands } from './errands.js'
import { onStandby } from './failures.js'
import { finish, type Verb } from './finish.js'

/** A decision that takes longer may never come, and must not hold up others meanwhile. */
const DECISION_MS = 2000

const LISTING = `
  SELECT pg_is_in_recovery()::text AS standby, gid, extract(epoch FROM prepared)::text AS since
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
  readonly #xids = new Map<string, string>()
  readonly #fresh = new Map<string, Fresh>()
  /** Commits that were asked for, and have not been seen through. */
  readonly #owed = new Set<string>()
  /** A repeat joins the try that is under way, which would otherwise make it "busy". */
  readonly #deciding = new Map<string, Promise<boolean>>()

  constructor(errands: Errands) {
    this.#errands = errands
  }

  /** Takes over the connection, so that the decision need not queue for one. */
  add(id: string, xid: string, connection: Connection, onCommit: () => void): void {
    const fresh: Fresh = { connection, decided: new Deferred(), onCommit }
    this.#xids.set(id, xid)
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
    return rows.flatMap(({ gid, since }) =>
      gid === null ? [] : { id: gid, since: new Date(Number(since) * 1000) },
    )
  }

  async #decide(id: string, verb: Verb): Promise<boolean> {
    const [fresh, xid] = [this.#fresh.get(id), this.#xids.get(id)]
    const kept = fresh?.connection
    if (fresh !== undefined) fresh.connection = undefined
    if (verb === 'COMMIT') {
      this.#owed.add(id)
      fresh?.onCommit()
    }
    const task = (connection: Connection): Promise<boolean> =>
      // If the server has answered, trying again before each snapshot would not help.
      finish(connection, id, verb, xid).finally(() => connection.isOpen && this.#owed.delete(id))
    try {
      const wasPrepared = await this.#errands.run(task, kept)
      this.#xids.delete(id)
      return wasPrepared
    } finally {
      fresh?.decided.resolve()
    }
  }
}
