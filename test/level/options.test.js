import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { closeLevel, openLevel } from '../../dist/adapters/level/directory.js'
import { system } from '../../dist/engine/index.js'
import { prepareIn, storeWith } from '../cli/support.js'
import { newDirectory, newStore, readFiles } from '../support/stores.js'

function level(t, directory, options) {
  const db = new PactLevel(directory, options)
  t.teardown(() => db.close())
  return db
}

for (const recovery of ['log', 'shadow']) {
  t.test(`readOnly refuses every write to a ${recovery} store, and changes no file`, async (t) => {
    const directory = await storeWith({ a: '1' }, recovery)
    const before = readFiles(directory)
    const db = level(t, directory, { readOnly: true })
    const writes = [
      () => db.put('b', '2'),
      () => db.del('a'),
      () => db.batch([{ type: 'del', key: 'a' }]),
      () => db.batch().put('b', '2').write(),
      () => db.sublevel('s').put('b', '2'),
      () => db.clear(),
      () => db.compactRange('a', 'z'),
    ]
    for (const write of writes) {
      await t.rejects(write, { code: 'LEVEL_READONLY', cause: { code: 'PACT_READ_ONLY' } })
    }
    t.strictSame(await db.iterator().all(), [['a', '1']])
    await db.close()
    t.strictSame(readFiles(directory), before)
  })

  t.test(`readOnly reads beside a ${recovery} writer with a mirror and a doubt`, async (t) => {
    const mirror = newDirectory()
    const { db: writer, directory } = await newStore(t, { recovery, mirror })
    await writer.put('a', '1')
    await prepareIn(writer, 'T', { a: '2' })
    const db = level(t, directory, { mirror })
    await db.close()
    await db.open({ readOnly: true })
    await writer.put('later', '3')
    t.strictSame(await db.iterator().all(), [['a', '1']])
  })
}

t.test('readOnly and create: false make no store', async (t) => {
  for (const options of [{ readOnly: true }, { create: false }]) {
    const directory = join(newDirectory(), 'missing')
    await t.rejects(level(t, directory, options).open(), { cause: { code: 'PACT_NOT_A_STORE' } })
    t.notOk(existsSync(directory))
  }
})

t.test('wait outlasts another writer', async (t) => {
  const { db: writer, directory } = await newStore(t)
  await writer.put('a', '1')
  const db = level(t, directory, { wait: 60_000 })
  await Promise.all([db.open(), sleep(500).then(() => writer.close())])
  t.equal(await db.get('a'), '1')
})

t.test('memoryLimit refuses a whole batch, and lets deletions make room', async (t) => {
  const db = level(t, newDirectory(), { memoryLimit: 100_000 })
  const value = 'v'.repeat(60_000)
  await db.put('a', value)
  await t.rejects(db.put('b', value), { code: 'PACT_LIMIT' })
  await t.rejects(db.batch().put('small', '1').put('b', value).write(), { code: 'PACT_LIMIT' })
  t.strictSame(await db.keys().all(), ['a'])
  await Promise.all([db.clear(), db.put('b', value)])
  t.strictSame(await db.keys().all(), ['b'])
})

t.test('the options of transactions get one warning, and those of others none', async (t) => {
  const warnings = []
  const onWarning = (warning) => warnings.push(warning)
  const options = { concurrency: 'optimistic', lockTimeout: 5, deadlock: undefined, onWarning }
  const db = level(t, newDirectory(), { ...options, cacheSize: 1, theirs: true, readOnly: null })
  await db.put('a', '1')
  t.equal(warnings.length, 1)
  t.match(warnings[0], { code: 'PACT_OPTION_IGNORED', message: /s concurrency and lockTimeout,/ })
})

t.test('a value that may be meant for another library is ignored with a warning', async (t) => {
  for (const wrong of [{ readOnly: 'no' }, { create: 0 }, { wait: true }, { memoryLimit: '1GB' }]) {
    const warnings = []
    const db = level(t, newDirectory(), { ...wrong, onWarning: (w) => warnings.push(w) })
    await db.put('a', '1')
    t.equal(warnings.length, 1)
    t.match(warnings[0], { code: 'PACT_OPTION_IGNORED', message: Object.keys(wrong)[0] })
  }
  const db = level(t, newDirectory(), { durability: 'yes' })
  await t.rejects(db.open(), { cause: { name: 'TypeError', message: /durability/ } })
})

t.test('hooks see the options that another library may share', async (t) => {
  const shared = { readOnly: false, create: true, wait: 5, memoryLimit: 1e9 }
  const db = level(t, newDirectory(), { ...shared, recovery: 'shadow' })
  let seen
  db.hooks.postopen.add(async (options) => (seen = options))
  await db.open()
  t.strictSame(seen, { ...shared, createIfMissing: true, errorIfExists: false })
})

t.test('only a database that can grow is advised to set memoryLimit', async (t) => {
  const db = level(t, newDirectory(), { recovery: 'log' })
  await db.put('large', 'x'.repeat(5 * 2 ** 20))
  await db.close()
  const shortOfMemory = { ...system, memoryUse: () => ({ used: 9, limit: 10 }) }
  const warningsWith = async (options) => {
    const codes = []
    const onWarning = ({ code, message }) => /Set memoryLimit/.test(message) && codes.push(code)
    await closeLevel(await openLevel(shortOfMemory, db.location, { ...options, onWarning }))
    return codes
  }
  t.strictSame(await warningsWith({}), ['PACT_MEMORY_LOW'])
  t.strictSame(await warningsWith({ readOnly: true }), [])
})

t.test('an option that looks like encryption gets a warning that hides its value', async (t) => {
  for (const name of ['encryptionKey', 'encrypt', 'password']) {
    const warnings = []
    const options = { [name]: 'hunter2', keyEncoding: 'utf8', onWarning: (w) => warnings.push(w) }
    await level(t, newDirectory(), options).open()
    t.match(warnings, [{ code: 'PACT_OPTION_IGNORED', message: `"${name}", and does not encrypt` }])
    t.notMatch(warnings[0]?.message, /hunter2/)
  }
})

t.test('a malformed object for history is an error', async (t) => {
  const db = level(t, newDirectory(), { history: { dir: newDirectory() } })
  await t.rejects(db.open(), { cause: { name: 'TypeError', message: /no option "dir"/ } })
})
