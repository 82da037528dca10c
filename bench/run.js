import { closeSync, fdatasyncSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { cpus, tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { findRedis, installNodePeers } from './install-peers.js'
import { startStore } from './processes.js'
import { comparison, median, rounded } from './report.js'
import { measureRestarts } from './restart/restart.js'
import { workloads } from './workloads.js'

const STORES = ['pactdb', 'better-sqlite3', 'lmdb', 'level']

const { values: flags } = parseArgs({
  options: {
    objects: { type: 'string', default: '1000000' },
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '2' },
    only: { type: 'string' },
    part: { type: 'string' },
    dir: { type: 'string', default: tmpdir() },
  },
})
const [objects, rounds, seconds] = ['objects', 'rounds', 'seconds'].map((name) => {
  if (Number(flags[name]) > 0) return Number(flags[name])
  throw new TypeError(`--${name} must be a positive number`)
})
const only = flags.only?.split(',')

const scratch = mkdtempSync(join(flags.dir, 'pactdb-bench-'))
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }))
process.on('SIGINT', () => process.exit(130))
const newDirectory = () => mkdtemp(join(scratch, 'store-'))
const say = (text) => console.error(`… ${text}`)

installNodePeers(say)
console.log(
  `${rounded(objects)} accounts, the median of ${rounds} rounds. ` +
    `Node ${process.version}, ${cpus().length} cores of ${cpus()[0].model}.\n`,
)
if (flags.part !== 'restart') await reportThroughput()
if (flags.part !== 'throughput') await reportRestarts()

async function reportThroughput() {
  const names = STORES.filter((name) => !only || only.includes(name))
  const rows = {}
  const bareSyncs = []
  for (let round = 1; round <= rounds; round++) {
    // Stores take turns at each workload, so that a noisy minute falls on all of them.
    const stores = []
    for (const name of names) {
      const directory = await newDirectory()
      stores.push({ name, directory, child: await startStore(name, directory) })
    }
    for (const workload of Object.keys(workloads)) {
      say(`round ${round}: ${workload}`)
      for (const { name, child } of stores) {
        const rate = await child.ask('measure', { workload, objects, seconds })
        ;((rows[workload] ??= {})[name] ??= []).push(rate)
      }
    }
    for (const { child, directory } of stores) {
      await child.ask('close')
      await child.kill()
      await rm(directory, { recursive: true })
    }
    bareSyncs.push(bareSyncRate())
  }
  console.log(comparison('a second', rows, Math.max))
  console.log(`\nA bare append and sync: ${rounded(median(bareSyncs))} a second.\n`)
}

async function reportRestarts() {
  const redis = findRedis(say)
  const results = await measureRestarts({ objects, rounds, only, redis, newDirectory, say })
  const column = (field) =>
    Object.fromEntries(Object.entries(results).map(([name, result]) => [name, result[field]]))
  const rows = {
    'from spawning to the first read, ms': column('milliseconds'),
    'the same without Node and its imports, ms': column('openingMs'),
    'resident memory after some reads, MB': column('megabytes'),
  }
  console.log(comparison('restart after kill -9', rows, Math.min))
}

function bareSyncRate() {
  const file = openSync(join(scratch, 'bare'), 'w')
  const record = Buffer.alloc(160, 1)
  let done = 0
  for (const until = performance.now() + 1000 * seconds; performance.now() < until; done++) {
    writeSync(file, record)
    fdatasyncSync(file)
  }
  closeSync(file)
  return done / seconds
}
