import { splitAfter, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'
import type { Wait } from '../concurrency/concurrency-control.js'
import { MergingIterator } from './merging-iterator.js'
import type { Transaction } from './transaction.js'

/** A transaction's walk through a range, which claims only as much of it as it has passed. */
export class Scan {
  /** Which of the transaction's scans it is, once it has begun. Another may go on in its name. */
  number: number | undefined
  readonly #tx: Transaction
  readonly #reverse: boolean
  readonly #iterator: MergingIterator
  #rest: KeyRange
  #found: [Key, Version] | undefined

  constructor(tx: Transaction, range: KeyRange, reverse: boolean) {
    this.#tx = tx
    this.#rest = range
    this.#reverse = reverse
    this.#iterator = new MergingIterator(tx.engine, tx.versions, reverse)
  }

  next(): Promise<[Key, Version] | undefined> {
    return this.#tx.perform(this.#advance, () => this.#found)
  }

  /** After a wait it looks afresh, since the awaited transaction may have added or removed keys. */
  readonly #advance = (): Wait => {
    const { versions, isolation } = this.#tx
    this.number ??= versions.beginScan()
    this.#found = undefined
    while (this.#rest.from < this.#rest.to) {
      const key = this.#iterator.seek(this.#rest)
      if (key === undefined) return isolation.scan(this.#rest)
      const { passed, rest } = splitAfter(this.#rest, key, this.#reverse)
      const wait = isolation.scan(passed)
      if (wait !== undefined) return wait
      this.#rest = rest
      const version = this.#iterator.version()
      if (version === undefined) versions.noteEmpty(passed)
      // A scan skips what its transaction has created meanwhile, or copying each would never end.
      if (version === undefined || versions.isCreatedSince(this.number, key)) continue
      this.#found = [key, version]
      break
    }
    return undefined
  }
}
