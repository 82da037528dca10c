import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'

// The interfaces through which the engine reads committed objects. An object is a key with its
// value. Under `'log'` they are implemented by `object-map.ts`, in memory, and under `'shadow'` by
// pages on disk.

/** A set of objects in key order. It never returns a deletion. */
export interface Objects {
  /** The number of users' objects. Those of the second key space do not count. */
  readonly size: number
  /** `hash` is the key's `hashOfKey`, if the caller has it. */
  get(key: Key, hash?: number): Version | undefined
  has(key: Key): boolean
  /** The number of objects in a range of either key space. It reads no value. */
  count(range: KeyRange): number
  /**
   * Walks a range. If the objects can change, the cursor is valid only until the next change. With
   * `keysOnly` no large value is read from disk, so only the key of each version may be used.
   */
  cursor(range: KeyRange, reverse: boolean, keysOnly?: boolean): Cursor
}

export interface Cursor {
  next(): Version | undefined
}

/** A snapshot: the objects as of one moment. Its memory is freed when it is garbage collected. */
export interface FrozenObjects extends Objects {
  /** Spares the store the cost of keeping the snapshot. Call it at most once, after the last use. */
  release?(): void
}

/** A store's objects as they are now. */
export interface CurrentObjects extends Objects {
  /** The number of objects in the second key space. */
  readonly secondSpaceSize: number
  /** The total size of the current versions of both key spaces, in bytes. */
  readonly bytes: number
  /**
   * A count of changes, which tells when a cursor has become invalid. Copy-on-write objects need
   * none.
   */
  readonly revision?: number
  /** Takes a snapshot in constant time. */
  snapshot(): FrozenObjects
}
