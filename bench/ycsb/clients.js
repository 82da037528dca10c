import { longestStall, timeSlices } from '../event-loop.js'
import { Histogram } from './histogram.js'

export const CLIENTS = 64

/** Each client makes one operation of the mix after another. */
export async function runMix(operations, mix, seconds) {
  const reads = { prepare: operations[mix.read], latencies: new Histogram() }
  const writes = { prepare: operations[mix.write], latencies: new Histogram() }
  const turnIfDue = timeSlices()
  const start = performance.now()
  const until = start + 1000 * seconds

  const client = async () => {
    for (let now = start; now < until;) {
      const turn = turnIfDue(now)
      if (turn) {
        await turn
        now = performance.now()
        continue
      }
      const { prepare, latencies } = Math.random() < mix.reads ? reads : writes
      const call = prepare()
      const before = performance.now()
      const pending = call()
      if (pending) await pending
      now = performance.now()
      latencies.add(now - before)
    }
  }
  const stall = await longestStall(() => Promise.all(Array.from({ length: CLIENTS }, client)))

  const done = reads.latencies.count + writes.latencies.count
  return {
    rate: (1000 * done) / (performance.now() - start),
    stall,
    read50: reads.latencies.percentile(50),
    read99: reads.latencies.percentile(99),
    write50: mix.write && writes.latencies.percentile(50) / 1000,
    write99: mix.write && writes.latencies.percentile(99) / 1000,
  }
}
