import t from 'tap'
import { collect, isPending, latch, outcome, sleep, times, turn } from '../support/async.js'
import { afterCrash, contents, withAccounts } from '../support/stores.js'

const OPTIMISTIC = { concurrency: 'optimistic' }

const USES = {
  read: (tx) => tx.get('B'),
  write: (tx) => tx.put('B', 0),
  scan: (tx) => collect(tx.range({ gt: 'A', lt: 'C' })),
  "failed child's read": (tx) => outcome(tx.transaction((sub) => sub.get('B').then(fail))),
}

function fail() {
  throw new Error('the subtransaction fails')
}

t.test('nobody waits while working, and the first to commit wins', async (t) => {
  const { db } = await withAccounts(t, OPTIMISTIC)
  const [older, younger] = [db.begin(), db.begin()]
  for (const tx of [older, younger]) t.equal(await tx.update('A', (a) => a + 1), 101)
  t.equal(await db.transaction((tx) => tx.get('A')), 100)
  await younger.commit()
  t.ok(older.signal.aborted)
  await t.rejects(older.commit(), { code: 'PACT_CONFLICT', message: /the key "A"/ })
  t.equal(db.get('A'), 101)
})

for (const [name, use] of Object.entries(USES)) {
  t.test(`a commit aborts a try for its ${name}, and no other try`, async (t) => {
    const { db } = await withAccounts(t, OPTIMISTIC)
    const [loser, bystander] = [db.begin(), db.begin()]
    await Promise.all([use(loser), bystander.get('A')])
    await db.put('B', 1)
    t.strictSame(await Promise.all([loser.get('C'), bystander.commit()].map(outcome)), [
      'PACT_CONFLICT',
      'ok',
    ])
  })

  t.test(`a ${name} does not wait for a prepared write, but is not valid`, async (t) => {
    const first = await withAccounts(t, OPTIMISTIC)
    const prepared = first.db.begin()
    await prepared.put('B', 1)
    await prepared.prepare('U')
    for (const { db } of [first, await afterCrash(t, first.directory, OPTIMISTIC)]) {
      const [early, late] = [db.begin(), db.begin()]
      await Promise.all([use(early), use(late)])
      t.equal(await outcome(early.commit()), 'PACT_CONFLICT')
      await db.commitPrepared('U')
      t.equal(await outcome(late.commit()), 'PACT_CONFLICT')
    }
  })
}

t.test('an insert aborts a scan that has passed its place', async (t) => {
  const { db } = await withAccounts(t, OPTIMISTIC)
  const scanner = db.begin()
  await collect(scanner.range({ limit: 2 }))
  await db.put('B1', 1)
  t.notOk(scanner.signal.aborted)
  await db.put('A1', 1)
  t.ok(scanner.signal.aborted)
})

t.test('an error from what a prepared transaction replaces waits for the decision', async (t) => {
  const { db } = await withAccounts(t, OPTIMISTIC)
  const deposit = db.begin()
  await deposit.put('A', 500)
  await deposit.prepare('U')
  const withdrawal = db.transaction(async (tx) => ((await tx.get('A')) < 500 ? fail() : 'paid'))
  t.ok(await isPending(withdrawal))
  await db.commitPrepared('U')
  t.equal(await withdrawal, 'paid')
})

t.test('a writer that a reader has passed may commit, but not vote', async (t) => {
  const { db } = await withAccounts(t, OPTIMISTIC)
  for (const [end, expected] of [
    ['prepare', 'PACT_CONFLICT'],
    ['commit', 'ok'],
  ]) {
    const writer = db.begin()
    await writer.put('A', 1)
    await db.transaction((tx) => tx.get('A'))
    t.equal(await outcome(writer[end]('U')), expected)
  }
})

t.test('one that has lost twice takes locks, and wins', async (t) => {
  const { db } = await withAccounts(t, OPTIMISTIC)
  const rivals = []
  const slow = async (tx) => {
    const a = await tx.get('A')
    rivals.push(db.transaction((rival) => rival.update('A', (a) => a + 1)))
    await Promise.race([rivals.at(-1), rivals.length === 3 ? sleep(5) : latch()])
    await tx.put('A', a * 2)
  }
  await db.transaction(slow)
  await Promise.all(rivals)
  t.strictSame([rivals.length, db.get('A')], [3, (100 + 2) * 2 + 1])
})

t.test('readers that keep being prepared do not starve a writer', async (t) => {
  const { db } = await withAccounts(t, OPTIMISTIC)
  const prepareReader = async (id) => {
    const tx = db.begin()
    await tx.put(id, await tx.get('A'))
    return outcome(tx.prepare(id))
  }
  await prepareReader('first')
  const write = db.put('A', 1)
  await turn()
  t.equal(await prepareReader('second'), 'PACT_CONFLICT')
  await Promise.all([db.commitPrepared('first'), write])
  t.hasStrict(contents(db), { A: 1, first: 100 })
})

t.test('tries that read for update, but write nothing, abort nobody', async (t) => {
  const { db } = await withAccounts(t, OPTIMISTIC)
  const readers = times(2, () => db.begin())
  for (const tx of readers) await tx.get('A', { forUpdate: true })
  for (const tx of readers) t.equal(await outcome(tx.commit()), 'ok')
})

t.test("a subtransaction does not wait behind another transaction's subtransactions", async (t) => {
  const { db } = await withAccounts(t, { concurrency: 'optimistic' })
  const contend = async (tx) => {
    const [holder, waiter] = [await tx.nest(), await tx.nest()]
    await holder.put('A', 1)
    return { holder, written: waiter.put('A', 2) }
  }
  const [older, younger] = [await contend(db.begin()), await contend(db.begin())]
  await younger.holder.abort()
  t.notOk(await isPending(younger.written))
  t.ok(await isPending(older.written))
})
