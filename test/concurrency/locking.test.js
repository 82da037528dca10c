import t from 'tap'
import { barrier, collect, isPending, latch, outcome, times } from '../support/async.js'
import { contents, newStore, withAccounts } from '../support/stores.js'

t.test('two transactions that each read B and add 20 leave 240', async (t) => {
  const { db } = await withAccounts(t)
  const bothHaveRead = barrier(2)
  const tries = [0, 0]
  const add = (i) =>
    db.transaction(async (tx) => {
      tries[i]++
      const b = await tx.get('B')
      await bothHaveRead()
      await tx.put('B', b + 20)
    })
  await Promise.all([add(0), add(1)])
  t.equal(db.get('B'), 240)
  t.strictSame(tries, [1, 2], 'the younger was the victim')
  t.match(db.stats(), { deadlocks: 1, retries: 1, aborts: 1 })
})

t.test('a sum beside a transfer is 600', async (t) => {
  const { db } = await withAccounts(t)
  const transfer = db.begin()
  await transfer.update('A', (a) => a - 100)
  const sum = db.transaction(
    async (tx) => (await tx.get('A')) + (await tx.get('B')) + (await tx.get('C')),
  )
  t.ok(await isPending(sum))
  t.strictSame(contents(db), { A: 100, B: 200, C: 300 }, 'plain reads do not wait')
  await transfer.update('B', (b) => b + 100)
  await transfer.commit()
  t.equal(await sum, 600)
})

t.test('a range lock covers what the scan has passed, and no more', async (t) => {
  for (const [reverse, passed, ahead] of [
    [false, 'A1', 'B1'],
    [true, 'B1', 'A1'],
  ]) {
    const { db } = await withAccounts(t)
    const scanner = db.begin()
    await collect(scanner.range({ limit: 2, reverse }))
    await db.put(ahead, 1)
    const phantom = db.put(passed, 1)
    t.ok(await isPending(phantom))
    await scanner.commit()
    await phantom
  }
})

t.test('a scan waits for an insert that has not committed', async (t) => {
  const { db } = await withAccounts(t)
  const writer = db.begin()
  await writer.put('BB', 1)
  const keys = db.transaction(async (tx) => (await collect(tx.range())).map(([key]) => key))
  t.ok(await isPending(keys))
  await writer.put('BA', 1)
  await writer.commit()
  t.strictSame(await keys, ['A', 'B', 'BA', 'BB', 'C'])
})

t.test('later readers and scans do not overtake a waiting writer', async (t) => {
  const { db } = await withAccounts(t)
  const first = db.begin()
  await first.get('A')
  const write = db.put('A', 1)
  const read = db.transaction((tx) => tx.get('A'))
  const scan = db.transaction((tx) => collect(tx.range({ lte: 'A' })))
  t.ok(await isPending(Promise.race([write, read, scan])))
  await first.commit()
  t.strictSame([await read, await scan], [1, [['A', 1]]])
})

t.test('one that stops waiting lets through whoever stood behind it', async (t) => {
  const { db } = await withAccounts(t, { lockTimeout: Infinity })
  const [holder, scanner, writer] = times(3, () => db.begin())
  await holder.put('A', 1)
  const scanned = outcome(collect(scanner.range()))
  const written = writer.put('0', 1)
  t.ok(await isPending(written), 'a write stands behind an older scan')
  await scanner.abort()
  await Promise.all([scanned, written, writer.commit()])

  const [second, late] = times(2, () => db.begin())
  await holder.get('B')
  const overwritten = outcome(second.put('B', 1))
  const lateScan = collect(late.range({ gte: 'B' }))
  t.ok(await isPending(lateScan), 'and a scan behind an older write')
  await second.abort()
  t.strictSame([await overwritten, (await lateScan).length], ['PACT_ABORTED', 2])
})

t.test('one in a crowd of readers reads again past a waiting writer, and no other', async (t) => {
  const { db } = await withAccounts(t)
  const writer = db.begin()
  const crowd = Array.from({ length: 10 }, () => db.begin())
  for (const reader of crowd) await reader.get('A')
  const write = writer.put('A', 1)
  t.ok(await isPending(write))
  const stranger = db.begin()
  await stranger.get('B')
  const lateRead = stranger.get('A')
  t.equal(await crowd[5].transaction((sub) => sub.get('A')), 100)
  for (const reader of crowd) await reader.commit()
  await write
  t.ok(await isPending(lateRead))
  await writer.commit()
  t.strictSame([await lateRead, db.stats().deadlocks], [1, 0])
  await stranger.commit()
})

t.test('a deadlock through a place in a queue is found', async (t) => {
  const { db } = await withAccounts(t)
  const [reader, writer, late] = times(3, () => db.begin())
  await reader.get('A')
  await late.put('B', 0)
  const written = writer.put('A', 1)
  const lateRead = outcome(late.get('A'))
  t.equal(await reader.get('B'), 200)
  t.equal(await lateRead, 'PACT_CONFLICT')
  await reader.commit()
  await written
  await writer.commit()
})

t.test('a ring of 2,000 transactions has one victim, the youngest', async (t) => {
  const { db } = await newStore(t, { durability: 'relaxed' })
  const allHoldOne = barrier(2000)
  const retried = []
  const link = (i) => {
    let tries = 0
    return db.transaction(async (tx) => {
      if (tries++ > 0) retried.push(i)
      await tx.put(`k${i}`, i)
      await allHoldOne()
      await tx.put(`k${(i + 1) % 2000}`, i)
    })
  }
  await Promise.all(times(2000, link))
  t.strictSame(retried, [1999])
})

t.test('a retry keeps the priority of the first try', async (t) => {
  const { db } = await withAccounts(t)
  const older = db.begin()
  await older.put('A', 1)
  const holdsB = [latch(), latch()]
  let tries = 0
  const middle = db.transaction(async (tx) => {
    await tx.put('B', 2)
    holdsB[tries].open()
    await tx.put(tries++ === 0 ? 'A' : 'C', 2)
  })
  await holdsB[0]
  const younger = db.begin()
  await younger.put('C', 3)
  await older.put('B', 1)
  await older.commit()
  await holdsB[1]
  t.equal(await outcome(younger.put('B', 3)), 'PACT_CONFLICT')
  await middle
  t.equal(tries, 2)
})

t.test('a caught conflict cannot commit, and retries can be capped', async (t) => {
  const { db } = await withAccounts(t)
  const older = db.begin()
  await older.put('A', 1)
  const holdsB = latch()
  const doomed = db.transaction(
    async (tx) => {
      await tx.put('B', 2)
      holdsB.open()
      await tx.get('A').catch(() => undefined)
    },
    { retries: 0 },
  )
  await holdsB
  await Promise.all([older.get('B'), t.rejects(doomed, { code: 'PACT_CONFLICT' })])
  await older.commit()
  t.equal(db.get('B'), 200)
})

t.test('a transaction that began alone holds all that it has used, however much', async (t) => {
  for (const count of [2, 40_000]) {
    const { db } = await newStore(t)
    const alone = db.begin()
    for (let i = 0; i < count; i++) await alone.get(`k${i}`)
    const writes = [0, count - 1].map((i) => db.put(`k${i}`, i))
    t.ok(await isPending(Promise.race(writes)))
    await Promise.all([alone.commit(), ...writes])
  }
})
