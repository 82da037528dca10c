// Mistakes that would lose or miss data in silence: each is refused, or warned of.
import { openInMemory } from 'pactdb'
import { collection, queue } from 'pactdb/collections'
import t from 'tap'
import { z } from 'zod'
import { times, turn, until } from '../support/async.js'
import { newStore } from '../support/stores.js'
import { ids } from './support/orders.js'
import { BY_CODE, fill, item, PLAIN, START, steeredStore } from './support/upkeep.js'

const codesOf = (warnings) => warnings.map(({ code }) => code)
const same = (record) => record

t.test('a transaction as or in an extra argument is refused', async (t) => {
  const { db } = await newStore(t)
  const items = await fill(db, 1, BY_CODE)
  const jobs = await queue(db, 'jobs')
  const tx = db.begin()
  const reads = (it) => [
    ...[it, it.by.code].flatMap((by) => [
      [by, 'get', 0],
      [by, 'range'],
      [by, 'page', { limit: 1 }],
      [by, 'count'],
    ]),
    [it, 'has', 0],
  ]
  const writes = (it) => [
    [it, 'insert', item(1)],
    [it, 'put', item(1)],
    [it, 'update', 0, same],
    [it, 'delete', 0],
    [it, 'deleteRange', { gte: 0 }],
  ]
  const calls = [
    ...[items, items.in(tx)].flatMap((it) => [...reads(it), ...writes(it)]),
    ...[jobs, jobs.in(tx)].flatMap((it) => [
      [it, 'add', 'body'],
      [it, 'add', 'body', { delay: 1 }],
      [it, 'cancel', 'id'],
    ]),
    [items, 'watch'],
    [items, 'migrate', 'm', same],
    [items, 'dropIndex', 'code'],
    [items, 'drop'],
    [jobs, 'work', same],
    [jobs, 'counts'],
    [jobs, 'failed'],
    [jobs, 'retry', 'id'],
  ]
  for (const [it, method, ...args] of calls) {
    for (const stray of [tx, { transaction: tx }]) {
      const call = async () => it[method](...args, stray)
      await t.rejects(call, { name: 'TypeError', message: /in\(tx\)/ }, method)
    }
  }
  await tx.commit()
  t.strictSame([ids(items.by.code.range()), jobs.counts().waiting], [[0], 0])
  await Promise.all([item(1), item(2)].map(items.insert.bind(items)))
  t.strictSame([0, 1, 3].map(items.has.bind(items)), [true, true, false])
})

t.test('a forgotten in(tx) times out with that advice', async (t) => {
  const db = await openInMemory({ lockTimeout: 1 })
  t.teardown(() => db.close())
  const items = await fill(db, 1)
  const forgetful = db.transaction(async (tx) => {
    await items.in(tx).get(0)
    await items.put(item(0))
  })
  await t.rejects(forgetful, { code: 'PACT_TIMEOUT', message: /through in\(tx\)/ })
})

const PRICED = { id: z.number(), price: z.number().transform((price) => price * 100) }

t.test('an update warns once of a schema that changes its own output', async (t) => {
  const { db, warnings } = await newStore(t)
  await fill(db, [{ id: 1, code: 'OLD' }])
  const stable = z.object({ id: z.number(), code: z.string().toLowerCase() })
  await (await collection(db, 'items', { key: 'id', schema: stable })).update(1, same)

  const priced = await collection(db, 'priced', { key: 'id', schema: z.looseObject(PRICED) })
  await priced.put({ id: 1, price: 2 })
  await priced.update(1, (it) => ({ ...it, price: 3 }))
  await turn()
  t.strictSame(warnings, [], 'an old record and a new price are no sign of it')
  for (const visits of [1, 2]) await priced.update(1, (it) => Object.assign(it, { visits }))
  await turn()
  t.strictSame(codesOf(warnings), ['PACT_SCHEMA_UNSTABLE'])
  t.match(warnings[0].message, '"priced" changes "price"')
})

t.test('a migration gives an unchanged record its defaults, and no second transform', async (t) => {
  const { db, warnings } = await newStore(t)
  const records = [
    { id: 1, price: 200, code: 'A' },
    { id: 2, price: 3, code: 'B', isOld: true },
  ]
  await fill(db, records)
  const schema = z.object({
    ...PRICED,
    code: z.string().toLowerCase(),
    paid: z.boolean().default(false),
  })
  const items = await collection(db, 'items', { key: 'id', schema })
  await items.migrate('cents', (it) => (it.isOld ? Object.assign(it, { isOld: false }) : it))
  const expected = [
    { id: 1, price: 200, code: 'a', paid: false },
    { id: 2, price: 300, code: 'b', paid: false },
  ]
  t.strictSame([[...items.range()], codesOf(warnings)], [expected, ['PACT_SCHEMA_UNSTABLE']])
})

t.test('deleteRange refuses a bound of a type that no key has in that place', async (t) => {
  const { db } = await newStore(t)
  const items = await fill(db, 3)
  const refusal = (message) => ({ code: 'PACT_INVALID_KEY', message })
  await t.rejects(items.deleteRange({ gt: '1' }), refusal(/gt .* a string .* a number/))
  await t.rejects(
    items.deleteRange({ gte: 1, lt: new Date() }),
    refusal(/lt .* a Date .* a number/),
  )
  t.equal(await items.deleteRange({ lt: '1' }), 0)
  await db.transaction(async (tx) => {
    await t.rejects(items.in(tx).deleteRange({ gte: null }), refusal(/null/))
    t.equal(await items.in(tx).count(), 3)
    await items.in(tx).put({ id: '0' })
    t.equal(await items.in(tx).deleteRange({ gt: '1', lt: 1 }), 1, 'types may be mixed')
  })

  const seats = await collection(db, 'seats', { key: ['row', 'seat'] })
  for (const row of ['a', 'b', 'c']) await seats.put({ row, seat: 1 })
  await t.rejects(seats.deleteRange({ lte: ['b', true] }), refusal(/a boolean for "seat"/))
  t.equal(await seats.deleteRange({ gt: ['bb', '0'] }), 1, 'the first part alone decides')
  await seats.put({ row: 'z', seat: 'aisle' })
  t.equal(await seats.deleteRange({ prefix: ['a'], gt: ['a', '0'] }), 1, 'another row has the type')
})

t.test('a key or a bound of a type that no key has warns once', async (t) => {
  for (const use of [
    (it) => it.get('1'),
    (it) => it.has('1'),
    (it) => it.update('1', same),
    (it) => it.delete('1'),
    (it) => it.count({ gt: '1' }),
    (it) => it.range({ startsWith: '1' }),
    (it) => it.page({ prefix: ['1'], limit: 1 }),
    (it) => it.by.code.get(1),
    (it) => it.by.place.count({ prefix: ['c1'], lt: ['c1', '1'] }),
    (it, db) => db.transaction((tx) => it.in(tx).get('1')),
  ]) {
    const { db, warnings } = await newStore(t)
    const indexes = { ...BY_CODE.indexes, place: { on: ['code', 'group'] } }
    const items = await collection(db, 'items', { key: 'id', indexes })
    await use(items, db)
    await Promise.all(times(2, (id) => items.put(item(id))))
    t.strictSame([items.get(9), items.by.code.count({ gt: null }), warnings], [undefined, 2, []])
    await use(items, db)
    t.match(warnings, [{ code: 'PACT_KEY_TYPE', message: /^(?=.*a string)(?=.*a number)/ }])
    ;(await collection(db, 'items', PLAIN)).get(true)
    t.equal(warnings.length, 1)
  }
})

t.test('a type that only a distant key has gives no warning', async (t) => {
  const { db, warnings } = await newStore(t)
  const seats = await collection(db, 'seats', { key: ['row', 'seat'] })
  await db.transaction(async (tx) => {
    for (let row = 0; row < 1100; row++) await seats.in(tx).put({ row, seat: 1 })
    await seats.in(tx).put({ row: 1100, seat: 'aisle' })
  })
  t.strictSame([seats.has([0, 'aisle']), warnings], [false, []])
  t.strictSame([seats.has(['0', 1]), codesOf(warnings)], [false, ['PACT_KEY_TYPE']])
})

t.test('an expiry in seconds or as a duration warns once', async (t) => {
  for (const until of [START / 1000, 3_600_000]) {
    const { db, clock, warnings } = await steeredStore(t)
    const items = await collection(db, 'items', { key: 'id', expires: 'until' })
    clock.time = 1000
    await items.put({ id: 0, until })
    clock.time = START
    for (const meant of [START - 1, new Date(0), null]) await items.put({ id: 0, until: meant })
    t.strictSame(warnings, [])
    for (const id of [1, 2]) await items.put({ id, until })
    t.strictSame(codesOf(warnings), ['PACT_EXPIRY_UNIT'])
    t.match(warnings[0].message, /record 1 of "items" .* "until" .* 1970-/)
  }
})

t.test('a failed job says what was thrown, and why', async (t) => {
  const jobs = await queue((await newStore(t)).db, 'jobs', { attempts: 1 })
  const circular = new Error('again')
  circular.cause = circular
  const cases = [
    [new AggregateError([new Error('one'), 'two']), 'AggregateError: one; two'],
    [{ status: 402 }, '{ status: 402 }'],
    [new TypeError('fetch failed', { cause: new Error('refused') }), 'fetch failed: refused'],
    [circular, 'again'],
  ]
  for (const i of cases.keys()) await jobs.add(i)
  const worker = jobs.work(({ body }) => Promise.reject(cases[body][0]))
  await until(() => jobs.counts().failed === cases.length)
  await worker.close()
  for (const { body, error } of jobs.failed()) t.equal(error, cases[body][1])
})

t.test('a job is cancelled with its transaction, or not at all', async (t) => {
  const { db } = await newStore(t)
  const jobs = await queue(db, 'jobs')
  await jobs.add('body', { id: 'a' })
  const undone = db.begin()
  t.equal(await jobs.in(undone).cancel('a'), true)
  await undone.abort()
  t.equal(jobs.counts().waiting, 1)
  const found = await db.transaction((tx) => {
    void jobs.in(tx).add('body', { id: 'b' })
    return Promise.all(['a', 'b', 'c'].map((id) => jobs.in(tx).cancel(id)))
  })
  t.strictSame([found, jobs.counts().waiting], [[true, true, false], 0])
})

t.test('messages fit their case', async (t) => {
  const { db } = await newStore(t)
  const items = await fill(db, 1)
  t.throws(() => items.get(NaN), { code: 'PACT_INVALID_KEY', message: /is NaN\. (?!.*null)/ })
  const unnoticed = db.transaction((tx) => void items.in(tx).insert(item(0)))
  await t.rejects(unnoticed, { code: 'PACT_ABORTED', message: /put\(\)\.$/ })
})
