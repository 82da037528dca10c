/** Each bucket is 1% wider than the one before. */
const BUCKETS_PER_E = 100
const LEAST_MS = 1e-5

/** Counts latencies without allocating, so that it adds nothing to the collector's work. */
export class Histogram {
  #buckets = new Uint32Array(25 * BUCKETS_PER_E)
  count = 0

  add(milliseconds) {
    this.#buckets[Math.round(BUCKETS_PER_E * Math.log(Math.max(1, milliseconds / LEAST_MS)))]++
    this.count++
  }

  /** In microseconds. */
  percentile(percent) {
    let left = (this.count * percent) / 100
    const bucket = this.#buckets.findIndex((count) => (left -= count) <= 0)
    return 1000 * LEAST_MS * Math.exp(bucket / BUCKETS_PER_E)
  }
}
