// @ts-check
import assert from 'node:assert/strict'
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { collection, queue, unchecked } from '../../dist/collections/index.js'
import { open } from '../../dist/index.js'
import { longestStall } from '../event-loop.js'
import { order, PAGE } from './orders.js'

/** @import { RecoveryMethod, TransactionEvent } from '../../dist/index.js' */
/** @import { Jobs, Order, Orders } from './orders.js' */

/** @typedef {{ milliseconds: number, stallMs: number }} Cost */

const ORDERS = /** @type {const} */ ({
  schema: /** @type {typeof unchecked<Order>} */ (unchecked)(),
  key: 'id',
  indexes: { code: { on: 'code', unique: true }, recent: { on: ['user', 'at'] } },
})

/**
 * @param {string} directory
 * @param {RecoveryMethod} recovery
 * @returns {Promise<Orders & { build(): Promise<Cost> }>}
 */
export async function openOrders(directory, recovery) {
  const db = await open(directory, { recovery })
  const orders = await collection(db, 'orders', ORDERS)
  const { code, recent } = orders.by
  return {
    load: (batch) =>
      db.transaction(async (tx) => {
        const inTransaction = orders.in(tx)
        for (const record of batch) await inTransaction.insert(record)
      }),
    insert: (record) => orders.insert(record),
    insertSharing: (record) => orders.insert(record),
    byCode: (value) => code.get(value),
    newest: (user) => [...recent.range({ prefix: [user], reverse: true, limit: PAGE })],
    counts: () => [orders.count(), code.count(), recent.count()],
    /** Builds a third index, whose values are in no order, and drops it again. */
    async build() {
      const addIndex = () =>
        collection(db, 'orders', { ...ORDERS, indexes: { total: { on: 'total' } } })
      const start = performance.now()
      const stallMs = await longestStall(addIndex)
      const milliseconds = performance.now() - start
      assert.equal((await addIndex()).by.total.count(), orders.count())
      await orders.dropIndex('total')
      return { milliseconds, stallMs }
    },
    close: () => db.close(),
  }
}

const EXPIRING = /** @type {const} */ ({ ...ORDERS, expires: 'at' })

/**
 * Leaves a closed store whose orders have all expired. They are written in one transaction, so that
 * the sweeper has no time to delete any.
 * @param {string} directory
 * @param {RecoveryMethod} recovery
 * @param {number} count
 * @param {number} users
 */
export async function leaveExpired(directory, recovery, count, users) {
  const db = await open(directory, { recovery })
  const orders = await collection(db, 'orders', EXPIRING)
  await db.transaction(async (tx) => {
    for (let id = 0; id < count; id++) await orders.in(tx).insert({ ...order(id, users), at: id })
  })
  await db.close()
}

/**
 * Times the sweep of what `leaveExpired` has left, from the start of its first transaction.
 * @param {string} directory
 * @param {number} count
 * @returns {Promise<Cost>}
 */
export async function sweep(directory, count) {
  const db = await open(directory)
  await db.checkpoint()
  const orders = await collection(db, 'orders', EXPIRING)
  let start = Infinity
  const noteStart = (/** @type {unknown} */ event) => {
    const { durationMs } = /** @type {TransactionEvent} */ (event)
    start = Math.min(start, performance.now() - durationMs)
  }
  subscribe('pactdb:transaction', noteStart)
  let deleted = 0
  const stallMs = await longestStall(async () => {
    for await (const { changes } of orders.watch()) {
      deleted += changes.filter(({ value }) => value === undefined).length
      if (deleted >= count) break
    }
  })
  const milliseconds = performance.now() - start
  unsubscribe('pactdb:transaction', noteStart)
  assert.equal(deleted, count, 'Every expired order must be deleted once')
  await db.close()
  return { milliseconds, stallMs }
}

/**
 * @param {{ directory: string, recovery: RecoveryMethod, concurrency: number }} settings
 * @param {(body: Order) => void} run
 * @returns {Promise<Jobs>}
 */
export async function openJobs({ directory, recovery, concurrency }, run) {
  const db = await open(directory, { recovery })
  const jobs = await queue(db, 'receipts', { schema: ORDERS.schema })
  const worker = jobs.work((job) => run(job.body), { concurrency })
  return {
    add: (body) => jobs.add(body),
    unfinished: () => Object.values(jobs.counts()).reduce((sum, count) => sum + count),
    async close() {
      await worker.close()
      await db.close()
    },
  }
}
