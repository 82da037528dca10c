import type { Pulse } from './pulse.js'

/**
 * What is worth remembering for a while, and safe to forget. Entries leave in two generations,
 * which costs less than deleting each.
 */
export class Recent<T> {
  readonly #pulse: Pulse
  readonly #lifetime: number
  readonly #capacity: number
  #young = new Map<string, T>()
  #old = new Map<string, T>()
  #since: number

  /** An entry stays for at least `timeouts`, unless `capacity` newer ones come first. */
  constructor(pulse: Pulse, timeouts: number, capacity: number) {
    this.#pulse = pulse
    this.#lifetime = timeouts * pulse.ticksPerTimeout
    this.#capacity = capacity
    this.#since = pulse.ticks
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
    if (this.#pulse.ticks - this.#since >= this.#lifetime) this.#age()
  }

  #age(): void {
    this.#old = this.#young
    this.#young = new Map()
    this.#since = this.#pulse.ticks
  }
}
