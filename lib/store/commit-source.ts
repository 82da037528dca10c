import type { Cancel } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import {
  formatPosition,
  Pacer,
  type Commit,
  type Engine,
  type Position,
  type TimedPosition,
} from '../engine/index.js'
import { PactError } from '../errors.js'

/** Under `'relaxed'` an engine syncs about this often by itself. */
const SYNC_DELAY_MS = 1000

/**
 * An engine as its watchers see it: how far its commits have been published, how far they are
 * synced, and who is reading its history. All of a store's watchers share one sync.
 */
export class CommitSource {
  readonly engine: Engine
  /** Keeps those who read history from starving the event loop. */
  readonly pacer: Pacer
  readonly #readers = new Set<AsyncGenerator<Commit>>()
  #published: TimedPosition
  #synced: Position
  /** Once this is true, a number no longer names one commit. */
  #hasLostCommits = false
  #isClosing = false
  #cancelLateSync: Cancel | undefined

  constructor(engine: Engine) {
    this.engine = engine
    this.pacer = new Pacer(engine.clock)
    this.#published = this.#synced = engine.position
  }

  /** The last commit that every live watcher has been told of. */
  get position(): TimedPosition {
    return this.#published
  }

  /** True once the engine's history may no longer be read. */
  get isClosing(): boolean {
    return this.#isClosing
  }

  /** True if the engine shows one moment, so that no commit will ever be published. */
  get isFrozen(): boolean {
    return this.engine.isReadOnly && this.engine.sharing === undefined
  }

  /** Moves on to the engine's position, once its newest batch has been published. */
  advance(isSynced: boolean): void {
    this.#published = this.engine.position
    if (isSynced) this.#synced = this.#published
  }

  /** Moves on to the engine's position after a gap, which may have taken commits back. */
  skip(): void {
    this.#hasLostCommits ||= this.engine.sharing?.hasLost(this.#published) === true
    this.advance(false)
    this.syncLater()
  }

  /** Returns `position` if it is synced, or else the last position that is. */
  syncedUpTo(position: Position): Position {
    return position.number <= this.#synced.number ? position : this.#synced
  }

  noteSynced(position: Position): void {
    if (position.number > this.#synced.number) this.#synced = position
  }

  /**
   * Resolves once a commit is synced. Under `'relaxed'` a commit is visible before that, but a
   * watcher must wait, because a power loss cannot undo what its consumer has done. It rejects if
   * a takeover has lost the commit, since a sync then succeeds without it.
   */
  async sync(position: Position): Promise<void> {
    if (position.number > this.#synced.number) await this.#syncPublished()
    if (this.#isLost(position)) throw lostCommit(position)
  }

  /**
   * Syncs in a while, unless a watcher has by then. The engine does not report the syncs that it
   * makes by itself, and an idle watcher's position can pass only commits that are known to last.
   */
  syncLater(): void {
    if (this.#isClosing) return
    this.#cancelLateSync ??= this.engine.clock.every(SYNC_DELAY_MS, () => {
      this.#cancelLateSync?.()
      this.#cancelLateSync = undefined
      if (this.#published.number <= this.#synced.number) return
      this.#syncPublished().catch((error: unknown) => {
        this.engine.warn('PACT_SYNC_FAILED', 'Recent commits could not be synced.', error)
      })
    })
  }

  /** Starts to read history, if the engine has any. Pass the result to `release` afterwards. */
  commitsAfter(position: Position): AsyncGenerator<Commit> | undefined {
    const commits = this.engine.history?.commitsAfter(position)
    if (commits !== undefined) this.#readers.add(commits)
    return commits
  }

  /** Closes the files of a reader, after any read that is under way. Never rejects. */
  async release(commits: AsyncGenerator<Commit>): Promise<void> {
    await commits.return(undefined).catch(ignore)
    this.#readers.delete(commits)
  }

  /** Closes the engine, which syncs it, and releases all who are reading its history. */
  async closeEngine(): Promise<void> {
    this.#isClosing = true
    this.#cancelLateSync?.()
    const released = [...this.#readers].map((commits) => this.release(commits))
    try {
      await this.engine.close()
      this.#synced = this.#published
    } finally {
      await Promise.all(released)
    }
  }

  async #syncPublished(): Promise<void> {
    const published = this.#published
    await this.engine.sync()
    if (!this.#isLost(published)) this.noteSynced(published)
  }

  #isLost(position: Position): boolean {
    return this.#hasLostCommits && this.engine.sharing?.hasLost(position) === true
  }
}

function lostCommit(position: Position): PactError {
  const message =
    `The commit at the position ${formatPosition(position)} was lost, because the disk failed ` +
    'before it was synced. Load the current state from a snapshot, and follow on from its position.'
  return new PactError('PACT_HISTORY_GONE', message)
}
