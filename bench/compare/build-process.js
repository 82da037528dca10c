// @ts-check
// One build's store in a process of its own, which runs short turns of the throughput workloads.
import { setTimeout as sleep } from 'node:timers/promises'
import { batches, keyOf, randomPair } from '../accounts.js'
import { importEngine } from '../builds.js'
import { ENCRYPTION } from '../encryption.js'
import { serve } from '../serve.js'
import { adapt } from '../stores/pactdb-adapter.js'
import { runClients, transferExactly, workloads } from '../workloads.js'

const COMMITS_IN_SHORT_LOG = 1000

const [dist, directory, json] = process.argv.slice(2)
/** @type {import('./sides.js').Options} */
const { isEncrypted, ...options } = JSON.parse(json)
const { open } = await importEngine(dist)
const beforeOpening = performance.now()
const db = await open(directory, isEncrypted ? { ...options, encryption: ENCRYPTION } : options)
db.get(keyOf(0))
const openingMs = performance.now() - beforeOpening
const store = adapt(db)

// Each command that measures resolves with operations a second.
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
  /**
   * The clock runs until history has caught up, so that no archiving is left for an unmeasured time.
   * @param {{ clients: number, objects: number, seconds: number }} turn
   */
  async transferAndFlush({ clients, objects, seconds }) {
    const before = performance.now()
    const done = await runClients(clients, before + 1000 * seconds, () => {
      const [from, to] = randomPair(objects)
      return store.transfer(from, to)
    })
    await db.flush()
    if (db.stats().history?.lagCommits) throw new Error('History did not catch up')
    return (1000 * done) / (performance.now() - before)
  },
  /**
   * Ends the checkpoint or the retention that earlier work has started, which would otherwise fall on
   * the next workload. Compaction needs no such care, since each commit waits for its share of it.
   */
  async settle() {
    if (options.recovery === 'log') await db.checkpoint()
    await db.flush()
    const maxBytes = (typeof options.history === 'object' && options.history.maxBytes) || Infinity
    while ((db.stats().history?.bytes ?? 0) > maxBytes) await sleep(10)
  },
  /** @param {{ objects: number, commits: number }} transfers */
  transferExactly: (transfers) => transferExactly(store, transfers),
  /** @param {{ objects: number }} accounts */
  async leaveShortLog({ objects }) {
    await db.checkpoint()
    await transferExactly(store, { objects, commits: COMMITS_IN_SHORT_LOG })
  },
  openingRate: () => 1000 / openingMs,
})
