import { SCHEMES } from '../../support/schemes.js'
import { TIMEOUT } from './cluster.js'
import { callAt, openAt, sent, story } from './stories.js'

// More transactions than a node admits at once. Every check counts messages, transactions or
// simulated time.

const PLACES = 1024
const CROWD = 2500
const TICK = TIMEOUT / 20

const onLog = () => ({ recovery: 'log' })
const crowdStory = (title, names, tell) => story(title, names, tell, onLog)
const crowd = (machine, work, size = CROWD, options = undefined) =>
  Promise.all(
    Array.from({ length: size }, (_, i) => machine.transact((tx) => work(tx, i), options)),
  )
const writeBoth = (tx, i) => Promise.all([tx.put(`k${i}`, i), tx.at('y').put(`k${i}`, i)])

/** How many outcomes there are of each kind, such as `{ committed: 2, PACT_TIMEOUT: 1 }`. */
function tally(outcomes) {
  const counts = {}
  for (const { error } of outcomes) {
    const kind = error === undefined ? 'committed' : (error.code ?? error.message)
    counts[kind] = (counts[kind] ?? 0) + 1
  }
  return counts
}

/** Each caller waits until `size` of them do. */
function barrier(size) {
  let open
  const opened = new Promise((resolve) => (open = resolve))
  return () => {
    if (--size === 0) open()
    return opened
  }
}

/** The node takes its messages one at a time, and needs `cost` ms for each. */
function slowDown({ network, clock }, name, cost) {
  let busyUntil = 0
  network.intercept = ({ to }) => {
    if (to !== name) return 1
    busyUntil = Math.max(busyUntil, clock.now()) + cost
    // Messages that arrive together share their syncs, which makes the simulation much quicker.
    return 10 * Math.ceil(busyUntil / 10) - clock.now()
  }
}

crowdStory('a burst that takes a slow peer many timeouts commits', 'xy', async (t, cluster) => {
  const { x, y, clock } = cluster
  const size = 5000
  slowDown(cluster, 'y', 0.25)
  let mostAtY = 0
  const stop = clock.every(TICK, () => {
    const { active, inDoubt } = y.node.stats()
    mostAtY = Math.max(mostAtY, active + inDoubt)
  })
  // Deletions commit like any write, and spare the simulated disks their checkpoints.
  const outcomes = await crowd(x, (tx, i) => tx.at('y').delete(`k${i}`), size)
  t.strictSame([tally(outcomes), y.db.stats().commits], [{ committed: size }, size])
  stop()
  t.ok(clock.now() > 3 * TIMEOUT)
  t.ok(mostAtY <= 3 * PLACES, `the peer had at most ${mostAtY} under way`)
  const { repeats } = x.node.stats()
  t.ok(repeats < size, `${3 * size} requests had ${repeats} repeats`)
})

crowdStory(
  'a crowd that meets a dead peer is told in time, with few repeats',
  'xyz',
  async (t, c) => {
    const { x, y, clock } = c
    y.crash()
    const start = clock.now()
    const toldAfter = []
    const told = Array.from({ length: 4 * PLACES }, (_, i) =>
      x.transact((tx) => writeBoth(tx, i)).finally(() => toldAfter.push(clock.now() - start)),
    )
    const bystander = await x.transact((tx) => tx.at('z').put('k', 1))
    t.strictSame([bystander, toldAfter], [{ value: undefined }, []], 'it does not wait for them')
    t.strictSame(tally(await Promise.all(told)), { PACT_UNREACHABLE: told.length })
    t.ok(toldAfter[0] >= TIMEOUT && toldAfter[0] <= TIMEOUT + 2 * TICK, `first: ${toldAfter[0]} ms`)
    t.ok(toldAfter.at(-1) <= 1.5 * TIMEOUT, `last: ${toldAfter.at(-1)} ms`)
    const { repeats } = x.node.stats()
    t.ok(repeats < 2 * told.length, `${repeats} repeats`)
    await y.start()
  },
)

const WAITS_FOR_THE_QUEUE = {
  'all are open together': (cluster) => {
    const meet = barrier(CROWD)
    return crowd(cluster.x, (tx, i) => writeBoth(tx, i).then(meet))
  },
  'all are in procedures together': (cluster) => {
    const meet = barrier(CROWD)
    return crowd(cluster.x, (tx) => callAt(tx, 'y', meet))
  },
  'each starts another, and waits for it': ({ x }) =>
    crowd(x, (_, i) => x.node.transaction((inner) => inner.at('y').get(`k${i}`))),
  'the procedure of each starts another at the caller': ({ x }) =>
    crowd(x, (tx, i) => callAt(tx, 'y', () => x.node.transaction((inner) => inner.get(`k${i}`)))),
  'all wait for a lock whose holder waits for the last': async ({ x, y }) => {
    const holder = y.db.begin()
    await holder.put('hot', 1)
    return crowd(x, (tx, i) => (i < CROWD - 1 ? tx.at('y').get('hot') : holder.commit()))
  },
}
for (const [title, run] of Object.entries(WAITS_FOR_THE_QUEUE)) {
  crowdStory(`the bound does not deadlock a crowd if ${title}`, 'xy', async (t, cluster) => {
    t.strictSame(tally(await run(cluster)), { committed: CROWD })
    t.ok(cluster.clock.now() < TIMEOUT, `it took ${cluster.clock.now()} ms`)
  })
}

crowdStory('a queued transaction ends at its timeout or signal, unstarted', 'xy', async (t, c) => {
  const { x, clock } = c
  slowDown(c, 'y', 0.25)
  const ahead = crowd(x, (tx, i) => tx.at('y').get(`k${i}`))
  const [controller, start] = [new AbortController(), clock.now()]
  let runs = 0
  const queued = [
    { timeout: 10 },
    { signal: controller.signal },
    { signal: AbortSignal.abort() },
  ].map((options) => x.transact(() => void runs++, options))
  clock.after(10, () => controller.abort())
  t.strictSame(tally(await Promise.all(queued)), { PACT_TIMEOUT: 1, PACT_ABORTED: 2 })
  t.equal(clock.now() - start, 10)
  t.strictSame([tally(await ahead), runs], [{ committed: CROWD }, 0])
})

crowdStory('close gives queued transactions a timeout, and no more', 'xy', async (t, cluster) => {
  const { x, y, clock } = cluster
  slowDown(cluster, 'y', 0.25)
  const outcomes = crowd(x, writeBoth, 5 * PLACES)
  const start = clock.now()
  await x.node.close()
  t.ok(clock.now() - start < 1.2 * TIMEOUT)
  const { committed, PACT_CLOSED: closed, ...others } = tally(await outcomes)
  t.strictSame([others, committed > 0, closed > 2 * PLACES], [{}, true, true])
  await x.rejoin()
  await cluster.settle()
  t.strictSame([x.db.size, y.db.size], [committed, committed])
})

crowdStory('close tells a peer of more aborts than the window holds', 'xy', async (t, cluster) => {
  const { x, y, clock } = cluster
  let waiting = 0
  const forEver = () => new Promise(() => waiting++)
  const outcomes = crowd(x, (tx, i) => tx.at('y').delete(`k${i}`).then(forEver))
  await cluster.until(() => waiting === CROWD, TICK)
  await x.node.close()
  await clock.sleep(2 * TICK)
  t.strictSame([tally(await outcomes), openAt(y)], [{ PACT_CLOSED: CROWD }, 0])
  await x.rejoin()
})

crowdStory('waiting costs a bounded number of messages, however many wait', 'xy', async (t, c) => {
  const { x, y, clock } = c
  const size = 4 * PLACES
  let waiting = 0
  const forEver = () => new Promise(() => waiting++)
  void crowd(x, (tx) => callAt(tx, 'y', forEver), size)
  await c.until(() => waiting === size, TICK)
  await clock.sleep(4 * TICK)
  const requests = () => sent(c, 'operation', 'getStatus')
  const before = requests()
  await clock.sleep(10 * TICK)
  const perTick = (requests() - before) / 10
  t.ok(perTick <= 2 * 256, `${perTick} requests in a tick`)

  x.crash()
  await clock.sleep(1.4 * TIMEOUT)
  t.equal(openAt(y), 0, 'and all are found to be orphans in time')
  await x.start()
})

crowdStory('the orphans of a restarted node go within a few ticks', 'xy', async (t, cluster) => {
  const { x, y, clock } = cluster
  let waiting = 0
  void crowd(x, (tx, i) =>
    tx
      .at('y')
      .put(`k${i}`, i)
      .then(() => new Promise(() => waiting++)),
  )
  await cluster.until(() => waiting === CROWD, TICK)
  await x.restart()
  await clock.sleep(6 * TICK)
  t.equal(openAt(y), 0)
})

story(
  'a commit that defeats a crowd has each run again, and none taken for lost',
  'xy',
  async (t, cluster) => {
    const { x, y } = cluster
    const size = 4 * PLACES
    const meet = barrier(size + 1)
    const outcomes = crowd(
      x,
      (tx) =>
        tx
          .at('y')
          .get('hot')
          .then(async (hot) => hot ?? (await meet(), await written)),
      size,
    )
    const written = cluster
      .until(() => openAt(y) === size, TICK)
      .then(meet)
      .then(() => y.db.put('hot', 1))
    t.strictSame(tally(await outcomes), { committed: size })
  },
  () => ({ recovery: 'log', scheme: SCHEMES.optimistic }),
)
