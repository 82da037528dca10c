import t from 'tap'
import { barrier, collect, isPending, latch, outcome, times } from '../support/async.js'
import { startChild } from '../support/children.js'
import { afterCrash, newDirectory, withAccounts } from '../support/stores.js'

async function olderAndYounger(t, deadlock, options) {
  const store = await withAccounts(t, { deadlock, ...options })
  return { ...store, older: store.db.begin(), younger: store.db.begin() }
}

const HOLDS = [(tx) => tx.get('A'), (tx) => tx.put('A', 0), (tx) => collect(tx.range())]

for (const [deadlock, holder, asker, result] of [
  ['wound-wait', 'younger', 'older', 'the holder is aborted'],
  ['wound-wait', 'older', 'younger', 'it waits'],
  ['wait-die', 'younger', 'older', 'it waits'],
  ['wait-die', 'older', 'younger', 'it is aborted'],
]) {
  t.test(`${deadlock}: the ${asker} needs the lock of the ${holder}, and ${result}`, async (t) => {
    for (const hold of HOLDS) {
      const both = await olderAndYounger(t, deadlock)
      await hold(both[holder])
      const write = outcome(both[asker].put('A', 1))
      if (result === 'it waits') t.ok(await isPending(write))
      else await write
      t.strictSame(
        [await outcome(both[holder].commit()), await write],
        [
          result === 'the holder is aborted' ? 'PACT_CONFLICT' : 'ok',
          result === 'it is aborted' ? 'PACT_CONFLICT' : 'ok',
        ],
      )
      t.equal(both.db.stats().deadlocks, 0)
    }
  })
}

for (const deadlock of ['wound-wait', 'wait-die']) {
  t.test(`${deadlock}: old and young wait for a prepared transaction`, async (t) => {
    const first = await olderAndYounger(t, deadlock)
    await first.younger.put('A', 1)
    await first.younger.prepare('U')
    const again = await afterCrash(t, first.directory, { deadlock })
    for (const [db, tx] of [
      [first.db, first.older],
      [again.db, again.db.begin()],
    ]) {
      const reads = Promise.all([tx.get('A'), db.begin().get('A')])
      t.ok(await isPending(reads))
      t.equal(await db.commitPrepared('U'), true)
      t.strictSame(await reads, [1, 1])
    }
  })
}

t.test('wound-wait: only the subtransaction that holds the lock runs again', async (t) => {
  const { db, older } = await olderAndYounger(t, 'wound-wait')
  const [holds, mayEnd, runs] = [latch(), latch(), []]
  const younger = db.transaction((tx) => {
    runs.push('parent')
    return tx.transaction(async (sub) => {
      runs.push('child')
      await sub.update('A', (a) => a + 1)
      holds.open()
      await mayEnd
    })
  })
  await holds
  await older.put('A', 0)
  mayEnd.open()
  await Promise.all([older.commit(), younger])
  t.strictSame([runs, db.get('A')], [['parent', 'child', 'child'], 1])
})

t.test('wound-wait: a retry is as old as its first try', async (t) => {
  const { db, older } = await olderAndYounger(t, 'wound-wait')
  const [holds, mayGoOn] = [latch(), latch()]
  const middle = db.transaction(async (tx) => {
    await tx.put('A', 2)
    holds.open()
    await mayGoOn
    await tx.put('B', 2)
  })
  await holds
  const youngest = db.begin()
  await youngest.put('B', 3)
  await older.put('A', 1)
  await older.commit()
  mayGoOn.open()
  await middle
  t.equal(await outcome(youngest.commit()), 'PACT_CONFLICT')
})

t.test('wait-die: a retry starts only once it has the lock, and is as old as before', async (t) => {
  const { db, older } = await olderAndYounger(t, 'wait-die')
  await older.put('A', 1)
  let tries = 0
  const middle = db.transaction(async (tx) => {
    tries++
    await tx.put('A', 2)
    await tx.put('B', 2)
  })
  const youngest = db.begin()
  await youngest.put('B', 3)
  t.ok(await isPending(middle))
  t.equal(tries, 1)
  await older.commit()
  t.ok(await isPending(middle))
  await Promise.all([youngest.commit(), middle])
  t.strictSame([tries, db.get('B')], [2, 2])
})

t.test('wait-die: a place behind an older request is a wait for the older', async (t) => {
  const { db, older, younger } = await olderAndYounger(t, 'wait-die')
  const youngest = db.begin()
  await youngest.get('A')
  const write = older.put('A', 1)
  t.equal(await outcome(younger.get('A')), 'PACT_CONFLICT')
  await Promise.all([youngest.commit(), write])
})

t.test('timeout: a deadlock is not searched for, and the younger gives way', async (t) => {
  const { db } = await withAccounts(t, { deadlock: 'timeout', lockTimeout: 100 })
  const [bothHoldOne, runs] = [barrier(2), []]
  const cross = (first, second) => async (tx) => {
    runs.push(first)
    await tx.update(first, (n) => n + 1)
    await bothHoldOne()
    await tx.update(second, (n) => n + 1)
  }
  await Promise.all([db.transaction(cross('A', 'B')), db.transaction(cross('B', 'A'))])
  t.strictSame([runs, db.get('A'), db.stats().deadlocks], [['A', 'B', 'B'], 102, 0])
})

t.test('timeout: transaction() tries again, but not for ever', async (t) => {
  const { db, older, younger } = await olderAndYounger(t, 'timeout', { lockTimeout: 5 })
  await older.put('A', 1)
  t.equal(await outcome(younger.get('A')), 'PACT_TIMEOUT')
  for (const [retries, expected] of [
    [0, 1],
    [2, 3],
    [undefined, 8],
  ]) {
    let tries = 0
    const work = (tx) => (tries++, tx.get('A'))
    await t.rejects(db.transaction(work, { retries }), { code: 'PACT_TIMEOUT', message: /"A"/ })
    t.equal(tries, expected)
  }
  let tries = 0
  const commitInThird = (tx) => (++tries === 3 && void older.commit(), tx.get('A'))
  t.equal(await db.transaction(commitInThird), 1)
})

for (const deadlock of ['detect', 'wound-wait', 'wait-die', 'timeout']) {
  t.test(`${deadlock}: a parent's handle inside its child ends in a timeout`, async (t) => {
    const { db } = await withAccounts(t, { deadlock, lockTimeout: 5 })
    const misuse = (tx) => tx.transaction((sub) => sub.put('A', 1).then(() => tx.get('A')))
    await t.rejects(db.transaction(misuse), { code: 'PACT_TIMEOUT', message: /parent's handle/ })
  })

  for (const concurrency of ['optimistic', 'timestamp']) {
    t.test(`${deadlock} sees to the locks of ${concurrency} tries that keep losing`, async (t) => {
      const { db } = await withAccounts(t, { concurrency, deadlock, lockTimeout: 100 })
      const [bothHoldOne, tries] = [barrier(2), [0, 0]]
      const cross = (i) => async (tx) => {
        if (++tries[i] <= 2) {
          await db.put(`own${i}`, 0).then(() => tx.get(`own${i}`))
          await db.put(`own${i}`, 1)
        }
        await tx.update('AB'[i], (n) => n + 1)
        await bothHoldOne()
        await tx.update('BA'[i], (n) => n + 1)
      }
      await Promise.all(times(2, (i) => db.transaction(cross(i))))
      t.strictSame([tries, db.get('A'), db.get('B')], [[3, 4], 102, 202])
    })
  }
}

t.test('wait-die keeps no transaction in memory for a wait that has ended', async (t) => {
  const main = async ({ open, say }, directory) => {
    const db = await open(directory, { deadlock: 'wait-die', durability: 'relaxed' })
    const heapAfter = async (rounds) => {
      for (let round = 0; round < rounds; round++) {
        const [older, younger] = [db.begin(), db.begin()]
        await younger.put('k', 1)
        await Promise.all([older.put('k', 2), younger.abort()])
        await older.abort()
      }
      globalThis.gc()
      return process.memoryUsage().heapUsed / 1e6
    }
    const before = await heapAfter(500)
    say((await heapAfter(5000)) - before)
  }
  const growth = await startChild(t, main, [newDirectory()], { flags: ['--expose-gc'] }).next()
  t.ok(growth < 3, `${growth} MB`)
})
