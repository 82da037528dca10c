import assert from 'node:assert/strict'
import fc from 'fast-check'
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { secondSpaceKey } from '../../dist/codec/keys.js'
import { openEngine, system } from '../../dist/engine/index.js'
import { OpenStore } from '../../dist/store/store.js'
import { abortThenCommitOrder, withNodes } from '../federation/support/nodes.js'
import { GONE, imageOf } from '../history/support.js'
import { collect, isPending, latch, outcome, times, turn, until } from '../support/async.js'
import { FaultyDisk, faultyStore } from '../support/faulty-disk.js'
import { checkProperty, randomSource } from '../support/seeds.js'
import { newDirectory, newStore, openIn, putAll } from '../support/stores.js'

/** Three of these overflow the backlog of `changes` on a store with history. */
const LARGE = Buffer.alloc(600_000)

const fail = () => Promise.reject(new Error('undo'))
const next = async (feed) => (await feed.next()).value
const writesOf = ({ changes }) => Object.fromEntries(changes.map(({ key, value }) => [key, value]))
const keysOf = (commits) => commits.map(({ changes }) => changes.map(({ key }) => key).join())

async function take(feed, count) {
  const commits = []
  while (commits.length < count) commits.push(await next(feed))
  return commits
}

async function putEach(db, keys, value = 1) {
  for (const key of keys) await db.put(key, value)
}

/** The commits after a position, as a read-only store gives them. */
async function keptIn(t, directory, after, options) {
  const { db } = await openIn(t, directory, { recovery: undefined, readOnly: true, ...options })
  return collect(db.changes({ after }))
}

/** Counts the files that are opened from now on, and not closed again. */
function countOpenFiles(disk) {
  const start = disk.calls.length
  const count = (method) => disk.calls.slice(start).filter((call) => call.startsWith(method)).length
  return () => count('open ') - count('close ')
}

t.test('a mistake in the options is refused at once', async (t) => {
  const { db } = await newStore(t)
  for (const after of ['', 'latest', 17, new Date(), `${db.position}\n`]) {
    t.throws(() => db.changes({ after }), { name: 'TypeError', message: /after of changes/ })
  }
  t.throws(() => db.changes({ limit: 1 }), TypeError)
  t.throws(() => db.changes({ prefix: 1 }), TypeError)
  await db.close()
  t.throws(() => db.changes(), { code: 'PACT_CLOSED' })
})

t.test('without history, only the current position can be resumed from', async (t) => {
  const { db, directory } = await newStore(t)
  const old = db.position
  await db.put('a', 1)
  const feeds = [undefined, null, db.position].map((after) => db.changes({ after }))
  const stale = db.changes({ after: old })
  await db.put('b', 2)
  await db.close()
  for (const feed of feeds) t.strictSame(keysOf(await collect(feed)), ['b'])
  await t.rejects(stale.next(), { ...GONE, message: /no history/ })
  t.equal(stale.position, old)
  t.strictSame(await keptIn(t, directory, db.position), [])
  await t.rejects(keptIn(t, directory, old), GONE)
})

t.test('without history, a consumer that is far behind gets PACT_LIMIT', async (t) => {
  const { db } = await newStore(t, { durability: 'relaxed' })
  const feed = db.changes()
  await db.put('big', Buffer.alloc(65 * 2 ** 20))
  const { position } = db
  await db.put('missed', 1)
  t.equal((await next(feed)).position, position)
  await t.rejects(feed.next(), { code: 'PACT_LIMIT' })
  t.equal(feed.position, position)
})

t.test("a feed's position passes other commits, but none that it still owes", async (t) => {
  const { db } = await newStore(t)
  const feed = db.changes({ prefix: 'mine' })
  const first = next(feed)
  await db.put('other', 1)
  t.equal(feed.position, db.position, 'it moves while next() waits')
  await db.put('mine1', 1)
  t.equal((await first).position, feed.position)
  await db.put('other', 2)
  const beforeOwed = db.position
  await putEach(db, ['mine2', 'other', 'mine3'])
  t.equal(feed.position, beforeOwed)
  const { position } = await next(feed)
  await feed[Symbol.asyncDispose]()
  await db.put('other', 3)
  t.equal(feed.position, position, 'it stays before what was dropped')
})

t.test("a feed's position stays before a commit that cannot be decoded", async (t) => {
  const { db } = await newStore(t)
  const [before, feed] = [db.position, db.changes()]
  await db.put(Buffer.of(0xff), 1)
  await t.rejects(feed.next(), { code: 'PACT_INVALID_KEY' })
  t.equal(feed.position, before)
})

t.test("under 'relaxed', a feed's position passes only what is synced", async (t) => {
  const { db, disk } = await faultyStore(t, { durability: 'relaxed' })
  const [before, feed] = [db.position, db.changes({ prefix: 'mine' })]
  const sync = disk.hold('sync')
  await db.put('other', 1)
  t.equal(feed.position, before)
  sync.release()
  await db.flush()
  t.equal(feed.position, db.position)
  await db.put('other', 2)
  await until(() => feed.position === db.position)
  await db.put('other', 3)
  await db.close()
  t.equal(feed.position, db.position)
})

for (const recovery of ['log', 'shadow']) {
  const options = { recovery, history: true }
  const test = (name, body) => t.test(`${name}, on '${recovery}'`, body)

  test('kept commits are those that came live, after a crash too', async (t) => {
    const { db, directory } = await newStore(t, options)
    const [start, live] = [db.position, db.changes()]
    const prepared = db.begin()
    await prepared.put('prepared', { id: 1 })
    await prepared.prepare('T')
    await Promise.all([
      db.put('b', 1),
      db.transaction(async (tx) => {
        await tx.put('z', new Map([[1, 2n]]))
        await tx.transaction((sub) => sub.put('nested', { deep: true }))
        await outcome(tx.transaction((sub) => sub.put('undone', 1).then(fail)))
        await tx.delete('b')
      }),
      outcome(db.transaction((tx) => tx.put('aborted', 1).then(fail))),
      db.put('c', null),
    ])
    await db.checkpoint()
    await db.commitPrepared('T')
    const commits = await take(live, 4)
    t.strictSame(commits.map(writesOf).toSorted(byKeys), [
      { b: 1 },
      { b: undefined, nested: { deep: true }, z: new Map([[1, 2n]]) },
      { c: null },
      { prepared: { id: 1 } },
    ])
    t.match(commits[3], { position: db.position, changes: [{ key: 'prepared' }] })
    t.strictSame(await take(db.changes({ after: start }), 4), commits)
    t.strictSame(await keptIn(t, directory, start), commits)

    await db.flush()
    const { db: again } = await openIn(t, imageOf(directory), { recovery })
    const resumed = again.changes({ after: commits[1].position })
    await again.put('later', 1)
    t.strictSame(await take(resumed, 2), commits.slice(2))
    t.strictSame(writesOf(await next(resumed)), { later: 1 })
  })

  test('each store keeps its part of a distributed commit', async (t) => {
    const { db: orders } = await newStore(t, options)
    const each = { x: { participants: { orders } } }
    const { x, y } = await withNodes(t, 'xy', { store: options, each })
    const stores = [x.db, y.db, orders]
    const starts = stores.map(({ position }) => position)
    await abortThenCommitOrder(x)
    await until(() => stores.every((db, i) => db.position !== starts[i]))
    for (const [i, writes] of [{ A: 95 }, { B: 205 }, { count: 1 }].entries()) {
      const commit = await next(stores[i].changes({ after: starts[i] }))
      t.strictSame([writesOf(commit), commit.position], [writes, stores[i].position])
    }
  })

  test("PactLevel's writes are kept, in an encrypted store too", async (t) => {
    const encryption = { key: Buffer.alloc(32, 7) }
    const { db, directory } = await newStore(t, { recovery, encryption })
    await db.close()
    const level = new PactLevel(directory, { history: { maxAge: Infinity }, encryption })
    await Promise.all([level.put('a', '1'), level.put('a', '2'), level.del('a')])
    await level.batch(['b', 'c'].map((key) => ({ type: 'put', key, value: key })))
    await level.batch().put('d', 'd').del('b').write()
    await level.clear()
    await level.close()
    t.strictSame((await keptIn(t, directory, db.position, { encryption })).map(writesOf), [
      { a: '1' },
      { a: '2' },
      { a: undefined },
      { b: 'b', c: 'c' },
      { b: undefined, d: 'd' },
      { c: undefined, d: undefined },
    ])
    await t.rejects(new PactLevel(directory).open(), { cause: { code: 'PACT_WRONG_KEY' } })
  })

  test('keys of the second key space are never shown', async (t) => {
    const engine = await openEngine(system, newDirectory(), options)
    const db = new OpenStore(engine)
    t.teardown(() => db.close())
    const [after, live] = [db.position, db.changes({ keyEncoding: 'bytes' })]
    const key = secondSpaceKey(200, 'hidden')
    await engine.write(key, engine.codec.encode(key, 1))
    t.not(db.position, after)
    t.equal(live.position, db.position)
    await db.put('shown', 1)
    for (const feed of [live, db.changes({ after, keyEncoding: 'bytes' })]) {
      t.strictSame((await next(feed)).changes, [{ key: Buffer.from('shown'), value: 1 }])
    }
  })

  test('a slow consumer falls back to history, and a quick one reads no file', async (t) => {
    const { db, disk } = await faultyStore(t, options)
    const [slow, quick] = [db.changes(), db.changes()]
    const callsDuring = async (work) => {
      // History's own reads are over once it is up to date.
      await db.flush()
      const start = disk.calls.length
      await work()
      return disk.calls.slice(start).filter((call) => /^(open|read) /.test(call)).length
    }
    for (const keys of [[...'abcd'], [...'efgh']]) {
      for (const key of keys) {
        await db.put(key, LARGE)
        t.equal(await callsDuring(() => quick.next()), 0)
      }
      const read = async () => t.strictSame(keysOf(await take(slow, 4)), keys)
      t.not(await callsDuring(read), 0, 'it had not buffered them all')
    }
    await db.put('small', 1)
    t.equal(await callsDuring(() => slow.next()), 0, 'it is live again')
  })

  test('a feed that is behind at close says so, and can be resumed', async (t) => {
    const { db, directory } = await newStore(t, options)
    const [after, overflowed, watcher] = [db.position, db.changes(), db.watch()]
    await putEach(db, 'abcd', LARGE)
    const catchingUp = db.changes({ after })
    await catchingUp.next()
    await db.put('e', 1)
    await db.close()
    t.equal((await collect(watcher)).length, 5, 'watch buffers as it does without history')
    await take(overflowed, 2)
    for (const [feed, rest] of [
      [catchingUp, 'bcde'],
      [overflowed, 'cde'],
    ]) {
      await t.rejects(feed.next(), { code: 'PACT_CLOSED' })
      t.strictSame(keysOf(await keptIn(t, directory, feed.position)), [...rest])
    }
  })

  test('a consumer that history has left behind gets a prefix and an error', async (t) => {
    const { db } = await newStore(t, { recovery, history: { maxBytes: 1 } })
    const [feed, elsewhere] = [db.changes(), db.changes({ prefix: 'last' })]
    await putEach(db, 'abc', LARGE)
    const missed = db.position
    for (let i = 0; !(db.stats().history.oldest?.position >= missed); i++) {
      await db.put('more', i)
      await db.flush()
    }
    await db.checkpoint()
    const [, { position }] = await take(feed, 2)
    await t.rejects(feed.next(), GONE)
    t.equal(feed.position, position)
    await db.put('last', 1)
    t.strictSame(writesOf(await next(elsewhere)), { last: 1 })
  })

  test('however a catch-up ends, it closes its files and owes what it had not given', async (t) => {
    const { db: writer, directory, disk: writerDisk } = await faultyStore(t, options)
    const after = writer.position
    await putEach(writer, 'abcd', LARGE)
    await writer.close()
    const { db: idle } = await openIn(t, directory, options, writerDisk.open)
    await idle.flush()
    const closedByStore = countOpenFiles(writerDisk)
    await idle.close()
    for (const ending of ['return', 'signal', 'close', 'error']) {
      const { db, disk } = await faultyStore(t, options, directory)
      await db.flush()
      const [controller, openFiles] = [new AbortController(), countOpenFiles(disk)]
      const feed = db.changes({ after, signal: controller.signal })
      const { position } = await next(feed)
      const read = disk.hold('read')
      const waiting = feed.next()
      await read.reached
      if (ending === 'signal') controller.abort()
      const ended = { return: () => feed.return(), close: () => db.close() }[ending]?.()
      if (ending === 'return' || ending === 'signal') t.ok((await waiting).done, 'at once')
      t.ok(openFiles() > 0)
      // History has a second copy of each commit, so every read must fail.
      if (ending === 'error') disk.fail('read', 'EIO', { count: Infinity })
      read.release(ending === 'error' ? 'EIO' : undefined)
      if (ending === 'error') await t.rejects(waiting, { code: 'PACT_IO' })
      if (ending === 'close') await t.rejects(waiting, { code: 'PACT_CLOSED' })
      await (ended ?? feed.return())
      t.equal(feed.position, position, ending)
      t.ok((await feed.next()).done)
      t.equal(openFiles(), ending === 'close' ? closedByStore() : 0)
      await db.close()
    }
  })

  test("under 'relaxed', neither a kept nor a live commit comes before its sync", async (t) => {
    const { db, disk } = await faultyStore(t, { ...options, durability: 'relaxed' })
    await db.flush()
    const [after, live] = [db.position, db.changes()]
    const sync = disk.hold('sync', /\.(log|versions)$/)
    await db.put('a', 1)
    const firsts = [next(live), next(db.changes({ after }))]
    await sync.reached
    t.ok(await isPending(Promise.race(firsts)))
    sync.release()
    t.strictSame(keysOf(await Promise.all(firsts)), ['a', 'a'])
  })

  test('a long catch-up lets the event loop turn', async (t) => {
    let now = 0
    const clock = { ...system.clock, now: () => now }
    const db = new OpenStore(await openEngine({ ...system, clock }, newDirectory(), options))
    t.teardown(() => db.close())
    const after = db.position
    await Promise.all(times(20, (i) => db.put(`k${i}`, i)))
    const feed = db.changes({ after })
    await feed.next()
    let hasTurned = false
    void turn().then(() => (hasTurned = true))
    for (let i = 0; i < 10; i++, now += 5) await feed.next()
    t.ok(hasTurned)
  })

  test('a read-only store gives the commits up to its own position', async (t) => {
    const { db, directory } = await newStore(t, options)
    const after = db.position
    await putEach(db, 'ab')
    const { db: reader } = await openIn(t, directory, { recovery, readOnly: true })
    await db.put('c', 1)
    const feed = reader.changes({ after, lt: 'b' })
    t.strictSame(keysOf(await collect(feed)), ['a'])
    t.equal(feed.position, reader.position)
    await t.rejects(reader.changes({ after: db.position }).next(), GONE)
  })

  test("a read-only store syncs a 'relaxed' writer's commits before it shows them", async (t) => {
    const writer = await faultyStore(t, { ...options, durability: 'relaxed' })
    const after = writer.db.position
    const writersSync = writer.disk.hold('sync', /\.(log|versions)$/)
    await writer.db.put('a', 1)
    const disk = new FaultyDisk()
    const readersSync = disk.hold('sync', /\.(log|versions)$/)
    const opening = openIn(t, writer.directory, { recovery, readOnly: true }, disk.open)
    await readersSync.reached
    t.ok(await isPending(opening))
    readersSync.release()
    t.strictSame(keysOf(await collect((await opening).db.changes({ after }))), ['a'])
    writersSync.release()
  })

  test('feeds that resume anywhere, at any speed, give what a model does', (t) =>
    checkProperty(
      t,
      5,
      fc.asyncProperty(fc.noShrink(fc.integer()), (seed) => compareWithModel(t, options, seed)),
    ))
}

function byKeys(a, b) {
  return Object.keys(a).join() < Object.keys(b).join() ? -1 : 1
}

/**
 * Writers count their commits in the key `n`, which gives the model its order. Each consumer starts
 * at an earlier position, and now and then starts anew from the position of its feed.
 */
async function compareWithModel(t, options, seed) {
  const random = randomSource(seed)
  const durability = ['strict', 'relaxed'][random(2)]
  const { db } = await newStore(t, { ...options, durability })
  const [model, starts, consumers] = [[], [], []]
  const write = () =>
    db.transaction(async (tx) => {
      const n = await tx.update('n', (before = 0) => before + 1)
      const writes = { n }
      for (let i = random(4); i > 0; i--) {
        const value = [undefined, { [`field${random(3)}`]: n }, n, 'x'.repeat(250_000)][random(4)]
        const key = 'abcdef'[random(6)]
        writes[key] = value
        await (value === undefined ? tx.delete(key) : tx.put(key, value))
      }
      model[n - 1] = Object.entries(writes).sort(([a], [b]) => (a < b ? -1 : 1))
    })
  const consume = async ({ after, count }, bounds, pace) => {
    const seen = []
    for (let feed = db.changes({ after, ...bounds }); ;) {
      await pace()
      const { position, changes } = await next(feed)
      seen.push(changes.map(({ key, value }) => [key, value]))
      if (changes.some(({ value }) => value === 'end')) {
        await feed.return()
        return { seen, count, bounds, position }
      }
      if (random(8) > 0) continue
      await turn()
      await feed.return()
      feed = db.changes({ after: feed.position, ...bounds })
    }
  }

  const written = latch()
  const paces = [() => undefined, turn, () => written]
  for (let round = 0; round < 12; round++) {
    starts.push({ after: db.position, count: model.length })
    const [gte, lte] = times(2, () => 'abcdefn'[random(7)]).sort()
    consumers.push(consume(starts[random(starts.length)], { gte, lte }, paces[random(3)]))
    await Promise.all([...times(1 + random(4), write), random(8) === 0 && db.checkpoint()])
  }
  model.push([...'abcdefn'].map((key) => [key, 'end']))
  await putAll(db, Object.fromEntries(model.at(-1)))
  written.open()
  for (const { seen, count, bounds, position } of await Promise.all(consumers)) {
    const isInBounds = ([key]) => bounds.gte <= key && key <= bounds.lte
    const expected = model.slice(count).map((writes) => writes.filter(isInBounds))
    assert.deepEqual(
      seen,
      expected.filter((writes) => writes.length > 0),
    )
    assert.equal(position, db.position)
  }
  await db.close()
}
