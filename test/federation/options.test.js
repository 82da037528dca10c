import { open, salvage } from 'pactdb'
import { federate, inProcess } from 'pactdb/federation'
import t from 'tap'
import { outcome } from '../support/async.js'
import { contents, crashImage, newDirectory, newStore, openIn } from '../support/stores.js'
import { add, contentsOf, startNode, withNodes } from './support/nodes.js'

t.test('a bad option is a TypeError that names it, and binds nothing', async (t) => {
  const { db } = await newStore(t)
  const { db: other } = await newStore(t)
  const badValues = {
    name: [undefined, '', 7, 'a\nb', '\ud800', 'n'.repeat(65), 'é'.repeat(33)],
    transport: [null, {}, 'tcp', inProcess, []],
    procedures: [null, 'pay', [() => 1], new Map()],
    participants: [7, [other], new Map([['other', other]])],
    commit: ['1pc', 2],
    timeout: [0, -1, NaN, Infinity, '5'],
    timeOut: [5],
  }
  for (const [option, values] of Object.entries(badValues)) {
    for (const value of values) {
      const refusal = { name: 'TypeError', message: option }
      await t.rejects(federate(db, { name: 'refused', [option]: value }), refusal)
    }
  }
  for (const [options, message] of [
    [{ procedures: { pay: 'text' } }, /"pay" must be a function/],
    [{ participants: { orders: { begin() {} } } }, /"orders" must have .*commitPrepared/],
    [{ participants: { orders: Promise.resolve(other) } }, /"orders" must have/],
    [{ participants: { '': other } }, /participant "" needs a name/],
    [{ participants: { itself: db } }, /"itself" is the node's own store/],
  ]) {
    await t.rejects(federate(db, { name: 'refused', ...options }), { name: 'TypeError', message })
  }
  await t.rejects(federate(db), TypeError)
  for (const store of [undefined, {}, Promise.resolve(db)])
    await t.rejects(federate(store, { name: 'x' }), { name: 'TypeError', message: /store/ })

  const unset = { transport: undefined, procedures: undefined, timeout: undefined }
  t.equal((await federate(db, { name: 'x', commit: '2pc', ...unset })).name, 'x')
})

t.test('bad arguments to a transaction are TypeErrors, and nothing commits', async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  await t.rejects(x.transaction('work'), TypeError)
  await t.rejects(x.transaction(t.fail, { retry: 1 }), { name: 'TypeError', message: /retry/ })
  for (const mistake of [
    (tx) => tx.at(),
    (tx) => tx.at(''),
    (tx) => tx.at(y.node),
    (tx) => tx.at('y').get('B', { forupdate: true }),
    (tx) => tx.at('y').update('B', 7),
    (tx) => tx.at('y').range({ limit: 'all' }),
    (tx) => tx.call(7, 'pay'),
    (tx) => tx.call('y'),
    (tx) => tx.call('y', () => 1),
    (tx) => tx.use(),
  ]) {
    await t.rejects(
      x.transaction((tx) => add(tx.at('y'), 'B', 1).then(() => mistake(tx))),
      TypeError,
    )
  }
  t.equal(y.db.get('B'), 200)
})

for (const recovery of ['log', 'shadow']) {
  t.test(`a store keeps its node name for life, in its copies too (${recovery})`, async (t) => {
    const { db, directory } = await startNode(t, { name: 'first', store: { recovery } })
    const [backup, salvaged] = [newDirectory(), newDirectory()]
    const crashed = crashImage(directory)
    await db.checkpoint()
    await db.backup(backup)
    await db.close()
    await salvage(directory, salvaged)
    for (const copy of [directory, crashed, backup, salvaged]) {
      const { db } = await openIn(t, copy, { recovery: undefined })
      const refusal = { code: 'PACT_FORMAT', message: /"first".*"second"/ }
      await t.rejects(federate(db, { name: 'second' }), refusal)
      t.equal((await federate(db, { name: 'first' })).name, 'first')
    }
  })
}

t.test('a name in use is refused, and the store is not bound to it', async (t) => {
  const { x, transport } = await withNodes(t, 'x')
  const { db } = await newStore(t)
  await t.rejects(federate(db, { name: 'x', transport }), { code: 'PACT_LOCKED', message: /"x"/ })
  const w = await federate(db, { name: 'w', transport })
  await w.transaction((tx) => add(tx.at('x'), 'A', 1))
  t.equal(x.db.get('A'), 101)
})

t.test('a store is one node at a time', async (t) => {
  const { db } = await newStore(t)
  const transport = inProcess()
  const racing = ['x', 'x', 'y'].map((name) => outcome(federate(db, { name, transport })))
  t.strictSame(await Promise.all(racing), ['ok', 'PACT_LOCKED', 'PACT_LOCKED'])
  t.equal(await outcome(federate(db, { name: 'x' })), 'PACT_LOCKED')
  t.equal(await outcome(startNode(t, { name: 'y', transport })), 'ok')
})

t.test('a store that is read-only or closed cannot be a node', async (t) => {
  const { db, directory } = await newStore(t)
  const reader = await open(directory, { readOnly: true })
  await t.rejects(federate(reader, { name: 'x' }), { code: 'PACT_READ_ONLY' })
  const closing = Promise.all([reader.close(), db.close()])
  await t.rejects(federate(db, { name: 'x' }), { code: 'PACT_CLOSED' })
  await closing
  await t.rejects(federate(db, { name: 'x' }), { code: 'PACT_CLOSED' })
})

t.test('an unknown node is unreachable, and only a call to it can be survived', async (t) => {
  const { x, y } = await withNodes(t, 'xy')
  const refusal = { code: 'PACT_UNREACHABLE', message: /"w"/ }
  for (const visit of [
    (tx) => tx.at('w').get('k'),
    (tx) => void tx.at('w').put('k', 1),
    (tx) => outcome(tx.at('w').put('k', 1)),
    (tx) => tx.call('w', 'pay'),
  ]) {
    await t.rejects(
      x.transaction((tx) => add(tx.at('y'), 'B', 1).then(() => visit(tx))),
      refusal,
    )
  }
  await x.transaction((tx) => tx.call('w', 'pay').catch(() => add(tx.at('y'), 'B', 5)))
  t.equal(y.db.get('B'), 205)
})

t.test('with no transport a node works alone, and says why it reaches no other', async (t) => {
  const procedures = { deposit: (tx, amount) => add(tx, 'A', amount) }
  const x = await startNode(t, { name: 'x', procedures })
  await x.transaction((tx) => tx.call('x', 'deposit', 1).then(() => add(tx.at('x'), 'A', 1)))
  await t.rejects(
    x.transaction((tx) => tx.at('y').get('B')),
    { code: 'PACT_UNREACHABLE', message: /"y".*transport/ },
  )
  t.equal(x.db.get('A'), 2)
})

t.test('unknown procedures and participants are refused, inherited names too', async (t) => {
  const { db: archive } = await newStore(t)
  const each = { x: { participants: { archive } } }
  const { x } = await withNodes(t, 'xy', { procedures: { pay() {} }, each })
  for (const name of ['missing', '', 'constructor', '__proto__', 'toString']) {
    for (const node of 'xy') {
      await t.rejects(
        x.transaction((tx) => tx.call(node, name)),
        { code: 'PACT_FORMAT', message: new RegExp(`"${node}".*"${name}".*"pay"`) },
      )
    }
    await t.rejects(
      x.transaction((tx) => tx.use(name)),
      { name: 'TypeError', message: new RegExp(`participant ['"]${name}['"].*"archive"`) },
    )
  }
})

t.test('odd names serve for nodes, procedures and participants', async (t) => {
  const names = ['__proto__', 'constructor', 'a/b c.d-"e"', '😀'.repeat(16), '0']
  const transport = inProcess()
  const start = async (name) => {
    const { db: archive } = await newStore(t)
    const procedures = { [name]: async (tx, from) => (await tx.use(name)).put(from, name) }
    const participants = { [name]: archive }
    return { archive, ...(await startNode(t, { name, transport, procedures, participants })) }
  }
  const sites = await Promise.all(names.map(start))
  for (const { node } of sites) {
    await node.transaction(async (tx) => {
      for (const name of names) {
        await add(tx.at(name), 'visits', 1)
        await tx.call(name, name, node.name)
      }
    })
  }
  for (const site of sites) {
    t.strictSame(contentsOf(site), { visits: names.length })
    t.strictSame(Object.keys(contents(site.archive)).sort(), names.toSorted())
  }
})
