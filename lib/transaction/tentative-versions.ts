import { MAX_TRANSACTION_BYTES } from '../base/limits.js'
import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { isDeletion, type Version } from '../codec/version.js'
import { hashOfKey } from '../objects/key-hash.js'
import { RangeSet } from '../objects/range-set.js'
import type { CommitQueue, QueuedBatch } from '../recovery/commit-queue.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import type { DurableState } from '../recovery/recovery-manager.js'
import { tooLarge } from './failures.js'

export interface Committed {
  readonly durable: DurableState
  readonly queue: CommitQueue | undefined
}

/**
 * The store as one transaction sees it. A read looks at its own versions, then at each ancestor's,
 * then at commits that are queued, and last at what is durable.
 */
export class TentativeVersions {
  readonly intentions = new IntentionsList()
  /** Of a root: the newest queued batch that the family has read from. */
  dependency: QueuedBatch | undefined
  readonly parent: TentativeVersions | undefined
  /**
   * Ranges in which a scan has found only deletions, which later scans skip. They stay empty until
   * this transaction writes there, because it has locked them.
   */
  emptyRanges: RangeSet | undefined
  readonly #committed: Committed
  readonly #root: TentativeVersions
  /** Of a root: the size of the whole family's intentions. */
  #familyBytes = 0
  #scansBegun = 0
  /** For each key first written after some scan began: how many had begun by then. */
  #lateKeys: Map<Key, number> | undefined

  constructor(committed: Committed, parent: TentativeVersions | undefined) {
    this.#committed = committed
    this.parent = parent
    this.#root = parent === undefined ? this : parent.#root
  }

  /** `undefined` if the object is absent. */
  read(key: Key, hash = hashOfKey(key)): Version | undefined {
    const own = this.intentions.get(key, hash)
    return own === undefined ? this.#readInherited(key, hash) : unlessDeleted(own)
  }

  write(key: Key, version: Version): void {
    this.#record(key, version)
    if (this.#root.#familyBytes > MAX_TRANSACTION_BYTES) throw tooLarge('writes')
  }

  passToParent(): void {
    const parent = this.parent
    if (parent === undefined) return
    for (const version of this.intentions.values()) parent.#record(version.key, version)
    for (const range of this.emptyRanges?.ranges ?? []) parent.noteEmpty(range)
    this.discard()
  }

  discard(): void {
    this.#root.#familyBytes -= this.intentions.bytes
  }

  /** The transaction must have locked the range. */
  noteEmpty(range: KeyRange): void {
    ;(this.emptyRanges ??= new RangeSet()).add(range)
  }

  /** Returns a number for `isCreatedSince`. */
  beginScan(): number {
    return ++this.#scansBegun
  }

  /** True if this transaction has made the object since that scan began. */
  isCreatedSince(scan: number, key: Key): boolean {
    return (this.#lateKeys?.get(key) ?? 0) >= scan && this.#readInherited(key) === undefined
  }

  #record(key: Key, version: Version): void {
    const before = this.intentions.bytes
    const isNew = this.intentions.write(key, version)
    this.#root.#familyBytes += this.intentions.bytes - before
    if (this.emptyRanges && !isDeletion(version.bytes, version.at)) this.emptyRanges.delete(key)
    if (isNew && this.#scansBegun > 0) (this.#lateKeys ??= new Map()).set(key, this.#scansBegun)
  }

  #readInherited(key: Key, hash = hashOfKey(key)): Version | undefined {
    if (this.parent !== undefined) return this.parent.read(key, hash)
    const batch = this.#committed.queue?.find(key, hash)
    if (batch === undefined) return this.#committed.durable.objects.get(key, hash)
    if (batch.number > (this.dependency?.number ?? 0)) this.dependency = batch
    return unlessDeleted(batch.versions.get(key, hash))
  }
}

function unlessDeleted(version: Version | undefined): Version | undefined {
  return version === undefined || isDeletion(version.bytes, version.at) ? undefined : version
}
