import type { Pool } from 'pg'
import type { PostgresParticipant } from './api.js'
import { databaseOf } from './backend.js'
import { branchOf } from './handles.js'
import { checkPool } from './pool.js'
import { Session } from './session.js'

export type * from './api.js'

/**
 * A participant that commits a PostgreSQL database together with the stores. The server needs
 * `max_prepared_transactions` above 0. The pool stays yours: end it after the node has closed.
 *
 * @example
 * const node = await federate(db, { name: 'shop', participants: { orders: postgres(pool) } })
 * await node.transaction(async (tx) => {
 *   await tx.update('stock:book', (count = 0) => count - 1)
 *   const orders = await tx.use('orders')
 *   await orders.query('insert into orders (item) values ($1)', ['book'])
 * })
 */
export function postgres(pool: Pool): PostgresParticipant {
  checkPool(pool)
  const database = databaseOf(pool)
  return {
    begin: (context) => branchOf(new Session(database, context)),
    inDoubt: () => database.prepared.list(),
    commitPrepared: (id) => database.prepared.decide(id, 'COMMIT'),
    abortPrepared: (id) => database.prepared.decide(id, 'ROLLBACK'),
  }
}
