// `migrate`: each record is changed once, whatever fails, crashes or runs beside it.
import { collection } from 'pactdb/collections'
import t from 'tap'
import { z } from 'zod'
import { times, turn } from '../support/async.js'
import { Group } from '../support/attached.js'
import { SCHEMES } from '../support/schemes.js'
import { atCommit, BY_CODE, crashesDuring, fill, item, PLAIN } from './support/upkeep.js'
import { START, steeredStore, stored } from './support/upkeep.js'

/** Unlike a proper change, this one shows how often it has been applied. */
const pass = (record) => ({ ...record, passes: (record.passes ?? 0) + 1 })
const passed = (id) => pass(item(id))

t.test('a migration changes each record and its entries, once for each name', async (t) => {
  const { db } = await steeredStore(t)
  const items = await fill(db, 25, BY_CODE)
  await items.migrate('upper', async (record) => {
    await turn()
    return { ...record, code: record.code.toUpperCase() }
  })
  t.strictSame([items.by.code.get('C24').id, items.by.code.get('c24')], [24, undefined])
  await items.migrate('upper', t.fail)
  await items.migrate('pass', pass)
  t.strictSame(items.get(3), { ...passed(3), code: 'C3' })
  await t.rejects(items.migrate('', pass), { name: 'TypeError', message: /name of a migration/ })
  await t.rejects(items.migrate('upper'), { name: 'TypeError', message: /change/ })
})

t.test('it writes no record that is unchanged, and revives none that has expired', async (t) => {
  const { db } = await steeredStore(t)
  const records = [...times(3, item), { id: 3, until: START }]
  const items = await fill(db, records, { key: 'id', expires: 'until' })
  // The first records of a shape are encoded in another way than the later ones.
  await items.migrate('settle', (record) => record)
  const watcher = items.watch()
  await items.migrate('odd', (record) => (record.id % 2 ? { id: record.id, until: null } : record))
  await items.delete(0)
  const next = async () => (await watcher.next()).value.changes.map(({ key }) => key)
  t.strictSame([await next(), await next(), items.has(3)], [[1], [0], false])
})

t.test('a failure names the record, undoes its batch, and the next call goes on', async (t) => {
  const schema = z.looseObject({ id: z.number(), code: z.string() })
  const own = new RangeError('mine')
  const invalid = (message) => ({ code: 'PACT_INVALID_VALUE', message })
  for (const [spoil, failure] of [
    [
      () => Promise.reject(own),
      {
        code: 'PACT_ABORTED',
        cause: own,
        message: /"m" stopped at the record 20 of "items"\. Its change threw: mine\. /,
      },
    ],
    [() => undefined, invalid(/"m" stopped at the record 20 of "items".* returned undefined/)],
    [(it) => ({ ...it, id: 99 }), invalid(/record 20 .* cannot change a key/)],
    [(it) => ({ ...it, f() {} }), invalid(/record 20 .* function/)],
    [
      (it) => ({ ...it, code: 1 }),
      { ...invalid(/record 20 .* schema/), issues: [{ path: ['code'] }] },
    ],
    [(it) => ({ ...it, code: 'c1' }), { code: 'PACT_CONSTRAINT', message: /record 1 has it/ }],
  ]) {
    const { db } = await steeredStore(t)
    const items = await fill(db, 25, { ...BY_CODE, schema })
    const change = (record) => (record.id === 20 ? spoil(record) : pass(record))
    await t.rejects(items.migrate('m', change), failure)
    t.strictSame([items.get(0), items.get(20), items.count()], [passed(0), item(20), 25])
    await items.migrate('m', pass)
    t.strictSame([...items.range()], times(25, passed))
  }
})

t.test("old records need not meet the schema, and the schema's output is stored", async (t) => {
  const { db } = await steeredStore(t)
  await fill(db, 2)
  const schema = z.object({ id: z.number(), name: z.string(), paid: z.boolean().default(false) })
  const items = await collection(db, 'items', { key: 'id', schema })
  await items.migrate('rename', ({ id, code }) => ({ id, name: code }))
  t.strictSame(items.get(1), { id: 1, name: 'c1', paid: false })
})

for (const recovery of ['log', 'shadow']) {
  t.test(`a migration goes on after a crash at any batch: ${recovery}`, async (t) => {
    const store = await steeredStore(t, { recovery })
    const first = await fill(store.db, 25)
    const images = await crashesDuring(store, () => first.migrate('m', pass))
    t.ok(images.length >= 3)
    for (const image of images) {
      const { db } = await steeredStore(t, { recovery }, image)
      const items = await collection(db, 'items', PLAIN)
      await items.migrate('m', pass)
      t.strictSame([...items.range()], times(25, passed))
      await db.close()
    }
  })
}

/** Runs one migration through each handle, while every handle also updates `count` records. */
async function migrateUnderUpdates(t, handles, count) {
  const sell = (record) => ({ ...record, sold: (record.sold ?? 0) + 1 })
  const migrations = handles.map((items) => items.migrate('m', pass))
  const updates = handles.map(async (items) => {
    for (let id = 0; id < count; id++) await items.update(id, sell)
  })
  await Promise.all([...migrations, ...updates])
  const expected = (id) => ({ ...passed(id), ...(id < count && { sold: handles.length }) })
  t.strictSame([...handles[0].range()], times(handles[0].count(), expected))
}

for (const scheme of ['locking', 'optimistic', 'timestamp']) {
  t.test(`two runs share the work, and lose no update: ${scheme}`, async (t) => {
    const items = await fill((await steeredStore(t, SCHEMES[scheme])).db, 40)
    await migrateUnderUpdates(t, [items, items], 40)
  })
}

t.test('an owner and an attached store share the work', async (t) => {
  const group = await Group.open(t)
  const { db } = await group.attach()
  const owned = await fill(group.owner, 1200)
  await migrateUnderUpdates(t, [owned, await collection(db, 'items', PLAIN)], 10)
})

t.test('close stops a migration between two batches', async (t) => {
  const store = await steeredStore(t)
  const first = await fill(store.db, 40)
  const closing = atCommit(
    store,
    () => true,
    () => store.db.close(),
  )
  await t.rejects(first.migrate('m', pass), { code: 'PACT_CLOSED' })
  await closing
  const items = await collection((await steeredStore(t, {}, store.directory)).db, 'items', PLAIN)
  t.strictSame([items.get(0), items.get(39)], [passed(0), item(39)])
})

t.test('a drop ends a migration, and forgets its name', async (t) => {
  const store = await steeredStore(t)
  const { db } = store
  const items = await fill(db, 60)
  const dropping = atCommit(
    store,
    () => true,
    () => items.drop(),
  )
  await t.rejects(items.migrate('m', pass), { code: 'PACT_FORMAT' })
  await dropping
  t.equal(stored(db).progress, 0)
  const again = await fill(db, 1)
  await again.migrate('m', pass)
  t.strictSame(again.get(0), passed(0))
})
