import type { Pool } from 'pg'
import { ignore } from '../../base/promises.js'
import { aborted } from '../../engine/index.js'
import type { PactError } from '../../errors.js'
import type { BranchHost } from '../../federation/tree/branch-host.js'
import type { Connection, Rows } from './connection.js'
import {
  cannotPrepare,
  conflictIn,
  heldUpTooLong,
  mustRetry,
  unreachable,
  type Conflict,
} from './errors.js'
import { PoolMonitor } from './pool-monitor.js'
import { ControlConnection } from './pool.js'
import { PreparedTransactions } from './prepared-transactions.js'
import { RetryHistory } from './retry-history.js'
import type { Scope } from './scope.js'
import { ServerHistory } from './server-history.js'
import { HELD_LOCKS, unlockStatement } from './session-locks.js'
import { literal, type Statement } from './statement.js'

/** The timeout of a branch that is used without a node. */
const TIMEOUT_MS = 5000

/**
 * The PostgreSQL transaction of one branch. It takes a connection from the pool at the branch's
 * first statement, and keeps it until it is prepared or rolled back. A conflict there aborts the
 * whole branch, so that the node runs the transaction again. `session.ts` sees to it that only one
 * call is under way at a time.
 */
export class Backend {
  host: BranchHost | undefined
  readonly #database: Database
  readonly #id: string
  /** Aborts the whole branch. */
  readonly #abortBranch: (reason: PactError) => void
  #connection: Connection | undefined
  #hasSnapshot = false
  #lockTimeout = 0
  /** The role that the connection had before the branch's first statement. */
  #poolRole = 'none'
  /** The statement that releases the branch's session-level advisory locks, if it may have any. */
  #unlock: string | undefined

  constructor(database: Database, id: string, abortBranch: (reason: PactError) => void) {
    this.#database = database
    this.#id = id
    this.#abortBranch = abortBranch
  }

  async run(scope: Scope, statement: Statement, signal: AbortSignal): Promise<Rows> {
    const connection = this.#connection ?? (await this.#begin(signal))
    const unsaved = scope.path.slice(1).filter(({ hasSavepoint }) => !hasSavepoint)
    for (const part of unsaved) part.hasSavepoint = true
    if (unsaved.length > 0) {
      await this.control(unsaved.map(({ savepoint }) => `SAVEPOINT ${savepoint}`).join('; '))
    }
    if (!this.#hasSnapshot) await this.#database.prepared.catchUp(signal)
    if (statement.takesSessionLock && this.#unlock === undefined) {
      this.#unlock = unlockStatement((await this.#send(connection, HELD_LOCKS, signal)).rows[0])
    }
    const rows = await this.#send(connection, statement.config, signal)
    this.#hasSnapshot ||= statement.takesSnapshot
    return rows
  }

  /**
   * Runs a savepoint command. If that fails, nobody knows what the transaction holds, so the branch
   * is aborted.
   */
  async control(text: string): Promise<void> {
    await this.#connection?.command(text).catch((error: unknown) => {
      this.#abortBranch(aborted('a savepoint failed in PostgreSQL', error))
    })
  }

  /**
   * Votes, by preparing the transaction. A branch that only read is prepared too. A COMMIT at this
   * point would drop its locks before the decision, and would let out a NOTIFY or a write to a
   * foreign table, which PREPARE refuses.
   */
  async prepare(id: string, signal: AbortSignal): Promise<'yes' | 'read-only'> {
    const { history, prepared, monitor, retries } = this.#database
    const connection = this.#connection
    if (connection === undefined) return 'read-only'
    // A pooler takes the backend away when the transaction ends, so all cleaning up comes first.
    const texts = [
      // Deferred triggers must run under the branch's role. The pool's role then becomes the owner
      // of the prepared transaction, so that any of its connections can finish it.
      'SET CONSTRAINTS ALL IMMEDIATE',
      `SET role = ${literal(this.#poolRole)}`,
      ...(this.#unlock === undefined ? [] : [this.#unlock]),
      history.originQuery,
      `PREPARE TRANSACTION ${literal(id)}`,
    ]
    const results = await this.#send(connection, texts.join('; '), signal)
    const [{ rows }, { command }] = (results as unknown as Rows[]).slice(-2)
    if (command !== 'PREPARE') throw aborted('PostgreSQL rolled it back')
    this.#connection = undefined
    connection.onLoss = ignore
    monitor.forget(this.host)
    const key = this.#key
    retries.endHeadStart(key)
    prepared.add(id, history.originIn(rows[0]), connection, () => retries.forget(key))
    return 'yes'
  }

  rollBack(mayRetry: boolean): Promise<void> {
    if (!mayRetry) this.#database.retries.endHeadStart(this.#key)
    return this.#disconnect()
  }

  async #disconnect(): Promise<void> {
    const connection = this.#connection
    this.#connection = undefined
    this.#database.monitor.forget(this.host)
    if (connection === undefined) return
    connection.onLoss = ignore
    // One message reaches one backend, also through a pooler. The rollback undoes any settings.
    const text = this.#unlock === undefined ? 'ROLLBACK' : `ROLLBACK; ${this.#unlock}`
    await connection.command(text).catch(() => (connection.mustDestroy = true))
    connection.release()
  }

  get #key(): string {
    return this.host?.key ?? this.#id
  }

  /**
   * The longest that a transaction may be held up. By default that is as long as a store waits for
   * a lock.
   */
  get #longestWait(): number {
    return 2 * (this.host?.timeout ?? TIMEOUT_MS)
  }

  async #begin(signal: AbortSignal): Promise<Connection> {
    const { history, monitor, retries } = this.#database
    await monitor.whileYielding(this.host, (needed) => retries.awaitTurn(this.#key, needed, signal))
    const lockTimeout = (this.#lockTimeout = retries.lockTimeoutOf(this.#key))
    const limits = { lockTimeout, longestWait: this.#longestWait }
    const connection = await monitor.acquire(this.host, limits, signal)
    if (connection === undefined) {
      throw this.#onConflict({ kind: 'wait', why: 'it waited for a connection to PostgreSQL' })
    }
    this.#connection = connection
    try {
      await retries.settle(this.#key, () => oldestPrepared(connection))
      await history.probe(connection).catch(throwUnreachable)
      this.#poolRole = await open(connection, lockTimeout)
    } catch (error) {
      await this.#disconnect()
      throw error
    }
    connection.onLoss = (cause) => this.#abortBranch(unreachable(cause))
    monitor.noteIdle(this.host)
    return connection
  }

  async #send(
    connection: Connection,
    statement: Statement['config'] | string,
    signal: AbortSignal,
  ): Promise<Rows> {
    signal.throwIfAborted()
    const interrupt = (): void => connection.interrupt()
    signal.addEventListener('abort', interrupt)
    this.#database.monitor.noteStall(this.host, this.#lockTimeout)
    try {
      return await connection.query(statement)
    } catch (error) {
      const conflict = conflictIn(error)
      throw conflict === undefined ? error : this.#onConflict(conflict)
    } finally {
      signal.removeEventListener('abort', interrupt)
      this.#database.monitor.noteIdle(this.host)
    }
  }

  /**
   * Aborts the whole branch after a conflict. Rolling back to a savepoint would keep the snapshot
   * and the earlier locks.
   */
  #onConflict(conflict: Conflict): PactError {
    // The winner may be another branch of the same transaction, which is about to be rolled back.
    const mayBeOwn = conflict.kind === 'serialization' && !this.host?.isOnlyBranch
    const kind = mayBeOwn ? 'other' : conflict.kind
    const lost = this.#database.retries.note(this.#key, kind, this.#lockTimeout)
    const limit = this.#longestWait
    const reason = lost < limit ? mustRetry(conflict) : heldUpTooLong(conflict, limit)
    this.#abortBranch(reason)
    return reason
  }
}

/**
 * Begins the transaction, and resolves with the connection's role. None of these commands takes the
 * snapshot, which should be as late as possible.
 */
async function open(connection: Connection, lockTimeout: number): Promise<string> {
  const text =
    'BEGIN ISOLATION LEVEL SERIALIZABLE; ' +
    `SET LOCAL lock_timeout = ${lockTimeout}; SHOW max_prepared_transactions; SHOW role`
  const results = await ask(connection, text)
  const [, , slots, role] = results as unknown as Rows[]
  if (slots.rows[0].max_prepared_transactions === '0') throw cannotPrepare()
  return String(role.rows[0].role)
}

/**
 * Finds the oldest prepared transaction of the whole server, because its databases share the slots.
 */
async function oldestPrepared(connection: Connection): Promise<string | undefined> {
  const text = 'SELECT transaction::text FROM pg_prepared_xacts ORDER BY prepared LIMIT 1'
  const { rows } = await ask(connection, text)
  return rows.at(0)?.transaction ?? undefined
}

function ask(connection: Connection, text: string): Promise<Rows> {
  return connection.command(text).catch(throwUnreachable)
}

function throwUnreachable(error: unknown): never {
  throw unreachable(error)
}

/** What all branches over one pool share, whichever participant or node they belong to. */
export interface Database {
  readonly history: ServerHistory
  readonly monitor: PoolMonitor
  readonly prepared: PreparedTransactions
  readonly retries: RetryHistory
}

const databases = new WeakMap<Pool, Database>()

export function databaseOf(pool: Pool): Database {
  const database = databases.get(pool) ?? {
    history: new ServerHistory(),
    monitor: new PoolMonitor(pool),
    prepared: new PreparedTransactions(new ControlConnection(pool)),
    retries: new RetryHistory(),
  }
  databases.set(pool, database)
  return database
}
