// A decider is whatever holds the decision of a distributed transaction. There are three: the
// coordinator's own store (plain two-phase commit), a registry in etcd, and a quorum of the
// transaction's nodes (three-phase commit). The last two are arbiters: they decide in the
// coordinator's place, so that voters can finish without it. The transaction's ballot names its
// decider, and each voter saves the ballot with its prepared work.

import type { Outcome, ParticipantEntry } from '../../engine/index.js'
import type { Answer } from './state-machine.js'

/**
 * A node that has voted Yes. `incarnation` is the incarnation that voted, or any id that it made,
 * and `participants` names those of the node's participants that have prepared.
 */
export type Voter = readonly [node: string, incarnation: string, participants: readonly string[]]

/** What a decider may know of a transaction that is in doubt at this node. */
export interface InDoubtView extends ParticipantEntry {
  /** The id of the top-level transaction. */
  readonly id: string
  /** The user's label. Only the coordinator knows it, and only until it restarts. */
  readonly label: string | undefined
  /** The names of this node's participants that may hold the transaction prepared. */
  readonly participants: ReadonlySet<string>
  readonly outcome: Outcome | undefined
  /** Tells the user why the transaction stays in doubt, unless a warning has done so already. */
  warnOnce(why: string, cause?: unknown): void
  /** Like `warnOnce`, but only after some timeouts, so that an election causes no warning. */
  warnIfLate(why: string, cause?: unknown): void
}

/**
 * A decider, as any node that votes sees it. A decider leaves out the hooks that it does not need.
 */
export interface Decider {
  /** True if voters can get the decision without the coordinator. */
  readonly isArbiter: boolean

  /** Returns what a voter must await before it prepares. A rejection is a vote of No. */
  admit?(id: string): Promise<void> | undefined

  /**
   * Saves what this node needs, beside its prepared work, to take part in the decision. A node that
   * enrols cannot leave early, and so votes Yes even if it has only read.
   */
  enrol?(tx: InDoubtView, sessionId: string): Promise<void>

  /** True if other nodes may need this node's answers in order to decide. */
  needsThisNode?(entry: ParticipantEntry): boolean

  /**
   * True if a voter should obey a `doAbort` for this transaction, whoever sent it. If the decider
   * lacks this method, the voter obeys only the coordinator's.
   */
  heedsAbort?(tx: InDoubtView): boolean

  /**
   * Makes one attempt to learn the outcome, and never rejects. An arbiter that has no decision yet
   * is asked to make one: to commit at the nodes in `proposal`, or without that to abort.
   */
  ask(tx: InDoubtView, proposal?: readonly Voter[]): Promise<Answer>

  /** Called once, when this node learns the outcome, before it applies it. */
  noteOutcome?(tx: InDoubtView, outcome: Outcome): void
}

/** A decider other than the coordinator, with what a coordinator needs in order to use it. */
export interface Arbiter extends Decider {
  /** Returns what the coordinator must await before `newBallot`. */
  getReady?(): Promise<void> | undefined

  /** Returns the ballot for one round of voting. */
  newBallot(): string

  /** Called when the ballot's transaction has ended without a commit through this arbiter. */
  dropBallot?(ballot: string): void

  /**
   * Sends the commit to the voters. Resolves once each has committed, or has been tried in vain.
   */
  deliver(tx: InDoubtView, voters: readonly Voter[]): Promise<void>
}
