import { join } from 'node:path'
import Database from 'better-sqlite3'
import { move } from '../accounts.js'
import { groupCommit } from './group-commit.js'
import { lockedTransfers } from './key-locks.js'
import { packrFor } from './packing.js'

/** SQLite has no queue for its write lock, so a process may wait while the others write on and on. */
const SHARED_BUSY_TIMEOUT_MS = 600_000

/** Opens a database that syncs each commit, and keeps all of its pages in memory. */
export function openDatabase(path, isShared = false) {
  const db = new Database(path)
  if (isShared) db.pragma(`busy_timeout = ${SHARED_BUSY_TIMEOUT_MS}`)
  db.pragma('journal_mode = WAL')
  db.pragma('synchronous = FULL')
  db.pragma('cache_size = -1000000')
  db.pragma('mmap_size = 2000000000')
  return db
}

export function openStore(directory, hints = {}) {
  const packr = packrFor(hints)
  const db = openDatabase(join(directory, 'accounts.db'), hints.shared)
  // A table without row ids is the faster one only while its rows are small.
  const layout = hints.hasLargeValues ? '' : 'without rowid'
  db.exec(`create table if not exists kv (key text primary key, value blob) ${layout}`)
  const select = db.prepare('select value from kv where key = ?').pluck()
  const selectAll = db.prepare('select key, value from kv order by key').raw()
  const selectFrom = db
    .prepare('select key, value from kv where key >= ? order by key limit ?')
    .raw()
  const upsert = db.prepare(
    'insert into kv values (?, ?) on conflict (key) do update set value = excluded.value',
  )

  const get = (key) => packr.unpack(select.get(key))
  const load = db.transaction((entries) => {
    for (const [key, value] of entries) upsert.run(key, packr.pack(value))
  })
  const transaction = db.transaction((fromKey, toKey) => {
    const from = get(fromKey)
    const to = get(toKey)
    move(from, to)
    upsert.run(fromKey, packr.pack(from))
    upsert.run(toKey, packr.pack(to))
  })
  // A transaction that reads first fails with SQLITE_BUSY if another process has written since.
  const transferAtOnce = hints.shared ? transaction.immediate : transaction
  const transferLocked = lockedTransfers(get, load)
  return {
    load,
    transfer: (from, to, pause) =>
      pause ? transferLocked(from, to, pause) : transferAtOnce(from, to),
    get,
    ...groupCommit(get, load),
    scanFrom(start, limit, visit) {
      for (const [key, value] of selectFrom.all(start, limit)) visit(key, packr.unpack(value))
    },
    scan(visit) {
      for (const [key, value] of selectAll.iterate()) visit(key, packr.unpack(value))
    },
    checkpoint: () => db.pragma('wal_checkpoint(TRUNCATE)'),
    close: () => db.close(),
  }
}
