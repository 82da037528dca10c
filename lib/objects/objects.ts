import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import type { Version } from '../codec/version.js'

/** Objects in key order. None of the versions here is a deletion. */
export interface Objects {
  readonly size: number
  /** `hash` is the key's `hashOfKey`, if the caller has it. */
  get(key: Key, hash?: number): Version | undefined
  has(key: Key): boolean
  /** A cursor over objects that change must not be used across a change. */
  cursor(range: KeyRange, reverse: boolean): Cursor
}

export interface Cursor {
  next(): Version | undefined
}

/** Objects as of one moment. What only they refer to is freed once they are garbage. */
export interface FrozenObjects extends Objects {
  /** Frees sooner whatever is more than memory. At most once, and after the last use. */
  release?(): void
}

/** A store's objects as they are now. */
export interface CurrentObjects extends Objects {
  /** The total size of the current versions. */
  readonly bytes: number
  /** It rises with each change. Objects that are replaced, and never changed in place, have none. */
  readonly revision?: number
  /** In O(1). */
  snapshot(): FrozenObjects
}
