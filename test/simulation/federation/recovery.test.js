import { TIMEOUT } from './cluster.js'
import {
  add,
  callAt,
  crashAt,
  drop,
  everywhere,
  inDoubt,
  story,
  writeEverywhere,
} from './stories.js'

// The rows of the recovery table, and what lost stores and failing disks add to them.

/** The role and status of the node that crashes, where it does, and whether all then commit. */
const RECOVERY_TABLE = [
  ['coordinator, undecided', 'x', /on receiving vote from z/, false],
  ['coordinator, committed', 'x', /before sending doCommit/, true],
  ['coordinator, committed and partly delivered', 'x', /after sending doCommit to y/, true],
  ['participant, not yet voted', 'y', /on receiving canCommit/, false],
  ['participant, prepared but its vote unsent', 'y', /before sending vote/, false],
  ['participant, uncertain', 'y', /on receiving doCommit/, true],
  ['participant, committed', 'y', /before sending haveCommitted/, true],
]
for (const [row, name, moment, commits] of RECOVERY_TABLE) {
  for (const recovery of ['log', 'shadow']) {
    const tell = async (t, cluster) => {
      const [victim, crashed] = [cluster[name], crashAt(cluster, cluster[name], moment)]
      const outcome = cluster.x.transact(writeEverywhere('xyz'))
      await crashed
      // Once more as it first speaks, if it has anything to say, and after a checkpoint.
      void crashAt(cluster, victim, /after sending/)
      await victim.start()
      await cluster.clock.sleep(TIMEOUT / 4)
      cluster.onMoment = () => undefined
      if (victim.isUp) await victim.db.checkpoint()
      await victim.restart()
      const { value, error } = await outcome
      if (name !== 'x') t.equal(value ?? error.code, commits ? 'done' : 'PACT_UNREACHABLE')
      await cluster.settle()
      t.strictSame(cluster.contents(), commits ? everywhere('xyz') : {})
      t.strictSame(
        cluster.warnings.filter(({ code }) => code !== 'PACT_TAIL_TRIMMED'),
        [],
      )
    }
    story(`recovery of a ${row} (${recovery})`, 'xyz', tell, () => ({ recovery }))
  }
}

story('recovery of a coordinator that is done takes no action', 'xy', async (t, cluster) => {
  await cluster.x.transact(writeEverywhere('xy'))
  await cluster.clock.sleep(TIMEOUT)
  await cluster.x.restart()
  await cluster.clock.sleep(TIMEOUT)
  t.equal(cluster.x.node.stats().frames, 0)
})

story('a participant commits however long it was away', 'xy', async (t, cluster) => {
  void crashAt(cluster, cluster.y, /on receiving doCommit/)
  t.equal((await cluster.x.transact(writeEverywhere('xy'))).value, 'done')
  for (let life = 0; life < 70; life++) {
    await cluster.x.db.checkpoint()
    await cluster.x.restart()
    await cluster.clock.sleep(TIMEOUT)
  }
  t.equal(cluster.x.node.stats().undelivered, 1)
  await cluster.y.start()
  await cluster.settle()
  t.strictSame(cluster.contents(), everywhere('xy'))
})

story(
  'a participant aborts however often its coordinator has restarted',
  'xy',
  async (t, cluster) => {
    void crashAt(cluster, cluster.x, /on receiving vote/)
    await cluster.x.transact(writeEverywhere('xy'))
    t.strictSame(inDoubt(cluster.y), ['x'])
    cluster.y.crash()
    for (let life = 0; life < 70; life++) await cluster.x.restart()
    await cluster.y.start()
  },
)

story(
  'with its coordinator gone, one voter learns a commit from another',
  'xyz',
  async (t, cluster) => {
    drop(cluster, 'doCommit', 'y')
    void crashAt(cluster, cluster.x, /on receiving haveCommitted/)
    await cluster.x.transact(writeEverywhere('xyz'))
    await cluster.y.restart()
    t.strictSame(inDoubt(cluster.y), ['x'])
    await cluster.clock.sleep(1.5 * TIMEOUT)
    t.equal(cluster.y.db.get('k'), 1)
    drop(cluster, 'nothing')
    await cluster.x.start()
  },
)

story(
  'with its coordinator gone, a voter aborts if another has not voted',
  'xyz',
  async (t, cluster) => {
    drop(cluster, 'canCommit', 'z')
    void crashAt(cluster, cluster.x, /on receiving vote/)
    await cluster.x.transact(writeEverywhere('xyz'))
    await cluster.clock.sleep(1.5 * TIMEOUT)
    t.strictSame([inDoubt(cluster.y), cluster.y.db.size], [[], 0])
    await cluster.x.start()
  },
)

story(
  'voters that are all uncertain block, whatever a reader has forgotten',
  'xyzr',
  async (t, cluster) => {
    void crashAt(cluster, cluster.x, /before sending doCommit/)
    await cluster.x.transact((tx) =>
      tx
        .at('r')
        .get('k')
        .then(() => writeEverywhere('xyz')(tx)),
    )
    await t.rejects(cluster.y.db.put('k', 2), {
      code: 'PACT_TIMEOUT',
      message: /node "x" is reached/,
    })
    t.strictSame([inDoubt(cluster.y), inDoubt(cluster.z)], [['x'], ['x']])
    await cluster.x.start()
    await cluster.settle()
    t.strictSame(cluster.contents(), everywhere('xyz'))
  },
)

const REPLACEMENTS = {
  wiped: async (machine) => () => (machine.directory = '/empty'),
  'restored from a backup': async (machine) => {
    await machine.db.backup('/backup')
    return () => (machine.directory = '/backup')
  },
  'restored from a copy of its files': async (machine) => {
    machine.crash()
    const copy = machine.storage.afterKill()
    await machine.start()
    return () => (machine.storage = copy)
  },
}
for (const [how, plan] of Object.entries(REPLACEMENTS)) {
  story(`a coordinator that was ${how} presumes nothing`, 'xy', async (t, cluster) => {
    const { x, y } = cluster
    const replace = await plan(x)
    void crashAt(cluster, x, /before sending doCommit/)
    await x.transact(writeEverywhere('xy'))
    replace()
    await x.start()
    await cluster.clock.sleep(5 * TIMEOUT)
    t.strictSame(inDoubt(y), ['x'])
    t.match(
      cluster.warnings.filter(({ code }) => code === 'PACT_IN_DOUBT'),
      { length: 1 },
    )
    t.ok(await y.db.commitPrepared(y.db.inDoubt()[0].id), 'an operator ends it')
  })

  story(`a participant that was ${how} acknowledges nothing`, 'xy', async (t, cluster) => {
    const { x, y } = cluster
    const replace = await plan(y)
    const crashed = crashAt(cluster, y, /on receiving doCommit/)
    const outcome = x.transact(writeEverywhere('xy'))
    await crashed
    const original = { storage: y.storage.afterKill(), directory: y.directory }
    replace()
    await Promise.all([y.start(), outcome, cluster.clock.sleep(3 * TIMEOUT)])
    t.equal(x.node.stats().undelivered, 1)
    t.match(
      cluster.warnings.filter(({ code }) => code === 'PACT_UNDELIVERED'),
      { length: 1 },
    )
    y.crash()
    await Object.assign(y, original).start()
    await cluster.settle()
    t.strictSame(cluster.contents(), everywhere('xy'))
  })
}

story(
  "a voter's backup does not take a forgotten commit for an abort",
  'xy',
  async (t, cluster) => {
    const { x, y } = cluster
    cluster.network.intercept = ({ kind }) => (/doCommit|decision/.test(kind) ? 'drop' : undefined)
    await x.transact(writeEverywhere('xy'))
    await y.db.backup('/backup')
    drop(cluster, 'nothing')
    await cluster.settle()
    await Object.assign(y, { directory: '/backup' }).restart()
    await cluster.clock.sleep(3 * TIMEOUT)
    t.match(cluster.warnings.at(-1), { code: 'PACT_IN_DOUBT', message: /is a copy/ })
    t.ok(await y.db.commitPrepared(y.db.inDoubt()[0].id))
  },
)

story('a decision whose sync failed is undecided until a reopen', 'xy', async (t, cluster) => {
  const { x, y } = cluster
  cluster.onMoment = (machine, moment) => {
    if (machine === x && /before call \d+, sync/.test(moment)) x.faultOf = () => 'EIO'
  }
  t.equal((await x.transact(writeEverywhere('xy'))).error.code, 'PACT_OUTCOME_UNKNOWN')
  await cluster.clock.sleep(5 * TIMEOUT)
  t.strictSame(inDoubt(y), ['x'])
  cluster.onMoment = x.faultOf = () => undefined
  await x.restart('kill')
  await cluster.settle()
  t.equal(x.db.get('k'), y.db.get('k'))
})

story(
  'under relaxed durability, a distributed commit and all that it read are synced',
  'xyr',
  async (t, cluster) => {
    await cluster.r.db.put('k', 1)
    await cluster.x.transact((tx) =>
      tx
        .at('r')
        .get('k')
        .then(() => writeEverywhere('xy')(tx)),
    )
    for (const machine of cluster.machines) machine.crash('total loss')
    await Promise.all(cluster.machines.map((machine) => machine.start()))
    t.strictSame(cluster.contents(), everywhere('xyr'))
  },
  () => ({ durability: 'relaxed' }),
)

story(
  'a wiped voter acknowledges nothing, though its participant remains',
  'xy',
  async (t, cluster) => {
    const { x, y, network } = cluster
    network.intercept = ({ kind }) => (/doCommit|decision/.test(kind) ? 'drop' : undefined)
    await x.transact((tx) =>
      callAt(tx, 'y', async (sub) =>
        Promise.all([add(sub, 'k', 1), add(await sub.use('extra'), 'k', 1)]),
      ),
    )
    await Object.assign(y, { directory: '/empty' }).restart()
    drop(cluster, 'decision')
    await cluster.clock.sleep(2 * TIMEOUT)
    drop(cluster, 'nothing')
    await Object.assign(y, { directory: '/data' }).restart()
    await cluster.settle()
    t.strictSame(cluster.contents(), { 'y:k': 1, 'y+:k': 1 })
  },
  () => ({ hasExtra: true }),
)

for (const [role, coordinator, storeOf] of [
  ['voter', 'y', (tx) => tx.at('x')],
  ['coordinator', 'x', (tx) => tx],
  ['participant', 'x', (tx) => tx.use('extra')],
]) {
  story(
    `a store with a commit of unknown outcome vouches for no read, as a ${role}`,
    'xy',
    async (t, cluster) => {
      const { x } = cluster
      cluster.onMoment = (machine, moment) => {
        if (machine === x && /before call \d+, sync/.test(moment)) x.faultOf = () => 'EIO'
      }
      const db = role === 'participant' ? x.life.extra : x.db
      await t.rejects(db.put('k', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
      cluster.onMoment = x.faultOf = () => undefined
      const { error } = await cluster[coordinator].transact(async (tx) => {
        await Promise.all([(await storeOf(tx)).get('k'), tx.at('y').get('k')])
      })
      t.match(error, { message: /outcome of an earlier commit is unknown/ })
    },
    () => ({ hasExtra: true }),
  )
}

story(
  'a node with a commit of unknown outcome runs no local transaction',
  'x',
  async (t, cluster) => {
    const { x } = cluster
    cluster.onMoment = (machine, moment) => {
      if (machine === x && /before call \d+, sync/.test(moment)) x.faultOf = () => 'EIO'
    }
    await t.rejects(x.db.put('k', 1), { code: 'PACT_OUTCOME_UNKNOWN' })
    cluster.onMoment = x.faultOf = () => undefined
    t.match(await x.transact((tx) => tx.get('k')), {
      error: { code: 'PACT_IO', message: /outcome of an earlier commit is unknown/ },
    })
  },
)

story(
  'a vote that is being saved as recovery ends still asks for its outcome',
  'xy',
  async (t, cluster) => {
    const { x, y } = cluster
    // y votes while it waits for its participant's list, which comes as y starts to save the vote.
    let giveList
    const list = new Promise((resolve) => (giveList = () => resolve([])))
    const extra = { begin() {}, inDoubt: () => list, commitPrepared() {}, abortPrepared() {} }
    y.options = { participants: { extra } }
    const started = y.restart()
    await cluster.clock.sleep(TIMEOUT / 4)
    let isVoting = false
    cluster.onMoment = (machine, moment) => {
      isVoting ||= /on receiving canCommit/.test(moment)
      if (isVoting && machine === y && /before call/.test(moment)) giveList()
      if (/on receiving vote/.test(moment)) x.crash()
    }
    t.notOk(y.isUp, 'y is still recovering')
    await Promise.all([x.transact(writeEverywhere('xy')), started])
    t.strictSame(inDoubt(y), ['x'])
    // x has saved no decision, so it tells y nothing unless y asks.
    cluster.onMoment = () => undefined
    await x.start()
    await cluster.settle()
    t.strictSame(cluster.contents(), {})
  },
)

story(
  'under relaxed durability, a lone writer and a participant that read are synced',
  'xy',
  async (t, cluster) => {
    await cluster.x.life.extra.put('k', 1)
    await cluster.x.transact(async (tx) => tx.put('k', await (await tx.use('extra')).get('k')))
    await cluster.x.restart('total loss')
    t.strictSame(cluster.contents(), { 'x:k': 1, 'x+:k': 1 })
  },
  () => ({ durability: 'relaxed', hasExtra: true }),
)

for (const [kind, told, closes] of [
  ['canCommit', 'PACT_UNREACHABLE', false],
  ['doCommit', 'done', false],
  ['doCommit', 'done', true],
]) {
  const what = closes ? 'close' : 'caller'
  story(
    `a voter whose disk stalls at ${kind} does not hang the ${what}`,
    'xy',
    async (t, cluster) => {
      const { x, y, clock } = cluster
      cluster.network.intercept = (message) => {
        if (message.kind === kind) y.life.clock.sleep = () => new Promise(() => undefined)
      }
      const outcome = x.transact(writeEverywhere('xy'))
      await clock.sleep(TIMEOUT / 2)
      if (closes) await x.db.close()
      const { value, error } = await outcome
      t.equal(value ?? error.code, told)
      t.ok(clock.now() < (closes ? 2 : 11) * TIMEOUT)
      drop(cluster, 'nothing')
      await Promise.all([x.restart(), y.restart()])
      await cluster.settle()
      t.strictSame(cluster.contents(), value ? everywhere('xy') : {})
    },
  )
}
