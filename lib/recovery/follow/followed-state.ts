import type { RecoveryStats } from '../../api/stats.js'
import type { CurrentObjects } from '../../objects/objects.js'
import type { Bookkeeping, PositionEntry } from '../entry.js'
import type { Writes } from '../files/entry-codec.js'
import type { Tip } from '../files/frame.js'
import type { FollowedFile } from '../files/frames-now.js'
import type { FollowedCopy } from '../log/log-state.js'
import type { CloseOptions, Publication } from '../recovery-manager.js'

// What each recovery method gives the file follower: a store's state as of one publication, which
// can be moved on to a later one. Nothing here waits, writes, or reads beyond the publication.

/** Is given each saved batch that has a position, oldest first. Batches may be left out. */
export type OnBatch = (position: PositionEntry, commits: readonly Writes[]) => void

/** A store as of one publication. */
export interface FollowedState {
  readonly objects: CurrentObjects
  readonly bookkeeping: Bookkeeping
  /** The newest data file. */
  readonly source: FollowedFile
  /** Where in that file the state ends. */
  readonly tip: Tip
  readonly diskBytes: number
  /** What loading the state has read, if it has read any objects. */
  readonly report?: Partial<RecoveryStats>
  /**
   * Moves on to a later publication. It throws if the files at hand do not lead there, and a state
   * must then be loaded anew.
   */
  advance(to: Publication, onBatch: OnBatch): void
  /** Only a state that has its objects in memory is worth copying. */
  copy?(): FollowedCopy
  close(options?: CloseOptions): Promise<void>
}

/**
 * Work in short synchronous steps. `open` lets the event loop turn between them, and a read that
 * cannot wait runs them all at once.
 */
export type Steps<Result> = Generator<void, Result>
