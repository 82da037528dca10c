import type { ReadOnlyFile } from '../../disk/disk.js'
import { closeQuietly, readFullyNow } from '../../disk/files.js'
import { codeOf, corrupt, parsing } from '../../errors.js'
import type { Bookkeeping, PositionEntry } from '../entry.js'
import { entriesIn, intentionsOf } from '../files/entry-codec.js'
import { positionOfFormat1 } from '../files/file-header.js'
import { dataPath } from '../files/file-names.js'
import { firstTip, FrameKind, type Tip } from '../files/frame.js'
import {
  FrameWalk,
  hasTip,
  identify,
  openDataFile,
  type FollowedFile,
} from '../files/frames-now.js'
import type { FollowedState, OnBatch } from '../follow/followed-state.js'
import type { CloseOptions, Publication, RecoveryContext } from '../recovery-manager.js'
import type { Pointer } from './page.js'
import { FRAMES_START, oldestNeeded, parseSlot, RootSlots, type CommitPoint } from './root.js'
import { ShadowObjects } from './shadow-objects.js'
import { StatusMap } from './status-map.js'
import { VersionFiles, type VersionFile } from './version-files.js'
import { VersionStore } from './version-store.js'

// Follows a version store. Each publication has a root, so the follower only opens the files that
// the root needs, and reads the status map again if that has changed. Its pages never change, so
// the cache and the snapshots stay valid.
//
// The commits between two roots are in the journal frames. The follower reads those of the files
// that it has open or still finds, and leaves out the rest.

/** A file of the version store, with its header if that has been read. */
interface OpenedFile extends VersionFile {
  readonly file: ReadOnlyFile
  readonly source?: FollowedFile
}

/** Opens a version store as of a publication. It reads no object. */
export function followShadow(context: RecoveryContext, to: Publication): FollowedState {
  const { source, point, opened } = openFiles(context, to, undefined)
  const files = new VersionFiles(opened, new Map())
  try {
    const store = new VersionStore(context, files, point.root.salt)
    return new FollowedShadow(context, store, source, point, to.isSynced)
  } catch (error) {
    void files.close()
    throw error
  }
}

class FollowedShadow implements FollowedState {
  objects: ShadowObjects
  bookkeeping: Bookkeeping
  source: FollowedFile
  readonly #context: RecoveryContext
  readonly #store: VersionStore
  #point: CommitPoint
  /** True if the publication of `#point` said that it was synced. */
  #isSynced: boolean

  constructor(
    context: RecoveryContext,
    store: VersionStore,
    source: FollowedFile,
    point: CommitPoint,
    isSynced: boolean,
  ) {
    this.#context = context
    this.#store = store
    this.source = source
    this.#point = point
    this.#isSynced = isSynced
    store.isUnsynced = (pointer) => this.#isUnsynced(pointer)
    this.bookkeeping = this.#loadStatuses(source, point)
    const { root, tip } = point
    const position = root.position ?? positionOfFormat1(context.clock, source.identity, tip)
    this.bookkeeping.timeline.add(position)
    this.objects = new ShadowObjects(store, root)
  }

  get tip(): Tip {
    return this.#point.tip
  }

  get diskBytes(): number {
    return this.#store.files.bytes
  }

  advance(to: Publication, onBatch: OnBatch): void {
    const { files } = this.#store
    const [old, from] = [this.source, this.tip]
    const oldFile = files.newest
    const { source, point, opened } = openFiles(this.#context, to, old)
    for (const file of opened) files.add(file)
    const { root } = point
    if (root.position === undefined || (source === old && to.end < from.end))
      throw new Error('the store has gone back')
    oldFile.size = source === old ? to.end : old.file.sizeNow()

    if (!isSamePointer(root.statuses, this.#point.root.statuses))
      this.bookkeeping = this.#loadStatuses(source, point)
    this.bookkeeping.timeline.add(root.position)
    this.objects = new ShadowObjects(this.#store, root)
    this.source = source
    this.#point = point
    this.#isSynced = to.isSynced

    readJournals(old, from, oldFile.size, onBatch)
    const oldestOpened = opened.at(0)?.generation ?? 0
    for (let generation = old.identity.generation + 1; generation < oldestOpened; generation++)
      if (!readSuperseded(this.#context, { ...to, generation }, onBatch)) break
    for (const { source, file, path, generation, size } of opened) {
      const journals = source ?? identify(this.#context, file, path, { ...to, generation })
      readJournals(journals, firstTip(FRAMES_START), size, onBatch)
    }
    const oldest = oldestNeeded(root, to.generation)
    if (oldest > files.current[0].generation) files.retireBefore(oldest)
  }

  close(options?: CloseOptions): Promise<void> {
    return this.#store.files.close(options)
  }

  /**
   * True for a page past the newest root in the file's slots, which hold only synced roots. If a
   * recovery has trimmed the tip, the slots are of other commits, and no page counts as synced.
   */
  #isUnsynced({ generation, position }: Pointer): boolean {
    const { source, tip } = this
    if (this.#isSynced || generation !== source.identity.generation) return false
    try {
      return !hasTip(source, tip) || position >= (newestInSlots(source)?.tip.end ?? Infinity)
    } catch {
      // The file is closed, or cannot be read either.
      return false
    }
  }

  #loadStatuses({ path }: FollowedFile, { root, tip }: CommitPoint): Bookkeeping {
    const statuses = new StatusMap()
    parsing(path, tip.end, () => statuses.load(this.#store, root.statuses))
    return statuses.bookkeeping
  }
}

/** Finds a publication's root, and opens the files that it needs after `known`, oldest first. */
function openFiles(context: RecoveryContext, to: Publication, known: FollowedFile | undefined) {
  const opened: OpenedFile[] = []
  const after = known?.identity.generation ?? 0
  if (to.generation < after) throw new Error('the store has gone back')
  try {
    const source = known && to.generation === after ? known : openDataFile(context, to)
    if (source !== known)
      opened.push({ ...source, source, generation: to.generation, size: to.end })
    const point = commitPointOf(to, source)
    const oldest = Math.max(oldestNeeded(point.root, to.generation), after + 1)
    for (let generation = to.generation - 1; generation >= oldest; generation--) {
      const path = dataPath(context.directory, 'shadow', generation)
      // A plain file's pages can be read even if its header is damaged.
      const older = context.keyring && openDataFile(context, { ...to, generation })
      const file = older?.file ?? context.disk.openNow(path)
      opened.unshift({ ...(older && { ...older, source: older }), file, path, generation, size: 0 })
      opened[0].size = file.sizeNow()
    }
    return { source, point, opened }
  } catch (error) {
    for (const { file } of opened) void closeQuietly(file)
    throw error
  }
}

/** A publication that was made from a seal has no root, but the file's own slots then have it. */
function commitPointOf({ slot, end }: Publication, source: FollowedFile): CommitPoint {
  const point = slot === undefined ? newestInSlots(source) : parseSlot(slot, source)
  if (point?.tip.end === end && end <= source.file.sizeNow()) return point
  throw corrupt(source.path, end, 'it lacks the commit that was published')
}

function newestInSlots(source: FollowedFile): CommitPoint | undefined {
  const start = Buffer.alloc(FRAMES_START)
  readFullyNow(source.file, start, 0)
  return RootSlots.parse(source, start).newest
}

/** Reads the journals of a file that no root needs. Returns false if the owner has removed it. */
function readSuperseded(context: RecoveryContext, name: Publication, onBatch: OnBatch): boolean {
  let source: FollowedFile
  try {
    source = openDataFile(context, name)
  } catch (error) {
    // Windows answers `EPERM` for a file that is removed while somebody has it open.
    if (['ENOENT', 'EPERM'].includes(codeOf(error))) return false
    throw error
  }
  try {
    readJournals(source, firstTip(FRAMES_START), source.file.sizeNow(), onBatch)
    return true
  } finally {
    void closeQuietly(source.file)
  }
}

function readJournals(source: FollowedFile, from: Tip, end: number, onBatch: OnBatch): void {
  const walk = new FrameWalk(source, from, end)
  for (let header = walk.next(); header !== undefined; header = walk.next()) {
    if (header.kind !== FrameKind.journal) continue
    const commits = []
    let position: PositionEntry | undefined
    for (const { entry } of entriesIn(walk.open(header))) {
      if (entry.kind === 'position') position = entry
      if (entry.kind === 'commit') commits.push(intentionsOf(entry))
    }
    if (position !== undefined) onBatch(position, commits)
  }
}

function isSamePointer(a: Pointer | undefined, b: Pointer | undefined): boolean {
  return a?.generation === b?.generation && a?.position === b?.position
}
