import type { HistoryStats } from '../api/stats.js'
import type { Cancel } from '../base/clock.js'
import type { Position, TimedPosition } from '../recovery/position.js'
import type { DurableState, RecoveryContext } from '../recovery/recovery-manager.js'
import { spansOf } from './catalog.js'
import { describeHistory, lookInto, type Sighting, type StoreLocation } from './history.js'
import { eachCommit, storedCommitsAfter, type Commit, type KeptCommits } from './kept-commits.js'
import { copiesOf, historyContexts, type StoreView } from './store-view.js'

// The history of a store that another process writes. It lies wherever the store's settings say at
// each call.
//
// `stats()` cannot wait for a disk, so a timer *looks* at the history's files, and the statistics are
// those of the last look. They are all of that one moment, so a commit since then is not taken for lag.

/** While commits come or history lags, a look follows the last after this many milliseconds. */
const BUSY_INTERVAL = 1000
/** Otherwise only retention changes the files. */
const IDLE_INTERVAL = 60_000
/** A look reads a whole segment, so the pause after it is at least this many times as long as it took. */
const PAUSE_PER_LOOK = 100

/** A follower's past commits, and the statistics of their files. */
export class FollowedHistory implements KeptCommits {
  readonly #context: RecoveryContext
  readonly #view: StoreView
  /** The last look, with the store's position as it began. */
  #last: { sightings: Sighting[]; position: TimedPosition; stats: HistoryStats } | undefined
  /** For each directory that lags, the oldest commit that a look has found it to lack. */
  readonly #firstLacking = new Map<string, TimedPosition>()
  #looking: Promise<void> | undefined
  #lookedAt = -Infinity
  #lookMs = 0
  readonly #stopTimer: Cancel

  private constructor(context: RecoveryContext, view: StoreView) {
    this.#context = context
    this.#view = view
    this.#stopTimer = context.clock.every(BUSY_INTERVAL, () => void this.#lookIfDue())
  }

  /** Resolves after the first look. Never rejects. */
  static async open(
    { context, mirror }: StoreLocation,
    state: DurableState,
    syncedEnd: StoreView['syncedEnd'],
  ): Promise<FollowedHistory> {
    const view = { state, copies: copiesOf(context, mirror), syncedEnd }
    const history = new FollowedHistory(context, view)
    await history.#lookIfDue()
    return history
  }

  commitsAfter(position: Position): AsyncGenerator<Commit> {
    return eachCommit(storedCommitsAfter(this.#view, this.#directories(), position))
  }

  /** The statistics are `undefined` from when an owner turns history on until the next look. */
  stats(): HistoryStats | undefined {
    return structuredClone(this.#last?.stats)
  }

  /** Stops looking, and waits for a look that is under way. Never rejects. */
  async close(): Promise<void> {
    this.#stopTimer()
    await this.#looking
  }

  #directories(): RecoveryContext[] {
    const { history } = this.#view.state.settings
    return history === undefined ? [] : historyContexts(this.#view, history)
  }

  #lookIfDue(): Promise<void> | undefined {
    const directories = this.#directories()
    if (directories.length === 0) return (this.#last = undefined)
    const last = this.#last
    const isIdle =
      last?.stats.lagCommits === 0 &&
      last.position.number === this.#view.state.timeline.position.number &&
      last.sightings[0].directory === directories[0].directory
    const pause = Math.max(isIdle ? IDLE_INTERVAL : 0, PAUSE_PER_LOOK * this.#lookMs)
    if (this.#context.clock.now() < this.#lookedAt + Math.min(pause, IDLE_INTERVAL))
      return undefined
    return (this.#looking ??= this.#look(directories).finally(() => (this.#looking = undefined)))
  }

  async #look(directories: RecoveryContext[]): Promise<void> {
    const { clock } = this.#context
    const { storeId, timeline } = this.#view.state
    const [start, date, { position }] = [clock.now(), clock.date(), timeline]
    const sightings: Sighting[] = []
    for (const context of directories) {
      const { directory } = context
      // A directory that cannot be read keeps what was last seen of it, so its lag grows.
      const earlier = this.#last?.sightings.find((seen) => seen.directory === directory)
      const stretches = (await lookInto(context, storeId)) ?? earlier?.stretches ?? []
      const kept = spansOf(stretches).at(-1)?.newest.number ?? 0
      const known = this.#firstLacking.get(directory)
      const lacking = known !== undefined && known.number > kept ? known : position
      this.#firstLacking.set(directory, lacking)
      sightings.push({ directory, stretches, behindSince: lacking.time })
    }
    this.#last = { sightings, position, stats: describeHistory(sightings, position, date) }
    this.#lookedAt = clock.now()
    this.#lookMs = this.#lookedAt - start
  }
}
