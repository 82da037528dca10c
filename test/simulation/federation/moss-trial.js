import { Cluster } from './cluster.js'

const MINUTE = 60_000
const RING = 30

/**
 * The trial of Moss's appendix I. Each of 30 transactions updates objects on two other nodes, so
 * that they deadlock in a ring. If `isLossy`, nine messages in ten are lost, and the rest overtake
 * each other. If `isCrashing`, each node is down a tenth of the time.
 */
export function mossTrial(seed, { isLossy, isCrashing }) {
  const cluster = new Cluster(seed)
  const { clock, random, network } = cluster
  const names = Array.from({ length: RING }, (_, i) => `n${i}`)
  const counts = { submissions: 0, tries: 0, crashes: 0, deadlocks: 0 }
  const holding = new Set()
  let isOver = false

  async function crashNowAndThen(machine) {
    for (;;) {
      const uptime = 1 + random(36 * MINUTE)
      await clock.sleep(uptime)
      if (isOver) return
      counts.crashes++
      counts.deadlocks += machine.db.stats().deadlocks
      machine.crash()
      await clock.sleep(uptime / 9)
      await machine.start()
    }
  }

  async function submit(i) {
    const [home, first, second] = [i, i + 1, i + 2].map((place) => names[place % RING])
    const work = async (tx) => {
      counts.tries++
      await tx.put('done', true)
      await tx.at(first).update('list', (list = []) => [...list, i])
      holding.add(i)
      await cluster.until(() => holding.size === RING, 1000)
      await tx.at(second).update('list', (list = []) => [...list, i])
    }
    // After a crash of its home, only the store can tell whether it had committed.
    for (;;) {
      await cluster.until(() => cluster[home].isUp, 1000)
      if (cluster[home].db.has('done')) return
      counts.submissions++
      const { error } = await cluster[home].transact(work)
      if (error !== undefined && !/PACT_UNREACHABLE|PACT_TIMEOUT/.test(error.code)) throw error
    }
  }

  return cluster.run(
    async () => {
      // A round trip succeeds once in a hundred tries, so a short silence means nothing.
      const timeout = (isCrashing ? 2 : 30) * MINUTE
      await cluster.start(names, () => ({ timeout, lockTimeout: 600 * MINUTE }))
      if (isLossy) network.weather = { lost: 90, repeated: 0, delay: 5000 }
      if (isCrashing) for (const machine of cluster.machines) void crashNowAndThen(machine)
      await Promise.all(names.map((_, i) => submit(i)))
      isOver = true
      await cluster.until(() => cluster.leftovers().length === 0, 1000)
      for (const { db } of cluster.machines) counts.deadlocks += db.stats().deadlocks
      const lists = cluster.machines.map(({ db }) => db.get('list').sort((a, b) => a - b))
      return { ...counts, lists }
    },
    24 * 60 * MINUTE,
  )
}
