import { splitAfter, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { Isolation, Wait } from '../concurrency/concurrency-control.js'
import type { LocalCursor } from './local-transaction.js'
import { MergingIterator } from './merging-iterator.js'
import type { TentativeVersions } from './tentative-versions.js'

/** What a scan needs of its transaction. */
interface ScanningTransaction {
  readonly versions: TentativeVersions
  readonly isolation: Isolation
}

/** Runs each step of a scan in order with the transaction's other operations. */
export interface OperationOrder {
  perform<T>(admit: () => Wait, act: () => T): Promise<T>
}

/**
 * A transaction's pass through a range of its store. The scan locks only the part of the range that
 * it has passed, absent keys included, so a scan that stops early leaves the rest free.
 */
export class RangeScan implements LocalCursor {
  number: number | undefined
  found: [Key, Version] | undefined
  readonly #tx: ScanningTransaction
  readonly #order: OperationOrder
  readonly #reverse: boolean
  readonly #iterator: MergingIterator
  /** The part of the range that has not been passed. */
  #rest: KeyRange

  constructor(
    tx: ScanningTransaction,
    order: OperationOrder,
    range: KeyRange,
    reverse: boolean,
    number: number | undefined,
    keysOnly = false,
  ) {
    this.number = number
    this.#tx = tx
    this.#order = order
    this.#rest = range
    this.#reverse = reverse
    this.#iterator = new MergingIterator(tx.versions, reverse, keysOnly)
  }

  next(): Promise<[Key, Version] | undefined> {
    return this.#order.perform(this.advance, () => this.found)
  }

  /**
   * Locks the range up to the next entry, and leaves that entry in `found`. After a wait this seeks
   * again, since the transaction that held the lock may have added or removed keys.
   */
  readonly advance = (): Wait => {
    const { versions, isolation } = this.#tx
    this.number ??= versions.beginScan()
    this.found = undefined
    while (this.#rest.from < this.#rest.to) {
      const key = this.#iterator.seek(this.#rest)
      if (key === undefined) return isolation.scan(this.#rest)
      const { passed, rest } = splitAfter(this.#rest, key, this.#reverse)
      const wait = isolation.scan(passed)
      if (wait !== undefined) return wait
      this.#rest = rest
      const version = this.#iterator.version()
      if (version === undefined) versions.noteEmpty(passed)
      // Keys created since the scan began are skipped, or a loop that copies each would never end.
      if (version === undefined || versions.isCreatedSince(this.number, key)) continue
      this.found = [key, version]
      break
    }
    return undefined
  }
}
