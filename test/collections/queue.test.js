// Adding, running, listing and cancelling jobs, on real files.
import { AsyncLocalStorage } from 'node:async_hooks'
import { verify } from 'pactdb'
import { collection, queue } from 'pactdb/collections'
import t from 'tap'
import { z } from 'zod'
import { barrier, isPending, latch, outcome, times, turn, until } from '../support/async.js'
import { faultyStore } from '../support/faulty-disk.js'
import { SCHEMES } from '../support/schemes.js'
import { newStore, openIn } from '../support/stores.js'
import { recordsOfQueue } from './support/saved.js'

const NONE = { waiting: 0, delayed: 0, running: 0, failed: 0 }

async function newQueue(t, options, storeOptions) {
  const store = await newStore(t, storeOptions)
  return { ...store, jobs: await queue(store.db, 'jobs', options) }
}

function isDrained(jobs) {
  const { waiting, running } = jobs.counts()
  return waiting + running === 0
}

/** Runs all that is due, and resolves with the bodies in the order in which they started. */
async function drain(jobs, options) {
  const bodies = []
  const worker = jobs.work(({ body }) => void bodies.push(body), options)
  await until(() => isDrained(jobs))
  await worker.close()
  return bodies
}

t.test('a job runs once, as it was added, and leaves nothing behind', async (t) => {
  const { db, jobs, warnings } = await newQueue(t)
  const body = { to: 'ada', at: new Date(5) }
  const added = jobs.add(body)
  body.to = 'changed'
  const id = await added
  t.strictSame(jobs.counts(), { ...NONE, waiting: 1 })
  t.equal(db.size, 0, 'the store’s own keys do not show it')
  const seen = []
  const worker = jobs.work(
    (job, { signal }) => void seen.push([job, jobs.counts(), signal.aborted]),
  )
  await until(() => seen.length > 0)
  await worker[Symbol.asyncDispose]()
  const job = { id, body: { to: 'ada', at: new Date(5) }, attempt: 1 }
  t.strictSame(seen, [[job, { ...NONE, running: 1 }, false]])
  t.strictSame([jobs.counts(), warnings, jobs.name], [NONE, [], 'jobs'])
  await jobs.add(undefined, { id })
  t.strictSame(await drain(jobs), [undefined], 'its id is free again')
})

for (const [scheme, options] of Object.entries(SCHEMES)) {
  t.test(`under ${scheme}, a job exists only if its transaction commits`, async (t) => {
    const { db, jobs } = await newQueue(t, {}, options)
    const ran = []
    const worker = jobs.work(({ body }) => void ran.push(body))
    const abort = async (tx, body) => {
      await jobs.in(tx).add(body)
      await turn()
      throw new Error('no')
    }
    await t.rejects(db.transaction((tx) => abort(tx, 'aborted')))
    await db.transaction(async (tx) => {
      await tx.transaction((sub) => abort(sub, 'aborted child')).catch(() => undefined)
      await tx.transaction((sub) => jobs.in(sub).add('child'))
      void jobs.in(tx).add('not awaited')
    })
    const [undone, prepared] = [db.begin(), db.begin()]
    await undone.transaction((sub) => jobs.in(sub).add('child of aborted'))
    await jobs.in(prepared).add('prepared')
    await prepared.prepare('p')
    await jobs.add('beside open transactions')
    await until(() => ran.length === 3)
    await undone.abort()
    await db.commitPrepared('p')
    await until(() => isDrained(jobs))
    await worker.close()
    t.strictSame(ran, ['child', 'not awaited', 'beside open transactions', 'prepared'])
  })

  t.test(`under ${scheme}, producers and rival workers lose and repeat nothing`, async (t) => {
    const { db, jobs, warnings } = await newQueue(t, {}, options)
    const allHaveAdded = barrier(20)
    const produce = async (tx, i) => {
      for (let n = 0; n < 5; n++) await jobs.in(tx).add(5 * i + n, n === 0 ? { id: `${i}` } : {})
      await allHaveAdded()
    }
    await Promise.all(times(20, (i) => db.transaction((tx) => produce(tx, i), { retries: 0 })))
    const ran = await Promise.all(times(3, () => drain(jobs, { concurrency: 7 })))
    t.strictSame(
      ran.flat().sort((a, b) => a - b),
      times(100, (i) => i),
    )
    t.strictSame(warnings, [])
  })
}

t.test('jobs start in the order of their calls, whatever their ids and schemas', async (t) => {
  const slowFirst = z.number().refine(async (n) => n > 0 || (await turn(true)))
  const { db, jobs } = await newQueue(t, { schema: slowFirst })
  const other = await queue(db, 'jobs')
  await db.transaction((tx) =>
    Promise.all(times(300, (i) => (i % 3 ? other : jobs).in(tx).add(i, { id: `${999 - i}` }))),
  )
  await Promise.all(times(50, (i) => other.add(300 + i)))
  t.strictSame(
    await drain(jobs, { concurrency: 300 }),
    times(350, (i) => i),
  )
})

t.test('a worker fills its slots and no more, and close waits for them', async (t) => {
  const { jobs } = await newQueue(t)
  await Promise.all(times(10, (i) => jobs.add(i)))
  const started = []
  const gates = times(10, latch)
  const worker = jobs.work(({ body }) => started.push(body) && gates[body], { concurrency: 3 })
  await until(() => started.length === 3)
  gates[1].open()
  await until(() => started.length === 4)
  t.strictSame(jobs.counts(), { ...NONE, waiting: 6, running: 3 })
  const closed = worker.close()
  t.ok(await isPending(closed))
  for (const gate of gates) gate.open()
  await closed
  t.strictSame([started, jobs.counts()], [[0, 1, 2, 3], { ...NONE, waiting: 6 }])
})

t.test('an id that is in the queue adds nothing', async (t) => {
  const { db, jobs } = await newQueue(t)
  const ids = await Promise.all(times(5, (i) => jobs.add(i, { id: 'a' })))
  t.strictSame(ids, ['a', 'a', 'a', 'a', 'a'])
  await db.transaction((tx) => Promise.all(times(2, (i) => jobs.in(tx).add(`b${i}`, { id: 'b' }))))
  t.strictSame(await drain(jobs), [0, 'b0'])
})

t.test('a transaction that has found an id taken holds up only that job’s end', async (t) => {
  const { db, jobs } = await newQueue(t, {}, { lockTimeout: Infinity })
  await Promise.all(times(3, (i) => jobs.add(i, { id: `${i}` })))
  const tx = db.begin()
  await jobs.in(tx).add('again', { id: '0' })
  const drained = drain(jobs, { concurrency: 3 })
  await until(() => jobs.counts().waiting === 0 && jobs.counts().running === 1)
  await tx.commit()
  t.strictSame(await drained, [0, 1, 2])
})

t.test('finding an id taken by a commit that is not yet saved holds up no claim', async (t) => {
  const { db, disk } = await faultyStore(t, { lockTimeout: Infinity })
  const jobs = await queue(db, 'jobs')
  const sync = disk.hold('sync')
  const added = jobs.add('first', { id: 'a' })
  await sync.reached
  const tx = db.begin()
  await jobs.in(tx).add('again', { id: 'a' })
  sync.release()
  await added
  const started = latch()
  const worker = jobs.work(({ body }) => started.open(body))
  t.equal(await started, 'first')
  await tx.commit()
  await worker.close()
})

t.test('whatever a handler throws becomes the failed job’s error', async (t) => {
  const { db, directory, jobs } = await newQueue(t, { attempts: 1 })
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  const cases = [
    [new Error('plain'), 'plain'],
    [undefined, 'undefined'],
    [Symbol('s'), 'Symbol(s)'],
    [Object.create(null), '[Object: null prototype] {}'],
    [proxy, 'an error with no text'],
    [`x${'😀'.repeat(5000)}`, `x${'😀'.repeat(999)}\ufffd`],
  ]
  const ids = await Promise.all(cases.map((_, i) => jobs.add(i)))
  const worker = jobs.work(({ body }) => {
    throw cases[body][0]
  })
  await until(() => isDrained(jobs))
  await worker.close()
  const failed = jobs.failed()
  t.strictSame(
    failed.map(({ failedAt, ...job }) => ({ ...job, isDated: failedAt instanceof Date })),
    cases.map(([, error], i) => ({ id: ids[i], body: i, attempt: 1, error, isDated: true })),
  )
  t.strictSame(jobs.failed({ limit: 2 }), failed.slice(0, 2))

  await jobs.add('not added', { id: ids[0] })
  t.strictSame([await jobs.retry(ids[0]), await jobs.retry(ids[0])], [true, false])
  t.strictSame([await jobs.cancel(ids[1]), await jobs.cancel(ids[1])], [true, false])
  t.equal(await jobs.retry('unknown'), false)
  t.strictSame(await drain(jobs), [0])
  t.strictSame(jobs.counts(), { ...NONE, failed: 4 })
  await db.close()
  t.strictSame((await verify(directory)).problems, [])
})

t.test('a body that cannot be decoded fails its job alone', async (t) => {
  const types = { URL: { class: URL, encode: String, decode: (text) => new URL(text) } }
  const { db, directory, jobs } = await newQueue(t, {}, { types })
  await jobs.add(new URL('file:///a'), { id: 'url' })
  await jobs.add('plain')
  await db.close()

  const without = await openIn(t, directory)
  const blind = await queue(without.db, 'jobs', { attempts: 1 })
  t.strictSame(await drain(blind), ['plain'])
  const [failed] = blind.failed()
  t.match([failed.id, failed.error], ['url', /URL/])
  t.throws(() => failed.body, { code: 'PACT_FORMAT' })
  await blind.retry('url')
  await without.db.close()

  const again = await openIn(t, directory, { types })
  t.strictSame((await drain(await queue(again.db, 'jobs'))).map(String), ['file:///a'])
})

t.test(
  'a job that has lost one of its two records holds up neither the queue nor its id',
  async (t) => {
    const { db, jobs } = await newQueue(t, { attempts: 1 })
    await Promise.all(['no body', 'no state'].map((id) => jobs.add('old', { id })))
    // This is what a salvage can leave.
    const records = recordsOfQueue(db, 'jobs')
    await Promise.all([records.delete(['no body', 'body']), records.delete(['no state', 'state'])])
    await jobs.add('new', { id: 'no state' })
    t.strictSame(await drain(jobs), ['new'])
    t.match(jobs.failed()[0].error, /has lost its body/)
    t.equal(await jobs.cancel('no body'), true)
    t.equal(records.count(), 0)
  },
)

t.test('a cancelled job’s run is told, and cannot end a new job with its id', async (t) => {
  const { jobs } = await newQueue(t)
  const runs = []
  const handler = ({ body }, { signal }) => {
    runs.push({ body, signal, end: latch() })
    return runs.at(-1).end
  }
  const worker = jobs.work(handler, { concurrency: 2 })
  await jobs.add('old', { id: 'a' })
  await until(() => runs.length === 1)
  await Promise.all([jobs.cancel('a'), jobs.add('new', { id: 'a' })])
  await until(() => runs.length === 2)
  t.equal(runs[0].signal.reason.code, 'PACT_ABORTED')
  runs[0].end.open()
  await jobs.add('next')
  await until(() => runs.length === 3)
  t.strictSame([jobs.counts().running, runs[1].signal.aborted], [2, false])
  for (const { end } of runs) end.open()
  await worker.close()
  t.strictSame(jobs.counts(), NONE)
})

t.test('under relaxed, no job starts before its claim is synced', async (t) => {
  const { db, disk } = await faultyStore(t, { durability: 'relaxed' })
  const jobs = await queue(db, 'jobs')
  await jobs.add('a')
  await db.flush()
  const sync = disk.hold('sync')
  const ran = []
  const worker = jobs.work(({ body }) => void ran.push(body), { concurrency: 2 })
  await sync.reached
  await turn()
  t.strictSame(ran, [])
  sync.release()
  await until(() => isDrained(jobs))
  await worker.close()
  t.strictSame(ran, ['a'])
})

t.test('a store that closes stops its workers, and keeps their jobs', async (t) => {
  const { db, directory, jobs, warnings } = await newQueue(t)
  const [started, end] = [latch(), latch()]
  await jobs.add('a')
  const busy = jobs.work((_, { signal }) => started.open(signal) ?? end)
  const signal = await started
  const idle = jobs.work(() => t.fail('it has no job'))
  await db.close()
  t.equal(signal.reason.code, 'PACT_CLOSED')
  end.open()
  await Promise.all([busy.close(), idle.close()])
  t.strictSame(warnings, [])
  t.throws(() => jobs.work(() => 0), { code: 'PACT_CLOSED' })
  t.throws(() => jobs.counts(), { code: 'PACT_CLOSED' })
  t.equal(await outcome(jobs.add('b')), 'PACT_CLOSED')

  const reader = await queue((await openIn(t, directory, { readOnly: true })).db, 'jobs')
  const { waiting, running } = reader.counts()
  t.equal(waiting + running, 1)
  t.throws(() => reader.work(() => 0), { code: 'PACT_READ_ONLY' })
  for (const call of [reader.add('b'), reader.cancel('b'), reader.retry('b')].map(outcome))
    t.equal(await call, 'PACT_READ_ONLY')
})

t.test('a store at its memoryLimit can be drained', async (t) => {
  const { db, directory, jobs } = await newQueue(t, {}, { recovery: 'log' })
  await Promise.all(times(20, (i) => jobs.add(i)))
  await db.close()
  const full = await openIn(t, directory, { recovery: 'log', memoryLimit: 1 })
  const same = await queue(full.db, 'jobs')
  t.equal(await outcome(same.add('more')), 'PACT_LIMIT')
  t.equal((await drain(same)).length, 20)
})

t.test('a store at its memoryLimit can fail jobs, and goes on to the next', async (t) => {
  const { db, directory, jobs } = await newQueue(t, { lease: 1 }, { recovery: 'log' })
  await Promise.all(['abandoned', 'throws', 'works'].map((id) => jobs.add(id, { id })))
  await new Promise((resolve) => jobs.work(() => resolve(db.close())))
  const full = await openIn(t, directory, { recovery: 'log', memoryLimit: 1 })
  const same = await queue(full.db, 'jobs', { attempts: 1 })
  const worker = same.work(({ body }) => body === 'throws' && Promise.reject(new Error('refused')))
  await until(() => isDrained(same) && same.counts().failed === 2)
  await worker.close()
  const errors = Object.fromEntries(same.failed().map(({ id, error }) => [id, error]))
  t.match(errors, { abandoned: /lease/, throws: /^$/ })
})

t.test('a handler has the async context of work(), not of the producer', async (t) => {
  const { jobs } = await newQueue(t)
  const [context, seen] = [new AsyncLocalStorage(), latch()]
  const worker = context.run('worker', () => jobs.work(() => seen.open(context.getStore())))
  await turn()
  await context.run('request', () => jobs.add(1))
  t.equal(await seen, 'worker')
  await worker.close()
})

t.test('a schema’s output is the body, and its refusal changes nothing', async (t) => {
  const schema = z.object({ to: z.string().trim() })
  const { db, jobs } = await newQueue(t, { schema })
  await t.rejects(jobs.add({ to: 1 }), { code: 'PACT_INVALID_VALUE', issues: [{ path: ['to'] }] })
  await db.transaction(async (tx) => {
    t.equal(await outcome(jobs.in(tx).add({})), 'PACT_INVALID_VALUE')
    await jobs.in(tx).add({ to: ' ada ' })
  })
  const unseen = db.transaction((tx) => void jobs.in(tx).add({}))
  t.equal(await outcome(unseen), 'PACT_ABORTED')
  t.strictSame(await drain(jobs), [{ to: 'ada' }])
})

t.test('wrong arguments are named', async (t) => {
  const { db, jobs } = await newQueue(t)
  const other = await newStore(t)
  const calls = [
    [/store/, () => queue({}, 'q')],
    [/name of a queue/, () => queue(db, '')],
    [/attempts/, () => queue(db, 'q', { attempts: 0 })],
    [/backoff/, () => queue(db, 'q', { backoff: [] })],
    [/backoff/, () => queue(db, 'q', { backoff: [1, NaN] })],
    [/lease/, () => queue(db, 'q', { lease: Infinity })],
    [/schema/, () => queue(db, 'q', { schema: {} })],
    [/"retries"/, () => queue(db, 'q', { retries: 1 })],
    [/delay/, () => jobs.add(1, { delay: -1 })],
    [/ id /, () => jobs.add(1, { id: 17 })],
    [/ id /, () => jobs.cancel('')],
    [/ id /, () => jobs.retry()],
    [/handler/, () => jobs.work()],
    [/concurrency/, () => jobs.work(() => 0, { concurrency: 0 })],
    [/limit/, () => jobs.failed({ limit: -1 })],
    [/another store/, () => other.db.transaction((tx) => jobs.in(tx))],
  ]
  for (const [message, call] of calls)
    await t.rejects(async () => call(), { name: 'TypeError', message })
  t.equal(await outcome(jobs.add(1, { id: 'x'.repeat(1025) })), 'PACT_LIMIT')
  t.equal(await outcome(jobs.cancel('\ud800')), 'PACT_INVALID_KEY')
  t.equal(await outcome(jobs.add(() => 0)), 'PACT_INVALID_VALUE')
  t.strictSame(jobs.counts(), NONE)
})

t.test('a queue and a collection cannot have one name', async (t) => {
  const { db } = await newQueue(t)
  await collection(db, 'orders', { key: ['id', 'part'] })
  const refusal = { code: 'PACT_FORMAT', message: /is a (queue|collection)/ }
  await t.rejects(queue(db, 'orders'), refusal)
  await t.rejects(collection(db, 'jobs', { key: ['id', 'part'] }), refusal)
})
