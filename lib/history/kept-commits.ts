import type { Version } from '../codec/version.js'
import type { Position, TimedPosition } from '../recovery/position.js'

/** One commit, with all that it wrote in both key spaces. Its versions' bytes never change. */
export interface Commit {
  readonly position: TimedPosition
  readonly versions: Version[]
}

/** The past commits of a store that has history. */
export interface KeptCommits {
  /**
   * Gives each commit after `position`, whole, in order and only once it is synced. It goes at least
   * up to the store's position as of the call, and then ends. It throws `PACT_HISTORY_GONE`, also
   * midway, if the next commit is not kept or the position is of another branch.
   */
  commitsAfter(position: Position): AsyncGenerator<Commit>
}
