import type { Clock } from '../base/clock.js'
import { MiB } from '../base/limits.js'
import { Deferred, handled } from '../base/promises.js'
import { nearer, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { ioError, PactError } from '../errors.js'
import { IntentionsList } from './intentions-list.js'
import { committedBy, readSetBytes, type Entry, type MetadataRecord } from './entry.js'
import type { MemoryGuard, NewestVersion } from './memory-guard.js'
import type { Batch, RecoveryManager } from './recovery-manager.js'

/** A batch takes no further entries once it is this large. */
const FULL_BATCH = 16 * MiB

const NO_VERSIONS = new IntentionsList()

export interface QueueListener {
  /** Plain reads see the batch from this tick on. */
  onShown(batch: Batch): void
  /** Versions that could be read from the queue have been withdrawn. */
  onFailure(error: PactError): void
}

export class QueuedBatch implements Batch {
  readonly number: number
  readonly entries: Entry[] = []
  readonly onShown: () => void
  readonly saved = new Deferred()
  state: 'open' | 'saving' | 'saved' | 'failed' = 'open'
  versions = NO_VERSIONS
  mustSync = false
  bytes = 0
  /** How many of its entries are votes and decisions. */
  bindingEntries = 0
  /** A lone commit's list serves as it is. The second commit makes a copy to add to. */
  #ownsVersions = false

  constructor(number: number, listener: QueueListener) {
    this.number = number
    this.onShown = () => listener.onShown(this)
    void handled(this.saved.promise)
  }

  /** Several distributed transactions are under way, so more of their messages will arrive. */
  get isLoopBusy(): boolean {
    return this.bindingEntries > 1
  }

  add(entry: Entry): void {
    this.entries.push(entry)
    if (entry.kind === 'metadata') return
    const { intentions } = entry.kind === 'commit' ? entry : entry.prepared
    this.bytes +=
      intentions.bytes + (entry.kind === 'prepare' ? readSetBytes(entry.prepared.reads) : 0)
    if (committedBy(entry) !== undefined) this.#commit(intentions)
  }

  #commit(intentions: IntentionsList): void {
    if (this.versions === NO_VERSIONS) {
      this.versions = intentions
      return
    }
    if (!this.#ownsVersions) {
      const first = this.versions
      this.versions = new IntentionsList()
      this.#ownsVersions = true
      this.versions.writeAll(first)
    }
    this.versions.writeAll(intentions)
  }
}

/**
 * Group commit. A transaction is committed once it has its place here, and may then drop its locks:
 * later transactions read its versions from the queue, and are saved after it or not at all.
 */
export class CommitQueue {
  readonly #manager: RecoveryManager
  readonly #clock: Clock
  readonly #isStrict: boolean
  readonly #listener: QueueListener
  readonly #memory: MemoryGuard | undefined
  /** Oldest first. Only the first can be saving, and only the last takes entries. */
  readonly #batches: QueuedBatch[] = []
  #batchCount = 0
  #unknownOutcome: PactError | undefined

  constructor(
    manager: RecoveryManager,
    clock: Clock,
    isStrict: boolean,
    listener: QueueListener,
    memory?: MemoryGuard,
  ) {
    this.#manager = manager
    this.#clock = clock
    this.#isStrict = isStrict
    this.#listener = listener
    this.#memory = memory
  }

  /** The error for writes that would pass `memoryLimit`. Ask in the tick in which they are submitted. */
  refusalOf(writes: IntentionsList): PactError | undefined {
    return this.#memory?.refusalOf?.(writes, this.#newest)
  }

  /** A memo that comes with an entry is saved with it, or not at all. */
  submit(entry: Entry, memo?: MetadataRecord): Promise<void> {
    this.#memory?.onSubmit?.(entry, this.#newest)
    const batch = this.#openBatch()
    batch.add(entry)
    if (memo !== undefined) batch.add(memo)
    if (memo !== undefined || isBinding(entry)) batch.bindingEntries++
    batch.mustSync ||= batch.bindingEntries > 0 || (this.#isStrict && entry.kind === 'commit')
    return batch.saved.promise
  }

  /** A commit that is synced before it is shown, under either durability. */
  submitSynced(entry: Entry): Promise<void> {
    this.#openBatch().mustSync = true
    return this.submit(entry)
  }

  /**
   * Saves before the event loop turns, for a caller who expects nothing to gather. That caller must
   * see to it that the loop does turn between its commits, as it does to carry a message.
   */
  flushNow(): void {
    void Promise.resolve().then(this.#saveIfOpen)
  }

  /** The batch with the newest unsaved version of a key. */
  find(key: Key, hash: number): QueuedBatch | undefined {
    for (let i = this.#batches.length - 1; i >= 0; i--) {
      if (this.#batches[i].versions.get(key, hash) !== undefined) return this.#batches[i]
    }
    return undefined
  }

  firstKey(range: KeyRange, reverse: boolean): Key | undefined {
    let first: Key | undefined
    for (const { versions } of this.#batches) {
      first = nearer(first, versions.firstKey(range, reverse), reverse)
    }
    return first
  }

  /** A commit that may yet be found after a reopen has left no lock, so reads here may be stale. */
  checkCertain(): void {
    if (this.#unknownOutcome === undefined) return
    const message =
      "The store cannot take part in a node's transactions, since the outcome of an earlier " +
      'commit is unknown. Close it, and open it again.'
    throw new PactError('PACT_IO', message, { cause: this.#unknownOutcome })
  }

  /** For a read-only vote: others will commit on the strength of what has been read here. */
  async syncReads(): Promise<void> {
    this.checkCertain()
    if (!this.#isStrict) await this.#manager.flush()
  }

  /** Settles as the newest entry so far does. */
  async drain(): Promise<void> {
    await this.#batches.at(-1)?.saved.promise
  }

  readonly #newest: NewestVersion = (key, hash) =>
    (this.find(key, hash)?.versions ?? this.#manager.objects).get(key, hash)

  #openBatch(): QueuedBatch {
    const last = this.#batches.at(-1)
    if (last?.state === 'open' && last.bytes < FULL_BATCH) return last
    const batch = new QueuedBatch(++this.#batchCount, this.#listener)
    if (this.#batches.push(batch) === 1) this.#saveSoon()
    return batch
  }

  /**
   * Waiting a turn gathers every commit that is ready, and lets timers and I/O run between syncs.
   */
  #saveSoon(): void {
    this.#clock.nextTurn(this.#saveIfOpen)
  }

  readonly #saveIfOpen = (): void => {
    if (this.#batches.at(0)?.state === 'open') void this.#saveFirst()
  }

  async #saveFirst(): Promise<void> {
    const batch = this.#batches[0]
    batch.state = 'saving'
    try {
      await this.#manager.save(batch)
    } catch (error) {
      this.#failAll(ioError('The commit could not be saved', error))
      return
    }
    this.#batches.shift()
    batch.state = 'saved'
    batch.saved.resolve()
    if (this.#batches.length > 0) this.#saveSoon()
    this.#memory?.onSaved?.()
  }

  /** Later batches may have built on the one that failed, so they fail with it. */
  #failAll(error: PactError): void {
    if (error.code === 'PACT_OUTCOME_UNKNOWN') this.#unknownOutcome ??= error
    const message = `The transaction did not commit, because one queued before it failed: ${error.message}`
    const consequence = new PactError('PACT_IO', message, { cause: error.cause ?? error })
    for (const batch of this.#batches.splice(0)) {
      batch.saved.reject(batch.state === 'saving' ? error : consequence)
      batch.state = 'failed'
    }
    this.#memory?.onFailure?.()
    this.#listener.onFailure(error)
  }
}

/**
 * A vote or a decision is a promise to others, so it is synced under either durability. A memo that
 * comes back after a crash is only erased again.
 */
function isBinding(entry: Entry): boolean {
  return entry.kind === 'metadata' ? entry.text !== undefined : entry.kind !== 'commit'
}
