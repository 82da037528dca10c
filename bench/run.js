import { closeSync, fdatasyncSync, openSync, writeFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'
import { ratioPlot } from './bars.js'
import { readBuild } from './builds.js'
import {
  growthTable,
  measureOrders,
  measureQueues,
  MOST_ORDERS,
} from './collections/collections.js'
import { restoreTable } from './features/restore.js'
import { featureTable, historyAndEncryption, SHARED_ALONE } from './features/transfers.js'
import { measureModes, modeTables, MOST_ACCOUNTS } from './federation/modes.js'
import { measureScaling, scalingTables } from './federation/scaling.js'
import { measureTransfers } from './federation/transfers.js'
import { listOf, oneOf, positive, readFlags, refuse, wholeNumber } from './flags.js'
import { growthReport, measureGrowth } from './growth/growth.js'
import { ROWS as GROWTH_ROWS } from './growth/rows.js'
import { findPostgres, findRedis, installNodePeers, isInstalled } from './install-peers.js'
import { workloads as levelWorkloads } from './level/workloads.js'
import { startChild, startStore } from './processes.js'
import { comparison, machine, median, rounded, say } from './report.js'
import { LMDB, measureRestarts, SHADOW, SMALL_SHADOW } from './restart/restart.js'
import { scaleTables } from './scale/scale.js'
import { measureSchemes, schemePlot, schemeTable } from './schemes/schemes.js'
import { makeScratch, SCRATCH_FLAG } from './scratch.js'
import { measureTakeovers, measureTogether, MOST_SHARED_ACCOUNTS } from './shared/shared.js'
import { soakPlot, soakTable, verdict } from './soak/report.js'
import { soak } from './soak/soak.js'
import { measureSpace, spaceTable } from './space.js'
import { measureStalls, stallTables } from './stall/stall.js'
import { rowsOf, takeTurns } from './turns.js'
import { loadings, workloads } from './workloads.js'
import { DATA_SETS } from './ycsb/data-sets.js'
import { measureYcsb, ycsbTables } from './ycsb/ycsb.js'

const METHODS = ['pactdb', 'pactdb-shadow']
const PEERS = ['better-sqlite3', 'lmdb', 'level']
const TO_PEERS = [
  { heading: 'pactdb ÷ best peer', of: ['pactdb'], to: PEERS },
  { heading: 'shadow ÷ lmdb', of: ['pactdb-shadow'], to: ['lmdb'] },
]
const PARTS = {
  throughput: reportThroughput,
  loading: reportLoading,
  ycsb: reportYcsb,
  level: reportLevel,
  schemes: reportSchemes,
  restart: reportRestarts,
  space: reportSpace,
  stall: reportStalls,
  features: reportFeatures,
  restore: reportRestore,
  shared: reportShared,
  collections: reportCollections,
  scale: reportScale,
  growth: reportGrowth,
  federation: reportFederation,
  scaling: reportScaling,
  modes: reportModes,
  soak: reportSoak,
}
// The part `scale` ends with `growth`.
const DEFAULT_PARTS = Object.keys(PARTS).filter((part) => part !== 'soak' && part !== 'growth')
const PARTS_THAT_INSTALL_NOTHING = [
  'schemes',
  'stall',
  'features',
  'restore',
  'shared',
  'scale',
  'growth',
  'modes',
  'soak',
]

const flags = readFlags({
  objects: { read: wholeNumber(10), default: '1000000' },
  rounds: { read: wholeNumber(1), default: '3' },
  seconds: { read: positive, default: '2' },
  'overwrite-seconds': { read: positive, default: '30' },
  minutes: { read: positive, default: '20' },
  only: { read: listOf(oneOf([...METHODS, ...PEERS, 'redis', 'bullmq', 'nedb', 'postgres'])) },
  records: { read: listOf(oneOf(Object.keys(DATA_SETS))) },
  part: { read: oneOf(Object.keys(PARTS)) },
  rows: { read: listOf(oneOf(Object.keys(GROWTH_ROWS))) },
  share: { read: positive, default: '1' },
  build: { read: readBuild, default: 'today' },
  dir: SCRATCH_FLAG,
  plots: { read: SCRATCH_FLAG.read },
})
if (flags.build !== 'today' && flags.part !== 'growth') {
  refuse('--build goes only with --part growth. For throughput, use npm run bench:compare.')
}
const { objects, rounds, seconds, only } = flags
const isChosen = (name) => !only || only.includes(name)
const newDirectory = makeScratch(flags.dir)
const run = { objects, rounds, seconds, newDirectory }

const hasPeers = !only || only.some((name) => !METHODS.includes(name))
if (hasPeers && !PARTS_THAT_INSTALL_NOTHING.includes(flags.part)) installNodePeers(say)
const size = `${rounded(objects)} accounts, the median of ${rounds} rounds. `
const headings = {
  soak: '',
  collections: `The median of ${rounds} rounds. `,
  growth: `The median of ${rounds} rounds, on the build: ${flags.build}. `,
}
console.log(`${headings[flags.part] ?? size}${machine()}.\n`)
for (const part of flags.part ? [flags.part] : DEFAULT_PARTS) await PARTS[part]()

async function reportThroughput() {
  const names = [...METHODS, ...PEERS].filter(isChosen)
  if (names.length === 0) return
  const bareSyncs = []
  const afterRound = async () => bareSyncs.push(bareSyncRate(await newDirectory()))
  const rows = await takeTurns(names, startStore, Object.keys(workloads), { ...run, afterRound })
  console.log(comparison('a second', rows, Math.max, TO_PEERS))
  console.log(`\nA bare append and sync: ${rounded(median(bareSyncs))} a second.\n`)
  saveRatios('throughput.svg', 'Throughput', rows)
}

async function reportLoading() {
  const names = [...METHODS, 'lmdb'].filter(isChosen)
  if (names.length === 0) return
  const rows = {}
  for (const workload of Object.keys(loadings)) {
    Object.assign(rows, await takeTurns(names, startStore, [workload], run))
  }
  const title = 'loading, 10,000 a transaction, a second'
  console.log(`${comparison(title, rows, Math.max, methodsTo('lmdb'))}\n`)
}

/** The columns that divide each method by one peer. */
function methodsTo(peer) {
  return [
    { heading: `pactdb ÷ ${peer}`, of: ['pactdb'], to: [peer] },
    { heading: `shadow ÷ ${peer}`, of: ['pactdb-shadow'], to: [peer] },
  ]
}

async function reportYcsb() {
  const names = [...METHODS, ...PEERS].filter(isChosen)
  if (names.length === 0) return
  const results = await measureYcsb(names, flags.records, run)
  for (const table of ycsbTables(results, TO_PEERS)) console.log(`${table}\n`)
  saveRatios('ycsb.svg', 'YCSB throughput', rowsOf(results.rows, 'rate'))
}

async function reportLevel() {
  const names = [...METHODS, 'level'].filter(isChosen)
  if (names.length === 0) return
  const module = new URL('level/level-process.js', import.meta.url)
  const start = (name, directory) => startChild(name, module, [name, directory])
  const rows = await takeTurns(names, start, Object.keys(levelWorkloads), run)
  const ratios = methodsTo('level')
  console.log(`${comparison("Level's API, entries a second", rows, Math.max, ratios)}\n`)
}

async function reportSchemes() {
  if (!isChosen('pactdb')) return
  const results = await measureSchemes({ rounds, seconds, newDirectory })
  console.log(`${schemeTable(results)}\n`)
  savePlot('schemes.svg', schemePlot(results))
}

function savePlot(name, plot) {
  if (flags.plots) writeFileSync(join(flags.plots, name), plot)
}

function saveRatios(name, title, rows) {
  const [methods, peers] = [METHODS.filter(isChosen), PEERS.filter(isChosen)]
  if (methods.length > 0 && peers.length > 0) savePlot(name, ratioPlot(title, rows, methods, peers))
}

async function reportRestarts() {
  const redis = findRedis(say)
  const results = await measureRestarts({ objects, rounds, only, redis, newDirectory, say })
  // Stores that read all their objects when they open are compared apart from those that read none.
  printRestarts('restart after kill -9', results, [
    { heading: 'pactdb ÷ best peer', of: ['pactdb', 'pactdb, mid-flight'], to: ['redis', 'nedb'] },
  ])
  printRestarts('restart with the objects on disk', results, [
    { heading: 'shadow ÷ at 10,000', of: [SHADOW], to: [SMALL_SHADOW] },
    { heading: 'shadow ÷ lmdb', of: [SHADOW], to: [LMDB] },
  ])
}

function printRestarts(title, results, ratios) {
  const names = ratios.flatMap(({ of, to }) => [...of, ...to]).filter((name) => name in results)
  if (names.length === 0) return
  const column = (field) => Object.fromEntries(names.map((name) => [name, results[name][field]]))
  const rows = {
    'from spawning to the first read, ms': column('milliseconds'),
    'the same without Node and its imports, ms': column('openingMs'),
    'resident memory after some reads, MB': column('megabytes'),
  }
  console.log(`${comparison(title, rows, Math.min, ratios)}\n`)
}

async function reportSpace() {
  const settings = { objects, seconds: flags['overwrite-seconds'] }
  const results = {}
  for (const name of METHODS.filter(isChosen)) {
    say(`loading and overwriting ${name}`)
    results[name] = await measureSpace(name, await newDirectory(), settings)
  }
  if (METHODS.some(isChosen)) console.log(`${spaceTable(results, settings)}\n`)
}

async function reportStalls() {
  if (!METHODS.some(isChosen)) return
  const rows = await measureStalls(METHODS.filter(isChosen), run)
  for (const table of stallTables(rows)) console.log(`${table}\n`)
}

function reportFeatures() {
  return reportStudy(historyAndEncryption(objects))
}

async function reportStudy(study, settings = run) {
  const methods = METHODS.filter(isChosen).map((name) => (name === 'pactdb' ? 'log' : 'shadow'))
  if (methods.length > 0) console.log(`${await featureTable(study, methods, settings)}\n`)
}

async function reportShared() {
  const methods = METHODS.filter(isChosen)
  // Level lets only one process open a store.
  const peers = PEERS.filter((name) => name !== 'level' && isChosen(name))
  for (const name of peers.filter((peer) => !isInstalled(peer))) {
    console.log(`${name} is left out, because it is not installed. Run \`npm ci\` in bench/.\n`)
  }
  const names = [...methods, ...peers.filter(isInstalled)]
  if (names.length === 0) return
  const fewer = Math.min(objects, MOST_SHARED_ACCOUNTS)
  const rows = await measureTogether(names, { ...run, objects: fewer })
  const title = `4 processes, ${rounded(fewer)} accounts, a second`
  console.log(`${comparison(title, rows, Math.max, TO_PEERS)}\n`)
  if (methods.length === 0) return
  const takeovers = { 'the longest transfer, ms': await measureTakeovers(methods, run) }
  console.log(`${comparison("the owner's kill -9 under load", takeovers, Math.min, [])}\n`)
  await reportStudy(SHARED_ALONE, { ...run, objects: fewer })
}

async function reportCollections() {
  const methods = METHODS.filter(isChosen)
  const names = [...methods, 'better-sqlite3'].filter(isChosen)
  if (names.length > 0) {
    const fewer = Math.min(objects, MOST_ORDERS)
    const { rates, growth } = await measureOrders(names, { ...run, objects: fewer })
    const title = `${rounded(fewer)} orders, a second`
    console.log(`${comparison(title, rates, Math.max, methodsTo('better-sqlite3'))}\n`)
    if (methods.length > 0) console.log(`${growthTable(growth, fewer)}\n`)
  }
  const redis = isChosen('bullmq') ? findRedis(say) : undefined
  if (methods.length === 0 && !redis) return
  const rows = await measureQueues(methods, redis, run)
  console.log(`${comparison('jobs a second', rows, Math.max, methodsTo('bullmq'))}\n`)
}

async function reportRestore() {
  if (isChosen('pactdb')) console.log(`${await restoreTable(run)}\n`)
}

async function reportScale() {
  if (!isChosen('pactdb')) return
  for await (const table of scaleTables(run)) console.log(`${table}\n`)
  await reportGrowth()
}

async function reportGrowth() {
  const { rows = Object.keys(GROWTH_ROWS), build, share } = flags
  const settings = { build, share, rounds, seconds: seconds / 2, newDirectory }
  const { text, hasFailed } = growthReport(await measureGrowth(rows, settings))
  console.log(`${text}\n`)
  if (hasFailed) process.exitCode = 1
}

async function reportSoak() {
  if (!METHODS.some(isChosen)) return
  const { minutes } = flags
  const results = await soak(METHODS.filter(isChosen), { ...run, minutes })
  for (const [name, result] of Object.entries(results)) {
    const { isSound, words } = verdict(name, result, minutes)
    console.log(`${soakTable(name, result, minutes)}\n\n${words}\n`)
    if (!isSound) process.exitCode = 1
  }
  savePlot('soak.svg', soakPlot(results, minutes))
}

async function reportFederation() {
  const pactdb = isChosen('pactdb')
  const postgres = isChosen('postgres') && findPostgres(say)
  if (!pactdb && !postgres) return
  const rows = await measureTransfers({ objects, rounds, seconds, pactdb, postgres, newDirectory })
  const ratios = [{ heading: 'pactdb ÷ postgres', of: ['pactdb'], to: ['postgres'] }]
  console.log(`${comparison('transfers between two nodes, a second', rows, Math.max, ratios)}\n`)
}

async function reportScaling() {
  if (!isChosen('pactdb')) return
  const results = await measureScaling({ objects, rounds, seconds, newDirectory })
  for (const table of scalingTables(results)) console.log(`${table}\n`)
}

async function reportModes() {
  if (!isChosen('pactdb')) return
  const fewer = Math.min(objects, MOST_ACCOUNTS)
  const { results, notes } = await measureModes({ objects: fewer, rounds, seconds, newDirectory })
  if (fewer < objects) notes.push(`The modes are measured with only ${rounded(fewer)} accounts.`)
  for (const text of [...modeTables(results), ...notes]) console.log(`${text}\n`)
}

function bareSyncRate(directory) {
  const file = openSync(join(directory, 'bare'), 'w')
  const record = Buffer.alloc(160, 1)
  let done = 0
  for (const until = performance.now() + 1000 * seconds; performance.now() < until; done++) {
    writeSync(file, record)
    fdatasyncSync(file)
  }
  closeSync(file)
  return done / seconds
}
