import assert from 'node:assert/strict'
import { overviewOf } from '../../../dist/engine/store-directory.js'
import { SCHEME, SCHEMES } from '../../support/schemes.js'
import { Cluster, TIMEOUT } from './cluster.js'
import { Ledger } from './ledger.js'
import { Mishaps } from './mishaps.js'
import { randomProgram } from './programs.js'

const CALM = { lost: 0, repeated: 0, delay: 3 }
const GUSTY = { lost: 10, repeated: 20, delay: TIMEOUT / 10 }
const STORMY = { lost: 30, repeated: 30, delay: 2 * TIMEOUT }

const LATE_BY = 6 * TIMEOUT

const FAILURES = ['unknown', 'PACT_UNREACHABLE', 'PACT_TIMEOUT', 'PACT_CLOSED']
const DISK_FAILURES = [...FAILURES, 'PACT_IO', 'PACT_ABORTED']

/** Seeds take them in turn. Under the first two, every transaction must get through. */
const CLIMATES = [
  { weather: CALM, odds: {}, mayEndIn: [] },
  { weather: GUSTY, odds: {}, mayEndIn: [] },
  { weather: CALM, odds: { crash: 150, close: 200 }, mayEndIn: FAILURES },
  { weather: GUSTY, odds: { crash: 300, close: 300, cut: 300 }, mayEndIn: FAILURES },
  { weather: STORMY, odds: { crash: 1000, cut: 500 }, mayEndIn: FAILURES },
  { weather: GUSTY, odds: { crash: 500, disk: 25 }, mayEndIn: DISK_FAILURES },
]

/** One seed's story: clients on every node run random nested programs, through random mishaps. */
export async function runSchedule(seed, trace, mode = '2pc', scheme = SCHEME) {
  const cluster = new Cluster(seed, trace, mode)
  try {
    return await cluster.run(() => tell(cluster, CLIMATES[seed % CLIMATES.length], scheme))
  } catch (cause) {
    const replay = `Replay it with: npm run sim:federation -- --mode ${mode} --scheme ${scheme} --seed ${seed} --trace`
    throw new Error(`${cause.message}\n${replay}`, { cause })
  }
}

async function tell(cluster, { weather, odds, mayEndIn }, scheme) {
  const { random, network, clock, etcd, mode } = cluster
  const ledger = new Ledger()
  const nodes = ['w', 'x', 'y', 'z'].slice(random(3))
  const extras = nodes.filter(() => random(5) === 0)
  await cluster.start(nodes, (name) => ({
    scheme: SCHEMES[scheme],
    recovery: random(2) === 0 ? 'log' : 'shadow',
    skew: random(4) === 0 ? random(2000) - 1000 : 0,
    lockTimeout: (mayEndIn.length === 0 ? 30 : 4) * TIMEOUT,
    hasExtra: extras.includes(name),
    // So that decisions overtake the listing after a restart.
    listingDelay: mode !== '2pc' && mayEndIn.length > 0 ? TIMEOUT / 3 : undefined,
    procedures: ledger.procedures,
  }))

  network.weather = weather
  // A request that is lost costs a part of a timeout, and may fail the commit that needs it.
  if (mayEndIn.length > 0) Object.assign(etcd.settings, { ...weather, late: 10, lateBy: LATE_BY })
  const mishaps = new Mishaps(cluster, odds)
  const client = async () => {
    for (let i = 0; i < 2; i++) {
      const machine = cluster[nodes[random(nodes.length)]]
      await clock.sleep(random(10))
      await cluster.until(() => machine.isUp, 20)
      if (scheme === 'timestamp' && random(4) === 0) machine.skew += random(20_000) - 10_000
      const steps = randomProgram(random, { nodes, extras }, machine.name)
      const timeout = mayEndIn.length > 0 && random(8) === 0 ? random(60) : undefined
      cluster.trace(`${machine.name} runs ${JSON.stringify(steps)}`)
      const { id, told, error } = await ledger.transact(machine, steps, { timeout })
      cluster.trace(`${id}: ${told}`)
      assert.ok(['committed', ...mayEndIn].includes(told), `${id} ended in ${told}: ${error}`)
    }
  }
  await Promise.all(Array.from({ length: 2 + random(3) }, client))
  await mishaps.end()
  network.weather = CALM
  Object.assign(etcd.settings, CALM, { late: 0 })
  // What is still on its way arrives now, long after its transaction.
  if (weather !== CALM) await clock.sleep(weather.delay)
  await cluster.settle(mode === '2pc' ? 4 : 8)
  if (mode !== '2pc') await checkForgotten(cluster)

  ledger.check(cluster.contents())
  const doubts = cluster.warnings.filter(({ code }) => /DOUBT|UNDELIVERED|PEER|LATE/.test(code))
  // An arbiter that is out of reach for long is worth a warning.
  const mayWarn = mishaps.counts.failedCalls > 0 || (mode !== '2pc' && mayEndIn.length > 0)
  // So is a coordinator that is down or cut off for long.
  const isExplained = ({ message }) => mayEndIn.length > 0 && /its coordinator, the/.test(message)
  if (!mayWarn)
    assert.deepEqual(
      doubts.filter((warning) => !isExplained(warning)),
      [],
    )
  const count = (told) => ledger.history.filter((entry) => entry.told === told).length
  const sumOf = (name) => cluster.machines.reduce((sum, { db }) => sum + db.stats()[name], 0)
  const [deadlocks, retries] = [sumOf('deadlocks'), sumOf('retries')]
  const [transactions, committed] = [ledger.history.length, count('committed')]
  return {
    transactions,
    committed,
    unknown: count('unknown'),
    deadlocks,
    retries,
    ...mishaps.counts,
  }
}

/** The last proposals have landed by then, and must have left nothing. */
async function checkForgotten(cluster) {
  await cluster.clock.sleep(cluster.mode === 'etcd' ? LATE_BY : 3 * TIMEOUT)
  await cluster.settle()
  for (const { life } of cluster.machines) {
    const { metadata } = await overviewOf({ disk: life.disk, clock: life.clock }, '/data', {})
    assert.deepEqual([...metadata.keys()], ['node'])
  }
}

export async function runSchedules(first, count, { stride = 1, onEach, mode, scheme } = {}) {
  const totals = { schedules: 0 }
  for (let seed = first; totals.schedules < count; seed += stride) {
    const counts = { schedules: 1, ...(await runSchedule(seed, undefined, mode, scheme)) }
    addTo(totals, counts)
    onEach?.(totals)
    // Lets the garbage collector finish with what the schedule left behind.
    await new Promise(setImmediate)
  }
  return totals
}

/** So many under two-phase commit, and a quarter as many under each arbiter. */
export async function runInEachMode(first, count, scheme) {
  const totals = await runSchedules(first, count, { scheme })
  for (const mode of ['etcd', '3pc'])
    addTo(totals, await runSchedules(first, count / 4, { mode, scheme }))
  return totals
}

function addTo(totals, counts) {
  for (const [name, value] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + value
}
