import { contains, END_OF_KEYS, type KeyRange } from '../../codec/key-range.js'
import { describeKey } from '../../codec/keys.js'
import { keyOf, type Version } from '../../codec/version.js'
import { quote } from '../../errors.js'
import { Bookkeeping, type ShapesEntry } from '../entry.js'
import { dataPath } from '../files/file-names.js'
import { unlessMalformed } from '../inspect/malformed.js'
import { versionOf } from '../shadow/map-reader.js'
import { entriesOf, LEAF_LEVEL, levelOf, MapId, type Page, type PageEntry } from '../shadow/page.js'
import type { CommitPoint, Root } from '../shadow/root.js'
import { parseStatus } from '../shadow/statuses.js'
import type { VersionFiles } from '../shadow/version-files.js'
import { VersionStore } from '../shadow/version-store.js'
import { lastHeads } from './last-heads.js'
import { cutIntoPieces, type Piece, type Pieces } from './pieces.js'
import { scavenge } from './scavenge.js'
import type { Remains, Wreck } from './wreck.js'

interface State {
  readonly root: Root
  readonly objects: Pieces
  readonly statuses: Pieces
}

/** Takes the last root that can be found, and fills the holes in its map from older leaves. */
export async function salvageShadow(wreck: Wreck, files: VersionFiles): Promise<Remains> {
  for (const file of files.current.toReversed()) {
    const heads = await lastHeads(wreck, file)
    // Nothing beyond the last root was committed, or can be vouched for.
    file.size = Math.min(file.size, heads.at(0)?.tip.end ?? 0)
    if (heads.length === 0) continue
    const store = new VersionStore(wreck.context, files, heads[0].root.salt)
    return remainsOf(wreck, store, await chooseState(wreck, store, heads, file.path))
  }
  wreck.noteHole('No root is left, so nothing can be read.')
  return { objects: { next: () => undefined }, bytes: 0, inDoubt: [], metadata: new Map() }
}

/** Giving up the last commit is better than holes, unless that commit is much of the store. */
async function chooseState(wreck: Wreck, store: VersionStore, heads: CommitPoint[], file: string) {
  const stateOf = async ({ root }: CommitPoint): Promise<State> => ({
    root,
    objects: await cutIntoPieces(wreck.context, store, root.objects),
    statuses: await cutIntoPieces(wreck.context, store, root.statuses),
  })
  const isWhole = ({ objects, statuses }: State): boolean =>
    [objects, statuses].every((map) => map.damaged.length + map.damagedVersions === 0)

  const [last, previous] = [await stateOf(heads[0]), heads.at(1)]
  if (isWhole(last) || previous === undefined || 2 * previous.root.count <= last.root.count)
    return last
  const before = await stateOf(previous)
  if (!isWhole(before)) return last
  wreck.noteLoss('the last commits are damaged, and are left out.', {
    file,
    offset: previous.tip.end,
  })
  return before
}

async function remainsOf(wreck: Wreck, store: VersionStore, state: State): Promise<Remains> {
  const placeOf = ({ pointer }: Piece) => ({
    file: dataPath(wreck.context.directory, 'shadow', pointer.generation),
    offset: pointer.position,
  })
  for (const piece of state.statuses.damaged) {
    wreck.noteHole(
      'a page is damaged, and any prepared transactions or decisions below it are lost.',
      placeOf(piece),
    )
  }
  for (const piece of state.objects.damaged) {
    const keys = describeRange(piece.range)
    wreck.noteHole(
      `a page is damaged. Objects ${keys} may be missing, out of date, or once deleted.`,
      placeOf(piece),
    )
  }
  const unresolved = await salvageStatuses(wreck, store, state.statuses)

  const older = await scavenge(
    store,
    MapId.objects,
    state.objects.damaged.map(({ range }) => range),
  )
  const pieces = [...state.objects.intact, ...older].sort((a, b) =>
    a.range.from < b.range.from ? -1 : 1,
  )
  const objects = readableVersions(wreck, store, pieces)
  return {
    objects: { next: () => objects.next().value ?? undefined },
    bytes: state.root.liveBytes,
    ...unresolved,
  }
}

/** Older leaves give only shapes. A transaction in them may since have been decided. */
async function salvageStatuses(wreck: Wreck, store: VersionStore, { intact, damaged }: Pieces) {
  const statusesIn = (pieces: Piece[]) =>
    [...leafEntriesIn(store, pieces)].map((entry) =>
      unlessMalformed(() => parseStatus(versionOf(store, entry))),
    )
  const current = statusesIn(intact)
  const older = statusesIn(
    await scavenge(
      store,
      MapId.statuses,
      damaged.map(({ range }) => range),
    ),
  )
  wreck.restoreShapes(
    [...older, ...current].filter((status): status is ShapesEntry => status?.kind === 'shapes'),
  )

  const bookkeeping = new Bookkeeping()
  for (const status of current) {
    if (status?.kind === 'metadata') bookkeeping.apply(status)
    if (status === undefined)
      wreck.noteHole('A prepared transaction, a decision or some shapes cannot be read.')
    if (status?.kind !== 'prepare') continue
    const { prepared } = status
    const isReadable = [...prepared.intentions.values()].every((version) =>
      wreck.isReadable(version),
    )
    if (isReadable) bookkeeping.apply(status)
    else wreck.noteHole(`The prepared transaction ${quote(prepared.id)} cannot be decoded.`)
  }
  return { inDoubt: [...bookkeeping.inDoubt.values()], metadata: bookkeeping.metadata }
}

function* readableVersions(
  wreck: Wreck,
  store: VersionStore,
  pieces: Piece[],
): Generator<Version, void> {
  for (const entry of leafEntriesIn(store, pieces)) {
    const version = unlessMalformed(() => versionOf(store, entry))
    if (version !== undefined && wreck.isReadable(version)) yield version
    else wreck.noteHole(`The value of ${describeKey(keyOf(entry.bytes, entry.at))} cannot be read.`)
  }
}

function* leafEntriesIn(store: VersionStore, pieces: Piece[]): Generator<PageEntry> {
  function* below(page: Page, range: KeyRange): Generator<PageEntry> {
    for (const entry of entriesOf(page)) {
      if (levelOf(page) > LEAF_LEVEL) yield* below(store.readChild(entry, levelOf(page)), range)
      else if (contains(range, keyOf(entry.bytes, entry.at))) yield entry
    }
  }
  for (const { pointer, range } of pieces) yield* below(store.read(pointer), range)
}

function describeRange({ from, to }: KeyRange): string {
  const start = from === '' ? 'from the first' : `from ${describeKey(from)}`
  return `${start} ${to === END_OF_KEYS ? 'to the last' : `to before ${describeKey(to)}`}`
}
