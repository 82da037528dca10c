// @ts-check
// What history and encryption cost a store that commits without a pause, beside the same build without.
import { distOf } from '../builds.js'
import { alternate, loadSides, mean, startSide } from '../compare/sides.js'
import { median, rounded, say, table, times } from '../report.js'

/** @import { Options } from '../compare/sides.js' */

/** The number of measured turns. One more comes first, to warm up. */
const TURNS = 8
/** `share` is a turn's length as a share of `--seconds`. Many clients need time to reach a checkpoint. */
const WORKLOADS = [
  { name: '64 clients', clients: 64, share: 1 / 2 },
  { name: '1 client', clients: 1, share: 1 / 8 },
]

/**
 * @typedef {object} Settings
 * @property {number} objects
 * @property {number} rounds
 * @property {number} seconds
 * @property {() => Promise<string>} newDirectory
 */

/**
 * The options of each column. The first is what the others are divided by.
 * @param {number} objects
 * @returns {Record<string, Options>}
 */
function variantsFor(objects) {
  return {
    plain: {},
    history: { history: {} },
    // The loading alone overfills this, and so retention rewrites the base copy again and again.
    'history, full': { history: { maxBytes: 32 * objects } },
    encryption: { isEncrypted: true },
  }
}

/**
 * Resolves with a table of rates, and of each variant's ratio to the plain store of the same round.
 * @param {import('pactdb').RecoveryMethod[]} methods
 * @param {Settings} settings
 */
export async function featureTable(methods, settings) {
  const variants = variantsFor(settings.objects)
  const lines = []
  for (const recovery of methods) {
    const all = Object.values(variants).map((options) => ({ ...options, recovery }))
    const rounds = []
    for (let round = 1; round <= settings.rounds; round++) {
      say(`round ${round}: '${recovery}' with history and with encryption`)
      rounds.push(await runRound(all, settings))
    }
    for (const [i, { name }] of WORKLOADS.entries()) {
      lines.push([`'${recovery}', ${name}`, ...cellsOf(rounds.map((round) => round[i]))])
    }
  }
  const [plain, ...others] = Object.keys(variants)
  return table(['transfers', `${plain}, a second`, ...others], lines)
}

/**
 * Resolves with the rate of each variant, for each workload.
 * @param {Options[]} variants
 * @param {Settings} settings
 */
async function runRound(variants, { objects, seconds, newDirectory }) {
  const sides = []
  for (const options of variants)
    sides.push(await startSide(distOf('today'), await newDirectory(), options))
  await loadSides(sides, objects)
  // A new version store has little garbage, and so would be measured without its compaction.
  for (const side of sides)
    await side.takeTurn('transferExactly', { objects, commits: objects / 100 })
  const results = []
  for (const { clients, share } of WORKLOADS) {
    for (const side of sides) await side.takeTurn('settle')
    const rates = await alternate(sides, 1 + TURNS, (side) =>
      side.takeTurn('transferAndFlush', { clients, objects, seconds: share * seconds }),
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
