import { forEachVersion, type Version } from '../codec/version.js'
import { codeOf, PactError } from '../errors.js'
import { CommitReader, type StoredCommit } from '../recovery/commit-reader.js'
import type { Position, TimedPosition } from '../recovery/position.js'
import type { FilePosition, RecoveryContext } from '../recovery/recovery-manager.js'
import { describePosition, describeSpans, readCatalog, spansOf } from './catalog.js'
import { historyError } from './damage.js'
import { besideRetention, listHistory } from './directory.js'
import { readStretch } from './files.js'
import type { StoreView } from './store-view.js'

// Reads a store's past commits. Each is in the newest data file, or in history, or in both, and a
// mirrored store has two of each. The reader takes whichever has the next commit, and looks again
// when that ends. It holds nothing back, so a file may go while it is paused.
//
// Invariant: it gives only commits of the store's own branch, each directly after the one before.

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

/** Does the work of `KeptCommits.commitsAfter` in groups, for the history in `histories`. */
export async function* storedCommitsAfter(
  store: StoreView,
  histories: readonly RecoveryContext[],
  after: Position,
): AsyncGenerator<StoredCommit[]> {
  const { timeline } = store.state
  const isOwn = ({ position }: StoredCommit): boolean => timeline.includes(position) !== false
  const isIncluded = timeline.includes(after)
  if (isIncluded === false) {
    const problem = `The position ${describePosition(after)} belongs to another store, or to another branch of this one.`
    throw await gone(histories, store.state.storeId, problem)
  }
  const last = timeline.position.number
  let reached = after
  let end = await store.syncedEnd()
  while (reached.number < last) {
    const from = reached
    // Only history can vouch for a position that is older than the timeline.
    const copies = isIncluded === true || from !== after ? store.copies : []
    const failures: unknown[] = []
    for (const source of sourcesOf(store, copies, end, histories, from)) {
      try {
        for await (const commits of source) {
          // If the last commit is of this branch, so are those before it.
          const own = isOwn(commits[commits.length - 1]) ? commits : commits.filter(isOwn)
          if (own.length > 0) {
            reached = own[own.length - 1].position
            yield own
          }
          if (own !== commits || reached.number >= last) break
        }
      } catch (error) {
        // A file that has gone was replaced, or has expired.
        if (codeOf(error) !== 'ENOENT') failures.push(error)
      }
      if (reached !== from) break
    }
    if (reached.number >= last) return

    const { generation } = end
    end = await store.syncedEnd()
    if (reached !== from || end.generation !== generation) continue
    if (failures.length > 0) throw failures[0]
    const problem = `The commit after ${describePosition(reached)} is not kept.`
    throw await gone(histories, store.state.storeId, problem)
  }
}

/** Gives a reader for each place that may have the commit after a position, the cheapest first. */
function* sourcesOf(
  { state }: StoreView,
  copies: readonly RecoveryContext[],
  end: FilePosition,
  histories: readonly RecoveryContext[],
  after: Position,
): Generator<AsyncGenerator<StoredCommit[]>> {
  for (const copy of copies) yield new CommitReader(after.number).read(copy, state, end)
  for (const history of histories) yield readHistory(history, state.storeId, after)
}

/** Reads on in the newest stretch that begins at or before a position. */
async function* readHistory(
  context: RecoveryContext,
  storeId: Buffer,
  after: Position,
): AsyncGenerator<StoredCommit[]> {
  const { stretches } = await listHistory(context, storeId)
  const stretch = stretches.findLast(
    ({ base = Infinity, segments }) => Math.min(base, segments.at(0) ?? Infinity) <= after.number,
  )
  if (stretch !== undefined) yield* readStretch(context, stretch, after)
}

/** Hands out groups of commits one by one, and words a failure of the disk for the user. */
export async function* eachCommit(groups: AsyncIterable<StoredCommit[]>): AsyncGenerator<Commit> {
  try {
    for await (const commits of groups) {
      for (const { position, bytes, start, end } of commits) {
        const versions: Version[] = []
        forEachVersion(bytes, start, end, (_, at) => versions.push({ bytes, at }))
        yield { position, versions }
      }
    }
  } catch (error) {
    throw historyError('The history could not be read', error)
  }
}

/** Makes a `PACT_HISTORY_GONE`, which adds to `problem` what is kept, if that can be read. */
export async function gone(
  histories: readonly RecoveryContext[],
  storeId: Buffer | undefined,
  problem: string,
): Promise<PactError> {
  const sentences = [problem]
  for (const context of histories.slice(0, 1)) {
    const read = async () => readCatalog(context, await listHistory(context, storeId))
    const stretches = await besideRetention(context, read).catch(() => undefined)
    if (stretches !== undefined) sentences.push(describeSpans(spansOf(stretches)))
  }
  sentences.push('Choose a point that is kept, or start from the current state.')
  return new PactError('PACT_HISTORY_GONE', sentences.join(' '))
}
