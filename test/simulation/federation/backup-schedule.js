import assert from 'node:assert/strict'
import { CommitHold } from '../../../dist/federation/backup/commit-gate.js'
import { Cluster, TIMEOUT } from './cluster.js'
import { Ledger } from './ledger.js'
import { Mishaps } from './mishaps.js'
import { randomProgram } from './programs.js'

const CALM = { lost: 0, repeated: 0, delay: 3 }
const LOSSY = { lost: 5, repeated: 30, delay: TIMEOUT / 10 }
const LATE = { lost: 0, repeated: 50, delay: 2 * TIMEOUT }

/** Seeds take them in turn. Where it is `isSure`, no backup and no transaction may fail. */
const CLIMATES = [
  { weather: CALM, odds: {}, isSure: true },
  { weather: LOSSY, odds: {} },
  { weather: LATE, odds: {} },
  { weather: CALM, odds: { crash: 5000, close: 5000, cut: 4000 } },
  { weather: LOSSY, odds: { crash: 6000, cut: 4000, disk: 1000 } },
]

/** Each takes one protection away, for the rest of the process. */
const WEAKENINGS = {
  withoutHold() {
    CommitHold.prototype.defer = async (_, start) => start()
  },
  withoutAdmissions() {
    const { takeRound } = CommitHold.prototype
    CommitHold.prototype.takeRound = function (round) {
      return takeRound.call(this, round, [])
    }
  },
}

/** Counts the backups by outcome, those amid the commits, and what they hold in doubt. */
export async function runBackupSchedules(first, count, { stride = 1, weakening, mode } = {}) {
  WEAKENINGS[weakening]?.()
  const totals = { succeeded: 0, failed: 0, midway: 0, inDoubt: 0 }
  for (let i = 0, seed = first; i < count; i++, seed += stride) {
    const cluster = new Cluster(seed, undefined, mode)
    await cluster
      .run(() => tell(cluster, CLIMATES[seed % CLIMATES.length], totals))
      .catch((cause) => Promise.reject(new Error(`Seed ${seed}: ${cause.message}`, { cause })))
    await new Promise(setImmediate)
  }
  return totals
}

/** Two operators back up some of the nodes, while clients on all of them commit. */
async function tell(cluster, { weather, odds, isSure }, totals) {
  const { random, network, clock } = cluster
  const nodes = ['x', 'y', 'z']
  const ledger = new Ledger()
  const settings = { lockTimeout: (isSure ? 30 : 4) * TIMEOUT, procedures: ledger.procedures }
  await cluster.start(nodes, () => settings)
  network.weather = weather
  const mishaps = new Mishaps(cluster, odds)
  const anyMachine = async (longestPause) => {
    const machine = cluster[nodes[random(nodes.length)]]
    await clock.sleep(random(longestPause))
    while (!machine.isUp) await clock.sleep(20)
    return machine
  }

  const backups = []
  const operator = async (directory) => {
    const { life } = await anyMachine(150)
    const named = nodes.toSpliced(random(2 * nodes.length), 1)
    const before = ledger.history.filter(({ told }) => told === 'committed')
    const outcome = life.node?.backup(Object.fromEntries(named.map((name) => [name, directory])))
    const hasDied = life.died.then(() => ({ hasDied: true }))
    const ended = outcome?.then(
      () => ({}),
      (error) => ({ error }),
    ) ?? { hasDied: true }
    backups.push({ directory, named, before, ...(await Promise.race([ended, hasDied])) })
  }
  const client = async () => {
    for (let i = 0; i < 12 && backups.length < 2; i++) {
      const machine = await anyMachine(10)
      if (!machine.isUp) continue
      const [a, b] = nodes.toSpliced(random(nodes.length), 1)
      // Keys of its own let many commits be under way at once.
      const key = `k${random(1000)}`
      const steps =
        random(4) === 0
          ? randomProgram(random, { nodes, extras: [] }, machine.name)
          : [a, b].map((node) => ({ update: key, node }))
      const { told, error } = await ledger.transact(machine, steps)
      if (isSure) assert.equal(told, 'committed', error)
    }
  }
  await Promise.all([operator('/one'), operator('/two'), client(), client(), client()])
  await mishaps.end()
  network.weather = CALM
  await clock.sleep(weather.delay + 2 * TIMEOUT)
  await cluster.settle()
  ledger.check(cluster.contents())

  for (const backup of backups) {
    if (isSure) assert.ifError(backup.error)
    if (backup.error !== undefined) checkFailure(cluster, backup)
    if (backup.error !== undefined || backup.hasDied) {
      totals.failed++
      continue
    }
    const { lists, inDoubt } = await restore(cluster, backup)
    totals.midway += Number(checkCut(ledger, backup, lists, cluster.contents()))
    totals.inDoubt += inDoubt.length
    totals.succeeded++
  }
}

function checkFailure(cluster, { directory, named, error }) {
  assert.equal(error.name, 'PactError', error.stack)
  for (const name of named) {
    if (error.message.includes(`"${directory}" on the node "${name}"`)) continue
    assert.deepEqual(cluster[name].storage.list(directory), [], `${name}: ${error.message}`)
  }
}

async function restore(cluster, { directory, named }) {
  const [lists, inDoubt] = [{}, []]
  for (const name of named) {
    const db = await cluster[name].open(cluster[name].life, directory)
    inDoubt.push(...db.inDoubt())
    for (const [key, items] of db.range()) lists[`${name}:${key}`] = items
    await db.close()
  }
  return { lists, inDoubt }
}

/** Returns whether the backup has some of the commits, and lacks some. */
function checkCut({ history }, { named, before }, lists, final) {
  for (const [key, items] of Object.entries(lists))
    assert.deepEqual(items, final[key].slice(0, items.length), `${key} never was so`)
  const isNamed = ({ append, read }) => named.includes((append ?? read)[0])
  const isKept = ({ append, item }) => lists[append]?.includes(item)
  const writers = history
    .filter(({ committed }) => committed)
    .map((entry) => ({ ...entry, operations: entry.operations.filter(isNamed) }))
    .filter(({ operations }) => operations.some(({ append }) => append !== undefined))
  const kept = writers.filter(({ operations }) => operations.some(isKept))
  // As the only commits there ever were, these must be whole, and have read only from each other.
  Object.assign(new Ledger(), { history: kept }).check(lists)
  for (const { id } of writers.filter(({ id }) => before.some((entry) => entry.id === id)))
    assert.ok(
      kept.some((entry) => entry.id === id),
      `${id} committed before, and is missing`,
    )
  return kept.length > 0 && kept.length < writers.length
}
