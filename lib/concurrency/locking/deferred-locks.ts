import type { Key } from '../../codec/keys.js'
import type { Access } from '../concurrency-control.js'
import type { Locker } from './lock-graph.js'
import type { LockTable } from './lock-table.js'

/** Entering this many locks in the table takes a few milliseconds. */
const MAX_DEFERRED = 32_768
/** Arrays up to this length are kept for the next transaction. */
const MAX_REUSED = 16

/**
 * A fast path for a transaction that is the only one open. Transactions that await only the store
 * run one at a time, so most never meet another. The locks of such a transaction are only listed
 * here. They are entered in the lock table as soon as a second transaction begins, or anything asks
 * what the first one holds.
 */
export class DeferredLocks {
  readonly #table: LockTable
  /** The number of open transactions and subtransactions. */
  #open = 0
  /** The locker whose locks are being deferred, if any. */
  #locker: Locker | undefined
  #keys: Key[] = []
  #accesses: Access[] = []
  #count = 0

  constructor(table: LockTable) {
    this.#table = table
  }

  /** Must be called as each transaction or subtransaction begins. */
  onBegin(locker: Locker): void {
    this.flush()
    if (this.#open++ === 0) this.#locker = locker
  }

  onEnd(locker: Locker): void {
    this.#open--
    if (locker === this.#locker) this.#forget()
  }

  /** Lists a lock. Returns false if the lock must be taken in the table instead. */
  defer(locker: Locker, key: Key, access: Access): boolean {
    if (locker !== this.#locker) return false
    this.#keys[this.#count] = key
    this.#accesses[this.#count] = access
    if (++this.#count === MAX_DEFERRED) this.flush()
    return true
  }

  /** Enters the listed locks in the table, and stops deferring. */
  flush(): void {
    const locker = this.#locker
    if (locker === undefined) return
    for (let i = 0; i < this.#count; i++) {
      this.#table.grantKey(this.#table.lockOf(this.#keys[i]), locker, this.#accesses[i])
    }
    this.#forget()
  }

  #forget(): void {
    this.#locker = undefined
    this.#count = 0
    if (this.#keys.length <= MAX_REUSED) return
    this.#keys = []
    this.#accesses = []
  }
}
