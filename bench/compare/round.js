// @ts-check
// One round of the comparison. Each build gets a new process and a new store, because the luck of
// the compiler and of the file's place on disk lasts as long as they do. The two then take turns so
// short that a noisy second falls on both. A process is stopped while it waits, so that its
// checkpoints and its garbage collector run in its own turns, and not in the other's.
import { rm } from 'node:fs/promises'
import { LOAD_BATCH } from '../accounts.js'
import { startChild } from '../processes.js'
import { LOADING } from '../workloads.js'

const MODULE = new URL('build-process.js', import.meta.url)
const WARM_UP_TURNS = 2
const MEASURED_TURNS = 6

/**
 * @typedef {object} Settings
 * @property {string} recovery
 * @property {string[]} workloads
 * @property {number} objects
 * @property {number} seconds The length of one turn.
 * @property {() => Promise<string>} newDirectory
 */

/**
 * Resolves with the rates of each workload, in the order of `dists`. The first build goes first.
 * @param {string[]} dists
 * @param {Settings} settings
 */
export async function runRound(dists, { recovery, workloads, objects, seconds, newDirectory }) {
  const sides = []
  for (const dist of dists) sides.push(await startSide(dist, await newDirectory(), recovery))

  const loads = []
  for (let start = 0; start < objects; start += LOAD_BATCH) {
    loads.push({ start, end: Math.min(start + LOAD_BATCH, objects) })
  }
  /** @type {Record<string, number[]>} */
  const rates = { [LOADING]: (await alternate(sides, 'load', loads)).map(harmonicMean) }

  for (const workload of workloads.filter((name) => name !== LOADING)) {
    const turns = Array(WARM_UP_TURNS + MEASURED_TURNS).fill({ workload, objects, seconds })
    const measured = await alternate(sides, 'measure', turns)
    rates[workload] = measured.map((side) => mean(side.slice(WARM_UP_TURNS)))
  }
  for (const side of sides) await side.remove()
  return rates
}

/**
 * @param {string} dist
 * @param {string} directory
 * @param {string} recovery
 */
async function startSide(dist, directory, recovery) {
  const child = await startChild(dist, MODULE, [dist, directory, recovery])
  child.signal('SIGSTOP')
  return {
    /** @type {(command: string, settings: object) => Promise<number>} */
    async takeTurn(command, settings) {
      child.signal('SIGCONT')
      const rate = await child.ask(command, settings)
      child.signal('SIGSTOP')
      return rate
    },
    async remove() {
      await child.kill()
      await rm(directory, { recursive: true })
    },
  }
}

/**
 * Gives each side each turn, in the order A B B A, so that a steady drift favours neither.
 * @param {Awaited<ReturnType<typeof startSide>>[]} sides
 * @param {string} command
 * @param {object[]} turns
 */
async function alternate(sides, command, turns) {
  /** @type {number[][]} */
  const rates = [[], []]
  for (const [i, turn] of turns.entries()) {
    for (const side of i % 2 === 0 ? [0, 1] : [1, 0]) {
      rates[side].push(await sides[side].takeTurn(command, turn))
    }
  }
  return rates
}

/**
 * The overall rate of turns of equal time. A median would leave out the turns with a checkpoint.
 * @param {number[]} rates
 */
function mean(rates) {
  return rates.reduce((sum, rate) => sum + rate) / rates.length
}

/**
 * The overall rate of turns of equal work.
 * @param {number[]} rates
 */
function harmonicMean(rates) {
  return 1 / mean(rates.map((rate) => 1 / rate))
}
