import { formatPosition, isSamePosition, type Commit, type Position } from '../engine/index.js'
import { PactError } from '../errors.js'
import type { CommitSource } from './commit-source.js'

/**
 * The commits between two positions that a watcher did not hear of, which it reads from history.
 * A gap holds no file until it is first read.
 */
export class Gap {
  readonly #source: CommitSource
  readonly #end: Position
  /** The last commit that has been read. */
  #reached: Position
  #commits: AsyncGenerator<Commit> | undefined

  /** The gap leaves out `after`, and takes in `end`. */
  constructor(source: CommitSource, after: Position, end: Position) {
    this.#source = source
    this.#reached = after
    this.#end = end
  }

  get isFilled(): boolean {
    return isSamePosition(this.#reached, this.#end)
  }

  /**
   * Reads the next commit, whole and synced, or throws `PACT_HISTORY_GONE`. It resolves with
   * `undefined` if the engine began to close meanwhile, which may have cut the read short.
   */
  async next(): Promise<Commit | undefined> {
    const source = this.#source
    this.#commits ??= source.commitsAfter(this.#reached)
    if (this.#commits === undefined) throw noHistory(this.#reached)
    try {
      const result = await this.#commits.next()
      await source.pacer.pause()
      if (source.isClosing) return undefined
      if (result.done === true || !this.#isNext(result.value.position)) {
        throw otherBranch(this.#reached)
      }
      this.#reached = result.value.position
      return result.value
    } catch (error) {
      if (source.isClosing) return undefined
      throw error
    }
  }

  /** Closes the files that the gap has open. Never rejects. */
  async release(): Promise<void> {
    if (this.#commits !== undefined) await this.#source.release(this.#commits)
  }

  #isNext(position: Position): boolean {
    if (position.number !== this.#reached.number + 1) return false
    return position.number < this.#end.number || isSamePosition(position, this.#end)
  }
}

/** Returns the reason, if any shows without reading, why a source lacks the commits after a position. */
export function refusalOf(after: Position, source: CommitSource): PactError | undefined {
  if (isSamePosition(after, source.position)) return undefined
  if (after.number >= source.position.number) return otherBranch(after)
  return source.engine.history === undefined ? noHistory(after) : undefined
}

const START_AGAIN = 'Load the current state from a snapshot, and follow on from its position.'

function noHistory(after: Position): PactError {
  const message =
    `The commits after the position ${formatPosition(after)} are not kept, because the store has ` +
    `no history. ${START_AGAIN} To resume in future, open the store with history.`
  return new PactError('PACT_HISTORY_GONE', message)
}

function otherBranch(after: Position): PactError {
  const message =
    `The position ${formatPosition(after)} does not lead to this store's state. It may belong to ` +
    `another store, to a copy, or to commits that were lost. ${START_AGAIN}`
  return new PactError('PACT_HISTORY_GONE', message)
}
