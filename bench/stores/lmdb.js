import { open } from 'lmdb'
import { move } from '../accounts.js'
import { lockedTransfers } from './key-locks.js'

export function openStore(directory, { encoder } = {}) {
  const db = open({
    path: directory,
    noSubdir: false,
    overlappingSync: false,
    // It would store its whole list of shapes again for each new one.
    ...(encoder ? { encoder } : { sharedStructuresKey: Symbol.for('structures') }),
  })
  const get = (key) => db.get(key)
  // A batch is applied by lmdb's own thread, in one transaction.
  const load = (entries) =>
    db.batch(() => {
      for (const [key, value] of entries) db.put(key, value)
    })
  const transferAtOnce = (fromKey, toKey) =>
    db.transaction(() => {
      const from = get(fromKey)
      const to = get(toKey)
      move(from, to)
      db.put(fromKey, from)
      db.put(toKey, to)
    })
  const transferLocked = lockedTransfers(get, load)
  return {
    load,
    transfer: (from, to, pause) =>
      pause ? transferLocked(from, to, pause) : transferAtOnce(from, to),
    get,
    // Without this, reads keep their snapshot until a timer fires, and miss other processes' commits.
    refresh: () => db.resetReadTxn(),
    put: (key, value) => db.put(key, value),
    update: (key, change) => db.transaction(() => void db.put(key, change(get(key)))),
    scanFrom(start, limit, visit) {
      for (const { key, value } of db.getRange({ start, limit })) visit(key, value)
    },
    scan(visit) {
      for (const { key, value } of db.getRange()) visit(key, value)
    },
    close: () => db.close(),
  }
}
