import { statSync, truncateSync } from 'node:fs'
import { PactError, verify } from 'pactdb'
import t from 'tap'
import { isPending, latch, outcome, times, turn, until } from '../support/async.js'
import { FaultyDisk, systemError } from '../support/faulty-disk.js'
import { FRAMES_START, parseShadow } from '../support/shadow-format.js'
import {
  afterCrash,
  contents,
  crashImage,
  fileNames,
  newDirectory,
  newestFile,
  openIn,
  putAll,
} from '../support/stores.js'

// Shortly before compaction is due, it moves pages while a large commit waits for its sync.

const SHADOW = { recovery: 'shadow' }
const SIZES = { page: 1536, cache: 1e6, slice: 16_000, file: 32_000 }
const COUNT = 2000

const scattered = (round, among = COUNT) =>
  Object.fromEntries(
    times(10, (i) => [`a${(197 * i + 31 * round) % among}`, `${round}`.padEnd(100)]),
  )

async function loadedStore(t) {
  const disk = Object.assign(new FaultyDisk(), { sizes: SIZES })
  const lock = { lost: undefined }
  disk.intercept = async ({ method }, proceed) => {
    const result = await proceed()
    return method === 'lock' ? { lost: () => lock.lost, release: () => result.release() } : result
  }
  const store = await openIn(t, newDirectory(), SHADOW, disk.open)
  const objects = Object.fromEntries(times(COUNT, (i) => [`a${i}`, 'x'.repeat(100)]))
  const entries = Object.entries(objects)
  for (let i = 0; i < COUNT; i += 100)
    await putAll(store.db, Object.fromEntries(entries.slice(i, i + 100)))
  return { ...store, disk, lock, objects }
}

/**
 * Commits until a frame is written during a sync, and holds both. Each goes on when its latch is
 * opened, or fails with the code that it is opened with.
 */
async function inMidHeadStart(t) {
  const store = await loadedStore(t)
  const [reached, write, sync] = [latch(), latch(), latch()]
  const after = async (held, proceed) => {
    const code = await held
    return code === undefined ? proceed() : Promise.reject(systemError(code))
  }
  let [isSyncing, isReached] = [false, false]
  store.disk.intercept = async ({ method, args }, proceed) => {
    if (isReached) return proceed()
    if (method === 'write' && args[1] >= FRAMES_START && isSyncing) {
      isReached = true
      reached.open()
      return after(write, proceed)
    }
    if (method !== 'sync') return proceed()
    isSyncing = true
    for (let i = 0; i < 3; i++) await turn()
    isSyncing = false
    return after(isReached ? sync : undefined, proceed)
  }
  for (let round = 0, before = store.objects; round < 200; round++) {
    const committed = { ...before, ...scattered(round) }
    const commit = outcome(putAll(store.db, scattered(round)))
    await Promise.race([commit, reached])
    if (isReached) return { ...store, before, committed, commit, write, sync }
    before = committed
  }
  throw new Error('Nothing was moved during a sync')
}

t.test('the commit is neither shown nor acknowledged before its sync ends', async (t) => {
  const { db, directory, warnings, before, committed, commit, write, sync } =
    await inMidHeadStart(t)
  write.open()
  t.ok(await isPending(commit))
  t.strictSame(contents(db), before)
  sync.open()
  t.strictSame([await commit, contents(db), warnings], ['ok', committed, []])
  await db.close()
  t.strictSame(await verify(directory), { ok: true, problems: [] })
  t.equal(parseShadow(directory).root.end, statSync(newestFile(directory)).size)
  t.ok((await openIn(t, directory, SHADOW)).db.stats().recovery.clean)
})

t.test('a crash keeps the commit, however much of the slice is left', async (t) => {
  const { directory, committed, commit, write, sync } = await inMidHeadStart(t)
  const start = statSync(newestFile(directory)).size
  write.open()
  await until(() => statSync(newestFile(directory)).size > start)
  const crashed = crashImage(directory)
  const end = statSync(newestFile(crashed)).size
  sync.open()
  await commit
  for (const length of [start, start + 1, (start + end) >> 1, end - 1, end]) {
    const image = crashImage(crashed)
    truncateSync(newestFile(image), length)
    const { db } = await openIn(t, image, SHADOW)
    await db.checkpoint()
    t.strictSame(contents(db), committed)
  }
})

t.test('a failed sync leaves the outcome unknown, and reads as they were', async (t) => {
  const { db, directory, before, committed, commit, write, sync } = await inMidHeadStart(t)
  write.open()
  await isPending(commit)
  sync.open('EIO')
  t.strictSame(
    [await commit, await outcome(db.put('later', 1)), contents(db)],
    ['PACT_OUTCOME_UNKNOWN', 'PACT_IO', before],
  )
  t.strictSame(contents((await afterCrash(t, directory, SHADOW)).db), committed)
})

t.test('a lock that is lost meanwhile leaves the outcome unknown', async (t) => {
  const { db, lock, before, commit, write, sync } = await inMidHeadStart(t)
  write.open()
  await isPending(commit)
  lock.lost = new PactError('PACT_LOCKED', 'The lock was taken over.')
  sync.open()
  t.strictSame([await commit, contents(db)], ['PACT_OUTCOME_UNKNOWN', before])
})

t.test('a full disk for the slice is a warning, and fails no commit', async (t) => {
  const { db, directory, warnings, committed, commit, write, sync } = await inMidHeadStart(t)
  write.open('ENOSPC')
  sync.open()
  t.strictSame([await commit, await outcome(db.put('later', 1))], ['ok', 'ok'])
  t.match(warnings, [{ code: 'PACT_CHECKPOINT_FAILED', message: /with no loss.*ENOSPC/ }])
  t.strictSame(contents((await afterCrash(t, directory, SHADOW)).db), { ...committed, later: 1 })
})

t.test('a slice that cannot be taken back stops later commits, but not this one', async (t) => {
  const { db, disk, directory, warnings, committed, commit, write, sync } = await inMidHeadStart(t)
  disk.fail('truncate', 'EIO')
  write.open('ENOSPC')
  sync.open()
  t.strictSame(
    [await commit, await outcome(db.put('later', 1)), contents(db)],
    ['ok', 'PACT_IO', committed],
  )
  t.match(warnings, [{ code: 'PACT_CHECKPOINT_FAILED', message: /must wait for a reopen/ }])
  t.strictSame(contents((await afterCrash(t, directory, SHADOW)).db), committed)
})

for (const [name, among] of [
  ['all objects', COUNT],
  ['a few hot objects', 100],
]) {
  t.test(`the files stay within three times the live data as ${name} change`, async (t) => {
    const { db, objects } = await loadedStore(t)
    let most = 0
    for (let round = 0; round < 300; round++) {
      await putAll(db, scattered(round, among))
      Object.assign(objects, scattered(round, among))
      most = Math.max(most, db.stats().diskBytes)
    }
    const { liveBytes, checkpoints } = db.stats()
    // At these sizes, the fixed start of each of a dozen files counts for much.
    const allowed = 3 * liveBytes + SIZES.file + 12 * FRAMES_START
    t.ok(checkpoints > 1 && most < allowed, `${most} bytes for ${liveBytes}`)
    t.strictSame(contents(db), objects)
  })
}

t.test('and after a load in one transaction', async (t) => {
  const disk = Object.assign(new FaultyDisk(), { sizes: SIZES })
  const { db } = await openIn(t, newDirectory(), SHADOW, disk.open)
  await putAll(db, Object.fromEntries(times(5 * COUNT, (i) => [`a${i}`, 'x'.repeat(100)])))
  let most = 0
  disk.intercept = (_, proceed) => {
    most = Math.max(most, db.stats().diskBytes)
    return proceed()
  }
  for (let round = 0; db.stats().checkpoints === 0; round++) await putAll(db, scattered(round, 100))
  disk.intercept = (_, proceed) => proceed()
  const { liveBytes } = db.stats()
  t.ok(most < 3 * liveBytes + 3 * SIZES.file + 12 * FRAMES_START, `${most} bytes for ${liveBytes}`)
})

/** Commits until a head start has emptied the oldest file, and resolves with its name. */
async function untilEmptied(t, { db, directory }) {
  for (let round = 0; round < 300; round++) {
    await putAll(db, scattered(round))
    const [oldest] = fileNames(directory)
    const image = await afterCrash(t, directory, SHADOW)
    await image.db.close()
    if (!fileNames(image.directory).includes(oldest) && fileNames(directory).includes(oldest))
      return oldest
  }
  throw new Error('No file was emptied ahead of its round')
}

t.test('a file that it has emptied makes room on a full disk, and goes at close', async (t) => {
  const store = await loadedStore(t)
  const emptied = await untilEmptied(t, store)
  store.disk.fail('write', 'ENOSPC')
  t.equal(await outcome(store.db.put('refused', 1)), 'PACT_IO')
  t.notOk(fileNames(store.directory).includes(emptied))

  const next = await untilEmptied(t, store)
  const before = contents(store.db)
  await store.db.close()
  t.notOk(fileNames(store.directory).includes(next))
  t.strictSame(contents((await openIn(t, store.directory, SHADOW)).db), before)
})

t.test('head starts that fail do not put off the rounds', async (t) => {
  const { db, disk, warnings } = await loadedStore(t)
  let isSyncing = false
  disk.intercept = async ({ method, args }, proceed) => {
    if (method === 'write' && args[1] >= FRAMES_START && isSyncing) throw systemError('ENOSPC')
    if (method !== 'sync') return proceed()
    isSyncing = true
    for (let i = 0; i < 3; i++) await turn()
    isSyncing = false
    return proceed()
  }
  const allowed = 3 * db.stats().liveBytes + SIZES.file + 12 * FRAMES_START
  for (let round = 0; db.stats().checkpoints < 4 && db.stats().diskBytes < allowed; round++) {
    await putAll(db, scattered(round))
  }
  t.equal(db.stats().checkpoints, 4)
  t.match(warnings[0], { code: 'PACT_CHECKPOINT_FAILED' })
})

t.test('a sync that fails at once is not blamed on a head start', async (t) => {
  const { db, disk, warnings, commit, write, sync } = await inMidHeadStart(t)
  for (const held of [write, sync]) held.open()
  t.equal(await commit, 'ok')
  disk.fail('sync', 'EIO')
  t.equal(await outcome(putAll(db, scattered(1000))), 'PACT_OUTCOME_UNKNOWN')
  t.strictSame(warnings, [])
})
