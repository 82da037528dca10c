import { successor, type KeyRange } from '../codec/key-range.js'
import type { Key } from '../codec/keys.js'
import { SortedKeys } from './sorted-keys.js'

/** A `Map` without deletion, which puts its keys in order once it is first asked for a range. */
export class KeyMap<T> {
  readonly #map = new Map<Key, T>()
  #sorted: SortedKeys | undefined

  get size(): number {
    return this.#map.size
  }

  get(key: Key): T | undefined {
    return this.#map.get(key)
  }

  set(key: Key, value: T): void {
    const { size } = this.#map
    this.#map.set(key, value)
    if (this.#map.size > size) this.#sorted?.add(key)
  }

  values(): Iterable<T> {
    return this.#map.values()
  }

  *within({ from, to }: KeyRange): Generator<T> {
    for (let key = this.#firstKey({ from, to }); key !== undefined;) {
      yield this.#map.get(key) as T
      key = this.#firstKey({ from: successor(key), to })
    }
  }

  #firstKey(range: KeyRange): Key | undefined {
    if (this.#map.size === 0) return undefined
    return (this.#sorted ??= new SortedKeys(this.#map.keys())).first(range, false)
  }
}
