// @ts-check
// One round of the comparison. Each build gets a new process and a new store, because the luck of
// the compiler and of the file's place on disk lasts as long as they do.
import { LOADING } from '../workloads.js'
import { alternate, harmonicMean, loadSides, mean, startSide } from './sides.js'

/** This row runs last, since it ends the processes that the others have warmed up. */
export const RESTARTING = 'restarts after kill -9'

const WARM_UP_TURNS = 2
const MEASURED_TURNS = 6
const RESTARTS = 2

/**
 * @typedef {object} Settings
 * @property {import('pactdb').RecoveryMethod} recovery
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
  for (const dist of dists) sides.push(await startSide(dist, await newDirectory(), { recovery }))

  /** @type {Record<string, number[]>} */
  const rates = { [LOADING]: await loadSides(sides, objects) }
  for (const workload of workloads.filter((name) => name !== LOADING && name !== RESTARTING)) {
    const measured = await alternate(sides, WARM_UP_TURNS + MEASURED_TURNS, (side) =>
      side.takeTurn('measure', { workload, objects, seconds }),
    )
    rates[workload] = measured.map((side) => mean(side.slice(WARM_UP_TURNS)))
  }
  if (workloads.includes(RESTARTING)) rates[RESTARTING] = await measureRestarts(sides, objects)
  for (const side of sides) await side.remove()
  return rates
}

/**
 * @param {import('./sides.js').Side[]} sides
 * @param {number} objects
 */
async function measureRestarts(sides, objects) {
  for (const side of sides) await side.takeTurn('leaveShortLog', { objects })
  const rates = await alternate(sides, RESTARTS, async (side) => {
    await side.restart()
    return side.takeTurn('openingRate')
  })
  return rates.map(harmonicMean)
}
