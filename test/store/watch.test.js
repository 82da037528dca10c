import t from 'tap'
import { abortThenCommitOrder, add, withNodes } from '../federation/support/nodes.js'
import { collect, isPending, outcome, times, turn } from '../support/async.js'
import { faultyStore } from '../support/faulty-disk.js'
import { afterCrash, METHOD, newStore, openIn, putAll } from '../support/stores.js'

const change = (key, value) => ({ key, value })
const fail = () => Promise.reject(new Error('undo'))
const next = async (watcher) => (await watcher.next()).value

t.test('it gives one array for each later commit, in commit order, then ends', async (t) => {
  const { db } = await newStore(t)
  await db.put('before', 0)
  const watcher = db.watch()
  await Promise.all([
    db.put('b', 1),
    db.transaction(async (tx) => {
      await tx.put('z', new Map([[1, 2n]]))
      await tx.put('b', 'overwritten')
      await tx.put('b', 2)
      await tx.delete('before')
      await outcome(tx.transaction((sub) => sub.put('undone', 1).then(fail)))
    }),
    outcome(db.transaction((tx) => tx.put('aborted', 1).then(fail))),
    db.transaction((tx) => tx.get('b')),
    db.put('b', null),
  ])
  await db.checkpoint()
  void db.put('last', 3)
  await db.close()
  t.strictSame(await collect(watcher), [
    [change('b', 1)],
    [change('b', 2), change('before', undefined), change('z', new Map([[1, 2n]]))],
    [change('b', null)],
    [change('last', 3)],
  ])
  t.throws(() => db.watch(), { code: 'PACT_CLOSED' })
})

t.test('it shows only its range, and each watcher gets its own copies', async (t) => {
  const { db } = await newStore(t)
  const watchers = [{ prefix: 'b' }, { gt: 'a', lte: 'b1' }, { gte: 'c', lt: 'c' }].map((range) =>
    db.watch(range),
  )
  await putAll(db, { a: [0], b1: [1], b2: [2], c: [3] })
  await db.put('d', [4])
  await db.close()
  const [first] = await collect(watchers[0])
  t.strictSame(first, [change('b1', [1]), change('b2', [2])])
  first[0].value.push('mine')
  t.strictSame(await collect(watchers[1]), [[change('b1', [1])]])
  t.strictSame(await collect(watchers[2]), [])
})

t.test('a key that is not UTF-8 comes as bytes, or ends the watcher', async (t) => {
  const { db } = await newStore(t)
  const [text, bytes] = [db.watch(), db.watch({ keyEncoding: 'bytes' })]
  await db.put(Buffer.of(0xff), 1)
  await db.put('later', 2)
  t.strictSame(await next(bytes), [change(Buffer.of(0xff), 1)])
  await t.rejects(text.next(), { code: 'PACT_INVALID_KEY' })
  t.ok((await text.next()).done, 'it does not go on past the gap')
})

t.test('mistakes are refused at once', async (t) => {
  const { db, directory } = await newStore(t)
  t.throws(() => db.watch({ reverse: true }), TypeError)
  t.throws(() => db.watch({ prefix: 1 }), TypeError)
  const { db: reader } = await openIn(t, directory, { readOnly: true })
  t.throws(() => reader.watch(), { code: 'PACT_READ_ONLY' })
})

t.test('a signal, return() and close() each end a wait', async (t) => {
  const { db } = await newStore(t)
  const controller = new AbortController()
  const { signal } = controller
  const [aborted, returned, closed] = [db.watch({ signal }), db.watch(), db.watch()]
  const waits = [aborted.next(), returned.next(), closed.next(), closed.next(), closed.next()]
  t.ok(await isPending(Promise.race(waits)))
  controller.abort()
  await returned.return()
  const late = db.watch({ signal })
  await db.put('a', 1)
  await db.put('b', 2)
  await db.close()
  t.strictSame(
    (await Promise.all([...waits, late.next()])).map(({ value }) => value),
    [undefined, undefined, [change('a', 1)], [change('b', 2)], undefined, undefined],
  )
})

for (const durability of ['strict', 'relaxed']) {
  t.test(`nothing is reported before it is synced, under '${durability}'`, async (t) => {
    const { db, disk } = await faultyStore(t, { durability })
    const watcher = db.watch()
    const sync = disk.hold('sync')
    const [first, put] = [next(watcher), db.put('a', 1)]
    await sync.reached
    t.ok(await isPending(first))
    sync.release()
    t.strictSame(await first, [change('a', 1)])
    await put
  })

  t.test(`a commit of unknown outcome ends it with that, under '${durability}'`, async (t) => {
    const { db, disk } = await faultyStore(t, { durability })
    const watcher = db.watch()
    await db.put('a', 1)
    t.strictSame(await next(watcher), [change('a', 1)])
    disk.fail('sync', 'EIO')
    await outcome(db.put('b', 2))
    await t.rejects(watcher.next(), { code: 'PACT_OUTCOME_UNKNOWN' })
  })
}

t.test('a signal ends a wait for a sync, however that goes', async (t) => {
  const { db, disk } = await faultyStore(t, { durability: 'relaxed' })
  const controller = new AbortController()
  const first = db.watch({ signal: controller.signal }).next()
  const sync = disk.hold('sync')
  await db.put('a', 1)
  await sync.reached
  controller.abort()
  t.ok((await first).done)
  sync.release('EIO')
})

t.test('a commit that failed is left out, and later ones come', async (t) => {
  const { db, disk } = await faultyStore(t)
  const watcher = db.watch()
  disk.fail('write', 'ENOSPC')
  await t.rejects(db.put('lost', 1), { code: 'PACT_IO' })
  await db.put('kept', 2)
  t.strictSame(await next(watcher), [change('kept', 2)])
})

t.test('a prepared transaction is reported once it commits, after a restart too', async (t) => {
  const { db, directory } = await newStore(t)
  const watcher = db.watch()
  for (const id of ['kept', 'dropped']) {
    const tx = db.begin()
    await tx.put(id, { id })
    await tx.prepare(id)
  }
  const { db: again } = await afterCrash(t, directory)
  for (const [store, changes] of [
    [db, watcher],
    [again, again.watch()],
  ]) {
    await store.put('meanwhile', 1)
    await store.abortPrepared('dropped')
    await store.commitPrepared('kept')
    await store.commitPrepared('kept')
    await store.close()
    t.strictSame(await collect(changes), [
      [change('meanwhile', 1)],
      [change('kept', { id: 'kept' })],
    ])
  }
})

t.test('each store reports its part of a distributed commit', async (t) => {
  const { db: orders } = await newStore(t)
  const each = { x: { participants: { orders }, store: { recovery: METHOD } } }
  const { x, y } = await withNodes(t, 'xy', { each })
  const watchers = [x.db, y.db, orders].map((db) => db.watch())
  await abortThenCommitOrder(x)
  for (const db of [x.db, y.db, orders]) await db.close()
  t.strictSame(await Promise.all(watchers.map(collect)), [
    [[change('A', 95)]],
    [[change('B', 205)]],
    [[change('count', 1)]],
  ])
})

t.test('who falls behind gets a prefix and PACT_LIMIT, and who keeps up gets all', async (t) => {
  const { db } = await newStore(t, { durability: 'relaxed' })
  const [slow, quick, elsewhere] = [db.watch(), db.watch(), db.watch({ prefix: 'small' })]
  // The first is over the limit by itself.
  for (const [key, size] of Object.entries({ big: 65 * 2 ** 20, small1: 1, small2: 1 })) {
    await db.put(key, Buffer.alloc(size))
    t.equal((await next(quick))[0].value.length, size)
  }
  t.equal((await next(slow))[0].key, 'big')
  await t.rejects(slow.next(), { code: 'PACT_LIMIT', message: /64 MiB/ })
  t.equal((await next(elsewhere))[0].key, 'small1')
})

t.test('a snapshot and a watcher of the same tick meet with no gap or overlap', async (t) => {
  const { db } = await newStore(t)
  const followers = []
  let isDone = false
  // Microtasks too, to land between a commit's being shown and its being acknowledged.
  const joining = (async () => {
    for (let last; !isDone; await turn()) {
      for (let i = 0; i < 30; i++, await undefined) {
        const count = db.get('count') ?? 0
        if (count !== last) followers.push([(last = count), db.watch()])
      }
    }
  })()
  for (let i = 0; i < 30; i++) await Promise.all(times(2, () => db.transaction(increment)))
  isDone = true
  await joining
  await db.close()
  t.ok(followers.length > 10)
  const counts = async ([, watcher]) => (await collect(watcher)).map(([{ value }]) => value)
  t.strictSame(
    await Promise.all(followers.map(counts)),
    followers.map(([count]) => times(60 - count, (i) => count + 1 + i)),
  )
})

function increment(tx) {
  return add(tx, 'count', 1)
}
