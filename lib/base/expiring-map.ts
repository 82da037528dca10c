/** A span of time, with the clock that measures it. The unit is the clock's own. */
export interface Lifetime {
  readonly length: number
  now(): number
}

export interface ExpiringMapOptions {
  /** An entry is kept for at least this long, unless `capacity` pushes it out. Default: for ever. */
  readonly lifetime?: Lifetime
  /** An entry may be dropped once this many newer ones have been set. Default: no limit. */
  readonly capacity?: number
  /** Called with each key that is dropped for its age or for lack of room. */
  readonly onExpire?: (key: string) => void
}

const FOR_EVER: Lifetime = { length: Infinity, now: () => 0 }

/**
 * A map for facts that are worth remembering for a while, and safe to forget.
 *
 * Entries live in two generations. `set` writes to the young one. When that is full, or a lifetime
 * old, it becomes the old generation, and the previous old one is dropped whole, which costs less
 * than deleting each entry. So the map holds at most twice its capacity, and setting a key again
 * renews it.
 *
 * The map has no timer. Once the clock has advanced, the owner calls `tick()` before it sets more
 * entries. After each tick, no entry is as much as two lifetimes old.
 */
export class ExpiringMap<T> {
  readonly #lifetime: Lifetime
  readonly #capacity: number
  readonly #onExpire: ((key: string) => void) | undefined
  #young = new Map<string, T>()
  #old = new Map<string, T>()
  /** When the young generation began. */
  #since: number

  constructor({ lifetime = FOR_EVER, capacity = Infinity, onExpire }: ExpiringMapOptions) {
    this.#lifetime = lifetime
    this.#capacity = capacity
    this.#onExpire = onExpire
    this.#since = lifetime.now()
  }

  /** The number of entries held. A renewed key counts once for each generation that has it. */
  get size(): number {
    return this.#young.size + this.#old.size
  }

  get(key: string): T | undefined {
    return this.#young.get(key) ?? this.#old.get(key)
  }

  set(key: string, value: T): void {
    if (this.#young.size >= this.#capacity) this.#dropOldGeneration()
    this.#young.set(key, value)
  }

  delete(key: string): void {
    this.#young.delete(key)
    this.#old.delete(key)
  }

  /** Drops each generation whose entries have all had their lifetime. */
  tick(): void {
    const { length } = this.#lifetime
    const age = this.#lifetime.now() - this.#since
    if (age < length) return
    this.#dropOldGeneration()
    if (age >= 2 * length) this.#dropOldGeneration()
    // The new generation began when it was due, so that a late tick lengthens no entry's life.
    this.#since -= age % length
  }

  #dropOldGeneration(): void {
    const dropped = this.#old
    this.#old = this.#young
    this.#young = new Map()
    this.#since = this.#lifetime.now()
    if (this.#onExpire === undefined) return
    for (const key of dropped.keys()) if (!this.#old.has(key)) this.#onExpire(key)
  }
}
