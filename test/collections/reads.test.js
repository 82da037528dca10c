import { crc32 } from 'node:zlib'
import { collection } from 'pactdb/collections'
import t from 'tap'
import { ObjectMap } from '../../dist/objects/object-map.js'
import { collect, times } from '../support/async.js'
import { newStore, openIn } from '../support/stores.js'
import { ids, order, ORDERS, pagesOf, withOrders } from './support/orders.js'

const RECORDS = [
  order(10, { user: 'ada', at: 2, tags: ['x', 'y', 'x'], address: { city: 'Oslo' } }),
  order(2, { user: 'ada', at: 2, tags: ['y'] }),
  order(-1, { user: 'ada', at: 1, code: null }),
  order(0.5, { user: 'adam', at: 0, code: null }),
  order(3, { user: 'bob', at: 5, address: { city: 'Bern' } }),
  { id: 4 },
]

/** Each is an index, or none for the keys, with bounds and the ids that they choose. */
const QUERIES = [
  [undefined, {}, [-1, 0.5, 2, 3, 4, 10]],
  [undefined, { gt: -1, lte: 3 }, [0.5, 2, 3]],
  [undefined, { gte: 3, lt: 10 }, [3, 4]],
  [undefined, { gt: 4, lt: 2 }, []],
  ['recent', {}, [-1, 2, 10, 0.5, 3]],
  ['recent', { prefix: ['ada'] }, [-1, 2, 10]],
  ['recent', { prefix: ['ada', 2] }, [2, 10]],
  ['recent', { startsWith: 'ada' }, [-1, 2, 10, 0.5]],
  ['recent', { gt: ['ada'] }, [0.5, 3]],
  ['recent', { lte: ['ada'] }, [-1, 2, 10]],
  ['recent', { prefix: ['ada'], gt: ['ada', 1] }, [2, 10]],
  ['recent', { prefix: ['bob'], lt: ['ada', 9] }, []],
  ['code', {}, [-1, 0.5, 10, 2, 3]],
  ['code', { prefix: [null] }, [-1, 0.5]],
  ['tag', {}, [10, 2, 10]],
  ['tag', { prefix: ['y'] }, [2, 10]],
  ['city', {}, [3, 10]],
]

async function checkQueries(t, reader) {
  for (const [name, bounds, expected] of QUERIES) {
    const index = name === undefined ? reader : reader.by[name]
    const range = async (more) => ids(await collect(index.range({ ...bounds, ...more })))
    const pages = async (more) => (await pagesOf(index, { ...bounds, ...more })).flat()
    const found = [
      await range(),
      await range({ limit: 2 }),
      await range({ limit: 0 }),
      await range({ reverse: true }),
      await pages({ limit: 1 }),
      await pages({ limit: 2, reverse: true }),
      await index.count(bounds),
    ]
    const reversed = expected.toReversed()
    const wanted = [expected, expected.slice(0, 2), [], reversed, expected, reversed]
    t.strictSame(found, [...wanted, expected.length], `${name} ${JSON.stringify(bounds)}`)
  }
  t.strictSame(await reader.get(10), RECORDS[0])
  t.strictSame(await reader.by.code.get('c2'), RECORDS[1])
  const absent = [
    reader.get(5),
    reader.get('10'),
    reader.by.code.get('c5'),
    reader.by.code.get(null),
  ]
  t.strictSame(await Promise.all(absent), [undefined, undefined, undefined, undefined])
  t.strictSame([await reader.has(4), await reader.has(5)], [true, false])
  t.equal(reader.by.recent.get, undefined, 'only a unique index has get')
}

for (const recovery of ['log', 'shadow']) {
  t.test(`plain reads, snapshots and transactions agree under ${recovery}`, async (t) => {
    const { db, orders } = await withOrders(t, RECORDS, { store: { recovery } })
    await checkQueries(t, orders)
    const snapshot = db.snapshot()
    await orders.deleteRange({ prefix: [] })
    await checkQueries(t, orders.at(snapshot))
    await db.transaction(async (tx) => {
      for (const record of RECORDS) void orders.in(tx).insert(record)
      await checkQueries(t, orders.in(tx))
      t.equal(orders.count(), 0)
    })
    await db.transaction((tx) => checkQueries(t, orders.in(tx)))
  })

  t.test(`a range shows the moment of its call under ${recovery}`, async (t) => {
    const { orders } = await withOrders(t, times(300, order), { store: { recovery } })
    const ranges = [orders.by.recent.range(), orders.by.recent.range({ limit: 3 })]
    await orders.deleteRange({ gte: 1 })
    t.strictSame(ranges.map(ids), [times(300, (i) => i), [0, 1, 2]])
    for (const range of ranges) for (const record of range) record.id = 'changed'
    t.strictSame(ranges.map(ids), [times(300, (i) => i), [0, 1, 2]], 'on every iteration')
    for (const range of ranges) {
      const begun = range[Symbol.iterator]()
      range[Symbol.dispose]()
      t.throws(() => begun.next(), { code: 'PACT_CLOSED' })
      t.throws(() => ids(range), { code: 'PACT_CLOSED' })
    }
  })
}

t.test('only a long range takes a snapshot, and each read gives a fresh copy', async (t) => {
  const { orders } = await withOrders(t, times(300, order))
  const { snapshot } = ObjectMap.prototype
  let [taken, released] = [0, 0]
  t.capture(ObjectMap.prototype, 'snapshot', function () {
    const frozen = snapshot.call(this)
    taken++
    return { ...frozen, release: () => (released++, frozen.release()) }
  })
  orders.page({ limit: 200 })
  orders.count()
  orders.range({ limit: 20 })
  t.equal(taken, 0)
  const ranges = [orders.range(), orders.by.code.range({ limit: 200 })]
  const [first] = ranges[0]
  t.equal(ids(ranges[1]).length, 200)
  for (const range of ranges) range[Symbol.dispose]()
  t.strictSame([taken, released], [2, 2])
  first.user = 'changed'
  t.equal(orders.get(0).user, 'ada')
})

t.test('a cursor is URL-safe, and lasts through writes and restarts', async (t) => {
  const records = times(6, (id) => order(id, { user: 'ÿ/?+ü', at: 7 }))
  const { db, directory, orders } = await withOrders(t, records)
  t.strictSame(await pagesOf(orders, { limit: 3 }), [
    [0, 1, 2],
    [3, 4, 5],
  ])
  const { cursor } = orders.by.recent.page({ limit: 2, cursor: null })
  t.match(cursor, /^[\w-]+$/)
  await orders.deleteRange({ gte: 1, lte: 2 })
  await orders.insert({ ...records[0], id: 1.5, code: 'new' })
  await db.close()
  const again = await collection((await openIn(t, directory)).db, 'orders', ORDERS)
  t.strictSame(ids(again.by.recent.page({ limit: 2, cursor }).items), [1.5, 3])
})

t.test('a bad cursor is refused, and a forged one stays within the bounds', async (t) => {
  const users = ['ada', 'bob', 'cy']
  const records = times(9, (id) => order(id, { user: users[id % 3] }))
  const { db, orders } = await withOrders(t, records)
  const { recent } = orders.by
  const { cursor } = recent.page({ limit: 1 })
  const ofOthers = [orders.page({ limit: 1 }).cursor, orders.by.code.page({ limit: 1 }).cursor]
  for (const bad of ['', '!', cursor.slice(1), `${cursor}=`, 'A'.repeat(1e5), ...ofOthers]) {
    const refusal = { code: 'PACT_INVALID_KEY', message: /not from a page of the index "recent"/ }
    t.throws(() => recent.page({ limit: 1, cursor: bad }), refusal)
    const paged = db.transaction((tx) => orders.in(tx).by.recent.page({ limit: 1, cursor: bad }))
    await t.rejects(paged, refusal)
  }
  const forge = (rest) => {
    const bytes = Buffer.from(`....${rest}`, 'latin1')
    bytes.writeUInt32LE(crc32(Buffer.from(`\x05\x02orders\0\x02recent\0${rest}`, 'latin1')))
    return bytes.toString('base64url')
  }
  const ofBob = (cursor, reverse) =>
    ids(recent.page({ prefix: ['bob'], limit: 9, cursor, reverse }).items)
  for (const below of [cursor, forge(''), forge('\0')]) {
    t.strictSame([ofBob(below, false), ofBob(below, true)], [[1, 4, 7], []])
  }
  for (const above of [recent.page({ limit: 1, reverse: true }).cursor, forge('\xff\xff')]) {
    t.strictSame([ofBob(above, false), ofBob(above, true)], [[], [7, 4, 1]])
  }
})

t.test('a wrong argument of a read is refused, and is named', async (t) => {
  const { db, orders } = await withOrders(t)
  const { db: other } = await newStore(t)
  const wrong = [
    [(it) => it.get(), /key for "orders"/],
    [(it) => it.has({}), /key for "orders"/],
    [(it) => it.get([1, 2]), /one value for each/],
    [(it) => it.by.code.get(Symbol()), /index "code"/],
    [(it) => it.range({ prefix: 'a' }), /startsWith/],
    [(it) => it.range({ limt: 1 }), /limt/],
    [(it) => it.count({ limit: 1 }), /limit/],
    [(it) => it.page(), /limit/],
    [(it) => it.page({ limit: 0 }), /limit/],
    [(it) => it.page({ limit: 1, cursor: 7 }), /cursor/],
  ]
  for (const [read, message] of wrong) {
    t.throws(() => read(orders), { name: 'TypeError', message })
    const inTransaction = db.transaction((tx) => read(orders.in(tx)))
    await t.rejects(inTransaction, { name: 'TypeError', message })
  }
  t.throws(() => orders.get(NaN), { code: 'PACT_INVALID_KEY' })
  for (const bad of [undefined, db, {}]) {
    t.throws(() => orders.in(bad), { name: 'TypeError', message: /takes a transaction/ })
    t.throws(() => orders.at(bad), { name: 'TypeError', message: /takes a snapshot/ })
  }
  t.throws(() => orders.in(other.begin()), { name: 'TypeError', message: /another store/ })
  t.throws(() => orders.at(other.snapshot()), { name: 'TypeError', message: /another store/ })
})

t.test('reads fail once their store, snapshot, index or collection is gone', async (t) => {
  const { db, orders } = await withOrders(t, [order(1)])
  const snapshot = db.snapshot()
  const then = orders.at(snapshot)
  await orders.dropIndex('code')
  t.throws(() => orders.by.code.get('c1'), { code: 'PACT_FORMAT', message: /index "code"/ })
  await collection(db, 'orders', { key: 'id', indexes: { code: { on: 'user' } } })
  t.throws(() => orders.by.code.count(), { code: 'PACT_FORMAT' })
  await orders.drop()
  t.throws(() => orders.range(), { code: 'PACT_FORMAT', message: /dropped/ })
  await t.rejects(orders.put(order(2)), { code: 'PACT_FORMAT' })
  const other = await collection(db, 'orders', { key: 'code' })
  await t.rejects(orders.put(order(2)), { code: 'PACT_FORMAT' })
  t.strictSame(then.by.code.get('c1'), order(1))
  const range = then.range()
  snapshot.close()
  t.throws(() => [...range], { code: 'PACT_CLOSED' })
  await db.close()
  t.throws(() => other.get('c1'), { code: 'PACT_CLOSED' })
  t.throws(() => other.watch(), { code: 'PACT_CLOSED' })
  await t.rejects(other.delete('c1'), { code: 'PACT_CLOSED' })
})

t.test('watch gives the records of one collection, and the store sees none', async (t) => {
  const { db, orders } = await withOrders(t, [], { store: { history: true } })
  const lines = await collection(db, 'orders\0', { key: ['id'] })
  const after = db.position
  const [live, ofLines, ofStore] = [orders.watch(), lines.watch(), db.watch()]
  await db.transaction(async (tx) => {
    await orders.in(tx).insert(order(10))
    await orders.in(tx).insert(order(2))
    await lines.in(tx).insert({ id: 1 })
    await tx.put('orders', 1)
  })
  await orders.delete(2)
  const expected = [
    [2, 10].map((key) => ({ key, value: order(key) })),
    [{ key: 2, value: undefined }],
  ]
  const stop = new AbortController()
  const resumed = []
  for await (const { changes, position } of orders.watch({ after, signal: stop.signal })) {
    resumed.push(changes)
    if (position === db.position) stop.abort()
  }
  t.strictSame(resumed, expected)
  t.strictSame([db.size, [...db.range()]], [1, [['orders', 1]]])
  t.throws(() => orders.watch({ prefix: [1] }), TypeError)
  await db.close()
  const changesOf = async (feed) => (await collect(feed)).map(({ changes }) => changes)
  t.strictSame(await changesOf(live), expected)
  t.strictSame(await changesOf(ofLines), [[{ key: [1], value: { id: 1 } }]])
  t.strictSame(await collect(ofStore), [[{ key: 'orders', value: 1 }]])
})
