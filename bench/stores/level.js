import { Level } from 'level'
import { groupCommit } from './group-commit.js'
import { lockedTransfers } from './key-locks.js'
import { packrFor } from './packing.js'

export async function openStore(directory, hints = {}) {
  const packr = packrFor(hints)
  // The large values do not compress, and would fill the default table of 4 MB at once.
  const tuning = hints.hasLargeValues && { compression: false, writeBufferSize: 64 * 1024 ** 2 }
  const db = new Level(directory, { valueEncoding: 'buffer', cacheSize: 1024 ** 3, ...tuning })
  await db.open()
  const get = (key) => packr.unpack(db.getSync(key))
  const load = (entries) => {
    const batch = db.batch()
    for (const [key, value] of entries) batch.put(key, packr.pack(value))
    return batch.write({ sync: true })
  }
  return {
    load,
    transfer: lockedTransfers(get, load),
    get,
    ...groupCommit(get, load),
    async scanFrom(gte, limit, visit) {
      const entries = await db.iterator({ gte, limit, highWaterMarkBytes: 1024 ** 2 }).all()
      for (const [key, value] of entries) visit(key, packr.unpack(value))
    },
    async scan(visit) {
      const iterator = db.iterator({ highWaterMarkBytes: 1024 ** 2 })
      for (let page; (page = await iterator.nextv(1000)).length > 0;) {
        for (const [key, value] of page) visit(key, packr.unpack(value))
      }
      await iterator.close()
    },
    checkpoint: () => db.compactRange('\x00', '\uffff'),
    close: () => db.close(),
  }
}
