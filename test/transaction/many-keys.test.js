// `count`, `keys`, `getMany`, `putMany` and `deleteRange`. The store's model test covers their
// results, so these tests are about order, isolation and failure.
import t from 'tap'
import { barrier, collect, latch, outcome, times, turn } from '../support/async.js'
import { contents, hold, newStore, numbered, openIn, withAccounts } from '../support/stores.js'

/** More than two of the groups in which keys are locked. */
const MANY = numbered(600)

/** These waits are no deadlocks, and a slow disk must not turn them into timeouts. */
const PATIENT = { lockTimeout: 60_000 }

const entries = Object.entries

function* failingAfterOne(error) {
  yield ['a', 1]
  throw error
}

t.test('many keys are written, read, counted and deleted, with locks or without', async (t) => {
  const { db } = await newStore(t)
  for (const options of [{}, { retries: 0 }]) {
    await db.transaction((tx) => tx.putMany(new Map(entries(MANY))), options)
    await db.transaction(async (tx) => {
      const keys = ['absent', ...Object.keys(MANY).reverse(), 'k000001']
      const values = keys.map((key) => MANY[key])
      t.strictSame(await tx.getMany(keys), values)
      t.strictSame(await tx.transaction((sub) => sub.getMany(keys, { forUpdate: true })), values)
      t.strictSame(await tx.getMany(new Set()), [])
      t.equal(await tx.deleteRange({ gt: 'k000000' }), 599)
      t.equal(await tx.count(), 1)
    }, options)
    t.equal(await db.deleteRange({ gte: '' }), 1)
  }
})

t.test('putMany copies its entries at the call, and the last of a key wins', async (t) => {
  const { db } = await newStore(t)
  function* reusing(prefix) {
    const entry = ['', []]
    for (const key of 'aba') {
      entry[0] = prefix + key
      entry[1].push(key)
      yield entry
    }
    entry[1].length = 0
  }
  await db.putMany(reusing('db:'))
  await db.transaction((tx) => void tx.putMany(reusing('tx:')))
  const [a, b] = [[...'aba'], [...'ab']]
  t.strictSame(contents(db), { 'db:a': a, 'db:b': b, 'tx:a': a, 'tx:b': b })
})

t.test('a putMany or a deleteRange that is refused changes nothing', async (t) => {
  const { db } = await withAccounts(t)
  const thrown = new Error('no more rows')
  const after = (entry) => [['a', 1], entry]
  const noBound = { name: 'TypeError', message: /needs a bound/ }
  const refusals = [
    [(on) => on.putMany(failingAfterOne(thrown)), thrown],
    [(on) => on.putMany(after(['b'])), { name: 'TypeError', message: /Entry 1 of putMany/ }],
    [(on) => on.putMany(after('bc')), { name: 'TypeError', message: /Entry 1 of putMany/ }],
    [(on) => on.putMany(after([2, 2])), { name: 'TypeError', message: /The key must/ }],
    [(on) => on.putMany(after(['b', undefined])), { code: 'PACT_INVALID_VALUE' }],
    [(on) => on.putMany({ a: 1 }), { name: 'TypeError', message: /must be an iterable/ }],
    [(on) => on.putMany((async function* () {})()), { message: /Collect an async iterable/ }],
    [(on) => on.deleteRange(), noBound],
    [(on) => on.deleteRange({ prefix: undefined, lt: undefined }), noBound],
    [(on) => on.deleteRange({ prefix: null }), { name: 'TypeError', message: /The prefix must/ }],
    [(on) => on.deleteRange({ gte: 'A', limit: 1 }), { message: /has no option "limit"/ }],
  ]
  for (const [write, error] of refusals) {
    await t.rejects(write(db), error)
    const catching = (tx) => Promise.allSettled([tx.put('A', 0), write(tx)])
    await t.rejects(db.transaction(catching), error)
  }
  t.strictSame(contents(db), { A: 100, B: 200, C: 300 })
})

t.test('a read of many keys that is refused leaves the transaction as it was', async (t) => {
  const { db } = await withAccounts(t)
  t.throws(() => db.count({ limit: 1 }), /count has no option "limit"/)
  t.throws(() => db.keys({ start: 'A' }), /keys has no option "start"/)
  await db.transaction(async (tx) => {
    await t.rejects(tx.getMany('AB'), /must be an iterable of keys/)
    await t.rejects(tx.getMany(Buffer.from('AB')), /must be an iterable of keys/)
    await t.rejects(tx.getMany(['A'], { lock: true }), /getMany has no option "lock"/)
    await t.rejects(tx.count({ reverse: true }), /count has no option "reverse"/)
    await tx.put('A', 1)
  })
  t.equal(db.get('A'), 1)
})

t.test('a store that is read-only or closed refuses writes of many keys', async (t) => {
  const { db, directory } = await withAccounts(t)
  const write = (on) => Promise.all([on.putMany([]), on.deleteRange({ lt: 'A' })].map(outcome))
  const { db: reader } = await openIn(t, directory, { readOnly: true })
  t.strictSame(await write(reader), ['PACT_READ_ONLY', 'PACT_READ_ONLY'])
  await t.rejects(reader.transaction(write), { code: 'PACT_READ_ONLY' })
  const ended = await db.transaction((tx) => tx)
  t.strictSame(await write(ended), ['PACT_FINISHED', 'PACT_FINISHED'])
  await db.close()
  t.strictSame(await write(db), ['PACT_CLOSED', 'PACT_CLOSED'])
  t.throws(() => db.count(), { code: 'PACT_CLOSED' })
})

t.test("a transaction's calls on many keys keep their order behind a wait", async (t) => {
  const { db } = await newStore(t, PATIENT)
  const holder = await hold(db, 'b')
  const done = db.transaction((tx) =>
    Promise.all([
      tx.put('c', 'first'),
      tx.putMany(entries({ a: 1, b: 2, c: 3, d: 4 })),
      tx.put('d', 'last'),
      tx.getMany(['c', 'd']),
      tx.count(),
      tx.deleteRange({ lte: 'c' }),
      tx.put('b', 'again'),
      tx.transaction((sub) => collect(sub.keys())),
    ]),
  )
  await turn()
  await holder.commit()
  const results = (await done).filter((result) => result !== undefined)
  t.strictSame(results, [[3, 'last'], 4, 3, ['b', 'd']])
  t.strictSame(contents(db), { b: 'again', d: 'last' })
})

t.test("a store's writes keep their order behind a wait, and pass it if unrelated", async (t) => {
  const { db } = await newStore(t, PATIENT)
  const holder = await hold(db, 'a')
  const writes = Promise.all([
    db.put('a', 'first'),
    db.putMany(new Map(entries({ a: 1, b: 2, c: 3, d: 4, e: 5, f: 6 })).entries()),
    db.put('b', 'second'),
    db.put('b', 'third'),
    db.delete('c'),
    db.deleteRange({ gte: 'c', lte: 'e' }),
    db.deleteRange({ gte: 'c', lte: 'f' }),
    db.put('d', 'again'),
    db.putMany([['e', 'again']]),
  ])
  await Promise.all([db.put('x', 0), db.putMany([['y', 0]])])
  t.equal(await db.deleteRange({ gte: 'x' }), 2)
  const flushed = db.flush()
  await holder.commit()
  await flushed
  t.strictSame(contents(db), { a: 1, b: 'third', d: 'again', e: 'again' })
  t.strictSame((await writes).slice(5, 7), [2, 1])
})

t.test('a deleteRange does not pass an earlier put that waits for a reader', async (t) => {
  const { db } = await newStore(t, PATIENT)
  const reader = db.begin()
  await Promise.all([reader.get('k'), reader.put('z', 0)])
  await reader.prepare('reader')
  const writes = Promise.all([db.put('k', 1), db.deleteRange({ prefix: 'k' })])
  await db.put('unrelated', 0)
  await db.abortPrepared('reader')
  t.strictSame([await writes, db.has('k')], [[undefined, 1], false])
})

t.test('close includes writes of many keys that were not awaited', async (t) => {
  const { db, directory } = await newStore(t)
  void db.putMany(entries(MANY))
  void db.deleteRange({ gt: 'k000001' })
  void db.put('k000001', 'last')
  await db.close()
  const { db: reopened } = await openIn(t, directory)
  t.strictSame(contents(reopened), { k000000: 0, k000001: 'last' })
})

t.test('count, keys and deleteRange admit no phantom', async (t) => {
  const sizes = {
    count: (tx, prefix) => tx.count({ prefix }),
    keys: async (tx, prefix) => (await collect(tx.keys({ prefix }))).length,
    deleteRange: (tx, prefix) => tx.deleteRange({ prefix }),
  }
  const { db } = await newStore(t)
  for (const [name, sizeOf] of entries(sizes)) {
    const bothHaveLooked = barrier(2)
    const addIfEmpty = (id) =>
      db.transaction(async (tx) => {
        const size = await sizeOf(tx, name)
        await bothHaveLooked()
        if (size === 0) await tx.put(name + id, id)
        return size
      })
    t.strictSame((await Promise.all(times(2, addIfEmpty))).sort(), [0, 1], name)
  }
})

t.test('a scan sees what a child has added behind a deleteRange that waited', async (t) => {
  const { db } = await withAccounts(t, PATIENT)
  const reader = db.begin()
  await reader.get('B')
  const tx = db.begin()
  const [nested, deleted] = [tx.nest(), tx.deleteRange({ lt: 'C' })]
  const child = await nested
  await child.put('AA', 1)
  await child.commit()
  await reader.abort()
  await deleted
  t.equal((await collect(tx.keys())).includes('AA'), await tx.has('AA'))
  await tx.abort()
})

t.test('a scan after a deleteRange sees what a running subtransaction has added', async (t) => {
  const { db } = await withAccounts(t)
  await db.transaction(async (tx) => {
    const deleted = latch()
    const child = tx.transaction((sub) => deleted.then(() => sub.put('AA', 1)))
    t.equal(await tx.deleteRange({ lt: 'C' }), 2)
    deleted.open()
    await child
    t.strictSame(await collect(tx.keys()), ['AA', 'C'])
  })
})
