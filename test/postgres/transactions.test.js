import { getEventListeners } from 'node:events'
import { inProcess } from 'pactdb/federation'
import { postgres } from 'pactdb/postgres'
import pg from 'pg'
import t from 'tap'
import { add, inlineProcedures } from '../federation/support/nodes.js'
import { barrier, isPending, latch, outcome, sleep, times, until } from '../support/async.js'
import { postgresSkipReason, startPostgres } from '../support/servers/postgres.js'
import { bump, deciding, insert, poolOf, sql, withShop } from './shop.js'

const skip = postgresSkipReason()
const server = skip || (await startPostgres())
const test = (name, body) => t.test(name, { skip }, body)
const ignore = () => undefined
const fail = () => Promise.reject(new Error('no'))
t.teardown(() => skip || server.stop())

t.test('postgres takes only a pool', async (t) => {
  for (const wrong of [undefined, 'postgres://', new pg.Client({ host: '127.0.0.1', port: 1 })]) {
    t.throws(() => postgres(wrong), { name: 'TypeError', message: /takes a Pool/ })
  }
})

test('a row and a key commit together, or not at all', async (t) => {
  const { x, ids, prepared } = await withShop(t, server, { name: `o'\\'); --é`, max: 1 })
  const order = (id, end) =>
    x.transaction(async (tx) => {
      await Promise.all([add(tx, 'sold', 1), insert(tx, id)])
      return end(tx)
    })
  const level = { text: 'show transaction_isolation', rowMode: 'array' }
  t.strictSame((await order('c', (tx) => sql(tx, level))).rows, [['serializable']])
  await t.rejects(order('d', fail), { message: 'no' })
  await t.rejects(order('c', ignore), { code: '23505' })
  await t.rejects(
    order('e', (tx) => sql(tx, 'notify news')),
    { code: 'PACT_ABORTED', message: /cannot PREPARE/ },
  )
  await x.atRest()
  t.strictSame([await ids(), x.db.get('sold'), await prepared(), x.warnings], ['abc', 1, [], []])
})

test('a statement counts though it is not awaited, and so does its failure', async (t) => {
  const { x, ids } = await withShop(t, server)
  const run = (work) =>
    x.transaction(async (tx) => {
      await add(tx, 'runs', 1)
      await work(await tx.use('pg'))
    })
  const put = (branch, id) => branch.query('insert into items values ($1)', [id])
  await run((branch) => void put(branch, 'c'))
  const refusal = { code: 'PACT_ABORTED', cause: { code: '23505' } }
  await t.rejects(
    run((branch) => void put(branch, 'a')),
    refusal,
  )
  await t.rejects(
    run((branch) => put(branch, 'a').catch(ignore)),
    refusal,
  )
  const halfway = (branch) => put(branch, 'd').then(() => put(branch, 'e'))
  await t.rejects(
    run((branch) => void halfway(branch).catch(ignore)),
    /missing await/,
  )
  t.strictSame([await ids(), x.db.get('runs')], ['abc', 1])
})

test('what would end or split the transaction is refused, and fails it', async (t) => {
  const { x, ids, prepared } = await withShop(t, server)
  const refused = [
    ...['commit', ' ; END', '/* a /* b */ c */ Commit and chain', '-- a\rrollback', 'abort'],
    ...["prepare/**/transaction 'mine'", 'savepoint s', 'release pactdb_1', 'begin', 'execute c'],
    ...['set transaction isolation level read committed', 'select 1; commit'],
    ...['set local "transaction_isolation" = \'read committed\'', 'do $$ begin commit; end $$'],
    ...['copy items from/**/STDIN', "copy (select ')') to stdout"],
    { submit: ignore },
    { text: 'select 1', callback: ignore },
    { name: 'c' },
  ]
  for (const statement of refused) {
    const work = async (tx) => {
      await insert(tx, 'c')
      await t.rejects(sql(tx, statement), /cannot run|multiple|termination|cursor|callback|text/)
    }
    t.equal(await outcome(x.transaction(work)), 'PACT_ABORTED', JSON.stringify(statement))
  }
  const ward = (tx) => sql(tx, "set local application_name = 'isolation ward'")
  t.equal(await outcome(x.transaction(ward)), 'ok')
  await x.transaction((tx) => sql(tx, "/* commit */ select 'commit; rollback' as commit;"))
  t.strictSame([await ids(), await prepared()], ['ab', []])
})

test('a branch or a part that has ended runs nothing', async (t) => {
  const { x, ids } = await withShop(t, server, { max: 1 })
  const kept = []
  const keep = async (tx) => {
    kept.push(await tx.use('pg'))
    await sql(tx, 'select 1')
  }
  const useAll = () => kept.map((branch) => outcome(branch.query("insert into items values ('z')")))
  await x.transaction(keep)
  await x.transaction((tx) => keep(tx).then(fail)).catch(ignore)
  await x.transaction(async (tx) => {
    await tx.transaction(keep)
    await tx.transaction((sub) => keep(sub).then(fail)).catch(ignore)
    t.strictSame(await Promise.all(useAll()), Array(4).fill('PACT_FINISHED'))
  })
  t.equal(await ids(), 'ab')
})

test("only the surviving subtransactions' statements stand", async (t) => {
  const { procedures, run } = inlineProcedures()
  const shop = await withShop(t, server, { transport: inProcess(), procedures })
  const y = await shop.join('y')
  for (const [site, child] of [
    [shop.x, (tx, work) => tx.transaction(work)],
    [y, (tx, work) => run(tx, 'x', work)],
  ]) {
    await shop.admin.query("delete from items where id > 'b'")
    await site.transaction(async (tx) => {
      const failing = (work) => t.rejects(child(tx, work))
      await failing((sub) => insert(sub, 'x').then(fail))
      await child(tx, (sub) => sub.transaction((inner) => insert(inner, 'c')))
      await failing((sub) => sub.transaction((inner) => insert(inner, 'y')).then(fail))
      await failing((sub) => insert(sub, 'z').then(() => insert(sub, 'a').catch(ignore)))
      await failing(async (sub) => void (await sub.use('pg')).query('select 1 / 0'))
      await Promise.all([...'de'].map((id) => child(tx, (sub) => insert(sub, id))))
    })
    t.equal(await shop.ids(), 'abcde')
  }
})

test("a statement through a parent's branch cannot outlive the child that sent it", async (t) => {
  const { x, ids } = await withShop(t, server)
  const borrow = (child) =>
    x.transaction(async (tx) => {
      const branch = await tx.use('pg')
      const put = (id) => branch.query('insert into items values ($1)', [id])
      await tx.transaction((sub) => child(sub, put)).catch(ignore)
      await put('d')
    })
  const advice = { code: 'PACT_ABORTED', message: /must call use itself/ }
  await t.rejects(
    borrow((_, put) => put('x').then(fail)),
    advice,
  )
  await t.rejects(
    borrow((sub, put) => sub.use('pg').then(() => put('y'))),
    advice,
  )
  await borrow((sub) => insert(sub, 'c'))
  t.equal(await ids(), 'abcd')
})

test('a serialization failure runs the whole work again, whatever is caught', async (t) => {
  const { procedures, run } = inlineProcedures()
  const shop = await withShop(t, server, { transport: inProcess(), procedures })
  const y = await shop.join('y')
  const stale = async (tx, isFirst) => {
    await sql(tx, 'select * from items')
    if (isFirst) await shop.admin.query("update items set n = n + 10 where id = 'a'")
  }
  const ways = [
    (tx) => bump(tx, 'a').catch(ignore),
    (tx) => bump(tx, 'a').catch(fail),
    (tx) => tx.transaction((sub) => bump(sub, 'a').catch(fail)).catch(ignore),
  ]
  for (const way of ways) {
    for (const enter of [shop.x.transaction, (work) => y.transaction((tx) => run(tx, 'x', work))]) {
      let tries = 0
      await enter((tx) => stale(tx, ++tries === 1).then(() => way(tx).then(ignore)))
      t.equal(tries, 2)
    }
  }
  t.strictSame(await shop.counts(), [66, 0])
})

test('write skew between rows is stopped at PREPARE, and run again', async (t) => {
  const { x, counts } = await withShop(t, server)
  const [haveRead, haveWritten] = [barrier(2), barrier(2)]
  const claim = (id) =>
    x.transaction(async (tx) => {
      const { rows } = await sql(tx, 'select sum(n)::int as taken from items')
      await haveRead()
      if (rows[0].taken === 0) await bump(tx, id)
      await haveWritten()
    })
  await Promise.all([claim('a'), claim('b')])
  t.strictSame((await counts()).sort(), [0, 1])
})

test('FOR SHARE keeps a row until the decision, which stops skew with a key', async (t) => {
  const [asked, go] = [latch(), latch()]
  const wrap = deciding(() => (asked.open(), go))
  const { x, admin } = await withShop(t, server, { wrap })
  const reader = x.transaction((tx) => sql(tx, "select n from items where id = 'a' for share"))
  await asked
  await t.rejects(admin.query('select * from items for update nowait'), { code: '55P03' })
  go.open()
  await reader
})

test('a snapshot waits for a commit that the store already shows', async (t) => {
  const [asked, go] = [latch(), latch()]
  const { x } = await withShop(t, server, { wrap: deciding(() => (asked.open(), go)) })
  const start = performance.now()
  const writer = x.transaction((tx) => Promise.all([add(tx, 'a', 1), bump(tx, 'a')]))
  await asked
  const reader = x.transaction(async (tx) => {
    const key = await tx.get('a')
    return [key, (await sql(tx, "select n from items where id = 'a'")).rows[0].n]
  })
  await Promise.race([reader, sleep(200)])
  go.open()
  await writer
  const skip = performance.now() - start > 1900 && 'this machine has outlasted the wait'
  t.strictSame(await reader, [1, 1], 'it sees both', { skip })
})

for (const [max, hasOthers] of [
  [1, false],
  [3, false],
  [3, true],
]) {
  const how = hasOthers ? 'three nodes and two pools' : `one node and a pool of ${max}`
  test(`a crowd takes a key and a row in both orders, on ${how}`, async (t) => {
    const { x, join, counts } = await withShop(t, server, { max, transport: inProcess() })
    const [y, z] = hasOthers ? [await join('y'), await join('z')] : [x, x]
    const steps = [(tx) => add(tx.at(z.node.name), 'n', 1), (tx) => bump(tx, 'a')]
    const both = (i) =>
      (i % 4 < 2 ? x : y).transaction((tx) => steps[i % 2](tx).then(() => steps[1 - (i % 2)](tx)))
    await Promise.all(times(12, both))
    await Promise.all([x.atRest(), y.atRest()])
    t.strictSame([await counts(), z.db.get('n')], [[12, 0], 12])
  })
}

test("a deadlock between two pools' only connections ends", async (t) => {
  const { procedures, run } = inlineProcedures()
  const shop = await withShop(t, server, { max: 1, transport: inProcess(), procedures })
  const haveOne = barrier(2)
  const cross = (site, other, id) =>
    site.transaction(async (tx) => {
      await insert(tx, id).then(haveOne)
      await run(tx, other, (sub) => insert(sub, id + id))
    })
  const y = await shop.join('y')
  await Promise.all([cross(shop.x, 'y', 'c'), cross(y, 'x', 'd')])
  t.equal(await shop.ids(), 'abcccddd')
})

test('a crowd on one row gets through', async (t) => {
  const { x, counts } = await withShop(t, server, { max: 4 })
  await Promise.all(times(30, () => x.transaction((tx) => bump(tx, 'a'))))
  t.strictSame(await counts(), [30, 0])
})

for (const [how, max, second] of [
  ["one node's only connection", 1, ({ x }) => x],
  ['two nodes with a pool each', 2, ({ join }) => join('y')],
  ['two nodes that share one connection', 1, ({ join, x }) => join('y', { pool: x.pool })],
]) {
  test(`a deadlock between a key on another node and a row ends, through ${how}`, async (t) => {
    const shop = await withShop(t, server, { max, transport: inProcess() })
    const [other, z] = [await second(shop), await shop.join('z')]
    const steps = [(tx) => add(tx.at('z'), 'n', 1), (tx) => bump(tx, 'a')]
    for (const first of [0, 1]) {
      const haveOne = barrier(2)
      const cross = (site, i) =>
        site.transaction((tx) =>
          steps[i](tx)
            .then(haveOne)
            .then(() => steps[1 - i](tx)),
        )
      await Promise.all([cross(shop.x, first), cross(other, 1 - first)])
    }
    t.strictSame([await shop.counts(), z.db.get('n')], [[4, 0], 4])
  })
}

test('a wait for a row or a connection that never ends is a timeout', async (t) => {
  const { x, admin } = await withShop(t, server, { max: 1, timeout: 200 })
  const holder = await admin.connect()
  await holder.query('begin; select * from items for update')
  const nowait = x.transaction((tx) => sql(tx, 'select * from items for update nowait'))
  t.equal(await outcome(nowait), '55P03')
  await t.rejects(
    x.transaction((tx) => bump(tx, 'a')),
    { code: 'PACT_TIMEOUT', message: /for a lock/ },
  )
  holder.release(true)

  const taken = await x.pool.connect()
  const timeout = { code: 'PACT_TIMEOUT', message: /no connection/ }
  await t.rejects(
    x.transaction((tx) => bump(tx, 'a')),
    timeout,
  )
  taken.release()
  await x.atRest()
})

test('an abort stops a statement, and gives back each connection', async (t) => {
  const { x, ids, waiting } = await withShop(t, server, { max: 1 })
  const hang = (tx) => insert(tx, 'x').then(() => sql(tx, 'select pg_sleep(1000)'))
  const controller = new AbortController()
  const both = times(2, () => outcome(x.transaction(hang, { signal: controller.signal })))
  await waiting('Timeout')
  controller.abort()
  t.strictSame(await Promise.all(both), ['PACT_ABORTED', 'PACT_ABORTED'])
  await waiting('Timeout', 0)
  await x.atRest()

  await x.transaction(async (tx) => {
    await insert(tx, 'c')
    const controller = new AbortController()
    const child = outcome(tx.transaction(hang, { signal: controller.signal }))
    await waiting('Timeout')
    controller.abort()
    t.equal(await child, 'PACT_ABORTED')
    await insert(tx, 'd')
  })
  await x.atRest()
  t.equal(await ids(), 'abcd')
})

test('a branch that has set a role is still decided', async (t) => {
  const { x, admin, join, schema, address, ids } = await withShop(t, server)
  await admin.query(`
    create role tenant; create role app login password 'app' in role tenant;
    grant all on schema ${schema} to tenant; grant all on items to tenant`)
  const pool = new pg.Pool({ ...address, user: 'app', password: 'app', max: 1 })
  const y = await join('y', { pool })
  await y.transaction((tx) => sql(tx, 'set local role tenant').then(() => insert(tx, 'c')))
  t.strictSame([await ids(), y.warnings, x.warnings], ['abc', [], []])
  t.strictSame((await pool.query('select current_user::text as who')).rows, [{ who: 'app' }])
  await pool.end()
})

test('a handle from use cannot end its own branch', async (t) => {
  const { x, ids, prepared } = await withShop(t, server)
  const ending = (verb) => async (tx) => {
    await Promise.all([tx.put(verb, 1), insert(tx, verb)])
    const branch = await tx.use('pg')
    await outcome((async () => branch[verb]('mine'))())
  }
  for (const [verb, end] of [
    ['abort', 'PACT_ABORTED'],
    ['commit', 'TypeError'],
    ['prepare', 'TypeError'],
  ]) {
    await x.transaction(async (tx) => t.equal(await outcome(tx.transaction(ending(verb))), end))
    t.equal(await outcome(x.transaction(ending(verb))), end)
  }
  await x.atRest()
  t.strictSame([await ids(), x.db.size, await prepared()], ['ab', 0, []])
})

test("an aborted child that still runs cannot write through its parent's branch", async (t) => {
  const { x, ids } = await withShop(t, server)
  const abandoning = (child, next) => async (tx) => {
    const [branch, controller] = [await tx.use('pg'), new AbortController()]
    const call = tx.transaction((sub) => child(sub, branch), { signal: controller.signal })
    controller.abort()
    await call.catch(ignore)
    await next(branch)
  }
  const put = (branch, id) => branch.query('insert into items values ($1)', [id])
  const [go, done] = [latch(), latch()]
  const zombie = (_, branch) => go.then(() => put(branch, 'z')).finally(done.open)
  t.equal(await outcome(x.transaction(abandoning(zombie, () => (go.open(), done)))), 'PACT_ABORTED')

  const unwinding = async (sub) => {
    for (let i = 0; i < 50; i++) await null
    await sub.get('a')
  }
  await x.transaction(abandoning(unwinding, (branch) => put(branch, 'c')))
  t.equal(await ids(), 'abc')
})

test('a bare branch has one part at a time, and lets go of its signal', async (t) => {
  const { x } = await withShop(t, server)
  const { signal } = new AbortController()
  const [voter, quitter] = times(2, (i) => postgres(x.pool).begin({ id: `${i}`, signal }))
  const part = quitter.nest()
  t.throws(() => quitter.nest(), /one part at a time/)
  await part.commit()
  quitter.nest()
  await Promise.all([voter.prepare('v'), quitter.abort()])
  t.strictSame(getEventListeners(signal, 'abort'), [])
})

test('a statement that failed before its snapshot does not spare the next its wait', async (t) => {
  const { x } = await withShop(t, server)
  const [participant, { signal }] = [postgres(x.pool), new AbortController()]
  const [reader, writer] = times(2, (i) => participant.begin({ id: `${i}`, signal }))
  const part = reader.nest()
  await part.query('nonsense').catch(() => part.abort())
  await writer.query("insert into items values ('c')")
  const start = performance.now()
  await writer.prepare('w')
  const read = reader.query('select * from items')
  await isPending(read)
  await participant.commitPrepared('w')
  const skip = performance.now() - start > 1900 && 'this machine has outlasted the wait'
  t.equal((await read).rowCount, 3, 'it sees the commit', { skip })
  await reader.abort()
})

test('a branch waits for a busy pool, but not for one that is ended', async (t) => {
  const { address, join } = await withShop(t, server)
  const select = (tx) => sql(tx, 'select 1')
  const busy = await join('y', { pool: poolOf(t, address, { max: 1 }) })
  const taken = await busy.pool.connect()
  busy.pool.options.connectionTimeoutMillis = 10
  const patient = outcome(busy.transaction(select))
  await until(() => busy.pool.waitingCount > 0).then(() => sleep(30))
  taken.release()
  t.equal(await patient, 'ok')

  const { pool, transaction } = await join('z', { pool: new pg.Pool({ ...address, max: 1 }) })
  const last = await pool.connect()
  const waiting = outcome(transaction(select, { timeout: 10_000 }))
  await until(() => pool.waitingCount > 0)
  const ended = pool.end()
  t.equal(await waiting, 'PACT_UNREACHABLE')
  last.release()
  await ended
})

for (const moment of ['before', 'during']) {
  test(`a subtransaction that is aborted ${moment} a statement tells its caller why`, async (t) => {
    const { x, ids } = await withShop(t, server)
    const failure = await x.node.transaction(async (tx) => {
      await insert(tx, 'c')
      const work = async (sub) => {
        const part = await sub.use('pg')
        const running = moment === 'during' && part.query("insert into items values ('d')")
        void sub.put('k', Symbol())
        await (running || part.query("insert into items values ('d')"))
      }
      return outcome(tx.transaction(work))
    })
    t.strictSame([failure, await ids()], ['PACT_INVALID_VALUE', 'abc'])
  })
}
