import { Level } from 'level'
import { lockedTransfers } from './key-locks.js'
import { packr } from './packing.js'

export async function openStore(directory) {
  const db = new Level(directory, { valueEncoding: 'buffer', cacheSize: 1024 ** 3 })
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
