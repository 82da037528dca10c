// @ts-check
// Measures one row at one size, and prints the result as JSON.
import { mkdtemp, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { ROWS } from './rows.js'
import { Trial } from './trial.js'

/**
 * @typedef {object} Request
 * @property {string} name
 * @property {string} dist
 * @property {string} directory
 * @property {number} size
 * @property {number} warmUpSize
 * @property {number} seconds For how long to warm up, and then for how long to repeat the work.
 */

/** @typedef {{ milliseconds: number } & Partial<import('./trial.js').Findings>} Measurement */
/** @typedef {Measurement | { failure: string }} Result */

/** @type {Request} */
const { name, dist, directory, size, warmUpSize, seconds } = JSON.parse(process.argv[2])
const row = ROWS[name]

/** @type {Result} */
const result = await measure().catch((error) => ({ failure: error.message }))
// A workload that failed may have left stores and sockets open.
process.stdout.write(JSON.stringify(result), () => process.exit())

/** @returns {Promise<Measurement>} */
async function measure() {
  if (row.runsOnce) return runTrial(size)
  // Without a warm-up, compiling would count against the smaller size and flatter the ratio.
  await meanTime(warmUpSize)
  return { milliseconds: await meanTime(size) }
}

/** @param {number} size */
async function meanTime(size) {
  const until = performance.now() + 1000 * seconds
  let [total, trials] = [0, 0]
  do {
    total += (await runTrial(size)).milliseconds
    trials++
  } while (performance.now() < until)
  return total / trials
}

/** @param {number} size */
async function runTrial(size) {
  const own = await mkdtemp(join(directory, 'trial-'))
  const trial = new Trial(dist, own, row.options)
  const findings = await row.workload(trial, size)
  await trial.close()
  await rm(own, { recursive: true })
  return { ...findings, milliseconds: trial.milliseconds }
}
