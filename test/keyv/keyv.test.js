// What Keyv's own suite leaves out. That suite runs in test/frameworks.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import Keyv from 'keyv'
import { open } from 'pactdb'
import { collection } from 'pactdb/collections'
import { KeyvPact } from 'pactdb/keyv'
import t from 'tap'
import { collect, isPending, times, until } from '../support/async.js'
import { newDirectory, newStore, openIn } from '../support/stores.js'

const HOUR = 3_600_000

function keyvOver(t, adapter, options) {
  const keyv = new Keyv({ store: adapter, throwOnErrors: true, ...options })
  t.teardown(() => keyv.disconnect())
  return keyv
}

const entriesIn = (db, name = 'keyv') =>
  collection(db, name, { key: ['namespace', 'key'], expires: 'expires' })

t.test('a directory is opened at the first call, and closed by disconnect', async (t) => {
  const directory = join(newDirectory(), 'cache')
  const keyv = keyvOver(t, new KeyvPact(pathToFileURL(directory), { recovery: 'shadow' }))
  await new KeyvPact(directory).disconnect()
  t.notOk(existsSync(directory))
  await keyv.set('a', 1)
  await t.rejects(open(directory), { code: 'PACT_LOCKED' })
  await keyv.disconnect()
  await t.rejects(keyv.set('b', 2), { code: 'PACT_CLOSED' })

  const { db } = await openIn(t, directory, { recovery: 'shadow' })
  t.strictSame(await collect(keyvOver(t, new KeyvPact(db)).iterator()), [['a', 1]])
})

t.test('calls keep their order while the store opens, and disconnect awaits them', async (t) => {
  const directory = newDirectory()
  const first = new KeyvPact(directory)
  const calls = [first.set('a', 1), first.set('a', 2), first.set('b', 1), first.delete('b')]
  await Promise.all([...calls, first.disconnect()])
  const second = new KeyvPact(directory)
  t.teardown(() => second.disconnect())
  t.strictSame(await second.getMany(['a', 'b']), [2, undefined])
})

t.test('a store that it is given stays open, and its own keys are left alone', async (t) => {
  const { db } = await newStore(t)
  await db.put('keyv:a', 'mine')
  const keyv = keyvOver(t, new KeyvPact(db, { collection: 'cache' }))
  await keyv.set('a', 1)
  t.equal((await entriesIn(db, 'cache')).count(), 1)
  await keyv.clear()
  await keyv.disconnect()
  t.strictSame([...db.range()], [['keyv:a', 'mine']])
  await t.rejects(keyv.has('a'), { code: 'PACT_CLOSED' })
})

t.test('an entry that expires is deleted, though nobody asks for it', async (t) => {
  const { db } = await newStore(t)
  const keyv = keyvOver(t, new KeyvPact(db))
  await keyv.set('kept', 1, HOUR)
  await keyv.set('forever', 1, Infinity)
  await keyv.set('renewed', 1, HOUR)
  await keyv.set('renewed', 2)
  const entries = await entriesIn(db)
  t.equal(entries.get(['keyv', 'keyv:renewed']).expires, null)

  const feed = entries.watch()
  await keyv.set('brief', 1, 1)
  await feed.next()
  // Neither the sweeper nor the feed keeps the process alive.
  const swept = feed.next()
  await until(async () => !(await isPending(swept)))
  t.strictSame((await swept).value.changes, [{ key: ['keyv', 'keyv:brief'], value: undefined }])
  t.strictSame(await keyv.has(['brief', 'kept', 'forever', 'renewed']), [false, true, true, true])
})

t.test('namespaces stay apart, with alike names and without prefixes on keys', async (t) => {
  const { db } = await newStore(t)
  const all = ['a', 'a:b', 'ab', undefined].map((namespace) =>
    keyvOver(t, new KeyvPact(db), { namespace, useKeyPrefix: false }),
  )
  for (const [i, keyv] of all.entries()) await keyv.set('k', i)
  await all[0].clear()
  const left = await Promise.all(all.map((keyv) => collect(keyv.iterator())))
  t.strictSame(left, [[], [['k', 1]], [['k', 2]], [['k', 3]]])
  await all[3].clear()
  t.equal((await entriesIn(db)).count(), 2)
})

t.test('setMany and deleteMany are atomic, and give what Keyv promises', async (t) => {
  const { db } = await newStore(t)
  const keyv = keyvOver(t, new KeyvPact(db))
  const item = (key, ttl) => ({ key, value: key, ttl })
  t.strictSame(await keyv.setMany([item('a'), item('b', HOUR), item('c', -1)]), [true, true, true])
  await t.rejects(keyv.setMany([item('d'), item('x'.repeat(20_000))]), { code: 'PACT_LIMIT' })
  t.strictSame(await keyv.getMany(['a', 'b', 'c', 'd']), ['a', 'b', undefined, undefined])

  await t.rejects(keyv.deleteMany(['a', 'x'.repeat(20_000)]), { code: 'PACT_LIMIT' })
  t.equal(await keyv.deleteMany(['a', 'a']), true)
  t.equal(await keyv.deleteMany(['a', 'b']), false)
  t.strictSame(await keyv.hasMany(['a', 'b']), [false, false])
})

t.test('iterator gives each entry once, while they are deleted behind it', async (t) => {
  const { db } = await newStore(t, { durability: 'relaxed' })
  const keyv = keyvOver(t, new KeyvPact(db))
  const items = times(250, (i) => ({ key: `k${1000 + i}`, value: i }))
  await keyv.setMany(items)
  const seen = []
  for await (const [key, value] of keyv.iterator()) {
    seen.push({ key, value })
    await keyv.delete(key)
  }
  t.strictSame(seen, items)
})

t.test("without Keyv's serializer, values keep their types", async (t) => {
  const types = { URL: { class: URL, encode: String, decode: (text) => new URL(text) } }
  const adapter = new KeyvPact(newDirectory(), { types })
  const keyv = keyvOver(t, adapter, { serialize: undefined, deserialize: undefined })
  const value = { at: new Date(5), tags: new Set([1n]), link: new URL('https://example.com/') }
  await keyv.set('a', value, HOUR)
  t.strictSame(await keyv.get('a'), value)
  t.strictSame(await collect(keyv.iterator()), [['a', value]])
})

t.test('with shared, adapters on one directory close separately', async (t) => {
  const directory = newDirectory()
  const [a, b] = times(2, () => keyvOver(t, new KeyvPact(directory, { shared: true })))
  await a.set('k', 1)
  t.equal(await b.get('k'), 1)
  await a.disconnect()
  await b.set('k', 2)
  t.equal(await b.get('k'), 2)
})

t.test('an open that fails is reported, and tried again', async (t) => {
  const { db, directory } = await openIn(t, newDirectory())
  const [warnings, errors] = [[], []]
  const adapter = new KeyvPact(directory, { onWarning: (warning) => warnings.push(warning) })
  const keyv = keyvOver(t, adapter, { throwOnErrors: false })
  keyv.on('error', (error) => errors.push(error.code))
  t.strictSame([await keyv.get('a'), await keyv.set('a', 1)], [undefined, false])
  t.strictSame(errors, ['PACT_LOCKED', 'PACT_LOCKED'])
  t.strictSame(
    warnings.map(({ code, cause }) => [code, cause.code]),
    [['PACT_OPEN_FAILED', 'PACT_LOCKED']],
  )
  await db.close()
  t.equal(await keyv.set('a', 1), true)
})

t.test('a collection of another kind is refused, and the directory is released', async (t) => {
  const { db, directory } = await openIn(t, newDirectory())
  await collection(db, 'keyv', { key: 'id' })
  await db.close()
  const adapter = new KeyvPact(directory, { onWarning: () => undefined })
  await t.rejects(adapter.clear(), { code: 'PACT_FORMAT' })
  await t.resolves(openIn(t, directory))
})

t.test('the constructor copies a key, which the caller may then wipe', async (t) => {
  const [directory, key] = [newDirectory(), Buffer.alloc(32, 7)]
  const adapter = new KeyvPact(directory, { encryption: { key } })
  key.fill(0)
  await adapter.set('a', 1)
  await adapter.disconnect()
  await t.resolves(openIn(t, directory, { encryption: { key: Buffer.alloc(32, 7) } }))
})

t.test('a wrong argument is a TypeError that names it', async (t) => {
  const { db } = await newStore(t)
  for (const [args, message] of [
    [[], /an open store or a directory, not undefined/],
    [[Promise.resolve(1)], /an open store or a directory, not Promise/],
    [[''], /path or the file URL/],
    [['cache', 'shared'], /options of KeyvPact must be an object/],
    [['cache', { shraed: true }], /no option "shraed"/],
    [['cache', { collection: 1 }], /option collection of KeyvPact/],
    [[db, { shared: true }], /only the option collection, and not "shared"/],
  ]) {
    t.throws(() => new KeyvPact(...args), { name: 'TypeError', message })
  }
  await t.rejects(new KeyvPact(db).set(1, 1), {
    name: 'TypeError',
    message: /key must be a string/,
  })
})
