import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { open, verify } from 'pactdb'
import { collection, queue } from 'pactdb/collections'
import t from 'tap'
import { until } from '../support/async.js'
import { openIn } from '../support/stores.js'
import { fileWith, newPath, refused } from './import-support.js'
import { jsonLines, pactdb } from './support.js'

const ORDERS = {
  key: 'id',
  expires: 'until',
  indexes: { code: { on: 'code', unique: true }, recent: { on: ['user', 'at'] } },
}
const ONE = { id: 1, code: 'A', user: 'ada', at: new Date(2000) }
const TWO = { id: 2, code: 'B', user: 'ada', at: new Date(1000), big: 5n }

/** Resolves with the directory of a closed store, which `fill` has written. */
async function storeOf(fill, options) {
  const directory = newPath()
  const db = await open(directory, options)
  await fill(db)
  await db.close()
  return directory
}

async function fillShop(db) {
  const orders = await collection(db, 'orders', ORDERS)
  await orders.migrate('first', (order) => order)
  await Promise.all([orders.put(ONE), orders.put(TWO)])
  const seats = await collection(db, 'seats', { key: ['show', 'seat'] })
  await seats.put({ show: '17', seat: 3 })
  const mail = await queue(db, 'mail')
  await mail.add({ to: 'ada' }, { id: 'm1' })
  await mail.add(undefined, { id: 'm2', delay: 1e9 })
  await orders.put({ id: 3, code: 'C', until: 1 })
}

const filesOf = (directory) => readdirSync(directory).map((it) => readFileSync(join(directory, it)))

t.test('reading commands go by the saved definition, and write nothing', async (t) => {
  const directory = await storeOf(fillShop)
  const before = filesOf(directory)
  const run = (name, ...args) => pactdb([name, directory, ...args])
  const [mail, orders] = JSON.parse((await run('collections', '--json')).stdout)
  t.strictSame(mail.jobs, { waiting: 1, delayed: 1, running: 0, failed: 0 })
  t.match(orders, { records: 2, expires: 'until', migrations: [{ name: 'first', done: true }] })
  t.match((await run('collections')).stdout, 'index      code on code (unique)\n')
  t.match((await run('stats')).stdout, 'objects    0, and 3 collections')

  const byIndex = ['--collection', 'orders', '--index', 'recent', '--prefix', 'ada', '--keys']
  t.equal((await run('list', ...byIndex)).stdout, '2\n1\n')
  const seats = await run('list', '--collection', 'seats', '--prefix', '17')
  t.equal(seats.stdout, '["17",3]\t{"show":"17","seat":3}\n')
  const job = JSON.parse((await run('get', 'm1', '--collection', 'mail')).stdout)
  t.match(job, { id: 'm1', state: 'waiting', body: { to: 'ada' } })
  const jobs = (bound) => run('list', '--collection', 'mail', '--keys', '--gt', bound)
  t.equal((await jobs('m1')).stdout, '"m2"\n')
  refused(t, await jobs('["m1","body"]'), 2, 'at most one value')
  refused(t, await run('get', '3', '--collection', 'orders'), 1, '"orders" has no record 3.')
  refused(t, await run('get', '17', '--collection', 'seats'), 2, 'one value for each')
  refused(t, await run('list', '--collection', 'order'), 4, 'no collection "order"')
  t.strictSame(filesOf(directory), before)
})

t.test('a bare key is refused once it could mean two things', async (t) => {
  const directory = await storeOf(async (db) => {
    const things = await collection(db, 'things', { key: 'id' })
    await Promise.all([things.put({ id: 17 }), things.put({ id: '17' })])
  })
  const run = (name, ...args) => pactdb([name, directory, ...args, '--collection', 'things'])
  refused(t, await run('delete', '17'), 2, 'holds both text and numbers')
  t.equal((await run('delete', '[17]', '--json')).stdout, '{"key":17}\n')
  t.equal((await run('get', '17')).stdout, '{"id":"17"}\n')
})

t.test('writes to a live shared store keep every index, and are in its history', async (t) => {
  const directory = newPath()
  const db = await open(directory, { shared: true, history: {} })
  t.teardown(() => db.close())
  const orders = await collection(db, 'orders', ORDERS)
  const mail = await queue(db, 'mail')
  await mail.add('hello', { id: 'm1' })
  const alike = await collection(db, 'orders\0mail', { key: 'id' })
  const after = db.position
  const run = (name, ...args) => pactdb([name, directory, ...args, '--collection', 'orders'])

  await run('put', '{"id":1,"code":"A"}')
  t.equal(orders.by.code.get('A').id, 1)
  refused(t, await run('put', '{"id":2,"code":"A"}'), 3, 'unique')
  const input = fileWith('{"id":1,"code":"Z"}\n{"id":2,"code":"A"}\n')
  refused(t, await run('import', input), 3, 'line 1: The key 1 of "orders" is already in the store')
  await run('import', input, '--on-duplicate', 'replace')
  t.equal(orders.by.code.get('A').id, 2)
  const clash = await run('import', fileWith('{"id":7}\n{"id":8,"code":"A"}\n'))
  refused(t, clash, 3, /line 2: .*unique.*Nothing was imported/)
  await pactdb(['delete', directory, 'm1', '--collection', 'mail'])
  t.equal(mail.counts().waiting, 0)
  await alike.put({ id: 1 })

  const watched = await pactdb(['watch', directory, '--after', after, '--limit', '1', '--json'])
  t.strictSame(jsonLines(watched.stdout)[0].puts, [{ collection: 'orders', key: 1 }])
  const { stdout } = await run('history', '--after', after)
  t.match(stdout, /1 put, 0 deletes\n.*\n {4}put record 1 of "orders"\n/)
  t.notMatch(stdout, 'mail')
  const restored = await pactdb(['restore', directory, newPath(), '--json'])
  t.equal(JSON.parse(restored.stdout).collections, 3)
  t.strictSame((await verify(directory)).problems, [])
})

for (const [format, recovery] of [
  ['jsonl', 'log'],
  ['msgpack', 'shadow'],
]) {
  t.test(`an export in ${format} carries everything`, async (t) => {
    const from = await storeOf((db) => db.put('plain', 1).then(() => fillShop(db)), { recovery })
    const [file, part, into] = [newPath(), newPath(), newPath()]
    const flags = format === 'msgpack' ? ['--format', format] : []
    const exported = await pactdb(['export', from, file, '--json', ...flags])
    t.strictSame(JSON.parse(exported.stdout), { records: 6, collections: 3 })
    const imported = await pactdb(['import', into, file, ...flags])
    t.equal(imported.stdout, 'Imported 6 records and the definitions of 3 collections.\n')
    t.strictSame((await pactdb(['export', into, ...flags])).bytes, readFileSync(file))
    await pactdb(['export', from, part, '--collection', 'orders', '--gt', '1', ...flags])
    await pactdb(['import', into, part, '--collection', 'copy', '--key', 'user,id', ...flags])
    t.strictSame((await verify(into)).problems, [])

    const db = await open(into)
    t.teardown(() => db.close())
    const orders = await collection(db, 'orders', ORDERS)
    t.strictSame([...orders.by.recent.range()], [TWO, ONE])
    await orders.migrate('first', () => t.fail('A finished migration ran again'))
    t.strictSame([...(await collection(db, 'copy', { key: ['user', 'id'] })).range()], [TWO])
    const mail = await queue(db, 'mail')
    t.match(mail.counts(), { waiting: 1, delayed: 1 })
    t.strictSame(await new Promise((resolve) => mail.work(({ body }) => resolve(body))), {
      to: 'ada',
    })
  })
}

t.test('a job whose last lease ran out is exported and imported', async (t) => {
  const directory = await storeOf(async (db) => {
    const mail = await queue(db, 'mail', { lease: 1 })
    await mail.add('hello')
    await new Promise((resolve) => mail.work(() => resolve(db.close())))
  })
  const { db } = await openIn(t, directory)
  const mail = await queue(db, 'mail', { attempts: 1 })
  mail.work(() => t.fail('it has no attempt left'))
  await until(() => mail.counts().failed === 1)
  const failed = mail.failed()
  await db.close()
  const copy = newPath()
  await pactdb(['import', copy, fileWith((await pactdb(['export', directory])).stdout)])
  t.strictSame((await queue((await openIn(t, copy)).db, 'mail')).failed(), failed)
})

t.test('an import into a collection that is there respects indexes and migrations', async (t) => {
  const directory = await storeOf(async (db) => {
    const users = await collection(db, 'users', { key: 'id' })
    await users.put({ id: 1, name: 'ada' })
    await users.migrate('one', (user) => user)
  })
  const define = (definition) =>
    pactdb(['import', directory, '-'], {
      input: JSON.stringify({ collection: 'users', definition }),
    })
  refused(t, await define({ key: ['name'] }), 4, 'has the key "id"')
  refused(t, await define({ key: ['id'] }), 4, 'has run the migration "one"')
  refused(t, await define({ key: ['id'], check: 1 }), 3, 'line 1: The definition has "check"')
  await define({ key: ['id'], indexes: [{ name: 'n', on: ['name'] }], migrations: ['one', 'two'] })
  const [users] = JSON.parse((await pactdb(['collections', directory, '--json'])).stdout)
  t.strictSame(users.migrations, [{ name: 'one', done: true }])
  t.match(users.indexes, [{ name: 'n', state: 'ready' }])
  t.strictSame((await verify(directory)).problems, [])
})

t.test('an import lets no record expire in silence', async (t) => {
  const directory = await storeOf((db) => collection(db, 'orders', ORDERS))
  const run = (input, ...flags) => pactdb(['import', directory, '-', ...flags], { input })
  const lasting = await run('{"collection":"orders","definition":{"key":["id"]}}')
  refused(t, lasting, 4, 'expire by "until"')
  const { stdout } = await run('{"id":1,"until":1796117400}\n{"id":2}', '--collection', 'orders')
  t.match(stdout, 'Imported 2 records. 1 had expired already')
})

t.test('an import that fails at an index says that its records are in', async (t) => {
  const directory = await storeOf((db) => collection(db, 'users', { key: 'id' }))
  const parts = [
    { definition: { key: ['id'], indexes: [{ name: 'n', on: ['name'], unique: true }] } },
    { record: { id: 1, name: 'ada' } },
    { record: { id: 2, name: 'ada' } },
  ]
  const input = parts.map((part) => JSON.stringify({ collection: 'users', ...part })).join('\n')
  const failed = await pactdb(['import', directory, '-'], { input })
  refused(t, failed, 3, /The whole input \(2 records\) is in the store, but .* not built/)
})

t.test('copies say what they hold, and exports what they leave out', async (t) => {
  const directory = await storeOf(fillShop)
  t.match((await pactdb(['convert', directory, newPath()])).stdout, '0 objects and 3 collections')
  const level = await pactdb(['export', directory, newPath(), '--level'])
  t.match(level, { code: 0, stderr: 'collections and queues are left out' })
})

t.test('a slip with a collection gets a refusal or a hint', async (t) => {
  const directory = await storeOf(fillShop)
  const run = (name, ...args) => pactdb([name, directory, ...args])
  const inOrders = (...args) => run(...args, '--collection', 'orders')
  refused(t, await inOrders('export', `${newPath()}.csv`), 2, 'does not write CSV')
  t.match(await run('export', `${newPath()}.csv`), { stderr: /holds JSON Lines/ })
  t.match(await run('list'), { stdout: '', stderr: /only collections.*--collection/ })
  for (const name of ['get', 'delete']) refused(t, await run(name, '1'), 1, '--collection')
  const csv = ['--format', 'csv', '--type', 'id=number']
  const unset = await inOrders('import', fileWith('id,until\n9,1893456000000\n'), ...csv)
  t.match(unset.stderr, '--type "until=date"')
  t.match((await inOrders('put', '{"id":"5"}')).stderr, /note: .* a string for "id".* a number/)
  t.equal((await inOrders('put', '{"id":"6"}')).stderr, '')
})
