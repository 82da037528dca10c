import type { Key } from '../../codec/keys.js'
import type { Access } from '../concurrency-control.js'
import type { Locker } from './lock-graph.js'
import type { LockTable } from './lock-table.js'

/** Entering so many takes a few milliseconds. */
const MOST_NOTES = 32_768
/** Lists no longer than this serve the next transaction too. */
const MOST_REUSED = 16

/**
 * Transactions that await only the store run one at a time, so most never meet another. While one is
 * the only one that is open, its locks are just noted. They enter the table before anyone can ask.
 */
export class SoleLocker {
  readonly #table: LockTable
  #open = 0
  #locker: Locker | undefined
  #keys: Key[] = []
  #accesses: Access[] = []
  #count = 0

  constructor(table: LockTable) {
    this.#table = table
  }

  /** Told of every transaction and subtransaction. */
  onBegin(locker: Locker): void {
    this.enterNotes()
    if (this.#open++ === 0) this.#locker = locker
  }

  onEnd(locker: Locker): void {
    this.#open--
    if (locker === this.#locker) this.#forget()
  }

  /** Returns false if the lock must be taken in the table. */
  note(locker: Locker, key: Key, access: Access): boolean {
    if (locker !== this.#locker) return false
    this.#keys[this.#count] = key
    this.#accesses[this.#count] = access
    if (++this.#count === MOST_NOTES) this.enterNotes()
    return true
  }

  enterNotes(): void {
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
    if (this.#keys.length <= MOST_REUSED) return
    this.#keys = []
    this.#accesses = []
  }
}
