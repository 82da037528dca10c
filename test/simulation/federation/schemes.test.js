import t from 'tap'
import { SCHEMES } from '../../support/schemes.js'
import { RUNS, SEED } from '../../support/seeds.js'
import { TIMEOUT } from './cluster.js'
import { call } from './in-child.js'
import { add, callAt, sent, story } from './stories.js'
import { claimsAfterWriteSkew } from './write-skew.js'

const HOUR = 3_600_000

for (const scheme of Object.keys(SCHEMES).filter((name) => name !== 'locking')) {
  t.test(`${scheme}: no schedule splits, loses, repeats or misorders a transaction`, async (t) => {
    const totals = await call(t, './schedule.js', 'runInEachMode', [SEED, 120 * RUNS, scheme])
    t.equal(totals.fault, undefined)
    t.ok(totals.committed > 500 && totals.crashes > 100 && totals.retries > 20)
  })
}

for (const [weaken, scheme] of [
  ['withoutValidation', 'optimistic'],
  ['withoutWaitsForEarlier', 'timestamp'],
]) {
  t.test(`${weaken}: a schedule goes wrong, and that is noticed`, async (t) => {
    const faultFrom = async (first) => {
      const seeds = [first, 3000, { stride: 6, scheme }]
      return (await call(t, './schedule.js', 'runSchedules', seeds, weaken)).fault
    }
    let fault = await faultFrom(0)
    // A transaction that loses only some of its writes is reported as split, so look further.
    for (let i = 0; i < 10 && fault?.startsWith('split outcome'); i++) {
      fault = await faultFrom(Number(/--seed (\d+)/.exec(fault)[1]) + 6)
    }
    t.match(fault, /cycle|lost write|dirty read/)
  })
}

t.test('no write skew, though each votes first where it has only read', async (t) => {
  for (const scheme of Object.keys(SCHEMES)) t.equal(await claimsAfterWriteSkew(scheme), 1, scheme)
  const weakened = call(
    t,
    './write-skew.js',
    'claimsAfterWriteSkew',
    ['optimistic'],
    'withoutReadsAtVoters',
  )
  t.equal(await weakened, 2, 'unless such a voter leaves')
})

for (const deadlock of ['wound-wait', 'wait-die', 'timeout']) {
  story(
    `${deadlock}: a ring over three nodes ends with no probe`,
    'xyz',
    async (t, cluster) => {
      const link = async (first, second) => {
        const work = async (tx) => {
          await add(tx, 'k', 1)
          await cluster.clock.sleep(30)
          await add(tx.at(second), 'k', 1)
        }
        t.strictSame(await cluster[first].transact(work), { value: undefined })
      }
      await Promise.all(['xy', 'yz', 'zx'].map(([first, second]) => link(first, second)))
      t.strictSame(cluster.contents(), { 'x:k': 2, 'y:k': 2, 'z:k': 2 })
      t.equal(sent(cluster, 'probe'), 0)
    },
    () => ({ scheme: { deadlock }, lockTimeout: TIMEOUT }),
  )
}

story(
  "a victim's work at a third node is not reported as lost before the conflict is",
  'xyz',
  async (t, { x, y, z, network, clock }) => {
    let tries = 0
    network.intercept = ({ from, to, body }) => {
      if (tries > 1) return undefined
      if (tries === 1 && from === 'x' && to === 'y') return TIMEOUT / 2
      return body?.operation?.kind === 'inherit' ? TIMEOUT / 3 : undefined
    }
    const told = await y.transact(async (tx) => {
      await callAt(tx, 'x', async (there) => {
        await add(there.at('z'), 'k', (await there.get('by')) ?? 1)
      })
      if (++tries > 1) return
      await x.db.put('by', 5)
      await clock.sleep(TIMEOUT)
    })
    t.strictSame([told, tries, z.db.get('k')], [{ value: undefined }, 2, 5])
  },
  () => ({ scheme: SCHEMES.optimistic }),
)

function dropFirstVote({ network }) {
  let votes = 0
  network.intercept = ({ kind }) => (kind === 'vote' && ++votes === 1 ? 'drop' : undefined)
}

story(
  "a participant's conflict at the vote is told again if that vote is lost",
  'xy',
  async (t, cluster) => {
    const { extra } = cluster.y.life
    dropFirstVote(cluster)
    const rival = extra.begin()
    let tries = 0
    const told = await cluster.x.transact(async (tx) => {
      if (++tries === 2) await extra.commitPrepared('rival')
      await callAt(tx, 'y', async (there) => add(await there.use('extra'), 'k', 1))
      if (tries > 1) return
      await rival.put('k', 5)
      await rival.prepare('rival')
    })
    t.strictSame([told, tries, extra.get('k')], [{ value: undefined }, 2, 6])
  },
  () => ({ scheme: SCHEMES.optimistic, hasExtra: true }),
)

story(
  "a participant's reason for a No is told again if that vote is lost",
  'xy',
  async (t, cluster) => {
    cluster.y.life.extra.begin = () => ({
      prepare: () => Promise.reject(new Error('out of stock')),
      abort: async () => undefined,
    })
    dropFirstVote(cluster)
    const told = await cluster.x.transact((tx) =>
      callAt(tx, 'y', async (there) => void (await there.use('extra'))),
    )
    t.match(told, { error: { code: 'PACT_ABORTED', message: /out of stock/ } })
  },
  () => ({ hasExtra: true }),
)

async function triesOfIncrement(machine, node) {
  let tries = 0
  await machine.transact((tx) => (tries++, add(tx.at(node), 'k', 1)))
  return tries
}

story(
  'timestamp: a slow clock costs one retry, and is then in step',
  'xy',
  async (t, { x, y }) => {
    await triesOfIncrement(y, 'y')
    t.strictSame([await triesOfIncrement(x, 'y'), await triesOfIncrement(x, 'y')], [2, 1])
    t.equal(y.db.get('k'), 3)
  },
  (name) => ({ scheme: SCHEMES.timestamp, skew: name === 'x' ? -60_000 : 0 }),
)

story(
  'timestamp: a clock that is years off, or steps, starves nobody',
  'xy',
  async (t, { x, y }) => {
    for (const skew of [50_000 * HOUR, -50_000 * HOUR, 0]) {
      x.skew = skew
      for (const [machine, node] of [x, y].flatMap((one) => [
        [one, 'x'],
        [one, 'y'],
      ]))
        t.ok((await triesOfIncrement(machine, node)) <= 3)
    }
    t.strictSame([x.db.get('k'), y.db.get('k')], [6, 6])
  },
  () => ({ scheme: SCHEMES.timestamp }),
)

story(
  'a node whose clock is far ahead gets its turn at a busy key',
  'xy',
  async (t, { x, y, clock }) => {
    let isDone = false
    const writer = async () => {
      while (!isDone) await y.transact((tx) => add(tx, 'k', 1).then(() => clock.sleep(5)))
    }
    const writers = Promise.all([writer(), writer(), writer()])
    t.strictSame(await x.transact((tx) => tx.at('y').put('k', 0), { timeout: TIMEOUT }), {
      value: undefined,
    })
    isDone = true
    await writers
  },
  (name) => ({ skew: name === 'x' ? 100 * HOUR : 0 }),
)

story(
  'timestamp: a read timestamp that is lost in a restart lets no write skew through',
  'xyz',
  async (t, { x, y, z, clock }) => {
    const claimUnless = (mine, theirs, pause) => async (tx) => {
      const isTaken = await tx.at(theirs).has('claim')
      await clock.sleep(pause)
      if (!isTaken) await tx.at(mine).put('claim', true)
    }
    const earlier = z.transact(claimUnless('x', 'y', 200))
    await clock.sleep(20)
    const later = z.transact(claimUnless('y', 'x', 0))
    await clock.sleep(50)
    await x.restart()
    await Promise.all([earlier, later])
    t.equal(x.db.has('claim') + y.db.has('claim'), 1)
  },
  () => ({ scheme: SCHEMES.timestamp }),
)

story(
  'what is in doubt is finished, though the node comes back with another scheme',
  'xy',
  async (t, cluster) => {
    const { x, y } = cluster
    cluster.onMoment = (machine, moment) => machine === y && /doCommit/.test(moment) && y.crash()
    await x.transact((tx) => add(tx.at('y'), 'k', 1))
    cluster.onMoment = () => undefined
    y.scheme = SCHEMES.timestamp
    await y.start()
    await cluster.until(() => y.db.get('k') === 1)
    t.match(await x.transact((tx) => tx.at('y').get('k')), { error: { code: 'PACT_FORMAT' } })
  },
  () => ({ scheme: SCHEMES.optimistic }),
)
