// Kills stores under load, audits them, and times their restarts. See docs/internals/crash-harness.md.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { findRedis, installNodePeers } from '../install-peers.js'
import { machine, say } from '../report.js'
import { makeScratch } from '../scratch.js'
import { countFaults, measureKills } from './kills.js'
import { plot } from './plot.js'
import { measureRestartTimes } from './restart-times.js'
import { PEERS, readSettings } from './settings.js'
import { faultTable, hasFindings, measureFaults } from './shared/faults.js'
import { killTable, restartTables } from './tables.js'

/** So that each size has a little to recover. */
const COMMITS_AT_EACH_SIZE = 1000
const PATIENCE_SECONDS = 120

const settings = readSettings()
const { killed, timed, seed, rounds } = settings
const newDirectory = makeScratch(settings.dir)
const isPeer = (name) => PEERS.includes(name)
if (timed.some(isPeer) || killed.some(({ name }) => isPeer(name))) installNodePeers(say)

const results = { machine: machine(), seed, kills: {}, restartBySize: [], restartByLogLength: [] }
console.log(`Seed ${seed}. ${results.machine}.\n`)
if (settings.shared) await reportShared()
else if (killed.length > 0) await reportKills()
if (timed.length > 0) await reportRestarts()

async function reportKills() {
  const objects = settings['kill-objects']
  results.kills = await measureKills(killed, { objects, seed, newDirectory, say })
  console.log(`${killTable(results.kills)}\n`)
  save()
  for (const [name, tally] of Object.entries(results.kills)) {
    if (!isPeer(name) && countFaults(tally) > 0) fail(name)
  }
}

async function reportShared() {
  const patienceMs = 1000 * (settings.patience ?? PATIENCE_SECONDS)
  const objects = settings['kill-objects']
  const faults = await measureFaults(killed, { objects, patienceMs, seed, newDirectory, say })
  console.log(`${faultTable(faults)}\n`)
  saveJson('crash-shared.json', { machine: results.machine, seed, faults })
  for (const [name, tally] of Object.entries(faults)) if (hasFindings(tally)) fail(name)
}

function fail(name) {
  console.error(`${name} did not come through its kills. The seed was ${seed}.`)
  process.exitCode = 1
}

async function reportRestarts() {
  const redis = timed.includes('redis') ? findRedis(say) : undefined
  const inNode = timed.filter((name) => name !== 'redis')
  const measure = (names, objects, logLengths) =>
    measureRestartTimes(names, objects, ascending(logLengths), { rounds, redis, newDirectory, say })
  for (const objects of ascending(settings.sizes)) {
    const points = await measure(redis ? timed : inNode, objects, [COMMITS_AT_EACH_SIZE])
    results.restartBySize.push(...points)
  }
  results.restartByLogLength = await measure(
    inNode,
    settings['log-objects'],
    settings['log-lengths'],
  )
  console.log(restartTables(results))
  save()
}

function ascending(numbers) {
  return numbers.toSorted((a, b) => a - b)
}

function saveJson(name, data) {
  writeFileSync(join(settings.out, name), `${JSON.stringify(data, undefined, 2)}\n`)
}

function save() {
  saveJson('crash.json', results)
  writeFileSync(join(settings.out, 'crash.svg'), plot(results))
}
