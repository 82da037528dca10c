// @ts-check
// Several processes on one store: how much they do together, and how long a takeover holds them up.
import { rm } from 'node:fs/promises'
import { startChild } from '../processes.js'
import { say } from '../report.js'
import { takeTurns } from '../turns.js'

/** @import { Settings } from '../features/transfers.js' */

const MODULE = new URL('shared-process.js', import.meta.url)
const PROCESSES = 4

/** The throughput is measured among no more accounts than this. The takeover has all of them. */
export const MOST_SHARED_ACCOUNTS = 100_000

/** @type {Record<string, { command: string, among?: number }>} */
const WORKLOADS = {
  'transfers, 16 clients in each': { command: 'transfer' },
  'the same among 10 accounts': { command: 'transfer', among: 10 },
  '10 random reads in each turn of the event loop': { command: 'read' },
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
 * Resolves with the rounds of each method: the milliseconds from the owner's kill until each of the
 * other processes has made a transfer.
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
      const group = await startGroup(name, directory, objects)
      await group.measure({ command: 'transfer' }, seconds)
      ;(results[name] ??= []).push(await group.timeTakeover())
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
 */
async function startGroup(name, directory, objects) {
  const start = () => startChild(name, MODULE, [name, directory])
  const children = [await start()]
  await children[0].ask('load', { objects })
  while (children.length < PROCESSES) children.push(await start())

  /** @type {(command: string, settings?: object) => Promise<number[]>} */
  const askAll = (command, settings) =>
    Promise.all(children.map((child) => child.ask(command, settings)))
  return {
    /**
     * One clock times all processes, since one that is starved ends later than the others.
     * @param {{ command: string, among?: number }} workload
     * @param {number} seconds
     */
    async measure({ command, among = objects }, seconds) {
      await askAll(command, { objects: among, seconds: seconds / 10 })
      const before = performance.now()
      const counts = await askAll(command, { objects: among, seconds })
      return (1000 * counts.reduce((sum, count) => sum + count)) / (performance.now() - before)
    },
    async timeTakeover() {
      const [owner] = children.splice(0, 1)
      if ((await owner.ask('role')) !== 'owner')
        throw new Error('The first process is not the owner')
      const before = performance.now()
      const killed = owner.kill()
      await askAll('transferOnce', { objects })
      const elapsed = performance.now() - before
      await killed
      return elapsed
    },
    async close() {
      await children[0].ask('checkBalances', { objects })
      for (const child of children.toReversed()) await child.ask('close')
    },
    kill: () => Promise.all(children.map((child) => child.kill())),
  }
}
