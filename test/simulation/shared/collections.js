// What a process does with collections and a queue, in a story that has them, and the checks of that.
//
// An *enrolment* is a part of a transaction that gives a user one of a few unique emails, adds a job,
// and appends its *ticket* to a list. So the lists, which the ledger checks, say which enrolments have
// committed, even if their processes never learnt it. Guests take the same emails by lone writes, and
// soon expire. Meanwhile every process runs a worker, and may build, drop or migrate.
import { collection, queue } from '../../../dist/collections/index.js'
import { isList } from './ledger.js'

const EMAILS = 7
const USERS = 4
const GUESTS = 4
const LONGEST_STAY_MS = 400
const SWEEP_MS = 1000
const POLICY = { attempts: 1000, backoff: [10, 40], lease: 300 }

const FIRST_INDEXES = { email: { on: 'email', unique: true } }
/** A nickname follows from the email, so no build may ever find a duplicate. */
const LATER_INDEXES = { nick: { on: 'nick', unique: true }, team: { on: 'teams', each: true } }
const VALUES = { email: (it) => [it.email], nick: (it) => [it.nick], team: (it) => it.teams }

/** A ticket is `item#serial`, with a plus if its user got the email. */
const ticketsIn = (values) =>
  [...values].flatMap(([key, items]) => (isList(key) ? items : [])).filter((it) => it.includes('#'))

function expectSame(what, actual, expected) {
  const [found, wanted] = [actual, expected].map((items) => items.toSorted().join(', '))
  if (found !== wanted) throw new Error(`${what}: ${found}, and not ${wanted}`)
}

/** What the processes of a story have done with its collections. */
export class CollectionLedger {
  counts = { tickets: 0, refusals: 0, builds: 0, drops: 0, runs: 0 }
  /** Each attempt of a job that has started. */
  started = new Set()
  /** The tickets of the jobs whose handlers have been called, and of those that have returned. */
  run = new Set()
  finished = new Set()
}

/** The collections of one process. */
export class Collections {
  #db
  #process
  #host
  #ledger
  #excuse
  #fail
  #users
  #jobs
  #worker

  /** `excuse(error, what)` fails the story unless the process may be given that error. */
  constructor({ host, collections, fail }, { db, process }, excuse) {
    this.#db = db
    this.#process = process
    this.#host = host
    this.#ledger = collections
    this.#excuse = excuse
    this.#fail = fail
  }

  /** False if an excused error has kept the process from opening them. */
  get isOpen() {
    return this.#jobs !== undefined
  }

  async open(isReadOnly) {
    try {
      this.#users = await this.#openUsers(FIRST_INDEXES)
      this.#jobs = await queue(this.#db, 'jobs', POLICY)
      if (isReadOnly) return
      const concurrency = 1 + this.#host.random(3)
      this.#worker = this.#jobs.work((job) => this.#runJob(job), { concurrency })
    } catch (error) {
      if (!isReadOnly || error.code !== 'PACT_READ_ONLY') this.#excuse(error, 'upkeep')
    }
  }

  closeWorker() {
    return this.#worker?.close()
  }

  /** Resolves with the ticket, which differs from that of any other attempt. */
  async enrol(tx, item) {
    const users = this.#users.in(tx)
    const fields = this.#fields(`user ${this.#host.random(USERS)}`)
    const { tickets = [] } = (await users.get(fields.id)) ?? {}
    let ticket = `${item}#${++this.#ledger.counts.tickets}`
    try {
      await users.put({ ...fields, tickets: [...tickets, `${ticket}+`] })
      ticket += '+'
    } catch (error) {
      if (error.code !== 'PACT_CONSTRAINT') throw error
      this.#ledger.counts.refusals++
      const { id = fields.id } = (await users.by.email.get(fields.email)) ?? {}
      if (id === fields.id) throw new Error(`false duplicate: ${error.message}`, { cause: error })
    }
    await this.#jobs.in(tx).add(ticket, { delay: this.#host.random(3) === 0 ? 50 : 0 })
    return ticket
  }

  /** Makes a few lone writes at once. */
  async writeGuests() {
    const { random } = this.#host
    const write = async () => {
      const until = this.#process.clock.date() + random(LONGEST_STAY_MS)
      const guest = { ...this.#fields(`guest ${random(GUESTS)}`), until, tickets: [] }
      const kind = ['insert', 'put', 'put', 'delete'][random(4)]
      try {
        await this.#users[kind](kind === 'delete' ? guest.id : guest)
      } catch (error) {
        if (error.code !== 'PACT_CONSTRAINT') this.#excuse(error, 'a write')
      }
    }
    await Promise.all(Array.from({ length: 1 + random(3) }, write))
  }

  /** Builds the later indexes, or drops one of them, or migrates. */
  async keepUp(kind = ['build', 'build', 'drop', 'migrate'][this.#host.random(4)]) {
    const { counts } = this.#ledger
    const number = this.#host.random(2)
    try {
      if (kind === 'build') {
        this.#users = await this.#openUsers({ ...FIRST_INDEXES, ...LATER_INDEXES })
        counts.builds++
      } else if (kind === 'drop') {
        counts.drops++
        await this.#users.dropIndex(Object.keys(LATER_INDEXES)[number])
      } else await this.#users.migrate(`step ${number}`, (user) => ({ ...user, [number]: true }))
    } catch (error) {
      this.#excuse(error, 'upkeep')
    }
  }

  /** Checks a plain read of the users against `values`, the store's objects in the same tick. */
  checkUsers(values) {
    const users = [...this.#users.range()]
    const emails = users.map(({ email }) => email)
    expectSame('an email is held twice', emails, [...new Set(emails)])
    const accepted = ticketsIn(values).filter((ticket) => ticket.endsWith('+'))
    const held = users.flatMap(({ tickets }) => tickets)
    expectSame('torn commit: the users have the tickets', held, accepted)

    for (const [name, index] of Object.entries(this.#users.by)) {
      const expected = users.flatMap((user) => VALUES[name](user).map((it) => `${it} ${user.id}`))
      const values = new Set(users.flatMap(VALUES[name]))
      const idsAt = (value) =>
        [...index.range({ prefix: [value] })].map((it) => `${value} ${it.id}`)
      try {
        expectSame(`wrong index: ${name} has`, [...values].flatMap(idsAt), expected)
        expectSame(`wrong index: ${name} counts`, [index.count()], [expected.length])
      } catch (error) {
        const mayBeDropped = name in LATER_INDEXES && this.#ledger.counts.drops > 0
        if (error.code !== 'PACT_FORMAT' || !mayBeDropped) throw error
      }
    }
  }

  /** Finishes any build, waits for the queue to drain and the guests to be swept, and checks the rest. */
  async audit() {
    const { clock } = this.#host
    await this.keepUp('build')
    await clock.sleep(LONGEST_STAY_MS + 2 * SWEEP_MS)
    const left = () => Object.values(this.#jobs.counts()).reduce((sum, count) => sum + count)
    while (left() > 0) await clock.sleep(100)
    const values = new Map(this.#db.range())
    this.checkUsers(values)
    expectSame('missing index: there are', Object.keys(this.#users.by), Object.keys(VALUES))
    expectSame('lost or stray job: these ran', [...this.#ledger.run], ticketsIn(values))
    expectSame('unfinished job: these returned', [...this.#ledger.finished], ticketsIn(values))
  }

  #openUsers(indexes) {
    return collection(this.#db, 'users', { key: 'id', expires: 'until', indexes })
  }

  #fields(id) {
    const { random } = this.#host
    const number = random(EMAILS)
    const teams = ['red', 'green', 'blue'].filter(() => random(2) === 0)
    return { id, email: `${number}@example.com`, nick: `nick ${number}`, teams }
  }

  /** Some runs last long enough to renew their leases, and some throw. */
  async #runJob({ id, body, attempt }) {
    const [ledger, process, { random }] = [this.#ledger, this.#process, this.#host]
    if (!process.isAlive) return
    const name = `attempt ${attempt} of the job ${id}`
    this.#host.trace(process.name, `starts ${name}, ${body}`)
    if (ledger.started.has(name)) this.#fail(new Error(`repeated attempt: ${name} started twice`))
    ledger.started.add(name)
    ledger.run.add(body)
    ledger.counts.runs++
    await process.clock.sleep(random(random(6) === 0 ? POLICY.lease : 20))
    if (random(6) === 0) throw new Error('The job has failed')
    ledger.finished.add(body)
  }
}
