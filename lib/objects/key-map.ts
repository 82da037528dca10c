import type { KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { SortedKeys } from './sorted-keys.js'

/** A `Map` without deletion, which puts its keys in order once it is first asked for a range. */
export class KeyMap<T> {
  readonly #map = new Map<Key, T>()
  #sorted: SortedKeys | undefined

  get(key: Key): T | undefined {
    return this.#map.get(key)
  }

  set(key: Key, value: T): void {
    const { size } = this.#map
    this.#map.set(key, value)
    if (this.#map.size > size) this.#sorted?.add(key)
  }

  *within(range: KeyRange): Generator<T> {
    if (this.#map.size === 0) return
    this.#sorted ??= new SortedKeys(this.#map.keys())
    for (const key of this.#sorted.within(range)) yield this.#map.get(key) as T
  }
}
