// What `count`, `keys` and `getMany` cost, counted in reads and round trips, and that a count is
// exact in a tree of many pages.
import t from 'tap'
import { collect, times } from '../support/async.js'
import { Group } from '../support/attached.js'
import { faultyStore, SMALL_SIZES, smallShadowStore } from '../support/faulty-disk.js'
import { newDirectory, newStore, numbered } from '../support/stores.js'

const OBJECTS = Object.entries(numbered(3000))

/** Resolves with how often the store reads its files during `read`. */
async function readsDuring(disk, read) {
  let reads = 0
  disk.interceptRead = (proceed) => (reads++, proceed())
  await read()
  return reads
}

for (const [method, make] of Object.entries({ log: newStore, shadow: smallShadowStore })) {
  t.test(`counts stay exact in a large tree as it changes, under '${method}'`, async (t) => {
    const { db } = await make(t, { recovery: method })
    await db.putMany(OBJECTS)
    const edges = ['', 'k000000', 'k000511', 'k000512', 'k0010', 'k001777', 'k002999', 'l']
    const ranges = edges.flatMap((gte) => edges.map((lt) => ({ gte, lt })))
    const countsOf = (reader) => ranges.map((bounds) => reader.count(bounds))
    const walked = () => {
      const keys = [...db.range()].map(([key]) => key)
      return ranges.map(({ gte, lt }) => keys.filter((key) => gte <= key && key < lt).length)
    }
    const [snapshot, before] = [db.snapshot(), walked()]
    t.strictSame(countsOf(db), before)
    const inTransaction = await db.transaction(async (tx) => {
      await tx.deleteRange({ gt: 'k000500', lt: 'k001100' })
      await tx.putMany(times(30, (i) => [`k00${i}x`, i]))
      return Promise.all(countsOf(tx))
    })
    t.strictSame([inTransaction, countsOf(db), countsOf(snapshot)], [walked(), walked(), before])
    snapshot.close()
  })
}

t.test("under 'shadow', a repeated count reads little more than what has changed", async (t) => {
  const sizes = { ...SMALL_SIZES, cache: 128 * 256, file: 1e7 }
  const { db, disk } = await smallShadowStore(t, {}, newDirectory(), sizes)
  await db.putMany(OBJECTS)
  const count = () => db.count({ prefix: 'k' })
  const first = await readsDuring(disk, count)
  await db.delete('k001500')
  t.ok((await readsDuring(disk, count)) < first / 10)
})

t.test("under 'shadow', only a range reads the pages of large values", async (t) => {
  const { db, disk } = await faultyStore(t, { recovery: 'shadow' })
  // These are too large for the cache, so each read of one goes to the disk.
  await db.putMany(times(3, (i) => [`k${i}`, Buffer.alloc(1 << 20)]))
  t.ok(db.has('k0'), 'the leaf is in the cache from here on')
  const bounds = { prefix: 'k' }
  const reads = await readsDuring(disk, async () => {
    const snapshot = db.snapshot()
    for (const reader of [db, snapshot]) t.equal([...reader.keys()].length, reader.count(bounds))
    snapshot.close()
    const tx = db.begin()
    const results = [tx.count(bounds), (await collect(tx.keys())).length, tx.deleteRange(bounds)]
    t.strictSame(await Promise.all(results), [3, 3, 3])
    await tx.abort()
  })
  t.equal(reads, 0)
  t.equal(await readsDuring(disk, () => [...db.range()]), 3)
})

t.test('an attached transaction asks for the locks of many keys together', async (t) => {
  const client = await (await Group.open(t)).attach()
  const some = OBJECTS.slice(0, 500)
  let messages = 0
  client.up = () => void messages++
  const tx = client.db.begin()
  await tx.getMany(some.map(([key]) => key))
  await tx.putMany(some)
  await tx.commit()
  t.equal(await client.db.transaction((tx) => tx.deleteRange({ gte: '' }), { retries: 0 }), 500)
  t.ok(messages < 50, `${messages} messages`)
})
