import type { Clock } from '../../base/clock.js'
import type { Outcome } from '../../engine/index.js'
import type { Decisions } from '../api.js'

// What the federation needs of a service that holds decisions. adapters/etcd implements it, and
// registry-decider.ts uses it.

/**
 * Names one round of voting. Each incarnation of a coordinator numbers its ballots from 1, in the
 * order in which they begin.
 */
export interface Ballot {
  readonly incarnation: string
  readonly serial: number
}

/** A decision to commit. `text` has what the coordinator needs in order to deliver it. */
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
  /**
   * Registers this incarnation and closes the ballots of its store's other incarnations. Returns
   * the commits that those left.
   */
  open(): Promise<Recorded[]>
  /** True if, of its store's incarnations, this one was the last to open this registry. */
  isCurrent(incarnation: string): Promise<boolean>
  /**
   * Proposes to commit with `text`, or without to abort, and gives the outcome that stands.
   * `'unknown'` means that this registry cannot be the one that the coordinator used.
   */
  propose(ballot: Ballot, text?: string): Promise<Outcome | 'unknown'>
  /**
   * Closes this incarnation's ballots below `floor`, and then removes the decisions of the store's
   * closed ballots, except those in `kept`. `open` must have succeeded before.
   */
  sweep(floor: number, kept: readonly Ballot[]): Promise<void>
  /** Disconnects. Calls that are under way reject. */
  close(): void
}

/** The node that connects to a registry. */
export interface RegistryUser {
  readonly incarnation: string
  readonly clock: Clock
  /** The node's timeout, in milliseconds. */
  readonly timeout: number
}

/** The object behind the `decisions` option. Several nodes may share one. */
export interface RegistrySource extends Decisions {
  connect(user: RegistryUser): Registry
}
