import { USER_KEYS, type KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import type { Version } from '../../codec/version.js'
import type { CurrentObjects, Cursor, FrozenObjects } from '../../objects/objects.js'
import { borrowEntry, countInMap, findInMap, MapCursor } from './map-reader.js'
import type { Root } from './root.js'
import type { PinHandle, VersionFiles } from './version-files.js'
import type { VersionStore } from './version-store.js'

/**
 * The objects of one root. They never change: each commit makes a new `ShadowObjects`. They pin no
 * files, so a reader that goes on after a commit or a compaction must take a snapshot. Any read may
 * throw `PACT_CORRUPT` or `PACT_IO`.
 */
export class ShadowObjects implements CurrentObjects {
  readonly #store: VersionStore
  readonly #root: Root

  constructor(store: VersionStore, root: Root) {
    this.#store = store
    this.#root = root
  }

  get size(): number {
    return this.#root.count - this.#root.secondSpaceCount
  }

  get secondSpaceSize(): number {
    return this.#root.secondSpaceCount
  }

  get bytes(): number {
    return this.#root.liveBytes
  }

  get(key: Key): Version | undefined {
    return findInMap(this.#store, this.#root.objects, key)
  }

  has(key: Key): boolean {
    return borrowEntry(this.#store, this.#root.objects, key) !== undefined
  }

  count(range: KeyRange): number {
    if (range.from === USER_KEYS.from && range.to === USER_KEYS.to) return this.size
    return countInMap(this.#store, this.#root.objects, range)
  }

  cursor(range: KeyRange, reverse: boolean, keysOnly?: boolean): Cursor {
    return new MapCursor(this.#store, this.#root.objects, range, reverse, keysOnly)
  }

  snapshot(): FrozenObjects {
    return new ShadowSnapshot(this.#store, this.#root)
  }
}

/** The objects of the current root, with a pin that keeps their files open until `release`. */
class ShadowSnapshot extends ShadowObjects {
  readonly #files: VersionFiles
  #pin: PinHandle | undefined

  constructor(store: VersionStore, root: Root) {
    super(store, root)
    this.#files = store.files
    this.#pin = store.files.pin()
  }

  /** The cursor refers to the pin too, because it may be all that its user keeps. */
  override cursor(range: KeyRange, reverse: boolean, keysOnly?: boolean): Cursor {
    return Object.assign(super.cursor(range, reverse, keysOnly), { pin: this.#pin })
  }

  release(): void {
    if (this.#pin !== undefined) this.#files.unpin(this.#pin)
    this.#pin = undefined
  }
}
