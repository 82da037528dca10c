import { AsyncLocalStorage } from 'node:async_hooks'
import { getEventListeners } from 'node:events'
import t from 'tap'
import { collect, isPending, latch, outcome, sleep, times, turn, until } from '../support/async.js'
import { afterCrash, contents, hold, newStore, putAll, withAccounts } from '../support/stores.js'
import { unless } from '../support/schemes.js'
import { oddThrowables } from '../support/values.js'

const FAILURE = new Error('cannot pay')

t.test('a transaction sees its own writes, and resolves with its result', async (t) => {
  const { db } = await withAccounts(t)
  const result = await db.transaction(async (tx) => {
    await tx.put('AA', 1)
    await tx.delete('B')
    t.strictSame([await tx.get('AA'), await tx.get('B'), await tx.has('B')], [1, undefined, false])
    t.equal(db.has('AA'), false)
    return collect(tx.range({ reverse: true }))
  })
  t.strictSame(result, [
    ['C', 300],
    ['AA', 1],
    ['A', 100],
  ])
})

t.test('write, await a timer, write, throw: nothing stays', async (t) => {
  const { db, directory } = await newStore(t)
  for (const thrown of [FAILURE, ...oddThrowables()]) {
    const result = db.transaction(async (tx) => {
      await tx.put('a', 1)
      await sleep(2)
      await tx.put('b', 2)
      throw thrown
    })
    t.ok(await result.then(t.fail, (error) => error === thrown))
  }
  t.equal(db.size, 0)
  t.equal((await afterCrash(t, directory)).db.size, 0)
})

t.test('whatever is thrown ends a running child, or a parent that did not await', async (t) => {
  const { db } = await newStore(t)
  for (const thrown of oddThrowables()) {
    let child
    const parent = db.transaction(async (tx) => {
      child = outcome(tx.transaction(() => latch()))
      throw thrown
    })
    t.ok(await parent.then(t.fail, (error) => error === thrown))
    t.equal(await child, 'PACT_ABORTED')

    const careless = db.transaction(async (tx) => {
      void tx.transaction(() => Promise.reject(thrown))
      await sleep(1)
    })
    t.equal(await outcome(careless), 'PACT_ABORTED')
  }
})

t.test('deleting each key while iterating leaves none', async (t) => {
  const { db } = await newStore(t)
  await putAll(db, Object.fromEntries(times(3000, (i) => [`k${i}`, i])))
  await db.transaction(async (tx) => {
    for await (const [key] of tx.range()) await tx.delete(key)
  })
  t.equal(db.size, 0)
})

t.test('a scan sees changes ahead of it, but not keys that are created meanwhile', async (t) => {
  const { db } = await withAccounts(t)
  const seen = []
  await db.transaction(async (tx) => {
    await tx.put('D', 400)
    for await (const [key, value] of tx.range()) {
      seen.push([key, value])
      await tx.put(`${key}:copy`, value)
      if (key === 'A') await Promise.all([tx.delete('B'), tx.put('C', 3), tx.put('D', 4)])
    }
    t.equal((await collect(tx.range())).length, 6)
  })
  t.strictSame(seen, [
    ['A', 100],
    ['C', 3],
    ['D', 4],
  ])
})

t.test('writes that are not awaited count, in order, even if they must wait', async (t) => {
  const { db } = await withAccounts(t)
  const holder = await hold(db, 'A')
  const result = db.transaction((tx) => {
    void tx.put('A', 1)
    void tx.put('B', 1)
    void tx.update('B', (b) => b + 1)
    void tx.delete('C')
  })
  t.ok(await isPending(result))
  await holder.commit()
  await result
  t.strictSame(contents(db), { A: 1, B: 2 })
})

t.test('a write that fails takes its transaction with it, awaited or not', async (t) => {
  const { db } = await withAccounts(t, { lockTimeout: 20 })
  await hold(db, 'C')
  const writes = [
    ['PACT_INVALID_VALUE', (tx) => void tx.put('B', () => 1)],
    ['PACT_INVALID_VALUE', (tx) => tx.put('B', undefined).catch(() => 'caught')],
    ['PACT_INVALID_VALUE', (tx) => void tx.update('B', () => Symbol())],
    ['PACT_INVALID_KEY', (tx) => void tx.delete('\ud800')],
    ['TypeError', (tx) => void tx.put(7, 7)],
    ['PACT_TIMEOUT', (tx) => void tx.put('C', 1)],
  ]
  for (const [expected, write] of writes) {
    t.equal(await outcome(db.transaction((tx) => tx.put('A', 1).then(() => write(tx)))), expected)
  }
  t.equal(db.get('A'), 100)
})

t.test('updates that are started together lose nothing', async (t) => {
  const { db } = await newStore(t)
  const results = await db.transaction((tx) =>
    Promise.all(times(3, () => tx.update('n', (n = 0) => n + 1))),
  )
  t.strictSame(results, [1, 2, 3])
})

t.test("an error from an update's change must be noticed", async (t) => {
  const { db } = await withAccounts(t)
  const refuse = () => {
    throw FAILURE
  }
  await db.transaction((tx) => tx.update('A', refuse).catch(() => tx.put('refused', true)))
  t.equal(db.get('refused'), true)
  for (const linger of [() => undefined, turn]) {
    const result = db.transaction((tx) => {
      void tx.put('B', 0)
      void tx.update('A', refuse)
      return linger()
    })
    await t.rejects(result, { code: 'PACT_ABORTED', cause: FAILURE })
  }
  t.equal(db.get('B'), 200)
})

t.test("an update's change may be async, but then must have its key to itself", async (t) => {
  const { db } = await withAccounts(t)
  const addB = (tx) => tx.update('A', async (a) => a + (await tx.get('B')))
  t.equal(await db.transaction(addB), 300)
  t.equal(await outcome(db.transaction((tx) => Promise.all([addB(tx), addB(tx)]))), 'PACT_ABORTED')
  const forgotten = (tx) => void tx.update('A', (a) => sleep(5, a + 1))
  t.equal(await outcome(db.transaction(forgotten)), 'PACT_ABORTED')
  t.equal(db.get('A'), 300)
})

t.test('a handle is of no use after its end', async (t) => {
  const { db, warnings } = await withAccounts(t)
  const handles = [await db.transaction((tx) => tx), db.begin(), db.begin()]
  await handles[1].commit()
  await handles[2].abort()
  await db.transaction((tx) => Promise.reject(handles.push(tx))).catch(() => undefined)
  for (const tx of handles) {
    const uses = [
      tx.get('A'),
      tx.has('A'),
      tx.put('A', 1),
      tx.delete('A'),
      tx.update('A', () => 1),
      collect(tx.range()),
      tx.transaction(() => 1),
    ]
    t.strictSame(new Set(await Promise.all(uses.map(outcome))), new Set(['PACT_FINISHED']))
  }
  for (const end of ['commit', 'abort', 'prepare'])
    t.equal(await outcome(handles[1][end]('id')), 'PACT_FINISHED')
  t.equal(await outcome(handles[2].abort()), 'ok')
  await turn()
  t.strictSame(warnings, [])

  void handles[0].put('late', 1)
  await until(() => warnings.length > 0)
  t.match(warnings, [{ code: 'PACT_LATE_WRITE' }], 'a late write that nobody awaits is not silent')
})

t.test('a timeout ends work that hangs, and frees its locks', async (t) => {
  const { db } = await withAccounts(t)
  let handle
  const result = db.transaction((tx) => (handle = tx).put('A', 1).then(latch), { timeout: 10 })
  await t.rejects(result, { code: 'PACT_TIMEOUT' })
  t.match(handle.signal.reason, { code: 'PACT_TIMEOUT' })
  t.equal(await db.transaction((tx) => tx.get('A')), 100)

  const manual = db.begin({ timeout: 1 })
  await until(() => manual.signal.aborted)
  await t.rejects(manual.commit(), { code: 'PACT_TIMEOUT' })
  await db.transaction(() => sleep(10), { timeout: 2 ** 40 })
})

t.test('a signal aborts a transaction at any point before its commit', async (t) => {
  const { db } = await withAccounts(t)
  const signal = AbortSignal.abort(FAILURE)
  await t.rejects(db.transaction(t.fail, { signal }), { code: 'PACT_ABORTED', cause: FAILURE })
  await t.rejects(db.begin({ signal }).get('A'), { code: 'PACT_ABORTED' })

  const holder = await hold(db, 'A')
  const controller = new AbortController()
  const options = { signal: controller.signal }
  const waiting = times(20, () => outcome(db.transaction((tx) => tx.put('A', 1), options)))
  await turn()
  controller.abort()
  t.strictSame(new Set(await Promise.all(waiting)), new Set(['PACT_ABORTED']))
  t.equal(getEventListeners(controller.signal, 'abort').length, 0)
  await holder.abort()
  t.equal(await db.transaction((tx) => tx.get('A')), 100)
})

t.test("a transaction's signal fires when it aborts, and only then", async (t) => {
  const { db } = await newStore(t)
  const fired = []
  const listen = (tx, name) => tx.signal.addEventListener('abort', () => fired.push(name))
  await db.transaction((tx) => listen(tx, 'committed'))
  await outcome(db.transaction((tx) => Promise.reject(listen(tx, 'threw') ?? FAILURE)))
  t.strictSame(fired, ['threw'])
})

t.test('disposing of a begun transaction aborts it, unless it has ended', async (t) => {
  const { db } = await newStore(t)
  for (const dispose of [Symbol.dispose, Symbol.asyncDispose]) {
    const [left, committed] = [db.begin(), db.begin()]
    await left.put('left', 1)
    await committed.put('committed', 1)
    const commit = committed.commit()
    await Promise.all([left[dispose](), committed[dispose](), commit])
  }
  t.strictSame(contents(db), { committed: 1 })
  t.equal(db.stats().transactions.open, 0)
})

t.test('ids are unique, across restarts too', async (t) => {
  const { db, directory } = await newStore(t)
  const stores = [db, db, (await afterCrash(t, directory)).db]
  const ids = await Promise.all(stores.map((store) => store.transaction((tx) => tx.id)))
  t.equal(new Set(ids).size, 3)
})

t.test("work runs in its caller's async context", async (t) => {
  const { db } = await newStore(t)
  const storage = new AsyncLocalStorage()
  const work = async (tx) => {
    const count = (await tx.get('n')) ?? 0
    await turn()
    await tx.put('n', count + 1)
    return storage.getStore()
  }
  const seen = await Promise.all(times(5, (i) => storage.run(i, () => db.transaction(work))))
  t.strictSame(seen, [0, 1, 2, 3, 4])
})

t.test('writes that are not awaited land in the order of their calls', async (t) => {
  const { db } = await newStore(t)
  const holder = db.begin()
  await holder.get('n')
  const writes = times(20_000, (i) => db.put('n', i))
  await turn()
  await holder.abort()
  await Promise.all(writes)
  t.equal(db.get('n'), 19_999)
})

t.test('work that awaits only the store lets timers fire, and keeps to its timeout', async (t) => {
  const { db } = await newStore(t)
  const steps = [
    (tx) => tx.get('k'),
    (tx) => tx.update('k', () => 1),
    (tx) => tx.transaction((sub) => sub.put('k', 1)),
  ]
  for (const step of steps) {
    const forEver = async (tx) => {
      for (;;) await step(tx)
    }
    t.equal(await outcome(db.transaction(forEver, { timeout: 20 })), 'PACT_TIMEOUT')
  }

  const busy = (tx) => {
    void tx.put('k', 1)
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20)
  }
  t.equal(await outcome(db.transaction(busy, { timeout: 5 })), 'PACT_TIMEOUT')
  const begun = db.begin({ timeout: 5 })
  busy(begun)
  t.equal(await outcome(begun.commit()), 'PACT_TIMEOUT')

  setTimeout(() => db.put('ready', true), 5)
  while (!(await db.transaction((tx) => tx.get('ready'))));
  t.strictSame(contents(db), { ready: true })
})

t.test('a helper that is not awaited cannot commit half of its writes', async (t) => {
  const { db } = await withAccounts(t)
  const helper = async (tx) => {
    await tx.put('A', 80)
    await tx.put('B', (await tx.get('B')) + 20)
  }
  t.equal(await outcome(db.transaction((tx) => void outcome(helper(tx)))), 'PACT_ABORTED')
  const whenPaced = async (tx) => {
    for (let i = 0; i < 511; i++) await tx.get('C')
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 15)
    void outcome(helper(tx))
  }
  t.equal(await outcome(db.transaction(whenPaced)), 'PACT_ABORTED')
  t.equal(db.get('A'), 100)
})

t.test('a helper that is not awaited is noticed before its first write too', async (t) => {
  const { db } = await withAccounts(t)
  const transfer = async (tx) => {
    const [a, b] = [await tx.get('A'), await tx.get('B')]
    await tx.put('A', a - 20)
    await tx.put('B', b + 20)
  }
  const careless = (tx) => void outcome(transfer(tx))
  for (const work of [careless, async (tx) => careless(tx), (tx) => tx.transaction(careless)]) {
    t.equal(await outcome(db.transaction(work)), 'PACT_ABORTED')
  }
  t.strictSame([db.get('A'), db.get('B')], [100, 200])
})

t.test('a straggler that only reads, or comes after commit(), stops no commit', async (t) => {
  const { db } = await withAccounts(t)
  const readForEver = async (tx) => {
    for (;;) await tx.get('C')
  }
  let straggler
  await db.transaction((tx) =>
    tx.put('A', 1).then(() => void (straggler = outcome(readForEver(tx)))),
  )
  const begun = db.begin()
  await begun.put('B', 2)
  const outcomes = await Promise.all([
    straggler,
    outcome(begun.commit()),
    outcome(begun.put('C', 3)),
  ])
  t.strictSame(outcomes, ['PACT_FINISHED', 'ok', 'PACT_FINISHED'])
  t.strictSame(contents(db), { A: 1, B: 2, C: 300 })
})

t.test('a part that fails unnoticed stops the commit, whenever it fails', async (t) => {
  const { db } = await newStore(t)
  const after = async (ticks) => {
    for (let i = 0; i < ticks; i++) await undefined
  }
  const failAfter = (ticks) => () => after(ticks).then(() => Promise.reject(FAILURE))
  const parts = [
    (tx, ticks) => tx.transaction(failAfter(ticks)),
    (tx, ticks) => tx.update('k', failAfter(ticks)),
    (tx) => tx.update('k', () => JSON.parse('{')),
    (tx) => tx.transaction('not a function'),
  ]
  const outcomes = new Set()
  for (const part of parts) {
    for (let ticks = 0; ticks < 64; ticks++) {
      const work = async (tx) => {
        void tx.put('half', 1)
        void part(tx, ticks % 8)
        await after(ticks >> 3)
      }
      outcomes.add(await outcome(db.transaction(work)))
      // Again, for a part that has to wait for its lock.
      const [holder, begun] = [db.begin(), db.begin()]
      await holder.put('k', 0)
      await work(begun)
      const vote = outcome(begun.prepare('U'))
      await holder.abort()
      outcomes.add(await vote)
    }
  }
  t.strictSame([...outcomes], ['PACT_ABORTED'])
})

unless(t, 'optimistic', 'wait-die').test(
  'a function that was not awaited cannot commit half, though it waits for a lock',
  async (t) => {
    const { db } = await withAccounts(t)
    const holder = db.begin()
    await holder.put('B', 0)
    const transfer = async (tx) => {
      void tx.put('A', 0)
      await tx.put('B', (await tx.get('B')) + 100)
    }
    const result = outcome(db.transaction((tx) => void outcome(transfer(tx))))
    t.ok(await isPending(result))
    await holder.abort()
    t.strictSame([await result, db.get('A'), db.get('B')], ['PACT_ABORTED', 100, 200])
  },
)

t.test('a put whose getter aborts the transaction takes no lock', async (t) => {
  const { db } = await newStore(t, { lockTimeout: 200 })
  // With a second transaction open, locks are really entered in the table.
  const other = db.begin()
  await other.get('elsewhere')
  const tx = db.begin()
  const value = {
    get field() {
      void tx.abort()
      return 1
    },
  }
  t.equal(await outcome(tx.put('k', value)), 'PACT_ABORTED')
  await other.abort()
  await db.put('k', 2)
  t.equal(db.get('k'), 2)
})
