// One run of a shared store. Three writers open it at about the same time, work, and close it, so
// that it changes owners. A live view looks on. Then new processes check what is left.
//
// A seed has two stories. The *calm* one is short and has no mishap, and is replayed once for each
// of its steps with a kill there, and once for each call to the disk with a failure there. The
// *rough* one is longer, and has random mishaps. With `hasCollections`, the processes of either
// also use a collection and a queue.
import { openEngine, startHosting, verifyStore } from '../../../dist/engine/index.js'
import { checkCollections } from '../../../dist/indexing/check.js'
import { SCHEMES } from '../../support/schemes.js'
import { randomSource } from '../../support/seeds.js'
import { withShortBatches } from '../../support/short-batches.js'
import { CollectionLedger } from './collections.js'
import { Host } from './host.js'
import { Ledger } from './ledger.js'
import { DIRECTORY, numberOf, Program } from './program.js'

/** A story that has not ended after so much simulated time never will. */
const TIME_LIMIT_MS = 120_000

/** Every twelve seeds in a row have each recovery method under each scheme. */
export function setUpOf(seed) {
  const random = randomSource(seed ^ 0x5eed)
  const scheme = Object.keys(SCHEMES)[Math.floor(seed / 2) % 6]
  const extras = Object.entries({
    history: true,
    mirror: '/mirror',
    encryption: { key: Buffer.alloc(32, 7) },
    durability: 'relaxed',
  }).filter(() => random(4) === 0)
  const recovery = seed % 2 === 0 ? 'log' : 'shadow'
  const lockTimeout = scheme === 'timeout' ? 400 : undefined
  return {
    name: [recovery, scheme, ...extras.map(([name]) => name)].join('+'),
    options: { recovery, lockTimeout, ...SCHEMES[scheme], ...Object.fromEntries(extras) },
  }
}

class Story {
  ledger
  /** Set in a story that has collections. */
  collections
  /** The ids that are being prepared and decided, to the processes that are doing it. */
  undecided = new Map()
  counts = { kills: 0, takeovers: -1, mishaps: 0, failedCalls: 0, lostCommits: 0 }
  onTakeover = () => undefined
  #programs = []
  #writers = []
  #view
  #failed

  constructor(seed, trace, hasCollections) {
    this.ledger = new Ledger(hasCollections)
    if (hasCollections) this.collections = new CollectionLedger()
    this.host = new Host(seed, trace)
    this.options = setUpOf(seed).options
    this.host.onLock = (process) => {
      this.counts.takeovers++
      this.ledger.noteTakeover()
      this.onTakeover(process)
    }
    this.#failed = new Promise((_, reject) => (this.fail = reject))
  }

  /** Resolves with the counts, or rejects with the first fault. */
  async run(tasks, direct) {
    const { clock } = this.host
    const play = async () => {
      for (let i = 0; i < 3; i++) this.startWriter(tasks)
      await direct?.()
      for (const writer of this.#writers) await writer
      await this.#audit()
    }
    clock.after(TIME_LIMIT_MS, () => {
      const names = [...this.host.processes].map(({ name }) => name)
      this.fail(new Error(`It hangs: ${names.join(', ')} never finished`))
    })
    clock.every(100, () => this.#resolveOrphans())
    await withShortBatches(this.host.random, () => clock.run(Promise.race([play(), this.#failed])))
    const { transactions, puts } = this.ledger
    return { ...this.counts, ...this.collections?.counts, calls: transactions.length + puts.length }
  }

  get openPrograms() {
    return this.#programs.filter(({ isOpen }) => isOpen)
  }

  startWriter(tasks) {
    const { random } = this.host
    const program = this.#start(`p${this.#programs.length}`, this.options)
    const live = async () => {
      await program.process.clock.sleep(random(2) === 0 ? 0 : random(150))
      await program.open()
      if (program.isOpen) this.#startView()
      await Promise.all([program.work(1 + random(tasks)), program.work(1 + random(tasks))])
      await program.close()
    }
    this.#writers.push(Promise.race([live().catch(this.fail), program.process.killed]))
  }

  kill(process) {
    this.counts.kills++
    process.kill()
  }

  get isRelaxed() {
    return this.options.durability === 'relaxed'
  }

  losePower() {
    if (this.isRelaxed) this.ledger.noteLoss()
    this.host.losePower()
  }

  /** Returns the code of the error for a call to the disk that is to fail. */
  failCall(process, call) {
    this.counts.failedCalls++
    this.host.trace(process.name, `${call} fails`)
    if (this.isRelaxed && call.startsWith('sync ')) this.ledger.noteLoss()
    return call.startsWith('write ') && this.host.random(2) === 0 ? 'ENOSPC' : 'EIO'
  }

  /** Sends some process a request, which must see what has just been acknowledged. */
  onAcknowledged() {
    const program = this.pick(this.openPrograms)
    program?.process.clock.nextTurn(() => program.read())
  }

  pick(choices) {
    return choices[this.host.random(choices.length)]
  }

  #start(name, options) {
    const program = new Program(this, name, options)
    this.#programs.push(program)
    return program
  }

  #startView() {
    if (this.#view?.process.isAlive) return
    const { mirror, encryption } = this.options
    const view = this.#start(`view${this.#programs.length}`, { mirror, encryption, readOnly: true })
    view.opened = Promise.race([view.open(), view.process.killed])
    this.#view = view
  }

  #resolveOrphans(program = this.pick(this.openPrograms.filter((one) => one !== this.#view))) {
    const isOrphan = (id) => this.undecided.get(id)?.isAlive !== true
    program?.process.clock.nextTurn(() => void program.resolveOrphans(isOrphan))
  }

  /** Only a forwarded commit deletes old tokens, so the audit has an attached process make one. */
  async #audit() {
    const { host, options } = this
    host.onStep = host.faultOf = () => undefined
    host.onLock = () => this.ledger.noteTakeover()
    this.counts.steps = host.steps
    const [owner, attached] = ['auditor', 'its client'].map((name) => this.#start(name, options))
    await owner.open()
    await attached.open()
    await owner.resolveOrphans(() => true)
    await attached.collections?.audit()
    await host.clock.sleep(300)
    await attached.putSeveral()

    await this.#view?.opened
    const position = numberOf(owner.db.position)
    for (const program of this.openPrograms) await program.awaitWatcher(position)
    this.counts.lostCommits = this.ledger.check(new Map(owner.db.range()), position)
    for (const program of this.openPrograms) program.read()
    await Promise.all([attached.close(), this.#view?.process.isAlive && this.#view.close()])
    await owner.close()

    const left = host.storage
      .list(DIRECTORY)
      .filter((name) => /\.(member|owner|options)$/.test(name))
    if (left.length > 0) throw new Error(`The members have left ${left.join(', ')}`)
    const engine = await openEngine(host.spawn('plain').environment, DIRECTORY, options)
    const { size } = startHosting(engine).tokens.clients()
    if (size > 1) throw new Error(`Tokens pile up: ${size} clients have some, not just the last`)
    await engine.close()
    if (this.collections) await this.#verify()
  }

  async #verify() {
    const { environment } = this.host.spawn('verify')
    const { encryption } = this.options
    const { problems } = await verifyStore(environment, DIRECTORY, { encryption }, checkCollections)
    if (problems.length > 0) throw new Error(`verify says: ${problems[0].message}`)
  }
}

/** Gives a fault the command that replays it. */
async function withReplay(seed, part, hasCollections, story) {
  try {
    return await story
  } catch (cause) {
    const flags = hasCollections ? `${part} --collections` : part
    const command = `npm run sim:shared -- --seed ${seed} ${flags} --trace`
    throw new Error(`${cause.message}\n  in ${setUpOf(seed).name}. Replay: ${command}`, { cause })
  }
}

/**
 * Plays a seed's calm story. It kills the process that takes the step with the number `killAt`, or
 * fails the call to the disk with the number `failAt`.
 */
export function playCalm(seed, { killAt, failAt, trace, onStep, onCall, hasCollections } = {}) {
  const story = new Story(seed, trace, hasCollections)
  const { host } = story
  let calls = 0
  host.onStep = (process, number, text) => {
    onStep?.(number, `${process.name}: ${text}`)
    if (number === killAt) story.kill(process)
  }
  host.faultOf = (process, call) => {
    onCall?.(calls, call)
    return calls++ === failAt ? story.failCall(process, call) : undefined
  }
  const flag = killAt === undefined ? '--only calm' : `--kill-at ${killAt}`
  const part = failAt === undefined ? flag : `--fail-at ${failAt}`
  return withReplay(seed, part, hasCollections, story.run(2))
}

/**
 * Replays a seed's calm story with a kill at each step, or at every `stride`th. The replay must be
 * the same up to there, which shows that the seed determines the story.
 */
export async function killAtEachStep(seed, stride = 1, options = {}) {
  const steps = []
  await playCalm(seed, { ...options, onStep: (_, text) => steps.push(text) })
  const totals = {}
  for (let killAt = seed % stride; killAt < steps.length; killAt += stride) {
    const onStep = (number, text) => {
      if (number <= killAt && text !== steps[number])
        throw new Error(`The replay differs at step ${number}: ${text}, not ${steps[number]}`)
    }
    addTo(totals, await playCalm(seed, { ...options, killAt, onStep }))
  }
  return totals
}

/** Replays a seed's calm story with a failure of each call to the disk, or of every `stride`th. */
export async function failEachCall(seed, stride = 1, options = {}) {
  let calls = 0
  if (mayDiskFail(setUpOf(seed).options, options.hasCollections))
    await playCalm(seed, { ...options, onCall: () => calls++ })
  const totals = { stories: 0 }
  for (let failAt = seed % stride; failAt < calls; failAt += stride)
    addTo(totals, await playCalm(seed, { ...options, failAt }))
  return totals
}

/** The checks of collections and jobs do not allow for lost commits. */
function mayDiskFail({ durability }, hasCollections) {
  return durability !== 'relaxed' || !hasCollections
}

/** Plays a seed's rough story. */
export function playRough(seed, { trace, hasCollections } = {}) {
  const story = new Story(seed, trace, hasCollections)
  const { host, counts, options } = story
  const { random, clock } = host
  const TASKS = 8
  /** The processes that are to be killed, to the steps that each has left. */
  const doomed = new Map()
  let takeoversToKill = 0
  let callsToFail = 0
  let isSyncDoomed = false
  const owner = () => host.locks.get(DIRECTORY)
  const anyone = () => story.pick([...host.processes])
  const writers = () => story.openPrograms.filter(({ name }) => name.startsWith('p'))
  const isSyncOfCommits = (call) =>
    call.startsWith('sync ') && host.storage.names.get(call.slice(5))?.unsynced.length > 2
  const doom = (process, steps) => process && doomed.set(process, random(steps))

  story.onTakeover = (process) => {
    if (takeoversToKill > 0 && takeoversToKill--) doom(process, 80)
  }
  host.onStep = (process) => {
    if (!doomed.has(process)) return
    if (doomed.get(process) > 0) return void doomed.set(process, doomed.get(process) - 1)
    story.kill(process)
    story.startWriter(TASKS)
  }
  host.faultOf = (process, call) => {
    if (isSyncDoomed && isSyncOfCommits(call)) {
      isSyncDoomed = false
      if (random(4) > 0) doom(owner(), 20)
      for (const program of writers()) if (program.process !== owner()) program.readAndDawdle()
      if (random(2) === 0) story.pick(writers())?.process.stop(random(400))
      story.startWriter(TASKS)
      return story.failCall(process, call)
    }
    if (callsToFail === 0 || random(call.startsWith('read ') ? 100 : 10) > 0) return undefined
    callsToFail--
    return story.failCall(process, call)
  }

  const mishaps = {
    'a kill': () => doom(anyone(), 20),
    "the owner's kill": () => doom(owner(), 20),
    'a kill during a takeover': () => {
      doom(owner(), 20)
      takeoversToKill++
    },
    "the owner's pause": () => owner()?.stop(random(500)),
    async 'a pause across checkpoints'() {
      anyone()?.stop(200 + random(600))
      const program = writers().find(({ process }) => process === owner())
      for (let left = 3; left > 0 && program?.isOpen; left--) {
        const done = program.process.clock.sleep(0).then(async () => {
          await program.putSeveral()
          if (program.isOpen) await program.checkpoint()
        })
        await Promise.race([done, program.process.killed])
      }
    },
    'a close'() {
      const program = story.pick(writers())
      program?.process.clock.nextTurn(() => program.close().catch(story.fail))
      story.startWriter(TASKS)
    },
    'a join': () => story.startWriter(TASKS),
    'a cut link': () => host.sockets.cutOne(),
  }
  if (mayDiskFail(options, hasCollections) && random(2) === 0) {
    mishaps['a failed call'] = mishaps['another failed call'] = () => (callsToFail += 1 + random(2))
    if (story.isRelaxed) {
      mishaps['a failed sync'] = mishaps['another failed sync'] = () => (isSyncDoomed = true)
      clock.after(100 + random(200), mishaps['a failed sync'])
    }
  } else if (mayDiskFail(options, hasCollections)) {
    mishaps['a power loss'] = () => {
      story.losePower()
      story.startWriter(TASKS)
      story.startWriter(TASKS)
    }
  }

  const direct = async () => {
    for (let left = 2 + random(7); left > 0; left--) {
      await clock.sleep(random(300))
      const [name, mishap] = story.pick(Object.entries(mishaps))
      host.trace('mishap', name)
      counts.mishaps++
      await mishap()
    }
  }
  return withReplay(seed, '--only rough', hasCollections, story.run(TASKS, direct))
}

/** Plays the rough stories of so many seeds in a row. */
export async function playMany(first, count, options) {
  const totals = {}
  for (let seed = first; seed < first + count; seed++) addTo(totals, await playRough(seed, options))
  return totals
}

/** Plays the rough stories of so many seeds whose durability is relaxed. */
export async function playRelaxed(first, count) {
  const totals = { stories: 0 }
  for (let seed = first; totals.stories < count; seed++)
    if (setUpOf(seed).options.durability === 'relaxed') addTo(totals, await playRough(seed))
  return totals
}

/** Adds the counts of one story, or of several, to those of others. */
export function addTo(totals, counts) {
  for (const [name, count] of Object.entries({ stories: 1, ...counts }))
    totals[name] = (totals[name] ?? 0) + count
}
