import t from 'tap'
import { barrier, collect, isPending, latch, outcome, sleep, times } from '../support/async.js'
import { contents, newStore, withAccounts } from '../support/stores.js'
import { under, unless } from '../support/schemes.js'

const FAILURE = new Error('the subtransaction fails')

t.test('of T1, T11, T12 and T2, the last write that survives stands', async (t) => {
  const { db } = await newStore(t)
  const names = ['T1', 'T11', 'T12', 'T2']
  for (let subset = 0; subset < 16; subset++) {
    const aborts = (name) => (subset >> names.indexOf(name)) & 1
    const write = (parent, name, ...children) =>
      parent
        .transaction(async (tx) => {
          await tx.put('A', name)
          for (const child of children) await write(tx, child)
          if (aborts(name)) throw FAILURE
        })
        .catch((error) => t.equal(error, FAILURE))
    await db.put('A', 'none')
    await db.transaction(async (tx) => {
      await write(tx, 'T1', 'T11', 'T12')
      await write(tx, 'T2')
    })
    const survivors = names.filter((name) => !aborts(name) && !aborts(name.slice(0, 2)))
    t.equal(db.get('A'), survivors.at(-1) ?? 'none')
  }
})

t.test('of two children at once, the one that throws takes only its own writes', async (t) => {
  const { db } = await withAccounts(t)
  const bothHaveWritten = barrier(2)
  const child = (key, fails) => async (sub) => {
    await sub.put(key, 0)
    await bothHaveWritten()
    if (fails) throw FAILURE
  }
  await db.transaction((tx) =>
    Promise.allSettled([tx.transaction(child('A', true)), tx.transaction(child('B'))]),
  )
  t.strictSame(contents(db), { A: 100, B: 0, C: 300 })
})

unless(t, 'optimistic').test(
  "a child's commit is provisional, and its parent inherits its locks",
  async (t) => {
    const { db } = await withAccounts(t)
    const parent = db.begin()
    await parent.put('A', 1)
    await parent.transaction(async (sub) => {
      t.equal(await sub.update('A', (a) => a + 1), 2)
      await sub.delete('B')
      await collect(sub.range({ gte: 'C' }))
    })
    t.strictSame(await collect(parent.range({ lt: 'C' })), [['A', 2]])
    const others = [db.transaction((tx) => tx.get('B')), db.put('D', 4)]
    t.ok(await isPending(Promise.race(others)))
    await parent.abort()
    t.strictSame(await Promise.all(others), [200, undefined])
    t.equal(db.get('A'), 100)
  },
)

unless(t, 'optimistic', 'timestamp').test(
  'a child is not held up by those who wait for its parent',
  async (t) => {
    const { db } = await withAccounts(t)
    const older = db.begin()
    const parent = db.begin()
    await parent.get('A')
    const waiting = older.put('A', 1)
    await parent.transaction((sub) => sub.put('A', 2))
    await parent.commit()
    await waiting
    await older.commit()
    t.equal(db.stats().deadlocks, 0)
  },
)

t.test('a parent waits for what its running child holds', async (t) => {
  const { db } = await withAccounts(t)
  const [written, finish] = [latch(), latch()]
  await db.transaction(async (tx) => {
    const child = tx.transaction(async (sub) => {
      await sub.put('A', 1)
      written.open()
      await finish
    })
    await written
    const read = tx.get('A')
    t.ok(await isPending(read))
    finish.open()
    t.equal(await read, 1)
    await child
  })
})

unless(t, 'optimistic').test(
  'what a failed child read stays locked, and what it only wrote does not',
  async (t) => {
    const { db } = await withAccounts(t)
    const parent = db.begin()
    const child = parent.transaction(async (sub) => {
      await sub.put('B', 0)
      if ((await sub.get('A', { forUpdate: true })) < 500) throw FAILURE
    })
    await t.rejects(child, FAILURE)
    await db.put('B', 1)
    t.equal(await db.transaction((tx) => tx.get('A')), 100)
    const deposit = db.put('A', 500)
    t.ok(await isPending(deposit), 'the parent may act on the error, so its reason must hold')
    await parent.commit()
    await deposit
  },
)

t.test('of two siblings in a deadlock, only the younger runs again', async (t) => {
  const { db } = await withAccounts(t)
  const bothHoldOne = barrier(2)
  const runs = []
  const child = (first, second) => async (sub) => {
    runs.push(first)
    await sub.update(first, (value) => value + 1)
    await bothHoldOne()
    await sub.update(second, (value) => value + 1)
  }
  await db.transaction((tx) => {
    runs.push('parent')
    return Promise.all([tx.transaction(child('A', 'B')), tx.transaction(child('B', 'A'))])
  })
  t.strictSame(runs, ['parent', 'A', 'B', 'B'])
  t.strictSame(contents(db), { A: 102, B: 202, C: 300 })
  t.equal(db.stats().deadlocks, 1)
})

for (const [holder, expected] of [
  ['the parent retains', ['family', 'asker', 'family', 'asker']],
  ['the child itself holds', ['family', 'asker', 'asker']],
]) {
  under(t, 'locking').test(
    `a child deadlocks with another family through a lock that ${holder}`,
    async (t) => {
      const { db } = await withAccounts(t)
      const bothHoldOne = barrier(2)
      const runs = []
      const add = (tx, key) => tx.update(key, (value) => value + 1)
      const isRetained = holder === 'the parent retains'
      const older = db.transaction(async (tx) => {
        await add(tx, 'B')
        await bothHoldOne()
        await tx.transaction((sub) => add(sub, 'A'))
      })
      const younger = db.transaction(async (tx) => {
        runs.push('family')
        if (isRetained) await tx.transaction((sub) => add(sub, 'A'))
        await tx.transaction(async (sub) => {
          runs.push('asker')
          if (!isRetained) await add(sub, 'A')
          await bothHoldOne()
          await add(sub, 'B')
        })
      })
      await Promise.all([older, younger])
      t.strictSame(runs, expected)
      t.strictSame(contents(db), { A: 102, B: 202, C: 300 })
      t.equal(db.stats().deadlocks, 1)
    },
  )
}

t.test('300 siblings that increment one counter are serializable', async (t) => {
  const { db } = await newStore(t)
  const increment = async (sub) => sub.put('counter', ((await sub.get('counter')) ?? 0) + 1)
  await db.transaction((tx) => Promise.all(times(300, () => tx.transaction(increment))))
  t.equal(db.get('counter'), 300)
})

t.test("a child's timeout ends only the child", async (t) => {
  const { db } = await newStore(t)
  await db.transaction(async (tx) => {
    const stuck = (sub) => sub.put('lost', 1).then(latch)
    t.equal(await outcome(tx.transaction(stuck, { timeout: 10 })), 'PACT_TIMEOUT')
    await tx.put('kept', 1)
  })
  t.strictSame(contents(db), { kept: 1 })
})

t.test('work that returns while a child runs is aborted, child and all', async (t) => {
  const { db } = await newStore(t)
  let child
  const result = db.transaction(async (tx) => {
    await tx.put('parent', 1)
    void tx.transaction(async (sub) => {
      child = sub
      await sleep(5)
      await sub.put('child', 1)
    })
  })
  await t.rejects(result, { code: 'PACT_ABORTED' })
  t.ok(child.signal.aborted)
  await sleep(20)
  t.equal(db.size, 0)
})

t.test('a child that fails with nobody looking aborts its parent', async (t) => {
  const { db } = await newStore(t)
  const result = db.transaction(async (tx) => {
    void tx.transaction(() => Promise.reject(FAILURE))
    await sleep(5)
    await tx.put('half', 1)
  })
  await t.rejects(result, { code: 'PACT_ABORTED', cause: FAILURE })
  t.equal(db.size, 0)
})

t.test('subtransactions nest 256 deep and no deeper', async (t) => {
  const { db } = await newStore(t)
  const nest = (depth) => (tx) =>
    depth === 0 ? tx.put('deep', 1) : tx.transaction(nest(depth - 1))
  await t.rejects(db.transaction(nest(257)), { code: 'PACT_LIMIT', message: /256/ })
  await db.transaction(nest(256))
  t.equal(db.get('deep'), 1)
})

unless(t, 'optimistic').test("a child's reads stay locked however it fails", async (t) => {
  const { db } = await withAccounts(t)
  const endings = [
    (sub) => sub.put('copy', undefined),
    (_, controller) => controller.abort(),
    (sub) => void sub.transaction(latch),
  ]
  for (const ending of endings) {
    const [parent, controller] = [db.begin(), new AbortController()]
    const work = (sub) => sub.get('absent').then(() => ending(sub, controller))
    await t.rejects(parent.transaction(work, { signal: controller.signal }))
    const write = db.delete('absent')
    t.ok(await isPending(write))
    await Promise.all([parent.commit(), write])
  }
})

t.test('a child that is run again does not overtake the one that it lost to', async (t) => {
  const { db } = await newStore(t)
  let tries = 0
  const countAndInsert = (i) => async (sub) => {
    tries++
    const { length } = await collect(sub.range())
    await sleep([0, 30, 0, 7, 13][i])
    await sub.put(`k${i}`, length)
  }
  await db.transaction((tx) => Promise.all(times(5, (i) => tx.transaction(countAndInsert(i)))))
  t.strictSame(Object.values(contents(db)).sort(), [0, 1, 2, 3, 4])
  t.ok(tries <= 10, `${tries} tries`)
})

under(t, 'locking', 'wound-wait').test(
  'the children of a younger transaction cannot starve an older one',
  async (t) => {
    const { db } = await withAccounts(t)
    const allHaveRead = barrier(6)
    const older = db.transaction(async (tx) => {
      await tx.put('A', 1)
      await allHaveRead()
      await tx.put('B', 2)
    })
    const child = (i) => async (sub) => {
      const b = await sub.get('B')
      await allHaveRead()
      await sleep(3 + 7 * i)
      return [await sub.get('A'), b]
    }
    const younger = db.transaction((tx) => Promise.all(times(5, (i) => tx.transaction(child(i)))))
    await older
    t.strictSame(
      await younger,
      times(5, () => [1, 2]),
    )
    t.equal(db.stats().retries, 5)
  },
)

t.test('nest() starts a subtransaction that its caller commits or aborts', async (t) => {
  const { db } = await withAccounts(t)
  for (const ending of ['abort', 'commit']) {
    const parent = db.begin()
    void parent.put('A', 1)
    const kept = await parent.nest()
    await kept.update('A', (a) => a + 1)
    const undone = await kept.nest()
    t.equal(await undone.update('A', (a) => a + 1), 3)
    await undone.delete('B')
    await undone.abort()
    await kept.commit()
    t.strictSame([await parent.get('A'), await parent.has('B'), db.get('A')], [2, true, 100])
    for (const use of [kept.get('A'), kept.commit(), kept.nest(), undone.put('A', 0)])
      t.equal(await outcome(use), 'PACT_FINISHED')
    await parent[ending]()
  }
  t.strictSame(contents(db), { A: 2, B: 200, C: 300 })
  t.match(db.stats(), { transactions: { open: 0 } })
})

t.test('a child from nest() that is left open stops its parent, and ends with it', async (t) => {
  const { db } = await withAccounts(t)
  for (const [ending, expected] of [
    ['commit', 'PACT_ABORTED'],
    ['prepare', 'PACT_ABORTED'],
    ['abort', 'ok'],
  ]) {
    const parent = db.begin()
    const child = await parent.nest()
    await child.put('A', 1)
    t.equal(await outcome(parent[ending]('id')), expected)
    t.ok(child.signal.aborted)
    await t.rejects(child.commit())
  }
  t.equal(await db.transaction((tx) => tx.get('A')), 100)
})

t.test('a child from nest() fails alone, and cannot be prepared', async (t) => {
  const { db } = await withAccounts(t)
  const parent = db.begin()
  for (const [expected, end] of [
    ['TypeError', (child) => child.prepare('id')],
    [
      'PACT_INVALID_VALUE',
      (child) => outcome(child.put('B', undefined)).then(() => child.commit()),
    ],
    ['ok', (child) => child[Symbol.asyncDispose]()],
  ]) {
    const child = await parent.nest()
    await child.put('A', 1)
    t.equal(await outcome(end(child)), expected)
  }
  await parent.put('C', 3)
  await parent.commit()
  t.strictSame([contents(db), db.inDoubt()], [{ A: 100, B: 200, C: 3 }, []])
})

t.test('nest() goes 256 deep and no deeper', async (t) => {
  const { db } = await newStore(t)
  const line = [db.begin()]
  while (line.length <= 256) line.push(await line.at(-1).nest())
  await t.rejects(line.at(-1).nest(), { code: 'PACT_LIMIT', message: /256/ })
  await line.at(-1).put('deep', 1)
  for (const tx of line.reverse()) await tx.commit()
  t.equal(db.get('deep'), 1)
})
