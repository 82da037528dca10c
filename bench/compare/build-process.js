// @ts-check
// One build's store in a process of its own, which runs short turns of the throughput workloads.
import { batches } from '../accounts.js'
import { importEngine } from '../builds.js'
import { serve } from '../serve.js'
import { adapt } from '../stores/pactdb-adapter.js'
import { workloads } from '../workloads.js'

const [dist, directory, recovery] = process.argv.slice(2)
const { open } = await importEngine(dist)
const store = adapt(await open(directory, { recovery: recovery === 'shadow' ? 'shadow' : 'log' }))

// Each command resolves with operations a second.
serve({
  /** @param {{ start: number, end: number }} accounts At most one batch of them. */
  async load({ start, end }) {
    const [entries] = batches(end, start)
    const before = performance.now()
    await store.load(entries)
    return (1000 * entries.length) / (performance.now() - before)
  },
  /** @param {{ workload: string, objects: number, seconds: number }} turn */
  measure: ({ workload, ...settings }) => workloads[workload](store, settings),
})
