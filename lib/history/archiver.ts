import { backoffDelay } from '../base/backoff.js'
import { yieldTurn, type Cancel } from '../base/clock.js'
import { handled, ignore, Mutex } from '../base/promises.js'
import type { Shape } from '../codec/shapes.js'
import { codeOf, PactError, quote } from '../errors.js'
import { CommitReader } from '../recovery/commit-reader.js'
import type { HistorySettings } from '../recovery/entry.js'
import type { TimedPosition } from '../recovery/position.js'
import {
  contentsOf,
  type Contents,
  type FilePosition,
  type RecoveryContext,
  type RecoveryManager,
} from '../recovery/recovery-manager.js'
import { Archive, type OnLoss } from './archive.js'
import { describePosition, type Stretch } from './catalog.js'
import type { Place } from './claim.js'
import { problemOf } from './damage.js'
import { historyContents } from './files.js'
import type { Plan } from './retention.js'
import { StallWatch } from './stall-watch.js'
import type { StoreView } from './store-view.js'

// Keeps one history directory up with the store, in the background.
//
// A *round* opens the archive or checks that its files are still there, copies the commits that it
// lacks from the store's newest data file, syncs, and starts any maintenance that is due. Catching up
// after a crash and retrying after a failure are just rounds. One timer starts the next: soon after a
// commit, after a pause if the last has failed, and otherwise when retention is due.
//
// Invariants:
//
// - Rounds run one at a time. At most one piece of maintenance runs beside them, and a round follows it.
// - A round reads only as far as the store has synced, so history is never ahead of the store.
// - Nothing waits for long on a disk that makes no progress.

/** Commits gather for this many milliseconds before a round, and so share its sync. */
const ROUND_DELAY = 250
const FIRST_RETRY = 500
const LONGEST_RETRY = 30_000
/** Retention goes by the wall clock, which may step, so no timer runs for longer than this. */
const LONGEST_SLEEP = 3_600_000

/**
 * - `'starting'`: `open` waits for the archiver. It hears of progress, and reports failures itself.
 * - `'running'`: a failure is a warning.
 * - `'closed'`: no round begins.
 */
type Phase = 'starting' | 'running' | 'closed'

/** The failures since all was last well, which share one warning. */
interface Outage {
  failedRounds: number
  lastError: unknown
  hasWarned: boolean
}

/** The store's objects as of a round's position, for a base copy. */
interface Snapshot {
  readonly contents: Contents
  readonly bytes: number
  release(): void
}

/** The archiver of one history directory. */
export class Archiver {
  readonly directory: string
  /** What the directory held when it was last seen. */
  stretches: readonly Stretch[] = []
  #place: Place
  readonly #context: RecoveryContext
  readonly #view: StoreView
  readonly #store: RecoveryManager
  readonly #settings: HistorySettings
  readonly #mutex = new Mutex()
  readonly #stallWatch: StallWatch
  #phase: Phase = 'starting'
  /** This is `undefined` before the first round, and after a failure. */
  #archive: Archive | undefined
  /** Has its place at the archive's end. */
  #reader: CommitReader | undefined
  /** The round that has not begun, which all callers can share. */
  #waiting: Promise<void> | undefined
  /** `work` never rejects, and `followed` settles as the round after it does. */
  #maintenance: { readonly work: Promise<void>; readonly followed: Promise<void> } | undefined
  /** A failure of maintenance, which the next round reports. */
  #maintenanceFailure: { readonly error: unknown } | undefined
  #outage: Outage | undefined
  /** True from when a file is found missing until a new stretch has its base copy. */
  #hasLostFile = false
  /** How many calls wait for every file to be under the current key. */
  #keyWaiters = 0
  /** True once this archive's files have all been brought under the current key. */
  #hasCurrentKey = false
  #cancelTimer: Cancel | undefined
  /** The time of the first commit that no round has seen. */
  #unseenSince: number | undefined
  /** The time of the first commit that a round has seen, and not made safe. */
  #behindSince: number | undefined

  constructor(place: Place, view: StoreView, store: RecoveryManager, settings: HistorySettings) {
    const progress: RecoveryContext['progress'] = (...report) => {
      this.#stallWatch.step()
      if (this.#phase === 'starting' && report[0] === 'history') place.context.progress(...report)
    }
    this.#stallWatch = new StallWatch(place.context)
    this.#context = { ...place.context, disk: this.#stallWatch.disk, progress }
    this.#place = { ...place, context: this.#context }
    this.directory = place.context.directory
    this.#view = view
    this.#store = store
    this.#settings = settings
    this.#behindSince = store.timeline.position.time
  }

  /** The time of the oldest commit that history may lack, if there is one. */
  get behindSince(): number | undefined {
    return this.#behindSince ?? this.#unseenSince
  }

  /**
   * Catches up, and waits for a base copy if one is needed. It rejects if a new place cannot be
   * used, or if an outside directory is not this store's to use. Any other failure is a warning.
   */
  async start(): Promise<void> {
    const { isNew, isOutside } = this.#place
    try {
      await this.#stallWatch.wait(this.#makeRestorable())
    } catch (error) {
      const isRefused = isOutside && ['PACT_FORMAT', 'PACT_WRONG_KEY'].includes(codeOf(error))
      if (isNew || isRefused) throw error
      this.#warnOfFailure(error)
    }
    this.#place = { ...this.#place, isNew: false }
    this.#phase = 'running'
  }

  /** Call this when commits have become visible. */
  noteCommit(): void {
    if (this.#unseenSince !== undefined) return
    // The last position may be much older, since a prepare record is shown without a new one.
    this.#unseenSince = this.#context.clock.date()
    if (this.#archive !== undefined) this.#schedule(ROUND_DELAY)
  }

  /** Makes the commits so far durable in history, or warns. Never rejects. */
  keepCommits(): Promise<void> {
    return this.#attempt(this.#runRound())
  }

  /** Like `keepCommits`, and also waits until they can be restored. */
  flush(): Promise<void> {
    return this.#attempt(this.#makeRestorable())
  }

  /** Leaves every file under the current key, or rejects. */
  async reencrypt(): Promise<void> {
    this.#keyWaiters++
    try {
      await this.#stallWatch.wait(this.#catchUp(() => !this.#hasCurrentKey))
      if (!this.#hasCurrentKey) throw new PactError('PACT_IO', 'Its files were closed meanwhile.')
    } finally {
      this.#keyWaiters--
    }
  }

  /** Finishes all that is due, and releases the directory. Never rejects. */
  async close(): Promise<void> {
    const finish = async (): Promise<void> => {
      await this.#catchUp(() => true)
      await this.#mutex.runExclusive(() => this.#archive?.seal(true))
    }
    await this.#attempt(finish())
    await this.abandon()
  }

  /** Releases the directory with no further round. Never rejects. */
  async abandon(): Promise<void> {
    this.#phase = 'closed'
    this.#cancelTimer?.()
    await this.#stallWatch.wait(this.#mutex.runExclusive(() => this.#closeArchive())).catch(ignore)
  }

  /** Runs a round, and then waits for maintenance for as long as `mustWait` holds. */
  async #catchUp(mustWait: () => boolean): Promise<void> {
    let next: Promise<void> | undefined = this.#runRound()
    while (next !== undefined) {
      await next
      next = mustWait() ? (this.#maintenance?.followed ?? this.#waiting) : undefined
    }
  }

  #makeRestorable(): Promise<void> {
    return this.#catchUp(() => this.#archive?.needsBase === true)
  }

  async #attempt(work: Promise<void>): Promise<void> {
    await this.#stallWatch.wait(work).catch((error: unknown) => this.#warnOfFailure(error))
  }

  #runRound(): Promise<void> {
    return (this.#waiting ??= this.#mutex.runExclusive(async () => {
      this.#waiting = undefined
      if (this.#phase === 'closed') return
      try {
        await this.#round()
      } catch (error) {
        const outage = this.#noteOutage()
        outage.lastError = error
        if (codeOf(error) === 'ENOENT') this.stretches = []
        await this.#closeArchive()
        if (this.#phase === 'running') this.#warnOfFailure(error)
        this.#schedule(backoffDelay(outage.failedRounds++, FIRST_RETRY, LONGEST_RETRY))
        throw error
      } finally {
        this.#stallWatch.step()
      }
    }))
  }

  async #round(): Promise<void> {
    // Maintenance adds and removes files, so the check is left to the round that follows it.
    if (this.#maintenance === undefined) await this.#checkFiles()
    const archive = this.#archive ?? (await this.#openArchive())
    this.stretches = archive.stretches
    this.#stallWatch.step()
    const snapshot = await this.#copyCommits(archive)
    try {
      await archive.sync()
      if (!archive.needsBase) {
        this.#behindSince = undefined
        this.#hasLostFile = false
      }
      await archive.seal(false)
      if (this.#maintenanceFailure !== undefined) throw this.#maintenanceFailure.error
      if (this.#maintenance === undefined) this.#maintain(archive, snapshot, await archive.plan())
    } catch (error) {
      snapshot?.release()
      throw error
    }

    if (this.#maintenance === undefined) this.#outage = undefined
    const untilDue = this.#maintenance ? Infinity : archive.nextDueTime - this.#context.clock.date()
    this.#schedule(this.#unseenSince === undefined ? Math.max(untilDue, ROUND_DELAY) : ROUND_DELAY)
  }

  /** Closes the archive if it has lost a file, so that the directory is read again. */
  async #checkFiles(): Promise<void> {
    const missing = await this.#archive?.findMissing()
    if (missing === undefined) return
    this.#warnOfLoss(`Its file ${quote(missing)} is missing.`)
    this.#hasLostFile = true
    this.stretches = []
    await this.#closeArchive()
  }

  async #openArchive(): Promise<Archive> {
    const onLoss = this.#hasLostFile ? ignore : this.#warnOfLoss
    const archive = await Archive.open(this.#place, this.#store, this.#settings, onLoss)
    this.#archive = archive
    // The catalog does not show a segment that is missing between two others.
    if (this.#hasLostFile) archive.endStretch()
    // On a full disk, a round would fail before it came to retention.
    if (this.#outage !== undefined) await archive.dropExpired()
    return archive
  }

  /**
   * Brings the archive's end to the store's position, in a new stretch if need be. If a base copy is
   * to be written, it resolves with a snapshot of that same position.
   */
  async #copyCommits(archive: Archive): Promise<Snapshot | undefined> {
    for (let canGoOn = archive.end !== undefined; ;) {
      const { timeline, savedShapes } = this.#store
      const { position } = timeline
      const wantsBase = (!canGoOn || archive.needsBase) && this.#maintenance === undefined
      const snapshot = wantsBase ? takeSnapshot(this.#store) : undefined
      this.#behindSince ??= this.#unseenSince
      this.#unseenSince = undefined
      try {
        const end = await this.#view.syncedEnd()
        if (!canGoOn) {
          this.#reader = undefined
          await archive.beginStretch(position)
        }
        if (await this.#appendUpTo(archive, position, end, savedShapes)) return snapshot
        // If a newer data file has taken over meanwhile, that may have the commits.
        canGoOn = end.generation !== this.#store.filePosition.generation
      } catch (error) {
        snapshot?.release()
        throw error
      }
      snapshot?.release()
      if (canGoOn || archive.end === undefined) continue
      this.#warnOfLoss(
        `The store's files no longer have the commits after ${describePosition(archive.end)}.`,
      )
    }
  }

  /** Resolves with false if the data file does not have every commit that the archive lacks. */
  async #appendUpTo(
    archive: Archive,
    { number }: TimedPosition,
    end: FilePosition,
    shapes: readonly Shape[],
  ): Promise<boolean> {
    const reader = (this.#reader ??= new CommitReader(archive.end?.number ?? number))
    let failure: { error: unknown } | undefined
    for (const copy of this.#view.copies) {
      if (reader.number === number) break
      const groups = reader.read(copy, this.#store, end)
      try {
        for (;;) {
          // If one copy of a mirror cannot be read, the reader goes on in the other.
          const next = await groups.next().catch((error: unknown) => void (failure ??= { error }))
          if (next === undefined) break
          if (next.done === true) return reader.number === number
          await archive.append(next.value, shapes)
          this.#stallWatch.step()
          await yieldTurn(this.#context.clock)
        }
      } finally {
        await groups.return(undefined)
      }
    }
    if (reader.number === number) return true
    const isReplaced = end.generation !== this.#store.filePosition.generation
    if (failure === undefined || isReplaced) return false
    throw failure.error
  }

  /** Starts whatever maintenance is due, beside the rounds. */
  #maintain(archive: Archive, snapshot: Snapshot | undefined, plan: Plan | undefined): void {
    const mustReencrypt = this.#keyWaiters > 0 && !this.#hasCurrentKey
    if (snapshot === undefined && plan === undefined && !mustReencrypt && !archive.needsBase) return
    const run = async (): Promise<void> => {
      try {
        if (snapshot !== undefined) await archive.writeBaseOf(snapshot.contents, snapshot.bytes)
      } finally {
        snapshot?.release()
        // History must stay within its limits even if no base copy can be taken.
        if (plan !== undefined) await archive.trim(plan)
      }
      if (!mustReencrypt) return
      await archive.reencrypt()
      this.#hasCurrentKey = true
    }
    const work = run().catch((error: unknown) => {
      this.#maintenanceFailure = { error }
    })
    const followed = work.then(() => {
      this.#maintenance = undefined
      if (archive !== this.#archive) throw this.#outage?.lastError
      return this.#runRound()
    })
    this.#maintenance = { work, followed: handled(followed) }
  }

  async #closeArchive(): Promise<void> {
    const archive = this.#archive
    this.#archive = this.#reader = undefined
    await this.#maintenance?.work
    this.#maintenanceFailure = undefined
    this.#hasCurrentKey = false
    await archive?.close()
  }

  /** Replaces the timer. It does not keep the process alive, since the next `open` catches up. */
  #schedule(delay: number): void {
    this.#cancelTimer?.()
    if (this.#phase === 'closed' || delay === Infinity) return
    this.#cancelTimer = this.#context.clock.every(Math.min(delay, LONGEST_SLEEP), () => {
      this.#cancelTimer?.()
      this.#runRound().catch(ignore)
    })
  }

  #noteOutage(): Outage {
    return (this.#outage ??= { failedRounds: 0, lastError: undefined, hasWarned: false })
  }

  #warnOfFailure(error: unknown): void {
    const outage = this.#noteOutage()
    if (outage.hasWarned) return
    outage.hasWarned = true
    const isMissing = this.#place.isOutside && codeOf(error) === 'ENOENT'
    const advice = isMissing
      ? ' Mount its disk, or create the directory to begin a new history there.'
      : ''
    const message =
      `The history in ${quote(this.directory)} could not be written. Commits go on, and history ` +
      `catches up when it can.${advice} ${problemOf(error)}`
    this.#context.warn('PACT_HISTORY_FAILED', message, error)
  }

  readonly #warnOfLoss: OnLoss = (reason, cause) => {
    const message =
      `The history in ${quote(this.directory)} cannot go on from where it was. ${reason} It begins ` +
      'again with a new base copy, and the states in between cannot be restored.'
    this.#context.warn('PACT_HISTORY_LOST', message, cause)
  }
}

function takeSnapshot(store: RecoveryManager): Snapshot {
  const snapshot = store.objects.snapshot()
  const { objects, epochEnds } = contentsOf(snapshot, store)
  const contents = historyContents(objects, store.savedShapes, epochEnds)
  return { contents, bytes: store.objects.bytes, release: () => snapshot.release?.() }
}
