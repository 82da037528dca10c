// What every scheme and policy must do, whoever it makes wait or run again.
import t from 'tap'
import { barrier, collect, latch, outcome, sleep, times, turn } from '../support/async.js'
import { SCHEME } from '../support/schemes.js'
import { contents, isAttached, newStore, putAll, withAccounts } from '../support/stores.js'

/** Under wounds and timeouts there is no fixed bound, since an older one may come late. */
const MOST_TRIES = {
  locking: 2,
  'wound-wait': 8,
  'wait-die': 3,
  timeout: 8,
  optimistic: 3,
  timestamp: 3,
}[SCHEME]

/** For a test in which some wait for long, but none is in a deadlock. */
const PATIENT = { lockTimeout: 10_000 }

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
    // The first attempts of an attached store overlap even without a timer.
    const mayOverlap = pause !== undefined || isAttached
    t.ok(Math.max(...tries) <= (mayOverlap ? MOST_TRIES : 1), `${Math.max(...tries)} tries`)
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
    t.equal(ids.length, SCHEME === 'optimistic' ? 3 : 1, 'only until it takes locks')
    for (const part of ['"A"', ids.at(-1), 'db.put']) t.match(error.message, part)
  }
  t.equal(db.get('A'), SCHEME === 'optimistic' ? 2 : 100)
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
  // All 200 must pass through one queue within the timeout, or a busy machine adds tries of its own.
  const { db } = await newStore(t, SCHEME === 'timeout' ? { lockTimeout: 1500 } : {})
  const append = async (tx) => {
    const { length } = await collect(tx.range({ prefix: 'row:' }))
    await turn()
    await tx.put(`row:${length}`, length)
  }
  await Promise.all(times(200, () => db.transaction(append)))
  t.equal(db.size, 200)
  t.ok(db.stats().retries < 200 * Math.min(MOST_TRIES, 3), `${db.stats().retries} retries`)
})

t.test('transactions in a ring all get through', async (t) => {
  const { db } = await newStore(t)
  const allHoldOne = barrier(20)
  const link = (i) => async (tx) => {
    await tx.update(`k${i}`, (n = 0) => n + 1)
    await allHoldOne()
    await tx.transaction((sub) => sub.update(`k${(i + 1) % 20}`, (n = 0) => n + 1))
  }
  await Promise.all(times(20, (i) => db.transaction(link(i))))
  t.strictSame(new Set(Object.values(contents(db))), new Set([2]))
})

t.test('no try sees half of a transfer, not even one that is aborted', async (t) => {
  const { db } = await withAccounts(t)
  const sums = new Set()
  const audit = async (tx) => {
    const a = await tx.get('A')
    await turn()
    sums.add(a + (await tx.transaction((sub) => sub.get('B'))))
  }
  const transfer = async (tx) => {
    await tx.update('A', (a) => a - 1)
    await turn()
    await tx.update('B', (b) => b + 1)
  }
  const client = async (i) => {
    for (let round = 0; round < 20; round++) await db.transaction(i % 2 ? audit : transfer)
  }
  await Promise.all(times(6, client))
  t.strictSame([[...sums], db.get('A')], [[300], 40])
})

t.test('a snapshot never shows a writer without the reader that it must follow', async (t) => {
  const { db } = await withAccounts(t)
  const [hasRead, mayGoOn] = [latch(), latch()]
  const copy = db.transaction(async (tx) => {
    const a = await tx.get('A')
    hasRead.open()
    await mayGoOn
    await tx.put('copy', a)
  })
  await hasRead
  const overwrite = db.transaction((tx) => tx.put('A', 1))
  await Promise.race([overwrite, sleep(30)])
  const between = contents(db)
  mayGoOn.open()
  await Promise.all([copy, overwrite])
  t.equal(db.get('copy'), between.A)
})

t.test("the reason for a child's failure still holds when its parent commits", async (t) => {
  const { db } = await withAccounts(t)
  const bothHaveChecked = barrier(2)
  const claimUnless = (mine, theirs) => async (tx) => {
    const check = async (sub) => (await sub.has(theirs)) || Promise.reject(new Error('free'))
    const isFree = (await outcome(tx.transaction(check))) !== 'ok'
    await bothHaveChecked()
    if (isFree) await tx.put(mine, true)
  }
  await Promise.all([db.transaction(claimUnless('u', 'v')), db.transaction(claimUnless('v', 'u'))])
  t.equal(db.has('u') + db.has('v'), 1)
})

t.test('catching a conflict does not let a doomed try commit', async (t) => {
  const { db } = await withAccounts(t)
  const bothHaveRead = barrier(2)
  const add = async (tx) => {
    const b = await tx.get('B')
    await bothHaveRead()
    await outcome(tx.put('B', b + 20))
  }
  await Promise.all([db.transaction(add), db.transaction(add)])
  t.equal(db.get('B'), 240)
})

t.test('two stores that each hold only a read never let write skew through', async (t) => {
  const [x, y] = await Promise.all(
    times(2, async () => (await newStore(t, { lockTimeout: 50 })).db),
  )
  const [tx, ty, uy, ux] = [x, y, y, x].map((db) => db.begin())
  await Promise.all([tx.get('a'), uy.get('b')])
  const writes = await Promise.all([ty.put('b', 1), ux.put('a', 1)].map(outcome))
  const votes = []
  // The readers vote first, and may then leave.
  for (const branch of [tx, uy, ty, ux]) votes.push(await outcome(branch.prepare(branch.id)))
  t.ok([...writes, ...votes].some((end) => end !== 'ok'))
})

t.test('writes that are not awaited keep their order behind a prepared transaction', async (t) => {
  const { db } = await newStore(t, PATIENT)
  const holder = db.begin()
  await holder.put('n', 0)
  await holder.prepare('U')
  const writes = times(2000, (i) => db.put('n', i))
  await Promise.all([db.commitPrepared('U'), ...writes])
  t.strictSame([db.get('n'), db.stats().retries], [1999, 0])
})
