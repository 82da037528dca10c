// Under 'shadow', a reader pins the files that it began with. These tests show when it lets go.
import { PactLevel } from 'pactdb/level'
import t from 'tap'
import { VersionFiles } from '../../dist/recovery/shadow/version-files.js'
import { startChild } from '../support/children.js'
import { removedOpenFiles } from '../support/open-files.js'
import { contents, newDirectory, numbered, openIn, putAll } from '../support/stores.js'

const MiB = 2 ** 20
const CLOSED = { code: 'PACT_CLOSED' }
const onLinux = { skip: process.platform !== 'linux' && 'needs /proc' }

async function loadedStore(t, recovery = 'shadow') {
  const store = await openIn(t, newDirectory(), { recovery })
  await putAll(store.db, numbered(50))
  return store
}

/** Retires every file, and returns how many stay open. The second round waits out their closing. */
async function pinnedAfter(checkpoint, directory) {
  await checkpoint()
  await checkpoint()
  return removedOpenFiles(directory).filter(({ path }) => path.includes('-000001.')).length
}

for (const recovery of ['log', 'shadow']) {
  t.test(`${recovery}: a range can be iterated again until it is disposed of`, async (t) => {
    const { db } = await loadedStore(t, recovery)
    const [range, other] = [db.range(), db.range()]
    t.strictSame(Object.fromEntries(range), numbered(50))
    await db.put('later', 1)
    await db.checkpoint()
    t.strictSame(Object.fromEntries(range), numbered(50))

    const underWay = range[Symbol.iterator]()
    underWay.next()
    range[Symbol.dispose]()
    range[Symbol.dispose]()
    t.throws(() => underWay.next(), CLOSED)
    t.throws(() => [...range], { ...CLOSED, message: /range has been disposed of/ })
    await db.checkpoint()
    t.strictSame(Object.fromEntries(other), numbered(50), 'a range of the same moment goes on')
  })

  t.test(`${recovery}: disposing of a snapshot's range leaves the snapshot open`, async (t) => {
    const { db } = await loadedStore(t, recovery)
    const snapshot = db.snapshot()
    const [range, other] = [snapshot.range(), snapshot.range()]
    range[Symbol.dispose]()
    await db.checkpoint()
    t.throws(() => [...range], CLOSED)
    t.strictSame(contents(snapshot), numbered(50))
    snapshot.close()
    t.throws(() => [...other], { ...CLOSED, message: /snapshot is closed/ })
  })
}

t.test('the last range or snapshot to let go closes the files', onLinux, async (t) => {
  const { db, directory } = await loadedStore(t)
  const pinned = () => pinnedAfter(() => db.checkpoint(), directory)
  const holders = [db.range(), db.snapshot(), db.range()]
  for (const holder of holders) {
    t.equal(await pinned(), 1)
    holder[Symbol.dispose]()
  }
  t.equal(await pinned(), 0)
})

t.test("a backup and a transaction's scan leave no pin", onLinux, async (t) => {
  const { db, directory } = await loadedStore(t)
  await db.backup(newDirectory())
  await t.rejects(db.backup(directory))
  const tx = db.begin()
  const scan = tx.range()[Symbol.asyncIterator]()
  await scan.next()
  t.equal(await pinnedAfter(() => db.checkpoint(), directory), 0)
  t.strictSame((await scan.next()).value, Object.entries(numbered(50))[1])
  await tx.abort()
})

t.test("Level's iterators, snapshots and clear leave no pin", onLinux, async (t) => {
  const directory = newDirectory()
  const db = new PactLevel(directory, { recovery: 'shadow' })
  t.teardown(() => db.close())
  await db.batch(['a', 'b', 'c'].map((key) => ({ type: 'put', key, value: key })))
  const [iterator, snapshot] = [db.iterator(), db.snapshot()]
  await db.keys().all()
  for await (const value of db.values()) if (value === 'a') break
  await db.clear({ lt: 'b' })
  await db.clear({ lt: 'c', snapshot })
  const pinned = () => pinnedAfter(() => db.compactRange('a', 'z'), directory)
  await snapshot.close()
  t.equal(await pinned(), 1)
  await iterator.close()
  t.equal(await pinned(), 0)
})

t.test('ranges that are never disposed of keep a bounded amount of disk', onLinux, async (t) => {
  // Each round retires 4 MB and makes little garbage, so nothing but the pins' ballast prompts a
  // collection. Without it, all 240 MB stay open.
  const main = async ({ open, say }, directory, helper) => {
    const { removedOpenFiles } = await import(helper)
    const db = await open(directory, { recovery: 'shadow' })
    await db.transaction((tx) => {
      for (let i = 0; i < 400; i++) void tx.put(`k${i}`, Buffer.alloc(10_000))
    })
    const most = { files: 0, bytes: 0 }
    for (let round = 0; round < 60; round++) {
      db.range()
      await db.checkpoint()
      const files = removedOpenFiles(directory)
      const bytes = files.reduce((sum, { size }) => sum + size, 0)
      most.files = Math.max(most.files, files.length)
      most.bytes = Math.max(most.bytes, bytes)
    }
    say(most)
  }
  const helper = import.meta.resolve('../support/open-files.js')
  const { files, bytes } = await startChild(t, main, [newDirectory(), helper]).next()
  t.ok(files > 0 && files <= 40 && bytes <= 150 * MiB, `${files} files of ${bytes} bytes`)
})

t.test('a close can leave pinned files open, and no longer repairs them', async (t) => {
  for (const keepPinned of [true, false]) {
    const closed = []
    const fileOf = (generation) => ({
      generation,
      size: 1,
      file: { mayRepair: () => true, close: async () => void closed.push(generation) },
    })
    const files = new VersionFiles([fileOf(1)], new Map())
    const pin = files.pin()
    files.add(fileOf(2))
    const kept = new Set()
    const options = keepPinned ? { keepForSnapshots: kept } : {}
    await files.close(options)
    t.equal(kept.has(files), keepPinned)
    t.strictSame(closed, keepPinned ? [2] : [1, 2])
    t.equal(files.get(1)?.file.mayRepair(), keepPinned ? false : undefined)
    files.unpin(pin)
    t.equal(kept.size, 0)
    await files.close(options)
    t.strictSame(closed.toSorted(), [1, 2])
  }
})
