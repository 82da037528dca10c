import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { join } from 'node:path'
import t from 'tap'
import { encodeKey, encodeRange, IntentionsList } from '../../dist/engine/index.js'
import { collect, isPending, latch, outcome, times, turn, until } from '../support/async.js'
import { Group } from '../support/attached.js'
import { SCHEMES } from '../support/schemes.js'
import { contents, newDirectory, openIn, putAll } from '../support/stores.js'

async function withClient(t, options) {
  const group = await Group.open(t, options)
  await putAll(group.owner, { A: 100, B: 200 })
  const client = await group.attach()
  await client.engine.drain()
  return { group, client, owner: group.owner, db: client.db }
}

async function holding(db, key, options) {
  const tx = db.begin(options)
  await tx.put(key, 0)
  return tx
}

const fail = () => Promise.reject(new Error('the subtransaction fails'))

const errorOf = (promise) =>
  promise.then(
    () => t.fail('it resolved'),
    (error) => error,
  )

t.test('a first attempt reads one state, and runs again if that has changed', async (t) => {
  const { owner, db } = await withClient(t)
  const endings = { writes: (tx) => tx.put('C', 1), reads() {}, throws: () => Promise.reject(7) }
  for (const [name, ending] of Object.entries(endings)) {
    await putAll(owner, { A: 1, B: 1 })
    const seen = []
    const work = async (tx) => {
      const a = await tx.get('A')
      if (seen.length === 0) await putAll(owner, { A: 2, B: 2 })
      db.has('B')
      seen.push(`${a}${await tx.get('B')}`)
      await ending(tx)
    }
    await db.transaction(work).catch((error) => t.equal(error, 7))
    t.strictSame(seen, ['11', '22'], name)
  }
})

t.test('an absent key and the scanned part of a range are validated, and no more', async (t) => {
  const { owner, db } = await withClient(t)
  const triesWhen = async (written, read) => {
    let tries = 0
    await db.transaction(async (tx) => {
      await read(tx)
      if (++tries === 1) await owner.put(written, 1)
    })
    await owner.delete(written)
    return tries
  }
  t.equal(await triesWhen('x', (tx) => tx.has('x')), 2)
  t.equal(await triesWhen('AA', (tx) => collect(tx.range({ limit: 2 }))), 2)
  t.equal(await triesWhen('C', (tx) => collect(tx.range({ limit: 2 }))), 1)
})

t.test('a snapshot that is older than the window of recent writes is a conflict', async (t) => {
  const { owner, db } = await withClient(t, { durability: 'relaxed' })
  const result = await db.transaction(async (tx) => {
    const a = await tx.get('A')
    if (a === 100) await putAll(owner, { A: 1, large: Buffer.alloc(17 * 2 ** 20) })
    return a
  })
  t.equal(result, 1)
})

t.test('an attempt that the owner has aborted reads nothing newer before it hears', async (t) => {
  const { owner, client, db } = await withClient(t, { deadlock: 'wound-wait' })
  const older = owner.begin()
  const tx = db.begin()
  await collect(tx.range())
  client.end.pause()
  await Promise.all([older.put('A', 1), older.put('B', 1)])
  await older.commit()
  t.strictSame([db.get('A'), await tx.get('A'), await tx.get('B')], [1, 100, 200])
  client.end.resume()
  t.equal(await outcome(tx.commit()), 'PACT_CONFLICT')
})

t.test('a lock comes with a queued version, and its reader fails with that batch', async (t) => {
  const { group, owner, db } = await withClient(t)
  const write = group.disk.hold('write')
  const lost = outcome(putAll(owner, { A: 1, AA: 2 }))
  await write.reached
  const seen = []
  const reader = db.transaction(async (tx) => void seen.push(await collect(tx.range({ lt: 'B' }))))
  await until(() => seen.length === 2)
  t.ok(await isPending(reader))
  write.release('ENOSPC')
  await reader
  t.equal(await lost, 'PACT_IO')
  t.strictSame(seen.map(String), ['A,100', 'A,1,AA,2', 'A,100'])
})

t.test("a batch that fails at the owner fails the client's commit with its error", async (t) => {
  const { group, db } = await withClient(t)
  group.disk.fail('write', 'ENOSPC')
  const error = await errorOf(db.put('A', 1))
  t.match(error, { code: 'PACT_IO', message: /Make room/, cause: { code: 'ENOSPC' } })
  await db.put('B', 1)
  t.strictSame(contents(db), { A: 100, B: 1 })
})

t.test('a stopped client holds up only its keys, and the timeout names it', async (t) => {
  const { group, owner, client, db } = await withClient(t, { lockTimeout: 50 })
  const other = (await group.attach()).db
  const holder = await holding(db, 'A', { label: 'report' })
  client.end.pause()
  await other.put('B', 1)
  for (const store of [owner, other]) {
    const { code, message } = await errorOf(
      store.transaction((tx) => tx.get('A'), { label: 'pay' }),
    )
    t.equal(code, 'PACT_TIMEOUT')
    t.match(message, `"A". It is held by transaction ${holder.id} ("report") of process 1`)
    t.equal(message.split('"pay"').length, 2, 'the label is there once')
  }
  client.cut()
  await other.put('A', 1)
  t.equal(await outcome(holder.commit()), 'PACT_CONFLICT')
})

t.test('a signal stops a commit that waits at the owner, which is listed meanwhile', async (t) => {
  const { owner, client, db } = await withClient(t)
  const holder = await holding(owner, 'A')
  const controller = new AbortController()
  const options = { signal: controller.signal, label: 'pay' }
  const waiter = outcome(db.transaction((tx) => tx.put('A', 1), options))
  await until(() => db.transactions().at(0)?.waitingFor)
  const listed = { label: 'pay', tries: 1, waitingFor: { key: 'A', holder: holder.id } }
  t.match(db.transactions(), [listed])
  t.match(await client.engine.listAllTransactions(), [
    { id: holder.id, process: 0 },
    { ...listed, id: db.transactions()[0].id, process: 1 },
  ])
  controller.abort()
  t.equal(await waiter, 'PACT_ABORTED')
  await holder.abort()
  await db.flush()
  t.strictSame([db.get('A'), db.transactions(), owner.transactions()], [100, [], []])
})

t.test('a signal that comes too late for a commit does not hide it', async (t) => {
  const { group, db } = await withClient(t)
  const write = group.disk.hold('write')
  const controller = new AbortController()
  const commit = outcome(db.transaction((tx) => tx.put('A', 1), { signal: controller.signal }))
  await write.reached
  controller.abort()
  t.ok(await isPending(commit))
  write.release()
  t.strictSame([await commit, db.get('A')], ['ok', 1])
})

t.test("a subtransaction's wait may time out, and its parent goes on", async (t) => {
  for (const [lockTimeout, options] of [[30], [10_000, { timeout: 30 }]]) {
    const { owner, db } = await withClient(t, { lockTimeout })
    const holder = await holding(owner, 'A')
    const parent = db.begin()
    const failed = outcome(parent.transaction((sub) => sub.get('A'), options))
    await parent.transaction((sub) => sub.put('B', 1))
    t.equal(await failed, 'PACT_TIMEOUT')
    await parent.commit()
    await holder.abort()
    t.strictSame(contents(db), { A: 100, B: 1 })
  }
})

/** Starts transactions whose first attempts all lose, since the owner has changed A and B meanwhile. */
function startLosers({ owner, client, db }, works) {
  const sent = []
  client.up = (message) => sent.push(Buffer.from(message)) > 0
  const tries = works.map(() => 0)
  const results = works.map((work, i) => outcome(db.transaction((tx) => work(tx, ++tries[i]))))
  const lose = async () => {
    await until(() => sent.length > 0 && tries.every((count) => count > 0))
    await turn()
    await putAll(owner, { A: 0, B: 0 })
    client.up = undefined
    for (const message of sent) client.end.send(message)
  }
  return { tries, results: Promise.all(results), lose }
}

const increment = (key) => (tx) => tx.update(key, (n) => n + 1)

for (const [scheme, options] of Object.entries(SCHEMES)) {
  t.test(`${scheme}: retries that share their locks are commits of their own`, async (t) => {
    const setting = await withClient(t, options)
    const { owner, db } = setting
    const seen = []
    const read = async (tx) => void seen.push(await tx.get('A'))
    const works = [
      increment('A'),
      read,
      increment('A'),
      (tx) => read(tx).then(fail),
      increment('A'),
    ]
    const { tries, results, lose } = startLosers(setting, works)
    const watcher = db.watch()
    await lose()
    t.strictSame(await results, ['ok', 'ok', 'ok', 'Error', 'ok'])
    const values = []
    while (values.length < 4) values.push((await watcher.next()).value[0].value)
    t.strictSame(
      [values, seen.slice(0, 2)],
      [
        [0, 1, 2, 3],
        [100, 100],
      ],
    )
    t.ok(tries.every((count) => count === 2 || count === 3))
    await until(() => owner.transactions().length === 0)
  })
}

t.test(
  'a retry that needs other keys or more time leaves its group, and holds up no other',
  async (t) => {
    const setting = await withClient(t)
    const othersAreDone = latch()
    const slow = async (tx, tries) => {
      if (tries > 1) await othersAreDone
      await increment('B')(tx)
    }
    const straying = async (tx, tries) => {
      await increment('A')(tx)
      if (tries > 1) await tx.put('C', (await collect(tx.range({ prefix: 'x' }))).length)
    }
    const { results, lose } = startLosers(setting, [increment('A'), straying, slow, increment('A')])
    await lose()
    await until(() => setting.owner.get('A') === 3)
    othersAreDone.open()
    t.strictSame(await results, ['ok', 'ok', 'ok', 'ok'])
    t.strictSame(contents(setting.db), { A: 3, B: 1, C: 0 })
  },
)

t.test('a key that stays locked holds up only the retries that want it', async (t) => {
  const setting = await withClient(t)
  const holder = await holding(setting.owner, 'C')
  const wantsHeld = (tx) => tx.get('B').then(() => tx.put('C', 1))
  const { results, lose } = startLosers(setting, [wantsHeld, increment('A')])
  await lose()
  await until(() => setting.owner.get('A') === 1)
  t.ok(await isPending(results))
  await holder.abort()
  t.strictSame(await results, ['ok', 'ok'])
})

t.test('no retry commits on the writes of one in its group that was refused', async (t) => {
  const setting = await withClient(t, { recovery: 'log', memoryLimit: 1000 })
  const tooLarge = (tx) => increment('A')(tx).then(() => tx.put('C', 'x'.repeat(2000)))
  const { results, lose } = startLosers(setting, [increment('A'), tooLarge, increment('A')])
  await lose()
  t.strictSame([await results, contents(setting.db)], [['ok', 'PACT_LIMIT', 'ok'], { A: 2, B: 0 }])
})

t.test(
  'retries in a group count only as they commit, if its save fails or its link ends',
  async (t) => {
    const faults = {
      'a full disk': ({ group }) => group.disk.fail('write', 'ENOSPC'),
      ...Object.fromEntries(
        times(4, (n) => [
          `a cut at answer ${n}`,
          ({ client }) => (client.down = () => (n-- === 0 ? (client.cut(), true) : undefined)),
        ]),
      ),
    }
    for (const [name, inject] of Object.entries(faults)) {
      const setting = await withClient(t)
      const { results, lose } = startLosers(
        setting,
        times(5, () => increment('A')),
      )
      await lose()
      inject(setting)
      const failures = (await results).filter((result) => result !== 'ok')
      t.strictSame([...new Set(failures)], name === 'a full disk' ? ['PACT_IO'] : [], name)
      t.equal(setting.db.get('A'), 5 - failures.length, name)
    }
  },
)

t.test('subtransactions of a first attempt send nothing', async (t) => {
  const { client, db } = await withClient(t)
  let batches = 0
  client.up = () => void batches++
  await db.transaction(async (tx) => {
    await tx.transaction((sub) => sub.update('A', (a) => a + 1))
    await outcome(tx.transaction((sub) => sub.put('B', 1).then(fail)))
    await turn()
    t.equal(batches, 0)
  })
  t.strictSame(contents(db), { A: 101, B: 200 })
})

t.test('a retry locks ahead what a failed child read, and not what it wrote', async (t) => {
  const { owner, db } = await withClient(t)
  let tries = 0
  let write
  await db.transaction(async (tx) => {
    if (++tries === 1) {
      await outcome(
        tx.transaction((sub) => Promise.all([sub.get('A'), sub.put('B', 1)]).then(fail)),
      )
      return owner.put('A', 1)
    }
    await owner.put('B', 2)
    t.ok(await isPending((write = owner.put('A', 2))))
  })
  await write
  t.equal(tries, 2)
})

t.test('a child that is run again does not read what its lost locks came with', async (t) => {
  const large = 'x'.repeat(20_000)
  const ways = [
    [(sub) => sub.get('A'), large],
    [async (sub) => (await collect(sub.range({ lt: 'B' })))[0][1], 1],
  ]
  for (const [readAgain, value] of ways) {
    const { owner, db } = await withClient(t, { deadlock: 'wound-wait' })
    const older = owner.begin()
    await db.flush()
    const parent = db.begin()
    let written
    const seen = await parent.transaction(async (sub) => {
      if (written !== undefined) return written.then(() => readAgain(sub))
      await sub.get('A')
      written = older.put('A', value).then(() => older.commit())
      await once(sub.signal, 'abort')
    })
    t.ok(seen === value)
    await parent.commit()
  }
})

t.test('a child that ends before it hears of its conflict takes its attempt with it', async (t) => {
  for (const ending of ['commit', 'abort']) {
    for (const hearsFirst of [true, false]) {
      const { owner, client, db } = await withClient(t, { deadlock: 'wound-wait' })
      const older = owner.begin()
      await db.flush()
      const parent = db.begin()
      const [child, sibling] = [await parent.nest(), await parent.nest()]
      await child.get('A')
      client.end.pause()
      await Promise.all([older.put('A', 1), older.put('B', 1)])
      await older.commit()
      const read = outcome(sibling.get('B'))
      // The sibling's request reaches the owner before the child's end does.
      await child[ending]()
      if (hearsFirst) client.end.resume()
      else await sibling.abort()
      if (hearsFirst) t.equal(await read, 'PACT_CONFLICT', 'nothing newer is read beside A')
      const committed = outcome(parent.commit())
      await until(() => owner.transactions().length === 0)
      client.end.resume()
      t.equal(await committed, 'PACT_CONFLICT')
    }
  }
})

t.test('siblings do not wait for each other at the owner, whatever its hints', async (t) => {
  const { owner, db } = await withClient(t, { deadlock: 'wound-wait' })
  const older = owner.begin()
  await db.flush()
  const parent = db.begin()
  const wounded = await parent.nest()
  await wounded.put('A', 1)
  await Promise.all([older.put('A', 2), once(wounded.signal, 'abort')])
  await older.commit()
  const readers = [await parent.nest(), await parent.nest()]
  t.strictSame(await Promise.all(readers.map((sub) => sub.get('A'))), [2, 2])
  await parent.abort()
})

t.test('with retries: 0 the one attempt takes locks', async (t) => {
  const { owner, db } = await withClient(t)
  let write
  const work = async (tx) => {
    const a = await tx.get('A')
    t.ok(await isPending((write = owner.put('A', 1))))
    await tx.put('B', a)
  }
  await db.transaction(work, { retries: 0 })
  await write
  t.strictSame(contents(db), { A: 1, B: 100 })
})

t.test('a prepared transaction keeps its reads locked, also under the next owner', async (t) => {
  const { group, db } = await withClient(t)
  const tx = db.begin()
  await tx.put('B', await tx.get('A'))
  await collect(tx.range({ prefix: 'x' }))
  t.strictSame([await tx.prepare('p'), db.inDoubt().length], ['yes', 1])
  t.equal(await outcome((await holding(db, 'C')).prepare('p')), 'PACT_CONFLICT')
  await group.takeOver()
  const writes = [db.put('A', 1), db.put('x1', 1)]
  t.ok(await isPending(Promise.race(writes)))
  t.strictSame([await db.commitPrepared('p'), await db.commitPrepared('p')], [true, false])
  await Promise.all(writes)
  t.strictSame(contents(db), { A: 1, B: 100, x1: 1 })
})

t.test('memoryLimit refuses a write, and a token never makes it refuse a delete', async (t) => {
  const { db } = await withClient(t, { recovery: 'log', memoryLimit: 50 })
  t.equal(await outcome(db.put('C', 'x'.repeat(50))), 'PACT_LIMIT')
  await Promise.all([db.delete('A'), db.delete('B')])
  t.equal(db.size, 0)
})

t.test('large values travel in pieces, and shapes are agreed through the owner', async (t) => {
  const { owner, client, db } = await withClient(t)
  const large = Buffer.alloc(3 * 2 ** 20, 7)
  await db.put('large', large)
  t.ok(large.equals(await db.transaction((tx) => tx.get('large'), { retries: 0 })))
  for (let i = 0; i < 6; i++) await db.put(`user${i}`, { name: 'Ada', i })
  t.strictSame(client.engine.codec.shapes.all, [['name', 'i']])
  t.strictSame(owner.get('user5'), { name: 'Ada', i: 5 })
})

t.test('a queued version whose shape is not yet saved is waited for', async (t) => {
  const { group, owner, db } = await withClient(t)
  const write = group.disk.hold('write')
  const puts = Promise.all(times(6, (i) => owner.put('A', { fresh: i })))
  await write.reached
  const read = db.transaction((tx) => tx.get('A'), { retries: 0 })
  await until(() => owner.transactions().length > 0)
  write.release()
  t.strictSame(await read, { fresh: 5 })
  await puts
})

t.test('batches keep their order behind a lock, at a client and at the owner', async (t) => {
  const { group, client, db } = await withClient(t)
  for (const engine of [client.engine, group.engine]) {
    const writer = engine.openBatchWriter()
    const write = (objects) => {
      const list = new IntentionsList()
      for (const [key, value] of Object.entries(objects))
        list.write(encodeKey(key), engine.codec.encode(encodeKey(key), value))
      return writer.write(list, false)
    }
    const holder = await holding(db, 'A')
    const range = encodeRange({ gte: 'C' })
    const calls = [
      write({ A: 1, B: 1 }),
      write({ B: 2, C: 2 }),
      writer.clear({
        range,
        reverse: false,
        limit: Infinity,
        snapshot: undefined,
        mustSync: false,
      }),
      write({ D: 3 }),
    ]
    t.ok(await isPending(Promise.race(calls)))
    await holder.commit()
    await Promise.all(calls)
    t.strictSame(contents(db), { A: 1, B: 2, D: 3 })
  }
})

t.test('flush, checkpoint and backup include writes that were not awaited', async (t) => {
  const { owner, db } = await withClient(t)
  const copy = join(newDirectory(), 'copy')
  for (const [i, call] of [
    () => db.flush(),
    () => db.checkpoint(),
    () => db.backup(copy),
  ].entries()) {
    void db.put('A', i)
    await call()
    t.equal(db.get('A'), i)
  }
  t.equal(owner.stats().checkpoints, 1)
  t.strictSame(contents((await openIn(t, copy)).db), { A: 2, B: 200 })
})

t.test('one event tells of a forwarded transaction, with its wait at the owner', async (t) => {
  const { owner, db } = await withClient(t)
  const events = []
  const listener = (event) => event.label === 'pay' && events.push(event)
  subscribe('pactdb:transaction', listener)
  t.teardown(() => unsubscribe('pactdb:transaction', listener))
  const holder = await holding(owner, 'A')
  const paid = db.transaction((tx) => tx.update('A', (a) => a + 1), { label: 'pay' })
  await until(() => db.transactions().at(0)?.waitingFor)
  await holder.commit()
  await paid
  await turn()
  t.match(events, { length: 1, 0: { outcome: 'committed', tries: 2 } })
  t.ok(events[0].lockWaitMs > 0)
})

t.test('a client that is watching hears of commits without reading', async (t) => {
  const { owner, client } = await withClient(t)
  const heard = latch()
  client.engine.listen({ onVisible: heard.open, onGap() {}, onUnknownOutcome() {} })
  let batches = 0
  client.down = () => void batches++
  client.engine.setWatching(true)
  await client.engine.drain()
  batches = 0
  await owner.put('A', 1)
  await heard
  await until(() => batches === 1)
  t.equal(batches, 1, 'the owner has said that it moved on')
})

t.test('a read-only view runs transactions on a snapshot, with no link', async (t) => {
  const { group, owner } = await withClient(t)
  const { db } = await group.attach({ readOnly: true })
  const tx = db.begin()
  await tx.get('A')
  await owner.put('B', 1)
  t.strictSame([await tx.get('B'), await outcome(tx.commit())], [200, 'ok'])
  await turn()
  t.equal(await db.transaction((tx) => tx.get('B'), { retries: 0 }), 1)
  t.equal(await outcome(db.transaction((tx) => tx.put('B', 2))), 'PACT_READ_ONLY')
  t.throws(() => db.begin({ id: 'branch' }), /cannot be a federation's participant/)
})
