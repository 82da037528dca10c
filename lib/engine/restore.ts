// Makes a new store of one past state, from a store that is not open in this process or from a
// history directory alone. It changes nothing that it reads, and works beside a live writer.
import { checkRestoreOptions } from '../api/check-options.js'
import type { RestoreOptions, RestoreResult } from '../api/history.js'
import type { RecoveryMethod } from '../api/options.js'
import { ALL_KEYS } from '../codec/key-range.js'
import type { Environment } from '../disk/disk.js'
import { codeOf, messageOf, PactError, quote } from '../errors.js'
import { describePosition, readCatalog, showPosition } from '../history/catalog.js'
import { historyError, noBaseCopy, rethrowWithHistory } from '../history/damage.js'
import {
  besideRetention,
  isHistoryDirectory,
  listHistory,
  sealPath,
  type Listing,
  type StretchFiles,
} from '../history/directory.js'
import {
  fileOf,
  historyContents,
  readHead,
  readStretch,
  withHistoryFile,
} from '../history/files.js'
import { gone, storedCommitsAfter } from '../history/kept-commits.js'
import { stateAt, type PastState } from '../history/state-at.js'
import { historyContexts, readerView, summarize, type StoreView } from '../history/store-view.js'
import type { SortSpace } from '../recovery/log/external-sort.js'
import {
  isSamePosition,
  parsePosition,
  type Position,
  type TimedPosition,
} from '../recovery/position.js'
import type { RecoveryContext } from '../recovery/recovery-manager.js'
import { checkVacant, notWritten, writeCopy } from '../recovery/write-copy.js'
import { CountingCursor, warnIfInside, withProgress } from './copy.js'
import { separateDirectory } from './locations.js'
import { contextFor } from './recovery-context.js'
import { hasHadMirror, openStream, sortSpaceFor } from './store-directory.js'

/** A position, the last commit at or before a time, or with neither the latest state. */
interface Target {
  readonly position: Position | undefined
  readonly time: number
}

/** A state that is ready to be written as a store. */
interface Restorable extends Omit<PastState, 'isAtLimit'> {
  readonly method: RecoveryMethod
}

/** The public `restore`, on a given disk and clock. */
export async function restoreStore(
  environment: Environment,
  from: string | URL,
  into: string | URL,
  given?: RestoreOptions,
): Promise<RestoreResult> {
  const options = checkRestoreOptions(given)
  const { to } = options
  const target =
    typeof to === 'string'
      ? { position: parsePosition(to), time: Infinity }
      : { position: undefined, time: to?.getTime() ?? Infinity }
  const context = contextFor(environment, from, options)
  const newStore = { ...context, directory: await separateDirectory(context, into, 'new store') }
  // The new directory is checked first, because reading the history may take long.
  await checkVacant(newStore).catch((error: unknown) => {
    throw notWritten(newStore.directory, error)
  })
  const space = sortSpaceFor(newStore, context.directory)
  const state = await readState(context, target, space).catch((error: unknown) =>
    rethrowWithHistory(
      context,
      historyError(`${quote(context.directory)} could not be read`, error),
    ),
  )
  const objects = new CountingCursor(state.contents.objects)
  try {
    await withProgress(context, 'restore', { ...state.contents, objects }, state.bytes, (copy) =>
      writeCopy(newStore, state.method, copy),
    )
  } finally {
    await state.close()
  }
  await warnIfInside(context, newStore.directory)
  const { collections } = objects
  return { ...showPosition(state.position), ...(collections > 0 && { collections }) }
}

async function readState(
  context: RecoveryContext,
  target: Target,
  space: SortSpace,
): Promise<Restorable> {
  if (await isHistoryDirectory(context))
    return besideRetention(context, () => fromHistory(context, undefined, target, space))

  const wantsLatest = target.position === undefined && target.time === Infinity
  let summary = wantsLatest ? undefined : await summarize(context)
  if (summary === undefined || isLastBefore(summary.timeline.position, target)) {
    const latest = await fromStore(context, space)
    if (isLastBefore(latest.position, target)) return latest
    // A live writer has gone on, so the target is in the past by now.
    await latest.close()
    summary = await summarize(context)
  }

  const { settings, timeline, storeId } = summary
  if (settings.history === undefined) {
    const problem = `${quote(context.directory)} keeps no history, so it has only its state at ${describePosition(timeline.position)}.`
    throw await gone([], storeId, problem)
  }
  const store = readerView(context, undefined, summary)
  const [history] = historyContexts(store, settings.history)
  if (target.position !== undefined && timeline.includes(target.position) === false)
    throw await notKept(history, storeId, target)
  try {
    return await besideRetention(history, () => fromHistory(history, store, target, space))
  } catch (error) {
    const isGone = codeOf(error) === 'PACT_HISTORY_GONE' && settings.history.directory === undefined
    if (!isGone || !(await hasHadMirror(context, context.directory))) throw error
    const advice =
      "Each copy of a mirror has its own history, so try the other copy's directory too."
    throw new PactError('PACT_HISTORY_GONE', `${messageOf(error)} ${advice}`)
  }
}

/** True if a position is the target, given that no commit follows it. */
function isLastBefore(last: TimedPosition, { position, time }: Target): boolean {
  return position === undefined ? last.time <= time : isSamePosition(last, position)
}

/** The latest state needs no history. */
async function fromStore(context: RecoveryContext, space: SortSpace): Promise<Restorable> {
  const stream = await openStream(context, space)
  const { method, timeline, shapes, mostBytes: bytes } = stream
  const contents = historyContents(stream.cursor(ALL_KEYS, false), shapes.all, timeline.epochEnds)
  return { method, contents, position: timeline.position, bytes, close: () => stream.close() }
}

/** Replays from the newest base copy before the target. A `store` adds the commits that history lacks. */
async function fromHistory(
  context: RecoveryContext,
  store: StoreView | undefined,
  target: Target,
  space: SortSpace,
): Promise<Restorable> {
  const storeId = store?.state.storeId
  const listing = await listHistory(context, storeId)
  const found = await findBase(context, listing, store, target)
  if (found === undefined) throw listing.damage ?? (await notKept(context, storeId, target))
  const { stretch, base } = found
  const state = await stateAt(context, {
    base,
    commitsAfter: (position, onShapes) =>
      store
        ? storedCommitsAfter(store, [context], position)
        : readStretch(context, stretch, position, onShapes),
    lastNumber: target.position?.number ?? Infinity,
    lastTime: target.time,
    expectedNumber:
      target.position?.number ?? store?.state.timeline.position.number ?? stretch.sealedNumber,
    space,
  })
  try {
    if (!state.isAtLimit && store === undefined && listing.damage !== undefined)
      throw listing.damage
    // The commits ran out, and the target may lie among the lost ones before the next stretch.
    const mayBeLost =
      !state.isAtLimit &&
      store === undefined &&
      target.time < Infinity &&
      stretch !== listing.stretches.at(-1)
    if (mayBeLost || !isLastBefore(state.position, target))
      throw await notKept(context, storeId, target)
  } catch (error) {
    await state.close()
    throw error
  }
  if (store === undefined) {
    if (!state.isAtLimit) warnIfEndsEarly(context, state.position, target)
    return { ...state, method: methodIn(context, listing) }
  }
  // The commits of the data file may use shapes that history has not seen.
  const { method, shapes } = store.state
  return { ...state, method, contents: { ...state.contents, shapes: shapes.all } }
}

/** Finds the newest base copy that the target may follow. */
async function findBase(
  context: RecoveryContext,
  { stretches }: Listing,
  store: StoreView | undefined,
  target: Target,
) {
  const { number = Infinity, epoch } = target.position ?? {}
  for (const stretch of stretches.toReversed()) {
    if (stretch.base === undefined || stretch.base > number) continue
    const base = fileOf(stretch, 'base', stretch.base)
    const { position } = await withHistoryFile(context, base, (opened) => readHead(opened, base))
    if (position.time > target.time || position.epoch.counter > (epoch?.counter ?? Infinity))
      continue
    if (store?.state.timeline.includes(position) === false) continue
    // Stretches overlap if the store was once put back, and only one of them has the position.
    if (
      store === undefined &&
      stretch !== stretches[0] &&
      !(await mayHold(context, stretch, position, target))
    )
      continue
    return { stretch, base }
  }
  return undefined
}

/** False if a stretch, whose base copy is at `start`, certainly lacks the target's position. */
async function mayHold(
  context: RecoveryContext,
  stretch: StretchFiles,
  start: Position,
  { position }: Target,
): Promise<boolean> {
  if (position === undefined) return true
  if (position.number === start.number) return isSamePosition(position, start)
  const groups = readStretch(context, stretch, position)
  try {
    const hasNext = (await groups.next()).done !== true
    if (hasNext) return true
    const [{ end }] = await readCatalog(context, { stretches: [stretch] })
    return end !== undefined && isSamePosition(end, position)
  } catch (error) {
    return codeOf(error) !== 'PACT_HISTORY_GONE'
  } finally {
    await groups.return(undefined)
  }
}

/** Without the store, nothing tells a store that was idle from a history that had fallen behind. */
function warnIfEndsEarly(context: RecoveryContext, end: TimedPosition, { time }: Target): void {
  if (time === Infinity || time <= end.time) return
  const message =
    `The history in ${quote(context.directory)} ends at ${describePosition(end)}, before ` +
    `${new Date(time).toISOString()}. If the store made commits in between, the new store lacks them.`
  context.warn('PACT_HISTORY_ENDS_EARLY', message)
}

function methodIn(context: RecoveryContext, { seal }: Listing): RecoveryMethod {
  if (seal !== undefined) return seal.method
  const message =
    `${quote(sealPath(context))} is missing or damaged. It holds no data, but it names the recovery ` +
    "method, so the new store is a 'log' store."
  context.warn('PACT_SEAL_DAMAGED', message)
  return 'log'
}

async function notKept(
  context: RecoveryContext,
  storeId: Buffer | undefined,
  { position, time }: Target,
) {
  if (position === undefined && time === Infinity) return noBaseCopy(context)
  const problem =
    position === undefined
      ? `The state at ${new Date(time).toISOString()} is not kept.`
      : `The position ${describePosition(position)} is not kept, or belongs to another store or branch.`
  return gone([context], storeId, problem)
}
