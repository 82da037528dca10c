import { gaveWay } from '../../federation/failures.js'
import type { Host } from '../../federation/tree/enlistment-host.js'
import { leftRunning, type Transaction } from '../../engine/index.js'
import { cannotUndo, keepsConflicting } from './failures.js'

/** Siblings that conflict with each other may do so in every try. */
const MOST_TRIES = 5

/** A branch, or a part of it: the statements that stand or fall together. */
export class Scope {
  readonly outer: Scope | undefined
  readonly depth: number
  inner: Scope | undefined
  state: 'open' | 'closing' | 'ended' | 'undone' = 'open'
  /** Made only once a statement needs it. */
  hasSavepoint = false
  /** The means to reject its statements that are queued or running. */
  readonly pending = new Set<(reason: unknown) => void>()
  failure: Error | undefined
  /** Subtransactions that were running when it was given a statement, which may thus be theirs. */
  readonly bystanders = new Set<Transaction>()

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

  /** The branch first, and itself last. */
  get line(): Scope[] {
    return [...(this.outer?.line ?? []), this]
  }

  noteFailure(failure: Error): void {
    if (!this.hasEnded) this.failure ??= failure
  }

  /** Why its statements must not commit, if so. */
  objectionToCommit(host: Host | undefined): Error | undefined {
    if (this.failure !== undefined) return this.failure
    if (this.inner !== undefined) return leftRunning()
    const failed = [...this.bystanders].find(({ state }) => state === 'aborted')
    if (failed === undefined) return undefined
    if (!failed.isConflict) return cannotUndo(failed.reason)
    return (host?.countRerun() ?? 0) < MOST_TRIES ? gaveWay() : keepsConflicting(failed.reason)
  }

  /** At once, so that work which awaits them ends before its parent goes on. */
  rejectPending(reason: unknown): void {
    this.inner?.rejectPending(reason)
    for (const reject of this.pending) reject(reason)
  }

  /** With the parts in it. */
  end(state: 'ended' | 'undone'): void {
    this.inner?.end(state)
    this.state = state
    if (this.outer?.inner === this) this.outer.inner = undefined
  }
}
