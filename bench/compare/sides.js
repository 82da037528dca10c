// @ts-check
// Stores that are compared take turns so short that a noisy second falls on all of them. A process
// is stopped while it waits, so that its checkpoints, its archiver and its garbage collector run in
// its own turns, and not in another's.
import { rm } from 'node:fs/promises'
import { LOAD_BATCH } from '../accounts.js'
import { startChild } from '../processes.js'

const MODULE = new URL('build-process.js', import.meta.url)

/**
 * How a side's store is opened.
 * @typedef {Pick<import('pactdb').OpenOptions, 'recovery' | 'history' | 'shared'> & { isEncrypted?: boolean }} Options
 */

/** @typedef {Awaited<ReturnType<typeof startSide>>} Side */

/**
 * Opens a store in a new process.
 * @param {string} dist
 * @param {string} directory
 * @param {Options} options
 */
export async function startSide(dist, directory, options) {
  const start = () => startChild(dist, MODULE, [dist, directory, JSON.stringify(options)])
  let child = await start()
  child.signal('SIGSTOP')
  return {
    /** @type {(command: string, settings?: object) => Promise<number>} */
    takeTurn: (command, settings) => askStopped(child, command, settings),
    /** Kills the process, and opens the store in another. */
    async restart() {
      await child.kill()
      child = await start()
    },
    async remove() {
      await child.kill()
      await rm(directory, { recursive: true })
    },
  }
}

/**
 * Lets a stopped process run until it has answered.
 * @param {Awaited<ReturnType<typeof startChild>>} child
 * @param {string} command
 * @param {object} [settings]
 */
export async function askStopped(child, command, settings) {
  child.signal('SIGCONT')
  const answer = await child.ask(command, settings)
  child.signal('SIGSTOP')
  return answer
}

/**
 * Gives each side each turn, in the order A B B A, so that a steady drift favours none. Resolves
 * with the rates of each side.
 * @template T
 * @param {T[]} sides
 * @param {number} turns
 * @param {(side: T, turn: number) => Promise<number>} takeTurn
 */
export async function alternate(sides, turns, takeTurn) {
  const results = sides.map((side) => ({ side, rates: /** @type {number[]} */ ([]) }))
  for (let turn = 0; turn < turns; turn++) {
    for (const { side, rates } of turn % 2 === 0 ? results : results.toReversed()) {
      rates.push(await takeTurn(side, turn))
    }
  }
  return results.map(({ rates }) => rates)
}

/**
 * Loads the objects into each side, a batch at a turn, and resolves with the rate of each.
 * @param {Pick<Side, 'takeTurn'>[]} sides
 * @param {number} objects
 */
export async function loadSides(sides, objects) {
  const rates = await alternate(sides, Math.ceil(objects / LOAD_BATCH), (side, turn) => {
    const start = turn * LOAD_BATCH
    return side.takeTurn('load', { start, end: Math.min(start + LOAD_BATCH, objects) })
  })
  return rates.map(harmonicMean)
}

/**
 * The overall rate of turns of equal time. A median would leave out the turns with a checkpoint.
 * @param {number[]} rates
 */
export function mean(rates) {
  return rates.reduce((sum, rate) => sum + rate) / rates.length
}

/**
 * The overall rate of turns of equal work.
 * @param {number[]} rates
 */
export function harmonicMean(rates) {
  return 1 / mean(rates.map((rate) => 1 / rate))
}
