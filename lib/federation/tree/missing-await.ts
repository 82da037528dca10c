import { yieldTurn, type Clock } from '../../base/clock.js'
import type { LocalTransaction } from '../../engine/index.js'

// The federation's share of the checks for a forgotten `await`. `transaction/missing-await.ts` has
// the rest.
//
// A subtransaction can run a SQL statement through a branch that its ancestor got from `use`. The
// statement then has no savepoint of its own, and would commit even if the subtransaction failed.
// Nothing says whose code ran a statement, so an adapter asks which subtransactions may be running
// at that moment, and refuses to commit if one of them fails later.
//
// Every active descendant may be running, with two corrections:
//
// - A child whose function has only just returned its promise is suspended. None of its callbacks
//   can have run yet, so a statement in that tick is the parent's.
// - A child that was aborted from outside, as by its timeout, is no longer active, but its function
//   goes on until it settles.

/** What the check needs of a distributed transaction. */
export interface TreeMember {
  readonly local: LocalTransaction
  readonly isAtHome: boolean
  readonly children: ReadonlySet<TreeMember>
}

/** Tracks which functions of one tree's subtransactions may be running at this node. */
export class RunningWork {
  /** The transactions whose functions have been called, and cannot have resumed yet. */
  #suspended: Set<LocalTransaction> | undefined
  /** The transactions that were aborted before their functions had settled. Some have since. */
  #abortedEarly: Set<LocalTransaction> | undefined

  /** Calls a transaction's function, and counts it as suspended until any callback can run. */
  call<Tx extends TreeMember, T>(tx: Tx, work: (tx: Tx) => T): T {
    const suspended = (this.#suspended ??= new Set())
    // This is queued first, so that it runs before anything that the work puts in either queue.
    const resume = (): void => void suspended.delete(tx.local)
    void Promise.resolve().then(resume)
    process.nextTick(resume)
    const result = work(tx)
    suspended.add(tx.local)
    return result
  }

  /** Call when a transaction aborts at its home. */
  noteAbort(tx: LocalTransaction): void {
    if (!tx.isEnding) (this.#abortedEarly ??= new Set()).add(tx)
  }

  /**
   * Returns a turn of the event loop for the parent to wait, if the function of its aborted child
   * has not settled. A function that the abort itself ends can unwind in that time, and so is not
   * taken for the source of the parent's next statement.
   */
  letUnwind(child: LocalTransaction, clock: Clock): Promise<void> | undefined {
    return !child.isEnding && this.#abortedEarly?.has(child) ? yieldTurn(clock) : undefined
  }

  /** The descendants of `ancestor` whose functions may be running now. */
  below(ancestor: TreeMember): LocalTransaction[] {
    const active = [...ancestor.children]
    for (const member of active) active.push(...member.children)
    const running = active.filter(({ isAtHome }) => isAtHome).map(({ local }) => local)
    for (const tx of this.#abortedEarly ?? []) {
      if (tx.isEnding) this.#abortedEarly?.delete(tx)
      else if (ancestor.local.encloses(tx.parent)) running.push(tx)
    }
    return running.filter((tx) => !this.#suspended?.has(tx))
  }
}
