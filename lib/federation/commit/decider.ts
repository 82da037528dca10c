import type { Outcome } from '../../engine/index.js'
import type { InDoubtTransaction } from './in-doubt-table.js'

/**
 * Decides transactions in their coordinator's place, so that voters can finish without it. Such a
 * transaction has a ballot, which its voters save and which says whose it is to decide.
 */
export interface Arbiter {
  /** At the coordinator: what must be awaited before `newBallot`. */
  getReady?(): Promise<void> | undefined
  newBallot(): string
  /** The transaction has ended, and no commit was or will be proposed. */
  dropBallot?(ballot: string): void

  /** At a voter: what must be awaited before it prepares. It rejects for No. */
  admit?(family: string): Promise<void> | undefined
  /** Saves what a voter needs beside its prepared work. If so, a mere reader votes Yes too. */
  enrol?(doubt: InDoubtTransaction, stamp: string): Promise<void>
  /** Whether others may need this node's answers, so that only the outcome can end its doubt. */
  needsThisNode?(doubt: InDoubtTransaction): boolean
  /** Whether to obey a `doAbort`, whoever sent it. Without this, only the coordinator's counts. */
  heedsAbort?(doubt: InDoubtTransaction): boolean

  /**
   * One try at the outcome. It proposes to commit if the doubt has a `proposal`, and else to abort
   * unless it is too late for that. It never rejects.
   */
  settle(doubt: InDoubtTransaction): Promise<Outcome | undefined>
  /** Called as this node begins to carry out an outcome. */
  noteOutcome(doubt: InDoubtTransaction, outcome: Outcome): void
  /** At the coordinator. Resolves once each voter has committed, or has been tried in vain. */
  deliver(doubt: InDoubtTransaction, voters: readonly Voter[]): Promise<void>
}

/** A node that has voted Yes: its incarnation or an id of that, and its prepared participants. */
export type Voter = readonly [node: string, incarnation: string, participants: readonly string[]]
