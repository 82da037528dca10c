import { restore, salvage, verify } from 'pactdb'
import { collection } from 'pactdb/collections'
import t from 'tap'
import { makeDeletion } from '../../dist/codec/version.js'
import { definitionKey } from '../../dist/indexing/keys.js'
import { pactdb } from '../cli/support.js'
import { newDirectory, openIn } from '../support/stores.js'
import { defineMoney } from '../support/user-types.js'
import { everythingIn, writeVersions } from './support.js'

const { Money, types } = defineMoney()
const ORDERS = {
  key: 'id',
  expires: 'until',
  indexes: { code: { on: 'code', unique: true }, tag: { on: 'tags', each: true } },
}
const SOUND = { ok: true, problems: [] }
const order = (id) => ({
  id,
  code: `c${id}`,
  tags: ['all', id % 2],
  until: new Date(4e12),
  price: new Money(id),
})

async function withOrders(t, count, options) {
  const directory = newDirectory()
  const { db } = await openIn(t, directory, { types, ...options })
  const orders = await collection(db, 'orders', ORDERS)
  await db.transaction(async (tx) => {
    for (let id = 0; id < count; id++) await orders.in(tx).insert(order(id))
  })
  return { directory, db, orders }
}

for (const [recovery, other] of [
  ['log', 'shadow'],
  ['shadow', 'log'],
]) {
  t.test(`${recovery}: backup, restore, convert and salvage carry collections`, async (t) => {
    const { directory, db, orders } = await withOrders(t, 3, { recovery, history: true })
    await orders.migrate('v2', (record) => record)
    const [backup, past, converted, salvaged] = Array.from({ length: 4 }, newDirectory)
    const { position } = db
    await db.backup(backup)
    await orders.delete(1)
    await db.close()
    await restore(directory, past, { to: position })
    t.equal((await pactdb(['convert', backup, converted, '--recovery', other])).code, 0)
    await salvage(converted, salvaged)

    const all = await everythingIn(backup)
    for (const copy of [backup, past, converted, salvaged]) {
      t.strictSame(await verify(copy), SOUND)
      t.strictSame(await everythingIn(copy), all)
      const { db: reader } = await openIn(t, copy, { types, readOnly: true, recovery: undefined })
      const copied = await collection(reader, 'orders', ORDERS)
      t.strictSame(copied.by.code.get('c1'), order(1))
      await copied.migrate('v2', () => t.fail('the migration is done'))
    }
  })

  t.test(`${recovery}: verify finds no fault beside writers, a build and a drop`, async (t) => {
    const { directory, db, orders } = await withOrders(t, 1200, { recovery })
    let isBusy = true
    const changes = (async () => {
      await collection(db, 'orders', {
        key: 'id',
        indexes: { both: { on: ['code', 'id'], unique: true } },
      })
      await orders.dropIndex('tag')
    })().finally(() => (isBusy = false))
    const writes = (async () => {
      for (let i = 0; isBusy; i++) await orders.put({ ...order((i * 37) % 1300), code: `new${i}` })
    })()
    do t.strictSame((await verify(directory)).problems, [])
    while (isBusy)
    await Promise.all([changes, writes])
    t.strictSame((await verify(directory)).problems, [])
  })
}

t.test('records that salvage has moved can be put back', async (t) => {
  const { directory, db } = await withOrders(t, 3)
  await db.close()
  await writeVersions(directory, () => [makeDeletion(definitionKey('orders'))])
  const into = newDirectory()
  await salvage(directory, into)

  const { db: rescued } = await openIn(t, into, { types })
  const orders = await collection(rescued, 'orders', ORDERS)
  for (const [, value] of rescued.range({ prefix: 'lost+found/orders/' })) await orders.put(value)
  t.strictSame([...orders.by.tag.range({ prefix: [0] })], [order(0), order(2)])
})

t.test('a wait for a lock names the record', async (t) => {
  const { db, orders } = await withOrders(t, 1, { concurrency: 'locking', lockTimeout: 20 })
  const holder = db.begin()
  await orders.in(holder).put(order(17))
  await t.rejects(orders.delete(17), {
    code: 'PACT_TIMEOUT',
    message: /for the record 17 of "orders"/,
  })
  await holder.abort()
})

t.test("log --json describes a collection's keys, and no others", async (t) => {
  const { directory, db } = await withOrders(t, 1, { recovery: 'log' })
  await db.put('plain', 1)
  await db.close()
  const { stdout } = await pactdb(['log', directory, '--json'])
  const keys = String(stdout)
    .trimEnd()
    .split('\n')
    .flatMap((line) => JSON.parse(line).writes ?? [])
    .map(({ key }) => key)
  const descriptions = keys.map((key) => key.description)
  t.ok(descriptions.includes('record 0 of "orders"'))
  t.ok(descriptions.includes('entry "c0" in the index "code" of "orders"'))
  t.equal(keys.at(-1), 'plain')
})

t.test('salvage takes a key and a unique value that each fill a key', async (t) => {
  const { directory, db, orders } = await withOrders(t, 0)
  await orders.put({ id: 'i'.repeat(16_360), code: 'c'.repeat(16_360) })
  await db.close()
  const into = newDirectory()
  t.match(await salvage(directory, into), { records: 1, consistent: true })
  t.strictSame(await everythingIn(into), await everythingIn(directory))
})
