import { randomSource } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedStorage } from '../support/simulated-storage.js'

const SIZES = { page: 96, cache: 128 * 512, slice: 500, file: 2000, preallocation: 1600 }

/** A simulated disk and clock on which no call fails. `world` adds to what the disk is given. */
export function newMachine(seed, world = {}) {
  const random = randomSource(seed)
  const { storage = new SimulatedStorage() } = world
  const clock = new SimulatedClock(random)
  const nothing = () => undefined
  const disk = new SimulatedDisk({
    storage,
    clock,
    random,
    onMoment: nothing,
    faultOf: nothing,
    ...world,
  })
  return { disk, clock, sizes: SIZES, storage, random }
}

/** The paths of the data files in a directory, oldest first. */
export function dataFilesIn({ storage }, directory) {
  const names = storage.list(directory).filter((name) => /\.(log|versions)$/.test(name))
  return names.sort().map((name) => `${directory}/${name}`)
}
