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

// Group commit. Entries gather in a batch for one turn of the event loop, and the batch is saved
// with one write and one sync. A batch goes from `open` to `saving`, and then to `saved` or
// `failed`.
//
// A transaction may release its locks as soon as its entry is queued, since later transactions read
// its versions from the queue. That is safe because of these invariants:
//
// - Batches are saved one at a time, in order.
// - A batch that fails takes all later batches with it, since they may have read its versions.
// - Plain reads see a batch only once it is saved.

/** A batch takes no further entries once it is this large. */
const FULL_BATCH = 16 * MiB

const NO_VERSIONS = new IntentionsList()

/** Is told what becomes of the queued batches. */
export interface QueueListener {
  /** Called in the tick in which plain reads begin to see the batch. */
  onShown(batch: Batch): void
  /** Called when the queue has failed, which withdraws the versions that were read from it. */
  onFailure(error: PactError): void
}

/** Entries that wait to be saved together. */
export class QueuedBatch implements Batch {
  /** Counts the queue's batches from 1, so a later batch has a higher number. */
  readonly number: number
  readonly entries: Entry[] = []
  readonly onShown: () => void
  /** Resolves when the batch is saved, and rejects if it fails. */
  readonly saved = new Deferred()
  state: 'open' | 'saving' | 'saved' | 'failed' = 'open'
  versions = NO_VERSIONS
  mustSync = false
  /** About how large the entries are. */
  bytes = 0
  /** How many of the entries are promises to others. See `isBinding`. */
  bindingEntries = 0
  /**
   * False while `versions` is a lone commit's own list, which a second commit must copy to add to.
   */
  #ownsVersions = false

  constructor(number: number, listener: QueueListener) {
    this.number = number
    this.onShown = () => listener.onShown(this)
    void handled(this.saved.promise)
  }

  /**
   * True if several distributed transactions are under way, so more of their messages will arrive.
   */
  get isLoopBusy(): boolean {
    return this.bindingEntries > 1
  }

  add(entry: Entry): void {
    this.entries.push(entry)
    if (entry.kind !== 'commit' && !('prepared' in entry)) return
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

/** The entries that have been submitted and are not yet saved. */
export class CommitQueue {
  readonly #manager: RecoveryManager
  readonly #clock: Clock
  /** False under `durability: 'relaxed'`, where a local commit does not wait for a sync. */
  readonly #isStrict: boolean
  readonly #listener: QueueListener
  readonly #memory: MemoryGuard | undefined
  /** The batches, oldest first. Only the first can be saving, and only the last takes entries. */
  readonly #batches: QueuedBatch[] = []
  #batchCount = 0
  /** The first failure that left it unknown whether a batch is on disk. */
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

  /** False once it is unknown whether some batch is on disk. */
  get isCertain(): boolean {
    return this.#unknownOutcome === undefined
  }

  /**
   * Returns the error for writes that would pass `memoryLimit`. Ask in the tick of their `submit`.
   */
  refusalOf(writes: IntentionsList): PactError | undefined {
    return this.#memory?.refusalOf?.(writes, this.#newest)
  }

  /** Resolves when the entry is saved. A metadata `record` is saved atomically with the entry. */
  submit(entry: Entry, record?: MetadataRecord): Promise<void> {
    this.#memory?.onSubmit?.(entry, this.#newest)
    const batch = this.#openBatch()
    batch.add(entry)
    if (record !== undefined) batch.add(record)
    if (record !== undefined || isBinding(entry)) batch.bindingEntries++
    batch.mustSync ||= batch.bindingEntries > 0 || (this.#isStrict && entry.kind === 'commit')
    return batch.saved.promise
  }

  /** Submits a commit that is synced before it is shown, even under `'relaxed'`. */
  submitSynced(entry: Entry): Promise<void> {
    this.#openBatch().mustSync = true
    return this.submit(entry)
  }

  /**
   * Saves the open batch before the event loop turns, for a caller who expects no other entries to
   * join it. That caller must let the loop turn between its commits, as carrying a message does.
   */
  flushNow(): void {
    void Promise.resolve().then(this.#saveIfOpen)
  }

  /** Returns the batch that has the newest unsaved version of a key. */
  find(key: Key, hash: number): QueuedBatch | undefined {
    for (let i = this.#batches.length - 1; i >= 0; i--) {
      if (this.#batches[i].versions.get(key, hash) !== undefined) return this.#batches[i]
    }
    return undefined
  }

  /** Returns the first key in the range that any batch writes or deletes. */
  firstKey(range: KeyRange, reverse: boolean): Key | undefined {
    let first: Key | undefined
    for (const { versions } of this.#batches) {
      first = nearer(first, versions.firstKey(range, reverse), reverse)
    }
    return first
  }

  /**
   * Throws if the outcome of an earlier commit is unknown. That commit has released its locks and
   * may yet be found after a reopen, so what is read here may be stale.
   */
  checkCertain(): void {
    if (this.#unknownOutcome === undefined) return
    const message =
      "The store cannot take part in a node's transactions, since the outcome of an earlier " +
      'commit is unknown. Close it, and open it again.'
    throw new PactError('PACT_IO', message, { cause: this.#unknownOutcome })
  }

  /**
   * Makes all that has been read here durable, before a read-only vote lets others commit on it.
   */
  async syncReads(): Promise<void> {
    this.checkCertain()
    if (!this.#isStrict) await this.#manager.flush()
  }

  /** Settles when the newest entry so far is saved, or fails. */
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
 * True for a promise to others, such as a vote or a decision, which is synced under either
 * durability. Erasing metadata promises nothing: a record that comes back after a crash is erased
 * again.
 */
function isBinding(entry: Entry): boolean {
  return entry.kind === 'metadata' ? entry.text !== undefined : entry.kind !== 'commit'
}
