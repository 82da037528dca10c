// Runs examples/shop as its users do, over HTTP, and kills its workers under load.
import { spawn } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { json, text } from 'node:stream/consumers'
import { open, verify } from 'pactdb'
import { collection, queue } from 'pactdb/collections'
import t from 'tap'
import ts from 'typescript'
import { read, ROOT } from '../docs/pages.js'
import { newProject, PLAIN } from '../docs/project.js'
import { collect, latch, sleep, times, until } from '../support/async.js'
import { newDirectory, newStore } from '../support/stores.js'

const project = newProject()
writeFileSync(join(project, 'package.json'), '{ "type": "module" }')
for (const file of readdirSync(join(ROOT, 'examples/shop')).filter((f) => f.endsWith('.ts'))) {
  const compilerOptions = { target: 'es2023', module: 'es2022', verbatimModuleSyntax: true }
  const { outputText } = ts.transpileModule(read(`examples/shop/${file}`), { compilerOptions })
  writeFileSync(join(project, file.replace(/ts$/, 'js')), outputText)
}

const LOST = ['ECONNRESET', 'ECONNREFUSED', 'EPIPE']

async function startShop(t, settings) {
  const data = newDirectory()
  const env = { ...PLAIN.env, PORT: '0', DATA: data, ...settings }
  const primary = spawn(process.execPath, ['main.js'], { cwd: project, env })
  const stderr = text(primary.stderr)
  const lines = createInterface(primary.stdout)[Symbol.asyncIterator]()
  const workers = []
  const calls = new Set()
  let port = latch()

  async function awaitWorkers() {
    while (workers.length < 2) {
      const { done, value } = await lines.next()
      if (done) throw new Error(await stderr)
      const [, pid, number] = /^Worker (\d+) serves http:\/\/127\.0\.0\.1:(\d+)$/.exec(value)
      workers.push(Number(pid))
      port.open(Number(number))
    }
  }

  /** The workers have the primary's stderr, so it ends only once all of them have. */
  function stop() {
    primary.kill()
    return stderr
  }

  async function send(method, path, { body, headers } = {}) {
    const call = request({
      host: '127.0.0.1',
      port: await port,
      method,
      path,
      headers,
      agent: false,
    })
    calls.add(call)
    call.on('error', () => undefined).end(body)
    const [response] = await once(call, 'response').finally(() => calls.delete(call))
    return response
  }

  async function call(method, path, body, headers) {
    const options = { body: typeof body === 'object' ? JSON.stringify(body) : body, headers }
    const response = await send(method, path, options)
    return { status: response.statusCode, body: await json(response) }
  }

  /** Kills the oldest workers, and waits for their successors. */
  async function kill(count) {
    // The primary gives up its port with its last worker, and gets another.
    if (count === 2) port = latch()
    for (const pid of workers.splice(0, count)) process.kill(pid, 'SIGKILL')
    await awaitWorkers()
    // The primary never closes a connection that it was handing to a worker as that one died.
    for (const call of calls) call.destroy()
  }

  t.teardown(stop)
  await awaitWorkers()
  return { data, send, call, kill, stop }
}

/** Repeats a request whose connection is lost, as a client would. */
async function insist(attempt) {
  for (;;) {
    try {
      return await attempt()
    } catch (error) {
      if (!LOST.includes(error.code)) throw error
    }
  }
}

/** One connection's whole events. */
async function* eventsOf(shop, lastEventId) {
  const headers = lastEventId === undefined ? {} : { 'last-event-id': lastEventId }
  let rest = ''
  for await (const chunk of await shop.send('GET', '/seats', { headers })) {
    const blocks = (rest + chunk).split('\n\n')
    rest = blocks.pop()
    for (const block of blocks) {
      const [, name, id, data] = /^event: (.*)\nid: (.*)\ndata: (.*)$/.exec(block)
      yield { name, id, data: JSON.parse(data) }
    }
  }
}

async function firstEvent(shop, lastEventId) {
  for await (const event of eventsOf(shop, lastEventId)) return event
}

async function signUp(shop, name) {
  const { body } = await shop.call('POST', '/customers', { name, email: `${name}@example.com` })
  return body.id
}

async function allOrders(shop, customer) {
  const items = []
  for (let query = ''; ;) {
    const { body } = await shop.call('GET', `/orders?customer=${customer}&limit=7${query}`)
    items.push(...body.items)
    if (body.cursor === undefined) return items
    query = `&cursor=${body.cursor}`
  }
}

t.test('bad requests are refused, and a hold expires', async (t) => {
  const shop = await startShop(t, { HOLD_MS: '1' })
  const signUps = await Promise.all(
    ['ada', 'Ada', 'ADA', 'adA'].map((name) =>
      shop.call('POST', '/customers', { name, email: `${name}@example.com` }),
    ),
  )
  t.strictSame(signUps.map(({ status }) => status).sort(), [201, 409, 409, 409])
  const customer = signUps.find(({ status }) => status === 201).body.id
  const booking = { customer, show: 'hamlet', seat: 7 }

  const refusals = [
    [409, /^That email address/, 'POST', '/customers', { name: 'A', email: 'ada@example.com' }],
    [400, /email/, 'POST', '/customers', { name: 'A', email: 'nonsense' }],
    [400, /not JSON/, 'POST', '/customers', '{'],
    [400, /expected object/, 'POST', '/customers', 'null'],
    [413, /too large/, 'POST', '/customers', ' '.repeat(10_001)],
    [411, /Content-Length/, 'POST', '/customers', '{}', { 'transfer-encoding': 'chunked' }],
    [400, /seat/, 'POST', '/holds', { ...booking, seat: 1.5 }],
    [400, /show/, 'POST', '/holds', { ...booking, show: 'cats' }],
    [404, /no such customer/, 'POST', '/holds', { ...booking, customer: randomUUID() }],
    [409, /no hold/, 'POST', '/orders', booking],
    [400, /customer/, 'GET', '/orders'],
    [404, /no such customer/, 'GET', `/orders?customer=${randomUUID()}`],
    [400, /limit/, 'GET', `/orders?customer=${customer}&limit=0`],
    [400, /cursor/, 'GET', `/orders?customer=${customer}&cursor=nonsense`],
    [400, /cursor/, 'GET', `/orders?customer=${customer}&cursor=`],
    [404, /POST \/customers/, 'DELETE', '/orders'],
  ]
  for (const [status, error, ...words] of refusals) {
    t.match(await shop.call(...words), { status, body: { error } }, `${status} ${error}`)
  }

  const start = await firstEvent(shop)
  t.strictSame([start.name, start.data], ['reset', []])
  t.equal((await shop.call('POST', '/holds', booking)).status, 201)
  const held = await firstEvent(shop, start.id)
  const freed = await firstEvent(shop, held.id)
  t.strictSame([held.data, freed.data], [[['hamlet', 7, 'held']], [['hamlet', 7, 'free']]])
  t.equal((await shop.call('POST', '/orders', booking)).status, 409, 'it is too late to buy')
  t.equal((await shop.call('POST', '/holds', booking)).status, 201, 'the seat is free again')

  const { db: stranger } = await newStore(t)
  for (const id of [stranger.position, 'nonsense']) {
    t.equal((await firstEvent(shop, id)).name, 'reset', 'a feed that cannot resume starts over')
  }
  t.equal(await shop.stop(), '', 'the shop logs no fault')
})

t.test('killed workers lose and repeat nothing', async (t) => {
  const shop = await startShop(t, { HOLD_MS: '3600000' })
  const customers = await Promise.all(times(6, (i) => signUp(shop, `c${i}`)))

  const events = [await firstEvent(shop)]
  let connections = 0
  const following = insist(async () => {
    connections++
    for await (const event of eventsOf(shop, events.at(-1).id)) {
      events.push(event)
      if (event.data.some(([show]) => show === 'carmen')) return
    }
    throw new Error('The feed has ended')
  })

  // All customers go for the same seats. Each tries to buy, since a hold's answer may have been lost.
  const acknowledged = []
  const statuses = new Set()
  let allowed = 0
  let isOpen = true
  const buying = customers.map(async (customer) => {
    for (let seat = 1; isOpen; seat++) {
      await until(() => seat <= allowed || !isOpen)
      for (const path of ['/holds', '/orders']) {
        const booking = { customer, show: 'hamlet', seat }
        const { status, body } = await insist(() => shop.call('POST', path, booking))
        statuses.add(status)
        if (path === '/orders' && status === 201) acknowledged.push(body)
      }
    }
  })
  // Each kill comes in the middle of a round of 30 seats. One of the first two hits the owner.
  for (const count of [1, 1, 2]) {
    allowed += 30
    await Promise.race([until(() => acknowledged.length >= allowed - 15), ...buying])
    await shop.kill(count)
  }
  await Promise.race([until(() => acknowledged.length >= allowed), ...buying])
  isOpen = false
  await Promise.all(buying)
  await shop.call('POST', '/holds', { customer: customers[0], show: 'carmen', seat: 1 })
  await following

  t.strictSame([...statuses].sort(), [201, 409])
  const bySeat = (a, b) => a.seat - b.seat
  const listed = await Promise.all(customers.map((customer) => allOrders(shop, customer)))
  const sold = listed.flat().sort(bySeat)
  t.strictSame(sold, acknowledged.sort(bySeat), 'the orders are those that were acknowledged')
  t.strictSame(
    sold.map(({ seat }) => seat),
    times(Math.max(allowed, sold.length), (i) => i + 1),
    'each seat is sold once',
  )
  const dates = listed.map((items) => items.map(({ at }) => at))
  t.strictSame(
    dates,
    dates.map((list) => list.toSorted().reverse()),
    'pages are newest first',
  )
  const { id, at, ...booking } = sold[0]
  t.match(await shop.call('POST', '/orders', booking), { body: { id, at } }, 'a repeat is harmless')

  const store = join(shop.data, 'store')
  const view = await open(store, { shared: true, readOnly: true })
  const receipts = await queue(view, 'receipts')
  const pending = ({ waiting, delayed, running }) => waiting + delayed + running
  while (pending(receipts.counts()) > 0) await sleep(20)
  await view.close()
  t.equal(await shop.stop(), '', 'the shop logs no fault')
  const mail = join(shop.data, 'mail')
  t.strictSame(readdirSync(mail).sort(), sold.map(({ id }) => `${id}.txt`).sort())
  const lacksReceipt = ({ id, seat }) =>
    !readFileSync(join(mail, `${id}.txt`), 'utf8').includes(`seat ${seat} for hamlet`)
  t.strictSame(sold.filter(lacksReceipt), [], 'each order has its receipt')

  t.ok(connections > 2, 'the feed was resumed')
  const db = await open(store, { readOnly: true })
  const seats = await collection(db, 'seats', { key: ['show', 'seat'] })
  const commits = await collect(seats.watch({ after: events[0].id }))
  await db.close()
  t.strictSame(
    events.slice(1).map(({ id }) => id),
    commits.map(({ position }) => position),
    'the feed had each commit once',
  )
  const told = events.flatMap(({ data }) => data).filter(([show]) => show === 'hamlet')
  t.strictSame(
    told.sort((a, b) => a[1] - b[1]),
    sold.flatMap(({ seat }) => ['held', 'sold'].map((state) => ['hamlet', seat, state])),
  )
  t.strictSame((await verify(store)).problems, [])
})
