// @ts-check
// Runs each row at two sizes, each time in a new process, and reports how its cost grew.
import { spawn } from 'node:child_process'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { distOf } from '../builds.js'
import { adopt, CHILD_ENV } from '../processes.js'
import { counted, median, rounded, say, table } from '../report.js'
import { causeOfDeath } from './cause-of-death.js'
import { ROWS } from './rows.js'

/** @import { Measurement, Request, Result } from './row-process.js' */

/**
 * @typedef {object} Settings
 * @property {string} build
 * @property {number} share The share of each row's usual sizes to run it at.
 * @property {number} rounds
 * @property {number} seconds
 * @property {() => Promise<string>} newDirectory
 */

/**
 * One row at one size. It gets no more rounds after a failure.
 * @typedef {{ size: number, rounds: Measurement[], failure?: string }} Series
 */

/** @typedef {Record<string, [Series, Series]>} Results */

const GROWTH = 10
const MOST_RATIO = 15
const TIME_LIMIT_MS = 300_000

/**
 * @param {string[]} names
 * @param {Settings} settings
 */
export async function measureGrowth(names, { build, share, rounds, seconds, newDirectory }) {
  const dist = distOf(build)
  /** @type {Results} */
  const results = {}
  for (const name of names) {
    const smaller = Math.ceil(share * ROWS[name].size)
    results[name] = [
      { size: smaller, rounds: [] },
      { size: GROWTH * smaller, rounds: [] },
    ]
    for (let round = 1; round <= rounds; round++) {
      for (const series of results[name].filter(({ failure }) => failure === undefined)) {
        const { size } = series
        say(`round ${round}: ${name}, N = ${counted(size)}`)
        const directory = await newDirectory()
        const result = await runRow({ name, dist, directory, size, warmUpSize: smaller, seconds })
        await rm(directory, { recursive: true, maxRetries: 3 })
        if ('failure' in result) series.failure = result.failure.trim().split('\n')[0]
        else series.rounds.push(result)
      }
    }
  }
  return results
}

/**
 * @param {Request} request
 * @returns {Promise<Result>}
 */
async function runRow(request) {
  const module = join(import.meta.dirname, 'row-process.js')
  const words = [...(ROWS[request.name].nodeFlags ?? []), module, JSON.stringify(request)]
  const child = spawn(process.execPath, words, {
    env: CHILD_ENV,
    timeout: TIME_LIMIT_MS,
    killSignal: 'SIGKILL',
  })
  const [stdout, stderr, [code, signal]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    adopt(child).exited,
  ])
  if (child.killed) return { failure: `it took more than ${TIME_LIMIT_MS / 1000} s` }
  if (code !== 0) return { failure: `the process died: ${causeOfDeath(signal ?? code, stderr)}` }
  return JSON.parse(stdout)
}

/**
 * A table of times, a table of what the rows with limits found, and a verdict.
 * @param {Results} results
 */
export function growthReport(results) {
  const rows = Object.entries(results)
  const failures = rows.flatMap(([name, pair]) =>
    pair
      .filter(({ failure }) => failure !== undefined)
      .map(({ size, failure }) => `${name} failed at N = ${counted(size)}: ${failure}`),
  )
  const steep = rows.filter(([, pair]) => (ratioOf(pair) ?? 0) > MOST_RATIO).map(([name]) => name)
  const verdict = [...failures]
  if (steep.length > 0) verdict.push(`Over ${MOST_RATIO} times the cost: ${steep.join(', ')}.`)
  if (verdict.length === 0)
    verdict.push(`Every result is right, and no ratio is over ${MOST_RATIO}.`)

  const times = rows.map(([name, pair]) => [
    name,
    ROWS[name].title,
    counted(pair[0].size),
    ...pair.map((series) => (series.failure === undefined ? rounded(timeOf(series)) : 'failed')),
    ratioOf(pair)?.toFixed(1) ?? '',
  ])
  const limits = rows
    .filter(([name]) => ROWS[name].runsOnce)
    .flatMap(([name, pair]) => pair.map((series) => [name, ...findingsOf(series)]))
  const sections = [table(['row', 'work', 'N', 'at N, ms', 'at 10 N, ms', 'ratio'], times, 2)]
  if (limits.length > 0) {
    sections.push(table(['row', 'outcome', 'N', 'peak memory, MB', 'left on disk, MB'], limits, 2))
  }
  return { text: [...sections, verdict.join('\n')].join('\n\n'), hasFailed: failures.length > 0 }
}

/** @param {Series} series */
function timeOf({ rounds }) {
  return median(rounds.map(({ milliseconds }) => milliseconds))
}

/** @param {[Series, Series]} pair */
function ratioOf([smaller, larger]) {
  if (smaller.failure !== undefined || larger.failure !== undefined) return undefined
  return timeOf(larger) / timeOf(smaller)
}

/**
 * Bytes are those of the worst round, since one bad round is enough to end a process.
 * @param {Series} series
 */
function findingsOf({ size, rounds, failure }) {
  if (failure !== undefined) return ['failed', counted(size), '', '']
  const worst = (/** @type {'peakBytes' | 'diskBytes'} */ field) => {
    const figures = rounds.flatMap((round) => round[field] ?? [])
    return figures.length === 0 ? '' : rounded(Math.max(...figures) / 1e6)
  }
  const outcomes = new Set(rounds.map(({ outcome }) => outcome))
  return [[...outcomes].join('; '), counted(size), worst('peakBytes'), worst('diskBytes')]
}
