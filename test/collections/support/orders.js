import { collection } from 'pactdb/collections'
import { newStore } from '../../support/stores.js'

export const ORDERS = {
  key: 'id',
  indexes: {
    code: { on: 'code', unique: true },
    recent: { on: ['user', 'at'] },
    tag: { on: 'tags', each: true },
    city: { on: 'address.city' },
  },
}

export const order = (id, more) => ({ id, code: `c${id}`, user: 'ada', at: id, ...more })

export const ids = (records) => Array.from(records, ({ id }) => id)

/** Opens a store with the collection `orders`, which holds `records`. */
export async function withOrders(t, records = [], { store, ...options } = {}) {
  const opened = await newStore(t, store)
  const orders = await collection(opened.db, 'orders', { ...ORDERS, ...options })
  await opened.db.transaction((tx) => Promise.all(records.map((it) => orders.in(tx).insert(it))))
  return { ...opened, orders }
}

/** All that the records and the indexes of `orders` show. */
export function everything(orders) {
  const indexes = Object.values(orders.by).map((index) => [ids(index.range()), index.count()])
  return [[...orders.range()], orders.count(), indexes]
}

/** Follows the cursors of a query to its end, and resolves with the ids of each page. */
export async function pagesOf(index, options) {
  const pages = []
  let cursor
  do {
    const page = await index.page({ ...options, cursor })
    pages.push(ids(page.items))
    cursor = page.cursor
  } while (cursor !== undefined)
  return pages
}

/** A Standard Schema whose `check` returns a result, or a promise of one. */
export function schemaOf(check) {
  return { '~standard': { version: 1, vendor: 'test', validate: check } }
}
