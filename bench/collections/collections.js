// @ts-check
// Indexes beside SQLite, how their costs grow, and a queue beside BullMQ.
import { rm } from 'node:fs/promises'
import { freePort, HOST } from '../../test/support/addresses.js'
import { alternate, askStopped, loadSides, mean } from '../compare/sides.js'
import { startChild } from '../processes.js'
import { counted, median, rounded, say, table, times } from '../report.js'
import { startRedis } from '../restart/redis.js'

/** @import { Settings } from '../features/transfers.js' */
/** @import { Cost } from './pactdb.js' */

/** The rounds' figures, by row and then by store. @typedef {Record<string, Record<string, number[]>>} Rows */
/** @typedef {Awaited<ReturnType<typeof start>>} Side */

export const MOST_ORDERS = 200_000
const GROWTH = 10
const LONGEST_STALL_MS = 50

/** The stores take this many turns within `--seconds` each, after half as many to warm up. */
const TURNS = 4

const LOOK_UP = 'a look-up by the unique index'
const NEWEST = 'the newest 20 of one user'
const BUILD = 'building an index'
const SWEEP = 'sweeping'

/** For each row of growth, its unit and the most that its cost may be multiplied by. */
const GROWTH_ROWS = {
  [LOOK_UP]: { unit: 'µs', limit: 2 },
  [NEWEST]: { unit: 'µs', limit: 2 },
  [BUILD]: { unit: 'ms', limit: 15 },
  [SWEEP]: { unit: 'ms', limit: 15 },
}

/**
 * What pactdb's work costs with a tenth of the orders and with all, and the stalls with either.
 * @typedef {{ smaller: Rows, larger: Rows, stalls: Rows }} Growth
 */

/**
 * Each of pactdb's methods also has a store of a tenth of the size, which takes turns with the rest.
 * @param {string[]} names
 * @param {Settings} settings
 */
export async function measureOrders(names, { objects, rounds, seconds, newDirectory }) {
  const methods = names.filter((name) => name.startsWith('pactdb'))
  /** @type {Rows} */
  const rates = {}
  /** @type {Growth} */
  const growth = { smaller: {}, larger: {}, stalls: {} }
  const startAll = (/** @type {string[]} */ stores, /** @type {number} */ size) =>
    Promise.all(
      stores.map(async (name) => start('orders-process.js', name, await newDirectory(), `${size}`)),
    )
  for (let round = 1; round <= rounds; round++) {
    const large = await startAll(names, objects)
    const small = await startAll(methods, tenthOf(objects))
    const all = [...large, ...small]
    const growing = all.filter(({ name }) => methods.includes(name))
    const costsOf = (/** @type {Side} */ side) =>
      small.includes(side) ? growth.smaller : growth.larger
    const addRates = (/** @type {string} */ row, /** @type {number[]} */ figures) =>
      large.forEach(({ name }, i) => add(rates, row, name, figures[i]))
    const measureUpkeep = async (/** @type {string} */ row, /** @type {string} */ command) => {
      say(`round ${round}: ${row}`)
      for (const side of growing) {
        /** @type {Cost} */
        const { milliseconds, stallMs } = await side.takeTurn(command)
        add(costsOf(side), row, side.name, milliseconds)
        add(growth.stalls, row, side.name, stallMs)
      }
    }

    say(`round ${round}: loading orders`)
    await Promise.all(all.map((side) => side.takeTurn('warmUp')))
    await loadSides(small, tenthOf(objects))
    addRates('loading, 10,000 a transaction', await loadSides(large, objects))

    for (const [row, command] of [
      [LOOK_UP, 'lookUp'],
      [NEWEST, 'page'],
    ]) {
      say(`round ${round}: ${row}`)
      const figures = await measureRates(all, command, seconds / 2)
      addRates(row, figures)
      for (const side of growing)
        add(costsOf(side), row, side.name, 1e6 / figures[all.indexOf(side)])
    }

    await measureUpkeep(BUILD, 'build')
    say(`round ${round}: inserts`)
    addRates('inserts, 64 clients', await measureRates(large, 'insert', seconds))
    addRates(
      "the same, if SQLite's share commits",
      await measureRates(large, 'insertSharing', seconds / 2),
    )
    await Promise.all(all.map((side) => side.takeTurn('checkAndClose')))

    await Promise.all(growing.map((side) => side.takeTurn('leaveExpired')))
    await measureUpkeep(SWEEP, 'sweep')
    for (const side of all) await side.remove()
  }
  return { rates, growth }
}

/**
 * A table of the costs at both sizes, and a verdict.
 * @param {Growth} growth
 * @param {number} objects
 */
export function growthTable({ smaller, larger, stalls }, objects) {
  const lines = []
  const misses = []
  for (const [row, { unit, limit }] of Object.entries(GROWTH_ROWS)) {
    for (const name of Object.keys(larger[row])) {
      const [before, after] = [median(smaller[row][name]), median(larger[row][name])]
      const stall = row in stalls ? Math.max(...stalls[row][name]) : undefined
      if (after / before > limit) misses.push(`${name}, ${row}: over ${limit} times the cost.`)
      if (stall !== undefined && stall > LONGEST_STALL_MS) {
        misses.push(`${name}, ${row}: a stall of over ${LONGEST_STALL_MS} ms.`)
      }
      const cells = [rounded(before), rounded(after), times(after / before), `${limit}×`]
      lines.push([`${row}, ${unit}`, name, ...cells, stall === undefined ? '' : rounded(stall)])
    }
  }
  const sizes = [tenthOf(objects), objects].map((size) => `${counted(size)} orders`)
  const head = ['growth', 'store', ...sizes, 'ratio', 'limit', 'longest stall, ms']
  const verdict =
    misses.join('\n') || `No ratio is over its limit, and no stall over ${LONGEST_STALL_MS} ms.`
  return `${table(head, lines, 2)}\n\n${verdict}`
}

/**
 * @param {string[]} methods
 * @param {{ command: string, env: NodeJS.ProcessEnv } | undefined} redis Without it, BullMQ is left out.
 * @param {Settings} settings
 */
export async function measureQueues(methods, redis, { rounds, seconds, newDirectory }) {
  /** @type {Rows} */
  const rows = {}
  for (let round = 1; round <= rounds; round++) {
    say(`round ${round}: a queue`)
    const sides = []
    for (const name of methods)
      sides.push(await start('queue-process.js', name, await newDirectory()))
    let server
    if (redis) {
      const [directory, address] = [await newDirectory(), { host: HOST, port: await freePort() }]
      server = await startRedis(redis, directory, address)
      sides.push(await start('queue-process.js', 'bullmq', directory, JSON.stringify(address)))
    }
    // A queue has far more code to compile than a look-up.
    for (const side of sides) await side.takeTurn('addAndRun', { seconds: seconds / 2 })
    const figures = await measureRates(sides, 'addAndRun', seconds)
    for (const [i, side] of sides.entries()) {
      add(rows, 'add, run and finish, 64 at a time', side.name, figures[i])
      await side.takeTurn('close')
    }
    await server?.kill()
    for (const side of sides) await side.remove()
  }
  return rows
}

/**
 * @param {string} module
 * @param {string} name
 * @param {string} directory
 * @param {string[]} words
 */
async function start(module, name, directory, ...words) {
  const child = await startChild(name, new URL(module, import.meta.url), [
    name,
    directory,
    ...words,
  ])
  child.signal('SIGSTOP')
  return {
    name,
    takeTurn: (/** @type {string} */ command, settings = {}) =>
      askStopped(child, command, settings),
    async remove() {
      await child.kill()
      await rm(directory, { recursive: true })
    },
  }
}

/**
 * Resolves with the rate of each side.
 * @param {Side[]} sides
 * @param {string} command
 * @param {number} seconds
 */
async function measureRates(sides, command, seconds) {
  const takeTurn = (/** @type {Side} */ side) =>
    side.takeTurn(command, { seconds: seconds / TURNS })
  await alternate(sides, TURNS / 2, takeTurn)
  return (await alternate(sides, TURNS, takeTurn)).map(mean)
}

/** @type {(rows: Rows, row: string, store: string, figure: number) => void} */
function add(rows, row, store, figure) {
  ;((rows[row] ??= {})[store] ??= []).push(figure)
}

/** @param {number} objects */
function tenthOf(objects) {
  return Math.ceil(objects / GROWTH)
}
