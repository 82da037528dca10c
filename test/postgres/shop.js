import { postgres } from 'pactdb/postgres'
import pg from 'pg'
import { atRest, startNode } from '../federation/support/nodes.js'
import { until } from '../support/async.js'

let schemas = 0

/** A pool that ends with the test, which it only does once every connection has been given back. */
export function poolOf(t, address, options) {
  const pool = new pg.Pool({ ...address, ...options }).on('error', () => undefined)
  t.teardown(() => pool.end())
  return pool
}

/**
 * A node x, whose participant `pg` has a table `items` of its own with the rows a = 0 and b = 0.
 * `wrap` may change the participant, `max` is the pool's, and the rest is for `startNode`.
 */
export async function withShop(t, server, { max, wrap = (same) => same, ...options } = {}) {
  const schema = `shop${++schemas}`
  const address = { ...server.address, options: `-c search_path=${schema}` }
  const admin = poolOf(t, address)
  await admin.query(`
    create schema ${schema};
    create table items (id text primary key, n int not null default 0);
    insert into items values ('a'), ('b')`)
  const column = async (text) => (await admin.query({ text, rowMode: 'array' })).rows.flat()

  const join = async (name, { pool = poolOf(t, address, { max }), ...more } = {}) => {
    // So that no short timeout is spent on connecting.
    if (pool.totalCount === 0) await pool.query('select 1')
    const participants = { pg: wrap(postgres(pool)) }
    // A slow machine must not be taken for a silent one.
    const store = { lockTimeout: 60_000 }
    const site = await startNode(t, {
      name,
      participants,
      store,
      timeout: 30_000,
      ...options,
      ...more,
    })
    t.teardown(() => site.node.close())
    const isBack = () => pool.idleCount === pool.totalCount && pool.waitingCount === 0
    return { ...site, pool, atRest: () => atRest(site).then(() => until(isBack)) }
  }
  return {
    address,
    schema,
    admin,
    join,
    x: await join(options.name ?? 'x'),
    ids: async () => (await column('select id from items order by id')).join(''),
    counts: () => column('select n from items order by id'),
    prepared: () => column('select gid from pg_prepared_xacts order by gid'),
    /** Resolves once so many backends wait for this kind of event. */
    waiting: (type, count = 1) =>
      until(async () => {
        const text = `select pid from pg_stat_activity where wait_event_type = '${type}'`
        return (await column(`${text} and backend_type = 'client backend'`)).length === count
      }),
  }
}

export async function sql(tx, ...args) {
  return (await tx.use('pg')).query(...args)
}

const changing = (text) => async (tx, id) => (await sql(tx, text, [id])).rowCount
export const insert = changing('insert into items values ($1)')
export const bump = changing('update items set n = n + 1 where id = $1')

/** For `wrap`: no decision reaches the database until `gate` resolves. */
export function deciding(gate) {
  return (participant) => ({
    ...participant,
    commitPrepared: (id) => gate(id).then(() => participant.commitPrepared(id)),
  })
}

/** Prepares a transaction of one statement, as a coordinator of the user's own would. */
export async function prepareByHand(participant, id, text) {
  const branch = participant.begin({ id, signal: new AbortController().signal })
  await branch.query(text)
  return branch.prepare(id)
}
