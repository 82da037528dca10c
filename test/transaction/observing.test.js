import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import t from 'tap'
import { collect, latch, outcome, sleep, times, turn, until } from '../support/async.js'
import { newStore, withAccounts } from '../support/stores.js'

const failure = (promise) =>
  promise.then(
    () => t.fail('it resolved'),
    (error) => error,
  )

/** Holds the key A until its `release` is called. With no retries, it locks in an attached store too. */
async function slowHolder(t, db, options) {
  const [holds, released] = [latch(), latch()]
  const ended = db.transaction(
    async (tx) => {
      await tx.put('A', 0)
      holds.open(tx.id)
      await released
    },
    { retries: 0, ...options },
  )
  t.teardown(released.open)
  return { id: await holds, release: () => (released.open(), ended) }
}

t.test('transactions() lists the open ones, and whom they wait for', async (t) => {
  const { db } = await withAccounts(t)
  t.strictSame(db.transactions(), [])
  const holder = await slowHolder(t, db, { label: 'report' })
  const manual = db.begin()
  const scanned = collect(manual.range())
  const nested = db.transaction((tx) => tx.transaction((sub) => sub.get('A')), { label: 'pay' })
  await until(() => db.transactions().at(2)?.waitingFor)

  const open = db.transactions()
  const waitingFor = { key: 'A', holder: holder.id }
  t.strictSame(
    open.map(({ label, tries, waitingFor }) => [label, tries, waitingFor]),
    [
      ['report', 1, undefined],
      [undefined, 1, waitingFor],
      ['pay', 1, waitingFor],
    ],
  )
  t.strictSame([open[0].id, open[1].id], [holder.id, manual.id])
  t.ok(open[0].ageMs >= open[2].ageMs && open[2].ageMs >= 0)
  t.strictSame(structuredClone(open), open, 'it is plain data')
  await Promise.all([holder.release(), scanned, nested])
  await manual.commit()
  t.strictSame(db.transactions(), [])
})

t.test('transactions() names a prepared holder by its id, and gives bytes as bytes', async (t) => {
  const { db } = await newStore(t)
  const key = Buffer.of(0xff)
  const prepared = db.begin()
  await prepared.put(key, 1)
  await prepared.prepare('order-17')
  const write = db.put(key, 2)
  await until(() => db.transactions().at(0)?.waitingFor)
  t.strictSame(db.transactions()[0].waitingFor, { key, holder: 'order-17' })
  await Promise.all([db.abortPrepared('order-17'), write])
})

t.test('a timeout says what the holder is doing, and shows the caller', async (t) => {
  const { db } = await withAccounts(t, { lockTimeout: 30 })
  const holder = await slowHolder(t, db, { label: 'monthly report' })

  async function readsTheKey(tx) {
    await tx.get('A')
  }
  async function handlesRequest() {
    await db.transaction(readsTheKey, { label: 'checkout' })
  }
  const error = await failure(handlesRequest())
  t.equal(error.code, 'PACT_TIMEOUT')
  for (const part of ['"A"', holder.id, '"monthly report"', 'still running', '"checkout"']) {
    t.match(error.message, part)
  }
  t.notMatch(error.message, /db\.put|begin\(\)/)
  t.match(error.stack, /readsTheKey[^]*handlesRequest/)

  const ways = {
    put: () => db.put('A', 1),
    'manual get': () => db.begin().get('A'),
    'manual put': () => db.begin().put('A', 1),
    'manual range': () => collect(db.begin().range()),
    'its own timeout': () => db.transaction(() => latch(), { timeout: 1 }),
  }
  for (const [name, way] of Object.entries(ways)) {
    const awaitsTheStore = async () => void (await way())
    t.match((await failure(awaitsTheStore())).stack, /awaitsTheStore/, name)
  }
  await holder.release()
})

t.test('a timeout tells a begin() and a waiting holder from a slow function', async (t) => {
  const { db } = await withAccounts(t, { lockTimeout: 50 })
  const [first, second] = [db.begin({ label: 'forgotten' }), db.begin({ label: 'stuck' })]
  await first.put('A', 0)
  await second.put('B', 0)
  t.match((await failure(db.put('A', 1))).message, /"forgotten".*came from begin\(\)/)
  const third = db.begin()
  const behindSecond = failure(third.get('B'))
  const behindFirst = outcome(second.get('A'))
  t.match((await behindSecond).message, /"stuck".*itself waiting for the key "A"/)
  await first.abort()
  await behindFirst
})

t.test('a timeout does not advise a subtransaction to become one', async (t) => {
  const { db } = await withAccounts(t, { lockTimeout: 5 })
  const tx = db.begin()
  const [holder, waiter] = [await tx.nest(), await tx.nest()]
  await holder.put('A', 0)
  const { message } = await failure(waiter.get('A'))
  t.match(message, /nest this one inside it/)
  t.notMatch(message, /make this a subtransaction|from begin\(\)/)
})

t.test('the label is in each message about its transaction', async (t) => {
  const { db } = await withAccounts(t, { memoryLimit: 1000 })
  const label = 'nightly\u001b job'
  const run = (work, options) => db.transaction(work, { label, ...options })
  const manual = async (work) => {
    const tx = db.begin({ label })
    try {
      return await work(tx)
    } finally {
      tx[Symbol.dispose]()
    }
  }
  const deadlock = async (start) => {
    const older = db.begin()
    await older.put('A', 1)
    const holdsB = latch()
    const victim = start(async (tx) => {
      await tx.put('B', 1)
      holdsB.open()
      await tx.get('A')
    })
    await Promise.all([holdsB.then(() => older.get('B')).then(() => older.abort()), victim])
  }
  const failures = {
    timeout: () => run(() => latch(), { timeout: 1 }),
    signal: () => run(() => latch(), { signal: AbortSignal.abort() }),
    'a bad value': () => run((tx) => tx.put('k', () => 1)),
    'an update to nothing': () => run((tx) => tx.update('k', () => undefined)),
    'a missing await': () => run((tx) => void tx.transaction(() => latch())),
    'a late use': async () => (await run((tx) => tx)).get('A'),
    'no retries left': () => deadlock((work) => run(work, { retries: 0 })),
    'a conflict': () => deadlock(manual),
    'a second commit': () => manual((tx) => tx.commit().then(() => tx.commit())),
    'the memory limit': () => manual((tx) => (tx.put('k', 'x'.repeat(2000)), tx.commit())),
    'a subtransaction': () => run((tx) => tx.transaction(() => latch(), { timeout: 1 })),
    closing: () => manual((tx) => db.close().then(() => tx.get('A'))),
  }
  for (const [name, fail] of Object.entries(failures)) {
    const { message, code } = await failure(fail())
    t.match(code, /^PACT_/, name)
    t.equal(message.split('"nightly\\u001b job"').length, 2, `${name}: ${message}`)
  }
})

t.test("a label leaves the work's own error alone, and must be a string", async (t) => {
  const { db } = await newStore(t)
  const own = new Error('sold out')
  t.equal(await failure(db.transaction(() => Promise.reject(own), { label: 'x' })), own)
  const inner = (tx) => tx.transaction(() => latch(), { label: 'inner', timeout: 1 })
  t.match((await failure(db.transaction(inner, { label: 'outer' }))).message, '"outer > inner"')
  t.throws(() => db.begin({ label: 7 }), { name: 'TypeError', message: /label/ })
})

t.test("'pactdb:transaction' tells of each top-level transaction's end", async (t) => {
  const { db, directory } = await withAccounts(t)
  const events = []
  const onEvent = (event) => events.push(event)
  subscribe('pactdb:transaction', onEvent)
  t.teardown(() => unsubscribe('pactdb:transaction', onEvent))
  const eventOf = (label) => events.find((event) => event.label === label)

  const holder = await slowHolder(t, db, { label: 'holder' })
  const waiter = db.transaction((tx) => tx.transaction((sub) => sub.put('A', 'secret')), {
    label: 'waiter',
  })
  await until(() => db.transactions().at(1)?.waitingFor)
  await sleep(25)
  await Promise.all([holder.release(), waiter])
  t.strictSame(Object.keys(eventOf('waiter')).sort(), [
    'diskWaitMs',
    'durationMs',
    'label',
    'lockWaitMs',
    'outcome',
    'store',
    'tries',
  ])
  t.match(eventOf('waiter'), { store: directory, outcome: 'committed', tries: 1 })
  const { lockWaitMs, diskWaitMs, durationMs } = eventOf('waiter')
  t.ok(lockWaitMs >= 20 && diskWaitMs > 0 && durationMs >= lockWaitMs + diskWaitMs)
  t.equal(eventOf('holder').lockWaitMs, 0)

  events.length = 0
  const add = async (tx) => {
    const b = await tx.get('B')
    await turn()
    await tx.put('B', b + 1)
  }
  await Promise.all(times(2, () => db.transaction(add)))
  await outcome(db.transaction(() => Promise.reject(new Error('no'))))
  await db.begin().abort()
  await db.begin().commit()
  const prepared = db.begin()
  await prepared.put('C', 1)
  await prepared.prepare('p')
  await db.commitPrepared('p')
  await db.put('C', 2)
  t.strictSame(
    events.map(({ outcome, tries }) => `${outcome} ${tries}`),
    [
      'committed 1',
      'committed 2',
      'failed 1',
      'failed 1',
      'committed 1',
      'prepared 1',
      'committed 1',
    ],
  )
})

t.test("a transaction's own timeout names the key that it waits for, and the holder", async (t) => {
  const { db } = await withAccounts(t)
  const holder = await slowHolder(t, db, { label: 'report' })
  const message = /timeout of 20 ms.* waiting for the key "A", which is held by .*\("report"\)/
  const expected = { code: 'PACT_TIMEOUT', message }
  await t.rejects(
    db.transaction((tx) => tx.put('A', 1), { timeout: 20 }),
    expected,
  )
  await t.rejects(db.begin({ timeout: 20 }).put('A', 1), expected)
  await holder.release()
})
