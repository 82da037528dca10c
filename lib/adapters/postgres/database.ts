import type { Pool } from 'pg'
import { Errands } from './errands.js'
import { ServerHistory } from './history.js'
import { Occupancy } from './occupancy.js'
import { Prepared } from './prepared.js'
import { Setbacks } from './setbacks.js'

/** What all branches over one pool share, whichever participant or node they belong to. */
export interface Database {
  readonly history: ServerHistory
  readonly occupancy: Occupancy
  readonly prepared: Prepared
  readonly setbacks: Setbacks
}

const databases = new WeakMap<Pool, Database>()

export function databaseOf(pool: Pool): Database {
  const database = databases.get(pool) ?? {
    history: new ServerHistory(),
    occupancy: new Occupancy(pool),
    prepared: new Prepared(new Errands(pool)),
    setbacks: new Setbacks(),
  }
  databases.set(pool, database)
  return database
}
