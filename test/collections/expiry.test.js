import { collection } from 'pactdb/collections'
import t from 'tap'
import { collect, times } from '../support/async.js'
import { openIn } from '../support/stores.js'
import { ids, order, ORDERS, pagesOf, withOrders } from './support/orders.js'

// The sweeper may come at any moment, so each expectation holds both before and after it.
const START = Date.now()
const HOUR = 3_600_000
let now = START
Date.now = () => now
t.beforeEach(() => void (now = START))

const held = (id, hours = 1) => order(id, { until: START + hours * HOUR, tags: ['a', 'b'] })
const withHolds = (t, records, store) => withOrders(t, records, { expires: 'until', store })

for (const recovery of ['log', 'shadow']) {
  t.test(`an expired record is gone from every read at once under ${recovery}`, async (t) => {
    const dated = { ...held(2), until: new Date(START + HOUR) }
    const records = [held(0), held(1, 2), dated, order(3, { until: null }), order(4), held(5)]
    const { db, directory, orders } = await withHolds(t, records, { recovery })
    // Nobody sweeps a read-only store.
    const { db: view } = await openIn(t, directory, { recovery, readOnly: true })
    const unswept = await collection(view, 'orders', ORDERS)
    now += HOUR - 1
    t.equal(orders.count(), 6)
    now += 1
    const check = async (it) => {
      const points = [it.get(0), it.has(2), it.by.code.get('c5'), it.has(1)]
      t.strictSame(await Promise.all(points), [undefined, false, undefined, true])
      t.strictSame(ids(await collect(it.by.recent.range())), [1, 3, 4])
      t.strictSame(ids(await collect(it.range({ limit: 2 }))), [1, 3])
      t.strictSame(await pagesOf(it, { limit: 3 }), [[1, 3, 4]])
      const counts = [it.count(), it.count({ gte: 2 }), it.count({ lte: 0 }), it.by.tag.count()]
      counts.push(it.by.tag.count({ prefix: ['a'] }), it.by.code.count())
      t.strictSame(await Promise.all(counts), [3, 2, 0, 2, 1, 3])
    }
    await check(unswept)
    await check(unswept.at(view.snapshot()))
    await view.transaction((tx) => check(unswept.in(tx)))
    await db.transaction((tx) => check(orders.in(tx)))
  })
}

t.test('a try of a transaction, a range and a snapshot each judge at one time', async (t) => {
  const { db, orders } = await withHolds(t, times(200, held).slice(1))
  const [snapshot, range, tx] = [db.snapshot(), orders.range(), db.begin()]
  t.ok(await orders.in(tx).has(1))
  now += HOUR
  t.equal(orders.has(1), false)
  t.equal(orders.at(snapshot).count(), 199)
  t.equal(ids(range).length, 199)
  t.ok(await tx.transaction((sub) => orders.in(sub).has(1)))
  await tx.commit()
})

t.test('writes treat an expired record as absent, and leave none of its entries', async (t) => {
  const { orders } = await withHolds(t, [held(1), held(2), held(3), held(4), order(5)])
  now += HOUR
  const results = await Promise.all([
    orders.insert(order(1, { code: 'again' })).then(({ id }) => id),
    orders.update(2, () => t.fail('called')),
    orders.delete(3),
    orders.deleteRange({ gte: 2 }),
  ])
  t.strictSame(results, [1, undefined, false, 1])
  now = START
  t.strictSame([ids(orders.by.code.range()), orders.by.tag.count(), orders.count()], [[1], 0, 1])
})

t.test("taking an expired record's unique values deletes it in the same commit", async (t) => {
  const indexes = { ...ORDERS.indexes, seat: { on: 'seats', each: true, unique: true } }
  const { db, orders } = await withOrders(t, [], { expires: 'until', indexes })
  const watcher = orders.watch()
  const taker = order(2, { code: 'c1', seats: [7, 8] })
  now += HOUR
  await db.transaction(async (tx) => {
    await orders.in(tx).insert({ ...held(1), seats: [7, 8, 9] })
    await orders.in(tx).insert(order(3, { seats: [6] }))
    await t.rejects(orders.in(tx).insert({ ...taker, seats: [7, 6] }), { code: 'PACT_CONSTRAINT' })
    await orders.in(tx).insert(taker)
  })
  const { changes } = (await watcher.next()).value
  t.strictSame(changes.slice(0, 2), [
    { key: 1, value: undefined },
    { key: 2, value: taker },
  ])
  now = START
  t.strictSame([ids(orders.by.seat.range()), orders.by.tag.count()], [[3, 2, 2], 0])
  t.strictSame(orders.by.code.get('c1'), taker)
  await t.rejects(orders.put(order(4, { until: 'soon' })), { code: 'PACT_INVALID_VALUE' })
})
