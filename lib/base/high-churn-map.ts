/** Copying costs little more than the rebuilding that a `Map` does anyway after so many. */
const LEAST_DELETES_TO_RENEW = 64

/**
 * A map that lives long, for entries that come and go at a high rate. A plain `Map` moves to old
 * memory, and each table that it outgrows there keeps its entries, and all that they refer to, from
 * being collected young. So this one moves on to a new `Map` before that happens.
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
    if (++this.#deletes >= LEAST_DELETES_TO_RENEW + 4 * this.#map.size) {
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

  /** Oldest first. It copies the keys, and skips those that leave or come meanwhile. */
  *[Symbol.iterator](): Generator<[K, V]> {
    for (const key of this.keys()) {
      const value = this.get(key)
      if (value !== undefined) yield [key, value]
    }
  }
}

/** What `HighChurnMap` is to a `Map`, for members that cannot stand in a `Roster`. */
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
