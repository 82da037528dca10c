import t from 'tap'
import {
  barrier,
  collect,
  isPending,
  latch,
  outcome,
  sleep,
  times,
  turn,
} from '../support/async.js'
import { contents, newStore, putAll, withAccounts } from '../support/stores.js'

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

t.test('transactions that do not conflict run at the same time', async (t) => {
  const { db } = await withAccounts(t)
  const allAreRunning = barrier(50)
  const work = (i) => async (tx) => {
    await tx.put(`own${i}`, await tx.get('A'))
    await allAreRunning()
  }
  await Promise.all(times(50, (i) => db.transaction(work(i))))
  t.match(db.stats(), { objects: 53, retries: 0 })
})

for (const [name, pause] of [
  ['without', undefined],
  ['with', () => sleep(1)],
]) {
  t.test(`1,000 increments of one counter, ${name} a timer, take few tries`, async (t) => {
    const { db } = await newStore(t)
    const tries = times(1000, () => 0)
    const increment = (i) => async (tx) => {
      tries[i]++
      const count = (await tx.get('counter')) ?? 0
      if (pause) await pause()
      await tx.put('counter', count + 1)
    }
    await Promise.all(times(1000, (i) => db.transaction(increment(i))))
    t.equal(db.get('counter'), 1000)
    t.equal(Math.max(...tries), pause ? 2 : 1)
  })
}

t.test('a long reader finishes among a stream of writers', async (t) => {
  const { db } = await newStore(t)
  await putAll(db, Object.fromEntries(times(200, (i) => [`a${i}`, 10])))
  let isDone = false
  let appended = 0
  const writer = async (i) => {
    for (let n = i; !isDone; n += 7) {
      await db.transaction(async (tx) => {
        await tx.put(`z${String(appended++).padStart(9, '0')}`, 0)
        await tx.update(`a${(n * 31) % 200}`, (value) => value - 1)
        await sleep(1)
        await tx.update(`a${n % 200}`, (value) => value + 1)
      })
    }
  }
  const writers = Promise.all(times(8, writer))
  await sleep(10)
  const total = await db.transaction(async (tx) => {
    let sum = 0
    for await (const [key, value] of tx.range()) {
      sum += value
      if (key.endsWith('0') && key < 'z') await turn()
    }
    return sum
  })
  isDone = true
  await writers
  t.equal(total, 2000)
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

t.test('awaiting db.put inside a transaction that holds the key is explained', async (t) => {
  const { db } = await withAccounts(t, { lockTimeout: 50 })
  for (const hold of [(tx) => tx.get('A'), (tx) => tx.put('A', 1), (tx) => collect(tx.range())]) {
    const ids = []
    const error = await db
      .transaction(async (tx) => {
        ids.push(tx.id)
        await hold(tx)
        await db.put('A', 2)
      })
      .catch((error) => error)
    t.equal(error.code, 'PACT_TIMEOUT')
    t.equal(ids.length, 1, 'it is not tried again')
    for (const part of ['"A"', ids[0], 'db.put']) t.match(error.message, part)
  }
  t.equal(db.get('A'), 100)
})

t.test('lockTimeout limits the wait for one transaction, not for a queue that moves', async (t) => {
  const { db } = await newStore(t, { lockTimeout: 1500 })
  const increment = async (tx) => {
    await tx.update('counter', (count = 0) => count + 1)
    await sleep(20)
  }
  await Promise.all(times(100, () => db.transaction(increment)))
  t.equal(db.get('counter'), 100)
})

t.test('transactions that each scan a range and then insert into it take few tries', async (t) => {
  const { db } = await newStore(t)
  const append = async (tx) => {
    const { length } = await collect(tx.range({ prefix: 'row:' }))
    await turn()
    await tx.put(`row:${length}`, length)
  }
  await Promise.all(times(200, () => db.transaction(append)))
  t.equal(db.size, 200)
  t.ok(db.stats().retries < 400, `${db.stats().retries} retries`)
})
