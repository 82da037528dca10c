import { TIMEOUT } from './cluster.js'
import {
  add,
  callAt,
  crashAt,
  drop,
  everywhere,
  inDoubt,
  openAt,
  sent,
  story,
  storyOfDetection,
  writeEverywhere,
} from './stories.js'

// Worked examples of nesting, orphans and deadlock, each as a scripted story.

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
    if (isLost) drop(cluster, ['doAbort', 'abortChild'])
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
  t.ok(signal.aborted)
  for (const { db } of [cluster.y, cluster.z]) {
    const lock = (tx) => tx.get('k', { forUpdate: true })
    await t.resolves(db.transaction(lock, { timeout: 1 }), 'the lock is free at once')
  }
  // If y's abort reaches z just after z has given up by itself, z makes an empty branch to refuse
  // any late work. That holds no lock, and takes one more timeout to go.
  await cluster.clock.sleep(1.4 * TIMEOUT)
  t.strictSame([openAt(cluster.y), openAt(cluster.z)], [0, 0])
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

for (const order of ['uvw', 'wvu', 'vwu']) {
  storyOfDetection(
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

storyOfDetection(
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

storyOfDetection(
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

story('calls back and forth claim each subtransaction once', 'xyz', async (t, cluster) => {
  let survivors
  cluster.network.intercept = ({ kind, to, body }) => {
    if (kind === 'canCommit' && to === 'z') survivors = body.claim.survivors
  }
  const descend = (depth) => (tx) =>
    depth === 0 ? add(tx.at('z'), 'k', 1) : callAt(tx, 'xy'[(depth + 1) % 2], descend(depth - 1))
  await cluster.x.transact(descend(12))
  t.strictSame([survivors.length, cluster.contents()], [2 * 12, everywhere('z')])
})

story('a child that times out in a call back is no conflict', 'xyz', async (t, cluster) => {
  cluster.network.intercept = ({ from, to }) => (from === 'x' && to === 'z' ? 20 : 2)
  const slow = async (tx) => {
    await callAt(tx, 'x', (back) => back.at('z').get('k'))
    await cluster.clock.sleep(500)
  }
  const work = (tx) =>
    tx.transaction((sub) => callAt(sub, 'y', slow), { timeout: 200 }).catch(({ code }) => code)
  t.strictSame(await cluster.x.transact(work, { retries: 0 }), { value: 'PACT_TIMEOUT' })
})

story('a transaction can call a node again once its link has healed', 'xy', async (t, cluster) => {
  const { clock, network } = cluster
  const { value } = await cluster.x.transact(async (tx) => {
    const cutOff = () => void network.cuts.add('x>y').add('y>x')
    const first = await callAt(tx, 'y', cutOff).catch(({ code }) => code)
    await clock.sleep(TIMEOUT / 2)
    network.cuts.clear()
    return [first, await callAt(tx, 'y', writeEverywhere('y'))]
  })
  t.strictSame([value, cluster.contents()], [['PACT_UNREACHABLE', 'done'], everywhere('y')])
})

story('a request that never gets through fails, though later ones do', 'xy', async (t, cluster) => {
  cluster.network.intercept = ({ body }) => (body?.operation?.key === 'lost' ? 'drop' : undefined)
  const { error } = await cluster.x.transact((tx) =>
    Promise.all(['first', 'lost', 'last'].map((key) => tx.at('y').put(key, 1))),
  )
  t.equal(error.code, 'PACT_UNREACHABLE')
})

storyOfDetection(
  'a crowd of waiters does not put off the search for deadlocks',
  'xy',
  async (t, cluster) => {
    const { clock, machines } = cluster
    const crowd = (machine, work) => Array.from({ length: 200 }, () => machine.transact(work))
    for (const machine of machines) {
      const readers = crowd(machine, (tx) => tx.get('hot').then(() => clock.sleep(50)))
      await clock.sleep(20)
      await Promise.all([...readers, ...crowd(machine, (tx) => tx.delete('hot'))])
    }
    const start = clock.now()
    await Promise.all(
      ['xy', 'yx'].map((names) => cluster[names[0]].transact(writeEverywhere(names))),
    )
    t.ok(clock.now() - start < TIMEOUT / 4, 'in simulated time')
  },
)

story("a peer's absurd priority does not spread", 'xy', async (t, cluster) => {
  const lineage = [
    ['a', 'x', Number.MAX_SAFE_INTEGER],
    ['b', 'x', 1],
  ]
  const body = { lineage, terms: { scheme: 'locking', losses: 0 }, keepReads: true }
  cluster.network.deliver({ from: 'x', to: 'y', kind: 'abortChild', number: 1, body })
  t.strictSame(await cluster.y.transact(writeEverywhere('x')), { value: 'done' })
})

story(
  'a malformed request is refused, and a malformed reply fails its caller',
  'xy',
  async (t, cluster) => {
    for (const [kind, spoil, message] of [
      [
        'operation',
        (body) => (body.operation.key = 'no bytes: \u0100'),
        /"y" refused a message.*malformed operation/,
      ],
      ['canCommit', (body) => (body.others = [['z', 'no id']]), /malformed canCommit/],
      ['vote', (body) => (body.outcome = 'perhaps'), /"y" sent a malformed reply/],
    ]) {
      cluster.network.intercept = (sent) => void (sent.kind === kind && spoil(sent.body))
      t.match((await cluster.x.transact(writeEverywhere('xy'))).error, {
        code: 'PACT_FORMAT',
        message,
      })
    }
    t.strictSame(cluster.contents(), {})
  },
)

story(
  'siblings that deadlock are found, though an older one is ahead in line',
  'xy',
  async (t, cluster) => {
    const { x, clock } = cluster
    const older = (name) => x.transact((tx) => clock.sleep(30).then(() => add(tx.at(name), 'k', 1)))
    const sibling = (tx, [first, second]) =>
      tx.transaction(async (sub) => {
        await add(sub.at(first), 'k', 1)
        await clock.sleep(60)
        await add(sub.at(second), 'k', 1)
      })
    const family = (tx) => Promise.all([sibling(tx, 'xy'), sibling(tx, 'yx')])
    await Promise.all([older('x'), older('y'), x.transact(family)])
    t.strictSame(cluster.contents(), { 'x:k': 3, 'y:k': 3 })
  },
)

story(
  'a read that nobody heard of is not left locked by a provisional commit',
  'xy',
  async (t, cluster) => {
    const { error } = await cluster.x.transact(async (tx) => {
      const hear = drop(cluster, 'result')
      const read = (sub) => sub.at('y').get('k')
      await tx.transaction((sub) => sub.transaction(read, { timeout: 20 }).catch(hear))
      await add(tx.at('y'), 'k', 1)
    })
    t.strictSame([error, cluster.contents()], [undefined, everywhere('y')])
  },
)

story('data that takes many timeouts to send does not make an orphan', 'xy', async (t, cluster) => {
  const { x, y, network, clock } = cluster
  const value = Buffer.alloc(300_000)
  let busyUntil = 0
  network.isBacklogged = (sender) => sender === 'x' && clock.now() < busyUntil
  network.intercept = ({ body }) =>
    void (body?.operation?.value && (busyUntil = clock.now() + TIMEOUT / 10))
  const puts = (tx) => Array.from({ length: 30 }, (_, i) => tx.at('y').put('k' + (i % 2), value))
  const { error } = await x.transact((tx) => Promise.all(puts(tx)))
  t.strictSame([error, y.db.size, clock.now() > 2 * TIMEOUT], [undefined, 2, true])
})

story('a long call outlasts a link that loses most signs of life', 'xy', async (t, cluster) => {
  // One `working` in eight arrives. That is in time only if a repeat that gets no answer is
  // followed by another at the next tick.
  let answers = 0
  cluster.network.intercept = ({ kind }) =>
    kind === 'working' && answers++ % 8 !== 0 ? 'drop' : undefined
  const slow = () => cluster.clock.sleep(3 * TIMEOUT).then(() => 'done')
  t.strictSame(await cluster.x.transact((tx) => callAt(tx, 'y', slow)), { value: 'done' })
  t.ok(answers > 8, 'some were lost')
})

storyOfDetection(
  'a retry queues behind its last try, whose abort is late, and does not deadlock with it',
  'xy',
  async (t, cluster) => {
    const { x, y, clock, network } = cluster
    const [rival, reader] = [x.db.begin(), y.db.begin()]
    await Promise.all([rival.put('b', 1), reader.get('k')])
    await clock.sleep(10)
    let [tries, calls] = [0, 0]
    const readThenWrite = async (sub) => {
      calls++
      await sub.get('k')
      await sub.put('k', 1)
    }
    const outcome = x.transact(async (tx) => {
      const work = [callAt(tx, 'y', readThenWrite)]
      if (++tries === 1) work.push(tx.put('a', 1).then(() => tx.put('b', 1)))
      await Promise.all(work)
    })
    // At y the first try has read k, and waits to write it. Now it loses a deadlock at x.
    await clock.sleep(20)
    network.intercept = ({ kind }) => (/^(operation|result|working)$/.test(kind) ? 1 : 'drop')
    await rival.put('a', 1)
    await rival.abort()
    await clock.sleep(TIMEOUT / 4)
    t.equal(openAt(y), 3, 'y has the reader and both tries')
    drop(cluster, 'nothing')
    await clock.sleep(TIMEOUT / 4)
    await reader.abort()
    t.strictSame([(await outcome).error, tries], [undefined, 2])
    t.equal(calls, 2, 'no deadlock at y has made a call run again')
    t.strictSame(cluster.contents(), { 'y:k': 1 })
  },
)

storyOfDetection(
  "work that waits in a store's branch is told why its transaction was aborted",
  'x',
  async (t, { x }) => {
    const holder = x.life.extra.begin()
    await holder.put('k', 1)
    let read
    const work = async (tx) => (read = (await tx.use('extra')).get('k'))
    const { error } = await x.transact(work, { timeout: 50 })
    t.equal(error.code, 'PACT_TIMEOUT')
    await t.rejects(read, { code: 'PACT_TIMEOUT' })
    await holder.abort()
  },
  () => ({ hasExtra: true }),
)

storyOfDetection(
  'a child whose abort also aborts its parent leaves no read lock behind',
  'x',
  async (t, { x, clock }) => {
    const rival = x.life.extra.begin()
    await rival.put('b', 1)
    await clock.sleep(10)
    // The grandchild loses a deadlock in the participant, and hides that. The conflict comes to
    // light, and aborts the top-level transaction, as the child's timeout cancels the grandchild.
    const grandchild = async (sub) => {
      const branch = await sub.use('extra')
      await branch.put('a', 1)
      await branch.put('b', 1).catch(() => clock.sleep(100))
    }
    const child = (sub) => sub.get('k').then(() => sub.transaction(grandchild))
    let tries = 0
    const outcome = x.transact(async (tx) => {
      if (++tries === 1) await tx.transaction(child, { timeout: 50 })
    })
    await clock.sleep(20)
    await rival.put('a', 1)
    await rival.abort()
    t.strictSame([(await outcome).error, tries], [undefined, 2])
    // A transaction that is alone in its store looks at no locks, so another is kept open.
    const bystander = x.db.begin()
    await t.resolves(x.db.put('k', 1))
    await bystander.abort()
  },
  () => ({ hasExtra: true }),
)
