import t from 'tap'
import { barrier, collect, isPending, latch, outcome, times, turn } from '../support/async.js'
import { optionsOf, SCHEMES } from '../support/schemes.js'
import { afterCrash, newStore } from '../support/stores.js'
import { add, atRest, contentsOf, holdingTransport, withNodes } from './support/nodes.js'

const OPTIMISTIC = { store: SCHEMES.optimistic }

for (const scheme of Object.keys(SCHEMES)) {
  const store = optionsOf(scheme)

  t.test(`${scheme}: T before U at X and U before T at Y never both commit`, async (t) => {
    const { x, y } = await withNodes(t, 'xy', { store })
    const crossed = (options) => {
      const bothHaveBegun = barrier(2)
      const work = (first, second) => async (tx) => {
        await add(tx.at(first), 'k', 1)
        await bothHaveBegun()
        await add(tx.at(second), 'k', 1)
      }
      const both = [x.transaction(work('x', 'y'), options), y.transaction(work('y', 'x'), options)]
      return Promise.all(both.map(outcome))
    }
    const commits = (await crossed({ retries: 0 })).filter((end) => end === 'ok').length
    t.ok(commits < 2)
    await atRest(x, y)
    t.strictSame(await crossed(), ['ok', 'ok'])
    t.strictSame([x.db.get('k'), y.db.get('k')], [commits + 2, commits + 2])
  })

  t.test(`${scheme}: no write skew across two nodes that each hold only a read`, async (t) => {
    const { x, y, z } = await withNodes(t, 'xyz', { store })
    for (const [one, other] of [
      [x, y],
      [y, x],
      [z, z],
    ]) {
      const bothHaveRead = barrier(2)
      const claimUnless = (mine, theirs) => async (tx) => {
        const isTaken = await tx.at(theirs).has('claim')
        await bothHaveRead()
        if (!isTaken) await tx.at(mine).put('claim', true)
      }
      await Promise.all([
        one.transaction(claimUnless('x', 'y')),
        other.transaction(claimUnless('y', 'x')),
      ])
      t.equal(x.db.has('claim') + y.db.has('claim'), 1)
      await Promise.all([x.db.delete('claim'), y.db.delete('claim')])
    }
  })

  t.test(`${scheme}: no write skew between a node and its participant`, async (t) => {
    const { db: extra } = await newStore(t)
    const { x } = await withNodes(t, 'xy', {
      store,
      timeout: 2000,
      each: { x: { participants: { extra } } },
    })
    const bothHaveRead = barrier(2)
    const claimUnless = (mine) => async (tx) => {
      const stores = [tx.at('y'), await tx.use('extra')]
      const isTaken = await stores[1 - mine].has('claim')
      await bothHaveRead()
      if (!isTaken) await stores[mine].put('claim', true)
      return isTaken
    }
    const taken = await Promise.all(times(2, (i) => x.transaction(claimUnless(i))))
    t.strictSame(taken.sort(), [false, true])
  })

  t.test(`${scheme}: a long transaction gets through a busy participant`, async (t) => {
    const { db: extra } = await newStore(t, store)
    const { x } = await withNodes(t, 'x', { store, participants: { extra } })
    let isDone = false
    const rival = async () => {
      while (!isDone) await extra.transaction((tx) => add(tx, 'n', 1).then(() => turn()))
    }
    const rivals = Promise.all(times(2, rival))
    await x.transaction(async (tx) => {
      const branch = await tx.use('extra')
      for (let i = 0; i < 10; i++) await turn()
      const n = await branch.get('n', { forUpdate: true })
      for (let i = 0; i < 10; i++) await turn()
      await Promise.all([branch.put('n', n + 1), tx.put('done', true)])
    })
    isDone = true
    await rivals
    t.equal(x.db.get('done'), true)
  })

  t.test(`${scheme}: a transaction awaited inside one that holds its key times out`, async (t) => {
    const { x } = await withNodes(t, 'xy', { store: { ...store, lockTimeout: 30 } })
    const write = (tx) => tx.at('y').put('B', 1)
    const outer = x.transaction((tx) => write(tx).then(() => x.transaction(write)))
    await t.rejects(outer, { code: 'PACT_TIMEOUT', message: /"B"/ })
  })
}

for (const [one, other] of [
  ['locking', 'optimistic'],
  ['optimistic', 'timestamp'],
  ['timestamp', 'locking'],
  ['wound-wait', 'wait-die'],
]) {
  t.test(`nodes under ${one} and ${other} refuse each other`, async (t) => {
    const each = { x: { store: SCHEMES[one] }, y: { store: SCHEMES[other] } }
    const { x, y } = await withNodes(t, 'xy', { each, procedures: { any: t.fail } })
    const attempts = [
      x.transaction((tx) => tx.put('A', 0).then(() => tx.at('y').get('B'))),
      y.transaction((tx) => tx.call('x', 'any')),
    ]
    for (const { reason } of await Promise.allSettled(attempts)) {
      t.equal(reason.code, 'PACT_FORMAT')
      for (const name of ['"x"', '"y"', `'${one}'`, `'${other}'`]) t.match(reason.message, name)
    }
    await atRest(x, y)
    t.strictSame(contentsOf(x, y), { A: 100, B: 200 })
  })
}

t.test('optimistic: a node that was only read keeps its reads until the decision', async (t) => {
  const transport = holdingTransport()
  const { x, y } = await withNodes(t, 'xyz', { ...OPTIMISTIC, transport })
  const decided = transport.hold('doCommit', 'decision')
  const copy = x.transaction(async (tx) => {
    await collect(tx.at('y').range({ gt: 'X' }))
    await tx.at('z').put('copy', await tx.at('y').get('B'))
  })
  await decided
  const restarted = await afterCrash(t, y.directory, { recovery: 'shadow', ...SCHEMES.optimistic })
  for (const { db } of [y, restarted]) {
    t.match(db.inDoubt(), [{ coordinator: 'x' }])
    for (const key of ['B', 'Y']) {
      const write = db.transaction((tx) => tx.put(key, 0), { retries: 0 })
      t.equal(await outcome(write), 'PACT_CONFLICT')
    }
  }
  const write = y.db.put('B', 0)
  t.ok(await isPending(write))
  transport.release()
  await Promise.all([copy, write])
})

t.test('optimistic: a transaction that only reads prepares nowhere', async (t) => {
  const { x, y } = await withNodes(t, 'xyz', OPTIMISTIC)
  const { syncs } = y.db.stats()
  const sum = async (tx) => (await tx.at('y').get('B')) + (await tx.at('z').get('C'))
  t.equal(await x.transaction(sum), 500)
  t.strictSame([y.db.stats().syncs, x.node.stats().messages.doCommit], [syncs, 0])
})

t.test(
  'optimistic: a write that a reader has passed commits, unless a participant is used',
  async (t) => {
    const { db: extra } = await newStore(t)
    const procedures = { look: async (tx) => (await tx.use('extra')).get('k') }
    const each = { z: { participants: { extra }, procedures } }
    const { x, y } = await withNodes(t, 'xyz', { ...OPTIMISTIC, each })
    for (const [step, expected] of [
      [(tx) => tx.at('z').get('C'), 'ok'],
      [(tx) => tx.call('z', 'look'), 'PACT_CONFLICT'],
    ]) {
      const work = async (tx) => {
        await Promise.all([tx.at('y').put('B', 0), step(tx)])
        await y.db.transaction((reader) => reader.get('B'))
      }
      t.equal(await outcome(x.transaction(work, { retries: 0 })), expected)
    }
  },
)

/** It throws if it has seen one side of a transfer. `between` runs in its first try. */
function audit(coordinator, between, first = (tx) => tx.at('y')) {
  const sums = []
  const work = async (tx) => {
    const b = await (await first(tx)).get('B')
    if (sums.length === 0) await between()
    sums.push(b + (await tx.at('z').get('C')))
    if (sums.at(-1) !== 500) throw new Error('Money is missing')
    return sums
  }
  return coordinator.transaction(work)
}

const transfer = (tx) => Promise.all([add(tx.at('y'), 'B', 50), add(tx.at('z'), 'C', -50)])

t.test('optimistic: an error from reads that a commit made stale leads to a retry', async (t) => {
  const transport = holdingTransport()
  const { x, z } = await withNodes(t, 'xyz', { ...OPTIMISTIC, transport })
  void transport.hold('victim')
  t.strictSame(await audit(x, () => z.transaction(transfer)), [450, 500])
})

t.test('optimistic: so does one from a commit that has reached only one node', async (t) => {
  const transport = holdingTransport()
  const { x, z } = await withNodes(t, 'xyz', { ...OPTIMISTIC, transport })
  const decided = transport.hold('doCommit', 'decision')
  const moved = z.transaction(transfer)
  await decided
  const audited = audit(x, turn)
  t.ok(await isPending(audited))
  transport.release()
  const [sums] = await Promise.all([audited, moved])
  t.strictSame([sums[0], sums.at(-1)], [450, 500])
})

t.test('optimistic: and one from stale reads in a participant', async (t) => {
  const { db: extra } = await newStore(t, SCHEMES.optimistic)
  await extra.put('B', 200)
  const { x } = await withNodes(t, 'xz', {
    ...OPTIMISTIC,
    each: { x: { participants: { extra } } },
  })
  const move = async (tx) => {
    await add(await tx.use('extra'), 'B', 50)
    await add(tx.at('z'), 'C', -50)
  }
  const sums = await audit(
    x,
    () => x.transaction(move),
    (tx) => tx.use('extra'),
  )
  t.strictSame(sums, [450, 500])
})

t.test("optimistic: and one from a child's read of what a participant has prepared", async (t) => {
  const { db: extra } = await newStore(t, SCHEMES.optimistic)
  const { x } = await withNodes(t, 'x', { ...OPTIMISTIC, participants: { extra } })
  const deposit = extra.begin()
  await deposit.put('B', 200)
  await deposit.prepare('U')
  const result = x.transaction(async (tx) => {
    const [seen, mayEnd] = [latch(), latch()]
    const child = tx.transaction(async (sub) => {
      seen.open(await (await sub.use('extra')).get('B'))
      await mayEnd
    })
    // It throws in its first tries, while the child still has the read.
    const text = (await seen).toFixed()
    mayEnd.open()
    return child.then(() => text)
  })
  t.ok(await isPending(result))
  await extra.commitPrepared('U')
  t.equal(await result, '200')
})
