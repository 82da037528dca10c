import type { HistoryStats } from '../api/stats.js'
import { GiB } from '../base/limits.js'
import { allEnded, ignore } from '../base/promises.js'
import { whileLocked } from '../disk/locked-disk.js'
import { ioError, messageOf, PactError, quote } from '../errors.js'
import type { HistorySettings } from '../recovery/entry.js'
import { removeHistoryFiles, removeOwnHistory } from '../recovery/history-files.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import { hasStore } from '../recovery/open-directory.js'
import type { Position, TimedPosition } from '../recovery/position.js'
import type {
  DurableState,
  RecoveryContext,
  RecoveryManager,
} from '../recovery/recovery-manager.js'
import { Archiver } from './archiver.js'
import { readCatalog, showPosition, sizesIn, spansOf, type Stretch } from './catalog.js'
import { checkUnclaimed, claim } from './claim.js'
import { besideRetention, listHistory } from './directory.js'
import { eachCommit, storedCommitsAfter, type Commit, type KeptCommits } from './kept-commits.js'
import { realPathUnlessStalled, StallWatch } from './stall-watch.js'
import { historyContexts, readerView, writerView, type StoreView } from './store-view.js'

// The history of an open store: its setting, an archiver for each of its directories, and its reader.
//
// A change of the setting is saved last, when the new place has a base copy or the old one is empty.
// So an `open` that fails or is killed leaves the old setting, and a later one can finish the change.

const DEFAULTS: HistorySettings = { maxAge: 86_400_000, maxBytes: GiB, directory: undefined }

/** What `open` was given: the fields to set, `false` to turn history off, or `undefined`. */
export type HistoryRequest =
  | {
      readonly [Field in Exclude<keyof HistorySettings, 'namedBy'>]?:
        HistorySettings[Field] | undefined
    }
  | false
  | undefined

/** Where a store lies. */
export interface StoreLocation {
  /** Its `directory` is the store's. */
  readonly context: RecoveryContext
  readonly mirror: string | undefined
}

/** What is known of one history directory. */
export type Sighting = Pick<Archiver, 'directory' | 'stretches' | 'behindSince'>

/** The history of a store that has it on. That of a read-only store has no archivers. */
export class History implements KeptCommits {
  readonly #view: StoreView
  readonly #contexts: readonly RecoveryContext[]
  readonly #sightings: readonly Sighting[]
  readonly #archivers: readonly Archiver[]

  constructor(
    view: StoreView,
    contexts: readonly RecoveryContext[],
    sightings: readonly Sighting[],
    archivers: readonly Archiver[],
  ) {
    this.#view = view
    this.#contexts = contexts
    this.#sightings = sightings
    this.#archivers = archivers
  }

  commitsAfter(position: Position): AsyncGenerator<Commit> {
    return eachCommit(storedCommitsAfter(this.#view, this.#contexts, position))
  }

  /** Call this when commits have become visible. */
  noteCommit(): void {
    for (const archiver of this.#archivers) archiver.noteCommit()
  }

  /** See `RecoveryManager.startMaintenance`. */
  keepCommits(): Promise<void> {
    return this.#onEach((archiver) => archiver.keepCommits())
  }

  /** Brings history up to date and syncs it, or warns. Never rejects. */
  flush(): Promise<void> {
    return this.#onEach((archiver) => archiver.flush())
  }

  /** If the store was given previous keys, leaves no file under any of them, or rejects. */
  async endRotation(): Promise<void> {
    if (!isRotating(this.#contexts[0])) return
    await this.#onEach((archiver) =>
      archiver.reencrypt().catch((cause: unknown) => {
        throw notRotated(archiver.directory, cause)
      }),
    )
  }

  stats(): HistoryStats {
    const { position } = this.#view.state.timeline
    return describeHistory(this.#sightings, position, this.#contexts[0].clock.date())
  }

  /** Brings history up to date, and releases it. Call it after the last commit. Never rejects. */
  close(): Promise<void> {
    return this.#onEach((archiver) => archiver.close())
  }

  async #onEach(task: (archiver: Archiver) => Promise<void>): Promise<void> {
    await allEnded(this.#archivers.map(task))
  }
}

/**
 * Rejects if there is no store yet, and a new one would be refused the history directory. An empty
 * store that was left behind would stand in the way of restoring the one that was lost.
 */
export async function checkBeforeCreating(
  { context, mirror }: StoreLocation,
  request: HistoryRequest,
): Promise<void> {
  const directory = request === false ? undefined : request?.directory
  if (directory === undefined || (await hasStore(context, mirror))) return
  const history = { ...context, directory }
  try {
    await new StallWatch(history).wait(checkUnclaimed(history))
  } catch (error) {
    // Another writer may have created the store and its history meanwhile.
    if (!(await hasStore(context, mirror))) throw notKept(directory, error)
  }
}

/**
 * Applies the request to the store's setting, and catches history up. A field that is left out keeps
 * its remembered value. `owners` resolves with the real paths of the store and its mirror.
 */
export async function openHistory(
  { context, mirror }: StoreLocation,
  store: RecoveryManager,
  request: HistoryRequest,
  owners: () => Promise<string[]>,
): Promise<History | undefined> {
  const remembered = store.settings.history
  if (remembered === undefined && request === undefined) return undefined
  const view = writerView(context, mirror, store)
  if (request === false) {
    await turnOff(view, store, await owners())
    return undefined
  }

  const old = remembered ?? DEFAULTS
  const { maxAge = old.maxAge, maxBytes = old.maxBytes, directory = old.directory } = request ?? {}
  const isNew = remembered === undefined || !(await isSamePlace(context, directory, old.directory))
  const namedBy = isNew && directory !== undefined ? await directoryIdOf(context) : old.namedBy
  const settings = { maxAge, maxBytes, directory, ...(namedBy !== undefined && { namedBy }) }
  const place = { isNew, isOutside: directory !== undefined, owners: await owners() }
  const contexts = historyContexts(view, settings)
  const archivers = contexts.map(
    (context) => new Archiver({ ...place, context }, view, store, settings),
  )
  try {
    await allEnded(archivers.map((archiver) => archiver.start()))
    const hasChanged =
      directory !== old.directory || maxAge !== old.maxAge || maxBytes !== old.maxBytes
    if (isNew || hasChanged) await save(store, settings)
  } catch (error) {
    await Promise.all(archivers.map((archiver) => archiver.abandon()))
    throw notKept(contexts[0].directory, error)
  }
  if (isNew && remembered !== undefined) warnOfMove(contexts[0], remembered)
  if (place.isOutside) await removeOwn(view)
  return new History(view, contexts, archivers, archivers)
}

/** Gives a read-only store its history, and changes nothing. */
export async function readHistory(
  { context, mirror }: StoreLocation,
  state: DurableState,
): Promise<History | undefined> {
  const settings = state.settings.history
  if (settings === undefined) return undefined
  const view = readerView(context, mirror, state)
  const contexts = historyContexts(view, settings)
  const sightings: Sighting[] = []
  for (const history of contexts) {
    const stretches = (await lookInto(history, state.storeId)) ?? []
    sightings.push({ directory: history.directory, stretches, behindSince: undefined })
  }
  return new History(view, contexts, sightings, [])
}

/**
 * Reads the catalog of a history that another process may be writing. It serves only the statistics,
 * so a failure gives `undefined` here, and is reported when commits are read.
 */
export function lookInto(
  history: RecoveryContext,
  storeId: Buffer,
): Promise<Stretch[] | undefined> {
  const stallWatch = new StallWatch(history)
  const watched = { ...history, disk: stallWatch.disk }
  const read = async () => readCatalog(watched, await listHistory(watched, storeId))
  return stallWatch.wait(besideRetention(history, read)).catch(() => undefined)
}

/** Describes the directory that lags most behind a store at `position`. `now` is the date. */
export function describeHistory(
  sightings: readonly Sighting[],
  position: TimedPosition,
  now: number,
): HistoryStats {
  const all = sightings.map(({ directory, stretches, behindSince = position.time }) => {
    const spans = spansOf(stretches)
    const [oldest, newest] = [spans.at(0)?.oldest, spans.at(-1)?.newest]
    const lagCommits = Math.max(position.number - (newest?.number ?? 0), 0)
    return {
      directory,
      oldest: oldest && showPosition(oldest),
      newest: newest && showPosition(newest),
      ...sizesIn(stretches),
      lagCommits,
      lagMs: lagCommits === 0 ? 0 : Math.max(now - behindSince, 0),
    }
  })
  return all.reduce((worst, stats) => (stats.lagCommits > worst.lagCommits ? stats : worst))
}

/**
 * If the store was given previous keys, removes any history in its own directories that is not in
 * use, or rejects. An `open` that failed or was killed can leave one, which no archiver would rotate.
 */
export async function removeUnusedHistory(
  { context, mirror }: StoreLocation,
  store: RecoveryManager,
): Promise<void> {
  const settings = store.settings.history
  if (!isRotating(context) || (settings !== undefined && settings.directory === undefined)) return
  for (const { disk, directory } of writerView(context, mirror, store).copies) {
    await removeOwnHistory(whileLocked(disk, store.lock), directory).catch((cause: unknown) => {
      throw notRotated(directory, cause)
    })
  }
}

/** Two paths may lead to one directory through links. `undefined` stands for the store's own. */
async function isSamePlace(context: RecoveryContext, a?: string, b?: string): Promise<boolean> {
  if (a === b || a === undefined || b === undefined) return a === b
  const [one, other] = await Promise.all(
    [a, b].map((directory) => realPathUnlessStalled({ ...context, directory })),
  )
  return one === other
}

function notKept(directory: string, cause: unknown): PactError {
  return ioError(`History could not be kept in ${quote(directory)}`, cause)
}

function warnOfMove({ directory, warn }: RecoveryContext, old: HistorySettings): void {
  const before =
    old.directory === undefined
      ? "The history in the store's own directory is removed."
      : `${quote(old.directory)} gets no more commits. If you did not mean that, give an absolute path.`
  warn('PACT_HISTORY_MOVED', `The store's history has moved to ${quote(directory)}. ${before}`)
}

function isRotating({ keyring }: RecoveryContext): boolean {
  return keyring?.hasPreviousKeys === true
}

function notRotated(directory: string, cause: unknown): PactError {
  const message =
    `The history in ${quote(directory)} may still need a previous key. Keep that key until a ` +
    `checkpoint() succeeds. ${messageOf(cause)}`
  return new PactError(cause instanceof PactError ? cause.code : 'PACT_IO', message, { cause })
}

async function turnOff(view: StoreView, store: RecoveryManager, owners: string[]): Promise<void> {
  const remembered = store.settings.history
  if (remembered?.directory !== undefined) {
    const [context] = historyContexts(view, remembered)
    // Nothing can be undone here, so it is not enough that the original is nowhere to be seen.
    if (remembered.namedBy === (await directoryIdOf(view.copies[0]))) {
      await removeOutside(context, store, owners).catch((error: unknown) =>
        warnNotRemoved(context, error),
      )
    } else {
      const message =
        `The history in ${quote(context.directory)} was left as it is, because this store may be a ` +
        'copy of the one that began it. If no other store uses it, remove it yourself.'
      context.warn('PACT_HISTORY_FAILED', message)
    }
  }
  await removeOwn(view)
  if (remembered !== undefined) await save(store, undefined)
}

/** Empties an outside directory, and rejects if an archiver of this store would be refused it. */
function removeOutside(
  context: RecoveryContext,
  store: RecoveryManager,
  owners: string[],
): Promise<void> {
  const stallWatch = new StallWatch(context)
  const work = async (): Promise<void> => {
    const watched = { ...context, disk: stallWatch.disk }
    const claimed = await claim({ context: watched, isOutside: true, isNew: false, owners }, store)
    await removeHistoryFiles(claimed.context.disk, context.directory).finally(() =>
      claimed.lock.release().catch(ignore),
    )
  }
  return stallWatch.wait(work())
}

/** On a disk whose directories have no ids, the path stands in. */
async function directoryIdOf({ disk, directory }: RecoveryContext): Promise<string> {
  try {
    return (await disk.directoryId?.(directory)) ?? directory
  } catch (error) {
    throw ioError(`${quote(directory)} could not be read`, error)
  }
}

async function removeOwn({ copies }: StoreView): Promise<void> {
  for (const copy of copies) {
    await removeOwnHistory(copy.disk, copy.directory).catch((error: unknown) =>
      warnNotRemoved(copy, error),
    )
  }
}

function warnNotRemoved({ directory, warn }: RecoveryContext, error: unknown): void {
  const message = `The history in ${quote(directory)} is no longer used, and could not be removed: ${messageOf(error)}`
  warn('PACT_HISTORY_FAILED', message, error)
}

async function save(store: RecoveryManager, history: HistorySettings | undefined): Promise<void> {
  const entry = { kind: 'settings', settings: { history } } as const
  await store
    .save({ entries: [entry], versions: new IntentionsList(), mustSync: true })
    .catch((error: unknown) => {
      // The caller has made no commit, so an unknown outcome is reported as the disk's failure.
      const isUnknown = error instanceof PactError && error.code === 'PACT_OUTCOME_UNKNOWN'
      throw ioError('The history setting could not be saved', isUnknown ? error.cause : error)
    })
}
