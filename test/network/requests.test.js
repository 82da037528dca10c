import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { PactError } from '../../dist/errors.js'
import { inProcess } from '../../dist/network/in-process.js'
import { Messenger } from '../../dist/network/messenger.js'
import { tcp } from '../../dist/network/tcp/tcp.js'
import { Ticker } from '../../dist/network/ticker.js'
import { freeAddress } from '../support/addresses.js'
import { times, until } from '../support/async.js'

// The request machinery, with a protocol of its own: no store and no federation.

const HEADER = 'toy\n'

/** Each message is a line of JSON. `add` is answered with `sum`, and `wait` with `waited`. */
const TOY = {
  kinds: ['add', 'sum', 'wait', 'waited', 'working', 'refusal'],
  replyKinds: { add: 'sum', wait: 'waited' },
  frameHeader: Buffer.from(HEADER),
  encode: (...message) => Buffer.from(`${JSON.stringify(message)}\n`),
  decode(frame) {
    const text = Buffer.from(frame).toString()
    if (!text.startsWith(HEADER)) throw new Error('it is no toy')
    const lines = text.slice(HEADER.length, -1).split('\n')
    return lines.map((line) => JSON.parse(line))
  },
  windows: [4, 2],
  priorityOf: (kind, startsWork) => (startsWork ? 1 : 0),
  isUrgent: (kind) => kind === 'working',
  mayBlock: (kind) => kind === 'wait',
  errors: {
    timedOut: (peer) => new PactError('PACT_UNREACHABLE', `${peer} is silent`),
    closed: () => new PactError('PACT_CLOSED', 'the toy is closed'),
    noTransport: (peer) => new PactError('PACT_UNREACHABLE', `no way to ${peer}`),
  },
}

/** Each gives a function from a node's name to its transport. */
const TRANSPORTS = {
  inProcess() {
    const shared = inProcess()
    return () => shared
  },
  async tcp() {
    const peers = { x: await freeAddress(), y: await freeAddress() }
    return (name) => tcp({ listen: peers[name], peers, secret: 'a secret for toys' })
  },
}

/** A node that loses each frame it sends while `loses(messages)` is true. The test gives its ticks. */
async function start(t, name, transport) {
  const ticker = new Ticker(60_000)
  const messenger = new Messenger(TOY, { name, clock: systemClock, ticker, warn: t.fail })
  const node = {
    requests: messenger.requests,
    sent: messenger.outbox.counts,
    handled: [],
    waiting: [],
    lost: 0,
    loses: () => false,
    tick(count = 1) {
      for (let i = 0; i < count; i++) {
        ticker.ticks++
        messenger.tick()
      }
    },
    ticksPerTimeout: ticker.ticksPerTimeout,
  }
  const join = async (member) => {
    const link = await transport.join(member)
    const send = (to, frame) => (node.loses(TOY.decode(frame)) ? node.lost++ : link.send(to, frame))
    return { send, close: () => link.close() }
  }
  await messenger.join({ join }, `the store of ${name}`)
  messenger.serve({
    add([a, b], from) {
      node.handled.push(`${from}: ${a} + ${b}`)
      if (typeof a !== 'number') throw new Error('that is no number')
      return a + b
    },
    wait: () => new Promise((resolve) => node.waiting.push(resolve)),
  })
  t.teardown(() => {
    messenger.stopServing()
    return messenger.close()
  })
  return node
}

for (const [kind, connect] of Object.entries(TRANSPORTS)) {
  const pair = async (t) => {
    const transportOf = await connect()
    return [await start(t, 'x', transportOf('x')), await start(t, 'y', transportOf('y'))]
  }

  t.test(`over ${kind}, nodes answer each other and themselves`, async (t) => {
    const [x, y] = await pair(t)
    t.equal(await x.requests.ask('y', 'add', [1, 2]), 3)
    t.equal(await y.requests.ask('x', 'add', [3, 4]), 7)
    t.equal(await x.requests.ask('x', 'add', [5, 6]), 11)
    t.strictSame(x.handled, ['y: 3 + 4', 'x: 5 + 6'])
    const refused = { code: 'PACT_FORMAT', message: /refused a message: "that is no number"/ }
    await t.rejects(x.requests.ask('y', 'add', ['one', 2]), refused)
    t.equal(x.requests.repeats, 0)
  })

  for (const [lostKind, runs] of [
    ['add', 1],
    ['sum', 2],
  ]) {
    t.test(`over ${kind}, a request is repeated after a lost ${lostKind}`, async (t) => {
      const [x, y] = await pair(t)
      const loser = lostKind === 'add' ? x : y
      loser.loses = () => loser.lost === 0
      const sum = x.requests.ask('y', 'add', [1, 2])
      await until(() => loser.lost === 1)
      x.tick(2)
      t.equal(await sum, 3)
      t.equal(x.requests.repeats, 1)
      t.equal(y.handled.length, runs)
    })
  }

  t.test(`over ${kind}, requests wait for the window, and leave by priority`, async (t) => {
    const [x, y] = await pair(t)
    const add = (i, startsWork) =>
      new Promise((resolve, reject) =>
        x.requests.send('y', 'add', [i, 0], resolve, reject, startsWork),
      )
    const sums = times(7, (i) => add(i, i < 4))
    t.equal(x.sent.add, 4)
    t.strictSame(await Promise.all(sums), [0, 1, 2, 3, 4, 5, 6])
    t.strictSame(
      y.handled,
      [0, 1, 4, 5, 6, 2, 3].map((i) => `x: ${i} + 0`),
    )
  })

  t.test(`over ${kind}, blocked requests run once, and give up their places`, async (t) => {
    const [x, y] = await pair(t)
    const waits = times(4, () => x.requests.ask('y', 'wait', {}))
    const sum = x.requests.ask('y', 'add', [1, 2])
    await until(() => y.waiting.length === 4)
    t.equal(x.sent.add, 0)
    x.tick(2)
    t.equal(await sum, 3)
    t.equal(y.sent.working, 4)
    y.waiting.forEach((resolve, i) => resolve(i))
    t.strictSame(await Promise.all(waits), [0, 1, 2, 3])
  })

  t.test(`over ${kind}, silence and closing fail with the protocol's errors`, async (t) => {
    const [x] = await pair(t)
    x.loses = () => true
    const sum = x.requests.ask('y', 'add', [1, 2])
    x.tick(x.ticksPerTimeout + 1)
    await t.rejects(sum, { message: 'y is silent' })
    x.requests.close()
    await t.rejects(x.requests.ask('y', 'add', [1, 2]), { message: 'the toy is closed' })
  })
}
