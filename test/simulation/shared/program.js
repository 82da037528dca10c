// What one process does with the store: it opens it, watches it, runs random work, and closes it.
// `#excuse` lists the errors that it may be given. Any other is a fault.
import { checkOpenOptions } from '../../../dist/api/check-options.js'
import { DEFAULT_LOCK_TIMEOUT, parsePosition } from '../../../dist/engine/index.js'
import { openSharedEngine } from '../../../dist/sharing/open-shared.js'
import { OpenStore } from '../../../dist/store/store.js'
import { Collections } from './collections.js'

export const DIRECTORY = '/data'
export const numberOf = (position) => parsePosition(position).number

const LISTS = ['list a', 'list b', 'list c']
const NESTED = ['nest', 'nest and abort', 'nest and read on']
const ENROLMENTS = ['enrol', 'enrol', 'enrol', 'nest an enrolment', 'nest an enrolment and abort']
const CHANGED_ITS_MIND = new Error('The transaction changed its mind')
/** What a failed call to the disk may lead to. */
const DISK_ERRORS = ['PACT_IO', 'PACT_OUTCOME_UNKNOWN']

export class Program {
  db
  /** Set in a story that has collections. */
  collections
  #story
  #options
  #serial = 0
  #closing
  #closedAt = Infinity
  /** The number of the last commit that the watcher has reported, while there is a watcher. */
  #watched
  #watching

  constructor(story, name, options) {
    this.#story = story
    this.#options = options
    this.name = name
    this.process = story.host.spawn(name)
  }

  get isOpen() {
    return this.process.isAlive && this.db !== undefined && this.#closing === undefined
  }

  /** `open` itself would import a module, which takes a time that no seed determines. */
  async open() {
    const onWarning = (warning) => this.#excuse(warning, 'a warning')
    const options = checkOpenOptions({ ...this.#options, shared: true, onWarning })
    let engine
    try {
      engine = await openSharedEngine(this.process.environment, DIRECTORY, options)
      this.db = new OpenStore(engine)
    } catch (error) {
      this.#excuse(error, 'open')
      await engine?.close().catch((error) => this.#excuse(error, 'close'))
      return
    }
    this.#story.ledger.noteOpened(this.name)
    this.#watching = this.#watch()
    if (this.#story.collections === undefined) return
    this.collections = new Collections(this.#story, this, (error, what) =>
      this.#excuse(error, what),
    )
    await this.collections.open(options.readOnly)
  }

  /** Runs so many random tasks, one after another. */
  async work(count) {
    const tasks = [
      ...Array(5).fill(() => this.transact()),
      () => this.#transactInBurst(),
      () => this.#transactByHand((tx) => tx.commit()),
      () => this.#transactByHand((tx, id) => this.#commitInTwoPhases(tx, id)),
      () => this.putSeveral(),
      () => this.putSeveral(),
      () => this.checkpoint(),
    ]
    if (this.collections?.isOpen) {
      tasks.push(...Array(3).fill(() => this.collections.writeGuests()))
      tasks.push(...Array(3).fill(() => this.collections.keepUp()))
    }
    for (let done = 0; done < count && this.isOpen; done++) {
      await tasks[this.#random(tasks.length)]()
      await this.process.clock.sleep(this.#random(10))
    }
  }

  async transact(plan = this.#plan()) {
    const record = this.#story.ledger.beginTransaction(this.#newId())
    const throws = this.#random(10) === 0
    const work = async (tx) => {
      await this.#perform(
        tx,
        throws ? plan.map(({ key, isQuick }) => ({ key, isQuick })) : plan,
        record,
      )
      if (!throws) return
      if (this.collections?.isOpen) await this.collections.enrol(tx, 'never committed')
      await tx.put(LISTS[0], ['never committed'])
      throw CHANGED_ITS_MIND
    }
    // A transaction that throws must have read a consistent state too, so it counts as a reader.
    const done = this.db.transaction(work).catch((error) => {
      if (error !== CHANGED_ITS_MIND) throw error
    })
    await this.#settle(done, 'a transaction', (outcome) =>
      this.#story.ledger.endTransaction(record, outcome),
    )
  }

  /** Reads each list now, and appends to it much later, when a takeover may have lost what it read. */
  readAndDawdle() {
    for (const key of LISTS) {
      const pause = 50 + this.#random(250)
      this.transact([{ kind: 'dawdle', key, pause }]).catch(this.#story.fail)
    }
  }

  /** Puts rising numbers without awaiting each. */
  async putSeveral() {
    const { ledger } = this.#story
    const puts = []
    for (let left = 1 + this.#random(4); left > 0 && this.isOpen; left--) {
      const record = ledger.beginPut(`counter ${this.name}`, ++this.#serial)
      const done = this.db.put(record.key, record.value)
      puts.push(this.#settle(done, 'a put', (outcome) => ledger.endPut(record, outcome)))
      if (this.#random(2) === 0) await this.process.clock.sleep(this.#random(30))
    }
    await Promise.all(puts)
  }

  checkpoint() {
    return this.db.checkpoint().catch((error) => this.#excuse(error, 'a checkpoint'))
  }

  /** Reads everything outside any transaction, as a request that has just arrived would. */
  read() {
    if (!this.isOpen) return
    let values
    try {
      const isByKey = this.#random(2) === 0
      const lists = isByKey ? LISTS.map((key) => [key, this.db.get(key) ?? []]) : []
      values = new Map([...this.db.range(), ...lists])
      if (this.collections?.isOpen) this.collections.checkUsers(values)
    } catch (error) {
      return this.#excuse(error, 'a read')
    }
    if (this.process.isAlive) this.#story.ledger.noteRead(this.name, values)
  }

  /** Commits what others have prepared and left, as a coordinator's recovery would. */
  async resolveOrphans(isOrphan) {
    try {
      for (const { id } of this.db.inDoubt())
        if (this.isOpen && isOrphan(id)) await this.db.commitPrepared(id)
    } catch (error) {
      this.#excuse(error, 'a decision')
    }
  }

  /** Resolves once the watcher has reported the commit with this number. */
  async awaitWatcher(number) {
    while (this.isOpen && this.#watched < number) await this.process.clock.sleep(10)
  }

  /** Closes the store, with whatever is under way, and ends the process. */
  close() {
    return (this.#closing ??= this.#close())
  }

  async #close() {
    const { process } = this
    this.#closedAt = process.clock.now()
    if (this.collections && this.#random(2) === 0) await this.collections.closeWorker()
    await this.db?.close().catch((error) => this.#excuse(error, 'close'))
    if (this.collections) await this.collections.closeWorker()
    await this.#watching
    // The program's own pauses, and the closes of files that nobody awaits, end within this time.
    await process.clock.sleep(100)
    const leftovers = process.leftovers()
    if (leftovers.length > 0) throw new Error(`${this.name} has left ${leftovers.join(', ')}`)
    process.kill()
  }

  async #watch() {
    while (this.isOpen) {
      try {
        const commits = this.db.changes()
        this.#watched = numberOf(this.db.position)
        for await (const { position, changes } of commits) {
          if (!this.process.isAlive) return
          const number = numberOf(position)
          this.#story.ledger.noteCommit(this.name, this.#watched, number, changes)
          this.#watched = number
          // A watcher syncs each commit at once, so only one that lags leaves many to be lost.
          if (this.#story.isRelaxed && this.#random(3) === 0)
            await this.process.clock.sleep(this.#random(90))
        }
        if (this.isOpen) throw new Error('The watcher ended without an error')
      } catch (error) {
        this.#excuse(error, 'a watcher')
        this.#watched = undefined
        await this.process.clock.sleep(20)
      }
    }
  }

  /** All but one of these lose, and in an attached process they are then retried as a group. */
  #transactInBurst() {
    const plan = [{ kind: 'append', key: LISTS[this.#random(LISTS.length)], isQuick: true }]
    return Promise.all(Array.from({ length: 4 }, () => this.transact(plan)))
  }

  async #transactByHand(commit) {
    const { ledger, undecided } = this.#story
    const record = ledger.beginTransaction(this.#newId())
    const run = async () => {
      const tx = this.db.begin()
      try {
        await this.#perform(tx, this.#plan(), record)
        await commit(tx, record.id)
      } catch (error) {
        await tx.abort().catch(() => undefined)
        throw error
      }
    }
    await this.#settle(run(), 'begin()', (outcome) =>
      ledger.endTransaction(record, undecided.has(record.id) ? 'unknown' : outcome),
    )
    undecided.delete(record.id)
  }

  async #commitInTwoPhases(tx, id) {
    const { undecided } = this.#story
    undecided.set(id, this.process)
    const vote = await tx.prepare(id).catch((error) => {
      if (error.code !== 'PACT_OUTCOME_UNKNOWN') undecided.delete(id)
      throw error
    })
    if (vote === 'yes' && !(await this.db.commitPrepared(id)))
      throw new Error(`${id} was prepared, and then not in doubt`)
    undecided.delete(id)
  }

  /** Each part of a plan reads a list, or all of them, and may append to it. */
  #plan() {
    const kinds = ['read', 'scan', 'append', 'append', 'update', ...NESTED]
    if (this.collections?.isOpen) kinds.push(...ENROLMENTS)
    return Array.from({ length: 1 + this.#random(3) }, () => ({
      kind: kinds[this.#random(kinds.length)],
      key: LISTS[this.#random(LISTS.length)],
    }))
  }

  async #perform(tx, plan, record) {
    const operations = []
    record.attempts = (record.attempts ?? 0) + 1
    for (const [i, { kind = 'read', key, isQuick, pause }] of plan.entries()) {
      let item = `${record.id}.${i}`
      const enrol = (tx) => this.collections.enrol(tx, item)
      const extend = (items = []) => {
        operations.push({ read: key, items }, { append: key, item, length: items.length + 1 })
        return [...items, item]
      }
      if (kind === 'read') operations.push({ read: key, items: (await tx.get(key)) ?? [] })
      else if (kind === 'append') await tx.put(key, extend(await tx.get(key)))
      else if (kind === 'dawdle') {
        const items = await tx.get(key)
        if (record.attempts === 1) await this.process.clock.sleep(pause)
        await tx.put(key, extend(items))
      } else if (kind === 'update') await tx.update(key, extend)
      else if (kind === 'scan') operations.push(...(await scan(tx)))
      else if (kind === 'nest') extend(await tx.transaction((sub) => appendTo(sub, key, item)))
      else if (kind === 'nest and abort') await nestAndAbort(tx, (sub) => appendTo(sub, key, item))
      else if (kind === 'nest an enrolment and abort') await nestAndAbort(tx, enrol)
      else if (ENROLMENTS.includes(kind)) {
        item = await (kind === 'enrol' ? enrol(tx) : tx.transaction(enrol))
        await tx.update(key, extend)
      } else {
        const [items, reads] = await this.#appendAndReadOn(tx, key, item)
        extend(items)
        operations.push(...reads)
      }
      if (!isQuick && this.#random(3) === 0) await this.process.clock.sleep(this.#random(15))
    }
    if (this.process.isAlive) record.operations = operations
  }

  /** The subtransaction holds one list while it asks for the others, so it may lose a deadlock. */
  #appendAndReadOn(tx, key, item) {
    return tx.transaction(async (sub) => {
      const items = await appendTo(sub, key, item)
      await this.process.clock.sleep(this.#random(15))
      return [items, await sub.transaction(scan)]
    })
  }

  async #settle(promise, what, record) {
    let outcome = 'committed'
    try {
      await promise
    } catch (error) {
      this.#excuse(error, what)
      outcome = error.code === 'PACT_OUTCOME_UNKNOWN' ? 'unknown' : 'refused'
    }
    if (!this.process.isAlive) return
    this.#story.host.trace(this.name, `${what} is ${outcome}`)
    record(outcome)
    if (outcome === 'committed') this.#story.onAcknowledged()
  }

  #excuse(error, what) {
    if (!this.process.isAlive) return
    const { history, mirror, deadlock, lockTimeout = DEFAULT_LOCK_TIMEOUT } = this.#story.options
    const { host, counts } = this.#story
    const hasDiskFailed = counts.failedCalls > 0
    const hasCrashed = counts.kills + host.boots > 0
    const closingFor = this.process.clock.now() - this.#closedAt
    const allowed = [
      what === 'begin()' && 'PACT_CONFLICT',
      what === 'begin()' && deadlock === 'timeout' && 'PACT_TIMEOUT',
      what === 'upkeep' && deadlock === 'timeout' && 'PACT_TIMEOUT',
      what === 'a watcher' && (!history || hasDiskFailed) && 'PACT_HISTORY_GONE',
      hasCrashed && 'PACT_TAIL_TRIMMED',
      hasCrashed && mirror !== undefined && 'PACT_MIRROR_REPAIRED',
      closingFor >= 0 && 'PACT_CLOSED',
      closingFor >= 2 * lockTimeout && 'PACT_OUTCOME_UNKNOWN',
      ...(hasDiskFailed ? DISK_ERRORS : []),
    ]
    host.trace(this.name, `${what} gets ${error.code}: ${error.message}`)
    if (allowed.includes(error.code) || (what === 'a warning' && hasDiskFailed)) return
    const message = `${error.code ?? error.name} in ${what} of ${this.name}: ${error.message}`
    this.#story.fail(new Error(message, { cause: error }))
  }

  #newId() {
    return `${this.name}-${++this.#serial}`
  }

  #random(limit) {
    return this.#story.host.random(limit)
  }
}

async function scan(tx) {
  const found = new Map()
  for await (const [key, items] of tx.range({ prefix: 'list' })) found.set(key, items)
  return LISTS.map((key) => ({ read: key, items: found.get(key) ?? [] }))
}

/** Resolves with the list as it was before. */
async function appendTo(tx, key, item) {
  const items = (await tx.get(key)) ?? []
  await tx.put(key, [...items, item])
  return items
}

async function nestAndAbort(tx, work) {
  try {
    await tx.transaction(async (sub) => {
      await work(sub)
      throw CHANGED_ITS_MIND
    })
  } catch (error) {
    if (error !== CHANGED_ITS_MIND) throw error
  }
}
