import { federate } from 'pactdb/federation'
import t from 'tap'
import { isPending, latch, outcome, times, turn, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { newDirectory, newStore, openIn } from '../support/stores.js'
import { add, atRest, contentsOf, holdingTransport } from './support/nodes.js'
import { inlineProcedures, startNode, withNodes } from './support/nodes.js'

const FEDERATION = import.meta.resolve('pactdb/federation')
const { procedures, run } = inlineProcedures()

const transfer = (tx) => Promise.all([add(tx.at('x'), 'A', -1), add(tx.at('y'), 'B', 1)])

/** Starts a transfer that goes on to its commit when the test says. */
async function halfDone(site) {
  const [hasWritten, mayEnd] = [latch(), latch()]
  const result = site.transaction((tx) =>
    transfer(tx)
      .then(hasWritten.open)
      .then(() => mayEnd),
  )
  await hasWritten
  return { result: outcome(result), finish: mayEnd.open }
}

t.test('closing a node leaves its store open, to be federated again', async (t) => {
  const { x, y, transport } = await withNodes(t, 'xy')
  for (const close of ['close', Symbol.asyncDispose]) {
    await x.node.transaction(transfer)
    const closing = x.node[close]()
    await t.rejects(x.node.transaction(t.fail), { code: 'PACT_CLOSED' })
    await Promise.all([closing, x.node.close()])
    await x.db.transaction((tx) => add(tx, 'A', 10))

    const closed = x.node
    x.node = await federate(x.db, { name: 'x', transport })
    await closed.close()
    await y.transaction(transfer)
  }
  t.strictSame(contentsOf(x, y), { A: 116, B: 204 })
  x.node[Symbol.dispose]()
  await t.rejects(x.node.transaction(t.fail), { code: 'PACT_CLOSED' })
})

for (const closed of ['node', 'db']) {
  t.test(`${closed}.close() lets the node's running transaction commit`, async (t) => {
    const { x, y } = await withNodes(t, 'xy')
    const { result, finish } = await halfDone(x)
    const closing = x[closed].close()
    t.ok(await isPending(closing))
    finish()
    await closing
    t.equal(await result, 'ok')
    await x.db.close()
    t.strictSame(contentsOf(await openIn(t, x.directory, { recovery: 'log' }), y), {
      A: 99,
      B: 201,
    })
  })

  t.test(`${closed}.close() refuses the node's new work at once`, async (t) => {
    const { x } = await withNodes(t, 'x')
    const closing = x[closed].close()
    t.equal(await outcome(x.transaction((tx) => tx.put('A', 1))), 'PACT_CLOSED')
    await closing
  })

  t.test(`${closed}.close() lets a running transaction's calls come back`, async (t) => {
    const { x, y } = await withNodes(t, 'xy', { procedures })
    let closing
    await x.transaction((tx) => {
      closing = x[closed].close()
      return run(tx, 'y', (sub) => run(sub, 'x', transfer))
    })
    await closing
    t.equal(y.db.get('B'), 201)
  })

  t.test(`${closed}.close() aborts work that does not end, at every node`, async (t) => {
    const { x, y } = await withNodes(t, 'xy', { each: { x: { timeout: 100 } } })
    const { result } = await halfDone(x)
    await x[closed].close()
    t.equal(await result, 'PACT_CLOSED')
    t.equal(await y.db.transaction((tx) => tx.get('B')), 200)
  })

  t.test(`${closed}.close() aborts other nodes' work, and frees the name`, async (t) => {
    const { x, y, transport } = await withNodes(t, 'xy', { timeout: 100 })
    const { result, finish } = await halfDone(x)
    await y[closed].close()
    finish()
    t.equal(await result, 'PACT_UNREACHABLE')
    await t.rejects(x.transaction(transfer), { code: 'PACT_UNREACHABLE', message: /"y".*closed/ })

    await y.db.close()
    const again = await startNode(t, { name: 'y', transport, directory: y.directory })
    await x.transaction(transfer)
    t.strictSame(contentsOf(x, again), { A: 99, B: 201 })
  })
}

t.test('closing a node leaves what it has prepared to the decision', async (t) => {
  const transport = holdingTransport()
  const { x, y } = await withNodes(t, 'xy', { transport })
  const decided = transport.hold('doCommit', 'getDecision')
  const result = x.transaction(transfer)
  await decided
  await y.node.close()
  t.match(y.db.inDoubt(), [{ coordinator: 'x' }])
  transport.release()
  await federate(y.db, { name: 'y', transport })
  await result
  t.strictSame([contentsOf(x, y), y.db.inDoubt()], [{ A: 99, B: 201 }, []])
})

t.test("closing a node aborts its branches, and leaves the store's own work alone", async (t) => {
  const archive = await newStore(t)
  const { x } = await withNodes(t, 'x', { participants: { archive: archive.db }, timeout: 50 })
  const [plain, hasWritten] = [x.db.begin(), latch()]
  await plain.put('A', 1)
  const work = async (tx) => (await tx.use('archive')).put('P', 1).then(hasWritten.open).then(latch)
  const result = outcome(x.transaction(work))
  await hasWritten
  await x.node.close()
  await plain.commit()
  await archive.db.transaction((tx) => add(tx, 'P', 5))
  t.strictSame([await result, contentsOf(x, archive)], ['PACT_CLOSED', { A: 1, P: 5 }])
})

t.test('a store that closes while it is being federated leaves no node behind', async (t) => {
  const { transport } = await withNodes(t, 'y')
  for (let turns = 0; turns < 4; turns++) {
    const { db } = await newStore(t)
    const starting = federate(db, { name: 'x', transport })
    for (let i = 0; i < turns; i++) await turn()
    await Promise.allSettled([starting, db.close()])
    t.equal(await outcome(starting.then((node) => node.transaction(t.fail))), 'PACT_CLOSED')
  }
})

t.test('whenever a store closes under load, each transfer is whole or absent', async (t) => {
  for (const victim of 'xy') {
    const sites = await withNodes(t, 'xy', { procedures, timeout: 200 })
    const { x, y, transport } = sites
    const outcomes = []
    const client = async (i) => {
      const work = i < 2 ? transfer : (tx) => run(tx, 'y', transfer)
      do outcomes.push(await outcome([x, y][i % 2].transaction(work)))
      while (outcomes.at(-1) === 'ok')
    }
    const clients = Promise.all(times(4, client))
    await until(() => outcomes.length >= 5)
    await sites[victim].db.close()
    await clients

    const { directory } = sites[victim]
    sites[victim] = await startNode(t, { name: victim, transport, directory, timeout: 200 })
    await atRest(sites.x, sites.y)
    const commits = outcomes.filter((code) => code === 'ok').length
    t.strictSame(contentsOf(sites.x, sites.y), { A: 100 - commits, B: 200 + commits })
    const expected = ['ok', 'PACT_CLOSED', 'PACT_UNREACHABLE']
    t.strictSame(
      outcomes.filter((code) => !expected.includes(code)),
      [],
    )
  }
})

t.test('idle nodes let the process exit, and a waiting transaction does not', async (t) => {
  const child = startChild(
    t,
    async ({ open, say }, entry, directories) => {
      const { federate, inProcess } = await import(entry)
      const transport = inProcess()
      const start = async (name, i) =>
        federate(await open(directories[i]), { name, transport, timeout: 100 })
      const [x, , z] = await Promise.all(['x', 'y', 'z'].map(start))
      say(await x.transaction((tx) => tx.at('y').update('B', () => 'committed')))
      await z.close()
      // Only the passing of time can end this one, and it leaves an abort that cannot be delivered.
      say(await x.transaction((tx) => tx.at('z').put('C', 1)).catch(({ code }) => code))
    },
    [FEDERATION, times(3, newDirectory)],
  )
  t.strictSame(await child.rest(), ['committed', 'PACT_UNREACHABLE'])
  t.equal(await child.exited, 0)
})
