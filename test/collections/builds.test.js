// Building and dropping indexes and collections: beside writers, beside rivals, and across crashes.
import { verify } from 'pactdb'
import { collection } from 'pactdb/collections'
import t from 'tap'
import { outcome, times } from '../support/async.js'
import { Group } from '../support/attached.js'
import { SCHEMES } from '../support/schemes.js'
import { atCommit, BY_CODE, crashesDuring, fill, item, PLAIN } from './support/upkeep.js'
import { START, steeredStore, stored } from './support/upkeep.js'
import { listCollections } from './support/saved.js'

const BY_BOTH = { key: 'id', indexes: { group: { on: 'group' }, ...BY_CODE.indexes } }
const NOTHING = { definition: 0, record: 0, entry: 0, progress: 0 }

const holding = (record, entry) => ({ definition: 1, record, entry, progress: 0 })
const states = (db) => listCollections(db)[0]?.indexes.map(({ name, state }) => `${name} ${state}`)
const isHalfBuilt = (db) => () => stored(db).progress > 0

/** Checks that both indexes of `BY_BOTH` have exactly the records. */
function checkIndexes(t, db, items) {
  const all = [...items.range()]
  const sortedBy = (field) => all.toSorted((a, b) => (a[field] > b[field]) - (a[field] < b[field]))
  t.strictSame([...items.by.code.range()], sortedBy('code'))
  t.strictSame([...items.by.group.range()], sortedBy('group'))
  t.strictSame(stored(db), holding(all.length, 2 * all.length))
}

/** Inserts, changes and deletes records on both sides of a build's cursor, until `work` settles. */
async function writeDuring(work, items, count, writer) {
  let isOver = false
  void outcome(work).then(() => (isOver = true))
  for (let round = 0; !isOver; round++) {
    const id = (round * 37 + writer * 11) % count
    const fresh = { code: `w${writer}-${round}`, group: round % 5 }
    if (round % 3 === 0) await items.put({ id: id + 0.5, ...fresh })
    else if (round % 3 === 1) await items.update(id, (old) => ({ ...old, ...fresh }))
    else await items.delete(id)
  }
}

for (const scheme of ['locking', 'wound-wait', 'wait-die', 'optimistic', 'timestamp']) {
  t.test(`a build under old code's writes misses nothing: ${scheme}`, async (t) => {
    const recovery = scheme === 'wound-wait' ? 'shadow' : 'log'
    const { db } = await steeredStore(t, { ...SCHEMES[scheme], recovery, lockTimeout: Infinity })
    const old = await fill(db, 100)
    const builds = Promise.all(times(2, () => collection(db, 'items', BY_BOTH)))
    await Promise.all(times(3, (writer) => writeDuring(builds, old, 100, writer)))
    checkIndexes(t, db, (await builds)[0])
  })
}

t.test('an owner and an attached store build at once, under attached writers', async (t) => {
  const group = await Group.open(t)
  const [a, b] = [await group.attach(), await group.attach()]
  await fill(group.owner, 1200)
  const old = await Promise.all([a, b].map(({ db }) => collection(db, 'items', PLAIN)))
  const builds = Promise.all([group.owner, a.db].map((db) => collection(db, 'items', BY_BOTH)))
  await Promise.all(old.map((items, writer) => writeDuring(builds, items, 1200, writer)))
  checkIndexes(t, group.owner, (await builds)[0])
})

t.test("an attached store's build goes on when its owner dies", async (t) => {
  const group = await Group.open(t)
  const { db } = await group.attach()
  await fill(group.owner, 1200)
  const death = atCommit(group, isHalfBuilt(group.owner), () => group.takeOver({ kill: true }))
  const [items] = await Promise.all([collection(db, 'items', BY_BOTH), death])
  checkIndexes(t, db, items)
})

t.test('duplicates name both records to every opener, and leave nothing behind', async (t) => {
  const { db } = await steeredStore(t)
  const old = await fill(db, [...times(40, item), { ...item(40), code: 'c7' }])
  const failure = {
    code: 'PACT_CONSTRAINT',
    index: 'code',
    message: /record 40 .* "c7" in the index "code" of "items".* record 7 has it/,
  }
  await Promise.all(times(3, () => t.rejects(collection(db, 'items', BY_BOTH), failure)))
  t.strictSame([states(db), stored(db)], [[], holding(41, 0)])

  await old.put(item(40))
  checkIndexes(t, db, await collection(db, 'items', BY_BOTH))
})

t.test("one opener's failure does not fail another that wants only the sound index", async (t) => {
  const { db } = await steeredStore(t)
  await fill(db, [...times(40, item), { ...item(40), code: 'c7' }])
  const failing = t.rejects(collection(db, 'items', BY_BOTH), { code: 'PACT_CONSTRAINT' })
  const items = await collection(db, 'items', { key: 'id', indexes: { group: { on: 'group' } } })
  await failing
  t.strictSame([items.by.group.count(), stored(db)], [41, holding(41, 41)])
})

t.test('a duplicate that a writer makes during a build is found, whoever is first', async (t) => {
  for (const [code, write, build] of [
    ['c0', 'PACT_CONSTRAINT', 'ok'],
    ['c59', 'ok', 'PACT_CONSTRAINT'],
  ]) {
    const store = await steeredStore(t)
    const old = await fill(store.db, 60)
    const writing = atCommit(store, isHalfBuilt(store.db), () => old.insert({ id: -1, code }))
    const building = collection(store.db, 'items', BY_CODE)
    t.strictSame(await Promise.all([writing, building].map(outcome)), [write, build])
  }
})

t.test('records that would fail a build can be mended while it runs', async (t) => {
  const store = await steeredStore(t)
  const old = await fill(store.db, [
    ...times(60, item),
    { id: 60, code: 'c0' },
    { id: 61, code: {} },
  ])
  const mending = atCommit(store, isHalfBuilt(store.db), () =>
    Promise.all([old.delete(60), old.put(item(61))]),
  )
  const [items] = await Promise.all([collection(store.db, 'items', BY_CODE), mending])
  t.strictSame([items.by.code.get('c0'), items.by.code.count()], [item(0), 61])
})

t.test('a record that the index cannot take is named, and nothing is left', async (t) => {
  for (const [value, code] of [
    [['a'], 'PACT_INVALID_VALUE'],
    ['x'.repeat(20_000), 'PACT_LIMIT'],
  ]) {
    const { db } = await steeredStore(t)
    await fill(db, [...times(20, item), { id: 20, code: value }])
    const message = /record 20 cannot go into the index "code"/
    await t.rejects(collection(db, 'items', BY_CODE), { code, message })
    t.strictSame([states(db), stored(db)], [[], holding(21, 0)])
  }
})

t.test('an expired record is no duplicate and no misfit', async (t) => {
  const store = await steeredStore(t)
  const { db, clock } = store
  const expired = [
    { id: -2, code: 'c1', until: START },
    { id: 60, code: 'c2', until: START },
    { id: 61, code: {}, until: START },
  ]
  const expiring = { id: -1, code: 'c59', until: START + 1 }
  await fill(db, [...times(60, item), ...expired, expiring], { key: 'id', expires: 'until' })
  const later = atCommit(store, isHalfBuilt(db), () => clock.time++)
  const [items] = await Promise.all([collection(db, 'items', BY_CODE), later])
  t.strictSame([items.by.code.get('c59'), stored(db)], [item(59), holding(60, 60)])
})

t.test('a build that passes memoryLimit is undone, and a full store can drop', async (t) => {
  const log = { recovery: 'log' }
  const roomy = await steeredStore(t, log)
  await fill(roomy.db, 100, { key: 'id', indexes: { group: { on: 'group' } } })
  const { liveBytes } = roomy.db.stats()
  await roomy.db.close()

  const tight = await steeredStore(t, { ...log, memoryLimit: liveBytes + 1000 }, roomy.directory)
  const failure = { code: 'PACT_LIMIT', message: /memoryLimit/ }
  await t.rejects(collection(tight.db, 'items', BY_CODE), failure)
  t.strictSame([states(tight.db), stored(tight.db)], [['group readable'], holding(100, 100)])
  await tight.db.close()

  const { db } = await steeredStore(t, { ...log, memoryLimit: 1 }, roomy.directory)
  const items = await collection(db, 'items', PLAIN)
  await items.dropIndex('group')
  await items.drop()
  t.strictSame(stored(db), NOTHING)
})

t.test('a record that is larger than a batch gets one to itself', async (t) => {
  const { db } = await steeredStore(t)
  await fill(
    db,
    times(3, (id) => ({ ...item(id), photo: Buffer.alloc(1_100_000) })),
  )
  const before = db.stats().commits
  t.equal((await collection(db, 'items', BY_CODE)).by.code.count(), 3)
  t.ok(db.stats().commits - before >= 3 + 2)
})

for (const recovery of ['log', 'shadow']) {
  /** Reopens the store as each crash during `work` would leave it, and resolves with what each held. */
  async function afterEachCrash(t, options, work, check) {
    const store = await steeredStore(t, { recovery })
    const items = await fill(store.db, 25, options)
    const found = []
    for (const image of await crashesDuring(store, () => work(store.db, items))) {
      t.strictSame((await verify(image)).problems, [])
      const { db } = await steeredStore(t, { recovery }, image)
      found.push(stored(db))
      await check(db)
      await db.close()
    }
    return found
  }

  t.test(`a build goes on after a crash at any batch: ${recovery}`, async (t) => {
    const build = (db) => collection(db, 'items', BY_BOTH)
    const found = await afterEachCrash(t, PLAIN, build, async (db) => {
      const old = await collection(db, 'items', PLAIN)
      await Promise.all([old.put({ ...item(0), code: 'new' }), old.delete(24), old.put(item(-1))])
      checkIndexes(t, db, await build(db))
    })
    t.ok(found.some(({ entry }) => entry > 0 && entry < 25))
  })

  t.test(`the next opener finishes dropping an index: ${recovery}`, async (t) => {
    const dropIndex = (_, items) => items.dropIndex('code')
    const found = await afterEachCrash(t, BY_CODE, dropIndex, async (db) => {
      if (states(db)[0] === 'code readable') return
      const items = await collection(db, 'items', { key: 'id', indexes: { code: { on: 'group' } } })
      t.strictSame([items.by.code.count({ prefix: [0] }), stored(db)], [9, holding(25, 25)])
    })
    t.ok(found.some(({ entry }) => entry > 0 && entry < 25))
  })

  t.test(`the next opener finishes dropping a collection: ${recovery}`, async (t) => {
    const drop = async (_, items) => items.drop()
    const found = await afterEachCrash(t, BY_CODE, drop, async (db) => {
      if (listCollections(db)[0]?.state === 'live') return
      await collection(db, 'items', { key: 'code' })
      t.strictSame(stored(db), holding(0, 0))
    })
    t.ok(found.some(({ record }) => record > 0 && record < 25))
  })
}

t.test('a failed build leaves nothing, even after a crash at any batch', async (t) => {
  const store = await steeredStore(t)
  await fill(store.db, [...times(25, item), { id: 25, code: 'c0' }])
  const build = (db) => t.rejects(collection(db, 'items', BY_CODE), { code: 'PACT_CONSTRAINT' })
  for (const image of await crashesDuring(store, () => build(store.db))) {
    const { db } = await steeredStore(t, {}, image)
    await build(db)
    t.strictSame([states(db), stored(db)], [[], holding(26, 0)])
    await db.close()
  }
})

t.test('close stops a build, and an opener that does not name it leaves it be', async (t) => {
  const store = await steeredStore(t)
  await fill(store.db, 60)
  const closing = atCommit(store, isHalfBuilt(store.db), () => store.db.close())
  await t.rejects(collection(store.db, 'items', BY_CODE), { code: 'PACT_CLOSED' })
  await closing

  const { db } = await steeredStore(t, {}, store.directory)
  const { position } = db
  const old = await collection(db, 'items', PLAIN)
  t.strictSame([states(db), db.position], [['code write-only'], position])
  await old.dropIndex('code')
  t.strictSame([states(db), stored(db)], [[], holding(60, 0)])
})

t.test('a build whose index or collection is dropped starts again', async (t) => {
  for (const [remove, count] of [
    [(old) => old.dropIndex('group'), 60],
    [(old) => old.drop(), 0],
  ]) {
    const store = await steeredStore(t)
    const old = await fill(store.db, 60)
    const dropping = atCommit(store, isHalfBuilt(store.db), () => remove(old))
    const [items] = await Promise.all([collection(store.db, 'items', BY_BOTH), dropping])
    t.equal(items.count(), count)
    checkIndexes(t, store.db, items)
  }
})

t.test('a drop removes only its own keys, and old handles say so', async (t) => {
  const { db } = await steeredStore(t)
  const items = await fill(db, 25, BY_BOTH)
  const neighbours = await Promise.all(['item', 'items\0'].map((it) => collection(db, it, BY_CODE)))
  for (const neighbour of neighbours) await neighbour.put(item(1))
  await items.migrate('once', (record) => record)

  await t.rejects(items.dropIndex(''), { name: 'TypeError' })
  await Promise.all([items.dropIndex('code'), items.dropIndex('code')])
  t.throws(() => items.by.code.get('c1'), { code: 'PACT_FORMAT' })
  await items.insert({ id: 25, code: 'c1', group: 0 })
  t.equal(stored(db).entry, 26)

  await Promise.all([items.drop(), items.drop()])
  await items.drop()
  t.strictSame(stored(db), NOTHING)
  await t.rejects(items.put(item(1)), { code: 'PACT_FORMAT' })
  for (const neighbour of neighbours) t.strictSame(neighbour.by.code.get('c1'), item(1))

  await fill(db, 1, { key: 'code' })
  await t.rejects(items.drop(), { code: 'PACT_FORMAT' })
  t.equal(stored(db).record, 1)
})
