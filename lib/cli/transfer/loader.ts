// Puts imported records into a store, with one transaction for each batch, and applies the rule for
// duplicate keys. At most one batch is open at a time, and it commits before the next begins.
//
// As the only writer, the loader puts each record as it comes. On a shared store it gathers a batch
// first, so that slow input holds no locks, and a conflict or a takeover can run the batch again.
import type { Snapshot, Store } from '../../api/store.js'
import type { ManualTransaction, Transaction } from '../../api/transaction.js'
import { MiB } from '../../base/limits.js'
import { describeKey, encodeKey, ValueCodec, type Key } from '../../engine/index.js'
import { PactError } from '../../errors.js'
import { warn } from '../output.js'
import type { CollectionLoader } from './collection-loader.js'
import {
  BadRecord,
  withPlaceOf,
  type CollectionItem,
  type InputRecord,
  type KeyValue,
} from './records.js'
import { describeCollision } from './text/document-key.js'

/**
 * A batch ends at either limit, where bytes are those of the input. The first batch is large, so
 * that most inputs go in whole or not at all.
 */
const FIRST_BATCH = { records: 10_000, bytes: 128 * MiB }
const LATER_BATCH = { records: 10_000, bytes: 16 * MiB }

/**
 * What became of the records from the start of the input up to some record. `--json` prints these
 * fields.
 */
export interface ImportCounts {
  records: number
  added: number
  replaced: number
  skipped: number
  /** The definitions of collections and queues, if there were any. They are not among the records. */
  collections?: number
  /** The records of collections that were written but had expired already, if there were any. */
  expired?: number
  /** Where the last counted record ends, as in "line 7". */
  through?: string
}

/** The counts before any record. */
export function zeroCounts(): ImportCounts {
  return { records: 0, added: 0, replaced: 0, skipped: 0 }
}

/** One attempt to put a batch. */
interface Attempt<Tx = Transaction> {
  readonly tx: Tx
  /** The keys that this batch has written, which `db.has` cannot see yet. */
  readonly keys: Set<Key>
  /** The counts of the whole import, as they will be once this batch has committed. */
  readonly counts: ImportCounts
}

interface Batch {
  /** Absent on a shared store, where the records wait in `gathered`. */
  readonly attempt: Attempt<ManualTransaction> | undefined
  readonly gathered: InputRecord[]
  records: number
  bytes: number
  last: InputRecord
}

/** What a loader works beside. */
interface Surroundings {
  /** True if other processes may write the store. */
  readonly isShared: boolean
  /** No commit begins once this has aborted, so the counts can be reported without waiting. */
  readonly signal: AbortSignal
}

/** Puts records into a store, with a transaction for each batch. */
export class Loader {
  /** The counts of the batches that are durable. */
  committed = zeroCounts()
  /**
   * Set while a commit is under way, and if its outcome stays unknown. The store then matches either
   * these counts or `committed`.
   */
  uncertain: ImportCounts | undefined
  readonly #db: Store
  readonly #isShared: boolean
  readonly #signal: AbortSignal
  readonly #onDuplicate: DuplicateRule
  readonly #keyField: string | undefined
  /**
   * The store as it was before the import, which tells a key that was already there from one that
   * came earlier in the input. The snapshot keeps old data alive, so it is taken only if an error
   * would need it.
   */
  readonly #before: Snapshot | undefined
  #batch: Batch | undefined
  /** Loaded with the first item that belongs to a collection. */
  #collections: CollectionLoader | undefined
  #hasWarnedOfCollision = false

  constructor(
    db: Store,
    { onDuplicate, key, collection }: DuplicateOptions,
    { isShared, signal }: Surroundings,
  ) {
    this.#db = db
    this.#isShared = isShared
    this.#signal = signal
    this.#onDuplicate = onDuplicate
    this.#keyField = key
    const mayMeetKey = onDuplicate === 'error' && collection === undefined && db.size > 0
    this.#before = mayMeetKey ? db.snapshot() : undefined
  }

  /** Puts the records, and commits each batch that they fill. */
  async add(records: Iterable<InputRecord>): Promise<void> {
    for (const record of records) {
      const batch = (this.#batch ??= this.#begin(record))
      try {
        if (batch.attempt === undefined) batch.gathered.push(record)
        else await this.#put(batch.attempt, record)
      } catch (error) {
        throw withPlaceOf(record, error)
      }
      batch.last = record
      batch.bytes += record.size
      const limit = this.committed.through === undefined ? FIRST_BATCH : LATER_BATCH
      if (++batch.records >= limit.records || batch.bytes >= limit.bytes) await this.commit()
    }
  }

  /** Completes the collections that the input has defined. Call it after the last commit. */
  async buildMissingIndexes(): Promise<void> {
    await this.#collections?.buildMissingIndexes(this.#signal)
  }

  /** Commits the open batch, if there is one. */
  async commit(): Promise<void> {
    const batch = this.#batch
    if (batch === undefined) return
    this.#batch = undefined
    const { attempt } = batch
    try {
      if (attempt === undefined) {
        const work = (tx: Transaction) => this.#putGathered(tx, batch)
        this.committed = await this.#db.transaction(work, { label: 'pactdb import' })
      } else {
        const counts = this.#beforeCommit(attempt, batch)
        await attempt.tx.commit()
        this.committed = counts
      }
    } catch (error) {
      const isUnknown = error instanceof PactError && error.code === 'PACT_OUTCOME_UNKNOWN'
      if (!isUnknown) this.uncertain = undefined
      throw error
    }
    this.uncertain = undefined
  }

  #begin(last: InputRecord): Batch {
    const attempt = this.#isShared ? undefined : this.#attemptIn(this.#db.begin())
    return { attempt, gathered: [], records: 0, bytes: 0, last }
  }

  #attemptIn<Tx>(tx: Tx): Attempt<Tx> {
    return { tx, keys: new Set(), counts: { ...this.committed } }
  }

  /** Returns the counts that the attempt's commit will lead to. */
  #beforeCommit({ counts }: Attempt, { last }: Batch): ImportCounts {
    this.#signal.throwIfAborted()
    return (this.uncertain = { ...counts, through: last.end() })
  }

  async #putGathered(tx: Transaction, batch: Batch): Promise<ImportCounts> {
    // An earlier attempt is known not to have committed.
    this.uncertain = undefined
    const attempt = this.#attemptIn(tx)
    for (const record of batch.gathered) {
      try {
        const item = record.read()
        // Only a read in the transaction keeps another process from adding the key meanwhile.
        await this.#put(attempt, record, item, 'collection' in item ? false : await tx.has(item[0]))
      } catch (error) {
        throw withPlaceOf(record, error)
      }
    }
    return this.#beforeCommit(attempt, batch)
  }

  #put(
    attempt: Attempt,
    record: InputRecord,
    item = record.read(),
    isStored?: boolean,
  ): Promise<void> {
    if ('collection' in item) return this.#putInCollection(attempt, record, item)
    const [given, value] = item
    const key = encodeKey(given)
    attempt.counts.records++
    if ((isStored ?? this.#db.has(given)) || attempt.keys.has(key))
      return this.#putDuplicate(attempt, record, item)
    attempt.counts.added++
    attempt.keys.add(key)
    return attempt.tx.put(given, value)
  }

  async #putInCollection({ tx, keys, counts }: Attempt, record: InputRecord, item: CollectionItem) {
    if (this.#collections === undefined) {
      const { CollectionLoader } = await import('./collection-loader.js')
      this.#collections = new CollectionLoader(this.#db, this.#onDuplicate === 'replace')
    }
    const placed = await this.#collections.put(tx, item)
    if ('definition' in item) counts.collections = (counts.collections ?? 0) + 1
    if (placed === undefined) return
    counts.records++
    const isWritten = !placed.isDuplicate || this.#onDuplicate === 'replace'
    if (isWritten && placed.hasExpired) counts.expired = (counts.expired ?? 0) + 1
    if (!placed.isDuplicate) {
      counts.added++
      keys.add(placed.key)
    } else if (this.#onDuplicate === 'error') {
      const earlier = this.committed.through === undefined ? 'store' : 'unknown'
      throw new DuplicateKey(record, placed.describe(), keys.has(placed.key) ? 'input' : earlier)
    } else counts[this.#onDuplicate === 'skip' ? 'skipped' : 'replaced']++
  }

  #originOf(key: KeyValue[0], keysOfBatch: Set<Key>): Origin {
    if (this.#before?.has(key)) return 'store'
    if (!this.#isShared || keysOfBatch.has(encodeKey(key))) return 'input'
    return this.committed.records === 0 ? 'store' : 'either'
  }

  async #putDuplicate({ tx, keys, counts }: Attempt, record: InputRecord, [key, value]: KeyValue) {
    const field = this.#hasWarnedOfCollision ? undefined : this.#keyField
    let collision: string | undefined
    if (field !== undefined) {
      // A read outside the transaction takes no lock, and so costs much less.
      const earlier = keys.has(encodeKey(key)) ? await tx.get(key) : this.#db.get(key)
      collision = describeCollision(earlier, value, field)
    }
    if (this.#onDuplicate === 'error') {
      throw new DuplicateKey(
        record,
        describeKey(encodeKey(key)),
        this.#originOf(key, keys),
        collision,
      )
    }
    if (collision !== undefined) {
      this.#hasWarnedOfCollision = true
      warn(`${record.place()}: ${collision} Only one is kept. Later such pairs are not reported.`)
    }
    if (this.#onDuplicate === 'skip') {
      counts.skipped++
    } else {
      counts.replaced++
      keys.add(encodeKey(key))
      await tx.put(key, value)
    }
  }
}

/**
 * Reads at least a first batch, and throws for anything that a new store would refuse, so that no
 * store is made for such input. Resolves with the records that were read.
 */
export async function dryRunFirstBatch(
  nextGroup: () => Promise<Iterable<InputRecord> | undefined>,
  options: DuplicateOptions,
  signal: AbortSignal,
): Promise<InputRecord[]> {
  const dryRun = new DryRun(options, signal)
  const records: InputRecord[] = []
  try {
    for (let bytes = 0; records.length < FIRST_BATCH.records && bytes < FIRST_BATCH.bytes;) {
      const group = await nextGroup()
      if (group === undefined) break
      for (const record of group) {
        if (!dryRun.checkKeyValue(record)) await dryRun.checkInCollection(record)
        records.push(record)
        bytes += record.size
      }
    }
  } finally {
    await dryRun.close()
  }
  return records
}

/** Checks records as a new store would. Those of collections have more rules, so they go into a store in memory. */
class DryRun {
  readonly #options: DuplicateOptions
  readonly #signal: AbortSignal
  readonly #codec = new ValueCodec()
  readonly #byKey = new Map<Key, InputRecord>()
  #db: Store | undefined
  #loader: Loader | undefined

  constructor(options: DuplicateOptions, signal: AbortSignal) {
    this.#options = options
    this.#signal = signal
  }

  /** Returns `false`, and checks nothing, if the record belongs to a collection. */
  checkKeyValue(record: InputRecord): boolean {
    const { onDuplicate, key: field } = this.#options
    try {
      const item = record.read()
      if ('collection' in item) return false
      const [given, value] = item
      const key = encodeKey(given)
      const earlier = onDuplicate === 'error' ? this.#byKey.get(key)?.read() : undefined
      if (earlier !== undefined && !('collection' in earlier)) {
        const collision =
          field === undefined ? undefined : describeCollision(earlier[1], value, field)
        throw new DuplicateKey(record, describeKey(key), 'input', collision)
      }
      this.#byKey.set(key, record)
      this.#codec.encode(key, value)
      return true
    } catch (error) {
      throw withPlaceOf(record, error)
    }
  }

  async checkInCollection(record: InputRecord): Promise<void> {
    this.#db ??= await (await import('../../index.js')).openInMemory()
    this.#loader ??= new Loader(this.#db, this.#options, { isShared: false, signal: this.#signal })
    await this.#loader.add([record])
  }

  async close(): Promise<void> {
    await this.#db?.close()
  }
}

/** What to do with a key that is in the store, or came earlier in the input. */
export type DuplicateRule = 'error' | 'replace' | 'skip'

/** The flags that decide what a duplicate key leads to. */
export interface DuplicateOptions {
  readonly onDuplicate: DuplicateRule
  /** The key field, if the records are documents. Two different ids in it may give one key. */
  readonly key?: string
  /** With this, the input has none of the store's own keys. */
  readonly collection?: string
}

const ORIGINS = {
  store: 'is already in the store',
  input: 'came earlier in the input',
  either: 'came earlier in the input, or another process has added it',
  unknown: 'is already in the store, or came earlier in the input',
}

/** Where the first of two equal keys came from. */
type Origin = keyof typeof ORIGINS

/**
 * The error for a duplicate key. Its message has no advice, since that depends on how far the
 * import got.
 */
export class DuplicateKey extends BadRecord {
  /** True if the two records are documents with different ids. */
  readonly isCollision: boolean

  /** `key` is as the message shows it. */
  constructor(record: InputRecord, key: string, origin: Origin, collision?: string) {
    const problem = ORIGINS[origin]
    super(record.place(), `The key ${key} ${problem}. ${collision ?? ''}`.trimEnd())
    this.isCollision = collision !== undefined
  }
}
