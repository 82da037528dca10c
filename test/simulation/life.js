import assert from 'node:assert/strict'
import { openStore } from '../../dist/store/open-store.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
import { releasedUrl } from '../support/released.js'
import { randomSource } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { isHistoryCall } from './history-oracle.js'
import { Observer } from './observer.js'
import { CLIENTS } from './oracle.js'
import { runWorkload } from './workload.js'

// A life is one run of a process: it opens the store, has it checked, works, and closes. Nothing is
// really killed. At each moment where a crash could fall, the storage is copied as that crash would
// leave it, and the copy can get a life of its own.
//
// A life starts from a state, and gives one for each crash that it meets and for its end:
//
// - `storage`, and the `date` of its clock.
// - `oracle`, `positions` and `history`, which know what the store must hold.
// - `keys`: the numbers of the `current` key, and of the `oldest` that a file may need.
// - `format`: 1, 2, or undefined after an upgrade that did not resolve.
// - `isRedundant`: whether each of two copies would do by itself.
// - `story`, which tells how all that came about.

const RESCUED = '/home/app/rescued'

/** So small that two dozen objects make a map of three levels, in files that come and go. */
const SIZES = [
  { page: 96, cache: 128 * 512, slice: 150, file: 1200, preallocation: 1000 },
  { page: 256, cache: 1024, slice: 1000, file: 4000, preallocation: 6400 },
]
/** For every fifth seed. Under these, most commits to a version store are small enough for a reserve. */
const ROOMY_SIZES = { page: 256, cache: 1024, slice: 6000, file: 3000, preallocation: 8000 }

/** A crash at such a call leaves what it does at the nearest call that changes the disk. */
const READING_MOMENT = /, (open|list|lock|size|read|close) /
const GROWING_SEGMENT = /, (write|rename) \S+\.commits/

let released

/** Copies an object none of whose fields is ever changed in place. */
export function copyOf(object) {
  return Object.assign(new object.constructor(), object)
}

/** Runs one life, and throws at any fault. */
export async function live(simulation, start, settings, mishaps) {
  if (settings.isReleased) released ??= await import(releasedUrl('store/open-store.js'))
  return new Life(simulation, start, settings, mishaps).run()
}

class Life {
  #simulation
  #mishaps
  #disk
  #environment
  #story
  #keys
  #format
  #isRedundant
  #crashes = []
  /** True once a call of the store's own has failed. */
  #isFaulty = false
  #isHistoryFaulty = false
  /** The first warning that nothing explains. */
  #falseAlarm

  constructor(simulation, start, settings, mishaps) {
    const { features, counts } = simulation
    const { directories, isReleased, isInstant } = settings
    const [storage, random] = [start.storage.afterKill(), randomSource(settings.seed)]
    const clock = new SimulatedClock(random, start.date + (settings.downtime ?? 0))
    const sizes = simulation.seed % 5 === 0 ? ROOMY_SIZES : SIZES[random(2)]
    Object.assign(this, { start, settings, counts, storage, random, clock, sizes })
    this.oracle = start.oracle.copy()
    this.positions = copyOf(start.positions)
    this.history = copyOf(start.history)
    this.#simulation = simulation
    this.#mishaps = mishaps
    this.#keys = start.keys
    this.#format = start.format
    this.#isRedundant = start.isRedundant && directories.length === 2

    const [onMoment, faultOf] = [this.#onMoment, this.#faultOf]
    this.#disk = new SimulatedDisk({ storage, clock, random, onMoment, faultOf, isInstant })
    this.#environment = { disk: simulation.weaken(this.#disk, storage), clock, sizes }
    if (isReleased) this.#environment.sizes = { ...sizes, reserve: sizes.preallocation }

    const parts = [directories.join(' and '), settings.recovery, settings.durability]
    if (features.hasHistory && !isReleased) parts.push(`history ${settings.history}`)
    if (features.isEncrypted) {
      const { oldest, current } = this.#chooseKeys()
      parts.push(`keys ${oldest} to ${current}`)
    }
    this.#story = [...start.story, `${isReleased ? 'the release ' : ''}opened ${parts.join(', ')}`]
  }

  async run() {
    const { seed, share, trace } = this.#simulation
    trace?.(this.#story.join('; '))
    try {
      const hasOpened = await this.clock.run(this.#main())
      const [crashes, calls, isFaulty] = [this.#crashes, this.#disk.calls, this.isHarmed()]
      return { crashes, calls, isFaulty, hasOpened, end: this.#asOfNow('ended') }
    } catch (cause) {
      const replay = `Replay it with: npm run sim -- --seed ${seed}${share < 1 ? ` --share ${share}` : ''}`
      throw new Error(`${cause.message}\nAfter: ${this.#story.join('; ')}\n${replay}`, { cause })
    }
  }

  isFaulty = () => this.#isFaulty

  /** True once any call has failed. */
  isHarmed = () => this.#isFaulty || this.#isHistoryFaulty

  /** Reads the clock, and returns the latest date that it has shown in this story. */
  latestDate = () =>
    (this.history.latestDate = Math.max(this.history.latestDate, this.clock.date()))

  /** Call this when a checkpoint has resolved. From then on, no life gets an earlier key. */
  retireKeys() {
    const { hasHistory, historyDirectory } = this.#simulation.features
    // A copy that is left out has a history of its own, which keeps its keys.
    if (hasHistory && !historyDirectory && !this.#hasAllCopies) return
    this.#keys = { ...this.#keys, oldest: this.#keys.current }
  }

  /** Throws unless the injected faults account for this error of a reader. */
  excuse = (error) => {
    if (this.#mishaps.mayBeCorrupt && error.code === 'PACT_CORRUPT') return
    if (!this.isHarmed() || !['PACT_IO', 'PACT_OUTCOME_UNKNOWN'].includes(error.code)) throw error
  }

  /** Relaxed commits to a version store are nowhere but in the cache that a failed sync spoils. */
  inspect = (look) => {
    const { recovery, durability } = this.settings
    this.#disk.isInspected = true
    try {
      return look()
    } catch (error) {
      const mayHaveLostPages =
        this.#hasFailedSync && recovery === 'shadow' && durability === 'relaxed'
      if (!mayHaveLostPages || error.code !== 'PACT_IO') throw error
    } finally {
      this.#disk.isInspected = false
    }
  }

  async #main() {
    const { start, settings } = this
    if (this.#mishaps.mayBeCorrupt) await this.#checkSalvage()
    const position = await this.#positionBeforeUpgrade()
    const db = await (settings.isReleased ? this.#openReleased() : this.#open())
    if (db !== undefined) {
      if (position) assert.equal(db.position, position, 'The upgrade has changed the position')
      // Rot in a version store may lie unseen, and the copy is then no better for the open.
      this.#isRedundant =
        settings.directories.length === 2 && !(start.hasRotted && settings.recovery === 'shadow')
      this.db = db
      await runWorkload(this, await this.#check(db))
    }
    if (this.#falseAlarm) assert.fail(`A warning has no cause: ${this.#falseAlarm}`)
    assert.equal(this.#disk.openFiles, 0, 'A file was left open')
    return db !== undefined
  }

  get #options() {
    const { recovery, durability, directories } = this.settings
    return { recovery, durability, mirror: directories[1], onWarning: this.#onWarning }
  }

  get #historyRequest() {
    return this.#simulation.features.hasHistory ? this.settings.history : 'left out'
  }

  async #open() {
    const { history, encryption, settings } = this
    const request = this.#historyRequest
    const isChange = request !== 'left out' && request !== history.setting
    history.request(request)
    if (this.#format === 1) this.#format = undefined
    const option = { on: history.options, off: false }[request]
    const options = { ...this.#options, encryption, history: option }
    const db = await openStore(this.#environment, settings.directories[0], options).catch(
      (error) => {
        // A failing history stops only the open that is to turn it on.
        if (!(isChange && this.#isHistoryFaulty && error.code === 'PACT_IO'))
          this.#unlessCorrupt(error)
      },
    )
    if (db !== undefined) this.#format = 2
    return db
  }

  /** Now and then a reader looks at a store that may be of format 1, and finds its position. */
  async #positionBeforeUpgrade() {
    const { isReleased, isInstant, directories } = this.settings
    if (this.#format === 2 || isReleased || !isInstant || this.random(4) > 0) return undefined
    const options = { ...this.#options, readOnly: true }
    const db = await openStore(this.#environment, directories[0], options).catch((error) => {
      if (!error.message.includes('holds no store')) throw error
    })
    await db?.close()
    return db?.position
  }

  /** Until an upgrade begins the release must open the store, and once one resolves it must not. */
  async #openReleased() {
    const opening = released.openStore(
      this.#environment,
      this.settings.directories[0],
      this.#options,
    )
    const db = await opening.catch((error) => {
      if (error.code !== 'PACT_FORMAT' || this.#format === 1) this.#unlessCorrupt(error)
    })
    if (db === undefined) return undefined
    assert.notEqual(this.#format, 2, 'The release has opened an upgraded store')
    this.#format = 1
    return db
  }

  /** Checks a store that has just been opened. Beyond the basic set-ups, returns its observer. */
  async #check(db) {
    const { oracle, positions, history, settings } = this
    try {
      this.inspect(() => oracle.check(db))
    } catch (error) {
      return this.#unlessCorrupt(error)
    }
    if (settings.isReleased) return undefined
    const now = positions.opened(oracle, db.position)
    if (this.#simulation.features.isBasic) return undefined

    const isOn = db.stats().history !== undefined
    history.opened(this.#historyRequest, isOn, now.number, this.#hasAllCopies)
    if (this.#historyRequest === 'off' && !this.isHarmed()) this.#checkHistoryIsRemoved()
    this.latestDate()
    const observer = new Observer(this, db)
    await observer.checkPast(now)
    if (settings.steps > 0 && this.random(2) === 0) observer.startConsumer()
    return observer
  }

  /** A store that does not remember a history directory cannot empty it. */
  #checkHistoryIsRemoved() {
    const { history, start, storage, settings } = this
    if (history.options.directory && start.history.setting !== 'on') return
    for (const directory of history.directoriesOf(settings.directories))
      assert.deepEqual(storage.list(directory), [], 'History is off, and still takes space')
  }

  /** If salvage says that nothing is lost, nothing is. */
  async #checkSalvage() {
    const { oracle, encryption, settings } = this
    const salvaging = salvageStore(this.#environment, settings.directories[0], RESCUED, {
      encryption,
    })
    const result = await salvaging.catch(this.#unlessCorrupt)
    if (result === undefined) return
    const db = await openStore(this.#environment, RESCUED, { encryption })
    if (result.lost.length === 0) oracle.copy().check(db)
    if (result.consistent) oracle.checkConsistent(db)
    await db.close()
  }

  #unlessCorrupt = (error) => {
    const excused = this.#mishaps.mayBeCorrupt ? 'PACT_CORRUPT' : this.#isFaulty && 'PACT_IO'
    if (error.code !== excused) throw error
  }

  /** Sets the option `encryption`, with only those previous keys that a file may still need. */
  #chooseKeys() {
    const { history, settings } = this
    const current = this.#keys.current + Number(settings.hasNewKey)
    // A history directory that is not in use may hold files that no rotation has reached.
    const isTakenUp =
      history.options.directory && history.setting !== 'on' && settings.history === 'on'
    const oldest = isTakenUp ? 0 : this.#keys.oldest
    const keys = Array.from({ length: current + 1 - oldest }, (_, i) =>
      Buffer.alloc(32, oldest + i),
    )
    this.encryption = { key: keys.pop(), previous: keys }
    return (this.#keys = { oldest, current })
  }

  get #hasAllCopies() {
    return this.settings.directories.length === 2 || !this.#simulation.features.isMirrored
  }

  get #hasFailedSync() {
    return this.#disk.failedSyncs.some((path) => !isHistoryCall(path))
  }

  #asOfNow(event) {
    const oracle = this.oracle.copy()
    if (this.#hasFailedSync) oracle.loseCache()
    this.latestDate()
    return {
      ...this.start,
      storage: this.storage.afterKill(),
      date: this.#simulation.features.isBasic ? this.start.date : this.clock.date(),
      oracle,
      positions: copyOf(this.positions),
      history: copyOf(this.history),
      keys: this.#keys,
      format: this.#format,
      isRedundant: this.#isRedundant,
      story: [...this.#story, event],
    }
  }

  #onMoment = (moment) => {
    const simulation = this.#simulation
    const { crashShare = 0 } = this.#mishaps
    simulation.trace?.(`${this.clock.now()} ms: ${moment}`)
    // A relaxed commit has a second to become durable.
    if (!this.#isFaulty && !this.settings.isInstant)
      this.oracle.makeDurable(this.clock.now() - 1000)
    if (GROWING_SEGMENT.test(moment)) this.#allowForSize()
    if (this.#mishaps.crashesOnlyAfterFault && !this.isHarmed()) return
    if (crashShare === 0 || (!simulation.features.isBasic && READING_MOMENT.test(moment))) return
    if (simulation.random(1000) >= 1000 * crashShare) return
    const killed = this.#asOfNow(`killed ${moment}`)
    this.#crashes.push(killed, simulation.afterPowerLoss(killed))
  }

  #allowForSize() {
    const { oracle, positions } = this
    const { number, cut } = positions.branch.at(-1)
    const later = CLIENTS.map((name, i) => oracle.pastOf(name).length - 1 - cut[i])
    this.history.allowForSize(
      this.storage,
      later.reduce((sum, count) => sum + count, number),
    )
  }

  #faultOf = (call, name) => {
    const code = this.#mishaps.faultOf?.(call, name)
    if (code === undefined) return undefined
    if (isHistoryCall(name)) this.#isHistoryFaulty = true
    else this.#isFaulty = true
    this.counts.failedCalls++
    this.#story.push(`call ${call} failed with ${code}`)
    return code
  }

  #onWarning = ({ code, message }) => {
    this.#simulation.trace?.(`${this.clock.now()} ms: ${code}: ${message}`)
    const isRotten = this.#mishaps.mayBeCorrupt === true
    if (!this.history.warned(code, this.isHarmed() || isRotten)) this.#falseAlarm ??= message
  }
}
