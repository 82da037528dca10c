// The interface through which an engine reads a store that someone else writes. It knows nothing
// of files, so a follower may get its commits from a shared directory or from a network.
//
// A follower moves only within `catchUp` and `refresh`, and by a timer of its own. Its getters never
// move it, so all that is read of it between two such calls belongs to one state of the store.
import type { HistoryStats } from '../api/stats.js'
import type { Clock } from '../base/clock.js'
import type { Warn } from '../base/warnings.js'
import type { PactError } from '../errors.js'
import type { KeptCommits } from '../history/kept-commits.js'
import type { FollowedCopy } from '../recovery/log/log-state.js'
import type { TimedPosition } from '../recovery/position.js'
import type { DurableState } from '../recovery/recovery-manager.js'
import type { CommitListener } from './engine.js'

/** What a follower shows of its store. */
type FollowedState = Pick<
  DurableState,
  'method' | 'objects' | 'timeline' | 'shapes' | 'inDoubt' | 'settings' | 'stats' | 'close'
>

/**
 * A live, read-only state of a store. `shapes` is the same table for the follower's whole life, and
 * a codec adds nothing to it. Any other getter may return a new object after the follower has moved.
 */
export interface Follower extends FollowedState {
  readonly clock: Clock
  readonly warn: Warn
  /** The position of the last commit that `objects` shows. */
  readonly position: TimedPosition
  /** The past commits, if the store has history. Its statistics may be a few seconds old. */
  readonly history: (KeptCommits & { stats(): HistoryStats | undefined }) | undefined
  /**
   * Moves on to a state with every commit that has been acknowledged anywhere, and tells the
   * listener. If it throws, the state may be stale and must not be read. The next call tries again.
   */
  catchUp(): void
  /** Calls `catchUp`, unless that has succeeded in this callback of the event loop. Call it before each read. */
  refresh(): void
  /**
   * Sets the one listener. One `catchUp` may report many batches. During each report `position` is
   * that of the batch, but `objects` may already show the later ones.
   *
   * `onLost` says that waiting is in vain, because the store was removed or replaced, or has another
   * key. If it can be followed again after all, a gap says so.
   */
  listen(
    listener: Pick<CommitListener, 'onVisible' | 'onGap'> & { onLost(error: PactError): void },
  ): void
  /** Catches up, and copies its state for `openEngine` if that saves loading it. Never throws. */
  copyState?(): FollowedCopy | undefined
  /** Makes the commits that are visible durable. This may also be called after `close`. */
  sync(): Promise<void>
  /**
   * For an owner that has halted: makes `sync` fail until the next owner has recovered the store,
   * since a new descriptor does not hear of a sync that has already failed.
   */
  distrustSyncs(cause: PactError): void
  /** Writes a new store with what is visible. `directory` is an absolute path. */
  backup(directory: string): Promise<void>
}
