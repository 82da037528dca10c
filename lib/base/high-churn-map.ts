/** After this many deletes a `Map` would rebuild its table anyway, so a copy costs little more. */
const MIN_DELETES_TO_RENEW = 64

/**
 * A long-lived map for entries that come and go at a high rate. A plain `Map` moves to V8's old
 * generation, and each table that it outgrows there keeps its entries from being collected young.
 * So this class moves its entries to a new `Map` before that happens.
 */
export class HighChurnMap<K, V extends object> {
  #map = new Map<K, V>()
  #deletes = 0

  get size(): number {
    return this.#map.size
  }

  has(key: K): boolean {
    return this.#map.has(key)
  }

  get(key: K): V | undefined {
    return this.#map.get(key)
  }

  set(key: K, value: V): void {
    this.#map.set(key, value)
  }

  delete(key: K): boolean {
    if (!this.#map.delete(key)) return false
    if (++this.#deletes >= MIN_DELETES_TO_RENEW + 4 * this.#map.size) {
      this.#map = new Map(this.#map)
      this.#deletes = 0
    }
    return true
  }

  keys(): K[] {
    return [...this.#map.keys()]
  }

  *values(): Generator<V> {
    for (const [, value] of this) yield value
  }

  /** Iterates oldest first, and skips the entries that are deleted or added meanwhile. */
  *[Symbol.iterator](): Generator<[K, V]> {
    for (const key of this.keys()) {
      const value = this.get(key)
      if (value !== undefined) yield [key, value]
    }
  }
}

/** A `HighChurnMap` as a set, for members that cannot be in an `IndexedSet`. */
export class HighChurnSet<T extends object> {
  readonly #members = new HighChurnMap<T, T>()

  get size(): number {
    return this.#members.size
  }

  add(member: T): void {
    this.#members.set(member, member)
  }

  delete(member: T): boolean {
    return this.#members.delete(member)
  }

  [Symbol.iterator](): Iterator<T> {
    return this.#members.values()
  }
}
