import { contains, nearer, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { keyOf, type Version } from '../codec/version.js'
import type { Cursor } from '../objects/objects.js'
import type { SavedObjects, SharedVersions, TentativeVersions } from './tentative-versions.js'

/**
 * Walks the keys that one transaction can see, in order. It merges four layers: the transaction's
 * own writes, each ancestor's, the commits that are queued for the disk, and the durable objects.
 *
 * Any layer may change between two steps. The first three are small and in memory, so each step
 * seeks them afresh. The durable objects keep one cursor for as long as they stay the same. The
 * iterator takes no snapshot, and so pins no old versions and needs no closing.
 */
export class MergingIterator {
  readonly #shared: SharedVersions
  readonly #versions: TentativeVersions
  readonly #reverse: boolean
  /** True if only the presence of a version matters, so that no large value need be read. */
  readonly #keysOnly: boolean
  #durable: DurableCursor | undefined
  #key: Key | undefined
  /** The version of the current key, if only the durable layer has one. */
  #durableVersion: Version | undefined

  constructor(versions: TentativeVersions, reverse: boolean, keysOnly: boolean) {
    this.#shared = versions.shared
    this.#versions = versions
    this.#reverse = reverse
    this.#keysOnly = keysOnly
  }

  /** Moves to the first key of the range that has a version in any layer. It may be a deletion. */
  seek(range: KeyRange): Key | undefined {
    const reverse = this.#reverse
    let unsaved: Key | undefined
    for (let at: TentativeVersions | undefined = this.#versions; at; at = at.parent) {
      // A range that is empty for a transaction hides the layers below it too.
      range = at.emptyRanges?.trim(range) ?? range
      unsaved = nearer(unsaved, at.intentions.firstKey(range, reverse), reverse)
    }
    unsaved = nearer(unsaved, this.#shared.queue?.firstKey(range, reverse), reverse)
    const durable = this.#seekDurable(range)
    this.#key = nearer(unsaved, durable.key, reverse)
    this.#durableVersion = this.#key === unsaved ? undefined : durable.version
    return this.#key
  }

  /** The current key's version, or `undefined` if it is deleted. No wait may come after the seek. */
  version(): Version | undefined {
    if (this.#key === undefined) return undefined
    return this.#durableVersion ?? this.#versions.read(this.#key)
  }

  #seekDurable(range: KeyRange): DurableCursor {
    const { objects } = this.#shared.durable
    const old = this.#durable
    // A cursor that fails in mid-step is not used again.
    this.#durable = undefined
    const cursor = old?.moveTo(objects, range)
      ? old
      : new DurableCursor(objects, range, this.#reverse, this.#keysOnly)
    return (this.#durable = cursor)
  }
}

/** A cursor that stands on the first durable object of a range. */
class DurableCursor {
  key: Key | undefined
  version: Version | undefined
  readonly #objects: SavedObjects
  readonly #revision: number | undefined
  readonly #reverse: boolean
  readonly #cursor: Cursor
  #range: KeyRange

  constructor(objects: SavedObjects, range: KeyRange, reverse: boolean, keysOnly: boolean) {
    this.#objects = objects
    this.#revision = objects.revision
    this.#reverse = reverse
    this.#cursor = objects.cursor(range, reverse, keysOnly)
    this.#range = range
    this.#step()
  }

  /** Advances to `rest`, the remainder of the range. Returns false if that needs a new cursor. */
  moveTo(objects: SavedObjects, rest: KeyRange): boolean {
    if (objects !== this.#objects || objects.revision !== this.#revision) return false
    const { from, to } = this.#range
    const isAhead = this.#reverse
      ? rest.from === from && rest.to <= to
      : rest.to === to && rest.from >= from
    if (!isAhead) return false
    this.#range = rest
    if (!this.#isWithinRange) this.#step()
    return this.#isWithinRange
  }

  get #isWithinRange(): boolean {
    return this.key === undefined || contains(this.#range, this.key)
  }

  #step(): void {
    this.version = this.#cursor.next()
    this.key = this.version && keyOf(this.version.bytes, this.version.at)
  }
}
