import { appendFileSync, readFileSync } from 'node:fs'
import { open } from 'pactdb'
import t from 'tap'
import { sleep, times } from '../support/async.js'
import { startChild } from '../support/children.js'
import { FaultyDisk } from '../support/faulty-disk.js'
import { parseLog } from '../support/log-format.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import {
  afterCrash,
  contents,
  crashImage,
  newestFile,
  newDirectory,
  newStore,
  openIn,
  putAll,
  withAccounts,
} from '../support/stores.js'

t.test("the log is that of Coulouris's figure 17.19, chained backwards", async (t) => {
  const { db, directory } = await withAccounts(t)
  await db.checkpoint()
  const start = readFileSync(newestFile(directory))
  const prepare = async (id, objects) => {
    const tx = db.begin()
    for (const [key, value] of Object.entries(objects)) await tx.put(key, value)
    await tx.prepare(id)
  }
  await prepare('T', { A: 80, B: 220 })
  await db.commitPrepared('T')
  await prepare('U', { C: 278, B: 242 })
  const { checkpoint, entries } = parseLog(newestFile(directory))
  t.strictSame(checkpoint, ['A', 'B', 'C'])
  t.strictSame(entries, [['prepared', 'A', 'B'], ['committed'], ['prepared', 'C', 'B']])
  t.strictSame(
    readFileSync(newestFile(directory)).subarray(0, start.length),
    start,
    'it is only appended to',
  )
  const before = performance.now()
  const { recovery } = (await afterCrash(t, directory)).db.stats()
  t.ok(recovery.durationMs > 0 && recovery.durationMs <= performance.now() - before)
  t.hasStrict(recovery, {
    clean: false,
    objectsFromLog: 2,
    objectsFromCheckpoint: 1,
    versionsSkipped: 2,
    inDoubt: 1,
  })
})

t.test('recovery restores each object once, from its newest version', async (t) => {
  const { db, directory } = await withAccounts(t)
  await db.checkpoint()
  await Promise.all(times(100, (i) => db.put('A', i)))
  await db.delete('B')
  const again = (await afterCrash(t, directory)).db
  t.strictSame(contents(again), { A: 99, C: 300 })
  t.hasStrict(again.stats().recovery, {
    objectsFromLog: 1,
    objectsFromCheckpoint: 1,
    versionsSkipped: 101,
  })
})

t.test('recovery may be cut short at any step, and done again', async (t) => {
  const { db, directory } = await withAccounts(t)
  await db.put('A', 80)
  const torn = crashImage(directory)
  appendFileSync(newestFile(torn), 'half a frame, or what the disk had there before')
  const disk = new FaultyDisk()
  const images = []
  disk.intercept = (_, proceed) => proceed().finally(() => images.push(crashImage(torn)))
  await openIn(t, torn, {}, disk.open)
  t.ok(images.length > 10)
  for (const image of [...images]) t.strictSame(contents((await openIn(t, image)).db), contents(db))
})

t.test('what recovery found unattested is written and synced again', async (t) => {
  const { db, directory } = await withAccounts(t)
  const disk = new FaultyDisk()
  const changes = () =>
    disk.calls.filter((call) => /^(write|sync)/.test(call)).map((call) => call.split(' ')[0])
  await openIn(t, crashImage(directory), {}, disk.open)
  t.strictSame(changes(), ['write', 'sync', 'syncDirectory'])
  await db.close()
  disk.calls = []
  await (await disk.open(directory)).close()
  t.strictSame(changes(), ['sync'], 'a closed store is not written to')
})

t.test('large versions that their own batch overwrites are not logged', async (t) => {
  const { db, directory } = await newStore(t)
  const watcher = db.watch()[Symbol.asyncIterator]()
  const large = (i) => Buffer.alloc(50_000, i)
  await Promise.all([db.put('small', 1), db.put('small', 2)])
  await Promise.all([...times(3, (i) => db.put('large', large(i))), db.delete('small')])

  const { entries } = parseLog(newestFile(directory))
  t.strictSame(
    entries.map(([, ...keys]) => keys),
    [['small'], ['small'], ['large', 'small']],
  )
  t.strictSame(contents((await afterCrash(t, directory)).db), { large: large(2) })
  for (const value of [1, 2, ...times(3, large), undefined]) {
    t.strictSame((await watcher.next()).value[0].value, value, 'a watcher sees each commit')
  }
})

t.test('a batch with a vote in it keeps all of its entries', async (t) => {
  const { db, directory } = await newStore(t)
  const tx = db.begin()
  await tx.put('voted', 1)
  await Promise.all([...times(3, (i) => db.put('large', Buffer.alloc(50_000, i))), tx.prepare('T')])
  const { entries, frames } = parseLog(newestFile(directory))
  t.strictSame([frames.length, entries.length], [2, 4], 'the timeline, and one batch')
  t.match((await afterCrash(t, directory)).db.inDoubt(), [{ id: 'T' }])
})

t.test('the log gives each batch its position, and keeps the timeline', async (t) => {
  const { db, directory } = await newStore(t)
  const ends = [db.position]
  await Promise.all([db.put('a', 1), db.put('b', 1)])
  await db.close()
  const again = (await openIn(t, directory)).db
  ends.push(again.position)
  const tx = again.begin()
  await tx.put('c', 1)
  await tx.prepare('T')
  await again.commitPrepared('T')
  ends.push(again.position)
  for (const step of [() => undefined, () => again.checkpoint()]) {
    await step()
    t.strictSame(
      parseLog(newestFile(directory)).timeline.map(({ text, number }) => [text, number]),
      [0, 2, 3].map((number, i) => [ends[i], number]),
    )
  }
})

t.test('a long recovery reports its progress, and a listener cannot break it', async (t) => {
  const { db, directory } = await newStore(t)
  await putAll(db, Object.fromEntries(times(200, (i) => [i, Buffer.alloc(100_000)])))
  await db.checkpoint()
  await db.close()
  const reports = []
  await (await open(directory, { onProgress: (report) => reports.push(report) })).close()
  t.ok(reports.length > 3)
  t.ok(
    reports.every(({ task, done }, i) => task === 'recovery' && done > (reports[i - 1]?.done ?? 0)),
  )
  t.equal(reports.at(-1).done, reports[0].total)

  t.capture(process, 'emitWarning')
  t.equal((await openIn(t, directory, { onProgress: () => JSON.parse('{') })).db.size, 200)
})

for (const durability of ['strict', 'relaxed']) {
  t.test(`SIGKILL under load and in checkpoints loses no ${durability} commit`, async (t) => {
    const directory = newDirectory()
    const random = randomSource(SEED)
    const main = async ({ open, say }, directory, durability) => {
      const db = await open(directory, { durability, onWarning: () => undefined })
      const client = async (name) => {
        for (;;) {
          const count = await db.transaction(async (tx) => {
            await tx.update('total', (total = 0) => total + 1)
            return tx.update(name, (own = 0) => own + 1)
          })
          say([name, count])
          if (count % 50 === 0) await db.checkpoint()
        }
      }
      await Promise.all([...'abcdefgh'].map(client))
    }
    const acknowledged = {}
    for (let round = 0; round < 8 * RUNS; round++) {
      const child = startChild(t, main, [directory, durability])
      const first = await child.next()
      const rest = child.rest()
      await sleep(random(100))
      await child.kill()
      Object.assign(acknowledged, Object.fromEntries([first, ...(await rest)]))
      const { db } = await afterCrash(t, directory)
      const { total, ...counts } = contents(db)
      t.equal(
        Object.values(counts).reduce((sum, count) => sum + count),
        total,
        'no commit is torn',
      )
      t.ok(
        Object.entries(acknowledged).every(([name, count]) => counts[name] >= count),
        'none is lost',
      )
    }
  })
}
