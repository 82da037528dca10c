// A store, its snapshots and its watchers outlive the engine beneath them.
import t from 'tap'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { openEngine, system } from '../../dist/engine/index.js'
import { OpenStore } from '../../dist/store/store.js'
import { latch, times } from '../support/async.js'
import { FaultyDisk } from '../support/faulty-disk.js'
import { contents, newDirectory, newStore, openIn } from '../support/stores.js'

function reopen(db, directory, options = {}) {
  return OpenStore.swapEngine(db, () => openEngine(system, directory, options))
}

/** Starts a swap that stops between the two engines, until `resume` is called. */
async function pausedSwap(db, directory) {
  const [between, resumed] = [latch(), latch()]
  const swap = OpenStore.swapEngine(db, async () => {
    between.open()
    await resumed
    return openEngine(system, directory, {})
  })
  await between
  return { swap, resume: resumed.open }
}

async function drain(watcher) {
  const changes = []
  for await (const commit of watcher) changes.push(...commit.map(({ key, value }) => [key, value]))
  return changes
}

for (const recovery of ['log', 'shadow']) {
  t.test(`the same store goes on reading, writing and watching, on '${recovery}'`, async (t) => {
    const { db, directory } = await newStore(t, { recovery, durability: 'relaxed' })
    const watcher = db.watch()
    await db.put('a', { n: 1 })
    const running = db.transaction(async (tx) => {
      await new Promise((resolve) => setTimeout(resolve, 20))
      await tx.put('b', { n: db.get('a').n + 1 })
    })
    await reopen(db, directory)
    await running
    await db.transaction((tx) => tx.update('b', ({ n }) => ({ n: n + 1 })))
    t.strictSame([db.get('a'), db.get('b')], [{ n: 1 }, { n: 3 }])
    await db.close()
    t.strictSame(await drain(watcher), [
      ['a', { n: 1 }],
      ['b', { n: 2 }],
      ['b', { n: 3 }],
    ])
    t.strictSame((await openIn(t, directory, { recovery })).db.get('b'), { n: 3 })
  })

  t.test(`snapshots and ranges keep their moment, on '${recovery}'`, async (t) => {
    const { db, directory } = await newStore(t, { recovery, durability: 'relaxed' })
    const putAll = (text) => Promise.all(times(200, (i) => db.put(`k${i}`, text.repeat(2000))))
    await putAll('a')
    const [snapshot, range, expected] = [db.snapshot(), db.range(), contents(db)]

    const { swap, resume } = await pausedSwap(db, directory)
    t.equal(snapshot.get('k7'), 'a'.repeat(2000), 'even between the engines')
    resume()
    await swap
    await putAll('b')
    await db.checkpoint()
    t.strictSame(contents(snapshot), expected)
    t.strictSame(contents({ range: () => range }), expected)
    t.equal(db.stats().snapshots.open, 1)
    snapshot.close()
  })
}

t.test('old versions are decoded by the engine that made them', async (t) => {
  const { db } = await newStore(t, { recovery: 'log' })
  const watcher = db.watch()
  const putAll = (value) => Promise.all(times(8, (i) => db.put(`k${i}`, value)))
  await putAll({ first: 1 })
  const [snapshot, range] = [db.snapshot(), db.range({ gte: 'k7' })]
  // Another store gives the same numbers to other shapes.
  await reopen(db, newDirectory())
  const later = db.watch()
  await putAll({ second: 2 })
  t.strictSame([snapshot.get('k7'), db.get('k7')], [{ first: 1 }, { second: 2 }])
  t.strictSame([...range], [['k7', { first: 1 }]])
  await db.close()
  for (let i = 0; i < 8; i++) t.strictSame((await watcher.next()).value[0].value, { first: 1 })
  await t.rejects(watcher.next(), { code: 'PACT_HISTORY_GONE' }, 'the stores do not join up')
  t.strictSame(
    (await drain(later)).map(([, value]) => value),
    times(8, () => ({ second: 2 })),
  )
})

t.test('between the engines calls are refused, and close waits for the swap', async (t) => {
  const { db, directory } = await newStore(t)
  const { swap, resume } = await pausedSwap(db, directory)
  t.throws(() => db.get('a'), { code: 'PACT_CLOSED' })
  await t.rejects(db.put('a', 1), { code: 'PACT_CLOSED' })
  await t.rejects(reopen(db, directory), { code: 'PACT_CLOSED' })
  const closed = db.close()
  resume()
  await Promise.all([swap, closed])
  t.equal((await openIn(t, directory)).db.size, 0, 'the second engine has released the directory')
})

t.test('a failed swap closes the store, and its watchers end with an error', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'log' })
  const watcher = db.watch()
  await db.put('a', 1)
  await t.rejects(reopen(db, directory, { recovery: 'shadow' }), { code: 'PACT_FORMAT' })
  t.throws(() => db.get('a'), { code: 'PACT_CLOSED', message: /is closed/ })
  t.strictSame((await watcher.next()).value, [{ key: 'a', value: 1 }])
  await t.rejects(watcher.next(), { code: 'PACT_FORMAT' })
  await db.close()
})

t.test('a commit that the old engine failed to sync is not reported', async (t) => {
  const [disk, directory] = [new FaultyDisk(), newDirectory()]
  const db = await disk.open(directory, { recovery: 'log', durability: 'relaxed', onWarning() {} })
  const watcher = db.watch()
  await db.put('a', 1)
  disk.fail('sync', 'EIO')
  await t.rejects(reopen(db, directory))
  await t.rejects(watcher.next())
  await t.rejects(db.close())
})

t.test('watchers do not stay silent on a read-only engine', async (t) => {
  const { db, directory } = await newStore(t)
  const watcher = db.watch()
  await reopen(db, directory, { readOnly: true })
  await t.rejects(watcher.next(), { code: 'PACT_READ_ONLY' })
})

t.test('close releases the files that earlier engines kept for snapshots', async (t) => {
  const [disk, directory] = [new FaultyDisk(), newDirectory()]
  let openFiles = 0
  disk.intercept = async ({ method, name }, proceed) => {
    const result = await proceed()
    if (name.endsWith('.versions')) openFiles += { open: 1, close: -1 }[method] ?? 0
    return result
  }
  const environment = { ...system, disk: disk.wrap(nodeDisk) }
  const { db } = await openIn(t, directory, { recovery: 'shadow' }, disk.open)
  await db.close()
  const afterClose = openFiles

  for (const last of [{}, { recovery: 'log' }]) {
    const store = await disk.open(directory)
    await store.put('a', 1)
    const snapshots = []
    for (const options of [{ readOnly: true }, {}, last]) {
      snapshots.push(store.snapshot())
      const swap = OpenStore.swapEngine(store, () => openEngine(environment, directory, options))
      await (options.recovery === 'log' ? t.rejects(swap, { code: 'PACT_FORMAT' }) : swap)
    }
    await store.close()
    t.equal(openFiles, afterClose)
    for (const snapshot of snapshots) t.throws(() => snapshot.get('a'), { code: 'PACT_CLOSED' })
  }
})
