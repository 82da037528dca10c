// @ts-check
// Several processes on one store: how much they do together, and how long a takeover holds them up.
import { rm } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { alternate, mean } from '../compare/sides.js'
import { startChild } from '../processes.js'
import { say } from '../report.js'

/** @import { Settings } from '../features/transfers.js' */

const MODULE = new URL('shared-process.js', import.meta.url)
const PROCESSES = 4
/** The stores take this many turns within `--seconds` each, since the disk's speed changes by the second. */
const TURNS = 4

/** The throughput is measured among no more accounts than this. The takeover has all of them. */
export const MOST_SHARED_ACCOUNTS = 100_000

/** With this many transfers for each account, a log is about to be due for its next checkpoint. */
const TRANSFERS_IN_LONG_LOG = 0.21

/**
 * `warmUp` is a share of `--seconds`. The first is long, because each process compiles its own hot
 * code on the same few cores.
 * @typedef {{ command: string, warmUp: number, among?: number, mayBeStale?: boolean }} Workload
 * @type {Record<string, Workload>}
 */
const WORKLOADS = {
  'transfers, 16 clients in each': { command: 'transfer', warmUp: 3 },
  'the same among 10 accounts': { command: 'transfer', warmUp: 1, among: 10 },
  '10 random reads in each turn of the event loop': { command: 'read', warmUp: 1 / 2 },
  "the same, if lmdb's may be stale": { command: 'read', warmUp: 0, mayBeStale: true },
}

/**
 * Resolves with the rounds' rates of all processes together, by workload and then by store.
 * @param {string[]} names
 * @param {Settings} settings
 */
export async function measureTogether(names, { objects, rounds, seconds, newDirectory }) {
  /** @type {Record<string, Record<string, number[]>>} */
  const rows = {}
  for (let round = 1; round <= rounds; round++) {
    const groups = []
    for (const name of names) groups.push(await startGroup(name, await newDirectory(), objects))
    for (const [title, workload] of Object.entries(WORKLOADS)) {
      say(`round ${round}: ${title}`)
      for (const group of groups) await group.measure(workload, workload.warmUp * seconds)
      const rates = await alternate(groups, TURNS, (group) =>
        group.measure(workload, seconds / TURNS),
      )
      for (const [i, name] of names.entries())
        ((rows[title] ??= {})[name] ??= []).push(mean(rates[i]))
    }
    for (const group of groups) await group.remove()
  }
  return rows
}

/**
 * Resolves with the rounds of each method: the milliseconds of the longest transfer in any process,
 * when the owner is killed under load.
 * @param {string[]} names
 * @param {Settings} settings
 */
export async function measureTakeovers(names, { objects, rounds, seconds, newDirectory }) {
  /** @type {Record<string, number[]>} */
  const results = {}
  for (let round = 1; round <= rounds; round++) {
    for (const name of names) {
      say(`round ${round}: a takeover of ${name}`)
      // A version store's recovery does not depend on how much has been written.
      const commits = name === 'pactdb' ? TRANSFERS_IN_LONG_LOG * objects : 0
      const group = await startGroup(name, await newDirectory(), objects, commits)
      ;(results[name] ??= []).push(await group.timeTakeover(seconds / 2))
      await group.remove()
    }
  }
  return results
}

/**
 * Loads a new store in one process, and then opens it in the others.
 * @param {string} name
 * @param {string} directory
 * @param {number} objects
 * @param {number} commits If not 0, a checkpoint and this many transfers follow the loading.
 */
async function startGroup(name, directory, objects, commits = 0) {
  const start = () => startChild(name, MODULE, [name, directory])
  const children = [await start()]
  await children[0].ask('load', { objects })
  if (commits > 0) await children[0].ask('leaveLog', { objects, commits })
  while (children.length < PROCESSES) children.push(await start())

  /** @type {(command: string, settings?: object) => Promise<number[]>} */
  const askAll = (command, settings) =>
    Promise.all(children.map((child) => child.ask(command, settings)))
  return {
    /**
     * One clock times all processes, since one that is starved ends later than the others.
     * @param {Workload} workload
     * @param {number} seconds
     */
    async measure({ command, among = objects, mayBeStale }, seconds) {
      const before = performance.now()
      const counts = await askAll(command, { objects: among, seconds, mayBeStale })
      return (1000 * counts.reduce((sum, count) => sum + count)) / (performance.now() - before)
    },
    /** @param {number} seconds How long the clients run before the kill, and after it. */
    async timeTakeover(seconds) {
      // Each process first builds its hash index, which would hold up a transfer too.
      await askAll('transfer', { objects, seconds: 2 * seconds })
      await askAll('startClients', { objects })
      await sleep(1000 * seconds)
      const [owner] = children.splice(0, 1)
      if ((await owner.ask('role')) !== 'owner')
        throw new Error('The first process is not the owner')
      await owner.kill()
      await sleep(1000 * seconds)
      return Math.max(...(await askAll('stopClients')))
    },
    async remove() {
      await children[0].ask('checkBalances', { objects })
      for (const child of children.toReversed()) await child.ask('close')
      await Promise.all(children.map((child) => child.kill()))
      await rm(directory, { recursive: true })
    },
  }
}
