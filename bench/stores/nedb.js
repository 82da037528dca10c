import { join } from 'node:path'
import Datastore from '@seald-io/nedb'

/** Only in the restart figures: it has no transactions, and does not sync its appends. */
export async function openStore(directory) {
  const db = new Datastore({ filename: join(directory, 'accounts.db') })
  await db.loadDatabaseAsync()
  return {
    load: (entries) => db.insertAsync(entries.map(([_id, value]) => ({ _id, ...value }))),
    get: (_id) => db.findOneAsync({ _id }),
  }
}
