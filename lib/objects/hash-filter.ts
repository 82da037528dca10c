const BITS_PER_HASH = 16
const MOST_BITS = 2 ** 26

/**
 * A bit for each hash, in a table that is small enough to stay in the processor's cache. It rules
 * out most absent keys far sooner than the hash index can.
 */
export class HashFilter {
  readonly #words: Int32Array

  constructor(expected: number) {
    const bits = Math.min(Math.max(BITS_PER_HASH * expected, 32), MOST_BITS)
    this.#words = new Int32Array(2 ** Math.floor(Math.log2(bits / 32)))
  }

  add(hash: number): void {
    this.#words[(hash >>> 5) & (this.#words.length - 1)] |= 1 << hash
  }

  /** 0 if it was never added, and otherwise 1. A number, so that its user need not branch. */
  mayHave(hash: number): number {
    return (this.#words[(hash >>> 5) & (this.#words.length - 1)] >>> hash) & 1
  }
}
