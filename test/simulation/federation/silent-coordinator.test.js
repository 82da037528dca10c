import { SimulatedStorage } from '../../support/simulated-storage.js'
import { TIMEOUT } from './cluster.js'
import { drop, inDoubt, story, writeEverywhere } from './stories.js'

const doubts = ({ warnings }) => warnings.filter(({ code }) => code === 'PACT_IN_DOUBT')

/** Leaves y prepared, for as many transactions as there are keys, with x dead. */
async function killAfterVotes(cluster, keys = ['k'], names = 'xy') {
  const { x, y } = cluster
  const heal = drop(cluster, 'vote')
  for (const key of keys) {
    void x.transact((tx) => Promise.all([...names].map((name) => tx.at(name).put(key, 1))))
  }
  await cluster.until(() => inDoubt(y).length === keys.length)
  await cluster.clock.sleep(20)
  x.crash()
  heal()
}

story('a dead coordinator is warned of once, and anew if it dies again', 'xy', async (t, c) => {
  for (const outage of [1, 2]) {
    await killAfterVotes(c)
    await c.clock.sleep(2.9 * TIMEOUT)
    t.equal(doubts(c).length, outage - 1, 'a short outage is no cause')
    await c.clock.sleep(1.3 * TIMEOUT)
    t.equal(doubts(c).length, outage)
    t.match(doubts(c).at(-1).message, `"${c.y.db.inDoubt()[0].id}" stays in doubt`)
    t.match(doubts(c).at(-1).message, 'its coordinator, the node "x", does not answer')
    await c.clock.sleep(30 * TIMEOUT)
    t.equal(doubts(c).length, outage)
    await c.x.start()
    await c.settle()
  }
})

story('one warning covers all that wait for the same coordinator', 'xy', async (t, c) => {
  await killAfterVotes(c, ['a', 'b', 'c'])
  await c.clock.sleep(20 * TIMEOUT)
  t.strictSame(
    doubts(c).map(({ message }) => /one of \d+/.exec(message)?.[0]),
    ['one of 3'],
  )
  await c.x.start()
})

story('a coordinator that returns with another store is a new cause', 'xy', async (t, c) => {
  await killAfterVotes(c)
  await c.clock.sleep(6 * TIMEOUT)
  c.x.storage = new SimulatedStorage()
  await c.x.start()
  await c.clock.sleep(6 * TIMEOUT)
  t.strictSame(
    doubts(c).map(({ message }) => /no longer has/.test(message)),
    [false, true],
  )
  await c.y.db.abortPrepared(c.y.db.inDoubt()[0].id)
})

story('a slow coordinator that answers is no cause', 'xyz', async (t, c) => {
  const { x, z, network, clock } = c
  const until = clock.now() + 6 * TIMEOUT
  // To the coordinator, z seems to be working on its vote all that time.
  network.intercept = (message) => {
    if (message.kind !== 'vote' || message.from !== z.name || clock.now() > until) return
    Object.assign(message, { kind: 'working', body: {} })
  }
  t.strictSame(await x.transact(writeEverywhere('xyz')), { value: 'done' })
  t.ok(clock.now() > until)
  t.strictSame(doubts(c), [])
})

/** For each mode: what else must be lost before y cannot finish, and how it comes back. */
const BLOCKS = {
  '2pc': [({ z }) => z.crash(), ({ z }) => z.start()],
  etcd: [(c) => (c.z.crash(), c.etcd.cut('y')), (c) => (c.etcd.heal('y'), c.z.start())],
  '3pc': [({ z }) => z.crash(), ({ z }) => z.start()],
}
for (const [mode, [block, unblock]] of Object.entries(BLOCKS)) {
  for (const recovery of ['log', 'shadow']) {
    const tell = async (t, c) => {
      await killAfterVotes(c, ['k'], 'xyz')
      block(c)
      for (const lives of [1, 2]) {
        await c.clock.sleep(6 * TIMEOUT)
        t.equal(doubts(c).length, lives)
        await c.clock.sleep(20 * TIMEOUT)
        t.strictSame([doubts(c).length, inDoubt(c.y)], [lives, ['x']])
        await c.y.restart()
      }
      await Promise.all([c.x.start(), unblock(c)])
    }
    const title = `${mode}: a blocked voter warns once in each of its lives (${recovery})`
    story(title, 'xyz', tell, () => ({ recovery }), mode)
  }
}

for (const mode of ['etcd', '3pc']) {
  const tell = async (t, c) => {
    await killAfterVotes(c, ['k'], 'xyz')
    await c.clock.sleep(20 * TIMEOUT)
    t.strictSame([doubts(c), inDoubt(c.y)], [[], []])
    await c.x.start()
  }
  story(`${mode}: voters that finish without it do not warn`, 'xyz', tell, undefined, mode)
}
