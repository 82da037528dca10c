import { salvage, verify } from 'pactdb'
import { inProcess } from 'pactdb/federation'
import t from 'tap'
import { collect, isPending, outcome, until } from '../support/async.js'
import { crashImage, newDirectory, openIn } from '../support/stores.js'
import { add, atRest, contentsOf, holdingTransport, startNode, withNodes } from './support/nodes.js'

const transfer = (tx) => Promise.all([add(tx, 'A', -4), add(tx.at('y'), 'B', 4)])

const COPIES = {
  crash: ({ directory }) => crashImage(directory),
  checkpoint: ({ db, directory }) => db.checkpoint().then(() => crashImage(directory)),
  async backup({ db }, into = newDirectory()) {
    await db.backup(into)
    return into
  },
  async salvage({ directory }, into = newDirectory()) {
    await salvage(crashImage(directory), into)
    return into
  },
}

/** A transfer from x to y, of which y has voted Yes. Messages of this kind are held back. */
async function heldAt(t, kind, store) {
  const transport = holdingTransport()
  const sites = await withNodes(t, 'xy', { transport, store, timeout: 600_000 })
  const held = transport.hold(kind, 'getDecision')
  const result = sites.x.transaction(transfer)
  await held
  await until(() => sites.y.db.inDoubt().length > 0)
  if (kind === 'doCommit') await until(() => sites.x.node.stats().undelivered > 0)
  const finish = () => {
    transport.release()
    return result
  }
  return { ...sites, finish }
}

/** Starts a node on each directory in turn, and resolves once they have settled everything. */
async function restart(t, directories, store) {
  const [transport, sites] = [inProcess(), []]
  for (const [name, directory] of Object.entries(directories))
    sites.push(await startNode(t, { name, directory, transport, store, timeout: 200 }))
  await atRest(...sites)
  return sites
}

for (const recovery of ['log', 'shadow']) {
  const store = { recovery }

  t.test(`a commit that is half-way outlasts every kind of copy (${recovery})`, async (t) => {
    const { x, y, finish } = await heldAt(t, 'doCommit', store)
    const copies = []
    for (const copy of Object.values(COPIES)) copies.push({ y: await copy(y), x: await copy(x) })
    const inDoubt = y.db.inDoubt()
    t.match(inDoubt, [{ id: String, since: Date, coordinator: 'x' }])
    await finish()

    for (const directories of copies) {
      for (const directory of Object.values(directories)) t.ok((await verify(directory)).ok)
      const reader = await openIn(t, directories.y, { recovery, readOnly: true })
      t.strictSame([reader.db.inDoubt(), reader.db.get('B')], [inDoubt, 200])
      const sites = await restart(t, directories, store)
      t.strictSame(contentsOf(...sites), { A: 96, B: 204 })
    }
  })

  t.test(`a Yes that the coordinator never counted is undone (${recovery})`, async (t) => {
    const { x, y, finish } = await heldAt(t, 'vote', store)
    const directories = { x: await COPIES.checkpoint(x), y: await COPIES.checkpoint(y) }
    await finish()
    const sites = await restart(t, directories, store)
    t.strictSame([contentsOf(...sites), sites[1].db.inDoubt()], [{ A: 100, B: 200 }, []])
  })

  t.test(`the federation's entries are not among the objects (${recovery})`, async (t) => {
    const { x, y, finish } = await heldAt(t, 'doCommit', store)
    const { db: reopened } = await openIn(t, await COPIES.checkpoint(x), store)
    for (const reader of [x.db, x.db.snapshot(), reopened])
      t.strictSame([reader.size, [...reader.range()], reader.has('node')], [1, [['A', 96]], false])
    t.match([x.db.stats(), y.db.stats()], [{ objects: 1 }, { objects: 1 }])
    t.match(await salvage(crashImage(x.directory), newDirectory()), { objects: 1, inDoubt: [] })
    await finish()
    await y.transaction(async (tx) => {
      t.strictSame(await collect(tx.at('x').range()), [['A', 96]])
      await tx.at('x').put('node', "a user's")
    })
    await x.db.close()
    const [again] = await restart(t, { x: x.directory, y: crashImage(y.directory) }, store)
    t.strictSame(contentsOf(again), { A: 96, node: "a user's" })
  })
}

t.test('a store in doubt keeps its locks with no node, and names who decides', async (t) => {
  const { y, finish } = await heldAt(t, 'doCommit')
  const image = crashImage(y.directory)
  await finish()
  const { db } = await openIn(t, image, { recovery: 'shadow', lockTimeout: 20 })
  await t.rejects(db.put('B', 0), { code: 'PACT_TIMEOUT', message: /prepared.*"x"/ })
  t.equal(await db.commitPrepared(db.inDoubt()[0].id), true)
  t.equal(db.get('B'), 204)
})

t.test('a later transaction sees a commit that could not yet be delivered', async (t) => {
  const transport = holdingTransport()
  const { x, y } = await withNodes(t, 'xy', { transport, timeout: 100 })
  void transport.hold('doCommit', 'getDecision')
  t.equal(await outcome(x.transaction(transfer)), 'ok')
  t.match([x.node.stats(), y.node.stats()], [{ undelivered: 1 }, { inDoubt: 1 }])
  const read = y.transaction((tx) => tx.get('B'))
  t.ok(await isPending(read))
  transport.release()
  t.equal(await read, 204)
  await atRest(x, y)
})
