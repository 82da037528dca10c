import type { Clock } from '../../base/clock.js'
import type { Outcome } from '../../engine/index.js'
import type { Decisions } from '../api.js'

/** One round of voting. An incarnation, `store-life-tag`, numbers its own from 1 as they begin. */
export interface Ballot {
  readonly incarnation: string
  readonly serial: number
}

/** A decision to commit, with what its coordinator needs in order to deliver it. */
export interface Recorded {
  readonly ballot: Ballot
  readonly text: string
}

/**
 * Write-once decisions, kept where they outlive their coordinator. A ballot is open from its
 * incarnation's `open` until a `sweep` or the store's next `open` closes it, and only an open one
 * can get a decision. A closed one that has none has aborted, so aborts can be removed.
 *
 * A call rejects with a `PactError` if it has no answer within about one timeout. It may then still
 * take effect, at any later time. Each can be repeated.
 */
export interface Registry {
  /** Closes the ballots of the store's other incarnations, and gives the commits that they left. */
  open(): Promise<Recorded[]>
  /** Whether it is the incarnation of its store that opened this registry last. */
  isCurrent(incarnation: string): Promise<boolean>
  /**
   * Proposes to commit with `text`, or without to abort, and gives the outcome that stands.
   * `'unknown'` means that this registry cannot be the one that the coordinator used.
   */
  propose(ballot: Ballot, text?: string): Promise<Outcome | 'unknown'>
  /**
   * After `open`: closes this incarnation's ballots below `floor`, and then removes the decisions
   * of the store's closed ballots, but for those in `kept`.
   */
  sweep(floor: number, kept: readonly Ballot[]): Promise<void>
  /** Calls that are under way reject. */
  close(): void
}

export interface RegistryUser {
  readonly incarnation: string
  readonly clock: Clock
  /** The node's, in milliseconds. */
  readonly timeout: number
}

/** What stands behind the `decisions` option. Several nodes may share one. */
export interface RegistrySource extends Decisions {
  connect(user: RegistryUser): Registry
}
