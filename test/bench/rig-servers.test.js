import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import pg from 'pg'
import t from 'tap'
import { chanceFor } from '../../bench/rig/chance.js'
import { checkCoverage, checkWholeness, settle } from '../../bench/rig/checks.js'
import { Lists, OPENING_BALANCE, rowAccountsOf } from '../../bench/rig/keys.js'
import { outcomeOf } from '../../bench/rig/outcomes.js'
import { Planner } from '../../bench/rig/planner.js'
import { ProxyStar } from '../../bench/rig/proxy-star.js'
import * as check from '../../bench/rig/server-checks.js'
import { createTables, listPrepared, readTables } from '../../bench/rig/tables.js'
import { unreachable } from '../../dist/adapters/postgres/errors.js'
import { votedNo } from '../../dist/federation/failures.js'
import { postgresSkipReason, startPostgres } from '../support/servers/postgres.js'

const OPERATIONS = [{ append: 'a', item: 1 }, { row: 'r' }]

function judge(outcome, lists, rows) {
  const settled = settle([{ id: 'T1', outcome, operations: OPERATIONS }], lists, rows)
  return [...checkWholeness(settled, lists, rows), ...check.checkRows(settled, rows)]
}

t.test('a transaction may not be split between a store and the rows', async (t) => {
  const split = 'T1 is split: 1 of 2 writes are there'
  t.strictSame(judge('unknown', { a: [1] }, ['r']), [])
  t.strictSame(judge('unknown', {}, []), [])
  t.strictSame(judge('unknown', {}, ['r']), [split])
  t.strictSame(judge('unknown', { a: [1] }, []), [split, 'lost row: T1 inserted r'])
})

t.test('a row that is lost, repeated or of work that failed is found', async (t) => {
  t.strictSame(judge('committed', {}, []), ['lost row: T1 inserted r'])
  t.strictSame(judge('committed', { a: [1] }, ['r', 'r']), ['repeated row: r'])
  t.strictSame(judge('committed', { a: [1] }, ['r', 'child']), ['aborted row: child'])
  t.strictSame(judge('aborted', { a: [1] }, ['r']), ['aborted row: r'])
})

t.test('a decision that is left in etcd, and a missing floor, are found', async (t) => {
  const [floor, decision] = ['pactdb/#s/floor', 'pactdb/#s/0000000001-t/0000000000000007']
  t.strictSame(check.checkDecisions([floor, decision]), [`${decision} is left in etcd`])
  t.strictSame(check.checkFloors([floor, decision], 1), [])
  t.strictSame(check.checkFloors([floor, decision], 2), ['etcd has 1 floors for 2 stores'])
})

t.test("a run with no committed row, or without a server's fault, is found", async (t) => {
  const history = [{ outcome: 'aborted', operations: OPERATIONS }]
  const settings = { faults: ['nats', 'etcd'], postgres: true }
  const gaps = checkCoverage(history, settings, [{ kind: 'nats' }])
  t.strictSame([gaps[0], gaps.at(-1)], ['no row was committed', 'no etcd was injected'])
})

t.test('a No is expected only if PostgreSQL was lost', async (t) => {
  const no = (cause) => outcomeOf(votedNo('the participant "rows"', cause))
  t.equal(no(unreachable(new Error('reset'))), 'aborted')
  t.equal(no(new Error('the id is in use')), 'unexpected')
  t.equal(outcomeOf({ code: '57P01', message: 'terminating connection' }), 'unexpected')
})

t.test('plans write rows at the coordinator, in calls, and in children that fail', async (t) => {
  const lists = new Map(['x', 'y'].map((name) => [name, new Lists(name)]))
  const planner = new Planner(chanceFor(1, 'rows'), lists, { home: 'x', hasRows: true })
  const places = new Set()
  const visit = (steps, here, place) => {
    for (const { kind, node = here, children, steps: inner, givesUp } of steps) {
      if (kind === 'insertRow') places.add(node === here ? `${place} at ${here}` : 'astray')
      visit(children ?? [], here, place)
      visit(inner ?? [], node, givesUp ? 'failing' : 'child')
    }
  }
  for (let i = 0; i < 200; i++) visit(planner.next().steps, 'x', 'top')
  const due = ['child at x', 'child at y', 'failing at x', 'failing at y', 'top at x']
  t.strictSame([...places].sort(), due)
})

t.test('what is in PostgreSQL is seen', { skip: postgresSkipReason() }, async (t) => {
  const { address, stop } = await startPostgres()
  t.teardown(stop)
  await createTables(address, ['x', 'y'])
  const client = new pg.Client(address)
  await client.connect()
  await client.query("INSERT INTO y.receipts VALUES ('r'), ('r')")
  await client.query("BEGIN; UPDATE x.accounts SET balance = 0; PREPARE TRANSACTION 'left'")
  await client.end()
  t.strictSame(check.checkPrepared(await listPrepared(address)), ['left is still prepared'])
  const opening = ['x', 'y'].flatMap(rowAccountsOf).map((key) => [key, OPENING_BALANCE])
  const due = { balances: Object.fromEntries(opening), rows: ['r', 'r'] }
  t.strictSame(await readTables(address, ['x', 'y']), due)
})

t.test('a cut between one node and the server spares the others', async (t) => {
  const server = createServer((socket) => socket.on('error', () => undefined).pipe(socket))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const star = await ProxyStar.start(['x', 'y'], server.address().port)
  t.teardown(() => [star, server].forEach((each) => each.close()))
  const [x, y] = ['x', 'y'].map((name) => connect(star.addressFor(name).split(':')[1], '127.0.0.1'))
  const echo = (socket) => {
    socket.write('.')
    return once(socket, 'data')
  }

  for (const link of star.linksOf('x')) {
    star.silence(...link)
    const held = echo(x)
    for (let i = 0; i < 20; i++) await echo(y)
    t.equal(await Promise.race([held, 'held']), 'held', link.join(' to '))
    star.heal()
    await held
  }
  star.reset(...star.linksOf('x')[1])
  await t.rejects(once(x, 'close'), { code: 'ECONNRESET' })
  await t.resolves(echo(y))
})
