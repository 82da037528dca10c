import assert from 'node:assert/strict'
import { openStore } from '../../dist/store/open-store.js'
import { randomSource } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedStorage } from '../support/simulated-storage.js'
import { Oracle } from './oracle.js'
import { runWorkload } from './workload.js'

// A life is one run of a process: it opens the store, has it checked, works, and closes. Nothing is
// really killed. At each moment where a crash could fall, the storage is copied as that crash would
// leave it, and the copy gets a life of its own.

const DIRECTORY = '/home/app/data'
const NO_FAULT = () => undefined

export class Simulation {
  counts = { crashStates: 0, failedCalls: 0, rottenStates: 0 }
  #seed
  #random
  #weaken
  #trace

  /** `weaken(disk, storage)` may stand between the engine and the disk. */
  constructor(seed, { weaken = (disk) => disk, trace = () => undefined } = {}) {
    this.#seed = seed
    this.#random = randomSource(seed)
    this.#weaken = weaken
    this.#trace = trace
  }

  /** Crashes at every moment of a life. Some of the lives that follow work and crash in turn. */
  async crashEverywhere() {
    const life = await this.#live(this.#beginning(), this.#settings(), { crashShare: 1 })
    await this.#recoverAll(life.crashes, 2)
    for (let i = 0; i < 20; i++) await this.#checkRot(life.end)
  }

  /** Lives the same life once for each of its calls, which fails, once or for good. */
  async failEverywhere() {
    const settings = { ...this.#settings(), steps: 4 }
    const { calls } = await this.#live(this.#beginning(), settings, {})
    for (let failing = 0; failing < calls; failing++) {
      const [code, isLasting] = [this.#errorCode(), this.#random(4) === 0]
      const faultOf = (call) =>
        call === failing || (isLasting && call > failing) ? code : undefined
      const { crashes, end } = await this.#live(this.#beginning(), settings, {
        faultOf,
        crashShare: 0.01,
      })
      await this.#recoverAll([...crashes, end, this.#afterPowerLoss(end)], 1)
    }
  }

  /** One store through many lives, with random faults, each ended by a random crash. */
  async wander() {
    let start = this.#beginning()
    // Now and then the values are large enough for checkpoints to start by themselves.
    const large = this.#random(16) === 0 ? { valueSize: 600_000, steps: 10 } : undefined
    for (let life = 0; life < (large ? 2 : 12); life++) {
      const odds = [Infinity, 100, 20][this.#random(3)]
      const faultOf = () => (this.#random(odds) === 0 ? this.#errorCode() : undefined)
      const settings = { ...this.#settings(), ...large }
      const { crashes, end } = await this.#live(start, settings, { faultOf, crashShare: 0.02 })
      start = [...crashes, end][this.#random(crashes.length + 1)]
      await this.#recoverAll([...crashes, end], 0)
    }
  }

  #beginning() {
    return { storage: new SimulatedStorage(), oracle: new Oracle(), story: [] }
  }

  #settings() {
    const durability = this.#random(3) === 0 ? 'relaxed' : 'strict'
    return {
      seed: this.#random(2 ** 31),
      durability,
      steps: 6,
      valueSize: [10, 700][this.#random(2)],
    }
  }

  #errorCode() {
    return ['EIO', 'ENOSPC'][this.#random(2)]
  }

  #afterPowerLoss({ storage, oracle, story }) {
    const after = oracle.copy()
    after.loseCache()
    return {
      storage: storage.afterPowerLoss(this.#random),
      oracle: after,
      story: [...story, 'power loss'],
    }
  }

  async #recoverAll(crashes, generations) {
    for (const crash of crashes) {
      this.counts.crashStates++
      const goesOn = generations > 0 && this.#random(12) === 0
      const settings = { ...this.#settings(), steps: goesOn ? this.#random(3) : 0 }
      const life = await this.#live(crash, settings, { crashShare: goesOn ? 0.1 : 0 })
      await this.#recoverAll(life.crashes, generations - 1)
    }
  }

  /** Damage to a closed store is reported, or does no harm. */
  async #checkRot({ storage, oracle, story }) {
    this.counts.rottenStates++
    const rotten = { storage: storage.afterRot(this.#random), oracle, story: [...story, 'rot'] }
    await this.#live(rotten, { ...this.#settings(), steps: 0 }, { mayBeCorrupt: true })
  }

  async #live(start, settings, { faultOf = NO_FAULT, crashShare = 0, mayBeCorrupt = false }) {
    const [storage, oracle, story] = [
      start.storage.afterKill(),
      start.oracle.copy(),
      [...start.story],
    ]
    const random = randomSource(settings.seed)
    const clock = new SimulatedClock(random)
    const crashes = []
    let isFaulty = false

    const asOfNow = (event) => {
      const after = oracle.copy()
      if (disk.hasFailedSync) after.loseCache()
      return { storage: storage.afterKill(), oracle: after, story: [...story, event] }
    }
    const onMoment = (moment) => {
      this.#trace(`${clock.now()} ms: ${moment}`)
      // A relaxed commit has a second to become durable.
      if (!isFaulty) oracle.makeDurable(clock.now() - 1000)
      if (crashShare === 0 || this.#random(1000) >= 1000 * crashShare) return
      const killed = asOfNow(`killed ${moment}`)
      crashes.push(killed, this.#afterPowerLoss(killed))
    }
    const noteFault = (call) => {
      const code = faultOf(call)
      if (code === undefined) return undefined
      isFaulty = true
      this.counts.failedCalls++
      story.push(`call ${call} failed with ${code}`)
      return code
    }
    const disk = new SimulatedDisk({ storage, clock, random, onMoment, faultOf: noteFault })

    const main = async () => {
      const environment = { disk: this.#weaken(disk, storage), clock }
      const options = { durability: settings.durability, onWarning: NO_FAULT }
      const db = await openStore(environment, DIRECTORY, options).catch((error) => {
        if (error.code !== (mayBeCorrupt ? 'PACT_CORRUPT' : isFaulty && 'PACT_IO')) throw error
      })
      if (db !== undefined) {
        oracle.check(db)
        await runWorkload({ db, oracle, clock, random, settings, isFaulty: () => isFaulty })
      }
      assert.equal(disk.openFiles, 0, 'A file was left open')
    }
    story.push(`opened, ${settings.durability}`)
    this.#trace(story.join('; '))
    try {
      await clock.run(main())
    } catch (cause) {
      const replay = `Replay it with: npm run sim -- --seed ${this.#seed}`
      throw new Error(`${cause.message}\nAfter: ${story.join('; ')}\n${replay}`, { cause })
    }
    return { crashes, calls: disk.calls, end: asOfNow('ended') }
  }
}

/**
 * Runs all that one seed stands for, and returns how much that was. It throws at the first fault.
 */
export async function simulate(seed, options) {
  const simulation = new Simulation(seed, options)
  await simulation[['crashEverywhere', 'failEverywhere', 'wander'][seed % 3]]()
  return simulation.counts
}
