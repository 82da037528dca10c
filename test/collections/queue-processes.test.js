// Workers in real processes, which are killed.
import { appendFileSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { queue } from 'pactdb/collections'
import t from 'tap'
import { latch, times, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { openMember } from '../support/members.js'
import { newDirectory, openIn } from '../support/stores.js'
import { recordsOfQueue } from './support/saved.js'

const ENTRY = import.meta.resolve('pactdb/collections')
const NONE = { waiting: 0, delayed: 0, running: 0, failed: 0 }

/** A process that works for as long as its worker keeps it alive, and writes down each job's body. */
async function work({ open, say }, entry, directory, log, options) {
  const { appendFileSync } = await import('node:fs')
  const { queue } = await import(entry)
  const db = await open(directory, { shared: options.shared })
  const jobs = await queue(db, 'jobs', options.queue)
  const handler = async ({ body }) => {
    appendFileSync(log, `${body}\n`)
    if (body === 'poison') process.kill(process.pid, 'SIGKILL')
    if (body === 'close the worker') void worker.close()
    if (body === 'close the store') void db.close()
    await new Promise(setImmediate)
  }
  const worker = jobs.work(handler, { concurrency: options.concurrency })
  say(db.role)
}

function newWorkplace(t) {
  const [directory, log] = [newDirectory(), join(newDirectory(), 'log')]
  appendFileSync(log, '')
  return {
    directory,
    startWorker: (options) => startChild(t, work, [ENTRY, directory, log, options]),
    ran: () => readFileSync(log, 'utf8').split('\n').slice(0, -1),
  }
}

t.test('a job that kills its process ends up failed', async (t) => {
  const { directory, startWorker, ran } = newWorkplace(t)
  const options = { attempts: 2, lease: 50 }
  const first = await openIn(t, directory)
  await (await queue(first.db, 'jobs')).add('poison')
  await first.db.close()
  for (const life of [1, 2])
    t.equal(await startWorker({ queue: options }).exited, 'SIGKILL', `life ${life}`)
  const jobs = await queue((await openIn(t, directory)).db, 'jobs', options)
  const worker = jobs.work(() => t.fail('it has no attempt left'))
  await until(() => jobs.counts().failed === 1)
  await worker.close()
  t.match(jobs.failed(), [{ body: 'poison', attempt: 2 }])
  t.strictSame(ran(), ['poison', 'poison'])
})

t.test('a worker keeps its process alive until it or its store is closed', async (t) => {
  for (const body of ['close the worker', 'close the store']) {
    const { directory, startWorker, ran } = newWorkplace(t)
    const { db } = await openIn(t, directory)
    await (await queue(db, 'jobs')).add(body, { delay: 400 })
    await db.close()
    t.strictSame([await startWorker({}).exited, ran()], [0, [body]])
  }
})

t.test('workers in several processes run each committed job, through kills', async (t) => {
  const { directory, startWorker, ran } = newWorkplace(t)
  const options = { shared: true, concurrency: 4, queue: { lease: 1000, attempts: 1000 } }
  const owner = startWorker(options)
  t.equal(await owner.next(), 'owner')
  const [victim, survivor] = times(2, () => startWorker(options))
  await Promise.all([victim.next(), survivor.next()])
  const { db } = await openIn(t, directory, { shared: true })
  const jobs = await queue(db, 'jobs')
  const produce = (i) =>
    db.transaction(async (tx) => {
      await jobs.in(tx).add(`${i}`)
      const aborted = (sub) => jobs.in(sub).add('aborted').then(Promise.reject.bind(Promise))
      await tx.transaction(aborted).catch(() => undefined)
    })
  for (const [round, child] of [owner, victim].entries()) {
    const produced = Promise.all(times(150, (i) => produce(150 * round + i)))
    await until(() => ran().some((body) => body >= 150 * round))
    await child.kill()
    await produced
  }
  await until(() => Object.values(jobs.counts()).every((count) => count === 0))
  t.strictSame([...new Set(ran())].sort(), times(300, String).sort())
  await survivor.kill()
})

t.test('attached workers share a backlog, and keep their jobs through a takeover', async (t) => {
  const directory = newDirectory()
  const owner = await openMember(t, directory)
  const members = [await openMember(t, directory), await openMember(t, directory)]
  const queues = await Promise.all(members.map(({ db }) => queue(db, 'jobs')))
  const [runs, end] = [[], latch()]
  const handler = ({ body }, { signal }) => runs.push({ body, signal }) && end
  const workers = queues.map((jobs) => jobs.work(handler, { concurrency: 5 }))
  const produced = await queue(owner.db, 'jobs')
  await Promise.all(times(60, (i) => produced.add(i, { id: `${i}` })))
  await until(() => runs.length === 10)
  await owner.db.close()
  for (const jobs of queues) {
    const calls = [jobs.add('x', { id: 'x' }), jobs.cancel('x'), jobs.cancel('x')]
    t.strictSame(await Promise.all(calls), ['x', true, false], 'calls on one id keep their order')
  }
  await queues[0].cancel(`${runs[9].body}`)
  await until(() => runs[9].signal.aborted)
  end.open()
  await until(() => queues[0].counts().waiting === 0 && runs.length === 60)
  await Promise.all(workers.map((worker) => worker.close()))
  t.strictSame(
    runs.map(({ body }) => body).sort((a, b) => a - b),
    times(60, (i) => i),
  )
  t.equal(runs.filter(({ signal }) => signal.aborted).length, 1)
  t.strictSame([queues[1].counts(), members.flatMap(({ warnings }) => warnings)], [NONE, []])
})

t.test('an attached worker that loses a job takes the next, and then looks again', async (t) => {
  const directory = newDirectory()
  const owner = await openMember(t, directory, { lockTimeout: Infinity })
  const member = await openMember(t, directory, { lockTimeout: Infinity })
  const jobs = await queue(member.db, 'jobs')
  for (const id of ['contested', 'next']) await jobs.add(id, { id })
  // This stands for a rival's claim. It aborts, so the feed says nothing of it.
  const rival = owner.db.begin()
  await recordsOfQueue(owner.db, 'jobs').in(rival).delete(['contested', 'state'])
  const ran = []
  const worker = jobs.work(({ body, attempt }) => void ran.push([body, attempt]))
  await until(() => ran.length === 1 && jobs.counts().running === 0)
  await rival.abort()
  await until(() => ran.length === 2)
  await worker.close()
  t.strictSame(ran, [
    ['next', 1],
    ['contested', 1],
  ])
  t.strictSame(member.warnings, [])
})
