import { basename } from 'node:path'
import { KiB, MiB } from '../base/limits.js'
import { ignore } from '../base/promises.js'
import type { Shape } from '../codec/shapes.js'
import { closeQuietly, listIfPresent } from '../disk/files.js'
import { corrupt, PactError, quote } from '../errors.js'
import type { StoredCommit } from '../recovery/commit-reader.js'
import type { HistorySettings, PositionEntry, ShapesEntry } from '../recovery/entry.js'
import { encodeEntries } from '../recovery/files/entry-codec.js'
import { checkInPlace } from '../recovery/files/file-guard.js'
import { dataPath } from '../recovery/files/file-names.js'
import { FrameWriter } from '../recovery/files/frame-writer.js'
import { FrameKind, frameRecycler } from '../recovery/files/frame.js'
import { hasCurrentKey } from '../recovery/files/framed-file.js'
import { settleTail } from '../recovery/files/tail.js'
import { syncNames } from '../recovery/files/temp-file.js'
import {
  HISTORY_SEAL_NAME,
  historyPath,
  MAX_STRETCH,
  type HistoryName,
} from '../recovery/history-files.js'
import type { TimedPosition } from '../recovery/position.js'
import type { Contents, RecoveryContext, RecoveryManager } from '../recovery/recovery-manager.js'
import {
  describePosition,
  isUnreadable,
  type KeptFile,
  type Segment,
  type Stretch,
} from './catalog.js'
import { claim, type Claim, type Place } from './claim.js'
import { problemOf } from './damage.js'
import { writeHistorySeal, type HistorySeal } from './directory.js'
import {
  createHistoryFile,
  findTail,
  historyContents,
  openHistoryFile,
  readStretch,
  reencrypt,
  type HistoryFile,
} from './files.js'
import { nextDueTime, planRetention, segmentSize, segmentSpan, type Plan } from './retention.js'
import { sortSpaceIn, stateAt } from './state-at.js'

// All writes to one history directory. They are of two kinds, which may run beside each other:
//
// - A *round* appends to the newest segment of the newest stretch, syncs it, and plans maintenance.
// - *Maintenance* writes base copies, removes old files, and encrypts files anew. It touches no
//   segment that is still open, so the slowest base copy holds up no round.
//
// Invariants:
//
// - `stretches` describes the files, but for `#garbage`. A file leaves it before it is removed, and
//   only once what replaces it is durable.
// - After any failure the archive is closed and never used again. The next one reads the directory
//   as after a crash, so nothing relies on a sync that has failed.

/** A frame takes no further commits once it is this large. */
const FULL_FRAME = 256 * KiB
/** About what the entries add to each commit's versions. */
const BYTES_PER_COMMIT = 46
/** A long round syncs this often, so that no single sync looks like a disk that hangs. */
const SYNC_EVERY = 8 * MiB
/** Retention sorts in less memory than `restore`, because sorting a run blocks a live store. */
const SORT_MEMORY = 8 * MiB

/** The segment that is being appended to. */
interface OpenSegment {
  readonly segment: Segment
  readonly writer: FrameWriter
}

/** The writer of one history directory. */
export class Archive {
  /** Oldest first. The last one is being written. */
  readonly stretches: Stretch[]
  readonly #claim: Claim
  readonly #context: RecoveryContext
  readonly #store: RecoveryManager
  readonly #settings: HistorySettings
  readonly #place: Place
  /** The paths of files that nothing needs. */
  readonly #garbage: Set<string>
  readonly #allocateFrame = frameRecycler()
  #seal: HistorySeal | undefined
  #open: OpenSegment | undefined
  /** The last position that was appended, or `undefined` if the last stretch cannot go on. */
  #end: TimedPosition | undefined
  /** How many of the store's shapes this archive has saved in the last stretch. */
  #shapeCount = 0
  /** True if retention has found that it cannot build on the last stretch's base copy. */
  #isBaseSpoilt = false

  private constructor(
    place: Place,
    claimed: Claim,
    store: RecoveryManager,
    settings: HistorySettings,
  ) {
    this.stretches = claimed.stretches
    this.#claim = claimed
    this.#context = claimed.context
    this.#store = store
    this.#settings = settings
    this.#place = place
    this.#garbage = new Set(claimed.listing.leftovers)
    this.#seal = claimed.listing.seal
  }

  /** Takes the directory, and makes what it holds durable. `onLoss` hears why it cannot go on from there. */
  static async open(
    place: Place,
    store: RecoveryManager,
    settings: HistorySettings,
    onLoss: OnLoss,
  ): Promise<Archive> {
    const archive = new Archive(place, await claim(place, store), store, settings)
    try {
      await archive.#resume(onLoss)
      return archive
    } catch (error) {
      await archive.close()
      throw error
    }
  }

  /** The last position that was appended. It is `undefined` until `beginStretch`, if that is needed. */
  get end(): TimedPosition | undefined {
    return this.#end
  }

  /** True if the last stretch needs a base copy from the store itself. */
  get needsBase(): boolean {
    return this.#current.base === undefined || this.#isBaseSpoilt
  }

  /** When retention is next due if no commit comes, in milliseconds since 1970. */
  get nextDueTime(): number {
    return nextDueTime(this.stretches, this.#settings)
  }

  /**
   * Resolves with the name of a file that another program has removed, if there is one. A seal that
   * is gone is only noted, to be written again. No maintenance may be running.
   */
  async findMissing(): Promise<string | undefined> {
    const { disk, directory } = this.#context
    const listing = this.#place.isOutside ? disk.list(directory) : listIfPresent(disk, directory)
    const found = new Set(await listing)
    if (!found.has(HISTORY_SEAL_NAME)) this.#seal = undefined
    return this.#names
      .map((name) => basename(historyPath(directory, name)))
      .find((name) => !found.has(name))
  }

  /** Ends the last stretch, so that `beginStretch` must follow. */
  endStretch(): void {
    this.#end = undefined
  }

  /** Leaves the last stretch as it is, and begins one after a synced position of the store. */
  async beginStretch(position: TimedPosition): Promise<void> {
    await this.#closeSegment()
    const id = Math.max(this.stretches.at(-1)?.id ?? 0, this.#seal?.stretch ?? 0) + 1
    // No listing would find the files of a later stretch.
    if (id > MAX_STRETCH) {
      const message =
        'A file there names a stretch with the highest number that is possible. To begin again, ' +
        'open the store once with history: false.'
      throw new PactError('PACT_LIMIT', message)
    }
    this.stretches.push({ id, base: undefined, segments: [], end: position })
    this.#end = position
    this.#shapeCount = 0
    this.#isBaseSpoilt = false
  }

  /** Appends the commits that follow `end`. `shapes` must have all that their values use. */
  async append(commits: readonly StoredCommit[], shapes: readonly Shape[]): Promise<void> {
    const size = segmentSize(this.stretches, this.#settings)
    const span = segmentSpan(this.#settings)
    for (let next = 0; next < commits.length;) {
      const { time } = commits[next].position
      const { bytes = 0, firstTime = time } = this.#open?.segment ?? {}
      if (bytes >= size || time > firstTime + span) await this.#closeSegment()

      const lastTime = (this.#open?.segment.firstTime ?? time) + span
      const first = next
      let room = Math.min(size - (this.#open?.segment.bytes ?? 0), FULL_FRAME)
      do room -= commits[next].end - commits[next].start + BYTES_PER_COMMIT
      while (++next < commits.length && room > 0 && commits[next].position.time <= lastTime)
      await this.#appendFrame(commits.slice(first, next), shapes)
    }
  }

  /** Makes all that was appended durable. */
  async sync(): Promise<void> {
    const writer = this.#open?.writer
    if (writer !== undefined && writer.synced < writer.end) {
      await writer.sync()
      // A file that has lost its name goes on taking writes, which nobody would ever find.
      checkInPlace(writer, writer.end)
    }
    if (this.#end !== undefined) this.#current.end = this.#end
  }

  /**
   * Renews the seal if it names another owner, or does not reveal the loss of the newest files.
   * With `isFinal`, it must cover every commit.
   */
  async seal(isFinal: boolean): Promise<void> {
    const { id, base, segments, end } = this.#current
    if (base === undefined || end === undefined) return
    const [owner] = this.#place.owners
    const least = isFinal ? end.number : (segments.at(-1)?.number ?? -1) + 1
    const old = this.#seal
    if (old?.stretch === id && old.owner === owner && old.number >= least) return
    const { storeId, method } = this.#store
    const seal = { storeId, method, owner, stretch: id, number: end.number }
    await writeHistorySeal(this.#context, seal, this.#like)
    this.#seal = seal
  }

  /** Resolves with what retention is to do, if anything. Call it in a round, after `sync`. */
  async plan(): Promise<Plan | undefined> {
    const plan = planRetention(this.stretches, this.#settings, this.#context.clock.date())
    const isOpenSegmentCut = plan?.cuts.some(({ through }) => through === this.#open?.segment.end)
    if (isOpenSegmentCut === true) await this.#closeSegment()
    return plan
  }

  /** Writes the base copy of the last stretch, from a snapshot of a position within that stretch. */
  async writeBaseOf(snapshot: Contents, bytes: number): Promise<void> {
    const stretch = this.#current
    await this.#writeBase(stretch, snapshot, bytes)
    if (stretch === this.#current) this.#isBaseSpoilt = false
  }

  /** Drops the stretches that have expired whole, which takes no room on the disk. */
  async dropExpired(): Promise<void> {
    const plan = planRetention(this.stretches, this.#settings, this.#context.clock.date())
    if (plan !== undefined) await this.trim({ ...plan, cuts: [] })
  }

  /** Drops what the plan names. */
  async trim({ expired, cuts }: Plan): Promise<void> {
    for (const stretch of expired) {
      this.stretches.splice(this.stretches.indexOf(stretch), 1)
      this.#dropBase(stretch)
      this.#dropSegments(stretch, Infinity)
    }
    // This may make the room that the next base copy needs.
    await this.#removeGarbage()
    for (const { stretch, through } of cuts) {
      if (await this.#advanceBase(stretch, through)) this.#dropSegments(stretch, through.number)
      await this.#removeGarbage()
    }
  }

  /** Leaves every file under the current key. The open segment has that already. */
  async reencrypt(): Promise<void> {
    for (const name of this.#names) await reencrypt(this.#context, name)
  }

  /** Closes the files and releases the directory. Maintenance must have ended. Never rejects. */
  async close(): Promise<void> {
    if (this.#open !== undefined) await closeQuietly(this.#open.writer.file)
    await this.#claim.lock.release().catch(ignore)
  }

  get #current(): Stretch {
    return this.stretches[this.stretches.length - 1]
  }

  /** Names every segment and base copy. */
  get #names(): HistoryFile[] {
    return this.stretches.flatMap((stretch) => [
      ...stretch.segments.map(({ number }) => this.#nameOf(stretch, 'commits', number)),
      ...(stretch.base ? [this.#nameOf(stretch, 'base', stretch.base.number)] : []),
    ])
  }

  /** New files get the owner and the mode of the store's newest data file. */
  get #like(): string {
    const { method, filePosition } = this.#store
    return dataPath(this.#place.owners[0], method, filePosition.generation)
  }

  #nameOf({ id }: Stretch, kind: HistoryName['kind'], number: number) {
    return { stretch: id, storeId: this.#store.storeId, kind, number }
  }

  async #resume(onLoss: OnLoss): Promise<void> {
    const last = this.stretches.at(-1)
    const damage = last?.damage ?? this.#claim.listing.damage
    // A key that was left out by mistake must not cost a backup its past.
    if (this.#place.isOutside && damage !== undefined && damage.code !== 'PACT_CORRUPT')
      throw damage
    // The last writer may have died between a rename and the sync of its name.
    await syncNames(this.#context)
    await this.#removeGarbage()
    if (damage !== undefined) {
      onLoss(problemOf(damage), damage)
    } else if (last?.end === undefined) {
      // A mirror that is new or was lost has a warning of its own.
      const isExpected =
        !this.#place.isNew && (this.#place.isOutside || this.#place.owners.length === 1)
      if (isExpected) onLoss('Its files are missing.')
    } else if (this.#store.timeline.includes(last.end) !== true) {
      onLoss(`It ends at ${describePosition(last.end)}, which the store does not know.`)
    } else {
      const segment = last.segments.at(-1)
      if (segment !== undefined) await this.#reopenSegment(segment)
      this.#end = last.end
    }
  }

  async #reopenSegment(segment: Segment): Promise<void> {
    const context = this.#context
    const opened = await openHistoryFile(
      context,
      this.#nameOf(this.#current, 'commits', segment.number),
      'write',
    )
    try {
      const tail = await findTail(opened)
      if (tail.damage !== undefined) throw tail.damage
      await settleTail(context, tail, true)
      segment.bytes = tail.tip.end
      if (hasCurrentKey(context, opened.header)) {
        this.#open = { segment, writer: new FrameWriter(opened.source, context.clock, tail.tip) }
      }
    } finally {
      if (this.#open === undefined) await closeQuietly(opened.source.file)
    }
  }

  async #appendFrame(commits: readonly StoredCommit[], shapes: readonly Shape[]): Promise<void> {
    const first = this.#shapeCount
    const added: ShapesEntry[] =
      first < shapes.length ? [{ kind: 'shapes', first, shapes: shapes.slice(first) }] : []
    const frame = encodeEntries([...added, ...inBatches(commits)], this.#allocateFrame)
    const lost = this.#claim.lock.lost()
    if (lost !== undefined) throw lost
    if (this.#open === undefined)
      this.#open = await this.#createSegment(frame, commits[0].position.time)
    else await this.#open.writer.append(frame, FrameKind.entries)

    const { segment, writer } = this.#open
    segment.bytes = writer.end
    segment.end = this.#end = commits[commits.length - 1].position
    this.#shapeCount = shapes.length
    if (writer.end - writer.synced >= SYNC_EVERY) await this.sync()
  }

  async #createSegment(frame: Buffer, firstTime: number): Promise<OpenSegment> {
    const stretch = this.#current
    const start = this.#end
    if (start === undefined) throw new Error('No stretch has begun')
    const name = this.#nameOf(stretch, 'commits', start.number)
    const writer = await createHistoryFile(this.#context, name, this.#like, async (builder) => {
      await builder.writeContents(historyContents({ next: () => undefined }, [], [start]), ignore)
      await builder.append(frame)
    })
    const segment = { number: start.number, start, firstTime, bytes: writer.end, end: undefined }
    stretch.segments.push(segment)
    return { segment, writer }
  }

  async #closeSegment(): Promise<void> {
    await this.sync()
    if (this.#open !== undefined) await closeQuietly(this.#open.writer.file)
    this.#open = undefined
  }

  /** Moves a stretch's base copy on to a position. Resolves with whether the segments before that may go. */
  async #advanceBase(stretch: Stretch, to: TimedPosition): Promise<boolean> {
    const { base } = stretch
    if (base === undefined || base.number >= to.number) return true
    try {
      await this.#mergeBase(stretch, base, to)
      return true
    } catch (error) {
      if (!isUnreadable(error)) throw error
      const message =
        `Some past states in ${quote(this.#context.directory)} can no longer be restored. History ` +
        `goes on from a newer base copy. ${problemOf(error)}`
      this.#context.warn('PACT_HISTORY_LOST', message, error)
      // The newest base copy may be the only backup, so it stays until the store has given another.
      if (stretch === this.#current) this.#isBaseSpoilt = true
      else this.#dropBase(stretch)
      return stretch.base === undefined
    }
  }

  async #mergeBase(stretch: Stretch, base: KeptFile, to: TimedPosition): Promise<void> {
    const context = this.#context
    const name = this.#nameOf(stretch, 'base', base.number)
    const segments = stretch.segments
      .map(({ number }) => number)
      .filter((number) => number < to.number)
    const files = {
      id: stretch.id,
      storeId: name.storeId,
      base: base.number,
      segments,
      sealedNumber: 0,
    }
    const state = await stateAt(context, {
      base: name,
      commitsAfter: (position, onShapes) => readStretch(context, files, position, onShapes),
      lastNumber: to.number,
      lastTime: Infinity,
      expectedNumber: to.number,
      space: sortSpaceIn(context, this.#like, SORT_MEMORY),
    })
    try {
      if (!state.isAtLimit)
        throw corrupt(historyPath(context.directory, name), 0, 'commits after it are missing')
      await this.#writeBase(stretch, state.contents, state.bytes)
    } finally {
      await state.close()
    }
  }

  async #writeBase(stretch: Stretch, contents: Contents, bytes: number): Promise<void> {
    const context = this.#context
    const start = contents.epochEnds[contents.epochEnds.length - 1]
    const name = this.#nameOf(stretch, 'base', start.number)
    // One more unit stands for the final sync, so that the progress is not complete before it.
    const total = bytes + 1
    const writer = await createHistoryFile(context, name, this.#like, (builder) =>
      builder.writeContents(contents, () =>
        context.progress('history', Math.min(builder.length, bytes), total),
      ),
    )
    await closeQuietly(writer.file)
    context.progress('history', total, total)
    if (stretch.base?.number !== start.number) this.#dropBase(stretch)
    stretch.base = { number: start.number, start, bytes: writer.end }
    await this.#removeGarbage()
  }

  #dropBase(stretch: Stretch): void {
    if (stretch.base !== undefined) this.#discard(stretch, 'base', stretch.base.number)
    stretch.base = undefined
  }

  #dropSegments(stretch: Stretch, before: number): void {
    const count = stretch.segments.filter(({ number }) => number < before).length
    for (const { number } of stretch.segments.splice(0, count))
      this.#discard(stretch, 'commits', number)
  }

  #discard(stretch: Stretch, kind: HistoryName['kind'], number: number): void {
    this.#garbage.add(historyPath(this.#context.directory, this.#nameOf(stretch, kind, number)))
  }

  /** Each removal is synced, so that a crash leaves no hole between the files that remain. */
  async #removeGarbage(): Promise<void> {
    for (const path of this.#garbage) {
      await this.#context.disk.remove(path)
      await syncNames(this.#context)
      this.#garbage.delete(path)
    }
  }
}

/** Hears, as a sentence, why a history cannot go on from where it ends. */
export type OnLoss = (reason: string, cause?: unknown) => void

/** Puts a position entry before each run of commits that share an epoch and a time. */
function inBatches(commits: readonly StoredCommit[]): (PositionEntry | StoredCommit)[] {
  const entries: (PositionEntry | StoredCommit)[] = []
  let batch: { kind: 'position'; position: TimedPosition; count: number } | undefined
  for (const commit of commits) {
    const { position } = commit
    if (batch?.position.time !== position.time || batch.position.epoch.id !== position.epoch.id) {
      entries.push((batch = { kind: 'position', position, count: 0 }))
    }
    batch.position = position
    batch.count++
    entries.push(commit)
  }
  return entries
}
