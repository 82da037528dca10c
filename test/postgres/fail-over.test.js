import { postgres } from 'pactdb/postgres'
import pg from 'pg'
import t from 'tap'
import { latch, outcome, until } from '../support/async.js'
import { postgresSkipReason, startPostgres } from '../support/servers/postgres.js'
import { deciding, insert, poolOf, prepareByHand, withShop } from './shop.js'

const skip = postgresSkipReason()
const primary = skip || (await startPostgres())
const test = (name, body) => t.test(name, { skip }, body)
t.teardown(() => skip || primary.stop())

const UNKNOWN = 'PACT_OUTCOME_UNKNOWN'
const WRITE = 'insert into notes values (1)'
if (!skip) await ask(primary, 'create table notes (n int)')

/** Runs a statement on a connection of its own, and gives the first value of its result. */
async function ask(server, text) {
  const client = new pg.Client(server.address).on('error', () => undefined)
  await client.connect()
  const { rows } = await client.query({ text, rowMode: 'array' }).finally(() => client.end())
  return rows?.[0]?.[0]
}

async function another(t, options) {
  const server = await startPostgres(options)
  t.teardown(() => server.stop())
  return server
}

/** Starts a standby, whose `cutOff` waits until it has all that was written, and then ends that. */
async function standbyOf(t, source) {
  const standby = await another(t, { copyOf: source, signal: 'standby' })
  const receivers = 'select count(*)::int from pg_stat_wal_receiver'
  return Object.assign(standby, {
    async cutOff() {
      await ask(source, WRITE)
      const end = await ask(source, 'select pg_current_wal_flush_lsn()')
      await until(() => ask(standby, `select pg_last_wal_replay_lsn() >= '${end}'`))
      await ask(standby, "alter system set primary_conninfo = ''")
      await ask(standby, 'select pg_reload_conf()')
      await until(async () => (await ask(standby, receivers)) === 0)
    },
    promote: () => ask(standby, 'select pg_promote(true, 600)'),
  })
}

/** Ends the pool's connections, and leads its next ones to `server`, as a moved address does. */
async function redirect(pool, server) {
  const { port, password } = server.address
  Object.assign(pool.options, { port, password })
  for (const client of pool._clients) client.connection.stream.destroy()
  await until(() => pool.totalCount === 0)
}

/** Prepares a transaction under each id, and gives the last one's xid. */
async function prepareAll(pool, ...ids) {
  const participant = postgres(pool)
  // Each takes its snapshot before any is prepared, since a snapshot would wait for their decisions.
  const branches = ids.map((id) => participant.begin({ id, signal: new AbortController().signal }))
  for (const branch of branches) await branch.query(WRITE)
  for (const [i, branch] of branches.entries()) await branch.prepare(ids[i])
  return xidOf(ids.at(-1))
}

function xidOf(pattern) {
  return ask(primary, `select transaction from pg_prepared_xacts where gid like '${pattern}'`)
}

/** Makes unrelated writes until one of them has committed under `xid`. */
async function reuse(server, xid) {
  while (Number(await ask(server, 'select txid_current()')) < Number(xid));
  return ask(server, `select txid_status(${xid})`)
}

/** Makes the WAL of `server` longer than that of `other`. */
async function writePast(server, other) {
  const end = await ask(other, 'select pg_current_wal_insert_lsn()')
  while (await ask(server, `select pg_current_wal_flush_lsn() <= '${end}'`)) {
    await ask(server, 'select txid_current(), pg_switch_wal()')
  }
  await ask(server, 'create table flushed ()')
}

/** Has the server carry out the commit of these ids, and cuts the connection before its answer. */
function loseCommitAnswers(pool, ...ids) {
  for (const client of pool._clients) {
    const query = client.query.bind(client)
    client.query = async (text) => {
      const result = await query(text)
      if (!ids.some((id) => text === `COMMIT PREPARED E'${id}'`)) return result
      client.connection.stream.destroy()
      return new Promise(() => undefined)
    }
  }
}

const POINT_IN_TIME = {
  restore_command: 'false',
  recovery_target: 'immediate',
  recovery_target_action: 'promote',
}

/** Each starts a server that lacks whatever the primary is given from then on. */
const REPLACEMENTS = {
  async 'a promoted standby'(t) {
    const standby = await standbyOf(t, primary)
    await standby.cutOff()
    await standby.promote()
    return standby
  },
  'a restored backup': (t) => another(t, { copyOf: primary }),
  async 'a point-in-time recovery'(t) {
    const server = await another(t, {
      copyOf: primary,
      signal: 'recovery',
      settings: POINT_IN_TIME,
    })
    await until(async () => !(await ask(server, 'select pg_is_in_recovery()')))
    return server
  },
  'another cluster': (t) => another(t),
}

for (const [name, start] of Object.entries(REPLACEMENTS)) {
  test(`a transaction that ${name} lacks is never taken for committed`, async (t) => {
    const server = await start(t)
    const pool = poolOf(t, primary.address)
    const participant = postgres(pool)
    const xid = await prepareAll(pool, 'early', 'late', 'crashed', 'aborted')
    await redirect(pool, server)
    t.equal(await outcome(participant.commitPrepared('early')), UNKNOWN, 'before its xid is reused')

    t.equal(await reuse(server, xid), 'committed')
    t.equal(await outcome(participant.commitPrepared('early')), UNKNOWN)
    t.equal(await outcome(participant.commitPrepared('late')), UNKNOWN)
    t.equal(await participant.abortPrepared('aborted'), false, 'an abort has nothing to undo')

    // Its next recovery then replays further than the primary had written.
    await writePast(server, primary)
    await server.restart()
    await redirect(pool, server)
    t.equal(await outcome(participant.commitPrepared('crashed')), UNKNOWN, 'after a crash there')

    await redirect(pool, primary)
    for (const id of ['early', 'late', 'crashed']) {
      t.equal(await participant.commitPrepared(id), true, 'the server that has it can finish it')
    }
    await ask(primary, "rollback prepared 'aborted'")
  })
}

test('a promoted standby finishes what it has, and knows what has committed', async (t) => {
  const standby = await standbyOf(t, primary)
  const pool = poolOf(t, primary.address)
  const participant = postgres(pool)
  await prepareAll(pool, 'open', 'dropped', 'unanswered', 'commit lost')
  loseCommitAnswers(pool, 'unanswered')
  await t.rejects(participant.commitPrepared('unanswered'))
  await standby.cutOff()
  t.equal(await participant.commitPrepared('commit lost'), true)
  await standby.promote()
  await redirect(pool, standby)

  const notes = () => ask(standby, 'select count(*)::int from notes')
  const before = await notes()
  const listed = (await participant.inDoubt()).map(({ id }) => id)
  t.strictSame(listed, ['open', 'dropped'], 'a commit that it lacks is not left to be aborted')
  t.equal(await notes(), before + 1)
  t.equal(await participant.commitPrepared('unanswered'), false)
  t.equal(await participant.commitPrepared('open'), true)
  t.equal(await participant.commitPrepared('open'), false)
  t.equal(await participant.abortPrepared('dropped'), true)
  t.equal(await notes(), before + 2)
  for (const id of ['open', 'dropped']) await ask(primary, `rollback prepared '${id}'`)
})

test('a repeated commit is quiet, also across a restart', async (t) => {
  const pool = poolOf(t, primary.address)
  const participant = postgres(pool)
  await prepareAll(pool, 'answered', 'unanswered', 'before a crash')
  t.equal(await participant.commitPrepared('answered'), true)
  loseCommitAnswers(pool, 'unanswered', 'before a crash')
  await t.rejects(participant.commitPrepared('unanswered'))
  await t.rejects(participant.commitPrepared('before a crash'))
  await redirect(pool, primary)
  t.equal(await participant.commitPrepared('unanswered'), false)

  await primary.restart()
  await redirect(pool, primary)
  t.equal(await participant.commitPrepared('before a crash'), false)
  await primary.shutDown()
  await primary.restart()
  await redirect(pool, primary)
  t.equal(await participant.commitPrepared('answered'), false)
})

test('a commit whose answer a clean shutdown cut off is quiet', async (t) => {
  const pool = poolOf(t, primary.address)
  await prepareAll(pool, 'shut down')
  loseCommitAnswers(pool, 'shut down')
  await t.rejects(postgres(pool).commitPrepared('shut down'))
  await primary.shutDown()
  await primary.restart()
  await redirect(pool, primary)
  t.equal(await postgres(pool).commitPrepared('shut down'), false)
})

test('a copy that starts with no recovery does not pass for the server', async (t) => {
  const copy = await another(t, { copyOf: primary })
  await copy.shutDown()
  await copy.restart()
  const pool = poolOf(t, primary.address)
  const xid = await prepareAll(pool, 'cold')
  loseCommitAnswers(pool, 'cold')
  await t.rejects(postgres(pool).commitPrepared('cold'))
  t.equal(await reuse(copy, xid), 'committed')
  // PostgreSQL gives the time of a checkpoint in whole seconds.
  await until(() => ask(copy, "select now() > pg_postmaster_start_time() + '1 second'"))
  await writePast(copy, primary)
  await ask(copy, 'checkpoint')
  await redirect(pool, copy)
  t.equal(await outcome(postgres(pool).commitPrepared('cold')), UNKNOWN)
})

test('an abort of what was committed by hand is not quiet', async (t) => {
  const participant = postgres(poolOf(t, primary.address))
  await prepareByHand(participant, 'taken', WRITE)
  await ask(primary, "commit prepared 'taken'")
  await t.rejects(participant.abortPrepared('taken'), {
    code: UNKNOWN,
    message: /has committed it/,
  })
})

test('a role that may not read the WAL commits, and repeats a commit', async (t) => {
  await ask(
    primary,
    `
    create role plain login password 'plain'; grant all on notes to plain;
    revoke execute on function pg_control_system from public`,
  )
  const pool = poolOf(t, primary.address, { user: 'plain', password: 'plain' })
  await prepareAll(pool, 'plain')
  loseCommitAnswers(pool, 'plain')
  await t.rejects(postgres(pool).commitPrepared('plain'))
  t.equal(await postgres(pool).commitPrepared('plain'), false)
})

test('a node warns of a branch that a fail-over has lost', async (t) => {
  const [asked, go] = [latch(), latch()]
  const { x } = await withShop(t, primary, { wrap: deciding(() => (asked.open(), go)) })
  const standby = await REPLACEMENTS['a promoted standby'](t)
  const order = x.transaction((tx) => Promise.all([tx.put('c', 1), insert(tx, 'c')]))
  await asked
  t.equal(await reuse(standby, await xidOf('pact/%')), 'committed')
  await redirect(x.pool, standby)
  go.open()
  await order
  await until(() => x.warnings.length > 0 || x.node.stats().inDoubt === 0)
  t.match(x.warnings, [{ code: 'PACT_IN_DOUBT', message: /fail-over/ }])
  t.equal(x.node.stats().inDoubt, 1)
})
