import { open } from 'pactdb'
import { collection } from 'pactdb/collections'
import t from 'tap'
import { copyOfModule } from '../support/module-copy.js'
import { newDirectory, openIn } from '../support/stores.js'
import { defineMoney } from '../support/user-types.js'
import { ids, order, ORDERS } from './support/orders.js'

t.test("the opens of a shared store take each other's handles, from any copy", async (t) => {
  const directory = newDirectory()
  const copy = await copyOfModule()
  const [first, second] = [defineMoney(), defineMoney()]
  const { db } = await openIn(t, directory, { shared: true, types: first.types }, copy.open)
  const { db: other } = await openIn(t, directory, { shared: true, types: second.types }, open)
  const [ours, theirs] = [
    await collection(db, 'orders', ORDERS),
    await collection(other, 'orders', ORDERS),
  ]
  await ours.insert(order(1, { price: new first.Money(5) }))
  await other.transaction(async (tx) => {
    await theirs.in(tx).update(1, (it) => ({ ...it, price: new second.Money(it.price.cents + 1) }))
    await ours.in(tx).insert(order(2))
    await t.rejects(theirs.in(tx).insert(order(3, { code: 'c1' })), { code: 'PACT_CONSTRAINT' })
  })
  t.strictSame(ours.by.code.get('c1').price, new first.Money(6))
  t.ok(theirs.get(1).price instanceof second.Money)
  t.strictSame(ids(theirs.at(db.snapshot()).range()), [1, 2])
})

t.test('a collection and its snapshots go on when their store takes over', async (t) => {
  const directory = newDirectory()
  // Another release in the same thread is a member of its own.
  const stranger = await copyOfModule('other')
  const { db: owner } = await openIn(t, directory, { shared: true }, stranger.open)
  const { db } = await openIn(t, directory, { shared: true })
  const orders = await collection(db, 'orders', ORDERS)
  await orders.insert(order(1))
  t.equal(db.role, 'attached')
  const snapshot = db.snapshot()
  const inserts = [2, 3].map((id) => orders.insert(order(id)))
  await Promise.all([owner.close(), ...inserts])
  await orders.insert(order(4, { shape: 'new' }))
  t.equal(db.role, 'owner')
  t.strictSame([ids(orders.by.code.range()), ids(orders.at(snapshot).range())], [[1, 2, 3, 4], [1]])
})
