import t from 'tap'
import { collect, isPending, outcome, sleep, times, turn, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { newDirectory, withAccounts } from '../support/stores.js'

const TIMESTAMP = { concurrency: 'timestamp' }

const read = (tx) => tx.get('B')
const write = (tx) => tx.put('B', 1)
const scan = (tx) => collect(tx.range({ gt: 'A', lt: 'C' }))

async function earlierAndLater(t) {
  const { db } = await withAccounts(t, TIMESTAMP)
  return { db, earlier: db.begin(), later: db.begin() }
}

// What the later one does, whether it has committed, what the earlier then does, and how that ends.
const RULES = [
  [read, false, write, 'PACT_CONFLICT'],
  [read, true, write, 'PACT_CONFLICT'],
  [scan, false, write, 'PACT_CONFLICT'],
  [scan, true, write, 'PACT_CONFLICT'],
  [write, true, write, 'PACT_CONFLICT'],
  [write, true, read, 'PACT_CONFLICT'],
  [write, true, scan, 'PACT_CONFLICT'],
  [write, false, write, 'ok'],
  [write, false, read, 'ok'],
  [write, false, scan, 'ok'],
  [read, true, read, 'ok'],
  [scan, true, scan, 'ok'],
]

for (const [first, hasCommitted, second, expected] of RULES) {
  const state = hasCommitted ? 'committed' : 'tentative'
  t.test(`a ${second.name} after a later, ${state} ${first.name}: ${expected}`, async (t) => {
    const { earlier, later } = await earlierAndLater(t)
    await first(later)
    if (hasCommitted) await later.commit()
    t.equal(await outcome(second(earlier)), expected)
    t.equal(await outcome(earlier.commit()), expected)
  })
}

for (const [end, seen] of [
  ['commit', 1],
  ['abort', 200],
]) {
  t.test(`a read waits for an earlier tentative version to ${end}`, async (t) => {
    const { earlier, later } = await earlierAndLater(t)
    await write(earlier)
    const value = read(later)
    t.ok(await isPending(value))
    await earlier[end]()
    t.equal(await value, seen)
  })
}

for (const use of [read, scan, write]) {
  t.test(`a write does not wait for an earlier ${use.name}, but its commit does`, async (t) => {
    const { db, earlier, later } = await earlierAndLater(t)
    await use(earlier)
    await later.put('B', 2)
    const committed = later.commit()
    t.ok(await isPending(committed))
    await earlier.commit()
    await committed
    t.equal(db.get('B'), 2)
  })
}

t.test('the wait to commit is limited by lockTimeout, and by the deadline', async (t) => {
  const { db } = await withAccounts(t, { ...TIMESTAMP, lockTimeout: 200 })
  const reader = db.begin()
  await read(reader)
  await t.rejects(db.transaction(write), { code: 'PACT_TIMEOUT', message: /"B"/ })
  await t.rejects(db.transaction(write, { timeout: 5 }), { message: /timeout of 5 ms/ })
  const manual = db.begin({ timeout: 5 })
  await write(manual)
  await t.rejects(manual.commit(), { message: /timeout of 5 ms/ })
})

t.test('a retry has a new timestamp, and the third try cannot be too late', async (t) => {
  const { db } = await withAccounts(t, TIMESTAMP)
  for (const [overtakings, expected] of [
    [1, 2],
    [Infinity, 3],
  ]) {
    let tries = 0
    await db.transaction(async (tx) => {
      if (++tries <= overtakings) await db.put('B', tries)
      await tx.put('A', await read(tx))
    })
    t.strictSame([tries, db.get('A')], [expected, db.get('B')])
  }
})

t.test('db.put is never too late, and so keeps its place', async (t) => {
  const { db } = await withAccounts(t, TIMESTAMP)
  const holder = db.begin()
  await read(holder)
  const writes = times(3, (i) => db.put('B', i))
  await turn()
  await Promise.all([holder.commit(), ...writes])
  t.strictSame([db.get('B'), db.stats().retries], [2, 0])
})

t.test('db.put keeps its place through a timeout too', async (t) => {
  const { db } = await withAccounts(t, { ...TIMESTAMP, deadlock: 'timeout', lockTimeout: 200 })
  const holder = db.begin()
  await read(holder)
  const first = db.put('B', 'first')
  await sleep(100)
  const second = db.put('B', 'second')
  await until(() => db.stats().retries > 0)
  await Promise.all([holder.commit(), first, second])
  t.equal(db.get('B'), 'second')
})

t.test("a coordinator's branch waits as it writes, and so can vote after a reader", async (t) => {
  const { db } = await withAccounts(t, TIMESTAMP)
  const [reader, branch] = [db.begin(), db.begin({ id: 'order-17' })]
  await read(reader)
  const written = write(branch)
  t.ok(await isPending(written))
  await Promise.all([reader.commit(), written])
  t.equal(await branch.prepare('order-17'), 'yes')
})

t.test('timestamps take bounded memory, and a try that outlives them is still right', async (t) => {
  const main = async ({ open, say }, directory) => {
    const db = await open(directory, { concurrency: 'timestamp' })
    const heapAfter = async (first, rounds) => {
      for (let round = first; round < first + rounds; round++) {
        await db.transaction(async (tx) => {
          for (let i = 0; i < 1000; i++) await tx.get(`absent:${round}:${i}`)
          for await (const entry of tx.range({ prefix: `range:${round}` })) say(entry)
        })
      }
      globalThis.gc()
      return process.memoryUsage().heapUsed / 1e6
    }
    const old = db.begin()
    await db.put('k', 1)
    const before = await heapAfter(0, 1)
    say((await heapAfter(1, 600)) - before)
    await old.update('k', (k) => k + 1)
    await old.commit()
    say(db.get('k'))
  }
  const child = startChild(t, main, [newDirectory()], { flags: ['--expose-gc'] })
  const growth = await child.next()
  t.ok(growth < 20, `${growth} MB`)
  t.equal(await child.next(), 2)
})
