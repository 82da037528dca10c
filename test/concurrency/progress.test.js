import t from 'tap'
import { openStore } from '../../dist/store/open-store.js'
import { collect, times } from '../support/async.js'
import { SCHEMES } from '../support/schemes.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedDisk } from '../support/simulated-disk.js'
import { SimulatedStorage } from '../support/simulated-storage.js'

const GIVE_UP = new Error('gives up')

/**
 * Runs random nested transactions over keys and ranges, with no `lockTimeout`. So a waiter that is
 * not woken, or a deadlock that is not found, leaves the simulated clock with nothing to do.
 */
async function runSchedule(scheme, seed) {
  const random = randomSource(seed)
  const clock = new SimulatedClock(random)
  const nothing = () => undefined
  const storage = new SimulatedStorage()
  const disk = new SimulatedDisk({ storage, clock, random, onMoment: nothing, faultOf: nothing })
  const keys = 3 + random(12)
  const keyOf = (i) => String.fromCharCode(97 + i)

  const step = (tx, depth) => {
    const first = random(keys)
    const key = keyOf(first)
    const lte = keyOf(first + random(5))
    const child = () =>
      tx
        .transaction((sub) => work(sub, depth + 1))
        .catch((error) => error === GIVE_UP || Promise.reject(error))
    const choices = [
      () => tx.get(key),
      () => tx.put(key, 1),
      () => tx.delete(key),
      () => collect(tx.range({ gte: key, lte, reverse: random(2) === 0 })),
      () => clock.sleep(random(5)),
      () => Promise.all(times(1 + random(3), child)),
    ]
    return choices[random(depth < 2 ? 6 : 5)]()
  }
  const work = async (tx, depth) => {
    for (let steps = 1 + random(4); steps > 0; steps--) await step(tx, depth)
    if (random(8) === 0) throw GIVE_UP
  }
  const client = async (db) => {
    await clock.sleep(random(6))
    if (random(6) === 0) return db.put(keyOf(random(keys)), 2)
    await db
      .transaction((tx) => work(tx, 0))
      .catch((error) => error === GIVE_UP || Promise.reject(error))
  }
  const schedule = async () => {
    const db = await openStore({ disk, clock }, '/data', { ...scheme, lockTimeout: Infinity })
    await Promise.all(times(2 + random(8), () => client(db)))
    const { retries } = db.stats()
    await db.close()
    return retries
  }
  return clock.run(schedule())
}

// The policy 'timeout' ends deadlocks by `lockTimeout` alone.
for (const [name, scheme] of Object.entries(SCHEMES).filter(([name]) => name !== 'timeout')) {
  t.test(`every transaction gets through under ${name}`, async (t) => {
    let retries = 0
    for (let seed = SEED; seed < SEED + 150 * RUNS; seed++) {
      retries += await runSchedule(scheme, seed).catch((cause) => {
        throw new Error(`The schedule of the seed ${seed} failed: ${cause.message}`, { cause })
      })
    }
    t.ok(retries > 50, 'the transactions really fought')
  })
}
