import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import * as pactdb from 'pactdb'
import t from 'tap'
import { isPending, latch, outcome, sleep, times, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import {
  contents,
  isAttached,
  namesWhenClosed,
  newDirectory,
  newStore,
  openIn,
  readFiles,
  storeForChild,
  withAccounts,
} from '../support/stores.js'

const { open, PactError } = pactdb

t.test('the package exports only what it promises', async (t) => {
  t.strictSame(Object.keys(pactdb), [
    'PactError',
    'open',
    'openInMemory',
    'restore',
    'salvage',
    'verify',
  ])
})

t.test('a store is made, parents too, at a path or a file URL', async (t) => {
  const directory = join(newDirectory(), 'a b', 'é#%')
  const { db } = await openIn(t, directory)
  await db.put('k', 1)
  await db.close()
  for (const location of [pathToFileURL(directory), pathToFileURL(directory).href]) {
    await (await openIn(t, location, { create: false })).db[Symbol.asyncDispose]()
  }
  t.strictSame(readdirSync(directory), namesWhenClosed())
})

t.test('a path that holds something else is refused, and left as it was', async (t) => {
  const directory = newDirectory()
  const file = join(directory, 'notes.txt')
  writeFileSync(file, 'mine')
  for (const path of [directory, file, join(file, 'below')]) {
    for (const readOnly of [false, true])
      await t.rejects(open(path, { readOnly }), { code: 'PACT_NOT_A_STORE' })
  }
  t.strictSame([readdirSync(directory), readFileSync(file, 'utf8')], [['notes.txt'], 'mine'])
})

t.test('create: false and readOnly make nothing', async (t) => {
  const empty = newDirectory()
  for (const options of [{ create: false }, { readOnly: true }]) {
    for (const path of [empty, join(empty, 'missing')]) {
      await t.rejects(open(path, options), { code: 'PACT_NOT_A_STORE' })
    }
  }
  t.strictSame(readdirSync(empty), [])
})

t.test('the root of a new volume counts as empty', async (t) => {
  const directory = newDirectory()
  mkdirSync(join(directory, 'lost+found'))
  t.equal((await openIn(t, directory)).db.size, 0)
})

t.test('a wrong option or argument is a TypeError that names it', async (t) => {
  const directory = join(newDirectory(), 'never')
  const wrong = {
    durabilty: 'strict',
    durability: 'fast',
    recovery: 'wal',
    lockTimeout: NaN,
    readOnly: 1,
    onWarning: null,
  }
  for (const [name, value] of Object.entries(wrong)) {
    await t.rejects(open(directory, { [name]: value }), {
      name: 'TypeError',
      message: new RegExp(name),
    })
  }
  for (const location of [
    undefined,
    '',
    5,
    new URL('http://127.0.0.1/'),
    'http://127.0.0.1/',
    ':memory:',
  ])
    await t.rejects(open(location), TypeError)
  t.notOk(existsSync(directory))

  const { db } = await newStore(t, { durability: undefined })
  t.throws(() => db.range({ limit: -1 }), /limit/)
  t.throws(() => db.range('prefix'), TypeError)
  t.throws(() => db.begin({ retries: 1 }), /retries/)
  await t.rejects(db.transaction(), /work/)
  await t.rejects(
    db.transaction(() => 1, { signal: {} }),
    /signal/,
  )
  await t.rejects(
    db.transaction((tx) => tx.get('k', { lock: true })),
    /lock/,
  )
  await t.rejects(db.commitPrepared(1), TypeError)
})

t.test('a range and a snapshot show one moment', async (t) => {
  const { db } = await withAccounts(t)
  const [range, snapshot] = [db.range(), db.snapshot()]
  await Promise.all([
    db.put('A', 1),
    db.delete('B'),
    db.put('D', 4),
    db.put('E', 5),
    db.checkpoint(),
  ])
  const before = { A: 100, B: 200, C: 300 }
  t.strictSame(
    [Object.fromEntries(range), Object.fromEntries(range), contents(snapshot)],
    [before, before, before],
  )
  t.strictSame([snapshot.size, snapshot.get('B'), snapshot.has('D'), db.size], [3, 200, false, 4])
  snapshot[Symbol.dispose]()
  snapshot.close()
  t.throws(() => snapshot.get('A'), { code: 'PACT_CLOSED' })
})

t.test('stats are plain data that follow what happens', async (t) => {
  const { db } = await withAccounts(t)
  await outcome(db.transaction(() => Promise.reject(new Error('no'))))
  const [tx, snapshot] = [db.begin(), db.snapshot()]
  // An attached store neither syncs nor makes checkpoints, since its owner does.
  const ofDisk = isAttached ? 0 : 1
  t.equal(db.stats().syncs, ofDisk)
  await db.checkpoint()
  const stats = db.stats()
  t.strictSame(JSON.parse(JSON.stringify(stats)), stats)
  t.hasStrict(stats, {
    objects: 3,
    commits: 1,
    aborts: 1,
    checkpoints: ofDisk,
    transactions: { open: 1 },
    snapshots: { open: 1 },
  })
  t.ok(
    stats.diskBytes > stats.liveBytes &&
      stats.transactions.oldestMs > 0 &&
      stats.snapshots.oldestMs > 0,
  )
  await Promise.all([tx.abort(), snapshot[Symbol.asyncDispose]()])
  const none = { open: 0, oldestMs: 0 }
  t.hasStrict(db.stats(), { transactions: none, snapshots: none })
})

t.test('close lets running calls end, aborts the rest, and keeps prepared ones', async (t) => {
  const { db, directory } = await withAccounts(t)
  const [begun, prepared] = [db.begin(), db.begin()]
  await begun.put('A', 0)
  await prepared.put('C', 0)
  const vote = prepared.prepare('U')
  const finish = latch()
  const running = db.transaction(async (tx) => {
    await finish
    await tx.update('A', (a) => a + db.get('B'))
  })
  const unawaited = db.put('D', 4)

  const closed = db.close()
  t.ok(await isPending(closed))
  const refused = [
    db.put('E', 5),
    db.transaction(t.fail),
    db.flush(),
    db.checkpoint(),
    db.commitPrepared('U'),
    begun.commit(),
  ]
  t.strictSame(new Set(await Promise.all(refused.map(outcome))), new Set(['PACT_CLOSED']))
  finish.open()
  await Promise.all([closed, db.close(), running, unawaited, vote])
  for (const use of [
    () => db.get('A'),
    () => db.size,
    () => db.range(),
    () => db.snapshot(),
    () => db.begin(),
  ]) {
    t.throws(use, { code: 'PACT_CLOSED' })
  }

  const again = (await openIn(t, directory)).db
  t.strictSame([contents(again), again.inDoubt().length], [{ A: 300, B: 200, C: 300, D: 4 }, 1])
  // An attached store finds its owner at work.
  t.equal(again.stats().recovery.clean, again.role === 'owner')
})

t.test('close waits no longer than lockTimeout, even from inside a transaction', async (t) => {
  const { db, directory } = await newStore(t, { lockTimeout: 20 })
  const error = await db
    .transaction((tx) => tx.put('k', 1).then(() => db.close()))
    .catch((error) => error)
  t.ok(error instanceof PactError && error.code === 'PACT_CLOSED')
  await db.close()
  t.equal((await openIn(t, directory)).db.size, 0)
})

t.test('a plain `using` closes the store', async (t) => {
  const { db, directory } = await newStore(t)
  db[Symbol.dispose]()
  await until(() => readdirSync(directory).length === namesWhenClosed().length)
  t.throws(() => db.get('k'), { code: 'PACT_CLOSED' })
})

for (const durability of ['strict', 'relaxed']) {
  for (const ending of ['idleness', 'process.exit']) {
    t.test(`a ${durability} store that is never closed loses nothing to ${ending}`, async (t) => {
      const [directory, options] = await storeForChild(t, { durability })
      const main = async ({ open }, directory, options, ending) => {
        const db = await open(directory, options)
        await db.transaction((tx) => tx.put('k', 1), { timeout: 1e9 })
        await db.begin().put('uncommitted', 1)
        if (ending === 'process.exit') process.exit(0)
      }
      t.equal(await startChild(t, main, [directory, options, ending]).exited, 0)
      t.strictSame(contents((await openIn(t, directory)).db), { k: 1 })
    })
  }
}

t.test('a read-only store shows the moment of its opening, and refuses writes', async (t) => {
  const { db, directory } = await withAccounts(t)
  const tx = db.begin()
  await tx.put('A', 0)
  await tx.prepare('U')
  const before = readFiles(directory)
  const reader = (await openIn(t, directory, { readOnly: true })).db
  const writes = [
    reader.put('A', 1),
    reader.delete('A'),
    reader.checkpoint(),
    reader.commitPrepared('U'),
    reader.transaction((tx) => tx.put('A', 1)),
  ]
  t.strictSame(new Set(await Promise.all(writes.map(outcome))), new Set(['PACT_READ_ONLY']))
  t.strictSame(readFiles(directory), before)
  await db.commitPrepared('U')
  t.strictSame([await reader.transaction((tx) => tx.get('A')), reader.inDoubt().length], [100, 1])
})

t.test('a read-only store opens with every write denied', async (t) => {
  const { directory } = await withAccounts(t)
  const permission = process.allowedNodeEnvironmentFlags.has('--permission')
    ? '--permission'
    : '--experimental-permission'
  const child = startChild(
    t,
    async ({ open, say }, directory) => {
      const db = await open(directory, { readOnly: true })
      say([db.get('A'), await open(directory).catch((error) => error.code)])
      await db.close()
    },
    [directory],
    { flags: [permission, '--allow-fs-read=*', '--no-warnings'] },
  )
  t.strictSame([await child.next(), await child.exited], [[100, 'PACT_IO'], 0])
})

t.test(
  'readers beside a writer that commits and checkpoints see whole, current states',
  async (t) => {
    const [directory, options] = await storeForChild(t)
    const writer = startChild(
      t,
      async ({ open, say }, directory, options) => {
        const db = await open(directory, options)
        for (let n = 1; ; n++) {
          await db.transaction((tx) =>
            Promise.all([tx.put('a', n), tx.put('b', n), tx.put('pad', Buffer.alloc(50_000))]),
          )
          if (n === 1) say('started')
          if (n % 3 === 0) await db.checkpoint()
        }
      },
      [directory, options],
    )
    await writer.next()
    const seen = []
    for (let i = 0; i < 150; i++) {
      const { db } = await openIn(t, directory, { readOnly: true })
      seen.push(db.get('a') === db.get('b') ? db.get('a') : 'torn')
      await sleep(1)
    }
    await writer.kill()
    t.ok(seen.every((n, i) => n >= (seen[i - 1] ?? 1)))
  },
)

t.test('a lone client does not starve the event loop', async (t) => {
  const { db } = await newStore(t)
  let hasTimerFired = false
  setTimeout(() => (hasTimerFired = true), 1)
  let puts = 0
  while (!hasTimerFired && puts < 100_000) await db.put('k', puts++)
  t.ok(hasTimerFired)
})

t.test('flush covers writes that were not awaited, however many', async (t) => {
  const { db } = await newStore(t, { durability: 'relaxed' })
  times(30_000, (i) => db.put(`k${i}`, i))
  await db.flush()
  t.equal(db.size, 30_000)
})

t.test("an open store leaves the application's signal handling alone", async (t) => {
  const graceful = startChild(
    t,
    async ({ open, say, hear }, ...store) => {
      process.once('SIGTERM', () => setTimeout(() => process.exit(7), 20))
      await open(...store)
      say('open')
      await hear()
    },
    await storeForChild(t),
  )
  const busy = startChild(
    t,
    async ({ open, say }, ...store) => {
      await open(...store)
      for (say('open'); ;);
    },
    await storeForChild(t),
  )
  for (const child of [graceful, busy]) await child.next().then(() => child.signal('SIGTERM'))
  t.strictSame([await graceful.exited, await busy.exited], [7, 'SIGTERM'])
})
