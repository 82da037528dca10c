// @ts-check
// One store of orders in a process of its own. Each turn resolves with its operations a second.
import assert from 'node:assert/strict'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { LOAD_BATCH, randomBelow } from '../accounts.js'
import { serve } from '../serve.js'
import { rateOf, runClients } from '../workloads.js'
import { codeOf, order, ORDERS_PER_USER, ordersBetween, PAGE, userOf } from './orders.js'

/** @import { Order } from './orders.js' */
/** @typedef {{ seconds: number }} Turn */

const CLIENTS = 64
/** Reading the clock after each look-up would take a good part of the time. */
const READS_PER_CHECK = 50

const [name, directory] = process.argv.slice(2)
const size = Number(process.argv[4])
const users = Math.ceil(size / ORDERS_PER_USER)
const recovery = name === 'pactdb-shadow' ? 'shadow' : 'log'
const isPactdb = name.startsWith('pactdb')
/**
 * A peer has only `openOrders`, and its store has no `build`.
 * @type {typeof import('./pactdb.js')}
 */
const driver = await import(`./${isPactdb ? 'pactdb' : name}.js`)

const store = await driver.openOrders(newFolder('orders'), recovery)
const expired = newFolder('expired')
let nextId = size

serve({
  /** Compiling would otherwise count against the smaller store, and flatter the growth. */
  async warmUp() {
    const count = Math.min(size, LOAD_BATCH)
    const spare = await driver.openOrders(newFolder('spare'), recovery)
    await spare.load(ordersBetween(0, count, users))
    if (isPactdb) await spare.build()
    await spare.close()
    if (!isPactdb) return
    const spareExpired = newFolder('spare-expired')
    await driver.leaveExpired(spareExpired, recovery, count, users)
    await driver.sweep(spareExpired, count)
  },
  load(/** @type {{ start: number, end: number }} */ { start, end }) {
    const orders = ordersBetween(start, end, users)
    return rateOf(async () => {
      await store.load(orders)
      return orders.length
    })
  },
  lookUp: (/** @type {Turn} */ turn) => readFor(turn, lookUp),
  page: (/** @type {Turn} */ turn) => readFor(turn, readPage),
  insert: (/** @type {Turn} */ turn) => insertFor(turn, store.insert),
  insertSharing: (/** @type {Turn} */ turn) => insertFor(turn, store.insertSharing),
  build: () => store.build(),
  async checkAndClose() {
    assert.deepEqual(store.counts(), [nextId, nextId, nextId], 'Each index must have every order')
    for (const id of [0, nextId - 1]) assert.deepEqual(store.byCode(codeOf(id)), order(id, users))
    await store.close()
  },
  leaveExpired: () => driver.leaveExpired(expired, recovery, size, users),
  sweep: () => driver.sweep(expired, size),
})

function lookUp() {
  const id = randomBelow(size)
  if (store.byCode(codeOf(id))?.id !== id) throw new Error('A look-up was wrong')
}

/** The reads come before the inserts, so the user's last order is known. */
function readPage() {
  const user = randomBelow(users)
  const last = size - 1 - ((size - 1 - user) % users)
  const page = store.newest(userOf(user))
  const isRight =
    page.length === Math.min(PAGE, Math.floor(last / users) + 1) &&
    page.every(({ id }, i) => id === last - i * users)
  if (!isRight) throw new Error('A page was wrong')
}

/**
 * @param {Turn} turn
 * @param {() => void} read
 */
function readFor({ seconds }, read) {
  return rateOf((start) => {
    let done = 0
    do for (let i = 0; i < READS_PER_CHECK; i++, done++) read()
    while (performance.now() < start + 1000 * seconds)
    return done
  })
}

/**
 * @param {Turn} turn
 * @param {(order: Order) => unknown} insert
 */
function insertFor({ seconds }, insert) {
  const insertNext = () => insert(order(nextId++, users))
  return rateOf((start) => runClients(CLIENTS, start + 1000 * seconds, insertNext))
}

/** @param {string} folder */
function newFolder(folder) {
  mkdirSync(join(directory, folder))
  return join(directory, folder)
}
