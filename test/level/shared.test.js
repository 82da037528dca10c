// PactLevel in several processes.
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { times, until } from '../support/async.js'
import { startMember } from '../support/members.js'
import { newDirectory, numbered, openIn } from '../support/stores.js'

const ENTRY = import.meta.resolve('pactdb/level')

async function openLevel(t, directory, options) {
  const db = new PactLevel(directory, { shared: true, ...options })
  t.teardown(() => db.close())
  await db.open()
  return db
}

/** Starts a process that owns the store, and has it open as the global `level` too. */
async function startOwner(t, directory, options) {
  const owner = startMember(t, directory, options)
  await owner.opened
  const openThere = async (_, entry, directory) => {
    const { PactLevel } = await import(entry)
    globalThis.level = new PactLevel(directory, { shared: true })
    await globalThis.level.open()
  }
  await owner.run(openThere, ENTRY, directory)
  return owner
}

for (const recovery of ['log', 'shadow']) {
  t.test(`reads are fresh and writes land, through a takeover, on '${recovery}'`, async (t) => {
    const directory = newDirectory()
    const owner = await startOwner(t, directory, { recovery })
    const db = await openLevel(t, directory)
    const view = await openLevel(t, directory, { readOnly: true })
    const put = (_, key, value) => globalThis.level.put(key, value)
    await owner.run(put, 'a', '1')
    t.strictSame([db.getSync('a'), await view.get('a')], ['1', '1'])
    await owner.run(put, 'b', '2')
    const [iterator, snapshot] = [db.values(), db.snapshot()]

    const putMany = async () => {
      const keys = Array.from({ length: 50 }, (_, i) => `theirs${i}`)
      await Promise.all(keys.map((key) => globalThis.level.put(key, 'x')))
    }
    await Promise.all([owner.run(putMany), times(50, (i) => db.put(`ours${i}`, 'x'))].flat())
    t.equal(await owner.run(async () => (await globalThis.level.keys().all()).length), 102)

    owner.signal('SIGSTOP')
    const batch = db.batch().del('b').put('c', '3').write({ sync: true })
    const inFlight = [times(20, (i) => db.put('a', `${i}`)), batch].flat()
    await owner.kill()
    await Promise.all(inFlight)
    t.strictSame(await db.getMany(['a', 'b', 'c']), ['19', undefined, '3'])
    t.strictSame(await iterator.all(), ['1', '2'])
    t.equal(await db.get('b', { snapshot }), '2')
    t.equal((await view.keys().all()).length, 102)
  })
}

t.test('writes stay behind a clear that a takeover interrupts', async (t) => {
  const directory = newDirectory()
  const owner = await startOwner(t, directory, { durability: 'relaxed' })
  const db = await openLevel(t, directory)
  const { db: store } = await openIn(t, directory, { shared: true })
  await db.batch(Object.keys(numbered(9000)).map((key) => ({ type: 'put', key, value: '' })))
  owner.signal('SIGSTOP')
  const earlier = [db.clear(), db.put('a', 'earlier')]
  await owner.kill()
  await until(() => store.role === 'owner')
  await Promise.all([...earlier, db.put('a', 'later')])
  t.strictSame(await db.iterator().all(), [['a', 'later']])
})

t.test('shared must be given by all, and a durability that is given must agree', async (t) => {
  const { directory } = await openIn(t, newDirectory(), { shared: true })
  await t.rejects(openLevel(t, directory, { shared: false }), {
    cause: { code: 'LEVEL_LOCKED', message: /shared: true/ },
  })
  await t.rejects(openLevel(t, directory, { durability: 'relaxed' }), {
    cause: { code: 'PACT_FORMAT' },
  })
  const { location } = await openLevel(t, newDirectory())
  const strict = openIn(t, location, { shared: true, durability: 'strict' })
  await t.rejects(strict, { message: /shared with durability: "relaxed"/ })
})
