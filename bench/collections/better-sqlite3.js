import { join } from 'node:path'
import { openDatabase } from '../stores/better-sqlite3.js'
import { groupCommit } from '../stores/group-commit.js'
import { PAGE } from './orders.js'

/** @returns {import('./orders.js').Orders} */
export function openOrders(directory) {
  const db = openDatabase(join(directory, 'orders.db'))
  db.exec(`
    create table orders (id integer primary key, code text, user text, at integer, total integer, status text);
    create unique index code on orders (code);
    create index recent on orders (user, at);
  `)
  const insertRow = db.prepare('insert into orders values (?, ?, ?, ?, ?, ?)')
  const byCode = db.prepare('select * from orders where code = ?')
  const newest = db.prepare(`select * from orders where user = ? order by at desc limit ${PAGE}`)
  const insert = ({ id, code, user, at, total, status }) =>
    insertRow.run(id, code, user, at, total, status)
  const load = db.transaction((orders) => {
    for (const order of orders) insert(order)
  })
  const { put } = groupCommit(undefined, (orders) => load(orders.values()))
  return {
    load,
    insert,
    insertSharing: (order) => put(order.id, order),
    byCode: (code) => byCode.get(code),
    newest: (user) => newest.all(user),
    counts: () =>
      ['not indexed', 'indexed by code', 'indexed by recent'].map((path) =>
        db.prepare(`select count(id) from orders ${path}`).pluck().get(),
      ),
    close: () => db.close(),
  }
}
