import t from 'tap'
import { collect, isPending, latch, outcome, times, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { FaultyDisk, faultyStore, systemError } from '../support/faulty-disk.js'
import {
  afterCrash,
  contents,
  crashImage,
  dataName,
  fileNames,
  newDirectory,
  openIn,
  putAll,
} from '../support/stores.js'

/** A version store follows each sync with the write of a root slot, which is no commit's. */
function withoutSwitches(calls) {
  const isSwitch = (call, i) => /^write .*versions/.test(call) && /^sync/.test(calls[i - 1])
  return calls.filter((call, i) => !isSwitch(call, i))
}

t.test('nothing is acknowledged or shown before it is durable', async (t) => {
  const { db, disk } = await faultyStore(t)
  await db.put('other', 0)
  const sync = disk.hold('sync')
  const write = db.put('k', 1)
  await sync.reached
  const seen = []
  const builders = [
    db.transaction(async (tx) => seen.push(await tx.get('k'))),
    db.transaction(async (tx) => seen.push((await collect(tx.range({ lt: 'o' }))).length)),
    outcome(db.transaction(async (tx) => Promise.reject(new Error(await tx.get('k'))))),
    db.transaction((tx) => tx.update('k', (k) => k + 1)),
  ]
  t.equal(await db.transaction((tx) => tx.get('other')), 0, 'a reader of older data need not wait')
  t.ok(await isPending(Promise.race([write, ...builders])))
  t.strictSame([seen, contents(db), db.snapshot().has('k')], [[1, 1], { other: 0 }, false])
  sync.release()
  await Promise.all(builders)
  t.equal(db.get('k'), 2)
})

t.test('half a record and then no space: that commit fails, and later ones survive', async (t) => {
  const directory = newDirectory()
  const child = startChild(
    t,
    async ({ open, say, hear }, directory) => {
      const db = await open(directory)
      await db.put('before', 1)
      const { code, cause } = await db.put('large', Buffer.alloc(100_000)).catch((error) => error)
      await db.put('after', 2)
      say([code, cause.code, db.has('large')])
      await hear()
    },
    [directory],
    { shell: 'ulimit -f 32' },
  )
  t.strictSame(await child.next(), ['PACT_IO', 'EFBIG', false])
  await child.kill()
  const { db, warnings } = await openIn(t, directory)
  t.strictSame([contents(db), warnings], [{ after: 2, before: 1 }, []])
})

t.test('a write that lands but reports failure is taken back', async (t) => {
  let writes = 0
  const { db, disk, directory } = await faultyStore(t)
  disk.intercept = ({ method }, proceed) =>
    method === 'write' && writes++ === 0
      ? proceed().then(() => Promise.reject(systemError('EIO')))
      : proceed()
  t.equal(await outcome(db.put('k', 1)), 'PACT_IO')
  t.equal((await afterCrash(t, directory)).db.size, 0)
})

t.test('when a commit fails, nothing that was built on it stands', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  await db.put('n', 0)
  const write = disk.hold('write')
  const lost = outcome(db.put('n', 100))
  await write.reached
  const queued = outcome(db.transaction((tx) => tx.update('n', (n) => n + 1)))
  const reader = db.transaction((tx) => tx.get('n'))
  const [hasRead, finish] = [latch(), latch()]
  const slow = db.transaction(async (tx) => {
    const n = await tx.get('n')
    hasRead.open()
    await finish
    await tx.put('copy', n)
  })
  await hasRead
  const begun = db.begin()
  t.equal(await begun.get('n'), 101)
  write.release('ENOSPC')
  t.strictSame([await lost, await queued, await reader], ['PACT_IO', 'PACT_IO', 0])
  t.equal(await outcome(begun.commit()), 'PACT_CONFLICT')
  finish.open()
  await slow
  t.strictSame(contents((await afterCrash(t, directory)).db), { copy: 0, n: 0 })
})

t.test('a failed sync is never retried: writes stop, and reads go on', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  await db.put('a', 0)
  disk.fail('sync', 'EIO')
  await t.rejects(putAll(db, { a: 1, b: 1 }), {
    code: 'PACT_OUTCOME_UNKNOWN',
    cause: { code: 'EIO' },
  })
  disk.calls = []
  t.strictSame(await Promise.all([db.put('c', 1), db.checkpoint()].map(outcome)), [
    'PACT_IO',
    'PACT_IO',
  ])
  t.strictSame([db.get('a'), await db.transaction((tx) => tx.get('a'))], [0, 0])
  await db.close()
  t.strictSame(disk.calls, [`close ${dataName(1)}`])
  const again = (await openIn(t, directory)).db
  t.strictSame(contents(again), { a: 1, b: 1 })
  await again.put('c', 1)
})

t.test('a failed write that cannot be taken back has an unknown outcome', async (t) => {
  const { db, disk } = await faultyStore(t)
  disk.intercept = ({ method }, proceed) =>
    /write|truncate/.test(method) ? Promise.reject(systemError('EIO')) : proceed()
  t.strictSame(
    [await outcome(db.put('k', 1)), await outcome(db.put('k', 1))],
    ['PACT_OUTCOME_UNKNOWN', 'PACT_IO'],
  )
})

t.test('short reads and writes are carried through', async (t) => {
  const disk = new FaultyDisk()
  disk.intercept = ({ method, args }, proceed) =>
    /^(read|write)$/.test(method) ? proceed(args[0].subarray(0, 7), args[1]) : proceed()
  const { db, directory } = await openIn(t, newDirectory(), {}, disk.open)
  await db.put('a', 1)
  await db.checkpoint()
  await db.put('b', 2)
  await db.close()
  t.strictSame(contents((await openIn(t, directory, {}, disk.open)).db), { a: 1, b: 2 })
})

t.test('a relaxed commit waits for no sync, but one follows by itself or on flush', async (t) => {
  const { db, disk } = await faultyStore(t, { durability: 'relaxed' })
  const unasked = disk.hold('sync')
  await db.put('a', 1)
  await unasked.reached
  await db.put('b', 2)
  void db.put('c', 3)
  const flushed = db.flush()
  t.ok(await isPending(flushed))
  unasked.release()
  await flushed
  t.match(
    withoutSwitches(disk.calls).slice(-3),
    [/^write/, /^write/, /^sync/],
    'a sync that began earlier does not count',
  )
})

t.test('a relaxed sync that fails is reported by every way that is left', async (t) => {
  const { db, disk, warnings, directory } = await faultyStore(t, { durability: 'relaxed' })
  disk.fail('sync', 'EIO')
  await db.put('a', 1)
  await until(() => warnings.length > 0)
  t.match(warnings, [{ code: 'PACT_SYNC_FAILED' }])
  const outcomes = [
    await outcome(db.put('b', 1)),
    await outcome(db.flush()),
    await outcome(db.close()),
  ]
  t.strictSame(outcomes, ['PACT_IO', 'PACT_OUTCOME_UNKNOWN', 'PACT_OUTCOME_UNKNOWN'])
  t.equal(await outcome(openIn(t, directory)), 'ok')
})

t.test('a store closes on a full disk', async (t) => {
  const { db, disk, warnings, directory } = await faultyStore(t)
  await db.put('a', 1)
  disk.fail('write', 'ENOSPC')
  await db.close()
  t.match(warnings, [{ code: 'PACT_SEAL_FAILED' }])
  t.strictSame(fileNames(directory), [dataName(1), 'pact.seal'])
  t.equal((await openIn(t, directory)).db.get('a'), 1)
})

t.test('a refused commit stays away, even if a crash brings its block back', async (t) => {
  const { db, disk, directory } = await faultyStore(t)
  let writes = 0
  let freedBlock
  disk.intercept = async ({ method }, proceed) => {
    if (method === 'truncate') freedBlock = crashImage(directory)
    const result = await proceed()
    if (method === 'write' && writes++ === 0) throw systemError('EIO')
    return result
  }
  t.equal(await outcome(db.put('k', 1)), 'PACT_IO')
  t.equal((await openIn(t, freedBlock)).db.size, 0)
})

t.test('relaxed syncs do not pile up behind a slow one', async (t) => {
  const { db, disk } = await faultyStore(t, { durability: 'relaxed' })
  const slow = disk.hold('sync')
  const flushes = []
  for (let i = 0; i < 10; i++) await db.put('k', i).then(() => flushes.push(db.flush()))
  await slow.reached
  slow.release()
  await Promise.all(flushes)
  t.ok(db.stats().syncs <= 2)
})

t.test(
  "a reader neither shows what it cannot sync, nor takes a writer's cut for damage",
  async (t) => {
    const { db, directory, disk: writers } = await faultyStore(t)
    const sync = writers.hold('sync')
    const put = db.put('k', 1)
    await sync.reached
    const disk = new FaultyDisk()
    disk.fail('sync', 'EIO')
    t.equal(await outcome(disk.open(directory, { readOnly: true })), 'PACT_IO')
    // Each time, a failed write is there when the size is taken, and gone when it is read.
    disk.intercept = ({ method }, proceed) =>
      method === 'size' ? proceed().then((size) => size + 100) : proceed()
    t.equal((await openIn(t, directory, { readOnly: true }, disk.open)).db.get('k'), 1)
    sync.release()
    await put
  },
)

t.test('all commits that are ready share one write and one sync', async (t) => {
  const { db, disk } = await faultyStore(t)
  const sync = disk.hold('sync')
  const first = db.put('first', 1)
  await sync.reached
  const increment = (i) => db.transaction((tx) => tx.update(`k${i % 7}`, (n = 0) => n + 1))
  const rest = times(500, increment)
  await db.transaction(() => 'behind them all')
  disk.calls = disk.calls.slice(-1)
  sync.release()
  await Promise.all([first, ...rest])
  t.strictSame(
    withoutSwitches(disk.calls),
    ['sync', 'write', 'sync'].map((call) => `${call} ${dataName(1)}`),
  )
})
