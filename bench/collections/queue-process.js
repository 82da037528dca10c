// @ts-check
// One queue's producers and its worker, in a process of their own.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { serve } from '../serve.js'
import { rateOf, runClients } from '../workloads.js'
import { codeOf, order } from './orders.js'

const CONCURRENCY = 64
const USERS = 1000

const [name, directory, address] = process.argv.slice(2)
const recovery = name === 'pactdb-shadow' ? 'shadow' : 'log'
const { openJobs } = await import(`./${name.startsWith('pactdb') ? 'pactdb' : name}.js`)

/** The ids of the jobs that have been added, and have yet to run. */
const waiting = new Set()
let added = 0
let runs = 0

/** @type {import('./orders.js').Jobs} */
const jobs = await openJobs(
  { directory, recovery, address: address && JSON.parse(address), concurrency: CONCURRENCY },
  (/** @type {import('./orders.js').Order} */ { id, code }) => {
    runs++
    // A queue would catch an error that is thrown here, so the turn checks `runs` instead.
    if (!waiting.delete(id) || code !== codeOf(id)) runs = NaN
  },
)

function add() {
  waiting.add(added)
  return jobs.add(order(added++, USERS))
}

serve({
  /** The clock runs until the last job's result is durable. */
  addAndRun: (/** @type {{ seconds: number }} */ { seconds }) =>
    rateOf(async (start) => {
      const done = await runClients(CONCURRENCY, start + 1000 * seconds, add)
      while (runs < added || (await jobs.unfinished()) > 0) await sleep(1)
      assert.equal(runs, added, 'Every job must run once, with its own body')
      return done
    }),
  close: () => jobs.close(),
})
