import { collection } from 'pactdb/collections'
import t from 'tap'
import * as v from 'valibot'
import { z } from 'zod'
import { Layout } from '../../dist/indexing/layout.js'
import { withNodes } from '../federation/support/nodes.js'
import { isPending, latch, outcome, times, turn } from '../support/async.js'
import { Group } from '../support/attached.js'
import { afterCrash, openIn } from '../support/stores.js'
import { everything, ids, order, ORDERS, schemaOf, withOrders } from './support/orders.js'
import { BY_CODE, fill, steeredStore, stored as storedKeys } from './support/upkeep.js'

t.test('each write changes a record and its entries together', async (t) => {
  const { orders } = await withOrders(t)
  t.strictSame(await orders.insert(order(1, { tags: ['a', 'b'] })), order(1, { tags: ['a', 'b'] }))
  await orders.put(order(2))
  await orders.put(order(1, { code: 'new', tags: ['b', 'c'] }))
  const tagged = ['a', 'b', 'c'].map((tag) => orders.by.tag.count({ prefix: [tag] }))
  t.strictSame([tagged, orders.by.code.get('c1')], [[0, 1, 1], undefined])
  const updated = await orders.update(2, async (it) => ({ ...it, code: 'c1', at: 0 }))
  t.strictSame(
    [updated, orders.by.code.get('c1')],
    times(2, () => order(2, { code: 'c1', at: 0 })),
  )
  t.strictSame(ids(orders.by.recent.range()), [2, 1])
  t.equal(await orders.update(3, () => t.fail('called')), undefined)
  t.strictSame([await orders.delete(1), await orders.delete(1)], [true, false])
  await Promise.all([3, 4, 5].map((id) => orders.insert(order(id))))
  t.equal(await orders.deleteRange({ lt: 5 }), 3)
  const indexes = [
    [[5], 1],
    [[5], 1],
    [[], 0],
    [[], 0],
  ]
  t.strictSame(everything(orders), [[order(5)], 1, indexes])
})

const invalid = (message) => ({ code: 'PACT_INVALID_VALUE', message })
const mistyped = (message) => ({ name: 'TypeError', message })
let reads = 0

const REFUSED = [
  [(it) => it.insert(order(1, { code: 'x' })), { code: 'PACT_CONSTRAINT', message: /record 1\b/ }],
  [
    (it) => it.put(order(1, { code: 'c2', user: 'bob' })),
    {
      code: 'PACT_CONSTRAINT',
      index: 'code',
      message: /"c2" in the index "code".*the record 2 has it/,
    },
  ],
  [(it) => it.update(1, (old) => ({ ...old, code: 'c2' })), { code: 'PACT_CONSTRAINT' }],
  [(it) => it.update(1, async (old) => ({ ...old, code: 'c2' })), { code: 'PACT_CONSTRAINT' }],
  [(it) => it.update(1, (old) => ({ ...old, id: 7 })), invalid(/cannot change a key/)],
  [(it) => it.update(1, () => {}), invalid(/returned undefined/)],
  [(it) => it.update(1, (old) => old.a.b), mistyped(/undefined/)],
  [(it) => it.update(1, () => Promise.reject(new RangeError('mine'))), { message: /mine/ }],
  [(it) => it.update(1, order(1)), mistyped(/change must be a function/)],
  [(it) => it.put({ code: 'x' }), invalid(/no key.*"id"/)],
  [(it) => it.put({ id: {} }), invalid(/"id"/)],
  [(it) => it.put(order(NaN)), invalid(/NaN/)],
  [(it) => it.put(Promise.resolve(order(3))), invalid(/plain object/)],
  [(it) => it.put(order(3, { user: {} })), invalid(/index "recent"/)],
  [(it) => it.put(order(3, { run() {} })), invalid(/run/)],
  [
    (it) => it.put(Object.defineProperty(order(3), 'id', { get: () => ++reads })),
    invalid(/getter/),
  ],
  [(it) => it.put(order(3, { code: 'x'.repeat(20_000) })), { code: 'PACT_LIMIT' }],
  [(it) => it.delete({ id: 1 }), mistyped(/key for "orders"/)],
  [(it) => it.deleteRange(), mistyped(/needs a bound/)],
  [(it) => it.deleteRange({ lt: undefined }), mistyped(/needs a bound/)],
  [(it) => it.deleteRange({ gt: 0, limit: 1 }), mistyped(/limit/)],
]

t.test('a refused write changes nothing, and aborts only if nobody looks at it', async (t) => {
  const { db, orders } = await withOrders(t, [order(1), order(2)])
  const before = everything(orders)
  for (const [write, error] of REFUSED) {
    await t.rejects(write(orders), error)
    await db.transaction(async (tx) => {
      await t.rejects(write(orders.in(tx)), error)
      await tx.update('went on', (count = 0) => count + 1)
    })
    for (const isQueued of [false, true]) {
      const unseen = db.transaction((tx) => {
        if (isQueued) void orders.in(tx).update(2, (it) => it)
        void orders.in(tx).insert(order(9))
        void write(orders.in(tx))
      })
      await t.rejects(unseen, { code: 'PACT_ABORTED' })
    }
  }
  t.strictSame([everything(orders), db.get('went on')], [before, REFUSED.length])
})

const fields = { id: z.number(), code: z.string().toUpperCase(), user: z.string().default('ada') }
const upper = v.pipe(v.string(), v.toUpperCase())
const SCHEMAS = {
  zod: z.object(fields),
  'async zod': z.object(fields).refine(() => turn(true)),
  valibot: v.object({ id: v.number(), code: upper, user: v.optional(v.string(), 'ada') }),
  'async valibot': v.objectAsync({
    id: v.number(),
    code: upper,
    user: v.optional(v.string(), 'ada'),
  }),
}

for (const [name, schema] of Object.entries(SCHEMAS)) {
  t.test(`the output of a schema is stored and indexed: ${name}`, async (t) => {
    const { db, orders } = await withOrders(t, [], { schema })
    const stored = { id: 1, code: 'A', user: 'ada' }
    t.strictSame(await orders.insert({ id: 1, code: 'a', extra: 1 }), stored)
    t.strictSame(orders.by.code.get('A'), stored)
    t.equal((await orders.update(1, (it) => ({ ...it, code: 'b' }))).code, 'B')
    const refusals = [
      () => orders.put({ id: 1, code: 7 }),
      () => orders.update(1, (it) => ({ ...it, code: 7 })),
      () => db.transaction((tx) => orders.in(tx).insert({ id: 2, code: 7 })),
    ]
    for (const refuse of refusals) {
      const error = await refuse().catch((error) => error)
      t.match(error, invalid(/schema of "orders" refuses.*"code": /))
      t.strictSame(
        error.issues.map(({ path }) => path[0].key ?? path[0]),
        ['code'],
      )
    }
    const unchecked = await collection(db, 'orders', { key: 'id' })
    await unchecked.put({ id: 2, code: 7 })
    t.strictSame(
      ids(orders.by.code.range()),
      [1, 2],
      'reads run no schema, and all keep each index',
    )
  })
}

t.test('writes keep the order of their calls, though an earlier schema is slower', async (t) => {
  const schema = schemaOf((value) => (value.slow ? turn().then(() => turn({ value })) : { value }))
  const { db, orders } = await withOrders(t, [], { schema })
  const writeAll = (it) => [
    it.put(order(1, { slow: true })),
    it.update(1, (old) => ({ ...old, at: old.at + 10 })),
    it.update(1, (old) => ({ ...old, at: old.at * 2, slow: false })),
    it.insert(order(2, { slow: true })),
    it.deleteRange({ gte: 2 }),
    it.insert(order(2)),
    it.insert(order(3, { slow: true })),
    it.delete(3),
  ]
  const expected = [order(1, { slow: false, at: 22 }), order(2)]
  await Promise.all(writeAll(orders))
  t.strictSame([...orders.range()], expected)
  await orders.deleteRange({ prefix: [] })
  const count = await db.transaction((tx) => {
    writeAll(orders.in(tx))
    return orders.in(tx).count()
  })
  t.strictSame([count, [...orders.range()]], [2, expected])
})

t.test('a record is copied at the call, and close waits for writes', async (t) => {
  const { db, directory, orders } = await withOrders(t)
  const record = order(1)
  for (; record.at < 50; record.at++) void orders.put(record)
  await db.close()
  const { db: view } = await openIn(t, directory, { readOnly: true })
  const again = await collection(view, 'orders', ORDERS)
  t.strictSame([...again.by.recent.range({ prefix: ['ada', 49] })], [order(1, { at: 49 })])
  await t.rejects(again.put({}), { code: 'PACT_READ_ONLY' })
  const inTransaction = view.transaction((tx) => again.in(tx).delete(1))
  await t.rejects(inTransaction, { code: 'PACT_READ_ONLY' })
})

t.test('an async schema reads the record as it was at the call', async (t) => {
  for (const isInTransaction of [false, true]) {
    const schema = schemaOf((value) => turn().then(() => ({ value })))
    const { db, orders } = await withOrders(t, [], { schema })
    const putAll = (it) => {
      const record = { tags: [] }
      const puts = times(3, (id) => {
        record.id = record.tags[0] = id
        return it.put(record)
      })
      return Promise.all(puts)
    }
    await (isInTransaction ? db.transaction((tx) => putAll(orders.in(tx))) : putAll(orders))
    t.strictSame(
      [...orders.by.tag.range()],
      times(3, (id) => ({ tags: [id], id })),
    )
  }
})

t.test('an async schema may take input that could not be stored', async (t) => {
  const schema = schemaOf(async ({ id, url }) => ({ value: { id, code: url.pathname } }))
  const { orders } = await withOrders(t, [], { schema })
  for (const id of [1, 2]) await orders.put({ id, url: new URL(`file:///${id}`) })
  t.strictSame(ids(orders.by.code.range({ startsWith: '/' })), [1, 2])
})

t.test('the writes that queue for a held record time out together', async (t) => {
  const store = { concurrency: 'locking', lockTimeout: 20 }
  const { db, orders } = await withOrders(t, [order(1)], { store })
  const holder = db.begin()
  await orders.in(holder).delete(1)
  await holder.prepare('held')
  const puts = times(50, (at) => outcome(orders.put(order(1, { at }))))
  await puts[0]
  await db.abortPrepared('held')
  t.strictSame(new Set(await Promise.all(puts)), new Set(['PACT_TIMEOUT']))
  t.strictSame(await orders.update(1, (it) => it), order(1))
})

t.test('a long deleteRange lets the event loop turn, and keeps its place', async (t) => {
  const { db } = await steeredStore(t)
  const items = await fill(db, 4000, BY_CODE)
  const tx = db.begin()
  const turned = turn('turned')
  const [deleting, counting] = [items.in(tx).deleteRange({ gt: 0 }), items.in(tx).by.code.count()]
  t.equal(await Promise.race([deleting, turned]), 'turned')
  t.strictSame([await deleting, await counting], [3999, 1])
  await tx.commit()
  t.match(storedKeys(db), { record: 1, entry: 1 })
})

t.test('an attached write with many unique values is not run again for each', async (t) => {
  const { db } = await (await Group.open(t)).attach()
  const indexes = { tag: { on: 'tags', each: true, unique: true } }
  const items = await collection(db, 'items', { key: 'id', indexes })
  const tags = (prefix) => times(300, (i) => prefix + i)
  const runs = t.capture(Layout.prototype, 'entriesOf', Layout.prototype.entriesOf)
  const oldRuns = t.capture(Layout.prototype, 'oldEntriesOf', Layout.prototype.oldEntriesOf)
  for (const [write, count] of [
    [(it) => it.insert({ id: 1, tags: tags('a') }), 300],
    [(it) => it.put({ id: 1, tags: tags('b') }), 300],
    [(it) => it.delete(1), 0],
  ]) {
    const tx = db.begin()
    await write(items.in(tx))
    await tx.commit()
    t.equal(items.by.tag.count(), count)
    t.ok(runs().length + oldRuns().length < 20)
  }
})

t.test('the updates of one record share syncs', async (t) => {
  const { db, orders } = await withOrders(t, [order(1, { at: 0 })])
  const before = db.stats().syncs
  await Promise.all(times(500, () => orders.update(1, (it) => ({ ...it, at: it.at + 1 }))))
  t.equal(orders.get(1).at, 500)
  t.ok(db.stats().syncs - before < 500)
})

t.test('an async change may use its transaction, but must be awaited', async (t) => {
  const { db, orders } = await withOrders(t, [order(1), order(2)], { store: { lockTimeout: 20 } })
  await db.transaction((tx) =>
    orders.in(tx).update(1, async (it) => ({ ...it, at: (await orders.in(tx).get(2)).at })),
  )
  t.equal(orders.get(1).at, 2)
  const overtaken = db.transaction((tx) =>
    orders.in(tx).update(1, (it) =>
      orders
        .in(tx)
        .delete(1)
        .then(() => it),
    ),
  )
  await t.rejects(overtaken, { code: 'PACT_ABORTED', message: /while an update/ })
  const forgotten = db.transaction((tx) => void orders.in(tx).update(1, (it) => turn(it)))
  await t.rejects(forgotten, { code: 'PACT_ABORTED', message: /missing await/ })
  const selfish = orders.update(1, (it) => orders.put(it))
  await t.rejects(selfish, { code: 'PACT_TIMEOUT', message: /must not await/ })
  await orders.delete(2)
  t.strictSame([...orders.range()], [order(1, { at: 2 })])
})

t.test('subtransactions undo records and entries, and an ended handle is refused', async (t) => {
  const { db, orders } = await withOrders(t)
  const ended = await db.transaction(async (tx) => {
    await tx.transaction((sub) => orders.in(sub).insert(order(1)))
    const undone = tx.transaction(async (sub) => {
      await orders.in(sub).delete(1)
      await orders.in(sub).insert(order(2, { code: 'c1' }))
      throw new Error('undo')
    })
    await t.rejects(undone, /undo/)
    const siblings = [3, 4].map((id) =>
      outcome(tx.transaction((sub) => orders.in(sub).insert(order(id, { code: 'one' })))),
    )
    t.strictSame(await Promise.all(siblings), ['ok', 'PACT_CONSTRAINT'])
    return orders.in(tx)
  })
  await t.rejects(ended.put(order(5)), { code: 'PACT_FINISHED' })
  await t.rejects(ended.get(1), { code: 'PACT_FINISHED' })
  t.strictSame(ids(orders.by.code.range()), [1, 3])
})

t.test('a prepared insert holds its unique value through a crash', async (t) => {
  const { db, directory, orders } = await withOrders(t)
  const tx = db.begin()
  void orders.in(tx).insert(order(1))
  t.equal(await tx.prepare('p'), 'yes')
  for (const [decide, result, holder] of [
    ['commitPrepared', 'PACT_CONSTRAINT', 1],
    ['abortPrepared', 'ok', 2],
  ]) {
    const { db } = await afterCrash(t, directory)
    const orders = await collection(db, 'orders', ORDERS)
    const rival = outcome(orders.insert(order(2, { code: 'c1' })))
    t.ok(await isPending(rival))
    await db[decide]('p')
    t.strictSame([await rival, ids(orders.by.code.range())], [result, [holder]])
  }
})

t.test('a write that has waited sees what a subtransaction did meanwhile', async (t) => {
  const { db, orders } = await withOrders(t, times(4, order))
  const holder = db.begin()
  await orders.in(holder).get(2, { forUpdate: true })
  const deleted = await db.transaction(async (tx) => {
    const go = latch()
    const child = tx.transaction((sub) => go.then(() => orders.in(sub).put(order(0, { at: 9 }))))
    const deleting = orders.in(tx).deleteRange({ lt: 3 })
    go.open()
    await child
    await holder.commit()
    return deleting
  })
  t.strictSame([deleted, ids(orders.by.recent.range()), orders.by.recent.count()], [3, [3], 1])
})

t.test("it works in a node's transactions and procedures, on that node's store", async (t) => {
  let atB
  const procedures = { place: (tx, id) => atB.in(tx).insert(order(id)) }
  const { a, b } = await withNodes(t, 'ab', { procedures })
  const atA = await collection(a.db, 'orders', ORDERS)
  atB = await collection(b.db, 'orders', ORDERS)
  const place = (idAtA, idAtB) =>
    a.node.transaction(async (tx) => {
      t.throws(() => atB.in(tx), TypeError)
      t.throws(() => atB.in(tx.at('b')), TypeError)
      await tx.call('b', 'place', idAtB)
      await atA.in(tx.at('a')).insert(order(idAtA))
    })
  await place(1, 1)
  await t.rejects(place(1, 2), { code: 'PACT_CONSTRAINT' })
  await t.rejects(place(2, 1), { code: 'PACT_CONSTRAINT' })
  const countAtB = await b.db.transaction((tx) => atB.in(tx).by.code.count())
  t.strictSame([ids(atA.range()), countAtB], [[1], 1])
})

t.test('a plain read that its transaction then overwrites earns a warning', async (t) => {
  const writes = [(it, old) => it.put(old), (it) => it.delete(1)]
  for (const [i, read] of [(it) => it.get(1), (it) => it.by.code.get('c1')].entries()) {
    const { db, orders, warnings } = await withOrders(t, [order(1)])
    await db.transaction(async (tx) => orders.in(tx).put(await read(orders.in(tx))))
    await db.transaction((tx) => orders.has(2) || orders.in(tx).insert(order(2)))
    t.strictSame(warnings, [])
    await db.transaction((tx) => writes[i](orders.in(tx), read(orders)))
    t.match(warnings, [{ code: 'PACT_UNLOCKED_READ', message: /record 1 of "orders".*in\(tx\)/ }])
  }
})
