import type { Cancel } from '../base/clock.js'
import { ignore } from '../base/promises.js'
import {
  Pacer,
  type Commit,
  type Engine,
  type Position,
  type TimedPosition,
} from '../engine/index.js'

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

  /** Returns `position` if it is synced, or else the last position that is. */
  syncedUpTo(position: Position): Position {
    return position.number <= this.#synced.number ? position : this.#synced
  }

  noteSynced(position: Position): void {
    if (position.number > this.#synced.number) this.#synced = position
  }

  /**
   * Resolves once a commit is synced. Under `'relaxed'` a commit is visible before that, but a
   * watcher must wait, because a power loss cannot undo what its consumer has done.
   */
  async sync({ number }: Position): Promise<void> {
    if (number <= this.#synced.number) return
    const published = this.#published
    await this.engine.sync()
    this.noteSynced(published)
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
      this.sync(this.#published).catch((error: unknown) => {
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
}
