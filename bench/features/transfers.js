// @ts-check
// What an option costs a store that works without a pause, beside the same build without it.
import { distOf } from '../builds.js'
import { alternate, loadSides, mean, startSide } from '../compare/sides.js'
import { median, rounded, say, table, times } from '../report.js'
import { READING } from '../workloads.js'

/** @import { Options } from '../compare/sides.js' */

/** The number of measured turns. One more comes first, to warm up. */
const TURNS = 8
/**
 * `share` is a turn's length as a share of `--seconds`. Many clients need time to reach a checkpoint.
 * @type {Workload[]}
 */
const TRANSFERS = [
  { name: '64 clients', command: 'transferAndFlush', clients: 64, share: 1 / 2 },
  { name: '1 client', command: 'transferAndFlush', clients: 1, share: 1 / 8 },
]
const READS = { name: 'random reads', command: 'measure', workload: READING, share: 1 / 8 }

/** @typedef {{ name: string, command: string, share: number, clients?: number, workload?: string }} Workload */

/**
 * @typedef {object} Study
 * @property {string} title
 * @property {Record<string, Options>} variants The options of each column. The first is what the others are divided by.
 * @property {Workload[]} workloads
 */

/** @type {Study} */
export const SHARED_ALONE = {
  title: 'one process',
  variants: { plain: {}, shared: { shared: true } },
  // This store is smaller, so its checkpoints come sooner.
  workloads: [...TRANSFERS, READS].map((workload) => ({ ...workload, share: 1 / 8 })),
}

/**
 * @typedef {object} Settings
 * @property {number} objects
 * @property {number} rounds
 * @property {number} seconds
 * @property {() => Promise<string>} newDirectory
 */

/**
 * @param {number} objects
 * @returns {Study}
 */
export function historyAndEncryption(objects) {
  const variants = {
    plain: {},
    history: { history: {} },
    // The loading alone overfills this, and so retention rewrites the base copy again and again.
    'history, full': { history: { maxBytes: 32 * objects } },
    encryption: { isEncrypted: true },
  }
  return { title: 'transfers', variants, workloads: TRANSFERS }
}

/**
 * Resolves with a table of rates, and of each variant's ratio to the plain store of the same round.
 * @param {Study} study
 * @param {import('pactdb').RecoveryMethod[]} methods
 * @param {Settings} settings
 */
export async function featureTable({ title, variants, workloads }, methods, settings) {
  const [plain, ...others] = Object.keys(variants)
  const lines = []
  for (const recovery of methods) {
    const all = Object.values(variants).map((options) => ({ ...options, recovery }))
    const rounds = []
    for (let round = 1; round <= settings.rounds; round++) {
      say(`round ${round}: '${recovery}' with ${others.join('; ')}`)
      rounds.push(await runRound(all, workloads, settings))
    }
    for (const [i, { name }] of workloads.entries()) {
      lines.push([`'${recovery}', ${name}`, ...cellsOf(rounds.map((round) => round[i]))])
    }
  }
  return table([title, `${plain}, a second`, ...others], lines)
}

/**
 * Resolves with the rate of each variant, for each workload.
 * @param {Options[]} variants
 * @param {Workload[]} workloads
 * @param {Settings} settings
 */
async function runRound(variants, workloads, { objects, seconds, newDirectory }) {
  const sides = []
  for (const options of variants)
    sides.push(await startSide(distOf('today'), await newDirectory(), options))
  await loadSides(sides, objects)
  // A new version store has little garbage, and so would be measured without its compaction.
  for (const side of sides)
    await side.takeTurn('transferExactly', { objects, commits: objects / 100 })
  const results = []
  for (const { command, clients, workload, share } of workloads) {
    for (const side of sides) await side.takeTurn('settle')
    const rates = await alternate(sides, 1 + TURNS, (side) =>
      side.takeTurn(command, { clients, workload, objects, seconds: share * seconds }),
    )
    results.push(rates.map((side) => mean(side.slice(1))))
  }
  for (const side of sides) await side.remove()
  return results
}

/** @param {number[][]} rounds The rate of each variant in each round. */
function cellsOf(rounds) {
  return rounds[0].map((_, i) => {
    if (i === 0) return rounded(median(rounds.map(([plain]) => plain)))
    const ratios = rounds.map((rates) => rates[i] / rates[0])
    const [least, most] = [Math.min(...ratios), Math.max(...ratios)].map((end) => end.toFixed(2))
    return `${times(median(ratios))} (${least} to ${most})`
  })
}
