import type { Cancel } from '../../base/clock.js'
import { MiB } from '../../base/limits.js'
import { ignore, Mutex } from '../../base/promises.js'
import { freeBytesBeside } from '../../disk/files.js'
import type { Appender } from '../files/appender.js'
import { removeLeftovers } from '../files/file-names.js'
import type { FrameWriter } from '../files/frame-writer.js'
import type { RecoveryContext } from '../recovery-manager.js'

// Removes the data files that a checkpoint or compaction has superseded. The owner of a shared
// store keeps the newest of them for a moment. A follower that was busy during several checkpoints
// can then still read each commit, where it would otherwise report a gap.
//
// To recovery, a kept file is like one that a crash has left behind. The kept files are always the
// newest of the superseded ones, so a follower that finds one finds all that come after it.

/** The most that the kept files take together. */
const MAX_BYTES = 64 * MiB
/** Files are kept only while the disk has this much room. */
const MIN_FREE_BYTES = 4 * MAX_BYTES
const TICK_MS = 1000
/** A file is removed at this tick of the timer after it was superseded. */
const TICKS_TO_KEEP = 5

/** A data file that the store does not need. */
export interface SupersededFile {
  readonly generation: number
  readonly path: string
  readonly size: number
}

/** The files that one writer has superseded, and has not yet removed. */
export class SupersededFiles {
  readonly #context: RecoveryContext
  readonly #appender: Appender<FrameWriter>
  /** Oldest first, each with the tick at which it goes. */
  readonly #kept: (SupersededFile & { readonly until: number })[] = []
  /** Lets `removeAll` wait for the timer's removals, which must end before the lock is released. */
  readonly #mutex = new Mutex()
  #ticks = 0
  #stopTimer: Cancel | undefined

  constructor(context: RecoveryContext, appender: Appender<FrameWriter>) {
    this.#context = context
    this.#appender = appender
  }

  /**
   * Takes the files before `oldestNeeded`, oldest first, and removes those that are not worth
   * keeping. Call it only when `removeLeftovers` may be called.
   */
  add(files: readonly SupersededFile[], oldestNeeded: number, hasHistory: boolean): Promise<void> {
    const { clock, publisher, keyring } = this.#context
    const kept = this.#kept
    // History fills a gap anyway, and a rotation must leave nothing under the old key.
    const mayKeep =
      publisher !== undefined &&
      !hasHistory &&
      keyring?.hasPreviousKeys !== true &&
      freeBytesBeside(this.#appender.writer) >= MIN_FREE_BYTES
    const until = this.#ticks + TICKS_TO_KEEP
    if (!mayKeep) kept.length = 0
    else
      for (const { generation, path, size } of files) kept.push({ generation, path, size, until })
    let bytes = kept.reduce((sum, { size }) => sum + size, 0)
    while (bytes > MAX_BYTES) bytes -= kept.splice(0, 1)[0].size
    if (kept.length > 0)
      this.#stopTimer ??= clock.every(TICK_MS, () => void this.#removeDueBy(++this.#ticks))
    return removeLeftovers(this.#context, kept.at(0)?.generation ?? oldestNeeded)
  }

  /** Removes the kept files at once. Never rejects. */
  removeAll(): Promise<void> {
    return this.#removeDueBy(Infinity)
  }

  /** A file that cannot be removed is left to the next checkpoint or open. */
  #removeDueBy(tick: number): Promise<void> {
    const due = this.#kept.splice(0, this.#kept.filter(({ until }) => until <= tick).length)
    if (this.#kept.length === 0) {
      this.#stopTimer?.()
      this.#stopTimer = undefined
    }
    return this.#mutex.runExclusive(async () => {
      for (const { path } of due) {
        // If another program has restored older files here, the name may be that of one of them.
        if (!this.#appender.isWritable || !this.#appender.areFilesOurs()) return
        await this.#context.disk.remove(path).catch(ignore)
      }
    })
  }
}
