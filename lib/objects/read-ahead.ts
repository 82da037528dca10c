import { MiB } from '../base/limits.js'
import { keyLength, valueLength, type Version } from '../codec/version.js'
import { CACHE_LINE } from './arena.js'
import type { Cursor } from './objects.js'

const GROUP = 32
/**
 * A value larger than this ends its group. It may have been read from disk, and many such would
 * fill memory.
 */
const LARGE_VALUE = MiB
/** The processor itself reads ahead within a longer version. */
const MAX_TOUCHED = 4 * CACHE_LINE

/**
 * Speeds up a long walk in key order, such as a checkpoint's, which jumps about in memory. Cache
 * misses overlap if they do not depend on each other, so this cursor prefetches a group of versions
 * before it hands them out.
 */
export class ReadAhead implements Cursor {
  /** Prefetching reads store their result here, or the compiler would remove them. */
  touched = 0
  readonly #cursor: Cursor
  readonly #group: Version[] = []
  #count = 0
  #next = 0

  constructor(cursor: Cursor) {
    this.#cursor = cursor
  }

  next(): Version | undefined {
    if (this.#next === this.#count) this.#fill()
    return this.#next === this.#count ? undefined : this.#group[this.#next++]
  }

  #fill(): void {
    const group = this.#group
    let count = 0
    for (let version; count < GROUP && (version = this.#cursor.next()) !== undefined;) {
      group[count++] = version
      if (valueLength(version.bytes, version.at) > LARGE_VALUE) break
    }
    group.length = count
    let sum = 0
    for (let i = 0; i < count; i++) sum += group[i].bytes[group[i].at]
    for (let i = 0; i < count; i++) {
      const { bytes, at } = group[i]
      const end = at + Math.min(keyLength(bytes, at) + valueLength(bytes, at), MAX_TOUCHED)
      for (let line = end; line > at; line -= CACHE_LINE) sum += bytes[line]
    }
    this.touched = sum
    this.#count = count
    this.#next = 0
  }
}
