import { randomSource } from '../support/seeds.js'
import { FIRST_DATE } from '../support/simulated-clock.js'
import { SimulatedStorage } from '../support/simulated-storage.js'
import { HistoryOracle, isHistoryCall } from './history-oracle.js'
import { copyOf, live } from './life.js'
import { Oracle } from './oracle.js'
import { Positions } from './positions.js'
import { describeSeed, DIRECTORIES, featuresOf } from './set-ups.js'

/** All but the first are so small that segments turn over and commits expire within a life. */
const HISTORY_LIMITS = [
  { maxAge: 86_400_000, maxBytes: 2 ** 30 },
  { maxAge: 86_400_000, maxBytes: 3000 },
  { maxAge: 86_400_000, maxBytes: 12_000 },
  { maxAge: 600, maxBytes: Infinity },
  { maxAge: 4000, maxBytes: 8000 },
]

class Simulation {
  counts = { crashStates: 0, failedCalls: 0, rottenStates: 0 }
  #recovery
  #isMirrored

  /**
   * `weaken(disk, storage)` may stand between the engine and the disk. With a `share` below 1, only
   * that share of the crashes and failures is tried.
   */
  constructor(seed, { weaken = (disk) => disk, trace, share = 1 } = {}) {
    Object.assign(this, { seed, share, weaken, trace, random: randomSource(seed) })
    this.features = featuresOf(describeSeed(seed).setUp)
    this.#recovery = this.features.recovery
    this.#isMirrored = this.features.isMirrored
    if (!this.features.isBasic) Object.assign(this.counts, { feeds: 0, restores: 0, gone: 0 })
  }

  /** Crashes at every moment of a life. Some of the lives that follow work and crash in turn. */
  async crashEverywhere() {
    const start = await this.#beginning()
    const settings = this.#mainSettings(start, this.#isMirrored ? 3 : 6)
    const life = await live(this, start, settings, { crashShare: this.share })
    await this.#recoverAll(life.crashes, 2)
    for (let i = 0; i < 20 * this.share; i++) await this.#checkRot(life.end)
  }

  /** Lives the same life once for each of its calls, which fails, once or for good. */
  async failEverywhere() {
    const start = await this.#beginning()
    const settings = this.#mainSettings(start, this.#isMirrored ? 2 : 4)
    const { calls } = await live(this, start, settings, {})
    for (let failing = 0; failing < calls; failing++) {
      if (this.share < 1 && this.random(1000) >= 1000 * this.share) continue
      const [code, isLasting] = [this.#errorCode(), this.random(4) === 0]
      // History may have a disk of its own, whose failure then leaves the store's alone.
      let isHistoryOnly = false
      const faultOf = (call, name) => {
        if (call === failing) isHistoryOnly = isHistoryCall(name) && this.random(2) === 0
        const goesOn = isLasting && call > failing && (!isHistoryOnly || isHistoryCall(name))
        return call === failing || goesOn ? code : undefined
      }
      const mishaps = this.features.isBasic
        ? { faultOf, crashShare: 1.5 / calls }
        : { faultOf, crashShare: 6 / calls, crashesOnlyAfterFault: true }
      const { crashes, end } = await live(this, start, settings, mishaps)
      await this.#recoverAll([...crashes, end, this.afterPowerLoss(end)], 1)
    }
  }

  /** One store through many lives, with random faults, each ended by a random crash. */
  async wander() {
    let start = await this.#beginning()
    // Now and then the values are large enough for a log's checkpoints to start by themselves.
    const isLarge = this.#recovery === 'log' && this.random(16) === 0
    const large = isLarge ? { valueSize: 600_000, steps: 10 } : undefined
    for (let life = 0; life < (large ? 2 : 12); life++) {
      // A store is upgraded only once, so these stories are short.
      if (this.features.isUpgraded && life % 4 === 3) start = await this.#beginning()
      const faultOf = this.#randomFaults()
      const settings = { ...this.#settings(), ...large }
      if (this.features.isUpgraded && start.format !== 2) settings.isReleased = this.random(3) === 0
      const mishaps = { faultOf, crashShare: 0.02 * this.share }
      const { crashes, end, isFaulty } = await live(this, start, settings, mishaps)
      await this.#recoverAll([...crashes, end], 0)
      const goesAlone = end.isRedundant && !isFaulty && this.random(2) === 0
      const next = goesAlone ? await this.#liveAlone(end) : [...crashes, end]
      start = this.#perhapsHarmed(next[this.random(next.length)], 6)
    }
  }

  afterPowerLoss(state) {
    return this.#after(state, 'power loss', state.storage.afterPowerLoss(this.random))
  }

  #after(state, event, storage) {
    const oracle = state.oracle.copy()
    oracle.loseCache()
    return { ...state, storage, oracle, story: [...state.story, event] }
  }

  /**
   * A basic set-up begins with an empty disk. The others mostly begin after a few lives, so that
   * there is something to upgrade, a key to replace or a history to take up.
   */
  async #beginning() {
    const { isBasic, isUpgraded, hasHistory, historyDirectory } = this.features
    const limits = hasHistory && HISTORY_LIMITS[this.random(HISTORY_LIMITS.length)]
    let state = {
      storage: new SimulatedStorage(),
      oracle: new Oracle(),
      positions: new Positions(),
      history: new HistoryOracle({ ...limits, directory: historyDirectory }),
      keys: { oldest: 0, current: 0 },
      format: isUpgraded ? 1 : 2,
      date: FIRST_DATE,
      story: [],
      isRedundant: false,
    }
    for (let lives = isBasic ? 0 : this.random(3) + Number(isUpgraded); lives > 0; lives--) {
      const settings = { ...this.#settings(), history: 'on', isReleased: isUpgraded }
      const { crashes, end } = await live(this, state, settings, { crashShare: 0.05 })
      const isClosed = crashes.length === 0 || this.random(3) === 0
      state = isClosed ? end : crashes[this.random(crashes.length)]
    }
    return state
  }

  /** The settings of the life in which every call is tried. */
  #mainSettings(start, steps) {
    const settings = { ...this.#settings(), steps }
    if (start.history.setting !== 'on') settings.history = 'on'
    // The upgrade is over before the first step.
    if (this.features.isUpgraded) settings.steps = 2
    return settings
  }

  #settings() {
    const settings = {
      seed: this.random(2 ** 31),
      recovery: this.#recovery,
      directories: DIRECTORIES.slice(0, this.#isMirrored ? 2 : 1),
      durability: this.random(3) === 0 ? 'relaxed' : 'strict',
      steps: 6,
      valueSize: [10, 700][this.random(2)],
    }
    if (this.features.isBasic) return settings
    return {
      ...settings,
      history: this.random(10) === 0 ? 'off' : ['on', 'left out'][this.random(2)],
      hasNewKey: this.random(3) === 0,
      // The clock is set back, or the machine restarts, or it has been down for a while.
      downtime: [-1500, 0, 100, 3000][this.random(4)],
    }
  }

  /** No faults, or a few, or many, or a stretch of calls during which history's disk is dead. */
  #randomFaults() {
    if (this.features.hasHistory && this.random(4) === 0) {
      const [first, code] = [this.random(400), this.#errorCode()]
      const last = first + this.random(600)
      return (call, name) =>
        call >= first && call <= last && isHistoryCall(name) ? code : undefined
    }
    const odds = [Infinity, 200, 40][this.random(3)] * (this.features.hasHistory ? 3 : 1)
    return () => (this.random(odds) === 0 ? this.#errorCode() : undefined)
  }

  #errorCode() {
    return ['EIO', 'ENOSPC'][this.random(2)]
  }

  async #recoverAll(crashes, generations) {
    // Beyond the basic set-ups a working life costs more, so fewer go on, and each crashes more often.
    const [odds, crashShare] = this.features.isBasic ? [16, 0.03] : [48, 0.09]
    for (const crash of crashes) {
      this.counts.crashStates++
      const goesOn = generations > 0 && this.random(odds) === 0
      const settings = { ...this.#settings(), steps: goesOn ? this.random(3) : 0 }
      const mishaps = { crashShare: goesOn ? crashShare : 0 }
      // Only a life that goes on can afford slow calls, but a few others have them too.
      if (!this.features.isBasic) settings.isInstant = !goesOn && this.random(16) > 0
      const start = await this.#showToRelease(this.#perhapsHarmed(crash, 4))
      const life = await live(this, start, settings, mishaps)
      await this.#recoverAll(life.crashes, generations - 1)
    }
  }

  /** The released code must open the store whole, or else refuse it and do it no harm. */
  async #showToRelease(state) {
    if (!this.features.isUpgraded || (state.format === 2 && this.random(16) > 0)) return state
    const settings = { ...this.#settings(), steps: 0, isReleased: true, isInstant: true }
    const { end, hasOpened } = await live(this, state, settings, {})
    return hasOpened ? state : end
  }

  /** Either copy runs without the other, which must not win when they meet again. */
  async #liveAlone(start) {
    const settings = { ...this.#settings(), directories: [DIRECTORIES[this.random(2)]] }
    // To a history directory, the mirror alone is a copy of its owner, and is refused.
    if (this.features.historyDirectory) settings.directories = [DIRECTORIES[0]]
    const mishaps = { crashShare: 0.02 * this.share }
    const { crashes, end } = await live(this, withOneHistory(start), settings, mishaps)
    await this.#recoverAll([...crashes, end], 1)
    return [...crashes, end]
  }

  /** While each copy would do by itself, any harm to one of them must lose nothing. */
  #perhapsHarmed(state, odds) {
    if (!state.isRedundant || this.random(odds) > 0) return state
    const directory = DIRECTORIES[this.random(2)]
    if (this.random(2) === 0) {
      const afterCrash = this.afterPowerLoss(state)
      if (haveSameNewestFile(afterCrash.storage)) return this.#rotted(afterCrash, directory)
    }
    const storage = state.storage.without(directory)
    const story = [...state.story, `${directory} lost`]
    return { ...withOneHistory(state), storage, isRedundant: false, story }
  }

  #rotted(state, directory) {
    this.counts.rottenStates++
    const storage = state.storage.afterRot(this.random, directory)
    const rotted = this.#after(state, `power loss, and rot in ${directory}`, storage)
    return { ...rotted, isRedundant: false, hasRotted: true }
  }

  /** Damage to a closed store is repaired from the mirror, or else reported, or does no harm. */
  async #checkRot(state) {
    const rotten = this.#rotted(state, DIRECTORIES[this.#isMirrored ? this.random(2) : 0])
    const settings = { ...this.#settings(), steps: 0 }
    await live(this, rotten, settings, { mayBeCorrupt: !this.#isMirrored })
  }
}

function withOneHistory(state) {
  const history = copyOf(state.history)
  history.loseOneCopy()
  return { ...state, history }
}

/** A file that a crash left in only one copy has no spare, so its damage can only be reported. */
function haveSameNewestFile(storage) {
  const newestIn = (directory) =>
    storage
      .list(directory)
      .filter((name) => /\.(log|versions)$/.test(name))
      .sort()
      .at(-1)
  return newestIn(DIRECTORIES[0]) === newestIn(DIRECTORIES[1])
}

/** Runs all that one seed stands for, and returns how much that was. Throws at any fault. */
export async function simulate(seed, options) {
  const simulation = new Simulation(seed, options)
  await simulation[describeSeed(seed).scenario]()
  return simulation.counts
}
