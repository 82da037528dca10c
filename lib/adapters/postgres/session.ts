import { setImmediate as nextTurn } from 'node:timers/promises'
import { Deferred, ignore, Mutex } from '../../base/promises.js'
import { aborted, finished, leftRunning } from '../../engine/index.js'
import { PactError } from '../../errors.js'
import { isConflict } from '../../federation/failures.js'
import type { BranchHost } from '../../federation/tree/branch-host.js'
import { Backend, type Database } from './backend.js'
import type { Rows } from './connection.js'
import { outOfTurn, secondPart, statementFailed } from './errors.js'
import { Scope } from './scope.js'
import { statementOf } from './statement.js'

/**
 * One branch in PostgreSQL, from its beginning to its vote. Statements and savepoint commands run
 * one at a time, in the order of their calls, whether or not they are awaited. A statement that
 * fails makes its scope fail, so half of what was meant is never committed.
 */
export class Session {
  readonly root = new Scope()
  readonly #database: Database
  readonly #backend: Backend
  readonly #mutex = new Mutex()
  readonly #stopListening: () => void
  #running: { readonly scope: Scope; readonly controller: AbortController } | undefined
  #abortState: { readonly reason: unknown; readonly done: Promise<void> } | undefined
  #hasVoted = false

  constructor(database: Database, { id, signal }: { id: string; signal: AbortSignal }) {
    this.#database = database
    this.#backend = new Backend(database, id, (reason) => this.#abortBranch(reason))
    const abort = (): void => void this.abort(signal.reason)
    this.#stopListening = () => signal.removeEventListener('abort', abort)
    if (signal.aborted) abort()
    else signal.addEventListener('abort', abort, { once: true })
  }

  join(host: BranchHost): void {
    this.#backend.host = host
  }

  async query(scope: Scope, args: unknown[]): Promise<Rows> {
    this.#checkOpen(scope)
    const { promise, resolve, reject } = new Deferred<Rows>()
    scope.pending.add(reject)
    try {
      if (scope.inner !== undefined) throw outOfTurn()
      const statement = statementOf(args)
      for (const tx of this.#backend.host?.runningSubtransactions ?? []) scope.bystanders.add(tx)
      const run = (signal: AbortSignal) => this.#backend.run(scope, statement, signal)
      this.#inTurn(scope, run).then(resolve, reject)
      return await promise
    } catch (error) {
      failScope(scope, error)
      throw error
    } finally {
      scope.pending.delete(reject)
    }
  }

  nest(outer: Scope): Scope {
    // Savepoints are a stack, so undoing one sibling would undo the other's statements.
    if (outer.inner !== undefined) throw secondPart()
    const scope = new Scope(outer)
    if (outer.hasEnded) scope.end('undone')
    return scope
  }

  /** Waits for the scope's statements, and rejects if they must not commit. */
  async finishOperations(scope: Scope): Promise<void> {
    if (scope.state === 'open') scope.state = 'closing'
    // A function that was not awaited gives itself away by its next statement.
    if (scope.pending.size > 0) await this.#mutex.runExclusive(ignore).then(() => nextTurn())
    const objection = scope.objectionToCommit(this.#backend.host)
    if (objection === undefined) return
    if (isConflict(objection)) this.#abortBranch(objection)
    throw objection
  }

  commitPart(scope: Scope): Promise<void> {
    if (scope.hasEnded) return Promise.resolve()
    if (scope.inner !== undefined) scope.noteFailure(leftRunning())
    scope.end('ended')
    // A subtransaction that is still running may yet fail, so the outer scope must know of it.
    for (const tx of scope.bystanders) if (tx.state !== 'committed') scope.outer?.bystanders.add(tx)
    return this.#endPart(scope, async () => {
      const objection = scope.objectionToCommit(this.#backend.host)
      if (objection !== undefined) this.#abortBranch(asPactError(objection))
      else if (scope.hasSavepoint) await this.#backend.control(`RELEASE ${scope.savepoint}`)
    })
  }

  abortPart(scope: Scope): Promise<void> {
    if (scope.hasEnded) return Promise.resolve()
    this.#undo(scope, finished())
    const { savepoint } = scope
    return this.#endPart(scope, async () => {
      if (!scope.hasSavepoint) return
      await this.#backend.control(`ROLLBACK TO ${savepoint}; RELEASE ${savepoint}`)
    })
  }

  async prepare(id: string): Promise<'yes' | 'read-only'> {
    const { root } = this
    if (root.hasEnded) throw this.#whyEnded()
    root.state = 'ended'
    try {
      return await this.#inTurn(root, async (signal) => {
        const objection = root.objectionToCommit(this.#backend.host)
        if (objection !== undefined) throw objection
        const vote = await this.#backend.prepare(id, signal)
        // The abort came too late to stop it, and its abortPrepared may have come too early.
        if (signal.aborted && vote === 'yes') await this.#database.prepared.decide(id, 'ROLLBACK')
        signal.throwIfAborted()
        this.#hasVoted = true
        this.#stopListening()
        return vote
      })
    } catch (error) {
      await this.abort(error)
      throw error
    }
  }

  /** Resolves once the connection is given back. */
  abort(reason: unknown = aborted('its branch of PostgreSQL was aborted')): Promise<void> {
    if (this.#hasVoted) return Promise.resolve()
    if (this.#abortState === undefined) {
      const done = this.#mutex.runExclusive(() => this.#backend.rollBack(isConflict(reason)))
      this.#abortState = { reason, done }
      this.#stopListening()
      this.#undo(this.root, reason)
    }
    return this.#abortState.done
  }

  #abortBranch(reason: PactError): void {
    void this.abort(reason)
    this.#backend.host?.abort(reason)
  }

  #checkOpen(scope: Scope): void {
    if (scope.state === 'open') return
    // A statement after the function has returned shows a forgotten `await`, so the scope must not
    // commit.
    if (scope.state === 'closing') scope.failure ??= leftRunning()
    // A function that is still running is told the real reason, which its caller will then get.
    const isAtWork = scope === this.root && this.#backend.host?.hasWorkEnded === false
    throw isAtWork ? this.#whyEnded() : finished()
  }

  #whyEnded(): unknown {
    return this.#abortState ? this.#abortState.reason : finished()
  }

  #undo(scope: Scope, reason: unknown): void {
    scope.rejectPending(reason)
    scope.end('undone')
    if (this.#running?.scope.path.includes(scope)) this.#running.controller.abort(reason)
  }

  #endPart(scope: Scope, end: () => Promise<void>): Promise<void> {
    return this.#mutex.runExclusive(() => (scope.outer?.isUndone ? undefined : end()))
  }

  #inTurn<T>(scope: Scope, task: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#mutex.runExclusive(async () => {
      if (scope.isUndone) throw this.#whyEnded()
      const failed = scope.path.find(({ failure }) => failure !== undefined)
      if (failed?.failure !== undefined) throw failed.failure
      const controller = new AbortController()
      this.#running = { scope, controller }
      try {
        return await task(controller.signal)
      } catch (error) {
        controller.signal.throwIfAborted()
        // The scope must be marked before the next statement starts.
        failScope(scope, error)
        throw error
      } finally {
        this.#running = undefined
      }
    })
  }
}

/**
 * Marks a scope as failed. Unlike `Scope.noteFailure`, this counts after the scope has ended too,
 * because a part commits while its statements are still queued.
 */
function failScope(scope: Scope, error: unknown): void {
  scope.failure ??= asPactError(error)
}

function asPactError(error: unknown): PactError {
  return error instanceof PactError ? error : statementFailed(error)
}
