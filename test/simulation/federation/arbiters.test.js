import { TIMEOUT } from './cluster.js'
import {
  add,
  callAt,
  crashAt,
  drop,
  everywhere,
  inDoubt,
  sent,
  story,
  writeEverywhere,
} from './stories.js'

const withEtcd = (title, names, tell, settingsOf) => story(title, names, tell, settingsOf, 'etcd')
const with3pc = (title, names, tell, settingsOf) => story(title, names, tell, settingsOf, '3pc')
const proposesCommit = (request) => JSON.stringify(request).includes('voters')
const codes = ({ warnings }) => warnings.map(({ code }) => code)

function isolate({ network, machines }, names) {
  for (const { name } of machines.filter(({ name }) => !names.includes(name))) {
    for (const inside of names) network.cuts.add(`${name}>${inside}`).add(`${inside}>${name}`)
  }
}

withEtcd('a commit that lands after its abort was removed has no effect', 'xyz', async (t, c) => {
  const crashed = new Promise((resolve) => {
    c.etcd.intercept = (node, request) => {
      if (!proposesCommit(request)) return undefined
      resolve(c.clock.sleep(1).then(() => c.x.crash()))
      return 20 * TIMEOUT
    }
  })
  // z hears nothing until the late proposal has landed.
  await Promise.all([c.x.transact(writeEverywhere('xyz')), crashed])
  c.z.crash()
  await c.until(() => inDoubt(c.y).length === 0)
  t.equal(c.etcd.keys().length, 4, 'three floors and the abort')
  await c.x.start()
  await c.until(() => c.etcd.keys().length === 3)
  await c.clock.sleep(20 * TIMEOUT)
  await c.z.start()
  await c.settle()
  t.strictSame(c.contents(), {})
})

withEtcd('a commit stays in etcd for a voter that is away, and others go', 'xyz', async (t, c) => {
  const crashed = crashAt(c, c.z, /on receiving doCommit/)
  t.strictSame(await c.x.transact(writeEverywhere('xyz')), { value: 'done' })
  await crashed
  for (let i = 0; i < 5; i++) await c.x.transact((tx) => add(tx.at('y'), 'other', 1))
  await c.x.restart()
  await c.clock.sleep(3 * TIMEOUT)
  t.equal(c.etcd.keys().length, 4, 'three floors and the commit')
  c.x.crash()
  await c.z.start()
  await c.until(() => inDoubt(c.z).length === 0)
  t.equal(c.z.db.get('k'), 1)
  await c.x.start()
})

withEtcd('without etcd, only what needs it fails or waits', 'xy', async (t, c) => {
  await c.x.transact(writeEverywhere('xy'))
  c.etcd.cut('x')
  c.etcd.cut('y')
  const readsThere = async (tx) => tx.put('copy', await tx.at('y').get('k'))
  t.strictSame(await c.x.transact(readsThere), { value: undefined })
  const { error } = await c.x.transact(writeEverywhere('xy'), { timeout: TIMEOUT })
  t.equal(error.code, 'PACT_OUTCOME_UNKNOWN', 'and no timeout, since it may yet commit')
  await c.clock.sleep(2 * TIMEOUT)
  t.strictSame([inDoubt(c.x), inDoubt(c.y)], [['x'], ['x']])
  t.strictSame(codes(c), ['PACT_IN_DOUBT', 'PACT_IN_DOUBT'])
  c.etcd.heal('x')
  await c.until(() => c.x.db.get('k') === 2 && c.y.db.get('k') === 2)

  c.etcd.cut('x')
  await c.x.restart()
  t.match(await c.x.transact(writeEverywhere('xy')), { error: { code: 'PACT_UNREACHABLE' } })
  await c.clock.sleep(8 * TIMEOUT)
  t.ok(codes(c).includes('PACT_DECISIONS_FAILED'))
  for (const name of 'xy') c.etcd.heal(name)
  t.strictSame(await c.x.transact(writeEverywhere('xy')), { value: 'done' })
})

withEtcd('a node that has no etcd, or another, may be read but not written', 'xy', async (t, c) => {
  for (const [decisions, message] of [
    [undefined, /no decisions option/],
    [c.etcd.decisionsFor('y', undefined, 'other/'), /same cluster and prefix/],
  ]) {
    c.y.options = { decisions }
    await c.y.rejoin()
    t.match(await c.x.transact(writeEverywhere('xy')), { error: { code: 'PACT_FORMAT', message } })
  }
  t.strictSame(await c.x.transact((tx) => tx.at('y').has('k')), { value: false })
  t.strictSame(c.contents(), {})
})

for (const [title, lose, message] of [
  ['was wiped', (c) => c.etcd.wipe(), /etcd knows nothing/],
  ['is left out', (c) => (c.y.options = { decisions: undefined }), /that option again/],
]) {
  withEtcd(`if etcd ${title}, a voter does not presume abort`, 'xy', async (t, c) => {
    const crashed = crashAt(c, c.y, /on receiving doCommit/)
    await Promise.all([c.x.transact(writeEverywhere('xy')), crashed])
    c.x.crash()
    lose(c)
    await c.y.start()
    await c.clock.sleep(10 * TIMEOUT)
    t.match(c.warnings, [{ code: 'PACT_IN_DOUBT', message }])
    t.ok(await c.y.db.commitPrepared(c.y.db.inDoubt()[0].id))
    await c.x.start()
    await c.settle()
    t.strictSame(c.contents(), everywhere('xy'))
  })
}

withEtcd('after a wipe with nothing in doubt, writes fail and lock nothing', 'xy', async (t, c) => {
  await c.x.transact(writeEverywhere('xy'))
  await c.settle()
  // Until y has made its first sweep, it too would find its record gone.
  await c.clock.sleep(TIMEOUT)
  c.etcd.wipe()
  for (const message of [/did not commit/, /wiped or restored/]) {
    const error = { code: 'PACT_UNREACHABLE', message }
    t.match(await c.x.transact(writeEverywhere('xy')), { error })
  }
  await c.settle()
  t.strictSame(codes(c), ['PACT_DECISIONS_FAILED'])
  await c.x.rejoin()
  t.strictSame(await c.x.transact(writeEverywhere('xy')), { value: 'done' })
})

withEtcd('a caller is not told of a commit that an operator has aborted', 'xy', async (t, c) => {
  await c.x.transact(writeEverywhere('xy'))
  c.etcd.intercept = () => TIMEOUT / 2
  const told = c.x.transact(writeEverywhere('xy'))
  await c.until(() => inDoubt(c.x).length > 0)
  await c.x.db.abortPrepared(c.x.db.inDoubt()[0].id)
  t.match(await told, { error: { code: 'PACT_OUTCOME_UNKNOWN', message: /by hand/ } })
  c.etcd.intercept = () => undefined
})

for (const mode of [withEtcd, with3pc]) {
  mode("a coordinator's full disk is PACT_IO, and nothing commits", 'xy', async (t, c) => {
    // The first write may be only filler, which a commit can do without. So writes fail until x
    // reads what its commit has left.
    let call = ''
    c.x.faultOf = () => (call === 'write' ? 'ENOSPC' : undefined)
    c.onMoment = (machine, moment) => {
      if (machine !== c.x || inDoubt(c.y).length === 0 || call === 'read') return
      call = /before call \d+, (\w+)/.exec(moment)?.[1] ?? ''
    }
    t.match(await c.x.transact(writeEverywhere('xy')), { error: { code: 'PACT_IO' } })
    await c.settle()
    t.strictSame(c.contents(), {})
  })
}

for (const mode of [story, withEtcd, with3pc]) {
  mode(
    'a commit that reaches a voter before it has asked its participant finds the branch',
    'xy',
    async (t, c) => {
      const crashed = crashAt(c, c.y, /on receiving doCommit/)
      const told = c.x.transact((tx) =>
        callAt(tx, 'y', async (sub) => add(await sub.use('extra'), 'k', 1)),
      )
      await crashed
      await c.y.start()
      t.strictSame(await told, { value: 1 })
      await c.settle()
      t.strictSame(c.contents(), { 'y+:k': 1 })
    },
    () => ({ hasExtra: true, listingDelay: TIMEOUT / 2 }),
  )
}

for (const mode of [story, withEtcd, with3pc]) {
  mode(
    'a voter that comes back with the wrong database does not acknowledge',
    'xy',
    async (t, c) => {
      const crashed = crashAt(c, c.y, /on receiving doCommit/)
      const write = async (sub) => add(await sub.use('extra'), 'k', 1)
      await Promise.all([c.x.transact((tx) => callAt(tx, 'y', write)), crashed])
      const refuse = () => Promise.reject(new Error('it belongs to another database'))
      const extra = { begin() {}, inDoubt: () => [], commitPrepared: refuse, abortPrepared: refuse }
      c.y.options = { participants: { extra } }
      await c.y.start()
      await c.clock.sleep(5 * TIMEOUT)
      c.y.options = {}
      await c.y.restart()
      await c.settle(8)
      t.strictSame(c.contents(), { 'y+:k': 1 })
    },
    () => ({ hasExtra: true }),
  )
}

withEtcd("copies of the files do not remove the originals' decision", 'xy', async (t, c) => {
  const copies = [c.x, c.y].map(({ storage }) => storage.afterKill())
  for (const machine of [c.x, c.y]) await machine.restart()
  const crashed = crashAt(c, c.y, /on receiving doCommit/)
  await Promise.all([c.x.transact(writeEverywhere('xy')), crashed])
  c.x.crash()
  const originals = [c.x, c.y].map(({ storage }) => storage)
  for (const storages of [copies, originals]) {
    for (const machine of [c.x, c.y]) machine.crash()
    for (const [i, machine] of [c.y, c.x].entries()) {
      await Object.assign(machine, { storage: storages[1 - i] }).start()
    }
    await c.clock.sleep(5 * TIMEOUT)
  }
  t.strictSame(c.contents(), everywhere('xy'))
})

with3pc('a member whose disk is full does not hold up a majority', 'xyzvw', async (t, c) => {
  const crashed = crashAt(c, c.x, /before sending preCommit/)
  await Promise.all([c.x.transact(writeEverywhere('xyzvw')), crashed])
  c.v.faultOf = () => 'ENOSPC'
  c.network.intercept = () => 'drop'
  await c.clock.sleep(3 * TIMEOUT)
  drop(c, [])
  await c.clock.sleep(5 * TIMEOUT)
  t.strictSame([c.y, c.z, c.w].flatMap(inDoubt), [])
  c.v.faultOf = () => undefined
  await Promise.all([c.v.restart(), c.x.start()])
})

withEtcd('closing does not wait for ever, and the next run finishes', 'xy', async (t, c) => {
  await c.x.transact(writeEverywhere('xy'))
  c.etcd.intercept = () => 'drop'
  const told = c.x.transact(writeEverywhere('xy'))
  await c.until(() => inDoubt(c.x).length > 0)
  const start = c.clock.now()
  await c.x.rejoin()
  t.ok(c.clock.now() - start < 3 * TIMEOUT)
  t.equal((await told).error.code, 'PACT_OUTCOME_UNKNOWN')
  c.etcd.intercept = () => undefined
  await c.settle()
  t.strictSame(c.contents(), everywhere('xy'))
})

with3pc('a commit takes one more round trip, and is then forgotten', 'xyz', async (t, c) => {
  await c.x.transact(writeEverywhere('xyz'))
  await c.clock.sleep(TIMEOUT / 2)
  // The coordinator also sends itself the last two.
  const kinds = ['canCommit', 'preCommit', 'doCommit', 'forget', 'getState']
  t.strictSame(
    kinds.map((kind) => sent(c, kind)),
    [2, 3, 3, 2, 0],
  )
  await c.x.transact(async (tx) => tx.put('copy', await tx.at('y').get('k')))
  t.equal(sent(c, 'preCommit'), 3, 'one that only reads elsewhere needs none')
})

for (const [minority, outcome] of [
  ['xy', {}],
  ['vw', everywhere('xyzvw')],
]) {
  with3pc(`only y has the pre-commit, and ${minority} are cut off`, 'xyzvw', async (t, c) => {
    const stopDropping = () => (c.network.intercept = () => undefined)
    c.network.intercept = ({ kind, to }) =>
      kind === 'preCommit' && to !== 'y' ? 'drop' : undefined
    const crashed = crashAt(c, c.x, /on receiving state from y/)
    await Promise.all([c.x.transact(writeEverywhere('xyzvw')), crashed])
    stopDropping()
    isolate(c, [...minority])
    await c.x.start()
    await c.clock.sleep(10 * TIMEOUT)
    const waiting = c.machines.filter((machine) => inDoubt(machine).length > 0)
    t.equal(waiting.map(({ name }) => name).join(''), minority)
    // The crash may also have torn x's last write, which its restart warns of.
    const warnings = c.warnings.filter(({ code }) => code !== 'PACT_TAIL_TRIMMED')
    t.match(warnings, [{ message: /no majority/ }, { message: /no majority/ }])
    c.network.cuts.clear()
    await c.settle()
    t.strictSame(c.contents(), outcome)
  })
}

for (const [moment, k] of [
  [/before sending preCommit/, undefined],
  [/on receiving state/, 1],
]) {
  with3pc(`a lone voter finishes by itself, ${moment.source}`, 'xy', async (t, c) => {
    await Promise.all([c.x.transact(writeEverywhere('xy')), crashAt(c, c.x, moment)])
    await c.clock.sleep(3 * TIMEOUT)
    t.strictSame([inDoubt(c.y), c.y.db.get('k')], [[], k])
    await c.x.start()
    await c.settle()
    t.equal(c.x.db.get('k'), k)
  })
}

with3pc(
  'a pre-commit that comes after a new leader has asked is refused',
  'xyz',
  async (t, c) => {
    let held
    c.network.intercept = (message) => {
      const { kind, from, to } = message
      if (kind === 'preCommit' && to === 'z') held = message
      if (kind === 'preAbort') return TIMEOUT / 2
      const isWithX = from === 'x' || to === 'x'
      return kind === 'preCommit' || (held && isWithX && kind !== 'state') ? 'drop' : undefined
    }
    const told = c.x.transact(writeEverywhere('xyz'))
    await c.until(() => sent(c, 'preAbort') > 0)
    c.network.deliver(held)
    await c.until(() => inDoubt(c.y).length === 0)
    drop(c, [])
    t.equal((await told).error?.code, 'PACT_UNREACHABLE')
    await c.settle(20)
    t.strictSame(c.contents(), {})
  },
  (name) => (name === 'x' ? { timeout: 5 * TIMEOUT } : {}),
)

with3pc("a node that commits by '2pc' votes in it all the same", 'xy', async (t, c) => {
  c.y.options = { commit: '2pc' }
  await c.y.rejoin()
  await c.x.transact(writeEverywhere('xy'))
  await c.y.transact(writeEverywhere('xy'))
  t.strictSame([c.contents(), sent(c, 'preCommit')], [{ 'x:k': 2, 'y:k': 2 }, 2])
})

for (const [title, change] of [
  ['whose store was wiped', async ({ y }) => (y.directory = '/empty')],
  ['that is a backup', async ({ y }) => y.db.backup((y.directory = '/backup'))],
  ['whose operator committed', ({ y }) => y.db.commitPrepared(y.db.inDoubt()[0].id)],
]) {
  with3pc(`a member ${title} does not make another abort a commit`, 'xyz', async (t, c) => {
    c.network.intercept = ({ kind, to }) =>
      kind === 'doCommit' || (kind === 'preCommit' && to === 'z') ? 'drop' : undefined
    const crashed = crashAt(c, c.x, /before sending doCommit/)
    await Promise.all([c.x.transact(writeEverywhere('xyz')), crashed])
    await change(c)
    await c.y.restart()
    drop(c, [])
    await c.clock.sleep(10 * TIMEOUT)
    t.ok(inDoubt(c.z).length === 1 || c.z.db.get('k') === 1)
    await Object.assign(c.y, { directory: '/data' }).restart()
    await c.x.start()
    await c.settle()
    t.strictSame(c.contents(), everywhere('xyz'))
  })
}
