import { yieldTurn } from '../../base/clock.js'
import { handled, ignore } from '../../base/promises.js'
import type { Sizes } from '../../base/sizes.js'
import type { Key } from '../../codec/keys.js'
import { versionSize, type Version } from '../../codec/version.js'
import type { DirectoryLock } from '../../disk/disk.js'
import { Appender, SMALL_FRAME, type WhenToSync } from '../files/appender.js'
import { removeLeftovers } from '../files/file-names.js'
import { FrameKind } from '../files/frame.js'
import { spareCopyOf, writeSeal } from '../files/seal.js'
import { sizesOf, type Batch, type RecoveryContext } from '../recovery-manager.js'
import { MapEdit, type Move } from './map-edit.js'
import { Workbench } from './page-builder.js'
import { MapId } from './page.js'
import type { RecoveredShadow } from './recover-shadow.js'
import { createVersionFile, type RootWriter } from './root-writer.js'
import { FRAMES_START, oldestNeeded, ROOT_SIZE, type Root } from './root.js'
import { ShadowObjects } from './shadow-objects.js'
import type { Statuses } from './statuses.js'
import type { VersionFile, VersionFiles } from './version-files.js'

/** A sync of this share of a slice takes long enough for other work to be done meanwhile. */
const LONG_SYNC = 1 / 4
/** Files grow with the store, so that there are few, and none is much of it. */
const FILES_PER_STORE = 8

/** Makes every change to a version store. One call at a time. */
export class ShadowWriter {
  readonly appender: Appender<RootWriter>
  readonly files: VersionFiles
  /** What reads see. Moved pages join it only once synced, or a failed sync could take them. */
  objects: ShadowObjects
  readonly #context: RecoveryContext
  readonly #lock: DirectoryLock
  readonly #sizes: Sizes
  readonly #storeId: Buffer
  readonly #statuses: Statuses
  readonly #bench: Workbench

  constructor(
    context: RecoveryContext,
    lock: DirectoryLock,
    { storeId, store, statuses }: RecoveredShadow,
    writer: RootWriter,
  ) {
    this.appender = new Appender(context, lock, writer, () => this.#olderFiles())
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
    this.#bench = new Workbench(store, this.#sizes.page)
  }

  get root(): Root {
    return this.appender.writer.root
  }

  get oldestNeeded(): number {
    return oldestNeeded(this.root, this.files.newest.generation)
  }

  get isFileFull(): boolean {
    const full = Math.max(this.#sizes.file, this.files.bytes / FILES_PER_STORE)
    return this.files.newest.size - FRAMES_START >= full
  }

  /**
   * A large batch goes out in several frames. Resolves with how many bytes it took. If its sync
   * will be long, `meanwhile` is called during that. It may `moveUnsynced`, and must not fail.
   */
  async commit(batch: Batch, meanwhile: (bytes: number) => Promise<void>): Promise<number> {
    const { appender } = this
    appender.checkWritable()
    // Nobody may vote Yes for what a damaged page would keep from committing.
    for (const entry of batch.entries) {
      if (entry.kind !== 'prepare') continue
      for (const key of entry.prepared.intentions.keys()) this.objects.has(key)
    }
    const start = appender.writer.end
    const statuses = this.#statuses.changesFor(batch.entries)
    const slices = this.#slicesOf(batch.versions)
    let root = this.root
    let bytes: number
    try {
      for (const slice of slices.slice(0, -1)) {
        root = this.#edit(root, slice, [])
        await this.#append(undefined, 'whenever')
        await yieldTurn(this.#context.clock)
      }
      root = this.#edit(root, slices[slices.length - 1], inKeyOrder(statuses.changes))
      bytes = appender.writer.end - start + this.#bench.frame.length + ROOT_SIZE
      if (batch.mustSync && bytes > LONG_SYNC * this.#sizes.slice) {
        await this.#append(root, 'whenever')
        await this.#syncWhile(() => meanwhile(bytes))
      } else {
        await this.#append(root, batch.mustSync ? 'now' : 'soon', batch.isLoopBusy)
      }
    } catch (error) {
      if (appender.writer.isInMidCommit && appender.isWritable) await appender.rollBack()
      this.files.newest.size = appender.writer.end
      // A page may seem damaged because another program has changed its file.
      if (appender.isWritable && !appender.areFilesOurs()) appender.checkFiles()
      throw error
    }
    statuses.apply()
    // Not `this.root`, which may by now have moved pages that are not synced.
    this.#show(root)
    batch.onShown?.()
    return bytes
  }

  /** Moves up to a slice from the files before `keepFrom`. Resolves with how many bytes. */
  async move(keepFrom: number): Promise<number> {
    const { end, synced } = this.appender.writer
    const moved = await this.moveUnsynced(keepFrom, Infinity)
    // One great sync at the end would hold up commits.
    if (end - synced >= this.#sizes.file) await this.#syncAll()
    return moved
  }

  async moveUnsynced(keepFrom: number, most: number): Promise<number> {
    this.appender.checkWritable()
    const bytes = Math.min(most, this.#sizes.slice)
    const move = { keepFrom, bytesLeft: bytes }
    await this.#append(this.#edit(this.root, [], [], move), 'whenever')
    return bytes - move.bytesLeft
  }

  /** Removes the files that the last root does not need, once that root is durable. */
  async removeEmptyFiles(): Promise<void> {
    await this.#syncAll()
    this.#show(this.root)
    this.appender.checkFiles()
    const { disk, directory } = this.#context
    // The next removal or open tries again.
    await removeLeftovers(disk, directory, this.oldestNeeded).catch(ignore)
    this.files.retireBefore(this.oldestNeeded)
  }

  async startNextFile(): Promise<void> {
    // Only the newest file may end in a reserve, or in a commit that is not durable.
    await this.appender.removeStrayFile()
    this.appender.checkFiles()
    await this.appender.preallocation.remove()
    await this.appender.sync()
    this.appender.checkWritable()
    const { generation, path } = this.files.newest
    const next = { storeId: this.#storeId, generation: generation + 1, root: this.root }
    const writer = await createVersionFile(this.#context, next, path, this.appender)
    writer.file.mayRepair = this.appender.areFilesOurs
    this.files.add({ ...next, path: writer.path, file: writer.file, size: writer.end })
    await this.appender.switchTo(writer)
    await this.seal(false)
  }

  /** All that has been written must be synced. */
  seal(isClosed: boolean): Promise<void> {
    const { generation, size: length } = this.files.newest
    const spareShapes = spareCopyOf(this.#context.shapes.all.slice(0, this.#statuses.savedShapes))
    const storeId = this.#storeId
    const seal = { method: 'shadow', storeId, generation, length, isClosed, spareShapes } as const
    return writeSeal(this.#context, seal)
  }

  /** Those that the last root points into, other than the one that is written to. */
  #olderFiles(): VersionFile[] {
    const { oldestNeeded } = this
    return this.files.current.slice(0, -1).filter(({ generation }) => generation >= oldestNeeded)
  }

  #edit(
    root: Root,
    objectChanges: Version[],
    statusChanges: Version[],
    move: Move = { keepFrom: 0, bytesLeft: 0 },
  ): Root {
    this.#bench.frame.begin(this.appender.writer.end)
    const objects = new MapEdit(this.#bench, MapId.objects, objectChanges, move)
    const statuses = new MapEdit(this.#bench, MapId.statuses, statusChanges, move)
    return {
      objects: objects.applyTo(root.objects),
      statuses: statuses.applyTo(root.statuses),
      count: root.count + objects.count,
      liveBytes: root.liveBytes + objects.liveBytes,
      usedBytes: root.usedBytes + objects.usedBytes + statuses.usedBytes,
      salt: root.salt,
    }
  }

  async #append(root: Root | undefined, sync: WhenToSync, isLoopBusy = false): Promise<void> {
    if (root === undefined && this.#bench.frame.isEmpty) return
    const frame = this.#bench.frame.finish(root)
    const kind = root === undefined ? FrameKind.pages : FrameKind.pagesAndRoot
    const { end, synced } = this.appender.writer
    const mayBlock = !isLoopBusy && end - synced + frame.length <= SMALL_FRAME
    await this.appender.append(frame, kind, sync, mayBlock)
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
    // The sync must be on its way before this thread gets busy.
    await yieldTurn(this.#context.clock)
    await work()
    await synced
    // The work may have halted the store, but by now only a lost lock puts the commit in doubt.
    const lost = this.#lock.lost()
    if (lost !== undefined) throw this.appender.halt(lost)
  }

  #show(root: Root): void {
    this.objects = new ShadowObjects(this.#bench.store, root)
  }

  /** At least one. A change costs its own size, and its share of the pages on the way to it. */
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
