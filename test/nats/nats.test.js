import { randomBytes } from 'node:crypto'
import { federate } from 'pactdb/federation'
import * as entry from 'pactdb/nats'
import t from 'tap'
import { atRest } from '../federation/support/nodes.js'
import { outcome, sleep, times, until } from '../support/async.js'
import { natsSkipReason } from '../support/servers/nats.js'
import { crashImage, newStore } from '../support/stores.js'
import {
  altered,
  bareLink,
  eventually,
  failureWith,
  increment,
  kindOf,
  message,
  piece,
  withServer,
} from './support.js'

const { nats } = entry
/** A new object each time, since tap writes to it. */
const needsServer = () => ({ skip: natsSkipReason() })
const MiB = 2 ** 20

// Each test has a server of its own, and mostly waits.
t.jobs = 4

t.test('wrong arguments are named', async (t) => {
  t.strictSame(Object.keys(entry), ['nats'])
  const connection = { publish() {}, subscribe() {}, rtt() {}, isClosed() {}, isDraining() {} }
  const typeError = (message) => ({ name: 'TypeError', message })
  t.throws(() => nats(Promise.resolve(connection)), typeError(/connection of nats/))
  t.throws(() => nats(connection, { subject: 'a' }), typeError(/no option "subject"/))
  for (const prefix of ['', '*', 'a.>', 'a..b', 'a.', 'a b', 'a\n', '$SYS', 'a'.repeat(129), 7]) {
    t.throws(() => nats(connection, { prefix }), typeError(/option prefix/))
  }
})

t.test('no name or prefix reaches another', needsServer(), async (t) => {
  const { dial, join } = await withServer(t)
  const connection = await dial()
  const names = ['*', '>', 'b.c', 'b', 'c', 'b c', '%2A', '~', 'é😀', '.'.repeat(64)]
  const joinAll = (prefix, all) => Promise.all(all.map((n) => join(n, { connection, prefix })))
  const [sites, others] = await Promise.all([joinAll('a', names), joinAll('a.b', ['b', 'c'])])
  await sites[0].transaction(async (tx) => {
    for (const name of names) await tx.at(name).put('name', name)
  })
  await increment(others[0], 'c')
  const all = [...sites, ...others]
  t.strictSame(
    all.map(({ db }) => [...db.range()].flat()),
    [...names.map((name) => ['name', name]), [], ['count', 1]],
  )
  t.strictSame(
    all.flatMap(({ warnings }) => warnings),
    [],
  )

  await Promise.all(all.map(({ node }) => node.close()))
  t.equal(connection.protocol.subscriptions.size(), 0)
  t.notOk(connection.isClosed() || connection.isDraining())
})

t.test('a name in use is refused, until its node is gone', needsServer(), async (t) => {
  const { dial, join } = await withServer(t)
  const [x, y] = await Promise.all([join('x'), join('y')])
  await t.rejects(join('y'), { code: 'PACT_LOCKED', message: /"y"/ })
  await t.rejects(join('y', { connection: y.connection }), { code: 'PACT_LOCKED' })
  t.equal(await increment(x, 'y'), 1)

  await atRest(x, y)
  await y.connection.close()
  const again = await join('y', { directory: crashImage(y.directory) })
  t.equal(await increment(x, 'y'), 2)
  await again.node.close()
  await join('y')
  t.equal(await increment(x, 'y'), 1, 'another store may take it too')

  for (const name of ['plain', 'monitored']) {
    const rivals = await Promise.all(times(3, () => Promise.all([newStore(t), dial()])))
    if (name === 'monitored') x.connection.subscribe('>', { callback() {} })
    await x.connection.flush()
    const results = rivals.map(([{ db }, connection]) =>
      outcome(federate(db, { name, transport: nats(connection), timeout: 60_000 })),
    )
    t.strictSame((await Promise.all(results)).sort(), ['PACT_LOCKED', 'PACT_LOCKED', 'ok'], name)
  }
})

t.test(
  'of two that joined apart, the first keeps the name, whatever the date',
  needsServer(),
  async (t) => {
    const { dial, join } = await withServer(t)
    const [x, connection] = [await join('x'), await dial()]
    let isCutOff = false
    const publish = (...args) => isCutOff || connection.publish(...args)
    const first = await join('y', { connection: altered(connection, { publish }), timeout: 5000 })
    isCutOff = true
    const transport = nats(await dial())
    const joinInThePast = (member) => {
      const { now } = Date
      Date.now = () => now() - 60_000
      const link = transport.join(member)
      Date.now = now
      return link
    }
    const second = await join('y', { transport: { join: joinInThePast } })
    isCutOff = false

    await until(() => first.warnings.length + second.warnings.length > 0)
    t.match(second.warnings, [{ message: /Another node is named "y"/ }])
    await t.rejects(increment(second, 'x'), { code: 'PACT_LOCKED' })
    await eventually(() => increment(x, 'y'))
    t.strictSame([first.db.size, second.db.size, first.warnings], [1, 0, []])
  },
)

t.test(
  'one of two holders judges, once, and the loser tells its peers',
  needsServer(),
  async (t) => {
    const connection = await (await withServer(t)).dial()
    const [FIRST, LAST, AGES] = [0, 255, 2 ** 40]
    // A link repeats its hold, and marks for a peer that is silent, whatever it hears meanwhile.
    const SENT_BY_TIMER = ['hold', 'mark']
    const sent = []
    const publish = (subject, data, options) => {
      sent.push(data)
      connection.publish(subject, data, options)
    }
    const holder = async (name) => {
      sent.length = 0
      const link = await bareLink(t, altered(connection, { publish }), name)
      // If the server is slow to answer, the link is handed out while its claim goes on.
      await until(() => sent.map(kindOf).includes('hold'))
      link.send('peer', Buffer.of(1))
      const own = sent.at(-1).subarray(2, 18)
      const replyTo = async (data) => {
        sent.length = 0
        connection.publish(`pactdb.${name}.${name}`, data)
        await connection.flush()
        return sent.map(kindOf).filter((kind) => !SENT_BY_TIMER.includes(kind))
      }
      return { own, replyTo }
    }

    const x = await holder('x')
    await sleep(300)
    t.strictSame(await x.replyTo(message('answer', LAST, 0, 0, x.own)), [], 'a slow tie is no tie')
    t.strictSame(await x.replyTo(message('answer', LAST, 5, 4, x.own)), ['oust'])
    t.strictSame(await x.replyTo(message('answer', LAST, 5, AGES, x.own)), ['oust'], 'it stands')
    t.strictSame(await x.replyTo(message('answer', LAST - 1, 5, AGES, x.own)), ['leave'])

    const y = await holder('y')
    t.strictSame(await y.replyTo(message('hold', FIRST, AGES)), ['answer'], 'it is not the judge')
    t.strictSame(await y.replyTo(message('oust', FIRST, x.own)), [])
    t.strictSame(await y.replyTo(message('oust', FIRST, y.own)), ['leave'])
  },
)

t.test(
  'after a close, peers hear another store under the name at once',
  needsServer(),
  async (t) => {
    const connection = await (await withServer(t)).dial()
    const frames = []
    await bareLink(t, connection, 'x', { receive: (_, frame) => frames.push(String(frame)) })
    for (const store of ['01', '02']) {
      const link = await bareLink(t, connection, 'y', { store })
      link.send('x', Buffer.from(store))
      await link.close()
    }
    await connection.flush()
    t.strictSame(frames, ['01', '02'])
  },
)

t.test('nodes ride out a restart that lowers the payload limit', needsServer(), async (t) => {
  const { server, dial, join } = await withServer(t)
  const [x, y, hasty] = await Promise.all([join('x'), join('y'), join('h', { timeout: 200 })])
  const late = await Promise.all([dial(), dial()])
  const absent = await failureWith(/no node has that name/, () => increment(hasty, 'nobody'))
  t.equal(absent.code, 'PACT_UNREACHABLE')

  await server.kill()
  const value = randomBytes(100_000)
  const during = x.transaction((tx) => tx.at('y').put('value', value))
  const down = await failureWith(/NATS server is down/, () => increment(hasty, 'y'))
  t.equal(down.code, 'PACT_UNREACHABLE')
  const [z, twin] = await Promise.all(['z', 'z'].map((n, i) => join(n, { connection: late[i] })))

  await server.restart({ config: 'max_payload: 1024' })
  await during
  t.ok(value.equals(y.db.get('value')))
  await until(() => z.warnings.length + twin.warnings.length > 0)
  t.equal(await increment(x, 'z'), 1)
  t.equal(z.db.size + twin.db.size, 1, 'one of two that joined in the outage serves')
  t.notMatch(server.log(), /maximum payload/i)
})

t.test('little piles up for a server that has stopped reading', needsServer(), async (t) => {
  const { server, join } = await withServer(t)
  const x = await join('x', { timeout: 200 })
  server.signal('SIGSTOP')
  const put = (to) => x.transaction((tx) => tx.at(to).put('value', Buffer.alloc(8 * MiB)))
  await failureWith(/NATS server does not answer/, () => put('y'))
  const { outBytes } = x.connection.stats()
  t.ok(outBytes < 8 * MiB)
  await t.rejects(put('z'), { code: 'PACT_UNREACHABLE' })
  await x.node.close()
  t.equal(x.connection.stats().outBytes, outBytes)
  server.signal('SIGCONT')
})

t.test('a large frame waits for its receiver, and is not repeated', needsServer(), async (t) => {
  const { server, dial, join } = await withServer(t, 'max_pending: 4MB\nwrite_deadline: "120s"')
  const connection = await dial()
  let held
  const publish = (...args) => held?.push(args) ?? connection.publish(...args)
  const [x, y] = await Promise.all([
    join('x'),
    join('y', { connection: altered(connection, { publish }) }),
  ])
  held = []
  const value = randomBytes(11 * MiB)
  const done = x.transaction((tx) => tx.at('y').put('value', value))
  // Four receipts answer the first pieces. The rest take a tick each: longer than a repeat would.
  await until(() => held.filter(([subject]) => subject === 'pactdb.x.y').length > 10)
  t.ok(x.connection.stats().outBytes < 3 * MiB)
  t.equal(x.node.stats().repeats, 0)

  held = undefined
  await done
  t.ok(value.equals(y.db.get('value')), 'even if those receipts are lost')
  t.notMatch(server.log(), /slow consumer/i)
})

t.test('a frame that loses a piece is cut short, and sent again', needsServer(), async (t) => {
  const { dial, join } = await withServer(t)
  const connection = await dial()
  const sizes = new Map()
  const publish = (subject, data, options) => {
    if (data.length > 100_000) {
      const frame = data.readBigUInt64BE(18)
      sizes.set(frame, (sizes.get(frame) ?? 0) + data.length)
      if (sizes.size === 1 && data.readUInt32BE(30) === 256 * 1024) return
    }
    connection.publish(subject, data, options)
  }
  const [x, y] = await Promise.all([
    join('x', { connection: altered(connection, { publish }) }),
    join('y'),
  ])
  const value = randomBytes(4 * MiB)
  await x.transaction((tx) => tx.at('y').put('value', value))
  t.ok(value.equals(y.db.get('value')))
  t.ok([...sizes.values()][0] < 3 * MiB)
})

t.test('only pieces that belong together make a frame', needsServer(), async (t) => {
  const { dial } = await withServer(t)
  const connection = await dial()
  const [frames, warnings] = [[], []]
  const join = (name, timeout) =>
    bareLink(t, connection, name, {
      timeout,
      receive: (from, frame) => frames.push(`${from}:${Buffer.from(frame)}`),
      warn: (message) => warnings.push(message),
    })
  await Promise.all([join('x', 600_000), join('hasty', 200)])
  const send = (from, fields, to = 'x') =>
    connection.publish(`pactdb.${to}.${from}`, piece({ length: 6, ...fields }))
  const sendAll = (from, ...pieces) => pieces.forEach((fields) => send(from, fields))
  const [ab, cd, ef] = ['ab', 'cd', 'ef'].map((bytes, i) => ({ bytes, offset: 2 * i }))

  send('a', ab)
  sendAll('b', { ...ab, bytes: 'AB' }, cd, ef)
  sendAll('a', ab, cd, cd, ef, ef)
  sendAll('gap', ab, ef, cd, ef)
  sendAll('frames', ab, cd, { ...ef, frame: 2 })
  sendAll('lengths', ab, cd, { ...ef, length: 7 })
  for (const [from, leaver] of Object.entries({ left: 1, stayed: 0 })) {
    sendAll(from, ab, cd)
    connection.publish(`pactdb.x.${from}`, message('leave', leaver))
    sendAll(from, { ...ef, bytes: 'EF', sender: 0 }, ef)
  }
  await connection.flush()
  t.strictSame(frames.splice(0), ['b:ABcdef', 'a:abcdef', 'stayed:abcdef'])
  t.strictSame(warnings, [])

  const huge = { bytes: 'a', length: 270 * MiB }
  for (const from of ['p', 'q', 'r']) send(from, huge)
  await connection.flush()
  t.match(warnings.splice(0), [/too many large ones/])

  for (const from of ['p', 'q']) send(from, huge, 'hasty')
  const half = { bytes: Buffer.alloc(MiB / 2), length: 5 * MiB }
  for (let frame = 1; frames.length === 0; frame++) {
    await sleep(100)
    times(10, (i) => send('r', { ...half, frame, offset: (i * MiB) / 2 }, 'hasty'))
    await connection.flush()
  }
  t.equal(frames[0].length, 'r:'.length + half.length, 'those that never end give up their room')
})

t.test('foreign messages are dropped, with few warnings', needsServer(), async (t) => {
  const { join } = await withServer(t)
  const [x, y] = await Promise.all([join('x'), join('y')])
  const whole = piece({ length: 1, bytes: 'a' })
  const foreign = [
    ['x', Buffer.from('hello'), /not of version 1/],
    ['x', Buffer.of(1, 9), /kind is unknown/],
    ['x', whole.subarray(0, 20), /wrong size/],
    ['x', piece({ length: 2 ** 31, bytes: 'a' }), /too large/],
    ['x', piece({ length: 1, bytes: 'ab' }), /passes the end/],
    ['x', Buffer.alloc(18).fill(1, 0, 2), /another node's name/],
    ['%78', whole, /does not end in a node's name/],
    ['y', whole, /own name/],
  ]
  for (const [from, data] of foreign) x.connection.publish(`pactdb.y.${from}`, data)
  for (let i = 0; i < 100; i++) x.connection.publish(`pactdb.y.n${i}`)
  t.equal(await increment(x, 'y'), 1)
  t.equal(y.warnings.length, 10)
  foreign.forEach(([, , reason], i) => t.match(y.warnings[i].message, reason))
})

t.test('a closed or draining connection is reported', needsServer(), async (t) => {
  const { join } = await withServer(t)
  const closed = { code: 'PACT_UNREACHABLE', message: /closed or draining.*maxReconnectAttempts/ }
  for (const end of ['close', 'drain']) {
    const { connection, ...site } = await join(end)
    const waiting = t.rejects(increment(site, 'nobody'), closed)
    const ended = connection[end]()
    await t.rejects(join('late', { connection }), closed)
    await Promise.all([waiting, ended, until(() => site.warnings.length > 0)])
    t.match(site.warnings, [{ message: closed.message }])
    t.equal(await increment(site, end), 1, 'its own store still works')
  }
})

t.test(
  'the documented permissions suffice, and bind a user to a name',
  needsServer(),
  async (t) => {
    const user = (user, publish, subscribe) => ({
      user,
      password: 'p',
      permissions: { publish, subscribe },
    })
    const users = [
      user('x', 'pactdb.*.x', 'pactdb.x.*'),
      user('y', 'pactdb.*.y', 'pactdb.y.*'),
      user('mute', 'other', 'pactdb.mute.*'),
    ]
    const { dial, join } = await withServer(t, `authorization: ${JSON.stringify({ users })}`)
    const joinAs = async (user, name, options) =>
      join(name, { connection: await dial({ user, pass: 'p', ...options }) })
    const denied = { code: 'PACT_UNREACHABLE', message: /must be allowed to subscribe to pactdb\./ }
    await t.rejects(joinAs('x', 'y'), denied)
    await t.rejects(joinAs('mute', 'mute'), denied)
    await t.rejects(joinAs('x', 'x', { noEcho: true }), denied)
    const [x] = await Promise.all([joinAs('x', 'x'), joinAs('y', 'y')])
    t.equal(await increment(x, 'y'), 1)
    await t.rejects(joinAs('x', 'x'), { code: 'PACT_LOCKED' })
  },
)
