import { statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { faultyStore, smallShadowStore, SMALL_SIZES } from '../support/faulty-disk.js'
import { crashImage, dataFiles, numbered, openIn, putAll } from '../support/stores.js'

const MiB = 2 ** 20

function bytesIn(directory) {
  const sizeOf = (path) => statSync(path, { throwIfNoEntry: false })?.size ?? 0
  return dataFiles(directory).reduce((sum, path) => sum + sizeOf(path), 0)
}

async function shrinksTo(directory, bytes) {
  for (let tries = 0; tries < 1000 && bytesIn(directory) > bytes; tries++) await sleep(20)
  return bytesIn(directory) <= bytes
}

const deleteAll = (db) =>
  db.transaction(async (tx) => {
    for (const [key] of db.range()) await tx.delete(key)
  })

/** A store that has been loaded, and the size that it should have once it is empty again. */
const LOADED = {
  async log(t) {
    const store = await faultyStore(t, { recovery: 'log' })
    for (let i = 0; i < 12; i++) await store.db.put(`k${i}`, Buffer.alloc(MiB))
    await store.db.checkpoint()
    return { ...store, small: MiB, reopen: (image) => openIn(t, image, { recovery: 'log' }) }
  },
  async shadow(t) {
    const store = await smallShadowStore(t)
    const value = 'x'.repeat(1000)
    await putAll(
      store.db,
      Object.fromEntries(Object.keys(numbered(100)).map((key) => [key, value])),
    )
    const small = 12_288 + 2 * SMALL_SIZES.file
    return { ...store, small, reopen: (image) => smallShadowStore(t, {}, image) }
  },
}

for (const [recovery, load] of Object.entries(LOADED)) {
  t.test(`${recovery}: what is deleted during a checkpoint is given back after it`, async (t) => {
    const { db, disk, directory, small } = await load(t)
    // By then most of the data has been copied, into files that this checkpoint leaves alone.
    const late = 1.6 * bytesIn(directory)
    let deleting
    disk.intercept = (call, proceed) => {
      const isLate = recovery === 'log' || db.stats().diskBytes > late
      if (call.method === 'write' && isLate) deleting ??= deleteAll(db)
      return proceed()
    }
    await db.checkpoint()
    await deleting
    t.equal(db.size, 0)
    t.ok(await shrinksTo(directory, small), `${bytesIn(directory)} bytes`)
  })

  t.test(
    `${recovery}: space that the last run could not give back goes after an open`,
    async (t) => {
      const { db, directory, small, reopen } = await load(t)
      // With this many, the compaction that the deletes start has not ended when the image is made.
      if (recovery === 'shadow') await putAll(db, numbered(3000))
      let image
      const watcher = db.watch()
      const seen = watcher[Symbol.asyncIterator]()
        .next()
        .then(() => (image = crashImage(directory)))
      await db.transaction(async (tx) => {
        const keys = [...db.range()].map(([key]) => key)
        for (const key of keys.slice(recovery === 'log' ? 4 : 1)) await tx.delete(key)
      })
      await seen
      const wanted = small + (recovery === 'log' ? 4 * MiB : 0)
      t.ok(bytesIn(image) > 2 * wanted)
      await reopen(image)
      t.ok(await shrinksTo(image, wanted), `${bytesIn(image)} bytes`)
    },
  )

  t.test(`${recovery}: a checkpoint that lacked room is tried again after deletes`, async (t) => {
    const { db, disk, directory, small, warnings } = await load(t)
    disk.fail('open', 'ENOSPC', { count: Infinity, name: /\.tmp$/ })
    await t.rejects(db.checkpoint())
    if (recovery === 'log') {
      for (let i = 0; warnings.length === 0; i++) await db.put(`k${i % 12}`, Buffer.alloc(MiB))
    }
    disk.intercept = (_, proceed) => proceed()
    await deleteAll(db)
    t.ok(await shrinksTo(directory, small), `${bytesIn(directory)} bytes`)
  })
}

t.test('log: what is deleted during a checkpoint that fails is given back', async (t) => {
  const { db, disk, directory, small, warnings } = await LOADED.log(t)
  const newLog = disk.hold('open', /\.log\.tmp$/)
  const requested = db.checkpoint()
  await newLog.reached
  await deleteAll(db)
  newLog.release('ENOSPC')
  await t.rejects(requested, { code: 'PACT_IO' })
  await db.close()
  t.ok(bytesIn(directory) <= small, `${bytesIn(directory)} bytes`)
  t.strictSame(warnings, [])
})
