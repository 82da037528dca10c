import { ignore } from '../../base/promises.js'
import type { PactError } from '../../errors.js'
import type { Host } from '../../federation/tree/enlistment-host.js'
import { aborted } from '../../engine/index.js'
import type { Connection, Rows } from './connection.js'
import type { Database } from './database.js'
import { setbackIn, type Setback } from './diagnosis.js'
import { cannotPrepare, mustRetry, outOfPatience, unreachable } from './failures.js'
import type { Scope } from './scope.js'
import { HELD_LOCKS, unlockStatement } from './session-locks.js'
import { literal, type Statement } from './statement.js'

/** For a branch that no node has begun. */
const TIMEOUT_MS = 5000

/** A branch's transaction in PostgreSQL, begun by its first statement. One call at a time. */
export class Backend {
  host: Host | undefined
  readonly #database: Database
  readonly #id: string
  /** Aborts the whole branch. */
  readonly #doom: (reason: PactError) => void
  #connection: Connection | undefined
  #hasSnapshot = false
  #patience = 0
  /** The role that the connection had before the branch's first statement. */
  #poolRole = 'none'
  /** The statement that releases the branch's session-level advisory locks, if it may have any. */
  #unlock: string | undefined

  constructor(database: Database, id: string, doom: (reason: PactError) => void) {
    this.#database = database
    this.#id = id
    this.#doom = doom
  }

  async run(scope: Scope, statement: Statement, signal: AbortSignal): Promise<Rows> {
    const connection = this.#connection ?? (await this.#begin(signal))
    const unsaved = scope.line.slice(1).filter(({ hasSavepoint }) => !hasSavepoint)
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

  /** If one of these fails, nobody knows what the transaction holds. */
  async control(text: string): Promise<void> {
    await this.#connection?.command(text).catch((error: unknown) => {
      this.#doom(aborted('a savepoint failed in PostgreSQL', error))
    })
  }

  /**
   * One that only read is prepared too. A COMMIT now would drop its locks before the decision, and
   * would let out a NOTIFY or a write to a foreign table, which PREPARE refuses.
   */
  async prepare(id: string, signal: AbortSignal): Promise<'yes' | 'read-only'> {
    const { history, prepared, occupancy, setbacks } = this.#database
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
    occupancy.forget(this.host)
    const key = this.#key
    setbacks.standAside(key)
    prepared.add(id, history.originIn(rows[0]), connection, () => setbacks.forget(key))
    return 'yes'
  }

  rollBack(mayRetry: boolean): Promise<void> {
    if (!mayRetry) this.#database.setbacks.standAside(this.#key)
    return this.#disconnect()
  }

  async #disconnect(): Promise<void> {
    const connection = this.#connection
    this.#connection = undefined
    this.#database.occupancy.forget(this.host)
    if (connection === undefined) return
    connection.onLoss = ignore
    // One message reaches one backend, also through a pooler. The rollback undoes any settings.
    const text = this.#unlock === undefined ? 'ROLLBACK' : `ROLLBACK; ${this.#unlock}`
    await connection.command(text).catch(() => (connection.isSpoilt = true))
    connection.release()
  }

  get #key(): string {
    return this.host?.key ?? this.#id
  }

  /** By default as long as a store waits for a lock. */
  get #longestWait(): number {
    return 2 * (this.host?.timeout ?? TIMEOUT_MS)
  }

  async #begin(signal: AbortSignal): Promise<Connection> {
    const { history, occupancy, setbacks } = this.#database
    await occupancy.whileYielding(this.host, (needed) =>
      setbacks.awaitTurn(this.#key, needed, signal),
    )
    const patience = (this.#patience = setbacks.patienceOf(this.#key))
    const limits = { patience, longestWait: this.#longestWait }
    const connection = await occupancy.acquire(this.host, limits, signal)
    if (connection === undefined) {
      throw this.#giveWay({ kind: 'wait', why: 'it waited for a connection to PostgreSQL' })
    }
    this.#connection = connection
    try {
      await setbacks.settle(this.#key, () => oldestPrepared(connection))
      await history.probe(connection).catch(throwUnreachable)
      this.#poolRole = await open(connection, patience)
    } catch (error) {
      await this.#disconnect()
      throw error
    }
    connection.onLoss = (cause) => this.#doom(unreachable(cause))
    occupancy.noteIdle(this.host)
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
    this.#database.occupancy.noteStall(this.host, this.#patience)
    try {
      return await connection.query(statement)
    } catch (error) {
      const setback = setbackIn(error)
      throw setback === undefined ? error : this.#giveWay(setback)
    } finally {
      signal.removeEventListener('abort', interrupt)
      this.#database.occupancy.noteIdle(this.host)
    }
  }

  /** Always the whole branch: a savepoint would keep the snapshot, and the earlier locks. */
  #giveWay(setback: Setback): PactError {
    // The winner may be another branch of its own, which is about to be rolled back.
    const mayBeOwn = setback.kind === 'outrun' && !this.host?.isOnlyBranch
    const kind = mayBeOwn ? 'clash' : setback.kind
    const lost = this.#database.setbacks.note(this.#key, kind, this.#patience)
    const limit = this.#longestWait
    const reason = lost < limit ? mustRetry(setback) : outOfPatience(setback, limit)
    this.#doom(reason)
    return reason
  }
}

/** Resolves with the connection's role. None of this takes the snapshot, which should be late. */
async function open(connection: Connection, patience: number): Promise<string> {
  const text =
    'BEGIN ISOLATION LEVEL SERIALIZABLE; ' +
    `SET LOCAL lock_timeout = ${patience}; SHOW max_prepared_transactions; SHOW role`
  const results = await ask(connection, text)
  const [, , slots, role] = results as unknown as Rows[]
  if (slots.rows[0].max_prepared_transactions === '0') throw cannotPrepare()
  return String(role.rows[0].role)
}

/** Of the whole server, since its databases share the slots. */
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
