// What a user is told after a mistake or a disaster.
import { randomBytes } from 'node:crypto'
import { existsSync, mkdirSync, renameSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { open, restore, verify } from 'pactdb'
import t from 'tap'
import { historyOf, system } from '../../dist/engine/index.js'
import { newDirectory } from '../support/stores.js'
import {
  codesOf,
  filesIn,
  flipByte,
  GONE,
  historyStore,
  ownHistory,
  restored,
  stateOf,
  write,
} from './support.js'

async function closedStore(t, options) {
  const store = await historyStore(t, options)
  const states = [stateOf(store.db), ...(await write(store.db, 2))]
  await store.db.close()
  return { ...store, states }
}

/** The messages with which each reader of a directory reports its damage. */
async function messagesOn(directory, to) {
  const listing = historyOf(system, directory, {}).then(({ damage }) => damage)
  const errors = [
    await listing.catch((error) => error),
    await restored(directory, to).catch((error) => error),
    ...(await verify(directory)).problems,
  ]
  return errors.map(({ message }) => message)
}

t.test('a point in history must be given in a plain object', async (t) => {
  const { db, directory } = await historyStore(t)
  const refused = { name: 'TypeError', message: /must be a plain object/ }
  for (const options of [new Date(), new Map([['to', db.position]]), Promise.resolve({})]) {
    await t.rejects(restore(directory, newDirectory(), options), refused)
    t.throws(() => db.changes(options), refused)
    await t.rejects(open(newDirectory(), { history: options }), refused)
  }
  await t.resolves(restore(directory, newDirectory(), Object.create(null)))
})

t.test('a common mistake gets advice that fits it', async (t) => {
  const attempt = (options) => restore(newDirectory(), newDirectory(), options)
  await t.rejects(attempt(), { code: 'PACT_NOT_A_STORE', message: /Check the path\.$/ })
  await t.rejects(attempt({ to: '2026-12-01T09:30:00Z' }), { message: /in new Date\(\)/ })
  await t.rejects(attempt({ encryption: { key: Buffer.alloc(64, 'a') } }), { message: /'hex'/ })
})

t.test('a history directory that ends before the time asked for says so', async (t) => {
  const { directory, time } = await closedStore(t)
  const codesAt = async (from, to) => {
    const warnings = []
    await restore(from, newDirectory(), { to, onWarning: (warning) => warnings.push(warning) })
    return codesOf(warnings)
  }
  const [end, later] = [0, 1].map((ms) => new Date(time.clock.date() + ms))
  t.strictSame(await codesAt(ownHistory(directory), later), ['PACT_HISTORY_ENDS_EARLY'])
  t.strictSame(await codesAt(ownHistory(directory), end), [])
  t.strictSame(await codesAt(ownHistory(directory), undefined), [])
  t.strictSame(await codesAt(directory, later), [])
})

t.test('verify misses the history that a store should hold, and no other', async (t) => {
  const { db, directory } = await historyStore(t)
  const backup = newDirectory()
  await db.backup(backup)
  await db.close()
  rmSync(ownHistory(directory), { recursive: true })
  t.match(await verify(directory), { ok: false, problems: [{ message: /no base copy/ }] })
  t.equal((await verify(backup)).ok, true)

  const history = { directory: newDirectory() }
  const outside = await closedStore(t, { history })
  rmSync(history.directory, { recursive: true })
  t.equal((await verify(outside.directory)).ok, true)
})

t.test('the errors of a damaged store lead to its history', async (t) => {
  const { directory, states } = await closedStore(t, { recovery: 'log' })
  flipByte(filesIn(directory, '.log')[0], -3)
  const advice = `pactdb restore ${JSON.stringify(ownHistory(directory))}`
  t.match(await messagesOn(directory), [advice, advice, advice])
  await t.rejects(open(directory), { code: 'PACT_CORRUPT', message: advice, file: /\.log$/ })
  t.strictSame(await restored(ownHistory(directory)), states[2])
})

t.test('damage to history is no reason to salvage', async (t) => {
  const { db, directory } = await historyStore(t)
  const states = await write(db, 2)
  await db.checkpoint()
  await db.close()
  flipByte(filesIn(ownHistory(directory), '.commits')[0], -3)
  const advice = /clears when those commits expire(?!.*salvage)/
  for (const from of [directory, ownHistory(directory)])
    t.match(await messagesOn(from, states[0].position), [advice, advice, advice])

  const again = await historyStore(t, {}, { directory })
  await t.rejects(again.db.changes({ after: states[0].position }).next(), { message: advice })
  t.strictSame(codesOf(again.warnings), ['PACT_HISTORY_LOST'])
  t.notMatch(again.warnings[0].message, /Nothing was changed/)
})

t.test('after the loss of a store, each refusal names the next step', async (t) => {
  const options = { history: { directory: newDirectory() }, mirror: newDirectory() }
  const { directory, states } = await closedStore(t, options)
  const places = [directory, options.mirror]
  for (const path of places) rmSync(path, { recursive: true })
  await t.rejects(open(directory, options), { code: 'PACT_FORMAT', message: /restore\(\)/ })
  t.strictSame(places.filter(existsSync), [])

  await restore(options.history.directory, directory)
  await t.rejects(open(directory, options), { code: 'PACT_FORMAT', message: /Move .* aside/ })
  renameSync(options.history.directory, join(newDirectory(), 'old'))
  mkdirSync(options.history.directory)
  const { db } = await historyStore(t, options, { directory })
  t.strictSame(stateOf(db), states[2])
})

t.test('a point that a repaired copy lacks is looked for in the other', async (t) => {
  const mirror = newDirectory()
  const { directory, states } = await closedStore(t, { mirror })
  rmSync(directory, { recursive: true })
  await (await historyStore(t, { mirror }, { directory })).db.close()
  await t.rejects(restored(directory, states[0].position), { ...GONE, message: /the other copy/ })
  t.strictSame(await restored(mirror, states[0].position), states[0])
})

t.test('a rotation without the mirror warns that the mirror keeps the old key', async (t) => {
  const [mirror, old, key] = [newDirectory(), randomBytes(32), randomBytes(32)]
  const { directory } = await closedStore(t, { mirror, encryption: { key: old } })
  const encryption = { key, previous: [old] }
  for (const options of [{ encryption }, { encryption, mirror }]) {
    const { db, warnings } = await historyStore(t, options, { directory })
    await db.checkpoint()
    await db.close()
    t.equal(codesOf(warnings).includes('PACT_MIRROR_NOT_ROTATED'), options.mirror === undefined)
  }
  t.equal((await verify(mirror, { encryption: { key } })).ok, true)
})
