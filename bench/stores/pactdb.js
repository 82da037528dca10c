import { open } from '../../dist/index.js'
import { move } from '../accounts.js'

export async function openStore(directory, options) {
  const db = await open(directory, options)
  return {
    load: (entries) =>
      db.transaction(async (tx) => {
        for (const [key, value] of entries) await tx.put(key, value)
      }),
    transfer: (fromKey, toKey, pause) =>
      db.transaction(async (tx) => {
        const from = await tx.get(fromKey)
        const to = await tx.get(toKey)
        if (pause) await pause()
        move(from, to)
        await tx.put(fromKey, from)
        await tx.put(toKey, to)
      }),
    get: (key) => db.get(key),
    scan(visit) {
      for (const [key, value] of db.range()) visit(key, value)
    },
    checkpoint: () => db.checkpoint(),
    stats: () => db.stats(),
    close: () => db.close(),
  }
}
