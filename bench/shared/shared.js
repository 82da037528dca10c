// @ts-check
// Several processes on one store: how much they do together, and how long a takeover holds them up.
import { rm } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { startChild } from '../processes.js'
import { say } from '../report.js'
import { takeTurns } from '../turns.js'

/** @import { Settings } from '../features/transfers.js' */

const MODULE = new URL('shared-process.js', import.meta.url)
const PROCESSES = 4

/** The throughput is measured among no more accounts than this. The takeover has all of them. */
export const MOST_SHARED_ACCOUNTS = 100_000

/** With this many transfers for each account, a log is about to be due for its next checkpoint. */
const TRANSFERS_IN_LONG_LOG = 0.22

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
export function measureTogether(names, settings) {
  /** @type {(name: string, directory: string) => Promise<object>} */
  const start = async (name, directory) => {
    const group = await startGroup(name, directory, settings.objects)
    /** @type {(command: string, turn: { workload: string }) => Promise<number | void>} */
    const ask = (command, turn) =>
      command === 'close'
        ? group.close()
        : group.measure(WORKLOADS[turn.workload], settings.seconds)
    return { ask, kill: group.kill }
  }
  return takeTurns(names, start, Object.keys(WORKLOADS), settings)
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
      const directory = await newDirectory()
      // A version store's recovery does not depend on how much has been written.
      const commits = name === 'pactdb' ? TRANSFERS_IN_LONG_LOG * objects : 0
      const group = await startGroup(name, directory, objects, commits)
      ;(results[name] ??= []).push(await group.timeTakeover(seconds / 2))
      await group.close()
      await group.kill()
      await rm(directory, { recursive: true })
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
    async measure({ command, warmUp, among = objects, mayBeStale }, seconds) {
      await askAll(command, { objects: among, seconds: warmUp * seconds, mayBeStale })
      const before = performance.now()
      const counts = await askAll(command, { objects: among, seconds, mayBeStale })
      return (1000 * counts.reduce((sum, count) => sum + count)) / (performance.now() - before)
    },
    /** @param {number} seconds How long the clients run before the kill, and after it. */
    async timeTakeover(seconds) {
      await askAll('startClients', { objects })
      await sleep(1000 * seconds)
      const [owner] = children.splice(0, 1)
      if ((await owner.ask('role')) !== 'owner')
        throw new Error('The first process is not the owner')
      await owner.kill()
      await sleep(1000 * seconds)
      return Math.max(...(await askAll('stopClients')))
    },
    async close() {
      await children[0].ask('checkBalances', { objects })
      for (const child of children.toReversed()) await child.ask('close')
    },
    kill: () => Promise.all(children.map((child) => child.kill())),
  }
}
