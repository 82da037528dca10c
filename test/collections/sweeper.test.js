// The sweeper deletes what has expired, and nothing else.
import { collection } from 'pactdb/collections'
import t from 'tap'
import { times, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { SCHEMES } from '../support/schemes.js'
import { newDirectory } from '../support/stores.js'
import { atCommit, BY_CODE, fill, item, PLAIN, START } from './support/upkeep.js'
import { steeredStore, stored } from './support/upkeep.js'

const EXPIRING = { ...BY_CODE, expires: 'until' }

/** The record with the id `n` expires `n + 1` ms after the start. */
const expiring = (id) => ({ ...item(id), until: new Date(START + id + 1) })

for (const recovery of ['log', 'shadow']) {
  t.test(`a sweep deletes what is due, and watchers see it: ${recovery}`, async (t) => {
    const { db, clock, warnings } = await steeredStore(t, { recovery })
    const items = await fill(db, [...times(40, expiring), item(40)], EXPIRING)
    const { position } = db
    await clock.sweep()
    t.equal(db.position, position)

    const watcher = items.watch()
    clock.time += 30
    await clock.sweep()
    t.strictSame(stored(db), { definition: 1, record: 11, entry: 11 + 10, progress: 0 })
    const seen = []
    while (seen.length < 30) seen.push(...(await watcher.next()).value.changes)
    t.strictSame(
      seen.map(({ key, value }) => [key, value]),
      times(30, (id) => [id, undefined]),
    )
    t.strictSame(warnings, [])
  })
}

for (const scheme of ['locking', 'wound-wait', 'wait-die', 'optimistic', 'timestamp']) {
  t.test(`a record that is extended as the sweeper comes is kept: ${scheme}`, async (t) => {
    const { db, clock } = await steeredStore(t, SCHEMES[scheme])
    const items = await fill(db, times(3, expiring), EXPIRING)
    const tx = db.begin()
    await items.in(tx).update(1, (record) => ({ ...record, until: START + 1000 }))
    await tx.prepare('extension')
    clock.time += 10
    const sweep = clock.sweep()
    const { retries } = db.stats()
    await until(() => db.stats().retries > retries || db.transactions().some((it) => it.waitingFor))
    await db.commitPrepared('extension')
    await sweep
    t.strictSame([items.by.code.get('c1')?.until, stored(db).record], [START + 1000, 1])
  })
}

t.test('one sweeper serves every collection, also for code that knows of no expiry', async (t) => {
  const first = await steeredStore(t)
  await fill(first.db, times(2, expiring), EXPIRING)
  await first.db.close()
  t.notOk(first.clock.hasSweeper())

  const { db, clock, warnings } = await steeredStore(t, {}, first.directory)
  await collection(db, 'lasting', PLAIN)
  t.notOk(clock.hasSweeper())
  await (await collection(db, 'dropped', EXPIRING)).drop()
  await collection(db, 'items', PLAIN)
  clock.time += 10
  await clock.sweep()
  t.strictSame([stored(db).record, warnings], [0, []])
})

t.test('a record that is held is passed over, and the third failure is warned of', async (t) => {
  const { db, clock, warnings } = await steeredStore(t, { concurrency: 'locking', lockTimeout: 1 })
  const items = await fill(db, times(5, expiring), EXPIRING)
  const tx = db.begin()
  await items.in(tx).update(2, (record) => ({ ...record, note: 'held' }))
  await tx.prepare('held')
  clock.time += 10
  for (const count of [0, 0, 1, 1]) {
    await clock.sweep()
    t.strictSame([stored(db).record, warnings.length], [1, count])
  }
  t.match(warnings[0], { code: 'PACT_SWEEP_FAILED', message: /"items".*"held"/ })
  await db.commitPrepared('held')
  await clock.sweep()
  t.equal(stored(db).record, 0)
})

t.test('a sweep that the disk fails is tried again', async (t) => {
  const { db, clock, disk, warnings } = await steeredStore(t)
  await fill(db, times(5, expiring), EXPIRING)
  clock.time += 10
  disk.fail('write', 'ENOSPC', { count: Infinity })
  for (let i = 0; i < 3; i++) await clock.sweep()
  t.match(warnings, [{ code: 'PACT_SWEEP_FAILED', cause: { code: 'PACT_IO' } }])
  disk.fail('write', 'ENOSPC', { count: 0 })
  await clock.sweep()
  t.equal(stored(db).record, 0)
})

t.test('close stops a sweep, between batches or while it waits', async (t) => {
  const store = await steeredStore(t, { concurrency: 'locking' })
  await fill(store.db, times(60, expiring), EXPIRING)
  store.clock.time += 100
  const closing = atCommit(
    store,
    () => true,
    () => store.db.close(),
  )
  void store.clock.sweep()
  await closing

  const { db, clock, warnings } = await steeredStore(t, { concurrency: 'locking' }, store.directory)
  const items = await collection(db, 'items', PLAIN)
  t.ok(items.has(59) && !items.has(0))
  const tx = db.begin()
  await items.in(tx).delete(59)
  await tx.prepare('held')
  clock.time += 100
  void clock.sweep()
  await until(() => db.transactions().some(({ waitingFor }) => waitingFor))
  await db.close()
  t.strictSame([...store.warnings, ...warnings], [])
  t.notOk(store.clock.hasSweeper() || clock.hasSweeper())
})

t.test('the sweeper comes by itself, and keeps no process alive', async (t) => {
  const main = async ({ open, say }, entry, directory) => {
    const { collection } = await import(entry)
    const db = await open(directory)
    const items = await collection(db, 'items', { key: 'id', expires: 'until' })
    await items.put({ id: 1, until: Date.now() + 3_600_000 })
    await items.put({ id: 2, until: Date.now() + 3_600_000 })
    const keepAlive = setInterval(() => {}, 1000)
    const watcher = items.watch()
    await items.put({ id: 2, until: 0 })
    await watcher.next()
    for await (const { changes } of watcher) {
      say(changes.map(({ key }) => key))
      break
    }
    clearInterval(keepAlive)
  }
  const child = startChild(t, main, [import.meta.resolve('pactdb/collections'), newDirectory()])
  t.strictSame([await child.rest(), await child.exited], [[[2]], 0])
})

t.test('a process that ends at once still sweeps, as it opens the collection', async (t) => {
  const first = await steeredStore(t)
  await fill(first.db, times(3, expiring), EXPIRING)
  await first.db.close()

  const second = await steeredStore(t, {}, first.directory)
  second.clock.time += 10
  await (await collection(second.db, 'items', EXPIRING)).put(item(9))
  await second.db.close()
  t.equal(stored((await steeredStore(t, {}, first.directory)).db).record, 1)
})
