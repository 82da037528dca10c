// What `collection()` accepts, saves and refuses.
import { collection, queue } from 'pactdb/collections'
import t from 'tap'
import { times, until } from '../support/async.js'
import { Group } from '../support/attached.js'
import { newStore, openIn } from '../support/stores.js'
import { BY_CODE, fill, item, PLAIN, stored } from './support/upkeep.js'
import { listCollections } from './support/saved.js'

t.test('a wrong argument is named, and nothing is saved', async (t) => {
  const { db } = await newStore(t)
  const index = (code) => ({ key: 'id', indexes: { code } })
  for (const [args, message] of [
    [[{}, 'items', PLAIN], /The store must be/],
    [[db, 7, PLAIN], /name of a collection/],
    [[db, 'items'], /option key/],
    [[db, 'items', 'id'], /options of collection must be an object/],
    [[db, 'items', { key: 'id', index: {} }], /no option "index"/],
    [[db, 'items', { key: 'id', schema: { parse() {} } }], /schema .* Standard Schema/],
    [[db, 'items', { key: 'id', expires: true }], /option expires/],
    [[db, 'items', { key: 'id', indexes: ['code'] }], /option indexes/],
    [[db, 'items', { key: 'id', indexes: new Map() }], /option indexes/],
    [[db, 'items', index('code')], /options of the index "code" must be an object/],
    [[db, 'items', index(undefined)], /option on of the index "code"/],
    [[db, 'items', index({ on: 'code', uniq: true })], /index "code" has no option "uniq"/],
    [[db, 'items', index({ on: 'code', unique: 1 })], /option unique of the index "code"/],
    [[db, 'items', { key: 'id', indexes: { '': { on: 'code' } } }], /name of an index/],
  ]) {
    await t.rejects(collection(...args), { name: 'TypeError', message })
  }
  t.strictSame(listCollections(db), [])
  await db.close()
  await t.rejects(collection(db, 'items', PLAIN), { code: 'PACT_CLOSED' })
})

t.test('another definition under a saved name is refused, and changes nothing', async (t) => {
  const { db } = await newStore(t)
  await fill(db, 1, { ...BY_CODE, expires: 'until' })
  await collection(db, 'lasting', PLAIN)
  await queue(db, 'jobs')
  const { position } = db
  const index = (code) => ({ key: 'id', indexes: { other: { on: 'group' }, code } })
  for (const [name, options, message] of [
    ['items', { key: ['id', 'code'] }, /has the key "id", not \["id", "code"\]/],
    ['items', { key: 'id', expires: 'at' }, /has expires: "until", but was given expires: "at"/],
    ['lasting', { key: 'id', expires: 'at' }, /has no expires/],
    ['items', index({ on: 'code' }), /saved as { on: "code", unique: true }, not { on: "code" }/],
    ['items', index({ on: 'name', unique: true }), /dropIndex/],
    ['items', index({ on: 'code', unique: true, each: true }), /each: true/],
    ['jobs', PLAIN, /"jobs" is a queue/],
  ]) {
    await t.rejects(collection(db, name, options), { code: 'PACT_FORMAT', message })
  }
  await t.rejects(queue(db, 'items'), { code: 'PACT_FORMAT', message: /is a collection/ })
  t.equal(db.position, position)
})

t.test('of two that create one name with different keys, one is refused', async (t) => {
  const { db } = await newStore(t)
  const [first, second] = ['a', 'b'].map((key) => collection(db, 'items', { key }))
  await t.rejects(second, { code: 'PACT_FORMAT' })
  t.strictSame(await (await first).put({ a: 1 }), { a: 1 })
})

t.test('an index and an expiry that are left out stay in force', async (t) => {
  const { db } = await newStore(t)
  const items = await fill(db, 1, { ...BY_CODE, expires: 'until' })
  const old = await collection(db, 'items', PLAIN)
  t.strictSame(Object.keys(old.by), [])
  await t.rejects(old.insert({ id: 1, code: 'c0' }), { code: 'PACT_CONSTRAINT' })
  await old.insert(item(1))
  await old.insert({ id: 2, until: 0 })
  t.strictSame([items.by.code.get('c1'), old.has(2)], [item(1), false])
})

t.test('a read-only store opens what is there, and says what is not', async (t) => {
  const { db, directory } = await newStore(t)
  const written = await fill(db, 2, { ...BY_CODE, expires: 'until' })
  await written.migrate('done', (record) => record)
  const { db: reader } = await openIn(t, directory, { readOnly: true })
  const items = await collection(reader, 'items', BY_CODE)
  t.strictSame(items.by.code.get('c1'), item(1))
  await items.migrate('done', t.fail)

  const code = 'PACT_READ_ONLY'
  await t.rejects(collection(reader, 'other', PLAIN), { code, message: /nothing named "other"/ })
  await t.rejects(collection(reader, 'items', { key: 'id', indexes: { group: { on: 'group' } } }), {
    code,
    message: /index "group" of "items" has not been built/,
  })
  await t.rejects(items.migrate('new', t.fail), { code })
  await t.rejects(items.dropIndex('code'), { code })
  await t.rejects(items.drop(), { code })
})

t.test('start-up calls that have nothing to do ask nothing of the owner', async (t) => {
  const group = await Group.open(t)
  const client = await group.attach()
  await (await fill(client.db, 2, BY_CODE)).migrate('done', (record) => record)
  const { position } = client.db
  client.up = () => t.fail('a message was sent')
  const items = await collection(client.db, 'items', BY_CODE)
  await items.migrate('done', t.fail)
  await items.dropIndex('long gone')
  client.up = undefined
  t.strictSame([items.count(), group.owner.position], [2, position])
})

t.test('saved indexes count against the limit, named or not', async (t) => {
  const { db } = await newStore(t)
  const indexes = Object.fromEntries(times(64, (i) => [`i${i}`, { on: `f${i}` }]))
  await collection(db, 'items', { key: 'id', indexes })
  await t.rejects(collection(db, 'items', BY_CODE), { code: 'PACT_LIMIT', message: /64 indexes/ })
})

t.test('a change of the definition waits for an older writer, and lets new ones by', async (t) => {
  const { db } = await newStore(t, { concurrency: 'locking', lockTimeout: Infinity })
  const old = await fill(db, 1)
  const slow = db.begin()
  await old.in(slow).insert(item(1))
  await slow.prepare('slow')
  const opening = collection(db, 'items', BY_CODE)
  await until(() => db.transactions().some(({ waitingFor }) => waitingFor?.holder === 'slow'))
  await old.insert(item(2))
  t.equal(stored(db).entry, 0)
  await db.commitPrepared('slow')
  t.strictSame([...(await opening).by.code.range()], times(3, item))
})

t.test('inside a transaction that uses the collection, a change times out', async (t) => {
  const first = await newStore(t)
  await fill(first.db, 1, BY_CODE)
  await first.db.close()
  const { db } = await openIn(t, first.directory, { concurrency: 'locking', lockTimeout: 60 })
  const items = await collection(db, 'items', BY_CODE)
  const indexes = { group: { on: 'group' } }
  await db.transaction(async (tx) => {
    await items.in(tx).insert(item(1))
    await collection(db, 'items', BY_CODE)
    const failure = { code: 'PACT_TIMEOUT', message: /do not make this call inside one/ }
    await t.rejects(collection(db, 'items', { key: 'id', indexes }), failure)
    await t.rejects(items.dropIndex('code'), failure)
    await t.rejects(items.drop(), failure)
  })
  t.strictSame(stored(db), { definition: 1, record: 2, entry: 2, progress: 0 })
})
