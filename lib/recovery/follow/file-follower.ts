import { basename } from 'node:path'
import type { RecoveryMethod } from '../../api/options.js'
import { yieldTurn, type Cancel } from '../../base/clock.js'
import { ignore, Mutex } from '../../base/promises.js'
import { ShapeTable } from '../../codec/shapes.js'
import { codeOf, ioError, messageOf, PactError, quote } from '../../errors.js'
import type { CurrentObjects } from '../../objects/objects.js'
import { holdsStore } from '../directory.js'
import type { Entry, Metadata, PreparedTransaction, Settings } from '../entry.js'
import { intentionsOf, type Writes } from '../files/entry-codec.js'
import { dataPath } from '../files/file-names.js'
import { hasTip } from '../files/frames-now.js'
import { readSeal } from '../files/seal.js'
import { syncIfAllowed } from '../files/tail.js'
import { IntentionsList } from '../intentions-list.js'
import { followLog } from '../log/follow-log.js'
import type { FollowedCopy } from '../log/log-state.js'
import { readerContext } from '../mirror/open-mirror.js'
import { readStore, type Wanted } from '../open-directory.js'
import { isSamePosition, type TimedPosition, type Timeline } from '../position.js'
import type {
  Batch,
  CloseOptions,
  DiskStats,
  DurableState,
  FilePosition,
  KeptFiles,
  Publication,
  RecoveryContext,
} from '../recovery-manager.js'
import { followShadow } from '../shadow/follow-shadow.js'
import type { FollowedState, OnBatch, Steps } from './followed-state.js'
import { bootOf, PublicationReader } from './publication.js'
import {
  findSealedEnd,
  hasChanged,
  isStoreGone,
  recoverAbandoned,
  recoverEnd,
  writerNotShared,
} from './unpublished.js'

// Follows a store through its files, beside whichever process owns it. It takes no lock, writes
// nothing, and is unknown to the owner.
//
// Each `catchUp` reads the publication. If that is new, the follower advances its state to it. If
// the files at hand do not lead there, because they are gone, or a recovery has trimmed what was
// shown, it loads a state anew. A store without a publication is checked as unpublished.ts says.
//
// Invariants:
//
// - After a `catchUp` that returns, the state has every commit that was acknowledged before the call.
// - The listener hears of each change of `position`: as a batch that directly follows, or as a gap.
// - A shape keeps its number for the follower's whole life, so one codec reads all of its states.

/** A follower that nobody reads catches up this often, in ms, and so lets go of removed files. */
const BACKGROUND_INTERVAL = 100
/** After a failure the timer skips this many of its turns, since each try may load the whole store. */
const TURNS_AFTER_FAILURE = 10
/** A busy owner must not keep a read trying for ever. */
const MAX_ATTEMPTS = 16

/** Hears of a follower's moves. Its methods must not throw. */
export interface FollowerListener {
  onVisible(batch: Pick<Batch, 'entries' | 'mustSync'>): void
  onGap(): void
  onLost(error: PactError): void
}

/** A state that has just been loaded. */
interface Loaded {
  /** The context that its files were opened with. */
  readonly context: RecoveryContext
  readonly state: FollowedState
  readonly target: Publication
  /** The publication that the state is as new as, if there was one. */
  readonly seen: Publication | undefined
}

/** Loads the store in a directory, as of its publication if that can be trusted, and follows it. */
export async function followFiles(context: RecoveryContext, wanted: Wanted): Promise<FileFollower> {
  const start = context.clock.now()
  const publications = new PublicationReader(context)
  let follower: FileFollower | undefined
  try {
    const loaded = await loadFirst(context, wanted, publications)
    const durationMs = context.clock.now() - start
    follower = new FileFollower(context, wanted.mirror, publications, loaded, durationMs)
    follower.catchUp()
    return follower
  } catch (error) {
    publications.close()
    await follower?.close().catch(ignore)
    throw ioError(`${quote(context.directory)} could not be read`, error)
  }
}

/**
 * A publication is never synced, so after a restart it may be behind the commits, or ahead of them.
 * One that is of another boot, or does not fit the files, is passed over for a reader's recovery.
 */
async function loadFirst(
  context: RecoveryContext,
  wanted: Wanted,
  publications: PublicationReader,
): Promise<Loaded> {
  const boot = await bootOf(context)
  const load = async (own: RecoveryContext, target: Publication, seen?: Publication) => {
    const steps = loadState(own, target)
    let step = steps.next()
    for (; step.done !== true; step = steps.next()) await yieldTurn(context.clock)
    return { context: own, state: step.value, target, seen }
  }
  const published = readerContext(context, wanted.mirror)
  const loadPublished = async (seen: Publication, attempt = 1): Promise<Loaded | undefined> => {
    try {
      return await load(published, seen, seen)
    } catch (error) {
      const newer = publications.read()
      if (newer !== undefined && newer !== seen && mayBeRace(error, attempt))
        return loadPublished(newer, attempt + 1)
      if (['ENOENT', 'PACT_CORRUPT'].includes(codeOf(error))) return undefined
      throw error
    }
  }
  // The seal is read first, so that a live owner's publication can only be ahead of it.
  const seal = await readSeal(context.disk, context.directory).catch(ignore)
  const first = publications.read()
  const isTrusted =
    first?.boot === boot &&
    first.method === (wanted.method ?? first.method) &&
    (typeof seal !== 'object' || compareEnds(first, { ...seal, end: seal.length }) >= 0)
  const loaded = isTrusted && (await holdsStore(context)) ? await loadPublished(first) : undefined
  if (loaded !== undefined) return loaded
  return readStore(context, wanted, async (own, located) => {
    const recovered = await recoverEnd(own, located)
    // An owner that has published meanwhile is alive, and recovery may have gone past it.
    const seen = publications.read()
    const live = seen !== undefined && seen !== first ? await loadPublished(seen) : undefined
    return live ?? load(own, recovered, first)
  })
}

/**
 * True if an owner that has published since may have caused a failure, by removing a file or by
 * taking over from a writer that did not share the store. Windows answers `EPERM` for a removed file.
 */
function mayBeRace(error: unknown, attempt: number): boolean {
  return attempt < MAX_ATTEMPTS && ['ENOENT', 'EPERM', 'PACT_LOCKED'].includes(codeOf(error))
}

function* loadState(context: RecoveryContext, target: Publication): Steps<FollowedState> {
  return target.method === 'log' ? yield* followLog(context, target) : followShadow(context, target)
}

/** The state of a store that another process writes. `Follower` in engine/ describes each method. */
export class FileFollower implements DurableState {
  readonly method: RecoveryMethod
  readonly storeId: Buffer
  /** With a capacity of 0, no codec adds to the table. */
  readonly shapes = new ShapeTable(0)
  position: TimedPosition
  /** The context for files that are opened by their names. It reports no progress. */
  readonly #context: RecoveryContext
  /** The context of `#state`, which may read a mirror first. */
  #stateContext: RecoveryContext
  #state: FollowedState
  /** The publication that `#state` is as new as. */
  #seen: Publication | undefined
  /** False from a failed advance until a state has been loaded anew. */
  #canAdvance = true
  readonly #publications: PublicationReader
  /** The files of earlier states that snapshots still read. */
  readonly #kept = new Set<KeptFiles>()
  readonly #recovery: DiskStats['recovery']
  #listener: FollowerListener | undefined
  #isCatchingUp = false
  /** True from a `refresh` until the end of its callback of the event loop. */
  #isFresh = false
  /** How many of the timer's turns have passed since it began to fail. */
  #failedTurns = 0
  /** The latest refusal of files that do not continue what has been shown. */
  #refusal: PactError | undefined
  /** True from telling the listener that the store is lost until it can be followed after all. */
  #isLost = false
  readonly #recoverAbandoned: () => Promise<Publication | undefined>
  /** The search for where a dead writer's commits end, while it runs. */
  #recovering: Promise<void> | undefined
  /** What that search has found, until the next catch-up. */
  #abandonedEnd: Publication | undefined
  readonly #stopTimer: Cancel
  /** The last position that is known to be synced. */
  #synced: TimedPosition | undefined
  /** Where the bytes end that are known to be synced. */
  #syncedEnd: FilePosition = { generation: 0, end: 0 }
  /** True while the follower moves towards a publication that is synced. */
  #isTargetSynced = false
  readonly #syncMutex = new Mutex()
  /** A failed sync is never retried, because the kernel would then report success. */
  #syncFailure: PactError | undefined
  /** Set by `distrustSyncs`, until the next publication. */
  #formerFailure: PactError | undefined
  #closing: Promise<void> | undefined

  constructor(
    context: RecoveryContext,
    mirror: string | undefined,
    publications: PublicationReader,
    { context: stateContext, state, target, seen }: Loaded,
    durationMs: number,
  ) {
    this.method = target.method
    this.storeId = target.storeId
    this.#context = readerContext({ ...context, progress: ignore }, mirror)
    this.#recoverAbandoned = () => recoverAbandoned(context, { mirror })
    this.#stateContext = stateContext
    this.#state = state
    this.#seen = seen
    this.#publications = publications
    this.#takeShapes(state, 0)
    this.position = this.timeline.position
    if (target.isSynced) [this.#synced, this.#syncedEnd] = [this.position, target]
    const nothing = { objectsFromLog: 0, objectsFromCheckpoint: 0, versionsSkipped: 0 }
    const inDoubt = this.inDoubt.size
    const report = { durationMs, clean: false, bytesTrimmed: 0, inDoubt }
    this.#recovery = { ...report, ...nothing, ...state.report }
    this.#stopTimer = context.clock.every(BACKGROUND_INTERVAL, this.#catchUpInBackground)
  }

  get objects(): CurrentObjects {
    return this.#state.objects
  }

  get inDoubt(): ReadonlyMap<string, PreparedTransaction> {
    return this.#state.bookkeeping.inDoubt
  }

  get metadata(): Metadata {
    return this.#state.bookkeeping.metadata
  }

  get timeline(): Timeline {
    return this.#state.bookkeeping.timeline
  }

  get settings(): Settings {
    return this.#state.bookkeeping.settings
  }

  get filePosition(): FilePosition {
    return { generation: this.#state.source.identity.generation, end: this.#state.tip.end }
  }

  stats(): DiskStats {
    return { diskBytes: this.#state.diskBytes, syncs: 0, checkpoints: 0, recovery: this.#recovery }
  }

  listen(listener: FollowerListener): void {
    this.#listener = listener
  }

  refresh(): void {
    if (this.#isFresh) return
    this.catchUp()
    this.#isFresh = true
    this.#context.clock.afterMicrotasks(this.#endCallback)
  }

  catchUp(): void {
    if (this.#isCatchingUp || this.#closing !== undefined) return
    this.#isCatchingUp = true
    try {
      for (let attempt = 1; !this.#tryToCatchUp(attempt);) attempt++
      this.#failedTurns = 0
      // A gap tells the listener that it hears of every commit again.
      if (this.#isLost) this.#reportGap(this.position)
      this.#isLost = false
    } catch (error) {
      this.#isFresh = false
      throw ioError(`${quote(this.#context.directory)} could not be read`, error)
    } finally {
      this.#abandonedEnd = undefined
      this.#isCatchingUp = false
    }
  }

  copyState(): FollowedCopy | undefined {
    try {
      this.catchUp()
      return this.#canAdvance ? this.#state.copy?.() : undefined
    } catch {
      // Recovery then loads the store, and reports whatever is wrong with it.
      return undefined
    }
  }

  sync(): Promise<void> {
    return this.#closing ?? this.#sync()
  }

  distrustSyncs(cause: PactError): void {
    if (this.#seen?.isSynced === false)
      this.#formerFailure = notSynced(this.#context.directory, cause)
  }

  close(options?: CloseOptions): Promise<void> {
    return (this.#closing ??= this.#close(options))
  }

  readonly #endCallback = (): void => {
    this.#isFresh = false
  }

  readonly #catchUpInBackground = (): void => {
    if (this.#failedTurns > 0 && this.#failedTurns++ % TURNS_AFTER_FAILURE !== 0) return
    // Another program may have removed the file, and the next owner have made a new one.
    this.#publications.reopen()
    try {
      this.catchUp()
    } catch (error) {
      this.#onFailedTurn(ioError(`${quote(this.#context.directory)} could not be read`, error))
    }
  }

  #onFailedTurn(error: PactError): void {
    if (error.code === 'PACT_LOCKED') this.#recovering ??= this.#lookForAbandonedEnd()
    const isLost =
      error === this.#refusal || error.code === 'PACT_WRONG_KEY' || isStoreGone(this.#context)
    if (isLost && !this.#isLost) {
      this.#isLost = true
      this.#listener?.onLost(error)
    }
    if (this.#failedTurns > 0) return
    this.#failedTurns = 1
    const effect = isLost
      ? 'Reads fail, and watchers have ended.'
      : 'Reads fail and watchers wait until the store can be followed again.'
    this.#context.warn('PACT_FOLLOW_FAILED', `${effect} ${messageOf(error)}`, error)
  }

  /** If this fails, a later turn of the timer tries again. */
  async #lookForAbandonedEnd(): Promise<void> {
    const { tip } = this.#state
    const end = await this.#recoverAbandoned().catch(ignore)
    this.#recovering = undefined
    // A state that has moved meanwhile may be past that end.
    if (end === undefined || tip !== this.#state.tip) return
    this.#abandonedEnd = end
    this.#failedTurns = TURNS_AFTER_FAILURE
  }

  /** Returns false if the store has moved on meanwhile, so that another try is due. */
  #tryToCatchUp(attempt: number): boolean {
    const published = this.#publications.read()
    if (published !== undefined && published === this.#seen) return true
    try {
      if (published === undefined) return this.#checkUnpublished()
      this.#moveTo(published)
      this.#seen = published
      return true
    } catch (error) {
      if (mayBeRace(error, attempt) && this.#publications.read() !== published) return false
      const isUnsynced = published !== undefined && this.#isOfUnsyncedBytes(error, published)
      throw isUnsynced ? lostBeforeSync(this.#context.directory, error) : error
    }
  }

  /** A failing disk can lose such bytes at any time. The next recovery trims them, so that is no damage. */
  #isOfUnsyncedBytes(error: unknown, { isSynced, generation }: Publication): boolean {
    if (isSynced || !(error instanceof PactError) || error.offset === undefined) return false
    const name = basename(dataPath(this.#context.directory, this.method, generation))
    const isInNewest = basename(error.file ?? '') === name
    return isInNewest && compareEnds({ generation, end: error.offset }, this.#syncedEnd) >= 0
  }

  #checkUnpublished(): boolean {
    if (this.#canAdvance && !hasChanged(this.#stateContext, this.method, this.#state)) return true
    const sealed = findSealedEnd(this.#context)
    if (sealed?.storeId.equals(this.storeId) === false) throw this.#refuse()
    const end = sealed?.isClosed === true && this.#isNews(sealed) ? sealed : this.#abandonedEnd
    this.#abandonedEnd = undefined
    if (end === undefined) throw writerNotShared(this.#context.directory)
    this.#moveTo(end)
    return false
  }

  /** A writer leaves the seal of the last close in place, so a seal may be older than the state. */
  #isNews(closed: Publication): boolean {
    const order = compareEnds(closed, this.filePosition)
    return order > 0 || (order === 0 && !this.#canAdvance)
  }

  #moveTo(target: Publication): void {
    if (!target.storeId.equals(this.storeId)) throw this.#refuse()
    this.#isTargetSynced = target.isSynced
    this.#seen = undefined
    if (!this.#tryToAdvance(target)) this.#loadAnew(target)
    this.#formerFailure = undefined
    const { position } = this.timeline
    if (target.isSynced) [this.#synced, this.#syncedEnd] = [position, target]
    if (!isSamePosition(position, this.position)) this.#reportGap(position)
  }

  /** Whatever goes wrong here, loading anew either gets round it or meets it too, and reports it. */
  #tryToAdvance(target: Publication): boolean {
    const state = this.#state
    try {
      if (this.#canAdvance && hasTip(state.source, state.tip)) {
        state.advance(target, this.#onBatch)
        this.#takeShapes(state, this.shapes.all.length)
        return true
      }
    } catch {
      // The state may be half moved, so it is given up.
    }
    return (this.#canAdvance = false)
  }

  #loadAnew(target: Publication): void {
    const steps = loadState(this.#context, target)
    let step = steps.next()
    while (step.done !== true) step = steps.next()
    const [old, oldContext, state] = [this.#state, this.#stateContext, step.value]
    const close = (unneeded: FollowedState) => unneeded.close({ keepForSnapshots: this.#kept })
    try {
      this.#takeShapes(state, 0)
    } catch (error) {
      void close(state)
      throw error
    }
    this.#state = state
    this.#stateContext = this.#context
    this.#canAdvance = true
    const isSameOwner = this.timeline.position.epoch.id === this.position.epoch.id
    if (target.isSynced || !isSameOwner) return void close(old)
    // Only a descriptor that was open when a sync failed hears of that, so the old one is asked.
    void this.#syncMutex.runExclusive(async () => {
      await syncIfAllowed(oldContext, old.source).catch((error: unknown) => {
        this.#syncFailure ??= notSynced(this.#context.directory, error)
      })
      await close(old)
    })
  }

  /** Adds a state's new shapes to the table, and checks that it agrees from the number `first` on. */
  #takeShapes({ bookkeeping }: FollowedState, first: number): void {
    const [saved, known] = [bookkeeping.shapes.all, this.shapes.all]
    const differs = (i: number): boolean => JSON.stringify(saved[i]) !== JSON.stringify(known[i])
    for (let i = first; i < known.length; i++) if (differs(i)) throw this.#refuse()
    for (let i = known.length; i < saved.length; i++) this.shapes.add(saved[i])
  }

  readonly #onBatch: OnBatch = ({ position, count }, commits) => {
    this.#takeShapes(this.#state, this.shapes.all.length)
    // A writer that does not share the store may have merged a batch, or written no journal.
    if (commits.length !== count || position.number - count !== this.position.number)
      return this.#reportGap(position)
    this.position = position
    this.#listener?.onVisible(new FollowedBatch(commits, this.#isTargetSynced))
  }

  #refuse(): PactError {
    return (this.#refusal = replaced(this.#context.directory))
  }

  #reportGap(position: TimedPosition): void {
    this.position = position
    this.#listener?.onGap()
  }

  /** The owner syncs a file before it starts the next, so only the newest can need a sync. */
  #sync(): Promise<void> {
    return this.#syncMutex.runExclusive(async () => {
      const { position, filePosition } = this
      if (this.#formerFailure !== undefined) throw this.#formerFailure
      if (this.#synced !== undefined && isSamePosition(this.#synced, position)) return
      if (this.#syncFailure !== undefined) throw this.#syncFailure
      try {
        await syncIfAllowed(this.#stateContext, this.#state.source)
      } catch (error) {
        throw (this.#syncFailure = notSynced(this.#context.directory, error))
      }
      if (position === this.position) [this.#synced, this.#syncedEnd] = [position, filePosition]
    })
  }

  async #close(options?: CloseOptions): Promise<void> {
    this.#stopTimer()
    this.#publications.close()
    try {
      await this.#recovering
      await this.#sync()
    } finally {
      await this.#state.close(options)
      for (const files of this.#kept) {
        if (options?.keepForSnapshots === undefined) await files.close()
        else options.keepForSnapshots.add(files)
      }
    }
  }
}

/** The commits of one batch. They are taken apart only if a watcher asks for them. */
class FollowedBatch implements Pick<Batch, 'entries' | 'mustSync'> {
  readonly mustSync: boolean
  readonly #commits: readonly Writes[]
  #entries: Entry[] | undefined

  constructor(commits: readonly Writes[], mustSync: boolean) {
    this.#commits = commits
    this.mustSync = mustSync
  }

  get entries(): readonly Entry[] {
    return (this.#entries ??= this.#commits.map((writes) => ({
      kind: 'commit',
      intentions: writes instanceof IntentionsList ? writes : intentionsOf(writes),
    })))
  }
}

function compareEnds(a: FilePosition, b: FilePosition): number {
  return a.generation - b.generation || a.end - b.end
}

function notSynced(directory: string, cause: unknown): PactError {
  const message =
    `The last commits to ${quote(directory)} could not be synced, and may or may not be on disk ` +
    `(${messageOf(cause)}). Close the store and open it again.`
  return new PactError('PACT_OUTCOME_UNKNOWN', message, { cause })
}

function lostBeforeSync(directory: string, cause: unknown): PactError {
  const message =
    `The last commits to ${quote(directory)} cannot be read. If they were not yet synced, the ` +
    'disk has failed. Close the store in every process, and open it again to recover it.'
  return new PactError('PACT_IO', message, { cause })
}

function replaced(directory: string): PactError {
  const message =
    `${quote(directory)} no longer holds the store that was opened, or has lost commits that ` +
    'were read from it. Close the store and open it again.'
  return new PactError('PACT_IO', message)
}
