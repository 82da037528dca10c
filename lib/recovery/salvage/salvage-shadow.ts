import { yieldTurn } from '../../base/clock.js'
import { ignore } from '../../base/promises.js'
import { ALL_KEYS, contains, type KeyRange } from '../../codec/key-range.js'
import { describeKey } from '../../codec/keys.js'
import { keyOf, type Version } from '../../codec/version.js'
import { quote } from '../../errors.js'
import type { Cursor } from '../../objects/objects.js'
import { Bookkeeping, type ShapesEntry } from '../entry.js'
import { readDataFileHeader } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { FrameReader } from '../files/frame-reader.js'
import { surveyFrames } from '../files/frame-scanner.js'
import { tipAfter } from '../files/frame.js'
import { framedFileDespiteDamage } from '../files/framed-file.js'
import { hasEndMoved } from '../files/preallocation.js'
import { unlessMalformed } from '../inspect/findings.js'
import { versionOf } from '../shadow/map-reader.js'
import { entriesOf, LEAF_LEVEL, levelOf, MapId, type Page, type PageEntry } from '../shadow/page.js'
import { endOfFrames, findOlderCiphers } from '../shadow/recover-shadow.js'
import {
  FRAMES_START,
  oldestNeeded,
  rootOf,
  RootSlots,
  type CommitPoint,
  type Root,
} from '../shadow/root.js'
import { parseStatus } from '../shadow/status-map.js'
import type { VersionFile, VersionFiles } from '../shadow/version-files.js'
import { VersionStore } from '../shadow/version-store.js'
import { findOlderLeaves, surveyMap, type MapSurvey, type Subtree } from './damaged-map.js'
import type { SalvageContext, SalvagedContents } from './salvage-context.js'

// Salvages a version store. It takes the last root that can be found, and keeps every subtree of
// its maps that can be read. If pages are damaged, it either goes back one commit to a root that is
// whole, or fills the holes from older leaves that are still in the files, which may be out of
// date.

const VALUES_PER_TURN = 1024

/** A root, with what can be read of its two maps. */
interface SurveyedRoot {
  readonly root: Root
  readonly objects: MapSurvey
  readonly statuses: MapSurvey
}

/** Finds what the files still hold. They must stay open while the objects are read. */
export async function salvageShadow(
  salvage: SalvageContext,
  files: VersionFiles,
): Promise<SalvagedContents> {
  for (const file of files.current.toReversed()) {
    const commitPoints = await lastCommitPoints(salvage, file)
    // Nothing beyond the last root was committed, or can be vouched for.
    file.size = Math.min(file.size, commitPoints.at(0)?.tip.end ?? 0)
    if (commitPoints.length === 0) continue
    const needed = oldestNeeded(commitPoints[0].root, file.generation)
    await findOlderCiphers(salvage.context, files, file.generation, needed)
    const store = new VersionStore(salvage.context, files, commitPoints[0].root.salt)
    return salvageRoot(salvage, store, await chooseRoot(salvage, store, commitPoints, file.path))
  }
  salvage.reportInconsistency('No root is left, so nothing can be read.')
  return {
    objects: { next: () => undefined },
    read: () => ({ next: () => undefined }),
    bytes: 0,
    inDoubt: [],
    metadata: new Map(),
    epochEnds: [],
  }
}

/**
 * Chooses the last root or the one before. Losing the last commit is better than having holes,
 * unless that commit added half of the objects or more.
 */
async function chooseRoot(
  salvage: SalvageContext,
  store: VersionStore,
  commitPoints: CommitPoint[],
  file: string,
) {
  const surveyRoot = async ({ root }: CommitPoint): Promise<SurveyedRoot> => ({
    root,
    objects: await surveyMap(salvage.context, store, root.objects),
    statuses: await surveyMap(salvage.context, store, root.statuses),
  })
  const isWhole = ({ objects, statuses }: SurveyedRoot): boolean =>
    [objects, statuses].every((map) => map.damaged.length + map.damagedVersions === 0)

  const [last, previous] = [await surveyRoot(commitPoints[0]), commitPoints.at(1)]
  if (isWhole(last) || previous === undefined || 2 * previous.root.count <= last.root.count)
    return last
  const before = await surveyRoot(previous)
  if (!isWhole(before)) return last
  salvage.reportLoss('the last commits are damaged, and are left out.', {
    file,
    offset: previous.tip.end,
  })
  return before
}

async function salvageRoot(
  salvage: SalvageContext,
  store: VersionStore,
  chosen: SurveyedRoot,
): Promise<SalvagedContents> {
  const placeOf = ({ pointer }: Subtree) => ({
    file: dataPath(salvage.context.directory, 'shadow', pointer.generation),
    offset: pointer.position,
  })
  for (const subtree of chosen.statuses.damaged) {
    salvage.reportInconsistency(
      'a page is damaged, and any prepared transactions or decisions below it are lost.',
      placeOf(subtree),
    )
  }
  for (const subtree of chosen.objects.damaged) {
    const keys = describeRange(subtree.range)
    salvage.reportInconsistency(
      `a page is damaged. Objects ${keys} may be missing, out of date, or once deleted.`,
      placeOf(subtree),
    )
  }
  const { inDoubt, metadata, timeline } = await salvageStatuses(salvage, store, chosen.statuses)
  if (chosen.root.position !== undefined) timeline.add(chosen.root.position)

  const older = await findOlderLeaves(
    store,
    MapId.objects,
    chosen.objects.damaged.map(({ range }) => range),
  )
  const subtrees = [...chosen.objects.intact, ...older].sort((a, b) =>
    a.range.from < b.range.from ? -1 : 1,
  )
  // The new store's position depends on whether anything is lost, so a lost value must be known of
  // before the copy begins.
  const isWhole = salvage.lost.length === 0 && (await areAllReadable(salvage, store, subtrees))
  const objects = isWhole
    ? allVersions(store, subtrees)
    : readableVersions(salvage, store, subtrees, ({ bytes, at }) =>
        salvage.reportInconsistency(
          `The value of ${describeKey(keyOf(bytes, at))} cannot be read.`,
        ),
      )
  return {
    objects: cursorOver(objects),
    read: (range) => cursorOver(readableVersions(salvage, store, within(subtrees, range), ignore)),
    bytes: chosen.root.liveBytes,
    inDoubt: [...inDoubt.values()],
    metadata,
    epochEnds: isWhole ? timeline.epochEnds : [],
  }
}

/**
 * Salvages the status map. Only shapes are taken from older leaves, since a transaction that they
 * show as prepared may have been decided since.
 */
async function salvageStatuses(
  salvage: SalvageContext,
  store: VersionStore,
  { intact, damaged }: MapSurvey,
) {
  const statusesIn = (subtrees: Subtree[]) =>
    [...leafEntriesIn(store, subtrees)].map((entry) =>
      unlessMalformed(() => parseStatus(versionOf(store, entry))),
    )
  const current = statusesIn(intact)
  const older = statusesIn(
    await findOlderLeaves(
      store,
      MapId.statuses,
      damaged.map(({ range }) => range),
    ),
  )
  salvage.restoreShapes(
    [...older, ...current].filter((status): status is ShapesEntry => status?.kind === 'shapes'),
    (generation) => store.files.get(generation)?.cipher,
  )

  const bookkeeping = new Bookkeeping()
  for (const status of current) {
    if (status?.kind === 'metadata' || status?.kind === 'timeline') bookkeeping.apply(status)
    if (status === undefined)
      salvage.reportInconsistency(
        'A prepared transaction, a decision or some shapes cannot be read.',
      )
    if (status?.kind !== 'prepare') continue
    const { prepared } = status
    const isReadable = [...prepared.intentions.values()].every((version) =>
      salvage.isReadable(version),
    )
    if (isReadable) bookkeeping.apply(status)
    else
      salvage.reportInconsistency(
        `The prepared transaction ${quote(prepared.id)} cannot be decoded.`,
      )
  }
  return bookkeeping
}

async function areAllReadable(salvage: SalvageContext, store: VersionStore, subtrees: Subtree[]) {
  let count = 0
  for (const entry of leafEntriesIn(store, subtrees)) {
    if (readableVersionOf(salvage, store, entry) === undefined) return false
    if (++count % VALUES_PER_TURN === 0) await yieldTurn(salvage.context.clock)
  }
  return true
}

/** Throws at a value that cannot be read, since the copy would then not be the state that it names. */
function* allVersions(store: VersionStore, subtrees: Subtree[]): Generator<Version, void> {
  for (const entry of leafEntriesIn(store, subtrees)) yield versionOf(store, entry)
}

/** Passes each value that cannot be read to `onLoss`, and goes on. */
function* readableVersions(
  salvage: SalvageContext,
  store: VersionStore,
  subtrees: Subtree[],
  onLoss: (entry: PageEntry) => void,
): Generator<Version, void> {
  for (const entry of leafEntriesIn(store, subtrees)) {
    const version = readableVersionOf(salvage, store, entry)
    if (version !== undefined) yield version
    else onLoss(entry)
  }
}

function cursorOver(versions: Generator<Version, void>): Cursor {
  return { next: () => versions.next().value ?? undefined }
}

/** Cuts subtrees down to the keys that lie in a range. */
function within(subtrees: Subtree[], { from, to }: KeyRange): Subtree[] {
  return subtrees.flatMap(({ pointer, range }) => {
    const shared = {
      from: range.from > from ? range.from : from,
      to: range.to < to ? range.to : to,
    }
    return shared.from < shared.to ? [{ pointer, range: shared }] : []
  })
}

function readableVersionOf(salvage: SalvageContext, store: VersionStore, entry: PageEntry) {
  const version = unlessMalformed(() => versionOf(store, entry))
  return version !== undefined && salvage.isReadable(version) ? version : undefined
}

function* leafEntriesIn(store: VersionStore, subtrees: Subtree[]): Generator<PageEntry> {
  function* below(page: Page, range: KeyRange): Generator<PageEntry> {
    const [entries, level] = [entriesOf(page), levelOf(page)]
    const keys = entries.map(({ bytes, at }) => keyOf(bytes, at))
    for (const [i, entry] of entries.entries()) {
      if (level === LEAF_LEVEL) {
        if (contains(range, keys[i])) yield entry
      } else if (keys[i] < range.to && (keys.at(i + 1) ?? range.to) > range.from) {
        yield* below(store.readChild(entry, level), range)
      }
    }
  }
  for (const { pointer, range } of subtrees) yield* below(store.read(pointer), range)
}

function describeRange({ from, to }: KeyRange): string {
  const start = from === '' ? 'from the first' : `from ${describeKey(from)}`
  return `${start} ${to === ALL_KEYS.to ? 'to the last' : `to before ${describeKey(to)}`}`
}

/**
 * Finds the last commit point of a file and the one before it, newest first, from the root slots
 * and the frames. It reports what is lost after them, takes the filler off `versionFile.size`, and
 * gives the file its cipher.
 */
async function lastCommitPoints(salvage: SalvageContext, versionFile: VersionFile) {
  const { file, path, generation } = versionFile
  const { context } = salvage
  const header = await readDataFileHeader(file, path, 'shadow')
  const name = { method: 'shadow', generation } as const
  const source = await framedFileDespiteDamage(context, file, path, header, name)
  versionFile.cipher = source.cipher
  const slots = await RootSlots.read(source)
  const sealed = salvage.sealedLength(generation)
  const size = (versionFile.size = await endOfFrames(file, slots, sealed))
  const knownSynced = Math.max(slots.newest?.tip.end ?? size, sealed)

  const commitPoints: CommitPoint[] = slots.commitPoints.filter((point) => point !== undefined)
  const reader = new FrameReader(source, size)
  const { attested, tornAt } = await surveyFrames(
    context,
    reader,
    FRAMES_START,
    knownSynced,
    (frame) => {
      const root = rootOf(frame)
      if (root !== undefined)
        commitPoints.push({ root, tip: tipAfter(frame.position, frame.header) })
    },
  )
  const usable = commitPoints.filter(({ tip }) => tip.end <= Math.max(tornAt, attested))
  const [last, ...earlier] = usable.sort((a, b) => b.tip.end - a.tip.end)
  const end = usable.length === 0 ? 0 : last.tip.end
  if (end < attested || (end < size && !(await hasEndMoved(file, size)))) {
    const cause = end < attested ? 'damaged or missing' : 'unfinished, or damaged'
    salvage.reportLoss(`the last commits are ${cause}.`, { file: path, offset: end })
  }
  return usable.length === 0
    ? []
    : [last, ...earlier.filter(({ tip }) => tip.end < end).slice(0, 1)]
}
