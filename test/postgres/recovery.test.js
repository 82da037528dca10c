import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { postgres } from 'pactdb/postgres'
import t from 'tap'
import { add } from '../federation/support/nodes.js'
import { latch, outcome, times, until } from '../support/async.js'
import { startChild } from '../support/children.js'
import { postgresSkipReason, startPostgres } from '../support/servers/postgres.js'
import { newDirectory } from '../support/stores.js'
import { bump, deciding, insert, poolOf, prepareByHand, sql, withShop } from './shop.js'

const skip = postgresSkipReason()
const server = skip || (await startPostgres({ settings: { max_prepared_transactions: 3 } }))
const test = (name, body) => t.test(name, { skip }, body)
t.teardown(() => skip || server.stop())

/** Orders, and stops for good once its branch is prepared, or once the commit is decided too. */
async function orderAndHang({ open, say }, { directory, address, id, hook }) {
  const { federate } = await import('pactdb/federation')
  const { postgres } = await import('pactdb/postgres')
  const { default: pg } = await import('pg')
  const real = postgres(new pg.Pool(address))
  const hang = () => new Promise(() => say('hanging'))
  const begin = (context) => {
    const branch = real.begin(context)
    return { ...branch, prepare: (id) => branch.prepare(id).then(hang) }
  }
  const participant = { ...real, ...(hook === 'prepare' ? { begin } : { commitPrepared: hang }) }
  const options = { name: 'w', participants: { pg: participant }, timeout: 600_000 }
  const node = await federate(await open(directory), options)
  await node.transaction(async (tx) => {
    await tx.put(id, true)
    await (await tx.use('pg')).query('update items set n = n + 1 where id = $1', [id])
  })
}

test("after a kill of both sides, a node finishes its own and nobody else's", async (t) => {
  const shop = await withShop(t, server)
  const orders = [
    { id: 'a', hook: 'commitPrepared', directory: newDirectory() },
    { id: 'b', hook: 'prepare', directory: newDirectory() },
  ]
  const children = orders.map((order) =>
    startChild(t, orderAndHang, [{ ...order, address: shop.address }]),
  )
  for (const child of children) await child.next().then(child.kill)
  await shop.admin.query("begin; insert into items values ('z'); prepare transaction 'other'")
  await server.restart()
  await shop.join('v')
  t.equal((await shop.prepared()).length, 3)

  // The two are namesakes, in federations of their own. The first finds its whole pool waiting.
  const pool = poolOf(t, shop.address, { max: 1 })
  const blocked = pool.query("update items set n = n + 10 where id = 'a'")
  await shop.waiting('Lock')
  const first = await shop.join('w', { directory: orders[0].directory, pool })
  await blocked
  t.strictSame([await shop.counts(), first.db.has('a')], [[11, 0], true])
  t.equal((await shop.prepared()).length, 2)
  await first.node.close()

  const second = await shop.join('w', { directory: orders[1].directory })
  t.strictSame([await shop.counts(), second.db.has('b')], [[11, 0], false])
  t.strictSame(await shop.prepared(), ['other'])
  await shop.admin.query("rollback prepared 'other'")
})

test('a crash of the server aborts what is unprepared, and delays what is decided', async (t) => {
  const [asked, crashed, hasWritten] = [latch(), latch(), latch()]
  const wrap = deciding(() => (asked.open(), crashed))
  const { x, counts, ids } = await withShop(t, server, { wrap, timeout: 6_000_000 })
  const idle = outcome(
    x.transaction((tx) =>
      insert(tx, 'x')
        .then(hasWritten.open)
        .then(() => crashed),
    ),
  )
  await hasWritten
  const decided = x.transaction((tx) => Promise.all([add(tx, 'a', 1), bump(tx, 'a')]))
  await asked
  await server.crash()
  await until(() => x.pool.totalCount === 0)
  crashed.open()
  await decided
  t.equal(await idle, 'PACT_UNREACHABLE')
  await x.transaction(async (tx) => {
    t.equal(await outcome(tx.transaction((sub) => insert(sub, 'y'))), 'PACT_UNREACHABLE')
    await tx.put('without', true)
  })

  await server.restart()
  // The node would not try again for a long time, but a new snapshot does.
  const look = (tx) => sql(tx, 'select * from items where n = 1')
  await until(async () => (await x.transaction(look)).rowCount === 1)
  t.strictSame([await counts(), await ids(), x.db.get('a')], [[1, 0], 'ab', 1])
  t.match(x.warnings[0], { code: 'PACT_IN_DOUBT' })
})

test('a PREPARE whose answer is lost is a No, and is rolled back', async (t) => {
  const { x, ids, prepared } = await withShop(t, server)
  const loseAnswer = (client) => {
    const query = client.query.bind(client)
    client.query = async (text) => {
      const result = await query(text)
      if (!String(text).includes('PREPARE TRANSACTION')) return result
      client.connection.stream.destroy()
      return new Promise(() => undefined)
    }
  }
  x.pool.once('acquire', loseAnswer)
  const order = x.transaction((tx) => Promise.all([tx.put('c', 1), insert(tx, 'c')]))
  await t.rejects(order, { code: 'PACT_UNREACHABLE' })
  await x.atRest()
  t.strictSame([await ids(), await prepared(), x.db.has('c')], ['ab', [], false])
})

test('retries against a forgotten prepared transaction slow down, and end', async (t) => {
  const { x, admin } = await withShop(t, server, { timeout: 200 })
  const pivot = await admin.connect()
  const serializable = 'begin isolation level serializable'
  await pivot.query(`${serializable}; select * from items where id = 'b'`)
  await admin.query(`${serializable}; update items set n = 1 where id = 'b'; commit`)
  await pivot.query("update items set n = 1 where id = 'a'; prepare transaction 'pivot'")
  pivot.release()
  let tries = 0
  const reader = x.transaction((tx) => (tries++, sql(tx, 'select * from items')))
  await t.rejects(reader, { code: 'PACT_TIMEOUT', message: /serialize.*pg_prepared_xacts/ })
  t.ok(tries > 1 && tries < 20, `${tries} tries`)
  await admin.query("rollback prepared 'pivot'")
})

test('a transaction that finds no slot is run again', async (t) => {
  const { x, admin, ids } = await withShop(t, server)
  const slots = times(3, (i) => `'slot${i}'`)
  for (const slot of slots) await admin.query(`begin; prepare transaction ${slot}`)
  const refusal = await x
    .transaction((tx) => insert(tx, 'x'), { retries: 0 })
    .catch((error) => error)
  t.match(refusal, { code: 'PACT_CONFLICT', cause: { message: /max_prepared_transactions/ } })
  let tries = 0
  await x.transaction(async (tx) => {
    if (++tries === 2) for (const slot of slots) await admin.query(`rollback prepared ${slot}`)
    await insert(tx, 'c')
  })
  t.equal(await ids(), 'abc')
})

test('commitPrepared says false only of what is not prepared, and was not lost', async (t) => {
  const { x, admin, address } = await withShop(t, server)
  const participant = postgres(x.pool)
  await admin.query('create database elsewhere template template0')
  await admin.query("create role stranger login password 'stranger'")
  const via = (options) => postgres(poolOf(t, address, options))
  const elsewhere = via({ database: 'elsewhere' })
  const id = `it's \\ é`
  t.equal(await prepareByHand(participant, id, "insert into items values ('c')"), 'yes')
  t.match(await participant.inDoubt(), [{ id, since: Date }])
  t.strictSame(await elsewhere.inDoubt(), [])
  await t.rejects(elsewhere.commitPrepared(id), /another database/)
  await t.rejects(via({ user: 'stranger', password: 'stranger' }).commitPrepared(id), /permission/)
  t.equal(await via().commitPrepared(id), true)
  t.equal(await participant.commitPrepared(id), false)
  t.equal(await participant.abortPrepared(id), false)

  await prepareByHand(participant, 'lost', "insert into items values ('d')")
  await admin.query("rollback prepared 'lost'")
  await t.rejects(participant.commitPrepared('lost'), /fail-over/)
})

test('the example keeps orders and stock in step', async (t) => {
  const { user, password, host, port, database } = server.address
  const example = join(import.meta.dirname, '../../examples/orders.js')
  const words = [example, `postgres://${user}:${password}@${host}:${port}/${database}`]
  const { stdout } = await promisify(execFile)(process.execPath, words, { env: {} })
  t.strictSame(stdout.match(/committed|rolled back|\d sold|\d in stock/g), [
    ...['committed', '2 sold', '3 in stock', 'rolled back', '2 sold', '3 in stock'],
    ...['rolled back', '2 sold', '3 in stock', 'committed', '5 sold', '0 in stock'],
  ])
})

test('max_prepared_transactions of 0 is explained by the first statement', async (t) => {
  // Or recovery would need slots for the prepared transactions in the log.
  await poolOf(t, server.address).query('checkpoint')
  await server.restart({ max_prepared_transactions: 0 })
  const { x } = await withShop(t, server)
  const advice = { code: 'PACT_LIMIT', message: /ALTER SYSTEM SET max_prepared_transactions/ }
  await t.rejects(
    x.transaction((tx) => t.rejects(insert(tx, 'c'), advice)),
    advice,
  )
  await x.atRest()
})

test('a standby is not believed', async (t) => {
  writeFileSync(join(server.dataDirectory, 'standby.signal'), '')
  await server.restart()
  const participant = postgres(poolOf(t, server.address))
  await t.rejects(participant.inDoubt(), /standby/)
  await t.rejects(participant.commitPrepared('unknown'), /read-only|recovery/)
})
