// What abstract-level's suite does not cover: classic-level's additions, the disk, and neighbours.
import { once } from 'node:events'
import { existsSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Level } from 'level'
import { EntryStream } from 'level-read-stream'
import { open } from 'pactdb'
import { PactLevel } from 'pactdb/level'
import { SearchIndex } from 'search-index'
import t from 'tap'
import { nodeDisk } from '../../dist/disk/node-disk.js'
import { collect, isPending, times } from '../support/async.js'
import { startChild } from '../support/children.js'
import { FaultyDisk } from '../support/faulty-disk.js'
import { contents, damaged, newDirectory, openIn, putAll, readFiles } from '../support/stores.js'

const ENTRY = import.meta.resolve('pactdb/level')

function newLevel(t, options, directory = newDirectory()) {
  const db = new PactLevel(directory, options)
  t.teardown(() => db.close().catch(() => undefined))
  return db
}

async function causeOf(db) {
  const error = await db.open().catch((error) => error)
  return error?.code === 'LEVEL_DATABASE_NOT_OPEN' ? error.cause : undefined
}

/** PactLevel has no way in for another disk, so the real one opens files through the hook. */
async function faultyLevel(t, options) {
  const disk = new FaultyDisk()
  const { open } = nodeDisk
  nodeDisk.open = disk.wrap({ open }).open
  const db = newLevel(t, options)
  await db.open().finally(() => (nodeDisk.open = open))
  return { db, disk }
}

const puts = (count) => times(count, (i) => ({ type: 'put', key: `k${1e5 + i}`, value: 'v' }))

t.test('location, parents that are missing, and the options of others', async (t) => {
  const location = join(newDirectory(), 'a', 'b')
  const db = newLevel(t, { cacheSize: 1, compression: false, mine: 1 }, location)
  await db.put('a', '1')
  t.equal(db.getProperty('leveldb.stats'), '')
  t.equal(db.location, location)
  t.throws(() => new PactLevel(), TypeError)
  t.match(await causeOf(newLevel(t, { durability: 'always' })), { message: /durability/ })
})

t.test('createIfMissing and errorIfExists leave things as they were', async (t) => {
  const missing = join(newDirectory(), 'missing')
  t.match(await causeOf(newLevel(t, { createIfMissing: false }, missing)), {
    message: /does not exist/,
  })
  t.notOk(existsSync(missing))
  const db = newLevel(t, { errorIfExists: true }, missing)
  await db.put('a', '1')
  await db.close()
  const before = readFiles(missing)
  t.match(await causeOf(db), { message: /exists/ })
  t.strictSame(readFiles(missing), before)
})

t.test('a second opener gets LEVEL_LOCKED, and opens once the first has closed', async (t) => {
  const first = newLevel(t)
  await first.put('a', '1')
  const second = newLevel(t, {}, first.location)
  t.match(await causeOf(second), { code: 'LEVEL_LOCKED', cause: { code: 'PACT_LOCKED' } })
  await first.close()
  await second.open()
  t.equal(await second.get('a'), '1')
})

t.test('a LevelDB directory is left as it is, and the import command is named', async (t) => {
  const real = new Level(newDirectory())
  await real.put('a', '1')
  await real.close()
  const before = readFiles(real.location)
  const refusal = { code: 'PACT_NOT_A_STORE', message: /LevelDB.*pactdb import/ }
  for (const options of [{}, { createIfMissing: false }, { errorIfExists: true }]) {
    const warnings = []
    const onWarning = (warning) => warnings.push(warning)
    t.match(await causeOf(newLevel(t, { ...options, onWarning }, real.location)), refusal)
    t.match(warnings, [{ code: 'PACT_LEVELDB_FOUND', message: refusal.message }])
  }
  await t.rejects(PactLevel.destroy(real.location), refusal)
  await t.rejects(open(real.location), refusal)
  t.strictSame(readFiles(real.location), before)
  t.equal(readdirSync(real.location).length, before.size)
})

t.test('a write waits for the disk only if it is asked to, and is hidden till then', async (t) => {
  const writes = {
    put: (db, options) => db.put('a', 'new', options),
    del: (db, options) => db.del('a', options),
    batch: (db, options) => db.batch([{ type: 'put', key: 'a', value: 'new' }], options),
    chained: (db, options) => db.batch().put('a', 'new').write(options),
    clear: (db, options) => db.clear(options),
  }
  for (const [durability, options] of [['relaxed', { sync: true }], ['strict'], [undefined]]) {
    const { db: root, disk } = await faultyLevel(t, { durability })
    for (const db of [root, root.sublevel('sub')]) {
      for (const [name, write] of Object.entries(writes)) {
        await db.put('a', 'old', { sync: true })
        const sync = disk.hold('sync')
        const written = write(db, options)
        if (durability === undefined) await written
        else await sync.reached
        const isHeld = durability !== undefined && (await isPending(written))
        t.equal(isHeld, durability !== undefined, `${name} under ${durability}`)
        t.equal(db.getSync('a') === 'old', isHeld)
        sync.release()
        await written
      }
    }
  }
})

t.test("failures of the disk have Level's codes", async (t) => {
  const { db, disk } = await faultyLevel(t)
  disk.fail('write', 'ENOSPC')
  const failure = await db.batch(puts(3)).catch((error) => error)
  t.match(failure, { code: 'LEVEL_IO_ERROR', cause: { code: 'PACT_IO' } })
  t.strictSame(await db.keys().all(), [])
  await db.put('kept', 'MARK')
  await db.close()
  await PactLevel.repair(db.location)

  const rotten = damaged(db.location, (bytes) => bytes[bytes.indexOf('MARK')]++)
  t.match(await causeOf(newLevel(t, {}, rotten)), { code: 'LEVEL_CORRUPTION' })
  await t.rejects(PactLevel.repair(rotten), { code: 'LEVEL_CORRUPTION', message: /salvage/ })
})

t.test('after a failed sync it closes with a warning, and opens again', async (t) => {
  const warnings = []
  const { db, disk } = await faultyLevel(t, { onWarning: ({ code }) => warnings.push(code) })
  disk.fail('sync', 'EIO')
  await db.put('a', '1')
  await t.rejects(db.put('b', '2', { sync: true }), { code: 'LEVEL_IO_ERROR' })
  await db.close()
  t.ok(warnings.includes('PACT_SYNC_FAILED'))
  await db.open()
  t.equal(await db.get('a'), '1')
})

t.test('a clear sees the calls before it, and none after it', async (t) => {
  const { db, disk } = await faultyLevel(t)
  await db.batch(puts(7))
  const first = { limit: 2 }
  await Promise.all([db.put('z', ''), db.clear(first), db.del('k100000'), db.clear(first)])
  t.strictSame(await db.keys().all(), ['k100004', 'k100005', 'k100006', 'z'])

  disk.fail('write', 'ENOSPC')
  await Promise.allSettled([db.put('y', ''), db.clear(), db.put('z', 'new')])
  t.strictSame(await db.iterator().all(), [['z', 'new']])
})

t.test('a batch with a refused key writes nothing', async (t) => {
  const db = newLevel(t)
  const tooLong = { type: 'put', key: 'k'.repeat(2 ** 14 + 1), value: 'v' }
  await t.rejects(db.batch([...puts(2), tooLong]), { code: 'PACT_LIMIT' })
  t.strictSame(await db.keys().all(), [])
})

for (const recovery of ['log', 'shadow']) {
  t.test(`what was acknowledged outlives kill -9, on '${recovery}'`, async (t) => {
    const directory = newDirectory()
    const write = async ({ say }, entry, directory, recovery) => {
      const db = new (await import(entry)).PactLevel(directory, { recovery })
      await db.open()
      for (let i = 1; ; i++) {
        await db.batch().put('a', i).put('b', i).write()
        say(i)
      }
    }
    const child = startChild(t, write, [ENTRY, directory, recovery])
    while ((await child.next()) < 100);
    await child.kill()
    const last = (await child.rest()).at(-1) ?? 100
    const [a, b] = await newLevel(t, { onWarning() {} }, directory).getMany(['a', 'b'])
    t.equal(a, b)
    t.ok(Number(a) >= last)
  })

  t.test(`writes take effect in the order of the calls, on '${recovery}'`, async (t) => {
    const db = newLevel(t, { recovery })
    await db.batch(puts(10_000))
    const calls = [db.put('before', '1'), db.clear(), db.put('after', '1'), db.put('k100001', '2')]
    await calls[0]
    calls.push(db.put('k109999', '3'), db.del('after'), db.close())
    await Promise.all(calls)
    await db.open()
    t.strictSame(await db.iterator().all(), [
      ['k100001', '2'],
      ['k109999', '3'],
    ])
  })

  t.test(`an iterator keeps its moment through compactRange, on '${recovery}'`, async (t) => {
    const db = newLevel(t, { recovery })
    await db.batch(puts(3000))
    const size = await db.approximateSize('k', 'l')
    t.equal(await db.approximateSize('k100000', 'k101000'), size / 3)
    const [keys, snapshot] = [db.keys(), db.snapshot()]
    await db.clear()
    await db.compactRange('a', 'z')
    t.equal(await db.approximateSize('k', 'l'), 0)
    t.equal((await keys.all()).length, 3000)
    t.equal(await db.get('k102999', { snapshot }), 'v')
    await t.rejects(newLevel(t).get('a', { snapshot }), TypeError)
  })

  t.test(`search-index runs on it, on '${recovery}'`, async (t) => {
    const name = newDirectory()
    class Chosen extends PactLevel {
      constructor(location, options) {
        super(location, { ...options, recovery })
      }
    }
    const found = async (index, word) => (await index.SEARCH([word])).RESULT.map(({ _id }) => _id)
    const openIndex = async () => {
      const index = new SearchIndex({ name, Level: Chosen })
      await once(index.INDEX.EVENTS, 'ready')
      return index
    }
    const index = await openIndex()
    await index.PUT([
      { _id: 'a', text: 'shadow versions swap a map', year: 1977 },
      { _id: 'b', text: 'a log is read backwards', year: 1981 },
      { _id: 'c', text: 'the log and the map', year: 2011 },
    ])
    t.strictSame((await found(index, 'map')).sort(), ['a', 'c'])
    await index.DELETE('c')
    await index.INDEX.STORE.close()

    const again = await openIndex()
    t.strictSame(await found(again, 'log'), ['b'])
    t.match(await again.QUERY({ FIELD: 'year', VALUE: { GTE: 1970, LTE: 1980 } }), {
      RESULT_LENGTH: 1,
      RESULT: [{ _id: 'a' }],
    })
    await again.INDEX.STORE.close()
    t.ok((await openIn(t, name, { recovery })).db.size > 10, 'and its data lies in a store')
  })
}

t.test('buffers may be used again once a call has returned', async (t) => {
  const db = newLevel(t, { keyEncoding: 'buffer', valueEncoding: 'buffer' })
  await db.open()
  const scratch = Buffer.of(1)
  const put = db.put(scratch, scratch)
  const batch = db.batch().put(scratch.fill(2), scratch)
  scratch.fill(3)
  await Promise.all([put, batch.write()])
  const value = await db.get(Buffer.of(1))
  t.equal(value.fill(9).buffer.byteLength, 1)
  t.strictSame(
    (await db.iterator().all()).flat(),
    [1, 1, 2, 2].map((byte) => Buffer.of(byte)),
  )
})

t.test('a loop of reads lets the write that it waits for through', async (t) => {
  const db = newLevel(t)
  const reads = [
    (key) => db.get(key),
    (key) => db.has(key),
    async (key) => (await db.getMany([key]))[0],
    async (key) => (await db.hasMany([key]))[0],
    async (key) => (await db.keys({ gte: key }).all())[0],
  ]
  for (const [i, read] of reads.entries()) {
    setTimeout(() => db.put(`k${i}`, 'v'), 1)
    while (!(await read(`k${i}`)));
  }
  t.equal((await collect(new EntryStream(db))).length, reads.length)
})

t.test('nextv is bounded by bytes too', async (t) => {
  const db = newLevel(t)
  await db.batch(times(5, (key) => ({ type: 'put', key, value: 'v'.repeat(600_000) })))
  t.equal((await db.values().nextv(5)).length, 2)
  t.equal((await db.keys().nextv(5)).length, 5)
  t.equal((await db.values({ highWaterMarkBytes: 0 }).nextv(5)).length, 1)
})

t.test('open() and PactLevel read what the other wrote', async (t) => {
  const { db: store, directory } = await openIn(t, newDirectory())
  await putAll(store, { object: { a: [1] }, view: Uint8Array.of(104, 105), date: new Date(0) })
  await store.close()

  const db = newLevel(t, {}, directory)
  t.strictSame(await db.get('object', { valueEncoding: 'json' }), { a: [1] })
  t.equal(await db.get('view'), 'hi')
  await t.rejects(db.get('date'), { code: 'LEVEL_DECODE_ERROR', message: /"date"/ })
  await db.clear()
  const lengths = [0, 31, 32, 255, 256, 65535, 65536]
  const written = Object.fromEntries([
    ['marked', `\ufeff${'x'.repeat(100)}`],
    ...lengths.map((length) => [`text ${length}`, 'x'.repeat(length)]),
    ...lengths.map((length) => [`bytes ${length}`, Buffer.alloc(length, 0xff)]),
  ])
  for (const [key, value] of Object.entries(written)) {
    await db.put(key, value, { valueEncoding: typeof value === 'string' ? 'utf8' : 'buffer' })
  }
  await db.close()
  t.strictSame(contents((await openIn(t, directory)).db), written)
})

t.test('a store with a prepared transaction is refused, and stays as it was', async (t) => {
  const { db: store, directory } = await openIn(t, newDirectory())
  const tx = store.begin()
  await tx.put('a', 'prepared')
  await tx.prepare('order')
  await store.close()
  t.match(await causeOf(newLevel(t, {}, directory)), { code: 'PACT_CONFLICT', message: /resolve/ })
  t.ok(await (await openIn(t, directory)).db.commitPrepared('order'))
})

t.test('a mirror holds all of it', async (t) => {
  const mirror = newDirectory()
  const db = newLevel(t, { mirror })
  await db.put('a', '1')
  await db.close()
  t.equal(await newLevel(t, { mirror, createIfMissing: false, onWarning() {} }).get('a'), '1')
})

t.test('destroy removes a closed store, and nothing else', async (t) => {
  const [db, other] = [newLevel(t), newLevel(t, { recovery: 'shadow' })]
  await Promise.all([db.put('a', '1'), other.put('a', '1')])
  await t.rejects(PactLevel.destroy(db.location), { code: 'LEVEL_LOCKED' })
  await Promise.all([db.close(), other.close()])
  writeFileSync(join(other.location, 'notes.txt'), 'mine')
  for (const { location } of [db, db, other, other]) await PactLevel.destroy(location)
  t.notOk(existsSync(db.location))
  t.strictSame(readdirSync(other.location), ['notes.txt'])
})

t.test("close stops a compactRange on 'shadow', and loses nothing", async (t) => {
  const options = { recovery: 'shadow', valueEncoding: 'buffer' }
  const db = newLevel(t, options)
  const value = Buffer.alloc(10_000)
  for (let i = 0; i < 32; i++) {
    await db.batch(times(100, (j) => ({ type: 'put', key: `${i}.${j}`, value })))
  }
  const oldFiles = readdirSync(db.location).filter((name) => name.endsWith('.versions'))
  await Promise.all([db.compactRange('a', 'z'), db.close()])
  t.ok(
    oldFiles.some((name) => existsSync(join(db.location, name))),
    'some were not yet emptied',
  )
  t.equal((await newLevel(t, options, db.location).keys().all()).length, 3200)
})
