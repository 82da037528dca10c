import { randomSource } from '../support/seeds.js'
import { SimulatedStorage } from '../support/simulated-storage.js'
import { DIRECTORIES, live } from './life.js'
import { Oracle } from './oracle.js'

const SCENARIOS = ['crashEverywhere', 'failEverywhere', 'wander']
export const SET_UPS = ['log', 'shadow', 'log+mirror', 'shadow+mirror']

/** Twelve seeds in a row have each scenario on each set-up. */
export function describeSeed(seed) {
  const setUp = SET_UPS[Math.floor(seed / SCENARIOS.length) % SET_UPS.length]
  return { setUp, scenario: SCENARIOS[seed % SCENARIOS.length] }
}

class Simulation {
  counts = { crashStates: 0, failedCalls: 0, rottenStates: 0 }
  #recovery
  #isMirrored

  /** `weaken(disk, storage)` may stand between the engine and the disk. */
  constructor(seed, { weaken = (disk) => disk, trace = () => undefined } = {}) {
    Object.assign(this, { seed, weaken, trace, random: randomSource(seed) })
    const [recovery, mirror] = describeSeed(seed).setUp.split('+')
    this.#recovery = recovery
    this.#isMirrored = mirror !== undefined
  }

  /** Crashes at every moment of a life. Some of the lives that follow work and crash in turn. */
  async crashEverywhere() {
    const settings = { ...this.#settings(), steps: this.#isMirrored ? 3 : 6 }
    const life = await live(this, this.#beginning(), settings, { crashShare: 1 })
    await this.#recoverAll(life.crashes, 2)
    for (let i = 0; i < 20; i++) await this.#checkRot(life.end)
  }

  /** Lives the same life once for each of its calls, which fails, once or for good. */
  async failEverywhere() {
    const settings = { ...this.#settings(), steps: this.#isMirrored ? 2 : 4 }
    const { calls } = await live(this, this.#beginning(), settings, {})
    for (let failing = 0; failing < calls; failing++) {
      const [code, isLasting] = [this.#errorCode(), this.random(4) === 0]
      const faultOf = (call) =>
        call === failing || (isLasting && call > failing) ? code : undefined
      const mishaps = { faultOf, crashShare: 1.5 / calls }
      const { crashes, end } = await live(this, this.#beginning(), settings, mishaps)
      await this.#recoverAll([...crashes, end, this.afterPowerLoss(end)], 1)
    }
  }

  /** One store through many lives, with random faults, each ended by a random crash. */
  async wander() {
    let start = this.#beginning()
    // Now and then the values are large enough for a log's checkpoints to start by themselves.
    const isLarge = this.#recovery === 'log' && this.random(16) === 0
    const large = isLarge ? { valueSize: 600_000, steps: 10 } : undefined
    for (let life = 0; life < (large ? 2 : 12); life++) {
      const odds = [Infinity, 200, 40][this.random(3)]
      const faultOf = () => (this.random(odds) === 0 ? this.#errorCode() : undefined)
      const settings = { ...this.#settings(), ...large }
      const mishaps = { faultOf, crashShare: 0.02 }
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

  #beginning() {
    return { storage: new SimulatedStorage(), oracle: new Oracle(), story: [], isRedundant: false }
  }

  #settings() {
    return {
      seed: this.random(2 ** 31),
      recovery: this.#recovery,
      directories: DIRECTORIES.slice(0, this.#isMirrored ? 2 : 1),
      durability: this.random(3) === 0 ? 'relaxed' : 'strict',
      steps: 6,
      valueSize: [10, 700][this.random(2)],
    }
  }

  #errorCode() {
    return ['EIO', 'ENOSPC'][this.random(2)]
  }

  async #recoverAll(crashes, generations) {
    for (const crash of crashes) {
      this.counts.crashStates++
      const goesOn = generations > 0 && this.random(16) === 0
      const settings = { ...this.#settings(), steps: goesOn ? this.random(3) : 0 }
      const mishaps = { crashShare: goesOn ? 0.03 : 0 }
      const life = await live(this, this.#perhapsHarmed(crash, 4), settings, mishaps)
      await this.#recoverAll(life.crashes, generations - 1)
    }
  }

  /** Either copy runs without the other, which must not win when they meet again. */
  async #liveAlone(start) {
    const settings = { ...this.#settings(), directories: [DIRECTORIES[this.random(2)]] }
    const { crashes, end } = await live(this, start, settings, { crashShare: 0.02 })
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
    return { ...state, storage, isRedundant: false, story: [...state.story, `${directory} lost`] }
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
