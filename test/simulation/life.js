import assert from 'node:assert/strict'
import { openStore } from '../../dist/store/open-store.js'
import { salvageStore } from '../../dist/engine/store-directory.js'
import { randomSource } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { runWorkload } from './workload.js'

// A life is one run of a process: it opens the store, has it checked, works, and closes. Nothing is
// really killed. At each moment where a crash could fall, the storage is copied as that crash would
// leave it, and the copy can get a life of its own.

export const DIRECTORIES = ['/home/app/data', '/mnt/spare/data']
const RESCUED = '/home/app/rescued'

/** So small that two dozen objects make a map of three levels, in files that come and go. */
const SIZES = [
  { page: 96, cache: 128 * 512, slice: 150, file: 1200, preallocation: 1000 },
  { page: 256, cache: 1024, slice: 1000, file: 4000, preallocation: 6400 },
]
/** For every fifth seed. Under these, most commits to a version store are small enough for a reserve. */
const ROOMY_SIZES = { page: 256, cache: 1024, slice: 6000, file: 3000, preallocation: 8000 }

const nothing = () => undefined

/**
 * `start` has the storage, the oracle, the story so far, and `isRedundant`: whether each of two
 * copies would do by itself. Returns such a state for each crash that it met, and for its end.
 */
export async function live(simulation, start, settings, mishaps) {
  const { faultOf = nothing, crashShare = 0, mayBeCorrupt = false } = mishaps
  const [storage, oracle] = [start.storage.afterKill(), start.oracle.copy()]
  const { durability, recovery, directories } = settings
  const story = [...start.story, `opened ${directories.join(' and ')}, ${recovery}, ${durability}`]
  const random = randomSource(settings.seed)
  const clock = new SimulatedClock(random)
  const crashes = []
  let isFaulty = false
  let isRedundant = start.isRedundant && directories.length === 2

  const asOfNow = (event) => {
    const after = oracle.copy()
    if (disk.hasFailedSync) after.loseCache()
    return {
      ...start,
      storage: storage.afterKill(),
      oracle: after,
      isRedundant,
      story: [...story, event],
    }
  }
  const onMoment = (moment) => {
    simulation.trace(`${clock.now()} ms: ${moment}`)
    // A relaxed commit has a second to become durable.
    if (!isFaulty) oracle.makeDurable(clock.now() - 1000)
    if (crashShare === 0 || simulation.random(1000) >= 1000 * crashShare) return
    const killed = asOfNow(`killed ${moment}`)
    crashes.push(killed, simulation.afterPowerLoss(killed))
  }
  const noteFault = (call) => {
    const code = faultOf(call)
    if (code === undefined) return undefined
    isFaulty = true
    simulation.counts.failedCalls++
    story.push(`call ${call} failed with ${code}`)
    return code
  }
  const disk = new SimulatedDisk({ storage, clock, random, onMoment, faultOf: noteFault })
  const sizes = simulation.seed % 5 === 0 ? ROOMY_SIZES : SIZES[random(2)]
  const environment = { disk: simulation.weaken(disk, storage), clock, sizes }

  /** Relaxed commits to a version store are nowhere but in the cache that a failed sync spoils. */
  const inspect = (look) => {
    disk.isInspected = true
    try {
      return look()
    } catch (error) {
      const mayHaveLostPages =
        disk.hasFailedSync && recovery === 'shadow' && durability === 'relaxed'
      if (!mayHaveLostPages || error.code !== 'PACT_IO') throw error
    } finally {
      disk.isInspected = false
    }
  }

  /** If salvage says that nothing is lost, nothing is. */
  const checkSalvage = async () => {
    const result = await salvageStore(environment, directories[0], RESCUED).catch(unlessCorrupt)
    if (result === undefined) return
    const db = await openStore(environment, RESCUED)
    if (result.lost.length === 0) oracle.copy().check(db)
    if (result.consistent) oracle.checkConsistent(db)
    await db.close()
  }
  const unlessCorrupt = (error) => {
    if (error.code !== (mayBeCorrupt ? 'PACT_CORRUPT' : isFaulty && 'PACT_IO')) throw error
  }

  const main = async () => {
    if (mayBeCorrupt) await checkSalvage()
    const options = { recovery, durability, mirror: directories[1], onWarning: nothing }
    const db = await openStore(environment, directories[0], options).catch(unlessCorrupt)
    if (db !== undefined) {
      // Rot in a version store may lie unseen, and the copy is then no better for the open.
      isRedundant = directories.length === 2 && !(start.hasRotted && recovery === 'shadow')
      try {
        inspect(() => oracle.check(db))
      } catch (error) {
        unlessCorrupt(error)
      }
      const steps = { db, oracle, clock, random, settings, inspect, isFaulty: () => isFaulty }
      await runWorkload(steps)
    }
    assert.equal(disk.openFiles, 0, 'A file was left open')
  }
  simulation.trace(story.join('; '))
  try {
    await clock.run(main())
  } catch (cause) {
    const replay = `Replay it with: npm run sim -- --seed ${simulation.seed}`
    throw new Error(`${cause.message}\nAfter: ${story.join('; ')}\n${replay}`, { cause })
  }
  return { crashes, calls: disk.calls, isFaulty, end: asOfNow('ended') }
}
