// Delays, backoff, leases and crashes, on a simulated clock and disk.
import { queue } from 'pactdb/collections'
import t from 'tap'
import { openStore } from '../../dist/store/open-store.js'
import { latch, times } from '../support/async.js'
import { randomSource, SEED } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedStorage } from '../support/simulated-storage.js'

const [SECOND, HOUR, DAY] = [1000, 3_600_000, 86_400_000]
const NONE = { waiting: 0, delayed: 0, running: 0, failed: 0 }
const NEVER = new Promise(() => undefined)

/** One machine, whose process can stall or be killed, and whose wall clock can step. */
class Machine {
  clock
  storage = new SimulatedStorage()
  warnings = []
  /** Gives the code with which a call of the disk fails, by its name. */
  faultOf = () => undefined
  /** Called wherever a crash could fall. */
  onMoment = () => undefined
  /** Milliseconds that have passed with no timer firing. */
  stall = 0
  /** Milliseconds by which the wall clock has stepped. */
  step = 0
  #process

  constructor(seed) {
    this.random = randomSource(seed)
    this.clock = new SimulatedClock(this.random)
  }

  sleep = (delay) => this.clock.sleep(delay)

  /** Starts a process that opens the store and its queue. */
  async start(options, { isInstant = true, ...storeOptions } = {}) {
    const process = (this.#process = { isAlive: true })
    const whileAlive = (callback) => () => process.isAlive && callback()
    const real = this.clock
    const clock = {
      ...real,
      now: () => real.now() + this.stall,
      date: () => real.date() + this.stall + this.step,
      after: (delay, callback) => real.after(delay, whileAlive(callback)),
      every: (delay, callback) => real.every(delay, whileAlive(callback)),
      nextTurn: (callback) => real.nextTurn(whileAlive(callback)),
      sleep: (delay) => new Promise((resolve) => clock.after(delay, resolve)),
    }
    const disk = new SimulatedDisk({
      storage: this.storage,
      clock,
      random: this.random,
      isInstant,
      onMoment: () => this.onMoment(),
      faultOf: (_, name) => this.faultOf(name),
    })
    const onWarning = ({ code }) => this.warnings.push(code)
    const db = await openStore({ disk, clock }, '/store', { onWarning, ...storeOptions })
    return { db, disk, sleep: clock.sleep, jobs: await queue(db, 'jobs', options) }
  }

  /** No timer of the process fires again, and the next one has the storage as it is at this moment. */
  kill({ losesPower = false } = {}) {
    this.#process.isAlive = false
    this.storage = losesPower ? this.storage.afterPowerLoss(this.random) : this.storage.afterKill()
  }
}

function simulated(name, test, seed = SEED) {
  t.test(name, (t) => {
    const machine = new Machine(seed)
    return machine.clock.run(test(t, machine))
  })
}

/** Starts a worker, and returns its runs: each job, with its signal and the time of its start. */
function record({ clock }, jobs, handler = () => undefined, options = undefined) {
  const runs = []
  const worker = jobs.work((job, { signal }) => {
    runs.push({ ...job, signal, at: clock.now() })
    return handler(job)
  }, options)
  const column = (field) => runs.map((run) => run[field])
  return { runs, worker, column }
}

function fail({ attempt }) {
  throw new Error(`attempt ${attempt}`)
}

simulated('delayed jobs run when they are due, even past a timer’s range', async (t, machine) => {
  const { jobs } = await machine.start()
  const { column } = record(machine, jobs)
  for (const delay of [26 * DAY, 2 * SECOND, SECOND, 0]) await jobs.add(delay, { delay })
  await machine.sleep(SECOND - 1)
  t.strictSame(jobs.counts(), { ...NONE, delayed: 3 })
  await machine.sleep(26 * DAY)
  t.strictSame(column('body'), [0, SECOND, 2 * SECOND, 26 * DAY])
  t.strictSame(column('at'), column('body'))
})

simulated('a backlog runs oldest due first', async (t, machine) => {
  const { jobs } = await machine.start()
  await jobs.add('fourth', { delay: 30 })
  await jobs.add('second', { delay: 10 })
  await jobs.add('first')
  await machine.sleep(20)
  await jobs.add('third')
  await machine.sleep(20)
  t.strictSame(jobs.counts(), { ...NONE, waiting: 4 })
  const { column } = record(machine, jobs)
  await machine.sleep(1)
  t.strictSame(column('body'), ['first', 'second', 'third', 'fourth'])
})

simulated('the last backoff repeats, and retry gives all attempts anew', async (t, machine) => {
  const { jobs } = await machine.start({ attempts: 4, backoff: [10, 500] })
  const { column } = record(machine, jobs, fail)
  const id = await jobs.add('a')
  await machine.sleep(HOUR)
  t.strictSame(column('at'), [0, 10, 510, 1010])
  const failedAt = new Date(machine.clock.date() - HOUR + 1010)
  t.strictSame(jobs.failed(), [{ id, body: 'a', attempt: 4, error: 'attempt 4', failedAt }])
  await jobs.retry(id)
  await machine.sleep(HOUR)
  t.strictSame(column('attempt'), [1, 2, 3, 4, 1, 2, 3, 4])
})

simulated('an idle worker does nothing', async (t, machine) => {
  const { db, disk, jobs } = await machine.start()
  record(machine, jobs)
  await jobs.add('a', { delay: DAY })
  await machine.sleep(HOUR)
  const activity = () => [disk.calls, db.stats().commits, db.stats().aborts]
  const before = activity()
  await machine.sleep(HOUR)
  t.strictSame(activity(), before)
})

simulated('a lease is renewed, without writing the body again', async (t, machine) => {
  const { jobs } = await machine.start({ lease: 3 * SECOND })
  await jobs.add('a large body')
  const end = latch()
  const first = record(machine, jobs, () => end)
  await machine.sleep(1)
  const rival = record(machine, jobs)
  await machine.sleep(60 * SECOND)
  t.strictSame(jobs.counts(), { ...NONE, running: 1 })
  const log = machine.storage.names.get('/store/pact-000001.log').cached.toString('latin1')
  t.equal(log.match(/a large body/g).length, 1)
  end.open()
  await first.worker.close()
  t.strictSame([first.runs[0].signal.aborted, rival.runs, jobs.counts()], [false, [], NONE])
})

for (const [result, end] of Object.entries({ success: () => undefined, failure: fail })) {
  simulated(
    `after a stall the job runs again, and the late ${result} is ignored`,
    async (t, machine) => {
      const { jobs } = await machine.start({ lease: SECOND })
      await jobs.add('a')
      const { runs, column } = record(machine, jobs, (job) => {
        if (job.attempt > 1) return NEVER
        machine.stall += SECOND
        end(job)
      })
      await machine.sleep(10 * SECOND)
      t.strictSame(column('attempt'), [1, 2])
      t.strictSame([runs[0].signal.reason.code, runs[1].signal.aborted], ['PACT_TIMEOUT', false])
      t.strictSame(jobs.counts(), { ...NONE, running: 1 })
    },
  )
}

simulated('handlers that compute do not add up to a stall past the lease', async (t, machine) => {
  const { jobs } = await machine.start({ lease: 30 * SECOND })
  await Promise.all(times(40, (i) => jobs.add(i)))
  const compute = () => machine.clock.advance(SECOND)
  const { column } = record(machine, jobs, compute, { concurrency: 40 })
  await machine.sleep(HOUR)
  t.strictSame([column('attempt'), jobs.counts()], [times(40, () => 1), NONE])
})

simulated(
  'a dead worker’s job runs when its lease ends, ahead of the backlog',
  async (t, machine) => {
    const dead = await machine.start({ lease: 10 * SECOND })
    await Promise.all(times(5, (i) => dead.jobs.add(i)))
    dead.jobs.work(() => NEVER)
    await machine.sleep(1)
    machine.kill()
    const { jobs } = await machine.start()
    const { runs, column } = record(machine, jobs, () => machine.sleep(6 * SECOND))
    await machine.sleep(HOUR)
    t.strictSame(column('body'), [1, 2, 0, 3, 4])
    t.equal(runs[2].attempt, 2)
  },
)

simulated('a job that kills its process fails, and those beside it do not', async (t, machine) => {
  const options = { attempts: 3, lease: SECOND }
  const finished = []
  let { jobs } = await machine.start(options)
  await Promise.all(['a', 'poison', 'b', 'c'].map((body) => jobs.add(body)))
  for (let life = 0; life < 4; life++) {
    let isDead = false
    const handler = async ({ body }) => {
      if (body === 'poison') machine.kill()
      isDead ||= body === 'poison'
      await machine.sleep(10)
      if (!isDead) finished.push(body)
    }
    jobs.work(handler, { concurrency: 4 })
    await machine.sleep(HOUR)
    if (isDead) ({ jobs } = await machine.start(options))
  }
  t.strictSame(finished, ['a', 'b', 'c'])
  t.match(jobs.failed(), [{ body: 'poison', attempt: 3, error: /lease/ }])
  t.strictSame(jobs.counts(), { ...NONE, failed: 1 })
})

simulated(
  'a wall clock that steps loses no job, and holds up none that is due',
  async (t, machine) => {
    const { jobs } = await machine.start()
    await jobs.add('before')
    machine.step -= DAY
    await jobs.add('after')
    await jobs.add('delayed', { delay: DAY })
    const handler = ({ body }) => body === 'before' && NEVER
    const { runs, column } = record(machine, jobs, handler, { concurrency: 2 })
    await machine.sleep(SECOND)
    t.strictSame(column('body'), ['before', 'after'])
    machine.step += DAY
    await machine.sleep(60 * SECOND)
    t.strictSame(column('body'), ['before', 'after', 'delayed'])
    t.strictSame([runs[0].signal.aborted, jobs.counts()], [false, { ...NONE, running: 1 }])
  },
)

simulated('a worker outlasts a disk that is full for a while', async (t, machine) => {
  const { jobs } = await machine.start({ lease: 9 * SECOND }, { isInstant: false })
  await Promise.all(['short', 'long', 'later'].map((body) => jobs.add(body)))
  const handler = ({ body, attempt }) =>
    machine.sleep(body === 'long' && attempt === 1 ? 40 * SECOND : 2 * SECOND)
  const { runs, worker } = record(machine, jobs, handler, { concurrency: 2 })
  await machine.sleep(SECOND)
  // A failed write may have landed. The store can still overwrite that, before it truncates the file.
  let isRollingBack = false
  machine.faultOf = (name) => {
    if (name.startsWith('truncate')) isRollingBack = false
    if (isRollingBack || !name.startsWith('write')) return undefined
    isRollingBack = true
    return 'ENOSPC'
  }
  await machine.sleep(20 * SECOND)
  t.strictSame([runs.length, runs[0].signal.aborted], [2, false])
  t.equal(runs[1].signal.reason.code, 'PACT_TIMEOUT', 'a lease that cannot be renewed is lost')
  machine.faultOf = () => undefined
  await machine.sleep(HOUR)
  await worker.close()
  const attempts = runs.map(({ body, attempt }) => `${body} ${attempt}`)
  t.strictSame(attempts, ['short 1', 'long 1', 'long 2', 'later 1'])
  t.strictSame([jobs.counts(), machine.warnings], [NONE, ['PACT_QUEUE_FAILED']])
})

simulated('a worker closes though its store has stopped writing', async (t, machine) => {
  const { jobs } = await machine.start({}, { isInstant: false })
  await jobs.add('a')
  const { runs, worker } = record(machine, jobs, () => {
    machine.faultOf = (name) => (name.startsWith('sync') ? 'EIO' : undefined)
  })
  await machine.sleep(10 * SECOND)
  await worker.close()
  t.strictSame([runs.length, machine.warnings], [1, ['PACT_QUEUE_FAILED']])
})

for (const recovery of ['log', 'shadow']) {
  for (const durability of ['strict', 'relaxed']) {
    simulated(
      `through power losses under ${recovery} and ${durability}, just the committed jobs run`,
      async (t, machine) => {
        const options = { attempts: 100, lease: SECOND }
        const start = () => machine.start(options, { recovery, durability, isInstant: false })
        const [started, finished] = [new Set(), new Set()]
        const work = ({ jobs, sleep }) => {
          const handler = async ({ body }) => {
            started.add(body)
            await sleep(machine.random(20))
            finished.add(body)
          }
          return jobs.work(handler, { concurrency: 3 })
        }
        let orders = 0
        const produce = async ({ db, jobs, sleep }) => {
          for (;;) {
            const order = `order:${orders++}`
            const place = async (tx) => {
              await tx.put(order, true)
              await jobs.in(tx).add(order)
              if (machine.random(4) === 0) throw new Error('aborted')
            }
            await db.transaction(place).catch(() => undefined)
            await sleep(machine.random(10))
          }
        }
        for (let life = 0; life < 15; life++) {
          const process = await start()
          const died = latch()
          let moments = machine.random(150)
          machine.onMoment = () => moments-- === 0 && died.open(machine.kill({ losesPower: true }))
          work(process)
          void produce(process)
          await died
        }
        const last = await start()
        work(last)
        await machine.sleep(60 * SECOND)
        const committed = Array.from(last.db.range(), ([key]) => key).sort()
        t.ok(committed.length > 0)
        t.strictSame([[...started].sort(), [...finished].sort()], [committed, committed])
        t.strictSame(last.jobs.counts(), NONE)
      },
    )
  }
}
