// One seed of the model test: a client makes random calls on a collection, on a simulated machine,
// and every result must be one that `Model` allows.
//
// Only the client changes what the collection holds, so the model always knows it. Builds, drops of
// indexes, migrations and sweeps run beside the client. test/simulation/shared/ has rival writers.
//
// A *life* lasts from an open to a crash or a close. At every moment, a life lists the states that a
// crash may leave, and the next life must find one of them. The wall clock moves only when the client
// moves it, so that a record can expire at exactly the time of a read.
import { checkOpenOptions } from '../../dist/api/check-options.js'
import { collection } from '../../dist/collections/index.js'
import { openEngine, verifyStore } from '../../dist/engine/index.js'
import { checkCollections } from '../../dist/indexing/check.js'
import { openSharedEngine } from '../../dist/sharing/open-shared.js'
import { OpenStore } from '../../dist/store/store.js'
import { Host } from '../simulation/shared/host.js'
import { addTo, setUpOf } from '../simulation/shared/story.js'
import { withShortBatches } from '../support/short-batches.js'
import { FIRST_DATE } from '../support/simulated-clock.js'
import { CHANGED_ITS_MIND, changeOfMind, Choices, schemaOf } from './model-choices.js'
import { compareTuples, INDEXES, listOf, Model, show } from './model-reference.js'

const DIRECTORY = '/data'
const NAME = 'items'
/** The keys of this collection begin with the same bytes as those of `NAME`. */
const NEIGHBOUR = 'items\0'
const ACTIONS = 40
const TIME_LIMIT_MS = 600_000
const SWEEP_MS = 1000
const REFUSALS = ['PACT_CONSTRAINT', 'PACT_INVALID_VALUE', 'PACT_INVALID_KEY', CHANGED_ITS_MIND]
const CONFLICTS = ['PACT_CONFLICT', 'PACT_TIMEOUT']
const WARNINGS = ['PACT_TAIL_TRIMMED', 'PACT_MIRROR_REPAIRED', 'PACT_SWEEP_FAILED', 'PACT_KEY_TYPE']

/** Resolves with `{ value }`, or with `{ code }` for an error that has one of these codes. */
async function endingOf(promise, codes = REFUSALS) {
  try {
    return { value: await promise }
  } catch (error) {
    if (codes.includes(error.code)) return { code: error.code }
    throw error
  }
}

async function toArray(iterable) {
  if (Symbol.iterator in iterable) return [...iterable]
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

const pathOf = (reader, index) => (index === undefined ? reader : reader.by[index])
const definitionsOf = (names) => Object.fromEntries(names.map((name) => [name, INDEXES[name]]))

class Story {
  counts = { actions: 0, checks: 0, crashes: 0, crashesInUpkeep: 0, builds: 0, failedBuilds: 0 }
  /** What has happened, for the report of a fault. */
  log = []
  date = FIRST_DATE
  /** The steps until the next crash. */
  fuse = Infinity

  /** Every 24 seeds in a row have each method under each scheme, both shared and not. */
  constructor(seed) {
    const { name, options } = setUpOf(seed)
    this.isShared = Math.floor(seed / 12) % 2 === 1
    this.name = this.isShared ? `${name}+shared` : name
    this.options = options
    this.host = new Host(seed)
    this.host.clock.date = () => this.date
    this.choices = new Choices(this.host.random)
    this.failed = new Promise((_, reject) => (this.fail = reject))
  }

  run() {
    const { clock } = this.host
    clock.after(TIME_LIMIT_MS, () => this.fail(new Error('It hangs')))
    return clock.run(Promise.race([this.#play(), this.failed]))
  }

  async #play() {
    const { host, choices, counts } = this
    const model = new Model().with({ key: choices.key, date: this.date })
    let legacy = { model, possible: [model], isFirst: true }
    for (let isOver = false; !isOver;) {
      const life = new Life(this, legacy)
      legacy = await new Promise((resolve) => {
        host.onStep = () => this.fuse-- === 0 && resolve(this.#crash(life))
        const close = () => {
          isOver = counts.actions >= ACTIONS
          resolve(life.end())
        }
        life.live().then(() => life.isAlive && close(), life.fail)
      })
      this.fuse = Infinity
      if (isOver || choices.oneIn(3)) await this.#verify()
      if (choices.oneIn(5)) this.fuse = host.random(150)
    }
    return counts
  }

  #crash(life) {
    const { host, counts, options } = this
    const isPowerLoss = options.durability !== 'relaxed' && this.choices.oneIn(2)
    this.log.push(isPowerLoss ? 'power loss' : 'kill')
    counts.crashes++
    if (life.isInUpkeep) counts.crashesInUpkeep++
    const legacy = life.end()
    if (isPowerLoss) host.losePower()
    return legacy
  }

  async #verify() {
    const process = this.host.spawn('verify')
    const options = { encryption: this.options.encryption }
    const result = await verifyStore(process.environment, DIRECTORY, options, checkCollections)
    if (!result.ok) throw new Error(`verify says: ${show(result.problems)}`)
    process.kill()
  }
}

class Life {
  isAlive = true
  #story
  #choices
  #clock
  #random
  #isFirst
  #model
  /** The states whose records a crash may leave. */
  #possible
  /** The state that the prepared transaction leads to, while there may be one. */
  #prepared
  /** The store of each process. */
  #stores = []
  /** What calls of `collection()` have returned, each with its own indexes and schema. */
  #handles = []
  /** The builds, drops and migrations whose ends the model has not yet taken in. */
  #upkeep = new Set()
  /** Checks of snapshots and ranges, to be made after later writes. */
  #deferred = []
  /** A query whose pages are being followed, through writes and lives. */
  #paging
  /** The records as the watcher has reported them, and its position. */
  #replay
  #feed
  /** True if this life has seen the latest migration end. */
  #hasMigrated = false

  constructor(story, { model, possible, prepared, paging, replay, isFirst }) {
    this.#story = story
    this.#choices = story.choices
    this.#clock = story.host.clock
    this.#random = story.host.random
    this.#isFirst = isFirst
    this.#model = model
    this.#possible = possible
    this.#prepared = prepared
    this.#paging = paging
    this.#replay = story.options.history ? replay : undefined
  }

  get isInUpkeep() {
    return [...this.#upkeep].some(({ endings }) => endings === undefined)
  }

  /** A killed process may go on for a few microtasks, and what it finds then is no fault. */
  fail = (error) => void (this.isAlive && this.#story.fail(error))

  /** Kills the processes, and returns what the next life needs to know. */
  end() {
    this.isAlive = false
    for (const process of this.#story.host.processes) process.kill()
    return {
      ...{ model: this.#model, possible: this.#possible, prepared: this.#prepared },
      ...{ paging: this.#paging, replay: this.#replay },
    }
  }

  async live() {
    const story = this.#story
    await this.#open()
    const actions = [
      ...Array(5).fill(() => this.#writeAlone()),
      ...Array(5).fill(() => this.#transact()),
      ...Array(2).fill(() => this.#transactByHand()),
      ...Array(2).fill(() => this.#build()),
      () => this.#dropIndex(),
      () => this.#migrate(),
      () => this.#passTime(),
      () => this.#deferCheck(),
      () => this.#deferred.shift()?.(),
      () => this.#choices.oneIn(2) && this.#checkWatcher(this.#choices.oneIn(2)),
      () => this.#choices.oneIn(3) && this.#choices.pick(this.#stores).checkpoint(),
      () => this.#choices.oneIn(6) && this.#drop(),
    ]
    while (this.isAlive && story.counts.actions < ACTIONS && !this.#choices.oneIn(80)) {
      story.counts.actions++
      if (this.#choices.oneIn(30)) this.#lightFuse()
      await this.#choices.pick(actions)()
      await this.#takeInUpkeep()
      const handle = this.#choices.pick(this.#handles)
      for (let i = 0; i < 3; i++) await this.#query(handle.items, handle, this.#model)
      this.#turnPage(handle)
    }
    await this.#finishUpkeep()
    for (const check of this.#deferred.splice(0)) await check()
    await this.#checkWatcher(true)
    const neighbour = await collection(this.#stores[0], NEIGHBOUR, { key: 'id' })
    this.#expect('the neighbour', [...neighbour.range()], [{ id: 1 }])
    for (const db of this.#stores.toReversed()) await db.close()
  }

  async #open() {
    const { host, options, isShared } = this.#story
    const onWarning = (warning) => WARNINGS.includes(warning.code) || this.fail(warning)
    const checked = checkOpenOptions({ ...options, shared: isShared, onWarning })
    this.#note('open')
    for (const name of isShared ? ['owner', 'attached'] : ['only']) {
      const { environment } = host.spawn(name)
      const engine = await (isShared ? openSharedEngine : openEngine)(
        environment,
        DIRECTORY,
        checked,
      )
      this.#stores.push(new OpenStore(engine))
    }
    const [db] = this.#stores
    if (this.#isFirst) await this.#create()
    const isInDoubt = db.inDoubt().length > 0
    if (this.#prepared?.isSure && !isInDoubt) throw new Error('A prepared transaction is lost')
    if (isInDoubt && !this.#prepared) throw new Error('A decided transaction is in doubt')
    if (isInDoubt) await this.#decide()
    this.#prepared = undefined
    await this.#openHandles()
  }

  async #create() {
    await (await collection(this.#stores[0], NEIGHBOUR, { key: 'id' })).put({ id: 1 })
    const names = this.#choices.someOf(Object.keys(INDEXES))
    await this.#newHandle(names, true)
    this.#model = this.#model.withIndexes(names, 'kept')
  }

  /** Old code knows of no index, and perhaps not of the expiry. New code knows of them all. */
  async #openHandles() {
    this.#handles = [await this.#newHandle([], true)]
    this.#findState()
    this.#handles.push(await this.#newHandle(this.#model.kept), await this.#newHandle([]))
    if (this.#feed === undefined) this.#watch().catch(this.fail)
  }

  async #newHandle(indexes, mayCreate = false) {
    const choices = this.#choices
    const db = this.#stores.at(choices.oneIn(3) ? 0 : -1)
    const schema = choices.pick([undefined, schemaOf(false), schemaOf(true)])
    const expires = mayCreate || choices.oneIn(2) ? 'until' : undefined
    const options = { key: choices.key, schema, expires, indexes: definitionsOf(indexes) }
    const items = await collection(db, NAME, options)
    return { db, items, indexes, hasSchema: schema !== undefined }
  }

  #lightFuse() {
    this.#story.fuse = this.#random(this.#story.isShared ? 300 : 60)
  }

  #note(text) {
    if (this.isAlive) this.#story.log.push(text)
  }

  /** Fails the story at once, since a transaction that is tried again would hide the error. */
  #expect(what, actual, expected, model = this.#model) {
    this.#story.counts.checks++
    const [found, wanted] = [model.show(actual), model.show(expected)]
    if (found !== wanted) this.fail(new Error(`${what} gave\n  ${found}, and not\n  ${wanted}`))
  }

  /** Says what the write that is about to commit may leave. */
  #mayLeave(states) {
    this.#possible = states
    for (const { seen } of this.#upkeep) seen.push(...states)
  }

  /** Reads all records, which must be those of a possible state, and makes that the model's. */
  #findState() {
    const found = [...this.#choices.pick(this.#handles).items.range()]
    const states = this.#possible.map(({ records }) => this.#model.with({ records }))
    const state = states.find((it) => it.show(it.range()) === it.show(found)) ?? states[0]
    this.#expect('the whole range', found, state.range())
    this.#model = state
    this.#possible = [state]
  }

  // Reads

  /** Makes a random query, on a collection, at a snapshot or in a transaction. */
  async #query(reader, { indexes }, model) {
    const choices = this.#choices
    const index = choices.oneIn(4) ? undefined : choices.pick(indexes)
    const path = pathOf(reader, index)
    const bounds = this.#isReadable(index, model) ? choices.bounds(model, index) : {}
    const options = { ...bounds, reverse: choices.oneIn(2) }
    const expect = (call, argument, actual, expected) =>
      this.#expect(`${index ?? NAME}.${call}(${show(argument)})`, actual, expected, model)

    if (!this.#isReadable(index, model)) {
      if (model.unsure.includes(index) || model.kept.includes(index)) return
      const ending = await endingOf((async () => path.count())(), ['PACT_FORMAT'])
      return expect('count', bounds, ending, { code: 'PACT_FORMAT' })
    }
    const kind = choices.pick(['get', 'range', 'range', 'page', 'count'])
    if (kind === 'get' && (index === undefined || INDEXES[index].unique)) {
      const value = choices.value(model, index)
      const record = model.get(index, value)
      expect('get', value, await path.get(value), record)
      if (index === undefined) expect('has', value, await path.has(value), record !== undefined)
    } else if (kind === 'range') {
      options.limit = choices.pick([undefined, undefined, 0, 1, 3, 200])
      expect('range', options, await toArray(path.range(options)), model.range(index, options))
    } else if (kind === 'page') {
      const records = model.range(index, options)
      const limit = 1 + this.#random(4)
      for (let from = 0, cursor; from === 0 || cursor !== undefined; from += limit) {
        const page = await path.page({ ...options, limit, cursor })
        const expected = [records.slice(from, from + limit), from + limit < records.length]
        expect('page', { ...options, from }, [page.items, page.cursor !== undefined], expected)
        cursor = from < records.length ? page.cursor : undefined
      }
    } else expect('count', bounds, await path.count(bounds), model.rows(index, bounds).length)
  }

  #isReadable(index, { kept, isMigrating }) {
    return index === undefined || (kept.includes(index) && !(isMigrating && index === 'version'))
  }

  /** A page shows the records as they are at its call, from just after the page before. */
  #turnPage({ items, indexes }) {
    const [choices, model] = [this.#choices, this.#model]
    const { index, ...paging } = this.#paging ?? { index: choices.pick([undefined, ...indexes]) }
    if (!this.#isReadable(index, model)) return void (this.#paging = undefined)
    if (index !== undefined && !indexes.includes(index)) return
    const { options = { ...choices.bounds(model, index), reverse: choices.oneIn(2) } } = paging
    const isLater = ({ place }) =>
      compareTuples(place, paging.last) * (options.reverse ? -1 : 1) > 0
    const rows = model.rows(index, options).filter((row) => !paging.last || isLater(row))
    const page = pathOf(items, index).page({ ...options, limit: 2, cursor: paging.cursor })
    this.#expect(
      `the page of ${index} ${show(options)} after ${show(paging.last)}`,
      [page.items, page.cursor !== undefined],
      [rows.slice(0, 2).map(({ record }) => record), rows.length > 2],
    )
    this.#paging = page.cursor && { index, options, cursor: page.cursor, last: rows[1]?.place }
  }

  #deferCheck() {
    const [choices, model] = [this.#choices, this.#model]
    const handle = choices.pick(this.#handles)
    const snapshot = handle.db.snapshot()
    const index = choices.pick(handle.indexes.filter((it) => this.#isReadable(it, model)))
    const range = pathOf(handle.items, index).range()
    this.#deferred.push(async () => {
      this.#expect(`an earlier range of ${index}`, [...range], model.range(index), model)
      for (let i = 0; i < 4; i++) await this.#query(handle.items.at(snapshot), handle, model)
      snapshot.close()
    })
  }

  /** With history, the watcher goes on from where that of the last life stopped. */
  async #watch() {
    const { db, items } = this.#choices.pick(this.#handles)
    const model = this.#model
    this.#replay ??= { records: [...items.range()], position: db.position }
    this.#feed = items.watch({ after: this.#replay.position })
    try {
      for await (const { position, changes } of this.#feed) {
        let { records } = this.#replay
        for (const { key, value } of changes) {
          const isOther = (record) => compareTuples(model.keyOf(record), listOf(key)) !== 0
          if (Array.isArray(key) !== Array.isArray(model.key) || (value && isOther(value))) {
            throw new Error(`The watcher was given ${show(value)} under the key ${show(key)}`)
          }
          records = [...records.filter(isOther), ...(value ? [value] : [])]
        }
        this.#replay = { records, position }
      }
    } catch (error) {
      const mayMiss = db.role === 'attached' && !this.#story.options.history
      if (error.code !== 'PACT_HISTORY_GONE' || !mayMiss) throw error
      this.#replay = undefined
      await this.#watch()
    }
  }

  /** With `untilSwept`, it also waits for the watcher to see every expired record deleted. */
  async #checkWatcher(untilSwept) {
    this.#note(untilSwept ? 'wait for the sweeper' : 'wait for the watcher')
    const replayed = () => this.#model.with({ records: this.#replay.records })
    const unswept = () => (untilSwept ? replayed().records.length - replayed().live.length : 0)
    const { position } = this.#stores[0]
    const deadline = this.#clock.now() + 10 * SWEEP_MS
    do await this.#clock.sleep(50)
    while ((this.#feed.position < position || unswept() > 0) && this.#clock.now() < deadline)
    if (!this.isAlive) return
    this.#expect("the watcher's replay", replayed().range(), this.#model.range())
    this.#expect('the count of unswept records', unswept(), 0)
  }

  // Writes

  #passTime() {
    if (!this.isAlive) return
    this.#story.date += 1 + this.#random(2)
    this.#model = this.#model.with({ date: this.#story.date })
    this.#note(`the date is ${this.#story.date}`)
  }

  /** Calls a write. Only a write that is awaited at once may have a change that takes time. */
  #call(writer, { hasSchema }, write, mayTakeTime) {
    const { kind, record, key, patch, bounds, refusal } = write
    const junk = hasSchema ? { junk: true } : {}
    this.#note(`  ${show(write)}`)
    if (record) return writer[kind]({ ...record, ...junk })
    if (kind !== 'update') return writer[kind](bounds ?? key)
    const change = (old) => {
      if (refusal === CHANGED_ITS_MIND) throw changeOfMind()
      return { ...old, ...patch, ...junk }
    }
    const slowly = (old) => this.#clock.sleep(this.#random(5)).then(() => change(old))
    return writer.update(key, mayTakeTime && this.#choices.oneIn(2) ? slowly : change)
  }

  /** Makes a few writes, each a transaction of its own, without awaiting one before the next. */
  async #writeAlone() {
    const [choices, model] = [this.#choices, this.#model]
    const handle = choices.pick(this.#handles)
    const count = choices.pick([1, 1, 2, 3, 4])
    const writes = choices.several(count, () => choices.write(model, handle.hasSchema))
    this.#note(`write on the ${handle.db.role}`)
    this.#mayLeave(model.afterAnyOrder(writes))
    const endings = await Promise.all(
      writes.map((write) => endingOf(this.#call(handle.items, handle, write, true))),
    )
    this.#possible = model.afterAnyOrder(writes, endings)
    if (this.#possible.length === 0)
      throw new Error(`No order of the writes gives ${show(endings)}`)
    this.#findState()
  }

  /** Does random work in a transaction. It keeps `scope` up to date, and may throw a change of mind. */
  async #work(tx, db, scope, depth = 0) {
    const choices = this.#choices
    for (let left = 1 + this.#random(5); left > 0; left--) {
      const handle = choices.pick(this.#handles.filter((it) => it.db === db))
      const items = handle.items.in(tx)
      const kind = choices.pick([
        'write',
        'write',
        'write',
        'read',
        'read',
        'forget',
        'nest',
        'wait',
      ])
      if (kind === 'write') await this.#writeInOrder(items, handle, scope)
      else if (kind === 'read') await this.#query(items, handle, scope.model)
      else if (kind === 'forget') this.#writeAndForget(items, handle, scope)
      else if (kind === 'nest' && depth < 2) await this.#nest(tx, db, scope, depth)
      else await this.#clock.sleep(this.#random(20))
    }
    if (depth === 0 && scope.model.live.length > 0 && choices.oneIn(12)) {
      // Once it has read them, the records stay as they are for this attempt, even if they expire.
      const handle = choices.pick(this.#handles.filter((it) => it.db === db))
      await toArray(handle.items.in(tx).range())
      this.#passTime()
      await this.#writeInOrder(handle.items.in(tx), handle, scope)
      await this.#query(handle.items.in(tx), handle, scope.model)
    }
    if (!choices.oneIn(7)) return
    scope.code = CHANGED_ITS_MIND
    throw changeOfMind()
  }

  /** Calls a few writes, each followed by a count, and only then awaits them. */
  async #writeInOrder(items, handle, scope) {
    const choices = this.#choices
    const count = choices.pick([1, 1, 2, 4])
    const writes = choices.several(count, () => choices.write(scope.model, handle.hasSchema))
    const calls = writes.map(async (write) => {
      const ending = endingOf(this.#call(items, handle, write, count === 1))
      return Promise.all([ending, count > 1 && choices.oneIn(2) && items.count()])
    })
    for (const [i, [ending, size]] of (await Promise.all(calls)).entries()) {
      const model = scope.model.after(writes[i], ending)
      if (!model) return this.fail(new Error(`${show(writes[i])} must not give ${show(ending)}`))
      if (size !== false) this.#expect('a count between writes', size, model.live.length)
      scope.model = model
    }
  }

  /** Nobody looks at this write, so its failure must abort the transaction. */
  #writeAndForget(items, handle, scope) {
    const write = this.#choices.write(scope.model, handle.hasSchema)
    const [outcome, other] = scope.model.outcomesOf(write)
    // An update with an async schema ends later than the calls behind it, and so must be awaited.
    if (other !== undefined || (write.kind === 'update' && handle.hasSchema)) return
    this.#note('  without a look at its result:')
    void this.#call(items, handle, write, false)
    scope.model = outcome.model
    if (outcome.code !== undefined) scope.code = 'PACT_ABORTED'
  }

  async #nest(tx, db, scope, depth) {
    const inner = { model: scope.model }
    const work = (sub) => {
      this.#note('  begin a subtransaction')
      return this.#work(
        sub,
        db,
        Object.assign(inner, { model: scope.model, code: undefined }),
        depth + 1,
      )
    }
    const { code } = await this.#outcomeOf(tx.transaction(work), inner)
    this.#note(`  the subtransaction ends with ${code}`)
    if (code === undefined) scope.model = inner.model
  }

  /** Awaits a transaction, which must fail as its scope says, or else commit. */
  async #outcomeOf(promise, scope, excused = []) {
    const expected = () => (scope.code === undefined ? [] : [scope.code])
    const ending = await promise.then(
      (value) => ({ value }),
      (error) => endingOf(Promise.reject(error), [...expected(), ...excused]),
    )
    if (ending.code === undefined)
      this.#expect('a transaction', 'a commit', scope.code ?? 'a commit')
    return ending
  }

  async #transact() {
    const { db } = this.#choices.pick(this.#handles)
    const scope = {}
    const work = async (tx) => {
      this.#note(`transaction on the ${db.role}`)
      Object.assign(scope, { model: this.#model, code: undefined })
      await this.#work(tx, db, scope)
      this.#mayLeave(scope.code ? [this.#model] : [this.#model, scope.model])
    }
    const { code } = await this.#outcomeOf(db.transaction(work), scope)
    this.#possible = [code === undefined ? scope.model : this.#model]
    this.#findState()
  }

  /** Nothing tries this transaction again, so it may lose to a batch. */
  async #transactByHand() {
    const { db } = this.#choices.pick(this.#handles)
    const scope = { model: this.#model }
    const tx = db.begin()
    const run = async () => {
      await this.#work(tx, db, scope)
      if (this.#choices.oneIn(3)) {
        this.#mayLeave(scope.code ? [this.#model] : [this.#model, scope.model])
        return tx.commit()
      }
      this.#prepared = { model: scope.model, isSure: false }
      return tx.prepare('id')
    }
    this.#note(`begin() on the ${db.role}`)
    const { value, code } = await this.#outcomeOf(run(), scope, CONFLICTS)
    if (code !== undefined) await tx.abort()
    this.#prepared = value === 'yes' ? { model: scope.model, isSure: true } : undefined
    this.#possible = [code === undefined && value !== 'yes' ? scope.model : this.#model]
    this.#findState()
    if (value !== 'yes') return
    this.#note('prepared')
    if (this.#choices.oneIn(4)) this.#lightFuse()
    await this.#decide()
    this.#findState()
  }

  /** Decides the prepared transaction, after a time in which a build or a sweep may run into it. */
  async #decide() {
    const choices = this.#choices
    if (choices.oneIn(3) && this.#handles.length > 0) this.#build()
    if (choices.oneIn(3)) this.#passTime()
    await this.#clock.sleep(choices.oneIn(8) ? SWEEP_MS : this.#random(100))
    const db = choices.pick(this.#stores)
    const commits = !choices.oneIn(4)
    const { model } = this.#prepared
    this.#note(commits ? 'commitPrepared' : 'abortPrepared')
    this.#prepared = { model, isSure: false }
    this.#mayLeave(commits ? [this.#model, model] : [this.#model])
    const wasInDoubt = await (commits ? db.commitPrepared('id') : db.abortPrepared('id'))
    this.#expect('the decision', wasInDoubt, true)
    this.#prepared = undefined
    this.#possible = [commits ? model : this.#model]
  }

  // Work in batches

  /** Starts work beside the client, perhaps twice at once. `takeIn` is given how each run ended. */
  #startUpkeep(subjects, run, takeIn) {
    const job = { subjects, takeIn, seen: [this.#model] }
    const mayTimeOut = this.#story.options.deadlock === 'timeout' ? ['PACT_TIMEOUT'] : []
    const runs = this.#choices.several(1 + this.#random(2), async () => {
      await this.#clock.sleep(this.#random(20))
      return endingOf(run(), [...REFUSALS, ...mayTimeOut])
    })
    job.ended = Promise.all(runs).then((endings) => (job.endings = endings), this.fail)
    this.#upkeep.add(job)
    if (this.#choices.oneIn(6)) this.#lightFuse()
  }

  #isBusy(subject) {
    return [...this.#upkeep].some(({ subjects }) => subjects.includes(subject))
  }

  async #takeInUpkeep() {
    for (const job of this.#upkeep) {
      if (job.endings === undefined) continue
      this.#note(`the work on ${job.subjects} has ended: ${job.endings.map((it) => it.code)}`)
      this.#upkeep.delete(job)
      await job.takeIn(job.endings, job.seen)
    }
  }

  async #finishUpkeep() {
    for (const { ended } of this.#upkeep) await ended
    await this.#takeInUpkeep()
  }

  /** A refusal needs a record that did not fit one of the indexes, at some time during the work. */
  #checkRefusals(what, endings, seen, indexes) {
    for (const { code } of endings) {
      if (!REFUSALS.includes(code) || seen.some((it) => it.refusals(indexes).includes(code)))
        continue
      throw new Error(`${what} failed with ${code}, though every record fitted`)
    }
  }

  #build() {
    const before = this.#model
    const isFree = (name) => !before.kept.includes(name) && !this.#isBusy(name)
    const free = Object.keys(INDEXES).filter(isFree)
    if (free.length === 0) return
    const names = [...new Set(this.#choices.several(2, () => this.#choices.pick(free)))]
    this.#note(`build ${names}`)
    this.#model = before.withIndexes(names, 'unsure')
    const takeIn = async (endings, seen) => {
      this.#checkRefusals(`The build of ${names}`, endings, seen, names)
      const handle = endings.find(({ value }) => value)?.value
      this.#story.counts[handle ? 'builds' : 'failedBuilds']++
      if (handle) {
        this.#expect(`the build of ${names}, as refusals,`, [], this.#model.refusals(names))
        this.#model = this.#model.withIndexes(names, 'kept')
        this.#handles.push(handle, await this.#newHandle(this.#model.kept))
      } else if (endings.every(({ code }) => REFUSALS.includes(code))) {
        const added = names.filter((name) => !before.unsure.includes(name))
        this.#model = this.#model.withIndexes(added, 'absent')
      }
    }
    this.#startUpkeep(names, () => this.#newHandle(names), takeIn)
  }

  #dropIndex() {
    const name = this.#choices.pick(Object.keys(INDEXES))
    if (this.#isBusy(name)) return
    this.#note(`drop the index ${name}`)
    this.#model = this.#model.withIndexes([name], 'unsure')
    const takeIn = (endings) => {
      if (endings.every(({ code }) => code !== undefined)) return
      this.#model = this.#model.withIndexes([name], 'absent')
    }
    this.#startUpkeep([name], () => this.#choices.pick(this.#handles).items.dropIndex(name), takeIn)
  }

  /** Goes on with a migration that has not ended, or else calls the last again and starts the next. */
  async #migrate() {
    if (this.#isBusy('migration')) return
    const migrate = (change) =>
      this.#choices.pick(this.#handles).items.migrate(`to ${this.#model.version}`, change)
    if (!this.#model.isMigrating) {
      if (this.#hasMigrated) await migrate(() => this.fail(new Error('A migration ran twice')))
      this.#model = this.#model.with({ version: this.#model.version + 1, isMigrating: true })
    }
    const { version } = this.#model
    const change = (record) => ({ ...record, version })
    this.#note(`migrate to ${version}`)
    const takeIn = (endings, seen) => {
      const unsure = seen.flatMap((model) => model.unsure)
      this.#checkRefusals('A migration', endings, seen, [...unsure, ...this.#model.unsure])
      if (endings.every(({ code }) => code !== undefined)) return
      this.#model = this.#model.with({ records: this.#model.live.map(change), isMigrating: false })
      this.#possible = [this.#model]
      this.#hasMigrated = true
    }
    const slowly = (record) => this.#clock.sleep(this.#random(8)).then(() => change(record))
    this.#startUpkeep(['migration'], () => migrate(this.#choices.pick([change, slowly])), takeIn)
  }

  /** Drops the collection, and makes it anew. */
  async #drop() {
    await this.#finishUpkeep()
    const { items } = this.#choices.pick(this.#handles)
    const all = Object.keys(INDEXES)
    this.#note('drop the collection')
    if (this.#choices.oneIn(2)) this.#lightFuse()
    this.#model = this.#model.withIndexes(all, 'unsure')
    this.#possible = [this.#model, this.#model.with({ records: [] })]
    await items.drop()
    this.#model = this.#model.withIndexes(all, 'absent').with({ records: [] })
    this.#possible = [this.#model]
    this.#hasMigrated = false
    const ending = await endingOf(items.delete(this.#choices.value(this.#model)), ['PACT_FORMAT'])
    this.#expect('a write after the drop', ending, { code: 'PACT_FORMAT' })
    await this.#openHandles()
  }
}

/** Plays so many seeds in a row, and adds up their counts. A fault names its seed. */
export async function playMany(first, count, linesOfLog = 30) {
  const totals = {}
  for (let seed = first; seed < first + count; seed++) {
    const story = new Story(seed)
    try {
      addTo(totals, await withShortBatches(story.host.random, () => story.run()))
    } catch (cause) {
      const replay = `SEED=${seed} node test/collections/model.test.js`
      const log = story.log.slice(-linesOfLog).join('\n')
      throw new Error(`${cause.stack}\nin ${story.name}. Replay: ${replay}\n${log}`, { cause })
    }
    // Lets the garbage collector finish with what the story left behind.
    await new Promise(setImmediate)
  }
  return totals
}
