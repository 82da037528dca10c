// @ts-check
// Compares the throughput of today's build with that of another: `npm run bench:compare`.
import { distOf, readBuild } from '../builds.js'
import { listOf, oneOf, positive, readFlags, refuse, wholeNumber } from '../flags.js'
import { counted, machine, median, rounded, say, table } from '../report.js'
import { makeScratch, SCRATCH_FLAG } from '../scratch.js'
import { workloads as allWorkloads } from '../workloads.js'
import { RESTARTING, runRound } from './round.js'
import { medianInterval, verdictOf } from './verdict.js'

/**
 * @typedef {object} Flags
 * @property {number} minutes
 * @property {number} objects
 * @property {number} seconds
 * @property {import('pactdb').RecoveryMethod[]} recovery
 * @property {string} match Only the workloads whose names contain this text are run.
 * @property {string} against `released` or a commit. With `today`, both sides are the same, and the table shows the noise.
 * @property {string} dir
 */

const flags = /** @type {Flags} */ (
  readFlags({
    minutes: { read: positive, default: '8' },
    objects: { read: wholeNumber(10), default: '100000' },
    seconds: { read: positive, default: '0.04' },
    recovery: { read: listOf(oneOf(['log', 'shadow'])), default: 'log,shadow' },
    match: { read: String, default: '' },
    against: { read: readBuild, default: 'released' },
    dir: SCRATCH_FLAG,
  })
)
const { objects, seconds, against } = flags
const names = [...Object.keys(allWorkloads), RESTARTING]
const workloads = names.filter((name) => name.includes(flags.match))
if (workloads.length === 0) {
  refuse(`--match takes a part of one of these:\n${names.join('\n')}`)
}
const [oldDist, newDist] = [distOf(against), distOf('today')]
const newDirectory = makeScratch(flags.dir)

console.log(`${counted(objects)} accounts, in turns of ${1000 * seconds} ms. ${machine()}.\n`)
for (const recovery of flags.recovery) {
  const rounds = await runRounds(recovery, flags.minutes / flags.recovery.length)
  const title = `'${recovery}', a second, ${rounds.length} rounds`
  const head = [title, against, 'today', 'ratio', '95% interval', 'verdict']
  const lines = workloads.map((name) => [name, ...cellsOf(rounds.map((round) => round[name]))])
  console.log(`${table(head, lines)}\n`)
}

/**
 * The builds take turns to go first. Each round has the old rate and the new of each workload.
 * @param {import('pactdb').RecoveryMethod} recovery
 * @param {number} minutes
 */
async function runRounds(recovery, minutes) {
  const settings = { recovery, workloads, objects, seconds, newDirectory }
  const until = performance.now() + 60_000 * minutes
  const rounds = []
  do {
    say(`${recovery}, round ${rounds.length + 1}`)
    /** @type {boolean} */
    const isOldFirst = rounds.length % 2 === 0
    const rates = await runRound(isOldFirst ? [oldDist, newDist] : [newDist, oldDist], settings)
    if (!isOldFirst) for (const pair of Object.values(rates)) pair.reverse()
    rounds.push(rates)
  } while (performance.now() < until)
  return rounds
}

/** @param {number[][]} pairs */
function cellsOf(pairs) {
  const ratios = pairs.map(([oldRate, newRate]) => newRate / oldRate)
  const interval = medianInterval(ratios)
  return [
    ...[0, 1].map((side) => rounded(median(pairs.map((pair) => pair[side])))),
    median(ratios).toFixed(3),
    interval?.map((end) => end.toFixed(3)).join(' to ') ?? 'too few rounds',
    verdictOf(interval),
  ]
}
