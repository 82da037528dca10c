import { leftRunning, type LocalTransaction } from '../../engine/index.js'
import { gaveWay } from '../../federation/failures.js'
import type { BranchHost } from '../../federation/tree/branch-host.js'
import { cannotUndo, keepsConflicting } from './errors.js'

/**
 * Siblings that conflict with each other may do so in every attempt, so these retries are limited.
 */
const MAX_FORCED_RETRIES = 5

/**
 * A set of statements that commit or abort together: the whole branch, or a savepoint for a
 * subtransaction. Scopes nest like savepoints, so each has at most one inner scope. A scope is:
 *
 * - `open` while it takes statements.
 * - `closing` once its transaction's function has returned. A further statement shows a forgotten
 *   `await`.
 * - `ended` once it has committed into its outer scope, or has voted.
 * - `undone` once it has been rolled back.
 */
export class Scope {
  readonly outer: Scope | undefined
  readonly depth: number
  inner: Scope | undefined
  state: 'open' | 'closing' | 'ended' | 'undone' = 'open'
  /** The savepoint is made only once a statement needs it. */
  hasSavepoint = false
  /** The functions that reject the scope's queued and running statements. */
  readonly pending = new Set<(reason: unknown) => void>()
  failure: Error | undefined
  /**
   * The subtransactions that were running when this scope was given a statement. The statement may
   * be theirs, and could not be undone with them.
   */
  readonly bystanders = new Set<LocalTransaction>()

  constructor(outer?: Scope) {
    this.outer = outer
    this.depth = outer === undefined ? 0 : outer.depth + 1
    if (outer !== undefined) outer.inner = this
  }

  get savepoint(): string {
    return `pactdb_${this.depth}`
  }

  get hasEnded(): boolean {
    return this.state === 'ended' || this.state === 'undone'
  }

  get isUndone(): boolean {
    return this.state === 'undone' || this.outer?.isUndone === true
  }

  /** This scope and those around it, outermost first. */
  get path(): Scope[] {
    return [...(this.outer?.path ?? []), this]
  }

  noteFailure(failure: Error): void {
    if (!this.hasEnded) this.failure ??= failure
  }

  /** Returns the reason why this scope's statements must not commit, if there is one. */
  objectionToCommit(host: BranchHost | undefined): Error | undefined {
    if (this.failure !== undefined) return this.failure
    if (this.inner !== undefined) return leftRunning()
    const failed = [...this.bystanders].find(({ state }) => state === 'aborted')
    if (failed === undefined) return undefined
    if (!failed.isConflict) return cannotUndo(failed.reason)
    return (host?.countForcedRetry() ?? 0) < MAX_FORCED_RETRIES
      ? gaveWay()
      : keepsConflicting(failed.reason)
  }

  /**
   * Rejects the statements at once, so that a function which awaits them ends before its parent
   * goes on.
   */
  rejectPending(reason: unknown): void {
    this.inner?.rejectPending(reason)
    for (const reject of this.pending) reject(reason)
  }

  /** Ends this scope and the scopes within it. */
  end(state: 'ended' | 'undone'): void {
    this.inner?.end(state)
    this.state = state
    if (this.outer?.inner === this) this.outer.inner = undefined
  }
}
