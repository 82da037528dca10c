import { yieldTurn } from '../../base/clock.js'
import { handled } from '../../base/promises.js'
import type { Sizes } from '../../base/sizes.js'
import type { Key } from '../../codec/keys.js'
import { versionSize, type Version } from '../../codec/version.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { committedBy, type PositionEntry, type SavedEntry } from '../entry.js'
import { Appender, SMALL_FRAME, type WhenToSync } from '../files/appender.js'
import { encodeEntries } from '../files/entry-codec.js'
import { FrameKind, frameRecycler } from '../files/frame.js'
import { spareCopyOf, writeSeal } from '../files/seal.js'
import { SupersededFiles } from '../follow/superseded-files.js'
import { Sequencer } from '../position.js'
import {
  sizesOf,
  type Batch,
  type FilePosition,
  type RecoveryContext,
} from '../recovery-manager.js'
import { MapEdit, type Move } from './map-edit.js'
import { PageBuilder } from './page-builder.js'
import { MapId } from './page.js'
import type { RecoveredShadow } from './recover-shadow.js'
import { createVersionFile, type RootWriter } from './root-writer.js'
import { FRAMES_START, oldestNeeded, ROOT_SIZE, type CommitPoint, type Root } from './root.js'
import { ShadowObjects } from './shadow-objects.js'
import type { StatusMap } from './status-map.js'
import type { VersionFile, VersionFiles } from './version-files.js'

// All writes to a version store: commits, compaction's moves, new files and the seal.
//
// Two roots matter. `root` is the last one written, and the next edit builds on it. `objects` has
// the root that readers see, which lags while a commit waits for its sync, and after a move. A move
// is shown only by the next commit or by `removeEmptyFiles`.
//
// Invariants:
//
// - Calls never overlap. `ShadowManager` and `Compaction` share a mutex for that. The one exception
//   is `moveUnsynced` from within a commit's `duringSync`.
// - A file is removed only once a synced root no longer needs it.
// - Only the newest file can end in preallocated space or in a commit that is not durable.

/**
 * A commit that is larger than this share of a slice syncs for long enough that `duringSync` is
 * worth running.
 */
const LONG_SYNC = 1 / 4
/**
 * A file is full once it reaches the store's size divided by this, so that the files stay few and
 * none is a large part of the store.
 */
const FILES_PER_STORE = 8

/** The writer of one open version store. */
export class ShadowWriter {
  readonly appender: Appender<RootWriter>
  readonly files: VersionFiles
  /**
   * The objects that reads see. Moved pages are not shown before a commit or a sync, since a
   * failed sync could lose them.
   */
  objects: ShadowObjects
  /** How far the newest file holds only commits that reads see, and compaction's moves. */
  shownAt: FilePosition
  /** See `RecoveryManager.startMaintenance`. */
  keepCommits = (): Promise<void> => Promise.resolve()
  readonly superseded: SupersededFiles
  readonly #context: RecoveryContext
  readonly #lock: DirectoryLock
  readonly #sizes: Sizes
  readonly #storeId: Buffer
  readonly #statuses: StatusMap
  readonly #builder: PageBuilder
  readonly #sequencer: Sequencer
  readonly #allocateJournal = frameRecycler()

  constructor(
    context: RecoveryContext,
    lock: DirectoryLock,
    { storeId, store, statuses }: RecoveredShadow,
    writer: RootWriter,
  ) {
    this.appender = new Appender(context, lock, writer, () => this.#olderFiles())
    this.superseded = new SupersededFiles(context, this.appender)
    store.isUnsynced = ({ generation, position }) =>
      generation === this.files.newest.generation && position >= this.appender.writer.synced
    this.files = store.files
    for (const { file } of this.files.current) file.mayRepair = this.appender.areFilesOurs
    this.objects = new ShadowObjects(store, writer.root)
    this.#context = context
    this.#lock = lock
    this.#sizes = sizesOf(context)
    this.#storeId = storeId
    this.#statuses = statuses
    this.#builder = new PageBuilder(store, this.#sizes.page)
    this.#sequencer = new Sequencer(context.clock)
    this.shownAt = { generation: this.files.newest.generation, end: writer.end }
  }

  /** The last root that was written, synced or not. */
  get root(): Root {
    return this.appender.writer.root
  }

  /** The generation of the oldest file that `root` needs. */
  get oldestNeeded(): number {
    return oldestNeeded(this.root, this.files.newest.generation)
  }

  get isFileFull(): boolean {
    const full = Math.max(this.#sizes.file, this.files.bytes / FILES_PER_STORE)
    return this.files.newest.size - FRAMES_START >= full
  }

  /**
   * Writes a batch, syncs it if it must be synced, and shows it. Resolves with the number of
   * bytes written. A large batch takes several frames, of which only the last has a root.
   *
   * If the sync will be long, `duringSync` runs beside it. That function may call `moveUnsynced`,
   * and must not fail.
   */
  async commit(batch: Batch, duringSync: (bytes: number) => Promise<void>): Promise<number> {
    const { appender } = this
    appender.checkWritable()
    // A prepared transaction promises that it can commit. Reading the path to each of its keys
    // makes the prepare fail now if a damaged page would fail the commit later.
    for (const entry of batch.entries) {
      if (entry.kind !== 'prepare') continue
      for (const key of entry.prepared.intentions.keys()) this.objects.has(key)
    }
    const start = appender.writer.end
    const { bookkeeping } = this.#statuses
    const position = bookkeeping.positionFor(batch.entries, this.#sequencer)
    const statuses = this.#statuses.changesFor(batch.entries, position)
    const slices = this.#slicesOf(batch.versions)
    let root = position === undefined ? this.root : { ...this.root, position: position.position }
    let bytes: number
    let point: CommitPoint
    const isShared = this.#context.publisher !== undefined
    const hasJournal = isShared || bookkeeping.settings.history !== undefined
    try {
      let journal =
        hasJournal && position !== undefined ? this.#journalOf(position, batch) : undefined
      // A small journal shares the write of its root, which saves a write and a check of the files.
      if (journal !== undefined && (slices.length > 1 || journal.length > SMALL_FRAME)) {
        await appender.append(journal, FrameKind.journal, 'whenever', false)
        journal = undefined
      }
      for (const slice of slices.slice(0, -1)) {
        root = this.#edit(root, slice, [])
        await this.#append(undefined, 'whenever')
        await yieldTurn(this.#context.clock)
      }
      const frameStart = appender.writer.end + (journal ? appender.writer.storedLength(journal) : 0)
      root = this.#edit(root, slices[slices.length - 1], inKeyOrder(statuses.changes), frameStart)
      bytes = frameStart - start + this.#builder.frame.length + ROOT_SIZE
      if (batch.mustSync && bytes > LONG_SYNC * this.#sizes.slice) {
        await this.#append(root, 'whenever', false, journal)
        point = appender.writer.point
        await this.#syncWhile(() => duringSync(bytes))
      } else {
        await this.#append(root, batch.mustSync ? 'now' : 'soon', batch.isLoopBusy, journal)
        point = appender.writer.point
      }
    } catch (error) {
      if (appender.writer.isInMidCommit && appender.isWritable) await appender.rollBack()
      this.files.newest.size = appender.writer.end
      // If another program has changed the files, the error must say so, and not report corruption.
      if (appender.isWritable && !appender.areFilesOurs()) appender.checkFiles()
      throw error
    }
    if (isShared) await this.#publish(point)
    statuses.apply()
    // `this.root` may be newer by now, with pages that `duringSync` moved and that are not synced.
    this.#show(root)
    this.shownAt = { generation: this.files.newest.generation, end: appender.writer.end }
    batch.onShown?.()
    return bytes
  }

  /**
   * Moves up to one slice of pages out of the files before `keepFrom`. Resolves with the bytes
   * moved.
   */
  async move(keepFrom: number): Promise<number> {
    const { end, synced } = this.appender.writer
    const moved = await this.moveUnsynced(keepFrom, Infinity)
    // Sync now and then, because one huge sync at the end would hold up commits.
    if (end - synced >= this.#sizes.file) await this.#syncAll()
    return moved
  }

  /** Like `move`, but it stops at about `maxBytes`, and never syncs. */
  async moveUnsynced(keepFrom: number, maxBytes: number): Promise<number> {
    this.appender.checkWritable()
    const bytes = Math.min(maxBytes, this.#sizes.slice)
    const move = { keepFrom, bytesLeft: bytes }
    await this.#append(this.#edit(this.root, [], [], this.appender.writer.end, move), 'whenever')
    return bytes - move.bytesLeft
  }

  /** Syncs and shows the last root, and then removes the files that it does not need. */
  async removeEmptyFiles(): Promise<void> {
    await this.#syncAll()
    this.#show(this.root)
    this.appender.checkFiles()
    if (this.#context.publisher !== undefined) await this.#publish(this.appender.writer.point)
    const { oldestNeeded } = this
    const empty = this.files.current.filter(({ generation }) => generation < oldestNeeded)
    const hasHistory = this.#statuses.bookkeeping.settings.history !== undefined
    await this.superseded.add(empty, oldestNeeded, hasHistory)
    this.files.retireBefore(oldestNeeded)
  }

  /** Finishes the newest file, and makes a new one that begins with the same root. */
  async startNextFile(): Promise<void> {
    await this.keepCommits()
    await this.appender.removeStrayFile()
    this.appender.checkFiles()
    await this.appender.preallocation.remove()
    await this.appender.sync()
    this.appender.checkWritable()
    const { generation, path } = this.files.newest
    // A root of format 1 gets its position here, which upgrades the store.
    const root = { ...this.root, position: this.#statuses.bookkeeping.timeline.position }
    const next = { storeId: this.#storeId, generation: generation + 1, root }
    const writer = await createVersionFile(this.#context, next, path, this.appender)
    writer.file.mayRepair = this.appender.areFilesOurs
    const { file, cipher } = writer
    this.files.add({ ...next, path: writer.path, file, cipher, size: writer.end })
    this.shownAt = { generation: next.generation, end: writer.end }
    await this.appender.switchTo(writer)
    if (this.#context.publisher !== undefined) await this.#publish(writer.point)
    await this.seal(false)
  }

  /** Records in the seal how far the store has got. Everything that was written must be synced. */
  seal(isClosed: boolean): Promise<void> {
    const { generation, size: length, cipher } = this.files.newest
    const spareShapes = spareCopyOf(this.#statuses.bookkeeping.savedShapes, cipher)
    const storeId = this.#storeId
    const seal = { method: 'shadow', storeId, generation, length, isClosed, spareShapes } as const
    return writeSeal(this.#context, seal)
  }

  /** The files that the last root needs, other than the newest. */
  #olderFiles(): VersionFile[] {
    const { oldestNeeded } = this
    return this.files.current.slice(0, -1).filter(({ generation }) => generation >= oldestNeeded)
  }

  /** Builds the pages for some changes and a move in a new frame, and returns their root. */
  #edit(
    root: Root,
    objectChanges: Version[],
    statusChanges: Version[],
    frameStart = this.appender.writer.end,
    move: Move = { keepFrom: 0, bytesLeft: 0 },
  ): Root {
    this.#builder.frame.begin(frameStart)
    const objects = new MapEdit(this.#builder, MapId.objects, objectChanges, move)
    const statuses = new MapEdit(this.#builder, MapId.statuses, statusChanges, move)
    return {
      ...root,
      objects: objects.applyTo(root.objects),
      statuses: statuses.applyTo(root.statuses),
      count: root.count + objects.count,
      secondSpaceCount: root.secondSpaceCount + objects.secondSpaceCount,
      liveBytes: root.liveBytes + objects.liveBytes,
      usedBytes: root.usedBytes + objects.usedBytes + statuses.usedBytes,
    }
  }

  /** Encodes a batch's commits one by one, since history and followers need borders that the map does not keep. */
  #journalOf(position: PositionEntry, { entries }: Batch): Buffer {
    const journal: SavedEntry[] = [position]
    for (const entry of entries) {
      const intentions = committedBy(entry)
      if (intentions !== undefined) journal.push({ kind: 'commit', intentions })
    }
    return encodeEntries(journal, this.#allocateJournal)
  }

  /** Appends the frame that `#edit` built. With a root, the frame ends a commit. */
  async #append(
    root: Root | undefined,
    sync: WhenToSync,
    isLoopBusy = false,
    journal?: Buffer,
  ): Promise<void> {
    if (root === undefined && this.#builder.frame.isEmpty) return
    const frame = this.#builder.frame.finish(root)
    const kind = root === undefined ? FrameKind.pages : FrameKind.pagesAndRoot
    const { end, synced } = this.appender.writer
    const mayBlock =
      !isLoopBusy && end - synced + frame.length + (journal?.length ?? 0) <= SMALL_FRAME
    await this.appender.append(frame, kind, sync, mayBlock, journal)
    this.files.newest.size = this.appender.writer.end
  }

  async #syncAll(): Promise<void> {
    const { appender } = this
    appender.checkWritable()
    if (appender.writer.synced < appender.writer.end) await appender.sync()
    appender.checkWritable()
  }

  async #syncWhile(work: () => Promise<void>): Promise<void> {
    const synced = handled(this.appender.sync())
    // Let the sync reach the thread pool before `work` keeps this thread busy.
    await yieldTurn(this.#context.clock)
    await work()
    await synced
    // `work` may have halted the store, but the commit is synced, so only a lost lock can put it in
    // doubt.
    const lost = this.#lock.lost()
    if (lost !== undefined) throw this.appender.halt(lost)
  }

  #publish(point: CommitPoint): Promise<void> {
    const { appender, files } = this
    return appender.publish(
      appender.writer.publicationOf(point, this.#storeId, files.newest.generation),
    )
  }

  #show(root: Root): void {
    this.objects = new ShadowObjects(this.#builder.store, root)
  }

  /**
   * Sorts the changes, and divides them into slices that each make about one frame. There is always
   * at least one slice. A change costs its own size, plus its share of the pages on its path.
   */
  #slicesOf(versions: Iterable<[Key, Version]>): Version[][] {
    const slices: Version[][] = [[]]
    let cost = 0
    for (const version of inKeyOrder(versions)) {
      if (cost >= this.#sizes.slice) {
        slices.push([])
        cost = 0
      }
      slices[slices.length - 1].push(version)
      cost += versionSize(version.bytes, version.at) + this.#sizes.page / 4
    }
    return slices
  }
}

function inKeyOrder(versions: Iterable<[Key, Version]>): Version[] {
  return [...versions].sort((a, b) => (a[0] < b[0] ? -1 : 1)).map(([, version]) => version)
}
