import type { Snapshot, Store } from '../../api/store.js'
import type { ManualTransaction } from '../../api/transaction.js'
import { MiB } from '../../base/limits.js'
import { describeKey, encodeKey, ValueCodec, type Key } from '../../engine/index.js'
import { PactError } from '../../errors.js'
import { warn } from '../output.js'
import { BadRecord, blameRecord, type KeyValue, type InputRecord } from './records.js'
import { describeCollision } from './text/document-key.js'

/** Large, so that most inputs go in whole or not at all. Bytes are those of the input. */
export const FIRST_BATCH = { records: 10_000, bytes: 128 * MiB }
const LATER_BATCH = { records: 10_000, bytes: 16 * MiB }

/** What became of the input from its start up to some record. */
export interface Tally {
  records: number
  added: number
  replaced: number
  skipped: number
  /** The end of that record, as in "line 7". */
  through?: string
}

export function emptyTally(): Tally {
  return { records: 0, added: 0, replaced: 0, skipped: 0 }
}

interface Batch {
  readonly tx: ManualTransaction
  readonly keys: Set<Key>
  /** As it will be once this batch has committed. */
  readonly tally: Tally
  bytes: number
  last: InputRecord
}

/** Puts records into a store, with a transaction for each batch. */
export class Loader {
  /** All of this is durable. */
  committed = emptyTally()
  /** Set if a commit failed in such a way that the store may hold this much instead. */
  uncertain: Tally | undefined
  readonly #db: Store
  readonly #onDuplicate: DuplicateRule
  readonly #keyField: string | undefined
  /** Tells the two kinds of duplicate apart. Only where needed, since it keeps old data alive. */
  readonly #before: Snapshot | undefined
  #batch: Batch | undefined
  #hasWarnedOfCollision = false

  constructor(db: Store, { onDuplicate, key }: DuplicateOptions) {
    this.#db = db
    this.#onDuplicate = onDuplicate
    this.#keyField = key
    this.#before = onDuplicate === 'error' && db.size > 0 ? db.snapshot() : undefined
  }

  async add(records: Iterable<InputRecord>): Promise<void> {
    for (const record of records) {
      const batch = (this.#batch ??= this.#begin(record))
      try {
        await this.#put(batch, record)
      } catch (error) {
        throw blameRecord(record, error)
      }
      batch.last = record
      batch.bytes += record.size
      const done = this.committed.records
      const limit = done === 0 ? FIRST_BATCH : LATER_BATCH
      if (++batch.tally.records - done >= limit.records || batch.bytes >= limit.bytes) {
        await this.commit()
      }
    }
  }

  async commit(): Promise<void> {
    const batch = this.#batch
    if (batch === undefined) return
    this.#batch = undefined
    batch.tally.through = batch.last.end()
    try {
      await batch.tx.commit()
    } catch (error) {
      const isUnknown = error instanceof PactError && error.code === 'PACT_OUTCOME_UNKNOWN'
      if (isUnknown) this.uncertain = batch.tally
      throw error
    }
    this.committed = batch.tally
  }

  #begin(last: InputRecord): Batch {
    return { tx: this.#db.begin(), keys: new Set(), tally: { ...this.committed }, bytes: 0, last }
  }

  #put(batch: Batch, record: InputRecord): Promise<void> {
    const entry = record.read()
    const [given, value] = entry
    const key = encodeKey(given)
    if (batch.keys.has(key) || this.#db.has(given)) return this.#putDuplicate(batch, record, entry)
    batch.tally.added++
    batch.keys.add(key)
    return batch.tx.put(given, value)
  }

  async #putDuplicate({ tx, keys, tally }: Batch, record: InputRecord, [key, value]: KeyValue) {
    const field = this.#hasWarnedOfCollision ? undefined : this.#keyField
    let collision: string | undefined
    if (field !== undefined) {
      // A read outside the transaction takes no lock, and so costs much less.
      const earlier = keys.has(encodeKey(key)) ? await tx.get(key) : this.#db.get(key)
      collision = describeCollision(earlier, value, field)
    }
    if (this.#onDuplicate === 'error') {
      const where = this.#before?.has(key) ? 'store' : 'input'
      throw new DuplicateKey(record, encodeKey(key), where, collision)
    }
    if (collision !== undefined) {
      this.#hasWarnedOfCollision = true
      warn(`${record.place()}: ${collision} Only one is kept. Later such pairs are not reported.`)
    }
    if (this.#onDuplicate === 'skip') {
      tally.skipped++
    } else {
      tally.replaced++
      keys.add(encodeKey(key))
      await tx.put(key, value)
    }
  }
}

/**
 * Reads at least a first batch, and refuses all that a new store would, so that none is made for
 * input that fails there. Resolves with the records that it took.
 */
export async function rehearse(
  nextGroup: () => Promise<Iterable<InputRecord> | undefined>,
  { onDuplicate, key: field }: DuplicateOptions,
): Promise<InputRecord[]> {
  const codec = new ValueCodec()
  const byKey = new Map<Key, InputRecord>()
  const records: InputRecord[] = []
  for (let bytes = 0; records.length < FIRST_BATCH.records && bytes < FIRST_BATCH.bytes;) {
    const group = await nextGroup()
    if (group === undefined) break
    for (const record of group) {
      try {
        const [given, value] = record.read()
        const key = encodeKey(given)
        const earlier = byKey.get(key)
        if (onDuplicate === 'error' && earlier !== undefined) {
          const collision =
            field === undefined ? undefined : describeCollision(earlier.read()[1], value, field)
          throw new DuplicateKey(record, key, 'input', collision)
        }
        byKey.set(key, record)
        codec.encode(key, value)
      } catch (error) {
        throw blameRecord(record, error)
      }
      records.push(record)
      bytes += record.size
    }
  }
  return records
}

/** What to do with a key that is in the store, or came earlier in the input. */
export type DuplicateRule = 'error' | 'replace' | 'skip'

export interface DuplicateOptions {
  readonly onDuplicate: DuplicateRule
  /** The key field, if the records are documents. Two different ids in it may give one key. */
  readonly key?: string
}

/** It has no advice, since that depends on how far the import got. */
export class DuplicateKey extends BadRecord {
  /** True if the two records are documents with different ids. */
  readonly isCollision: boolean

  constructor(record: InputRecord, key: Key, where: 'store' | 'input', collision?: string) {
    const problem = where === 'store' ? 'is already in the store' : 'came earlier in the input'
    super(record.place(), `The key ${describeKey(key)} ${problem}. ${collision ?? ''}`.trimEnd())
    this.isCollision = collision !== undefined
  }
}
