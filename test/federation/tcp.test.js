import { execFile } from 'node:child_process'
import { createHmac, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import net from 'node:net'
import tls from 'node:tls'
import { inspect, promisify } from 'node:util'
import t from 'tap'
import { systemClock } from '../../dist/base/clock.js'
import { RedialTimer } from '../../dist/network/tcp/peer.js'
import { FrameReader } from '../../dist/network/tcp/framing.js'
import { tcp } from '../../dist/network/tcp/tcp.js'
import { MAX_FRAME_BYTES, PROTOCOL_VERSION } from '../../dist/network/wire-limits.js'
import { freeAddress, HOST } from '../support/addresses.js'
import { latch, times, until } from '../support/async.js'
import { newAuthority } from './support/certificates.js'

const MiB = 2 ** 20
const [HELLO, REFUSAL, DATA] = [1, 2, 3]
const secret = 'correct horse battery staple'
const psk = createHmac('sha256', 'pactdb tcp pre-shared key').update(secret).digest()
const PSK_SUITE = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256' }

const authority = newAuthority('authority')
const X_TLS = authority.issue('x', `IP:${HOST}`)
const Y_TLS = authority.issue('other', 'DNS:first,DNS:y')

const ignore = () => undefined
const portOf = (address) => Number(address.split(':')[1])
const bytes = (text) => Buffer.from(text)

async function serve(t, server) {
  const sockets = []
  server.on('connection', (socket) => sockets.push(socket.on('error', ignore)))
  await once(server.listen(0, HOST), 'listening')
  t.teardown(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return `${HOST}:${server.address().port}`
}

async function table() {
  return { x: await freeAddress(), y: await freeAddress() }
}

/** A member that records what it is told, with its link. */
async function join(t, name, transport, timeout = 60_000, store = 'first') {
  const node = { frames: [], delays: [], refusals: [], warnings: [] }
  node.link = await transport.join({
    name,
    store,
    timeout,
    receive: (from, frame) => node.frames.push({ from, frame }),
    delayed: (peer, cause) => node.delays.push({ peer, cause }),
    refused: (peer, error) => node.refusals.push({ peer, error }),
    warn: (message) => node.warnings.push(message),
  })
  t.teardown(() => node.link.close())
  return node
}

function start(t, name, peers, { timeout, ...options } = {}) {
  const credentials = options.tls ? {} : { secret }
  return join(t, name, tcp({ listen: peers[name], peers, ...credentials, ...options }), timeout)
}

async function pair(t, xOptions, yOptions) {
  const peers = await table()
  return { peers, x: await start(t, 'x', peers, xOptions), y: await start(t, 'y', peers, yOptions) }
}

async function first(list) {
  await until(() => list.length > 0)
  return list[0]
}

async function heard(node, count) {
  await until(() => node.frames.length >= count)
  return node.frames.map(({ from, frame }) => `${from}: ${frame}`)
}

async function refusalOf(node, to) {
  node.link.send(to, bytes('refused'))
  return (await first(node.refusals)).error
}

function header(kind, length) {
  const head = Buffer.of(kind, 0, 0, 0, 0)
  head.writeUInt32BE(length, 1)
  return head
}

const frame = (kind, body) => Buffer.concat([header(kind, Buffer.byteLength(body)), bytes(body)])
const hello = (from, to, version = PROTOCOL_VERSION) =>
  frame(HELLO, JSON.stringify({ version, from, to, store: 'first' }))

/** Gives a socket the `text` that it has read, and a promise that it is `gone`. */
function watched(socket) {
  socket.text = ''
  socket.gone = new Promise((resolve) => socket.once('close', resolve))
  return socket.on('error', ignore).on('data', (chunk) => (socket.text += chunk.toString('latin1')))
}

function plainClient(t, address) {
  const socket = watched(net.connect(portOf(address), HOST))
  t.teardown(() => socket.destroy())
  return socket
}

async function tlsClient(t, address, options) {
  options ??= { ...PSK_SUITE, pskCallback: () => ({ psk, identity: 'pactdb' }) }
  const target = { host: HOST, port: portOf(address), checkServerIdentity: ignore }
  const socket = watched(tls.connect({ ...target, ...options }))
  t.teardown(() => socket.destroy())
  socket.on('session', (session) => (socket.session = session))
  await once(socket, 'secureConnect')
  return socket
}

/** A connection to y in the name of x. */
async function greetedClient(t, address) {
  const socket = await tlsClient(t, address)
  socket.write(hello('x', 'y'))
  await until(() => socket.text.includes('"from":"y"'))
  return socket
}

/** A server that has the secret, and answers a hello with `answer`. */
function mockNode(t, answer) {
  const reply = (socket) => socket.on('error', ignore).once('data', () => socket.write(answer))
  return serve(t, tls.createServer({ ...PSK_SUITE, pskCallback: () => psk }, reply))
}

async function dialler(t, address, options) {
  return start(t, 'x', { x: await freeAddress(), y: address }, options)
}

/** Moves the transport's clock on for the rest of the test. Timers are not affected. */
function skipAhead(t, milliseconds) {
  const { now } = systemClock
  systemClock.now = () => now() + milliseconds
  t.teardown(() => (systemClock.now = now))
}

t.test('wrong options are a TypeError that shows no secret', async (t) => {
  const listen = `${HOST}:7001`
  const { key, cert, ca } = X_TLS
  const badAddresses = [undefined, 7001, '7001', ':7001', HOST, '::1:7001', '[x]:1', 'a:65536']
  const cases = [
    [undefined, /secret or the option tls/],
    [{ listen }, /secret or the option tls/],
    [{ listen, secret, tls: X_TLS }, /not both/],
    ...['', new Uint8Array(0), null, 987654, [secret]].map((secret) => [
      { listen, secret },
      /option secret .* not empty/,
    ]),
    ...badAddresses.map((listen) => [{ listen, secret }, /option listen .* host and a port/]),
    [{ listen, secret, peers: { y: `${HOST}:0` } }, /address of the peer "y"/],
    [{ listen, secret, peers: { 'a\n': listen } }, /peer "a\\n" .* a name/],
    [{ listen, secret, peers: [listen] }, /option peers/],
    [{ listen, secret, peers: new Map() }, /option peers/],
    [{ listen, secrets: secret }, /no option "secrets"/],
    [{ listen, tls: String(key) }, /must be an object/],
    [{ listen, tls: { key, ca } }, /key and cert, or pfx/],
    ...[undefined, '', [], 'ca.pem'].map((ca) => [{ listen, tls: { key, cert, ca } }, /needs ca/]),
    [{ listen, tls: { ...X_TLS, rejectUnauthorized: false } }, /rejectUnauthorized/],
    [{ listen, tls: { ...X_TLS, requestCert: false } }, /requestCert/],
    [{ listen, tls: { ...X_TLS, cret: cert } }, /no option "tls.cret"/],
    [{ listen, tls: { ...X_TLS, key: Y_TLS.key } }, /unusable: .*mismatch/],
    [{ listen, tls: { ...X_TLS, passphrase: 987654 } }, /unusable: .*passphrase/],
  ]
  for (const [options, message] of cases) {
    const error = t.throws(() => tcp(options), { name: 'TypeError', message })
    t.notMatch(inspect(error), /horse|987654|PRIVATE KEY/)
  }
  t.ok(tcp({ listen: '[::1]:7001', peers: { y: 'localhost:7002' }, secret: Uint8Array.of(0) }))
})

t.test('frames of any size go both ways, whole and in order', async (t) => {
  const { x, y } = await pair(t, { secret: new TextEncoder().encode(secret) })
  const frames = [0, 1, 16_379, 16_380, 3 * MiB, 2].map((size) => randomBytes(size))
  for (const frame of frames) x.link.send('y', frame)
  await until(() => y.frames.length === frames.length)
  for (const { frame } of y.frames) y.link.send('x', new Uint8Array(frame))
  await until(() => x.frames.length === frames.length)
  t.ok(x.frames.every(({ from, frame }, i) => from === 'y' && frames[i].equals(frame)))
  t.strictSame([x.warnings, y.warnings, x.refusals, x.delays], [[], [], [], []])
})

t.test('a stream may be cut anywhere', async (t) => {
  const bodies = ['one', '', 'three'.repeat(3)]
  const stream = Buffer.concat(bodies.map((body) => frame(HELLO, body)))
  const readings = times(stream.length, (i) => {
    const read = []
    const reader = new FrameReader((_, body) => read.push(String(body)))
    for (let at = 0; at < stream.length; at += i + 1) reader.push(stream.subarray(at, at + i + 1))
    return read
  })
  t.strictSame(readings, Array(stream.length).fill(bodies))
})

t.test('both sides may dial at once', async (t) => {
  const long = { secret: secret.repeat(100) }
  const { x, y } = await pair(t, long, long)
  for (const round of [1, 2, 3]) {
    x.link.send('y', bytes(round.toString()))
    y.link.send('x', bytes(round.toString()))
    await Promise.all([heard(x, round), heard(y, round)])
  }
  t.strictSame(await heard(x, 3), ['y: 1', 'y: 2', 'y: 3'])
  t.strictSame(await heard(y, 3), ['x: 1', 'x: 2', 'x: 3'])
})

t.test('an address has one link at a time', async (t) => {
  const transport = tcp({ listen: await freeAddress(), secret })
  const { link } = await join(t, 'x', transport)
  await t.rejects(join(t, 'x', transport), { code: 'PACT_LOCKED', message: /is in use/ })
  await link.close()
  await t.resolves(join(t, 'x', transport))
})

t.test('another failure to listen is PACT_UNREACHABLE', async (t) => {
  t.capture(net.Server.prototype, 'listen', function () {
    process.nextTick(() => this.emit('error', Object.assign(new Error('no'), { code: 'EACCES' })))
    return this
  })
  await t.rejects(join(t, 'x', tcp({ listen: `${HOST}:0`, secret })), {
    code: 'PACT_UNREACHABLE',
    message: /Cannot listen on 127/,
  })
})

t.test('only own properties of peers count, as they were at first', async (t) => {
  const { x: listen, y } = await table()
  const peers = Object.assign(Object.create({ inherited: y }), { y })
  const transport = tcp({ listen, peers, secret })
  peers.later = y
  const x = await join(t, 'x', transport)
  for (const name of ['inherited', 'later', 'constructor']) x.link.send(name, bytes('lost'))
  t.strictSame(x.refusals, [], 'nothing is refused from inside send')
  await until(() => x.refusals.length === 3)
  t.match(x.refusals[1], {
    peer: 'later',
    error: { code: 'PACT_UNREACHABLE', message: /"later" is not among .* which are "y"\./ },
  })
})

t.test('a wrong secret is refused until it is mended', async (t) => {
  const { peers, x, y } = await pair(t, { timeout: 500 }, { secret: 'another' })
  const error = await refusalOf(x, 'y')
  t.match(error, { code: 'PACT_UNREACHABLE', message: /"y" at 127.* same secret/ })
  t.match(await first(y.warnings), /from 127\.0\.0\.1 to "y" was refused.* same secret/)
  t.strictSame(y.frames, [])
  await y.link.close()

  const mended = await start(t, 'y', peers)
  await until(() => (x.link.send('y', bytes('again')), mended.frames.length > 0))
  t.equal((await heard(mended, 1))[0], 'x: again')
})

t.test('a fresh refusal is repeated without dialling', async (t) => {
  const address = await mockNode(t, frame(REFUSAL, '{"kind":"denied","reason":"no\\u001b[2J"}'))
  const errors = []
  const repeated = latch()
  const link = await tcp({ listen: `${HOST}:0`, peers: { y: address }, secret }).join({
    name: 'x',
    store: 'first',
    timeout: 60_000,
    refused: (_, error) =>
      errors.push(error) === 1 ? link.send('y', bytes('2')) : repeated.open(),
  })
  t.teardown(() => link.close())
  link.send('y', bytes('1'))
  await repeated
  t.equal(errors[1], errors[0])
  t.match(errors[0].message, 'said "no\\u001b[2J"')
  t.equal(link.isBacklogged('y'), false)
})

t.test('a certificate is no substitute for the secret', async (t) => {
  let text = ''
  const impostor = tls.createServer(Y_TLS, (socket) => {
    socket.on('error', ignore).on('data', (chunk) => (text += chunk))
    socket.write(Buffer.concat([hello('y', 'x'), frame(DATA, 'forged')]))
  })
  const x = await dialler(t, await serve(t, impostor))
  t.match(await refusalOf(x, 'y'), { code: 'PACT_UNREACHABLE', message: /in place of the secret/ })
  await until(() => text !== '')
  t.notMatch(text, /"from"|refused/)
  t.strictSame(x.frames, [])
})

t.test('a node that is unknown, or not the one expected, is refused', async (t) => {
  const peers = await table()
  const y = await start(t, 'y', { y: peers.y })
  const x = await start(t, 'x', { ...peers, z: peers.y })
  t.match((await refusalOf(x, 'y')).message, /'x' is not among the peers of 'y'\. Add it/)
  x.refusals.length = 0
  t.match((await refusalOf(x, 'z')).message, /'z' was expected, but it is 'y'/)
  t.match(y.warnings, [/"x" is not among the peers/, /"z" was expected/])
  t.strictSame(y.frames, [])
})

t.test('the dialler checks the answer', async (t) => {
  const cases = [
    [hello('y', 'x', 99), 'PACT_FORMAT', /version 99/],
    [frame(REFUSAL, '{"kind":"version","reason":"too old"}'), 'PACT_FORMAT', /too old/],
    [hello('x', 'x'), 'PACT_UNREACHABLE', /"y" was expected, but it is "x"/],
    [frame(REFUSAL, 'null'), 'PACT_UNREACHABLE', /nothing legible/],
    [Buffer.concat([hello('y', 'x'), header(9, 0)]), 'PACT_UNREACHABLE', /malformed/],
  ]
  for (const [answer, code, message] of cases) {
    t.match(await refusalOf(await dialler(t, await mockNode(t, answer)), 'y'), { code, message })
  }
  const web = net.createServer((socket) => socket.resume().end('HTTP/1.1 400 Bad Request\r\n\r\n'))
  t.match((await refusalOf(await dialler(t, await serve(t, web)), 'y')).message, /TLS handshake/)
})

t.test('a bad frame is refused, and harms nothing', async (t) => {
  const { peers, x, y } = await pair(t)
  const greeted = (rest) => Buffer.concat([hello('x', 'y'), rest])
  const cases = [
    [hello('x', 'y', 99), /version 99/],
    [frame(HELLO, '{'), /hello is malformed/],
    [header(HELLO, 1025), /1025 bytes is over the limit/],
    [frame(DATA, 'early'), /its kind, 3, was not expected/],
    [greeted(hello('x', 'y')), /its kind, 1, was not expected/],
    [greeted(header(DATA, MAX_FRAME_BYTES + 1)), /over the limit of 285212672/],
  ]
  for (const [input, reason] of cases) {
    const socket = await tlsClient(t, peers.y)
    socket.write(Buffer.concat([input, frame(DATA, 'after')]))
    await socket.gone
    t.match(socket.text, reason)
    t.match(y.warnings.at(-1), reason)
  }
  x.link.send('y', bytes('well'))
  t.strictSame(await heard(y, 1), ['x: well'])
})

t.test('a length alone takes no memory', async (t) => {
  const reader = new FrameReader(ignore)
  reader.hasHello = true
  const before = process.memoryUsage().arrayBuffers
  reader.push(Buffer.concat([header(DATA, MAX_FRAME_BYTES), bytes('little')]))
  t.ok(process.memoryUsage().arrayBuffers - before < 16 * MiB)
})

t.test('warnings are limited, and a health check causes none', async (t) => {
  const { peers, y } = await pair(t)
  await plainClient(t, peers.y).end().gone
  await (await tlsClient(t, peers.y)).end().gone
  t.strictSame(y.warnings, [])
  for (let i = 0; i < 2; i++) await plainClient(t, peers.y).end('GET / HTTP/1.1\r\n\r\n').gone
  t.match(await first(y.warnings), /TLS handshake failed/)
  const knock = async (name) => (await tlsClient(t, peers.y)).end(hello(name, 'y')).gone
  for (let i = 0; i < 12; i++) await knock(`\u202e${i}`)
  t.equal(y.warnings.length, 10)
  t.match(y.warnings[1], '"\\u202e0" is not among')
  skipAhead(t, 60_000)
  await knock('z')
  t.match(y.warnings[10], /left out since the last one: 3/)
})

t.test('a connection that says nothing is closed', async (t) => {
  const peers = await table()
  const y = await start(t, 'y', peers, { timeout: 1 })
  const x = await dialler(t, await serve(t, net.createServer()), { timeout: 1 })
  x.link.send('y', bytes('unheard'))
  const [plain, secure] = [plainClient(t, peers.y), await tlsClient(t, peers.y)]
  await Promise.all([plain.gone, secure.gone])
  t.match(secure.text, /"late".*not finished within 2000 ms/)
  t.match(y.warnings, [/not finished within 2000 ms/])
  t.match((await first(x.delays)).cause.message, /not finished within 2000 ms/)
  t.strictSame(x.refusals, [])
})

t.test('silent connections are bounded, and keep no peer out', async (t) => {
  const { peers, x, y } = await pair(t)
  const silent = times(130, () => plainClient(t, peers.y))
  await until(() => silent.filter((socket) => socket.closed).length === 2)
  x.link.send('y', bytes('in'))
  t.strictSame(await heard(y, 1), ['x: in'])
  t.match(y.warnings, [/oldest of 128/])
})

t.test('a certificate may name the node, or its host', async (t) => {
  const forHost = authority.issue('localhost', `IP:${HOST}`)
  const pfx = authority.issuePfx('x', 'opensesame')
  for (const [xTls, yTls] of [
    [X_TLS, Y_TLS],
    [forHost, forHost],
    [pfx, { ...Y_TLS, rejectUnauthorized: true }],
  ]) {
    const { x, y } = await pair(t, { tls: xTls }, { tls: yTls })
    x.link.send('y', bytes('signed'))
    t.strictSame(await heard(y, 1), ['x: signed'])
  }
})

t.test('a bad certificate is refused at either end', async (t) => {
  const foreign = { ...newAuthority('foreign').issue('x', 'DNS:x,DNS:y'), ca: authority.ca }
  const cases = [
    [foreign, Y_TLS, /not trusted/],
    [X_TLS, foreign, /not trusted/],
    [authority.issue('X', 'DNS:elsewhere'), Y_TLS, /certificate of .x. does not name it/],
    [authority.issue('y', `IP:${HOST}`), Y_TLS, /certificate of .x. does not name it/],
    [authority.issue('retired', `IP:${HOST}`), Y_TLS, /certificate of .x. does not name it/],
    [X_TLS, X_TLS, /certificate of .y. does not name it/],
    [X_TLS, undefined, /TLS handshake failed/],
    [undefined, Y_TLS, /certificate/],
  ]
  for (const [xTls, yTls, message] of cases) {
    const { x, y } = await pair(t, { tls: xTls }, { tls: yTls })
    t.match(await refusalOf(x, 'y'), { code: 'PACT_UNREACHABLE', message })
    t.match(await first(y.warnings), message)
    t.strictSame(y.frames, [])
  }
})

t.test('a client with no certificate is refused, also if it resumes', async (t) => {
  const { peers, y } = await pair(t, {}, { tls: Y_TLS })
  const socket = await tlsClient(t, peers.y, { ca: authority.ca })
  await socket.end(Buffer.concat([hello('x', 'y'), frame(DATA, 'unsigned')])).gone
  t.match(socket.text, /no certificate was shown/)

  const resumed = await tlsClient(t, peers.y, { ca: authority.ca, session: socket.session })
  await resumed.end(Buffer.concat([hello('x', 'y'), frame(DATA, 'resumed')])).gone
  t.match(resumed.text, /"denied"/)
  t.strictSame(y.frames, [])
})

t.test('frames wait for a peer that starts late, or starts again', async (t) => {
  const peers = await table()
  const x = await start(t, 'x', peers)
  for (const life of ['first', 'second']) {
    x.delays.length = 0
    x.link.send('y', bytes(life))
    await until(() => x.delays.length >= 2)
    t.match(x.delays[1], { peer: 'y', cause: { code: 'ECONNREFUSED' } })
    t.equal(x.link.isBacklogged('y'), true)
    const y = await start(t, 'y', peers)
    t.strictSame(await heard(y, 1), [`x: ${life}`])
    t.equal(x.link.isBacklogged('y'), false)
    x.delays.length = 0
    await y.link.close()
    await first(x.delays)
  }
  t.strictSame(x.refusals, [])
})

t.test('the wait between attempts doubles up to a bound, with jitter', async (t) => {
  const calls = t.capture(systemClock, 'after', () => ignore)
  for (const [timeout, bounds] of [
    [60_000, [20, 40, 80, 160, 320, 640, 1000, 1000]],
    [250, [20, 40, 50, 50]],
  ]) {
    const backoff = new RedialTimer(timeout)
    bounds.forEach(() => backoff.wait(ignore))
    const shares = calls.args().map(([delay], i) => delay / bounds[i])
    t.ok(shares.every((share) => share >= 0.5 && share <= 1))
    t.ok(new Set(shares).size > 1)
  }
})

t.test('waiting frames are bounded, and leave when the peer dials in', async (t) => {
  const large = Buffer.alloc(32 * MiB)
  const numbers = times(5000, (i) => bytes(`${i}`))
  const nowhere = await serve(t, net.createServer())
  for (const [frames, count] of [
    [numbers, 4096],
    [[large, large, bytes('last')], 2],
  ]) {
    const peers = await table()
    const x = await start(t, 'x', { ...peers, y: nowhere })
    const y = await start(t, 'y', peers)
    for (const frame of frames) x.link.send('y', frame)
    y.link.send('x', bytes('here'))
    await until(() => y.frames.at(-1)?.frame.equals(frames.at(-1)))
    t.equal(y.frames.length, count)
  }
})

t.test('frames do not wait for ever', async (t) => {
  const x = await start(t, 'x', await table())
  x.link.send('y', bytes('stale'))
  skipAhead(t, 60_001)
  await first(x.delays)
  t.equal(x.link.isBacklogged('y'), false)
})

t.test('the write queue takes one frame past its bound, and drops the rest', async (t) => {
  const { x, y } = await pair(t)
  x.link.send('y', bytes('first'))
  await heard(y, 1)
  x.link.send('y', new Uint8Array(MAX_FRAME_BYTES + 1))
  t.match(x.warnings, [/too large to send/])
  x.link.send('y', new Uint8Array(65 * MiB))
  x.link.send('y', bytes('dropped'))
  t.equal(x.link.isBacklogged('y'), true)
  await until(() => !x.link.isBacklogged('y'))
  x.link.send('y', bytes('last'))
  await until(() => y.frames.length === 3)
  t.strictSame(
    y.frames.map(({ frame }) => frame.length),
    [5, 65 * MiB, 4],
  )
})

t.test('of a few connections, the one last heard on is used', async (t) => {
  const peers = await table()
  const y = await start(t, 'y', peers)
  const sockets = []
  for (let i = 0; i < 5; i++) sockets.push(await greetedClient(t, peers.y))
  await sockets[0].gone
  for (const [count, socket] of [sockets[2], sockets[1]].entries()) {
    socket.write(frame(DATA, 'ping'))
    await heard(y, count + 1)
    y.link.send('x', bytes('pong'))
    await until(() => socket.text.endsWith('pong'))
  }
  t.strictSame(
    sockets.map((socket) => socket.closed),
    [true, false, false, false, false],
  )
})

t.test('reset drops only connections that have been silent', async (t) => {
  const peers = await table()
  const y = await start(t, 'y', peers)
  const silent = await greetedClient(t, peers.y)
  const slow = await greetedClient(t, peers.y)
  skipAhead(t, 60_000)
  slow.write(Buffer.concat([frame(DATA, 'whole'), header(DATA, 4), bytes('ha')]))
  await heard(y, 1)
  y.link.reset('x')
  y.link.reset('unknown')
  await silent.gone
  slow.write('lf')
  t.strictSame(await heard(y, 2), ['x: whole', 'x: half'])
})

t.test('reset spares a connection on which a large frame is making headway', async (t) => {
  const peers = await table()
  const y = await start(t, 'y', peers)
  const socket = await greetedClient(t, peers.y)
  skipAhead(t, 60_000)
  y.link.send('x', new Uint8Array(4 * MiB))
  await until(() => socket.text.length > MiB)
  y.link.reset('x')
  socket.write(frame(DATA, 'alive'))
  t.strictSame(await heard(y, 1), ['x: alive'])
})

t.test('close lets written frames leave, and waits for no one', async (t) => {
  const { peers, x, y } = await pair(t)
  x.link.send('y', bytes('first'))
  await heard(y, 1)
  x.link.send('y', new Uint8Array(MiB / 2))
  x.link.send('y', bytes('last'))
  const closing = x.link.close()
  x.link.send('y', bytes('too late'))
  await closing
  t.strictSame((await heard(y, 3)).slice(2), ['x: last'])

  const deaf = await greetedClient(t, peers.y)
  deaf.pause()
  y.link.send('x', new Uint8Array(16 * MiB))
  await tlsClient(t, peers.y)
  await t.resolves(y.link.close())
})

t.test('a closed link leaves nothing that keeps the process alive', async (t) => {
  const main = async (entry, peers) => {
    const { tcp } = await import(entry)
    const { connect } = await import('node:net')
    let answer
    const answered = () => new Promise((resolve) => (answer = resolve))
    const tell = () => answer()
    const member = { timeout: 3_600_000, receive: tell, delayed: tell, refused: tell, warn() {} }
    const join = (name) =>
      tcp({ listen: peers[name], peers, secret: 's' }).join({ name, store: name, ...member })
    const [x, y] = [await join('x'), await join('y')]
    connect(peers.y.split(':')[1], '127.0.0.1').on('error', tell).unref()
    x.send('mute', Uint8Array.of(1))
    for (const to of ['y', 'misnamed', 'down']) {
      x.send(to, Uint8Array.of(1))
      await answered()
    }
    await Promise.all([x.close(), y.close()])
    console.log(process.getActiveResourcesInfo().includes('Timeout'))
  }
  const peers = await table()
  const others = { mute: await serve(t, net.createServer()), down: await freeAddress() }
  const entry = new URL('../../dist/network/tcp/tcp.js', import.meta.url)
  const args = JSON.stringify([entry, { ...peers, ...others, misnamed: peers.y }])
  const { stdout } = await promisify(execFile)(process.execPath, ['-e', `(${main})(...${args})`], {
    env: { ...process.env, NODE_OPTIONS: '' },
  })
  t.equal(stdout.trim(), 'false')
})

t.test('a second node of one name is refused while the first is connected', async (t) => {
  const { peers, x, y } = await pair(t)
  x.link.send('y', bytes('first'))
  await heard(y, 1)
  const twin = await join(t, 'x', tcp({ listen: `${HOST}:0`, peers, secret }), 100, 'second')
  t.match(await refusalOf(twin, 'y'), { code: 'PACT_LOCKED', message: /another node named .x./ })
  t.match(await first(y.warnings), /another node named "x"/)
  await x.link.close()
  await until(() => (twin.link.send('y', bytes('second')), y.frames.length > 1))
  t.strictSame((await heard(y, 2)).slice(0, 2), ['x: first', 'x: second'])
})
