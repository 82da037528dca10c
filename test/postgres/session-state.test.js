import { postgres } from 'pactdb/postgres'
import t from 'tap'
import { startNode } from '../federation/support/nodes.js'
import { outcome, times, until } from '../support/async.js'
import { releasedUrl } from '../support/released.js'
import { pgbouncerSkipReason, startPgbouncer } from '../support/servers/pgbouncer.js'
import { postgresSkipReason, startPostgres } from '../support/servers/postgres.js'
import { poolOf, prepareByHand, sql } from './shop.js'

const skip = postgresSkipReason()
const server = skip || (await startPostgres())
const APP = { ...server.address, user: 'app', password: 'app' }
const admin = skip || poolOf(t, server.address)
t.teardown(() => skip || server.stop())
if (!skip) {
  await admin.query(`
    create role tenant; create role clerk in role tenant;
    create role app login password 'app' in role clerk;
    create table notes (n int); create table audit (who text);
    grant all on notes, audit to tenant;
    create function become_tenant() returns void language sql as 'set role tenant';
    create function note_user() returns trigger language plpgsql as
      'begin insert into public.audit values (current_user); return null; end';
    create constraint trigger audited after insert on notes initially deferred
      for each row execute function note_user()`)
}

const WRITE = 'insert into public.notes values (1)'
const SESSION = `
  select pg_backend_pid() as pid, current_user::text as who,
    coalesce(current_setting('app.tenant', true), '') as tenant,
    coalesce(current_setting('session.id', true), '') as id,
    (select count(*)::int from pg_locks where locktype = 'advisory') as locks,
    (select json_object_agg(name, setting) from pg_settings where name not like 'plpgsql.%') as settings`

const ADVISORY_LOCKS = `
  select classid, objid, objsubid, mode from pg_locks where locktype = 'advisory' order by 1, 2, 3, 4`

/** Each is a statement, and where it has one, a query whose value shows its effect in the branch. */
const CHANGES = [
  ['set local role tenant', 'current_user', 'tenant'],
  ['set role tenant', 'current_user', 'tenant'],
  ['select become_tenant()', 'current_user', 'tenant'],
  ['reset role', 'current_user', 'app'],
  ['set search_path = other', "current_setting('search_path')", 'other'],
  ["/* a */ SET SESSION app.tenant TO 'Acme';", "current_setting('app.tenant')", 'Acme'],
  ['set session.id = 7', "current_setting('session.id')", '7'],
  ["set time zone 'Asia/Tokyo'", "current_setting('timezone')", 'Asia/Tokyo'],
  ['set lock_timeout = 7', "current_setting('lock_timeout')", '7ms'],
  ['reset work_mem -- the end', "current_setting('work_mem')", '4MB'],
  ['reset time zone'],
  ['reset session authorization'],
  ['set session authorization app'],
  ['set session characteristics as transaction read only'],
  ['set constraints all deferred'],
  [
    "select set_config('app.tenant', concat('A', 'b'), false)",
    "current_setting('app.tenant')",
    'Ab',
  ],
  [
    {
      name: 'named',
      text: 'select pg_catalog.set_config($1, $2, $3)',
      values: ['app.tenant', 'B', false],
    },
    "current_setting('app.tenant')",
    'B',
  ],
  [
    "select set_config('app.tenant', $$set_config('a', 'b', false)$$, false)",
    "current_setting('app.tenant')",
    "set_config('a', 'b', false)",
  ],
  ['select pg_advisory_lock(1)', '(select count(*) from pg_locks where objid = 1)', '1'],
  ['do $$ begin perform pg_try_advisory_lock_shared(2); end $$'],
]

/** Gives the address of a pooler with so many backends, for the role `app`. */
async function throughPgbouncer(t, backends) {
  const pooler = await startPgbouncer(APP, { default_pool_size: backends })
  t.teardown(() => pooler.stop())
  return pooler.address
}

async function nodeOn(t, pool, options) {
  const participants = { pg: postgres(pool) }
  const site = await startNode(t, { name: 'x', participants, timeout: 60_000, ...options })
  t.teardown(() => site.node.close())
  return site
}

const sessionOf = async (pool) => (await pool.query(SESSION)).rows[0]
const valueOf = async (text) => (await admin.query({ text, rowMode: 'array' })).rows[0][0]
const noteCount = () => valueOf('select count(*)::int from notes')

/** Both pools lead to one backend, so the second finds whatever the first has left there. */
const SET_UPS = {
  'a pool': {
    skip,
    async start(t) {
      const pool = poolOf(t, APP, { max: 1, idleTimeoutMillis: 0 })
      return [pool, pool]
    },
  },
  PgBouncer: {
    skip: skip || pgbouncerSkipReason(),
    async start(t) {
      const address = await throughPgbouncer(t, 1)
      return times(2, () => poolOf(t, address, { max: 1, idleTimeoutMillis: 0 }))
    },
  },
}

for (const [name, { skip, start }] of Object.entries(SET_UPS)) {
  t.test(`a branch leaves a backend of ${name} as it found it`, { skip }, async (t) => {
    const [pool, neighbour] = await start(t)
    const x = await nodeOn(t, pool)
    let removed = 0
    pool.on('remove', () => removed++)
    // An application may set up its connections, and that must last.
    await neighbour.query("set work_mem = '5MB'; set app.tenant = 'own'; set role clerk")
    const before = await sessionOf(neighbour)
    const endings = {
      ok: () => undefined,
      22012: (tx) => sql(tx, 'select 1 / 0'),
      // PostgreSQL refuses to prepare this.
      PACT_ABORTED: (tx) => sql(tx, 'notify news'),
    }
    for (const [statement, probe = 'null', effect = null] of CHANGES) {
      for (const [expected, end] of Object.entries(endings)) {
        let seen
        const work = async (tx) => {
          await sql(tx, WRITE)
          await sql(tx, statement)
          seen = (await sql(tx, `select ${probe}::text as value`)).rows[0].value
          await end(tx)
        }
        const result = [await outcome(x.transaction(work)), seen, await sessionOf(neighbour)]
        t.strictSame(
          result,
          [expected, effect, before],
          `${statement.text ?? statement}: ${expected}`,
        )
      }
    }
    t.strictSame([removed, x.warnings], [0, []])
  })

  t.test(`a branch keeps the application's own locks on ${name}`, { skip }, async (t) => {
    const [pool, neighbour] = await start(t)
    const x = await nodeOn(t, pool)
    await neighbour.query('select pg_advisory_lock(-7), pg_advisory_lock_shared(-1, 2)')
    const before = (await neighbour.query(ADVISORY_LOCKS)).rows
    const statements = [
      "select 'pg_advisory_lock'",
      `select pg_advisory_lock(-8), pg_advisory_lock(-8), pg_advisory_lock_shared(-7),
        pg_advisory_lock(-1, 2), pg_advisory_lock_shared(3, -4), pg_advisory_xact_lock(5)`,
    ]
    for (const statement of statements) {
      for (const [expected, end] of Object.entries({ ok: WRITE, 22012: 'select 1 / 0' })) {
        const result = await outcome(
          x.transaction((tx) => sql(tx, statement).then(() => sql(tx, end))),
        )
        t.strictSame([result, (await neighbour.query(ADVISORY_LOCKS)).rows], [expected, before])
      }
    }
    await neighbour.query('select pg_advisory_unlock_all()')
  })

  t.test(`what the released code prepared is finished through ${name}`, { skip }, async (t) => {
    const released = await import(releasedUrl('adapters/postgres/index.js'))
    const [pool, neighbour] = await start(t)
    const [before, notes] = [await sessionOf(neighbour), await noteCount()]
    const old = released.postgres(poolOf(t, APP))
    const ids = times(12, (i) => `old ${i}`)
    // The released code makes the branch's role the owner, so only that role may finish these.
    for (const id of ids) {
      const branch = old.begin({ id, signal: new AbortController().signal })
      await branch.query('set local role tenant')
      await branch.query(WRITE)
      await branch.prepare(id)

      let isDecided = false
      const verb = id === 'old 0' ? 'abortPrepared' : 'commitPrepared'
      const deciding = postgres(pool)[verb](id)
      const decided = deciding.finally(() => (isDecided = true))
      const seen = new Set()
      do seen.add((await neighbour.query('select current_user::text')).rows[0].current_user)
      while (!isDecided)
      t.strictSame([await decided, [...seen]], [true, ['app']])
      t.equal(await old[verb](id), false)
    }
    t.strictSame([await sessionOf(neighbour), await noteCount()], [before, notes + ids.length - 1])
  })
}

t.test('text that only looks like a change of a setting stays as it is', { skip }, async (t) => {
  await admin.query(`
    create function public.set_config(text, text, text) returns text language sql as 'select $3'`)
  t.teardown(() => admin.query('drop function public.set_config'))
  const call = 'set_config(a, b, false)'
  const echo = (text) => `select current_query(), ${text} as text`
  const statements = [
    echo(`'${call}'`),
    echo(`'it''s ${call}'`),
    echo(`E'it\\'s ${call}'`),
    echo(`E'it'\n'\\'s ${call}'`),
    echo(`$é$ ${call} $é$`),
    echo(`$a$ $A$ ${call} $a$`),
    echo(`1 /* /* */ ${call} */ -- ${call}\n`),
    echo(`1 as "${call}", 2`),
    { text: echo('set_config($1, $2, $3)'), values: ['ui', 'theme', 'dark'] },
    'with changed as (update notes set n = 2 where false) select current_query()',
  ]
  const withBackslashes = [echo(`'it\\'s ${call}'`)]
  const x = await nodeOn(t, poolOf(t, APP))
  for (const [conforming, list] of Object.entries({ on: statements, off: withBackslashes })) {
    for (const statement of list) {
      const { rows } = await x.transaction(async (tx) => {
        await sql(tx, `set standard_conforming_strings = ${conforming}`)
        return sql(tx, statement)
      })
      t.equal(rows[0].current_query, statement.text ?? statement)
    }
  }
})

t.test("deferred triggers run under the branch's role", { skip }, async (t) => {
  const x = await nodeOn(t, poolOf(t, APP))
  await admin.query('delete from audit')
  await x.transaction((tx) => sql(tx, 'set local role tenant').then(() => sql(tx, WRITE)))
  t.equal(await valueOf('select string_agg(who, $$,$$) from audit'), 'tenant')
})

t.test(
  'a decision that fails under another role leaves no role',
  { skip: SET_UPS.PgBouncer.skip },
  async (t) => {
    const [pool, neighbour] = await SET_UPS.PgBouncer.start(t)
    await admin.query('create database elsewhere template template0')
    const elsewhere = poolOf(t, server.address, { database: 'elsewhere' })
    await elsewhere.query("begin; set local role tenant; prepare transaction 'far'")
    await prepareByHand(postgres(admin), 'foreign', WRITE)
    const before = await sessionOf(neighbour)
    await t.rejects(postgres(pool).commitPrepared('far'), /another database/)
    await t.rejects(postgres(pool).commitPrepared('foreign'), /permission denied to set role/)
    t.strictSame(await sessionOf(neighbour), before)
    await postgres(admin).abortPrepared('foreign')
  },
)

t.test(
  "an abort through PgBouncer cancels no neighbour's statement",
  { skip: SET_UPS.PgBouncer.skip },
  async (t) => {
    const [pool, neighbour] = await SET_UPS.PgBouncer.start(t)
    const x = await nodeOn(t, pool)
    const sleepers =
      "select count(*)::int from pg_stat_activity where query = 'select pg_sleep(1000)' and state = 'active'"
    for (let i = 0; i < 5; i++) {
      const controller = new AbortController()
      const hang = (tx) => sql(tx, 'select pg_sleep(1000)')
      const aborted = outcome(x.transaction(hang, { signal: controller.signal }))
      await until(async () => (await valueOf(sleepers)) === 1)
      // It waits for the only backend, and so runs there as soon as the branch lets go.
      const next = outcome(neighbour.query('select pg_sleep(0.15)'))
      controller.abort()
      t.strictSame([await aborted, await next], ['PACT_ABORTED', 'ok'])
    }
  },
)
