// The option `cacheSize`, seen by the reads that reach the disk.
import { open } from 'pactdb'
import t from 'tap'
import { system } from '../../dist/disk/system.js'
import { openStore } from '../../dist/store/open-store.js'
import { newDirectory, newStore, openIn, putAll } from '../support/stores.js'

const MiB = 2 ** 20
const keys = Array.from({ length: 10_000 }, (_, i) => `k${i}`)

/** Opens a store as another process would. `rereads` counts the disk reads of a second pass. */
async function openCounting(t, directory, options) {
  let reads = 0
  const counted = (file) => {
    const readNow = file.readNow.bind(file)
    return Object.assign(file, { readNow: (...args) => (reads++, readNow(...args)) })
  }
  const disk = {
    ...system.disk,
    open: (...args) => system.disk.open(...args).then(counted),
    openNow: (path) => counted(system.disk.openNow(path)),
  }
  const opener = (...args) => openStore({ ...system, disk }, ...args)
  const { db } = await openIn(t, directory, { recovery: 'shadow', ...options }, opener)
  const pass = () => {
    reads = 0
    for (const key of keys) db.get(key)
    return reads
  }
  return { db, rereads: () => (pass(), pass()) }
}

t.test('it sizes the cache of writers, readers and followers, each for itself', async (t) => {
  const { db, directory } = await newStore(t, { recovery: 'shadow' })
  await putAll(db, Object.fromEntries(keys.map((key) => [key, 'x'.repeat(300)])))
  await db.close()
  const check = async (options, role) => {
    for (const cacheSize of [MiB, 64 * MiB]) {
      const { db, rereads } = await openCounting(t, directory, { ...options, cacheSize })
      t.strictSame([db.role, rereads() > 1000], [role, cacheSize === MiB])
      await db.close()
    }
  }
  await check({}, 'owner')
  await check({ readOnly: true }, 'attached')
  await check({ shared: true }, 'owner')
  await openIn(t, directory, { recovery: 'shadow', shared: true })
  await check({ shared: true }, 'attached')
  await check({ shared: true, readOnly: true }, 'attached')
})

t.test('it has a range, and no effect under log', async (t) => {
  for (const cacheSize of [0, MiB - 1, 2 ** 34 + 1, Infinity, NaN, '64MB']) {
    const message = /cacheSize of open must be .*1 MiB.*16 GiB/
    await t.rejects(open(newDirectory(), { cacheSize }), { name: 'TypeError', message })
  }
  for (const [recovery, cacheSize] of [
    ['log', MiB],
    ['shadow', 1.1 * MiB],
  ]) {
    const { db } = await newStore(t, { recovery, cacheSize })
    await db.put('k', 1)
    t.equal(db.get('k'), 1)
  }
})
