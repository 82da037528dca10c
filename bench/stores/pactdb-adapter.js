import { move } from '../accounts.js'

/** Gives an open store, of any build, the methods that the workloads call. */
export function adapt(db) {
  return {
    load: (entries) =>
      db.transaction(async (tx) => {
        for (const [key, value] of entries) await tx.put(key, value)
      }),
    loadAtOnce: (entries) => db.putMany(entries),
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
    put: (key, value) => db.put(key, value),
    update: (key, change) => db.transaction((tx) => tx.update(key, change)),
    increment: (keys) =>
      db.transaction(async (tx) => {
        for (const key of keys) await tx.put(key, ((await tx.get(key)) ?? 0) + 1)
      }),
    scanFrom(gte, limit, visit) {
      for (const [key, value] of db.range({ gte, limit })) visit(key, value)
    },
    scan(visit) {
      for (const [key, value] of db.range()) visit(key, value)
    },
    role: () => db.role,
    position: () => db.position,
    changes: (after) => db.changes({ after }),
    flush: () => db.flush(),
    checkpoint: () => db.checkpoint(),
    stats: () => db.stats(),
    close: () => db.close(),
  }
}
