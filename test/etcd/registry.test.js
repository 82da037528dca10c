import fc from 'fast-check'
import t from 'tap'
import { outcome as resultOf, times } from '../support/async.js'
import { checkProperty, randomSource } from '../support/seeds.js'
import { SimulatedClock } from '../support/simulated-clock.js'
import { SimulatedEtcd } from '../support/simulated-etcd.js'

const TIMEOUT = 1000
const LATE = 100 * TIMEOUT
const UNREACHABLE = { name: 'PactError', code: 'PACT_UNREACHABLE' }
const [FIRST, SECOND, THIRD] = ['aa-1-f1', 'aa-2-e2', 'aa-3-d3']
const ballot = (serial, incarnation = FIRST) => ({ incarnation, serial })

function newWorld(seed, settings, Etcd = SimulatedEtcd) {
  const random = randomSource(seed)
  const clock = new SimulatedClock(random)
  const etcd = new Etcd(clock, random, settings)
  const connect = (incarnation, node = incarnation, prefix = undefined) =>
    etcd.decisionsFor(node, undefined, prefix).connect({ incarnation, clock, timeout: TIMEOUT })
  const opened = async (...args) => {
    const registry = connect(...args)
    await registry.open()
    return registry
  }
  /** Holds back each request that `matches`, until the call has given up. */
  const landLate = async (call, matches = () => true) => {
    etcd.intercept = (node, request) => (matches(request) ? LATE : undefined)
    const error = await call().catch((error) => error)
    etcd.intercept = () => undefined
    if (error?.code !== UNREACHABLE.code) throw new Error('The call did not give up')
  }
  const serials = () => etcd.keys().flatMap((key) => Number(/\d{16}$/.exec(key)) || [])
  return { random, clock, etcd, connect, opened, landLate, serials }
}

function scenario(name, play) {
  t.test(name, async (t) => {
    const world = newWorld(1)
    await world.clock.run(play(t, world))
  })
}

const does =
  (kind) =>
  ({ success }) =>
    success.some((step) => step.kind === kind)

scenario('the first proposal stands, in the permanent format', async (t, world) => {
  const [x, y] = [await world.opened(FIRST), world.connect('bb-1-00')]
  t.equal(await x.propose(ballot(1), 'né'), 'committed')
  t.equal(await y.propose(ballot(1)), 'committed')
  t.equal(await y.propose(ballot(10)), 'aborted')
  t.equal(await x.propose(ballot(10), 'late'), 'aborted')
  t.equal(await x.propose(ballot(2), ''), 'committed')
  t.strictSame(
    world.etcd.keys().map((key) => [key, world.etcd.get(key)]),
    [
      ['pactdb/#aa/0000000001-f1/0000000000000001', 'commit né'],
      ['pactdb/#aa/0000000001-f1/0000000000000002', 'commit '],
      ['pactdb/#aa/0000000001-f1/0000000000000010', 'abort'],
      ['pactdb/#aa/floor', '0000000001-f1/0000000000000001 1'],
    ],
  )
})

scenario('a delayed commit does not follow an abort that was removed', async (t, world) => {
  const [x, y] = [await world.opened(FIRST), world.connect('bb-1-00')]
  await world.landLate(() => x.propose(ballot(1), 'late'))
  t.equal(await y.propose(ballot(1)), 'aborted')
  await x.sweep(2, [])
  await world.clock.sleep(2 * LATE)
  t.strictSame(world.serials(), [])
  t.equal(await y.propose(ballot(1)), 'aborted')
  t.equal(await x.propose(ballot(2), 'at the floor'), 'committed')
})

scenario('a ballot that was never open here is unknown', async (t, { etcd, connect, opened }) => {
  const y = connect('bb-1-00')
  t.equal(await y.propose(ballot(1)), 'unknown', 'no floor')
  await opened(SECOND)
  await opened(THIRD)
  t.equal(await y.propose(ballot(1, FIRST)), 'unknown', 'before the first life')
  t.equal(await y.propose(ballot(1, 'aa-4-00')), 'unknown', 'after the last')
  t.equal(await y.propose(ballot(1, 'aa/x')), 'unknown')
  t.equal(await y.propose(ballot(1.5, THIRD)), 'unknown')
  t.equal(await y.propose(ballot(1, SECOND), 'late'), 'aborted')
  t.equal(await y.propose(ballot(1, 'aa-3-ff'), 'of a copy'), 'aborted')
  t.strictSame(etcd.keys(), ['pactdb/#aa/floor'])
  const asked = [SECOND, THIRD, 'aa-3-ff', 'cc-1-00', '?'].map((one) => y.isCurrent(one))
  t.strictSame(await Promise.all(asked), [false, true, false, false, false])
})

scenario("a dead incarnation's open does not land over a newer one's", async (t, world) => {
  await world.landLate(() => world.connect(FIRST).open(), does('put'))
  const next = await world.opened(SECOND)
  await world.clock.sleep(2 * LATE)
  t.ok(await next.isCurrent(SECOND))
})

scenario('neither open nor sweep reopens a ballot', async (t, world) => {
  const x = await world.opened(FIRST)
  await world.landLate(() => x.sweep(3, []))
  await x.sweep(5, [])
  await x.sweep(2, [])
  await x.open()
  await world.clock.sleep(2 * LATE)
  t.equal(await x.propose(ballot(4), 'late'), 'aborted')

  await world.opened(SECOND)
  const lost = { ...UNREACHABLE, message: /no longer this node's/ }
  for (const call of [() => x.open(), () => x.sweep(5, []), () => x.sweep(9, [])]) {
    await t.rejects(call(), lost)
  }
  world.etcd.wipe()
  await t.rejects(x.open(), lost)
  t.strictSame(world.etcd.keys(), [])
})

scenario('nothing is removed before the floor has risen', async (t, world) => {
  await t.rejects(world.connect(FIRST).sweep(1, []), UNREACHABLE)
  const x = await world.opened(FIRST)
  await x.propose(ballot(1))
  await world.landLate(() => x.sweep(2, []), does('put'))
  t.strictSame(world.serials(), [1])
})

scenario('a late removal spares what an older copy of the store decides', async (t, world) => {
  const x = await world.opened(THIRD)
  await x.propose(ballot(7, THIRD))
  await world.landLate(() => x.sweep(1, []), does('delete'))
  const copy = await world.opened('aa-2-00')
  await copy.propose(ballot(1, 'aa-2-00'), 'kept')
  await copy.sweep(1, [])
  await world.clock.sleep(2 * LATE)
  t.strictSame(world.serials(), [1, 7])
})

scenario('open lists many commits, and sweep keeps many', async (t, world) => {
  const x = await world.opened(FIRST)
  const all = times(700, (i) => ({ ballot: ballot(i + 1), text: i % 7 ? `t${i}` : undefined }))
  await Promise.all(all.map(({ ballot, text }) => x.propose(ballot, text)))
  const commits = all.filter(({ text }) => text)
  const next = world.connect('aa-10-00')
  t.strictSame(await next.open(), commits)
  await next.propose(ballot(1, 'aa-10-00'), 'open')
  t.strictSame(await next.open(), commits, 'but not its own')
  const kept = commits.map(({ ballot }) => ballot).filter(({ serial }) => serial % 3)
  await next.sweep(1, [...kept.toReversed(), kept[0], ballot(3, 'bb-1-f1')])
  t.strictSame(world.serials(), [...kept.map(({ serial }) => serial), 1])
})

scenario("a prefix that begins with another's keys is apart", async (t, { opened, serials }) => {
  const inner = await opened(FIRST, 'inner', 'p/aa/0')
  await inner.propose(ballot(1), 'inner')
  const outer = await opened(SECOND, 'outer', 'p/')
  t.strictSame(await outer.open(), [])
  await outer.sweep(9, [])
  t.strictSame(serials(), [1])
})

scenario('a value that is not a decision is no outcome', async (t, { etcd, opened }) => {
  const x = await opened(FIRST)
  const put = { kind: 'put', key: 'pactdb/#aa/0000000001-f1/0000000000000001', value: 'maybe' }
  etcd.apply({ when: [], success: [put], failure: [] })
  const [spoilt, sound] = [x.propose(ballot(1)), x.propose(ballot(2), 'sound')]
  await t.rejects(spoilt, { ...UNREACHABLE, message: /not written by this version/ })
  t.equal(await sound, 'committed')
})

scenario('proposals share requests, and a lone one does not wait', async (t, world) => {
  const { clock, etcd } = world
  const x = await world.opened(FIRST)
  const sent = []
  etcd.intercept = (node, { success }) => (sent.push([clock.now(), success.length]), 10)
  const sizes = () => sent.splice(0).map(([, size]) => size)
  const start = clock.now()
  await x.propose(ballot(1))
  t.strictSame(sent.splice(0), [[start, 1]])

  await Promise.all(times(300, (i) => x.propose(ballot(i + 2))))
  t.strictSame(sizes(), [125, 125, 50])
  await Promise.all(
    [2e5, 2e5, 2e5, 1e6, 1].map((n, i) => x.propose(ballot(i + 400), 'x'.repeat(n))),
  )
  t.strictSame(sizes(), [2, 1, 1, 1])
  const twice = [x.propose(ballot(500)), x.propose(ballot(500), 'second')]
  t.strictSame([await Promise.all(twice), sizes()], [['aborted', 'aborted'], [1]])
  await Promise.all(times(8, (i) => clock.sleep(i).then(() => x.propose(ballot(i + 600)))))
  t.strictSame(sizes(), [1, 1, 6])
})

scenario('a burst takes one request for each batch, however long it lasts', async (t, world) => {
  const { clock, etcd } = world
  const x = await world.opened(FIRST)
  let [requests, busyUntil] = [0, 0]
  // It serves one request at a time, and so needs two timeouts for all of them.
  etcd.intercept = () => {
    requests++
    busyUntil = Math.max(busyUntil, clock.now()) + TIMEOUT / 20
    return busyUntil - clock.now()
  }
  const results = await Promise.all(
    times(40 * 125, (i) => resultOf(x.propose(ballot(i + 1), 'text'))),
  )
  t.strictSame([new Set(results), requests], [new Set(['ok']), 40])
})

scenario('a burst fails within a timeout if etcd is silent', async (t, { clock, etcd, opened }) => {
  const x = await opened(FIRST, 'x')
  etcd.cut('x')
  const start = clock.now()
  const results = await Promise.all(times(2000, (i) => resultOf(x.propose(ballot(i + 1)))))
  t.strictSame([new Set(results), clock.now() - start], [new Set([UNREACHABLE.code]), TIMEOUT])
  etcd.heal('x')
  t.equal(await x.propose(ballot(2000), 'healed'), 'committed')
})

scenario('calls reject after about a timeout, or at close', async (t, { clock, etcd, opened }) => {
  const x = await opened(FIRST, 'x')
  etcd.cut('x')
  const waits = times(5, async (i) => {
    await clock.sleep(i)
    const start = clock.now()
    await x.propose(ballot(i + 1)).catch(() => undefined)
    return Math.round((10 * (clock.now() - start)) / TIMEOUT)
  })
  t.strictSame(await Promise.all(waits), [10, 10, 10, 10, 10])
  const outlasting = x.propose(ballot(1), 'healed')
  await clock.sleep(TIMEOUT / 2)
  etcd.heal('x')
  t.equal(await outlasting, 'committed')

  const calls = [x.open(), x.propose(ballot(2))]
  x.close()
  const results = await Promise.allSettled([...calls, x.isCurrent(FIRST)])
  t.match(
    results,
    times(3, () => ({ reason: { ...UNREACHABLE, message: /closed/ } })),
  )
})

/**
 * A coordinator that sweeps, crashes and comes back, while a voter proposes aborts and requests
 * land late. It never delivers some commits, so they must stay. Gives the first rule to be broken.
 */
async function firstViolation(seed, spoil = (request) => request) {
  const violations = []
  const [outcomes, landed, released] = [new Map(), new Set(), new Set()]
  const keyOf = ({ incarnation, serial }) => {
    const [, life, tag] = incarnation.split('-')
    return `pactdb/#aa/${life.padStart(10, 0)}-${tag}/${String(serial).padStart(16, 0)}`
  }
  const note = (key, outcome) => {
    if (released.has(key)) return
    if (outcome === 'unknown' || (outcomes.get(key) ?? outcome) !== outcome) {
      violations.push(`an outcome changed: ${key} from ${outcomes.get(key)} to ${outcome}`)
    }
    outcomes.set(key, outcome)
  }
  let lastFloor = ''
  class Watched extends SimulatedEtcd {
    apply(request) {
      const answer = super.apply(spoil(request))
      const floor = this.get('pactdb/#aa/floor') ?? ''
      if (floor < lastFloor) violations.push(`the floor fell from ${lastFloor} to ${floor}`)
      lastFloor = floor
      for (const key of this.keys().filter((key) => !key.endsWith('floor'))) {
        const isCommit = this.get(key) !== 'abort'
        note(key, isCommit ? 'committed' : 'aborted')
        if (isCommit) landed.add(key)
      }
      const lost = [...landed].find((key) => !released.has(key) && !this.get(key))
      if (lost) violations.push(`a commit was lost: ${lost}`)
      return answer
    }
  }
  const weather = { lost: 15, delay: 400, late: 35, lateBy: 20 * TIMEOUT }
  const { random, clock, etcd, connect } = newWorld(seed, weather, Watched)
  const voter = connect('bb-1-00')
  const attempt = (promise) =>
    promise.catch((error) => void (error.code === UNREACHABLE.code || violations.push(error.stack)))
  const propose = async (registry, one, text) => {
    const outcome = await attempt(registry.propose(one, text))
    if (outcome) note(keyOf(one), outcome)
    return outcome
  }

  async function live(life, isLast) {
    const incarnation = `aa-${life}-${random(256).toString(16)}`
    const x = connect(incarnation, 'x')
    let left
    do left = await attempt(x.open())
    while (!left && random(2))
    if (!left) return
    const kept = new Set(left.map(({ ballot }) => ballot))
    const listed = new Set([...kept].map(keyOf))
    const missed = [...landed].find((key) => !released.has(key) && !listed.has(key))
    if (missed) violations.push(`a commit was not listed: ${missed}`)
    if (isLast) return x.sweep(1, [])

    const undecided = new Set()
    const vote = async (one) => {
      undecided.add(one.serial)
      if (random(2)) clock.after(random(3 * TIMEOUT), () => propose(voter, one))
      let outcome = await propose(x, one, 'text')
      outcome ??= await propose(x, one)
      if (!outcome || (outcome === 'committed' && random(2))) kept.add(one)
      else if (outcome === 'committed') released.add(keyOf(one))
      undecided.delete(one.serial)
    }
    for (let serial = 1, last = random(15); serial <= last; serial++) {
      void vote(ballot(serial, incarnation))
      await clock.sleep(random(TIMEOUT))
      if (random(2)) void attempt(x.sweep(Math.min(serial + 1, ...undecided), [...kept]))
    }
  }

  async function play() {
    for (let life = 8; life < 12; life++) await live(life)
    etcd.cut('x')
    await clock.sleep(LATE)
    etcd.heal('x')
    Object.assign(etcd.settings, { lost: 0, late: 0, delay: 3 })
    for (const key of landed) released.add(key)
    await live(12, true)
    if (etcd.keys().length !== 1) violations.push(`keys were left: ${etcd.keys()}`)
  }
  await clock.run(play())
  return violations[0]
}

t.test('no request changes an outcome, however late it lands', async (t) => {
  const holds = async (seed) => {
    const violation = await firstViolation(seed)
    if (violation) throw new Error(violation)
  }
  await checkProperty(t, 100, fc.asyncProperty(fc.noShrink(fc.nat()), holds))
})

t.test('that property fails without each of the checks', async (t) => {
  const withoutFloor = (step) =>
    step.when ? { ...step, when: step.when.filter(({ kind }) => kind === 'revision') } : step
  const blind = (kind) => (request) =>
    does('put')(request) && request.when[0].kind === kind ? { ...request, when: [] } : request
  const cases = [
    ['propose', (all) => ({ ...all, success: all.success.map(withoutFloor) }), /outcome changed/],
    ['open', blind('revision'), /floor fell/],
    ['sweep', blind('above'), /floor fell/],
  ]
  for (const [name, spoil, expected] of cases) {
    let violation
    for (let seed = 1; seed < 100 && !expected.test(violation); seed++) {
      violation = await firstViolation(seed, spoil)
    }
    t.match(violation, expected, name)
  }
})
