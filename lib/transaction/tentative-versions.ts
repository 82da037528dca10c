import { MAX_TRANSACTION_BYTES } from '../base/limits.js'
import { nearer, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { isDeletion, type Version } from '../codec/version.js'
import { hashOfKey } from '../objects/key-hash.js'
import type { CurrentObjects } from '../objects/objects.js'
import { RangeSet } from '../objects/range-index.js'
import type { CommitQueue, QueuedBatch } from '../recovery/commit-queue.js'
import { IntentionsList } from '../recovery/intentions-list.js'
import { tooLarge } from './failures.js'

/** What a transaction reads of the saved objects. */
export type SavedObjects = Pick<CurrentObjects, 'get' | 'count' | 'cursor' | 'revision'>

/** The committed versions of a store, which lie beneath every transaction's own. */
export interface SharedVersions {
  readonly durable: { readonly objects: SavedObjects }
  readonly queue: Pick<CommitQueue, 'find' | 'firstKey'> | undefined
}

/**
 * The store as one transaction sees it, with its own uncommitted writes on top. A read looks at the
 * transaction's versions, then at each ancestor's, then at the commits that are queued for the
 * disk, and last at what is durable. This class takes no locks: its caller must hold them.
 */
export class TentativeVersions {
  /** The transaction's write set: the last version that it wrote of each key. */
  readonly intentions = new IntentionsList()
  /** The newest queued batch that the transaction tree has read from. Kept only in the root. */
  dependency: QueuedBatch | undefined
  readonly parent: TentativeVersions | undefined
  /**
   * Ranges in which a scan has found only deletions, which later scans skip. They stay empty until
   * this transaction writes there, because it has locked them.
   */
  emptyRanges: RangeSet | undefined
  readonly shared: SharedVersions
  readonly #root: TentativeVersions
  /** The size of all the intentions lists of the transaction tree. Kept only in the root. */
  #treeBytes = 0
  #scansBegun = 0
  /** For each key that was first written after a scan began: how many scans had begun by then. */
  #lateKeys: Map<Key, number> | undefined

  constructor(shared: SharedVersions, parent: TentativeVersions | undefined) {
    this.shared = parent?.shared ?? shared
    this.parent = parent
    this.#root = parent === undefined ? this : parent.#root
  }

  /** The version that the transaction sees, or `undefined` if the object is absent or deleted. */
  read(key: Key, hash = hashOfKey(key)): Version | undefined {
    const own = this.intentions.get(key, hash)
    return own === undefined ? this.#readInherited(key, hash) : unlessDeleted(own)
  }

  /** The lowest key of the range that has a version, or a deletion, above the durable objects. */
  firstUnsavedKey(range: KeyRange): Key | undefined {
    const inherited = this.parent
      ? this.parent.firstUnsavedKey(range)
      : this.shared.queue?.firstKey(range, false)
    return nearer(this.intentions.firstKey(range, false), inherited, false)
  }

  /** Records a write. Throws `PACT_LIMIT` if the tree's writes have grown too large. */
  write(key: Key, version: Version): void {
    this.#record(key, version)
    if (this.#root.#treeBytes > MAX_TRANSACTION_BYTES) throw tooLarge('writes')
  }

  /** Hands the versions to the parent, as a subtransaction commits. */
  passToParent(): void {
    const parent = this.parent
    if (parent === undefined) return
    for (const version of this.intentions.values()) parent.#record(version.key, version)
    for (const range of this.emptyRanges?.ranges ?? []) parent.noteEmpty(range)
    this.discard()
  }

  /** Stops these versions from counting against the tree's limit. */
  discard(): void {
    this.#root.#treeBytes -= this.intentions.bytes
  }

  /** Records that a range holds no objects. The transaction must have locked the range. */
  noteEmpty(range: KeyRange): void {
    ;(this.emptyRanges ??= new RangeSet()).add(range)
  }

  /** Returns the number of a new scan, for `isCreatedSince`. */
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
    this.#root.#treeBytes += this.intentions.bytes - before
    if (this.emptyRanges && !isDeletion(version.bytes, version.at)) this.emptyRanges.delete(key)
    if (isNew && this.#scansBegun > 0) (this.#lateKeys ??= new Map()).set(key, this.#scansBegun)
  }

  #readInherited(key: Key, hash = hashOfKey(key)): Version | undefined {
    if (this.parent !== undefined) return this.parent.read(key, hash)
    const batch = this.shared.queue?.find(key, hash)
    if (batch === undefined) return this.shared.durable.objects.get(key, hash)
    if (batch.number > (this.dependency?.number ?? 0)) this.dependency = batch
    return unlessDeleted(batch.versions.get(key, hash))
  }
}

/** Returns `undefined` in place of a deletion. */
export function unlessDeleted(version: Version | undefined): Version | undefined {
  return version === undefined || isDeletion(version.bytes, version.at) ? undefined : version
}
