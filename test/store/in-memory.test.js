// `openInMemory`: the same engine, with no files.
import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { open, openInMemory, verify } from 'pactdb'
import { collection, queue } from 'pactdb/collections'
import { federate, inProcess } from 'pactdb/federation'
import t from 'tap'
import { MemoryDisk } from '../../dist/disk/memory-disk.js'
import { latch } from '../support/async.js'
import { ENTRY } from '../support/children.js'
import { contents, newDirectory, numbered, openIn, putAll } from '../support/stores.js'
import { defineMoney } from '../support/user-types.js'

async function inMemory(t, options) {
  const db = await openInMemory({ onWarning: (warning) => t.error(warning), ...options })
  t.teardown(() => db.close())
  return db
}

for (const recovery of ['log', 'shadow']) {
  t.test(`it has history, prepares, checkpoints and real backups under ${recovery}`, async (t) => {
    const encryption = { key: Buffer.alloc(32, 1) }
    const db = await inMemory(t, { recovery, history: { maxAge: 60_000 }, encryption })
    const other = await inMemory(t, { recovery })
    const [start, watcher] = [db.position, db.watch()]
    const objects = { ...numbered(2000), large: 'x'.repeat(100_000) }
    await db.put('large', 0)
    await putAll(db, objects)
    const tx = db.begin()
    await tx.put('prepared', 1)
    await tx.prepare('p')
    await db.checkpoint()
    await db.flush()
    const first = [{ key: 'large', value: 0 }]
    t.strictSame((await watcher.next()).value, first)
    t.strictSame((await db.changes({ after: start }).next()).value.changes, first)
    t.strictSame([contents(db), other.size], [objects, 0])
    await t.rejects(other.changes({ after: db.position }).next(), { code: 'PACT_HISTORY_GONE' })

    const backup = join(newDirectory(), 'a', 'b')
    await db.backup(backup)
    await t.rejects(db.backup(backup), { code: 'PACT_NOT_A_STORE' })
    await db.close()
    t.throws(() => db.get('large'), { code: 'PACT_CLOSED' })
    t.match(await verify(backup, { encryption }), { ok: true })
    const { db: copy } = await openIn(t, backup, { recovery, encryption })
    await copy.commitPrepared('p')
    t.strictSame(contents(copy), { ...objects, prepared: 1 })
  })
}

t.test('stores in memory can be nodes, and back each other up to disk', async (t) => {
  const transport = inProcess()
  const [a, b] = [await inMemory(t), await inMemory(t)]
  const x = await federate(a, { name: 'x', transport })
  await federate(b, { name: 'y', transport })
  await x.transaction((tx) => Promise.all([tx.put('k', 1), tx.at('y').put('k', 2)]))
  const directories = { x: newDirectory(), y: newDirectory() }
  await x.backup(directories)
  t.strictSame([a.get('k'), b.get('k')], [1, 2])
  t.equal((await openIn(t, directories.y, { recovery: 'log' })).db.get('k'), 2)
})

t.test('it holds collections, whose records may hold instances', async (t) => {
  const { Money, types } = defineMoney()
  const db = await inMemory(t, { types })
  const orders = await collection(db, 'orders', { key: 'id' })
  await orders.insert({ id: 1, user: 'ada', total: new Money(5) })
  await orders.migrate('double', (order) => ({ ...order, total: new Money(2 * order.total.cents) }))
  const { by } = await collection(db, 'orders', { key: 'id', indexes: { user: { on: 'user' } } })
  const [{ total }] = by.user.range({ prefix: ['ada'] })
  t.strictSame([total instanceof Money, total.cents], [true, 10])
})

t.test('a loop of commits lets the event loop turn', async (t) => {
  const db = await inMemory(t)
  let hasTurned = false
  setImmediate(() => (hasTurned = true))
  while (!hasTurned) await db.put('k', 1)
  t.equal(db.get('k'), 1)
})

t.test('options about a directory are refused with the reason', async (t) => {
  const wrong = { mirror: './m', shared: true, readOnly: true, create: false, wait: 1 }
  for (const [name, value] of [...Object.entries(wrong), ['history', { directory: './h' }]]) {
    const message = new RegExp(`option ${name}.* makes no sense for openInMemory: `)
    await t.rejects(openInMemory({ [name]: value }), { name: 'TypeError', message })
  }
  await t.rejects(openInMemory('./data'), { name: 'TypeError', message: /options of openInMemory/ })
  await t.rejects(openInMemory({ x: 1 }), { message: /lockTimeout, history, encryption, memoryL/ })
  await t.rejects(open(':memory:'), /use openInMemory/)
  t.equal((await inMemory(t, { mirror: undefined })).size, 0)
})

t.test(
  'it needs no right to write or listen, works under fake timers, and frees memory',
  async (t) => {
    const source = `
    import { mock } from 'node:test'
    import { writeSync } from 'node:fs'
    const { openInMemory } = await import(${JSON.stringify(ENTRY)})
    mock.timers.enable()
    async function fill(recovery) {
      const db = await openInMemory({ recovery, history: true })
      for (let i = 0; i < 24; i++) await db.put('k' + i, Buffer.alloc(2 ** 20))
      await db.checkpoint()
      await db.close()
    }
    await fill('log')
    await fill('shadow')
    mock.timers.reset()
    for (let round = 0; process.memoryUsage().arrayBuffers > 2 ** 23; round++) {
      if (round === 100) throw new Error('the memory is not freed')
      await new Promise((resolve) => setTimeout(resolve, 10))
      gc()
    }
    await openInMemory({ history: true, durability: 'relaxed' }).then((db) => db.put('k', 1))
    writeSync(1, 'done')`
    const known = process.allowedNodeEnvironmentFlags
    const permission = known.has('--permission') ? '--permission' : '--experimental-permission'
    const flags = [permission, '--allow-fs-read=*', '--expose-gc', '--input-type=module']
    const node = [process.execPath, '--no-warnings', ...flags, '-e', source]
    // The test runner adds loaders to whatever is spawned, and those fail under the permission model.
    const { stdout, stderr } = spawnSync('env', ['-u', 'NODE_OPTIONS', ...node], {
      encoding: 'utf8',
    })
    t.strictSame({ stdout, stderr }, { stdout: 'done', stderr: '' })
  },
)

t.test('a file in memory reads as zeros where it was cut or never written', async (t) => {
  const file = await new MemoryDisk().open('/a', 'create')
  await file.write(Buffer.alloc(40_000, 1), 0)
  await file.truncate(20_000)
  await file.write(Buffer.alloc(1, 2), 70_000)
  const found = Buffer.alloc(80_000, 9)
  t.equal(await file.read(found, 0), 70_001)
  const wanted = Buffer.alloc(80_000).fill(1, 0, 20_000).fill(2, 70_000).fill(9, 70_001)
  t.ok(found.equals(wanted))
  t.equal(await file.read(found, 90_000), 0)
})

t.test('a queue runs a job that holds an instance, once its transaction commits', async (t) => {
  const { Money, types } = defineMoney()
  const db = await inMemory(t, { types })
  const receipts = await queue(db, 'receipts')
  const [bodies, ran] = [[], latch()]
  const worker = receipts.work(({ body }) => {
    bodies.push(body)
    ran.open()
  })
  const aborted = db.begin()
  await receipts.in(aborted).add('never')
  await aborted.abort()
  await db.transaction((tx) => receipts.in(tx).add({ total: new Money(250n) }))
  await ran
  await worker.close()
  t.equal(bodies.length, 1)
  t.type(bodies[0].total, Money)
  t.strictSame(receipts.counts(), { waiting: 0, delayed: 0, running: 0, failed: 0 })
})
