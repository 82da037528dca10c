import type { Ticker } from '../network/ticker.js'

/**
 * What is worth remembering for a while, and safe to forget. Entries leave in two generations,
 * which costs less than deleting each.
 */
export class Recent<T> {
  readonly #ticker: Ticker
  readonly #lifetime: number
  readonly #capacity: number
  #young = new Map<string, T>()
  #old = new Map<string, T>()
  #since: number

  /** An entry stays for at least `timeouts`, unless `capacity` newer ones come first. */
  constructor(ticker: Ticker, timeouts: number, capacity: number) {
    this.#ticker = ticker
    this.#lifetime = timeouts * ticker.ticksPerTimeout
    this.#capacity = capacity
    this.#since = ticker.ticks
  }

  get size(): number {
    return this.#young.size + this.#old.size
  }

  get(key: string): T | undefined {
    return this.#young.get(key) ?? this.#old.get(key)
  }

  set(key: string, value: T): void {
    if (this.#young.size >= this.#capacity) this.#age()
    this.#young.set(key, value)
  }

  tick(): void {
    if (this.#ticker.ticks - this.#since >= this.#lifetime) this.#age()
  }

  #age(): void {
    this.#old = this.#young
    this.#young = new Map()
    this.#since = this.#ticker.ticks
  }
}
