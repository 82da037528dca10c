import t from 'tap'
import { Cluster, TIMEOUT } from './cluster.js'

// Worked examples, and the rows of the recovery table, each as a scripted story.

function story(title, names, tell, settingsOf) {
  t.test(title, async (t) => {
    const cluster = new Cluster(1)
    await cluster.run(async () => {
      await cluster.start([...names], (name) => ({ procedures, ...settingsOf?.(name) }))
      await tell(t, cluster)
      await cluster.settle()
    })
  })
}

/** `run` takes the place of a function in `jobs`, since a function cannot be sent. */
const jobs = []
const procedures = () => ({ run: (tx, job) => jobs[job](tx) })
const callAt = (tx, node, job) => tx.call(node, 'run', jobs.push(job) - 1)

const add = (store, key, amount) => store.update(key, (balance = 0) => balance + amount)
const writeEverywhere = (names) => async (tx) => {
  for (const name of names) await add(tx.at(name), 'k', 1)
  return 'done'
}
const everywhere = (names) => Object.fromEntries([...names].map((name) => [`${name}:k`, 1]))
const inDoubt = ({ db }) => db.inDoubt().map(({ coordinator }) => coordinator)
const openAt = ({ db }) => db.stats().transactions.open

function sent({ machines }, ...kinds) {
  const counts = machines.flatMap(({ node }) => kinds.map((kind) => node.stats().messages[kind]))
  return counts.reduce((sum, count) => sum + count)
}

/** Once, at the first moment that matches. Resolves when it has happened. */
function crashAt(cluster, victim, pattern) {
  return new Promise((resolve) => {
    cluster.onMoment = (machine, moment) => {
      if (machine !== victim || !pattern.test(moment)) return
      cluster.onMoment = () => undefined
      resolve(machine.crash())
    }
  })
}

function drop({ network }, kind, to) {
  network.intercept = (message) =>
    message.kind === kind && (to ?? message.to) === message.to ? 'drop' : undefined
  return () => (network.intercept = () => undefined)
}

const MOVES = [
  ['x', 'A', -4],
  ['z', 'C', 4],
  ['y', 'B', -3],
  ['z', 'D', 3],
]
const BANKS = {
  flat: async (tx) => {
    for (const [node, key, amount] of MOVES) await add(tx.at(node), key, amount)
  },
  nested: (tx) =>
    Promise.all(
      MOVES.map(([node, key, amount]) => callAt(tx, node, (sub) => add(sub, key, amount))),
    ),
}
for (const [form, work] of Object.entries(BANKS)) {
  story(`the ${form} transfer is all or nothing, in 3N messages`, 'cxyz', async (t, cluster) => {
    const { error } = await cluster.c.transact((tx) => work(tx).then(() => Promise.reject('no')))
    t.strictSame([error, cluster.contents()], ['no', {}])
    await cluster.c.transact(work)
    t.strictSame(cluster.contents(), { 'x:A': -4, 'y:B': -3, 'z:C': 4, 'z:D': 3 })
    t.equal(sent(cluster, 'canCommit', 'vote', 'doCommit'), 3 * 3)
    t.equal(sent(cluster, 'haveCommitted'), 3)
  })
}

for (const isLost of [false, true]) {
  const title = `only T, T1 and T12 take effect${isLost ? ', though every abort is lost' : ''}`
  story(title, 'txymnp', async (t, cluster) => {
    const job = (key, more) => async (tx) => {
      await tx.put(key, 1)
      await more?.(tx)
    }
    const fail = () => Promise.reject(new Error('aborts'))
    const t1 = job('T1', async (tx) => {
      await callAt(tx, 'm', job('T11', fail)).catch(() => undefined)
      await callAt(tx, 'n', job('T12'))
    })
    const t2 = job('T2', async (tx) => {
      await Promise.all([callAt(tx, 'n', job('T21')), callAt(tx, 'p', job('T22'))])
      await fail()
    })
    if (isLost) drop(cluster, 'doAbort')
    await cluster.t.transact(
      job('T', async (tx) => {
        await Promise.allSettled([callAt(tx, 'x', t1), callAt(tx, 'y', t2)])
        // The orphans' locks go while T is still running.
        await Promise.all([cluster.n.db.delete('T21'), cluster.p.db.delete('T22')])
      }),
    )
    t.strictSame(cluster.contents(), { 't:T': 1, 'x:T1': 1, 'n:T12': 1 })
  })
}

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

const HALVES = {
  'two operations': [(tx) => tx.at('y').put('a', 1), (tx) => tx.at('y').put('b', 1)],
  'an operation and the vote': [(tx) => tx.at('y').put('a', 1), (tx) => tx.put('b', 1)],
  'a provisional commit and the vote': [
    (tx) => callAt(tx, 'y', (sub) => sub.put('a', 1)),
    (tx) => tx.at('z').put('b', 1),
  ],
  "a parent's write and its grandchild's read": [
    (tx) => tx.at('y').put('a', 1),
    (tx) => callAt(tx, 'z', async (sub) => (await sub.at('y').get('a')).toFixed()),
  ],
  "a failed child's read and the vote": [
    (tx) => callAt(tx, 'y', (sub) => sub.get('a').then(() => Promise.reject('no'))).catch(String),
    (tx) => tx.put('b', 1),
  ],
}
for (const [between, [first, second]] of Object.entries(HALVES)) {
  story(`a restart between ${between} commits nothing`, 'xyz', async (t, cluster) => {
    const { error } = await cluster.x.transact(async (tx) => {
      await first(tx)
      await cluster.clock.sleep(20)
      await cluster.y.restart()
      await second(tx)
    })
    t.match(error, { code: 'PACT_UNREACHABLE', message: /"y" no longer has/ })
    t.strictSame(cluster.contents(), {})
  })
}

story('a procedure that a restart runs twice takes effect once', 'xyz', async (t, cluster) => {
  let runs = 0
  void crashAt(cluster, cluster.y, /before sending result to x/).then(() => cluster.y.start())
  await cluster.x.transact((tx) => callAt(tx, 'y', (sub) => (runs++, writeEverywhere('xyz')(sub))))
  t.strictSame([runs, cluster.contents()], [2, everywhere('xyz')])
})

story('a parent commits though the node of its child has died', 'xyz', async (t, cluster) => {
  const { value } = await cluster.x.transact(async (tx) => {
    await add(tx.at('z'), 'k', 1)
    const dying = async (sub) => {
      await sub.at('z').put('orphan', 1)
      cluster.y.crash()
    }
    return callAt(tx, 'y', dying).catch(({ code }) => code)
  })
  await cluster.y.start()
  t.strictSame([value, cluster.contents()], ['PACT_UNREACHABLE', everywhere('z')])
})

story('if the coordinator dies early, signals fire and locks go', 'xyz', async (t, cluster) => {
  let signal
  void cluster.x.transact((tx) =>
    callAt(tx, 'y', async (sub) => {
      await writeEverywhere('yz')(sub)
      signal = sub.signal
      await new Promise(() => undefined)
    }),
  )
  await cluster.until(() => signal)
  await cluster.clock.sleep(5 * TIMEOUT)
  t.notOk(signal.aborted, 'a slow transaction is no orphan')
  cluster.x.crash()
  await cluster.clock.sleep(1.4 * TIMEOUT)
  t.strictSame([signal.aborted, openAt(cluster.y), openAt(cluster.z)], [true, 0, 0])
  await cluster.x.start()
  t.strictSame(cluster.contents(), {})
})

for (const [overtaken, delay] of [
  ['operation', TIMEOUT / 2],
  ['canCommit', TIMEOUT / 2],
  ['operation', 10 * TIMEOUT],
  ['canCommit', 10 * TIMEOUT],
]) {
  story(
    `an abort ${delay} ms ahead of its ${overtaken} leaves nothing`,
    'xy',
    async (t, cluster) => {
      cluster.network.intercept = ({ kind }) => (kind === overtaken ? delay : undefined)
      const { error } = await cluster.x.transact(writeEverywhere('xy'), { timeout: 40 })
      await cluster.clock.sleep(delay + 5)
      if (delay < TIMEOUT) t.strictSame(cluster.leftovers(), [], 'it is turned away at once')
      t.strictSame([error.code, inDoubt(cluster.y), cluster.contents()], ['PACT_TIMEOUT', [], {}])
    },
  )
}

story('every message of a commit may come again, in any order', 'xyz', async (t, cluster) => {
  const messages = []
  cluster.network.intercept = (message) => void messages.push(message)
  await cluster.x.transact(async (tx) => {
    await add(tx.at('y'), 'k', 1)
    await callAt(tx, 'z', writeEverywhere('xz'))
  })
  cluster.network.intercept = () => undefined
  for (const wait of [0, 20 * TIMEOUT]) {
    await cluster.clock.sleep(wait)
    for (const message of [...messages, ...messages.toReversed()]) {
      cluster.network.deliver(message)
      await cluster.clock.sleep(5)
    }
    await cluster.settle()
    t.strictSame(cluster.contents(), everywhere('xyz'))
  }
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
    for (const machine of cluster.machines) machine.crash()
    await Promise.all(cluster.machines.map((machine) => machine.start()))
    t.strictSame(cluster.contents(), everywhere('xyr'))
  },
  () => ({ durability: 'relaxed' }),
)

for (const order of ['uvw', 'wvu', 'vwu']) {
  story(
    `a ring of three, begun as ${order}, has one victim: the youngest`,
    'uvwxyz',
    async (t, cluster) => {
      const ring = { u: 'xy', v: 'yz', w: 'zx' }
      const [tries, outcomes, start] = [[], [], cluster.clock.now()]
      for (const name of order) {
        const work = async (tx) => {
          tries.push(name)
          await add(tx.at(ring[name][0]), 'k', 1)
          // All three then wait, and start their probes, at the same moment.
          await cluster.clock.sleep(Math.max(start + 30 - cluster.clock.now(), 0))
          await add(tx.at(ring[name][1]), 'k', 1)
        }
        outcomes.push(cluster[name].transact(work))
        await cluster.clock.sleep(2)
      }
      await Promise.all(outcomes)
      t.equal(tries.join(''), order + order[2])
      t.strictSame(cluster.contents(), { 'x:k': 2, 'y:k': 2, 'z:k': 2 })
      t.ok(cluster.clock.now() - start < TIMEOUT / 2, 'in simulated time, long before any timeout')
    },
  )
}

story(
  'of a deadlock, only the subtransaction that holds the lock runs again',
  'xy',
  async (t, cluster) => {
    const runs = []
    const cross = (name, first, second) => async (tx) => {
      runs.push(name)
      await tx.transaction(async (sub) => {
        runs.push(`${name}1`)
        await add(sub.at(first), 'k', 1)
        await cluster.clock.sleep(20)
        await callAt(sub, second, (inner) => add(inner, 'k', 1))
      })
    }
    const older = cluster.x.transact(cross('T', 'x', 'y'))
    await cluster.clock.sleep(2)
    await Promise.all([older, cluster.y.transact(cross('U', 'y', 'x'))])
    t.strictSame(runs, ['T', 'T1', 'U', 'U1', 'U1'])
  },
)

story(
  'an error from reads that a deadlock made stale leads to another try',
  'xyz',
  async (t, cluster) => {
    const { x, y, z, clock } = cluster
    drop(cluster, 'victim')
    const older = z.transact(async (tx) => {
      await add(tx, 'k', 1)
      await clock.sleep(20)
      await add(tx.at('y'), 'k', 1)
    })
    await clock.sleep(2)
    const seen = []
    const audit = await x.transact(async (tx) => {
      seen.push([await tx.at('y').get('k'), await tx.at('z').get('k')])
      if (seen.at(-1)[0] !== seen.at(-1)[1]) throw new Error('They differ')
      return 'equal'
    })
    await older
    t.strictSame(seen, [
      [undefined, 1],
      [1, 1],
    ])
    t.strictSame([audit, y.db.stats().deadlocks], [{ value: 'equal' }, 1])
  },
)

story('every table is emptied', 'xyz', async (t, cluster) => {
  const remembered = () => cluster.machines.map(({ node }) => node.stats().remembered)
  await cluster.x.transact(writeEverywhere('xyz'))
  t.strictSame(remembered(), [0, 2, 2])
  await cluster.clock.sleep(13 * TIMEOUT)
  t.strictSame(remembered(), [0, 0, 0])
})
