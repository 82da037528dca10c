import type { KeyRange } from '../../codec/key-range.js'
import type { Key } from '../../codec/keys.js'
import type { Version } from '../../codec/version.js'
import type { CurrentObjects, Cursor, FrozenObjects } from '../../objects/objects.js'
import { borrowEntry, findInMap, MapCursor } from './map-reader.js'
import type { Root } from './root.js'
import type { VersionStore } from './version-store.js'

/** The objects of one root. A read may fail, with `PACT_CORRUPT` or `PACT_IO`. */
export class ShadowObjects implements CurrentObjects {
  readonly #store: VersionStore
  readonly #root: Root

  constructor(store: VersionStore, root: Root) {
    this.#store = store
    this.#root = root
  }

  get size(): number {
    return this.#root.count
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

  cursor(range: KeyRange, reverse: boolean): Cursor {
    return new MapCursor(this.#store, this.#root.objects, range, reverse)
  }

  snapshot(): FrozenObjects {
    const release = this.#store.files.hold()
    return {
      size: this.size,
      release,
      get: (key) => this.get(key),
      has: (key) => this.has(key),
      // A cursor may outlive its snapshot, and must keep the files open as that did.
      cursor: (range, reverse) => Object.assign(this.cursor(range, reverse), { hold: release }),
    }
  }
}
