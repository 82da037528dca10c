import { once } from 'node:events'
import http from 'node:http'
import { text } from 'node:stream/consumers'
import { inspect, isDeepStrictEqual } from 'node:util'
import * as entry from 'pactdb/etcd'
import t from 'tap'
import { endpointsFor } from '../../dist/adapters/etcd/gateway/member.js'
import { transaction } from '../../dist/adapters/etcd/transactions.js'
import { systemClock as clock } from '../../dist/base/clock.js'
import { newAuthority } from '../federation/support/certificates.js'
import { freeAddress, HOST } from '../support/addresses.js'
import { latch, times, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { randomSource, RUNS, SEED } from '../support/seeds.js'
import { base64, ETCD_MISSING, startEtcd } from '../support/servers/etcd.js'
import { SimulatedEtcd } from '../support/simulated-etcd.js'

const { etcd } = entry
const REAL = { skip: ETCD_MISSING }
const PASSWORD = 'correct horse'
const INCARNATION = 'aa-1-f1'
const ballot = (serial) => ({ incarnation: INCARNATION, serial })
const failure = (message) => ({ name: 'PactError', code: 'PACT_UNREACHABLE', message })

function connect(t, options, user) {
  const defaults = { incarnation: INCARNATION, clock, timeout: 60_000 }
  const registry = etcd(options).connect({ ...defaults, ...user })
  t.teardown(() => registry.close())
  return registry
}

async function cluster(t, size, settings) {
  const started = await startEtcd(size, settings)
  t.teardown(() => started.stop())
  return started
}

/** `answer` gives the body, or `[status, body]`, or nothing if it has dealt with the request. */
async function mock(t, answer) {
  const server = http.createServer(async (request, response) => {
    const given = answer(request, await text(request).catch(() => ''))
    if (given === undefined) return
    const [status, body] = Array.isArray(given) ? given : [200, given]
    response.writeHead(status).end(typeof body === 'string' ? body : JSON.stringify(body))
  })
  server.keepAliveTimeout = 0
  await once(server.listen(0, HOST), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return `${HOST}:${server.address().port}`
}

const succeeded = (response, id = '7') => ({
  header: { cluster_id: id },
  succeeded: true,
  responses: [response],
})
const NOTHING_FOUND = succeeded({ response_range: {} })

/** Gives the call's error. Its timeout passes once `hasFailed`, and never by the time of day. */
function errorOnce(t, options, hasFailed, call) {
  const timeout = 1e6
  const deadlines = []
  const after = (delay, callback) => {
    if (delay === timeout) deadlines.push(callback)
    return delay === timeout ? () => undefined : clock.after(delay && 1e9, callback)
  }
  const registry = connect(t, options, { timeout, clock: { ...clock, after } })
  void hasFailed.then(() => deadlines[0]())
  return call(registry).catch((error) => error)
}

/** The error of a proposal to a server that always answers so, once it has been heard. */
async function errorFrom(t, answer, options) {
  const heard = latch()
  const next = await mock(t, () => heard.open())
  const endpoints = [await mock(t, answer), next]
  return errorOnce(t, { endpoints, ...options }, heard, (x) => x.propose(ballot(1), 'text'))
}

t.test('options are checked at once, and no secret is shown', async (t) => {
  t.strictSame(Object.keys(entry), ['etcd'])
  const address = await freeAddress()
  const endpoints = [address]
  const cases = [
    [undefined, /needs an object with the option endpoints/],
    [`http://u:${PASSWORD}@${address}`, /needs an object/],
    [{}, /endpoints of etcd must be an array/],
    [{ endpoints: [] }, /endpoints of etcd must be an array/],
    [{ endpoints, hosts: [] }, /no option "hosts"/],
    [{ endpoints: [address, HOST] }, /endpoints\[1\] of etcd must be an http/],
    [{ endpoints: [`grpc://${address}`] }, /endpoints\[0\] of etcd must be an http/],
    [{ endpoints: [`http://u:${PASSWORD}@${address}`] }, /use auth/],
    [{ endpoints: [`http://${address}/v3`] }, /cannot have a path/],
    [{ endpoints: [`http://${address}`], tls: {} }, /must be https/],
    [{ endpoints, prefix: 'a#' }, /prefix of etcd must be .* without '#'/],
    [{ endpoints, prefix: '\ud800' }, /prefix of etcd must be a well-formed/],
    [{ endpoints, auth: PASSWORD }, /needs a username and a password/],
    [{ endpoints, auth: { password: PASSWORD } }, /needs a username and a password/],
    [{ endpoints, auth: { user: 'u', password: PASSWORD } }, /no option "user"/],
    [{ endpoints, tls: PASSWORD }, /tls of etcd must be an object/],
    [{ endpoints, tls: { ca: 'ca.pem' } }, /not a certificate in PEM/],
    [{ endpoints, tls: { key: PASSWORD } }, /both key and cert/],
    [{ endpoints, tls: { key: PASSWORD, cert: PASSWORD } }, /tls of etcd is unusable/],
    [{ endpoints, tls: { servername: HOST } }, /servername .* a DNS name/],
    [{ endpoints, tls: { rejectUnauthorized: false } }, /rejectUnauthorized .* must be true/],
  ]
  for (const [options, message] of cases) {
    const error = t.throws(() => etcd(options), { name: 'TypeError', message })
    t.notMatch(inspect(error), PASSWORD)
  }
})

t.test("an answer that is not etcd's is never an outcome", async (t) => {
  const put = { succeeded: true, responses: [{ response_put: {} }] }
  const found = (range) =>
    succeeded({ response_txn: { responses: [{ response_range: range }, { response_range: {} }] } })
  const key = base64('pactdb/#aa/0000000001-f1/0000000000000001')
  const kv = { key, value: base64('abort'), mod_revision: '2' }
  t.equal(await errorFrom(t, () => succeeded({ response_txn: put })), 'committed')
  t.equal(await errorFrom(t, () => found({ count: '1', kvs: [kv] })), 'aborted')
  const answers = [
    '<html>',
    'null',
    {},
    { header: { cluster_id: '7' }, responses: [{ response_put: {} }] },
    { ...succeeded({ response_txn: put }), header: {} },
    succeeded({ response_put: {} }),
    succeeded({ response_txn: {} }),
    succeeded({ response_txn: { succeeded: true } }),
    succeeded({ response_txn: { ...put, succeeded: 'false' } }),
    found({ count: '1' }),
    found({ count: '1', kvs: [{ ...kv, key: base64('another') }] }),
    found({ count: '1', kvs: [{ ...kv, value: '!' }] }),
  ]
  for (const answer of answers) {
    t.match(await errorFrom(t, () => answer), failure(/not etcd's/), JSON.stringify(answer))
  }
  const sound = succeeded({ response_txn: put })
  t.match(await errorFrom(t, () => [404, sound]), failure(/HTTP status 404/))
  const cutShort = ({ socket }) => void socket.end('HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n{}')
  t.match(await errorFrom(t, cutShort), failure(/connection failed/))
})

t.test('a server that repeats secrets does not get them into an error', async (t) => {
  const options = { auth: { username: 'u', password: PASSWORD } }
  const token = 'secret-token'
  const echoes = [
    (request, body) => [500, body],
    (request, body) => [500, { message: `etcdserver: ${JSON.parse(body).password}` }],
    ({ socket }, body) => void socket.end(body),
    ({ headers: { authorization } }) =>
      authorization ? [500, { message: `etcdserver: ${authorization}` }] : { token },
  ]
  for (const echo of echoes) {
    const error = await errorFrom(t, echo, options)
    t.match(error, failure(/HTTP/))
    t.notMatch(inspect(error, { depth: null }), /horse|secret-token|rawPacket/)
  }
})

t.test('it passes endpoints that fail, and stays with one that works', async (t) => {
  const asked = []
  const named = (name, answer) => mock(t, () => (asked.push(name), answer))
  const endpoints = [
    await freeAddress(),
    await named('leaderless', [503, { message: 'etcdserver: no leader' }]),
    await named('sound', NOTHING_FOUND),
  ]
  const neverImpatient = { ...clock, after: (delay, then) => clock.after(delay && 1e9, then) }
  const x = connect(t, { endpoints }, { clock: neverImpatient })
  for (let i = 0; i < 3; i++) await x.isCurrent(INCARNATION)
  t.strictSame(asked, ['leaderless', 'sound', 'sound', 'sound'])
})

t.test('it keeps a socket, and replaces one that has gone stale', async (t) => {
  const sockets = []
  const endpoint = await mock(t, ({ socket }) => {
    sockets.push(socket)
    return sockets.length === 3 ? void socket.destroy() : NOTHING_FOUND
  })
  const [member] = endpointsFor({ urls: [new URL(`http://${endpoint}`)], tls: {} })
  t.teardown(() => member.close())
  const read = transaction([], [{ kind: 'get', key: 'a' }])
  for (let i = 0; i < 3; i++) await member.run(read, new AbortController().signal)
  t.strictSame(
    sockets.map((socket) => sockets.indexOf(socket)),
    [0, 0, 0, 3],
  )
})

t.test('an answer from another cluster is refused', async (t) => {
  let id = 0
  const x = connect(t, {
    endpoints: [await mock(t, () => succeeded({ response_range: {} }, `${id}`))],
  })
  await x.isCurrent(INCARNATION)
  id++
  await t.rejects(x.isCurrent(INCARNATION), failure(/another cluster/))
})

t.test('an idle socket does not keep the process alive', async (t) => {
  const main = async ({ say }, modules, endpoints) => {
    const [{ etcd }, { systemClock }] = await Promise.all(modules.map((name) => import(name)))
    const user = { incarnation: 'aa-1-f1', clock: systemClock, timeout: 1e9 }
    say(await etcd({ endpoints }).connect(user).isCurrent('aa-1-f1'))
  }
  const modules = ['pactdb/etcd', '../../dist/base/clock.js'].map((name) =>
    import.meta.resolve(name),
  )
  const child = startChild(t, main, [modules, [await mock(t, () => NOTHING_FOUND)]])
  t.strictSame([await child.rest(), await child.exited], [[false], 0])
})

t.test('the simulated etcd answers as a real one does', REAL, async (t) => {
  const { endpoints } = await cluster(t, 1)
  const [real] = endpointsFor({ urls: [new URL(endpoints[0])], tls: {} })
  t.teardown(() => real.close())
  const simulated = new SimulatedEtcd()
  const random = randomSource(SEED)
  const pick = (...items) => items[random(items.length)]
  const word = () => pick('a', 'a/1', 'a/10', 'b', 'c', 'é', '\uffff', '😀')
  const revisions = new Map()
  const condition = (key = word()) =>
    pick(
      { kind: 'revision', key, revision: pick('0', revisions.get(key) ?? '2') },
      { kind: pick('above', 'below'), key, value: word() },
    )
  const read = () => pick({}, { end: word() }, { end: word(), limit: 1 + random(2) })
  const step = (isNested) =>
    pick(
      () => ({ kind: 'get', key: word(), ...read() }),
      () => ({ kind: 'put', key: word(), value: pick('', word(), word()) }),
      // The registry nests no removals, and etcd's check of those depends on their order.
      () => (isNested ? step(true) : request(true)),
    )()
  const request = (isNested) =>
    transaction(
      times(random(3), () => condition()),
      times(1 + random(3), () => step(isNested)),
      times(random(3), () => step(isNested)),
    )
  const removal = () => transaction([condition()], [{ kind: 'delete', key: 'a/1', end: word() }])
  const getAll = { kind: 'get', key: 'a', end: '😁' }
  const three = transaction(
    times(3, () => condition()),
    [getAll],
  )
  const wide = (count) => transaction([], Array(count).fill(three))
  const requests = (i) => (i < 2 ? wide(125 + i) : random(6) ? request() : removal())

  const faultOf = ({ message }) =>
    /too many operations|max-txn-ops/.test(message)
      ? 'too many'
      : (/duplicate/.exec(message)?.[0] ?? message)
  const kinds = new Set()
  for (let i = 0; i < 300 * RUNS; i++) {
    const next = requests(i)
    const expected = await real.run(next, new AbortController().signal).catch(faultOf)
    const given = await (async () => simulated.apply(next))().catch(faultOf)
    if (!isDeepStrictEqual(given, expected)) {
      return t.strictSame(given, expected, `seed ${SEED}: ${JSON.stringify(next)}`)
    }
    kinds.add(given.succeeded ?? given)
    const { found } = simulated.apply(transaction([], [getAll]))
    for (const { key, revision } of found) revisions.set(key, revision)
  }
  t.strictSame(kinds, new Set([true, false, 'duplicate', 'too many']))
})

t.test('three members', REAL, async (t) => {
  const servers = await cluster(t, 3)
  const leaderFirst = async () => {
    const { endpoint } = await servers.leader()
    return [endpoint, ...servers.endpoints.filter((other) => other !== endpoint)]
  }
  const x = connect(t, { endpoints: await leaderFirst() })
  const y = connect(t, { endpoints: servers.endpoints.toReversed() }, { incarnation: 'bb-1-00' })
  await x.open()
  const commits = []
  async function race(from, count) {
    const both = (serial) =>
      Promise.all([x.propose(ballot(serial), `é${serial}`), y.propose(ballot(serial))])
    const pairs = await Promise.all(times(count, (i) => both(from + i)))
    commits.push(...pairs.flatMap(([one], i) => (one === 'committed' ? from + i : [])))
    return pairs.filter(([one, other]) => one !== other || one === 'unknown')
  }

  t.strictSame(await race(1, 300), [], 'rivals agree')
  const killed = await servers.leader()
  const racing = race(301, 300)
  await servers.kill(killed)
  t.strictSame(await racing, [], 'also as the leader dies')
  await servers.restart(killed)

  const paused = await servers.leader()
  const z = connect(t, { endpoints: await leaderFirst() })
  servers.pause(paused)
  t.equal(await z.propose(ballot(601), 'é601'), 'committed', 'past a leader that hangs')
  servers.resume(paused)

  const large = 'x'.repeat(300_000)
  const outcomes = await Promise.all(times(8, (i) => x.propose(ballot(602 + i), large)))
  t.strictSame(outcomes, Array(8).fill('committed'), 'more than one request holds')
  await t.rejects(x.propose(ballot(700), large.repeat(6)), failure(/--max-request-bytes/))

  const next = connect(t, { endpoints: servers.endpoints }, { incarnation: 'aa-2-00' })
  const left = await next.open()
  t.strictSame(
    left.slice(0, -8),
    [...commits, 601].map((serial) => ({ ballot: ballot(serial), text: `é${serial}` })),
  )
  await next.sweep(
    1,
    times(200, (i) => ballot(2 * i + 1)),
  )
  t.equal((await servers.keys()).length, 201)
  await next.sweep(5, [])
  t.equal(await x.propose(ballot(1), 'late'), 'aborted')
  t.strictSame(await servers.entries('pactdb/'), [
    ['pactdb/#aa/floor', '0000000002-00/0000000000000005 1'],
  ])

  const [alone, ...others] = servers.members
  await Promise.all(others.map((member) => servers.kill(member)))
  await until(async () => !(await servers.call('maintenance/status', {}, alone)).leader)
  const heard = latch()
  const endpoints = [alone.endpoint, await mock(t, () => heard.open())]
  const error = await errorOnce(t, { endpoints }, heard, (one) => one.isCurrent(INCARNATION))
  t.match(error, failure(/most of its members are running.*no leader/), 'a minority reads nothing')
})

t.test('a cluster whose configuration file leaves the gateway off says so', REAL, async (t) => {
  const [off, on] = await Promise.all(
    [[], ['enable-grpc-gateway: true']].map((config) => cluster(t, 1, { config })),
  )
  const heard = latch()
  const endpoints = [...off.endpoints, await mock(t, () => heard.open())]
  const error = await errorOnce(t, { endpoints }, heard, (x) => x.open())
  t.match(error, failure(/404.*--config-file.*enable-grpc-gateway: true/))
  t.strictSame(await connect(t, { endpoints: on.endpoints }).open(), [], 'the advice works')
})

t.test('a full cluster says so', REAL, async (t) => {
  const { endpoints } = await cluster(t, 1, { flags: ['--quota-backend-bytes=1000000'] })
  const x = connect(t, { endpoints })
  await x.open()
  const fill = async () => {
    for (let serial = 1; serial < 2000; serial++)
      await x.propose(ballot(serial), 'x'.repeat(50_000))
  }
  await t.rejects(fill(), failure(/no space left/))
})

t.test('TLS and authentication', REAL, async (t) => {
  const authority = newAuthority('etcd')
  const tls = authority.issue('', `IP:${HOST},DNS:etcd.test`)
  const servers = await cluster(t, 1, { tls, flags: ['--bcrypt-cost=4'] })
  const endpoints = servers.endpoints.map((url) => new URL(url).host)
  const auth = { username: 'node', password: PASSWORD }
  const opening = (options) => connect(t, { endpoints, tls, auth, ...options }).open()
  const refuses = async (options, message) => {
    const error = await opening(options).catch((error) => error)
    t.match(error, failure(message))
    t.notMatch(inspect(error, { depth: null }), /horse|PRIVATE KEY/)
  }

  const x = connect(t, { endpoints, tls: { ...tls, servername: 'etcd.test' }, auth })
  t.strictSame(await x.open(), [], 'while authentication is off')
  t.strictSame(await opening({ tls: authority.issuePfx('node', 'phrase') }), [])
  const stranger = newAuthority('stranger').issue('node')
  await refuses({ tls: { ...tls, ca: stranger.ca } }, /not trusted.*tls\.ca/)
  await refuses({ tls: { ...tls, servername: 'other.test' } }, /not trusted.*ALTNAME/)
  await refuses({ tls: { ca: tls.ca } }, /refused this node's certificate/)
  await refuses({ tls: { ...stranger, ca: tls.ca } }, /refused this node's certificate/)

  for (const name of ['root', 'node']) {
    await servers.call('auth/user/add', { name, password: PASSWORD })
    await servers.call('auth/role/add', { name })
    await servers.call('auth/user/grant', { user: name, role: name })
  }
  const perm = { permType: 'READWRITE', key: base64('pactdb/'), range_end: base64('pactdb0') }
  await servers.call('auth/role/grant', { name: 'node', perm })
  await servers.call('auth/enable', {})
  t.equal(await x.propose(ballot(1), 'text'), 'committed', 'once it is on')
  await x.sweep(2, [])
  t.strictSame(await opening(), [])
  await refuses({ auth: { ...auth, password: 'wrong horse' } }, /username or the password/)
  await refuses({ auth: undefined }, /Give (the option )?auth/)
  await refuses({ tls: authority.issue('node') }, /common name/)
  await refuses({ prefix: 'other/' }, /Permission was denied/)
  const outside = connect(t, { endpoints, tls, auth, prefix: 'other/' })
  await t.rejects(outside.propose(ballot(1)), failure(/Permission was denied/))

  const root = await servers.call('auth/authenticate', { name: 'root', password: PASSWORD })
  servers.token = root.token
  // This ends every token, as expiry ends one.
  await servers.call('auth/disable', {})
  servers.token = undefined
  await servers.call('auth/enable', {})
  t.equal(await x.propose(ballot(2), 'text'), 'committed', 'after its token has ended')
})

t.test('requests share a login, and its renewal', async (t) => {
  let [logins, valid] = [0, 1]
  const endpoint = await mock(t, ({ url, headers }) => {
    if (url.endsWith('authenticate')) return { token: `token.${++logins}` }
    if (headers.authorization === `token.${valid}`) return NOTHING_FOUND
    return [401, { message: 'etcdserver: invalid auth token' }]
  })
  const x = connect(t, { endpoints: [endpoint], auth: { username: 'u', password: PASSWORD } })
  for (; valid <= 2; valid++) {
    await Promise.all(times(5, () => x.isCurrent(INCARNATION)))
    t.equal(logins, valid)
  }
})
