import { chmodSync, statSync } from 'node:fs'
import t from 'tap'
import { outcome, times } from '../support/async.js'
import { startChild } from '../support/children.js'
import { SMALL_SIZES, smallShadowStore, systemError } from '../support/faulty-disk.js'
import { randomSource, SEED } from '../support/seeds.js'
import { FRAMES_START } from '../support/shadow-format.js'
import {
  afterCrash,
  contents,
  crashImage,
  dataFiles,
  fileNames,
  newDirectory,
  newestFile,
  openIn,
  putAll,
} from '../support/stores.js'

const SHADOW = { recovery: 'shadow' }
const SIZES = { page: 1536, cache: 1e6, slice: 16_000, file: 32_000 }

const accounts = (count) => Object.fromEntries(times(count, (i) => [`a${i}`, 'x'.repeat(100)]))

/** Less the fixed start of each file, which at these small sizes would count for much. */
function bytesOnDisk(directory) {
  const sizes = dataFiles(directory).map((path) => statSync(path, { throwIfNoEntry: false })?.size)
  return sizes.reduce((sum, size = FRAMES_START) => sum + size - FRAMES_START, 0)
}

for (const [name, among] of [
  ['all objects', 5000],
  ['a few hot objects', 10],
]) {
  t.test(
    `the files stay within three times the live data while ${name} are overwritten`,
    async (t) => {
      const { db, directory } = await smallShadowStore(
        t,
        { durability: 'relaxed' },
        undefined,
        SIZES,
      )
      const objects = accounts(5000)
      for (let i = 0; i < 5000; i += 250)
        await putAll(db, Object.fromEntries(Object.entries(objects).slice(i, i + 250)))
      const random = randomSource(SEED)
      let most = 0
      for (let round = 0; round < 1500; round++) {
        const key = `a${random(among)}`
        await db.put(key, (objects[key] = `${round}`.padEnd(100)))
        most = Math.max(most, bytesOnDisk(directory))
      }
      const { liveBytes, checkpoints } = db.stats()
      t.ok(
        checkpoints > 1 && most < 3 * liveBytes + 2 * SIZES.file,
        `${most} bytes for ${liveBytes}`,
      )
      t.strictSame(contents(db), objects)
    },
  )
}

t.test('deleting gives the space back', async (t) => {
  const { db, directory } = await openIn(t, newDirectory(), SHADOW)
  for (let i = 0; i < 20; i++) await db.put(`k${i}`, Buffer.alloc(1e6))
  await Promise.all(times(19, (i) => db.delete(`k${i}`)))
  await db.close()
  t.ok(bytesOnDisk(directory) < 6.5e6, `${bytesOnDisk(directory)} bytes are left`)
})

t.test('the files stay bounded though each run is killed after one commit', async (t) => {
  const first = await smallShadowStore(t, {}, undefined, SIZES)
  await putAll(first.db, accounts(5000))
  let [directory, most] = [crashImage(first.directory), 0]
  for (let run = 0; run < 40; run++) {
    const { db } = await smallShadowStore(t, {}, directory, SIZES)
    // Scattered writes cost far more than their own size.
    await putAll(db, Object.fromEntries(times(50, (i) => [`a${100 * i + run}`, 'y'.repeat(100)])))
    directory = crashImage(directory)
    most = Math.max(most, bytesOnDisk(directory) / db.stats().liveBytes)
    await db.close()
  }
  t.ok(most < 3.3, `they were at most ${most} times the live data`)
})

t.test('a small commit does not pay for a large one before it', async (t) => {
  const { db, disk } = await smallShadowStore(t, {}, undefined, SIZES)
  await putAll(db, accounts(5000))
  const [order, start] = [[], disk.hold('rename')]
  const checkpoint = db.checkpoint().then(() => order.push('checkpoint'))
  await start.reached
  start.release()
  for (let i = 0; i < 3; i++) await db.put('small', i).then(() => order.push('put'))
  await checkpoint
  t.strictSame(order, ['put', 'put', 'put', 'checkpoint'])
})

t.test('ranges that were read and dropped do not pile up removed files', async (t) => {
  const main = async ({ open, say }, directory) => {
    const { readdirSync } = await import('node:fs')
    const db = await open(directory, { recovery: 'shadow', durability: 'relaxed' })
    const [before, large] = [readdirSync('/dev/fd').length, 'x'.repeat(300)]
    let most = 0
    for (let i = 0; i < 5000; i++) {
      await db.transaction((tx) => {
        for (let k = 0; k < 200; k += 2) void tx.put(`k${k + (i % 2)}`, large)
      })
      Array.from(db.range({ limit: 1 }))
      if (i % 50 === 0) most = Math.max(most, readdirSync('/dev/fd').length - before)
    }
    say([most, db.stats().checkpoints])
  }
  const [most, compactions] = await startChild(t, main, [newDirectory()]).next()
  t.ok(
    compactions > 60 && most < 45,
    `at most ${most} files were open after ${compactions} compactions`,
  )
})

t.test('commits go on during a checkpoint, and a kill at any step loses none', async (t) => {
  const { db, disk, directory } = await smallShadowStore(t)
  await putAll(db, accounts(20))
  const tx = db.begin()
  await tx.put('prepared', 1)
  await tx.prepare('U')
  const [oldFiles, images] = [dataFiles(directory), []]
  let [acknowledged, isDone] = [0, false]
  disk.intercept = ({ method }, proceed) =>
    proceed().finally(
      () =>
        /write|rename|remove/.test(method) && images.push([crashImage(directory), acknowledged]),
    )
  const checkpoint = db.checkpoint().then(() => (isDone = true))
  while (!isDone) acknowledged = await db.transaction((tx) => tx.update('n', (n = 0) => n + 1))
  await checkpoint
  disk.intercept = (_, proceed) => proceed()
  t.ok(acknowledged > 2 && !dataFiles(directory).some((path) => oldFiles.includes(path)))
  for (const [image, count] of images) {
    const again = (await openIn(t, image, SHADOW)).db
    const { n = 0, ...rest } = contents(again)
    t.strictSame([n >= count, rest, again.inDoubt().length], [true, accounts(20), 1])
    await again.close()
  }
})

t.test('snapshots, ranges and readers outlast the files that they began with', async (t) => {
  const { db, disk, directory } = await smallShadowStore(t)
  await putAll(db, accounts(100))
  await db.checkpoint()
  const reader = (await openIn(t, directory, { ...SHADOW, readOnly: true })).db
  const snapshot = db.snapshot()
  const oldFiles = dataFiles(directory)
  const closed = new Set()
  disk.intercept = ({ method, path }, proceed) => {
    if (method === 'close') closed.add(path.replace('.tmp', ''))
    return proceed()
  }
  await putAll(db, Object.fromEntries(Object.keys(accounts(100)).map((key) => [key, 0])))
  await db.checkpoint()
  t.notOk(oldFiles.some((path) => dataFiles(directory).includes(path) || closed.has(path)))
  t.strictSame([contents(snapshot), contents(reader)], [accounts(100), accounts(100)])

  const range = db.range()
  snapshot.close()
  await db.checkpoint()
  t.ok(closed.has(oldFiles[0]), 'closing a snapshot frees their space')
  t.equal([...range].length, 100)
})

t.test('abandoned snapshots, ranges and readers let go of their files', async (t) => {
  const main = async ({ open, say }, directory) => {
    const { readdirSync } = await import('node:fs')
    const openFiles = () => readdirSync('/dev/fd').length
    process.on('warning', ({ message }) => say(message))
    const db = await open(directory, { recovery: 'shadow' })
    await db.put('k', 0)
    const before = openFiles()
    for (let i = 0; i < 20; i++) {
      db.snapshot()
      db.range()[Symbol.iterator]().next()
      await open(directory, { readOnly: true })
      await db.checkpoint()
    }
    // The engine may keep the last of them in a register.
    for (let i = 0; i < 100 && openFiles() > before + 2; i++)
      await new Promise((resolve) => setTimeout(resolve, 10, globalThis.gc()))
    say(openFiles() <= before + 2)
  }
  t.equal(await startChild(t, main, [newDirectory()], { flags: ['--expose-gc'] }).next(), true)
})

t.test('a full disk in a background compaction is a warning, and it is tried again', async (t) => {
  const { db, disk, directory, warnings } = await smallShadowStore(t)
  await db.put('cold', 'x'.repeat(100))
  disk.intercept = ({ method, args }, proceed) => {
    const isMove =
      method === 'write' && args[1] >= FRAMES_START && args[0].length < SMALL_SIZES.file / 2
    return isMove && warnings.length === 0 ? Promise.reject(systemError('ENOSPC')) : proceed()
  }
  const overwrite = () => db.put('hot', Buffer.alloc(SMALL_SIZES.file / 2))
  while (warnings.length === 0) await overwrite()
  const { checkpoints } = db.stats()
  t.match(warnings, [{ code: 'PACT_CHECKPOINT_FAILED', message: /with no loss.*ENOSPC/ }])
  t.equal((await afterCrash(t, directory, SHADOW)).db.size, 2)
  while (db.stats().checkpoints === checkpoints) await overwrite()
  await db.close()
  t.strictSame(
    [warnings.length, fileNames(directory).some((name) => name.endsWith('.tmp'))],
    [1, false],
  )
})

t.test('a failure at any step of a checkpoint loses nothing', async (t) => {
  const outcomes = new Set()
  for (let step = 0, hasFired = true; hasFired; step++) {
    const { db, disk, directory } = await smallShadowStore(t)
    await db.put('before', 1)
    disk.failCall(step, 'EIO')
    const checkpoint = await outcome(db.checkpoint())
    hasFired = disk.calls.length > step
    disk.intercept = (_, proceed) => proceed()
    const put = await outcome(db.put('after', 2))
    outcomes.add(`${checkpoint} ${put}`)
    const expected = put === 'ok' ? { after: 2, before: 1 } : { before: 1 }
    t.strictSame(
      [contents(db), contents((await afterCrash(t, directory, SHADOW)).db)],
      [expected, expected],
    )
    t.equal(await outcome(db.close()), 'ok', 'no commit is in doubt')
  }
  t.strictSame(outcomes, new Set(['PACT_IO ok', 'PACT_IO PACT_IO', 'ok ok']))
})

t.test('a new file is as private as the one before', async (t) => {
  const { db, directory } = await smallShadowStore(t)
  chmodSync(newestFile(directory), 0o620)
  await db.checkpoint()
  t.equal(statSync(newestFile(directory)).mode & 0o777, 0o620)
})
